"""Time `jaxseir fit` on London's measles, 1950-63, against SciPy's differential evolution on a Numba RK4 kernel.

    python benchmarks/fit.py measles_london_weekly.csv

With --weekly it times a fit of 52 weekly contact rates in place of the rival.

The file has the columns `date` (each week's last day) and `cases`, as in He, Ionides and King (2010). Each side
is timed as a whole fresh process with no compilation cache. Needs the `bench` extra.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from process import once_compiled

BEST = -4604.08
POPULATION, BIRTHS, ONSET, RECOVERY = 3.3e6, 0.018, 365 / 8, 365 / 5
HOLIDAYS = [(356, 7), (100, 115), (199, 252), (300, 308)]
BOUNDS = {
    "beta.mean": (500, 5000),
    "beta.amplitude": (0.01, 0.9),
    "reporting": (0.1, 1),
    "dispersion": (0.2, 100),
    "initial.S": (33_000, 660_000),
    "initial.E": (1, 9900),
    "initial.I": (1, 9900),
}


def scenario(data: Path, *, weekly: bool = False) -> str:
    holidays = [[f"{day} days" for day in pair] for pair in HOLIDAYS]
    beta, bounds = f'kind = "term_time", mean = 1200, amplitude = 0.3, holidays = {json.dumps(holidays)}', BOUNDS
    if weekly:
        beta = f'kind = "steps", values = {[1200] * 52}'
        bounds = {"beta.values": BOUNDS["beta.mean"]} | {path: v for path, v in BOUNDS.items() if "beta" not in path}
    return f"""
model = "seir"
initial = {{ S = 220000, E = 100, I = 100 }}
[parameters]
population = {POPULATION}
birth_rate = {BIRTHS}
latent_period = {1 / ONSET}
infectious_period = {1 / RECOVERY}
beta = {{ {beta} }}
[fit]
data = {json.dumps(str(data.resolve()))}
column = "cases"
date_marks = "end"
first = 1950-01-01
last = 1963-12-31
observe = "onset"
[fit.free]
""" + "".join(f'"{path}" = {list(pair)}\n' for path, pair in bounds.items())


def rival(data: Path, seed: int) -> float:
    """The same likelihood with two RK4 steps a week, searched over the logarithms of the same bounds."""
    import numba
    import numpy as np
    import pandas as pd
    from scipy import optimize, special

    table = pd.read_csv(data, parse_dates=["date"]).query("'1950-01-01' <= date <= '1963-12-31'")
    days = pd.DatetimeIndex([table["date"].iloc[0] - pd.Timedelta(days=6), *(table["date"] + pd.Timedelta(days=1))])
    weeks, y = np.asarray(days.year + (days.day_of_year - 1) / (365 + days.is_leap_year)), table["cases"].to_numpy()
    jumps = (np.arange(1950, 1964)[:, None] + np.ravel(HOLIDAYS) / 365).ravel()
    edges = np.union1d(weeks, jumps[(jumps > weeks[0]) & (jumps < weeks[-1])])
    middle, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    away = sum((middle * 365 - start) % 365 < (end - start) % 365 for start, end in HOLIDAYS)
    share = sum((end - start) % 365 for start, end in HOLIDAYS) / 365
    season, week = np.where(away, -1, share / (1 - share)), np.searchsorted(weeks, middle) - 1

    @numba.njit(fastmath=True)
    def field(S: float, E: float, I: float, beta: float) -> tuple[float, float, float]:
        new = beta * S * I / POPULATION
        return BIRTHS * (POPULATION - S) - new, new - (ONSET + BIRTHS) * E, ONSET * E - (RECOVERY + BIRTHS) * I

    @numba.njit(fastmath=True)
    def onsets(mean: float, amplitude: float, S: float, E: float, I: float) -> np.ndarray:
        total = np.zeros(len(y))
        for i in range(len(lengths)):
            beta, h = mean * (1 + amplitude * season[i]), lengths[i] / 2
            for _ in range(2):
                a = field(S, E, I, beta)
                b = field(S + h / 2 * a[0], E + h / 2 * a[1], I + h / 2 * a[2], beta)
                c = field(S + h / 2 * b[0], E + h / 2 * b[1], I + h / 2 * b[2], beta)
                d = field(S + h * c[0], E + h * c[1], I + h * c[2], beta)
                total[week[i]] += h * ONSET * (E + h / 6 * (a[1] + b[1] + c[1]))
                S += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
                E += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
                I += h / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2])
        return total

    constant = special.gammaln(y + 1).sum()

    def cost(x: np.ndarray) -> float:
        mean, amplitude, reporting, k, *state = np.exp(x)
        m = np.maximum(reporting * onsets(mean, amplitude, *state), 1e-290)
        terms = special.gammaln(y + k) - special.gammaln(k) + y * np.log(m / (m + k)) - k * np.log1p(m / k)
        return float(np.nan_to_num(constant - terms.sum(), nan=1e12))

    bounds = np.log(list(BOUNDS.values()))
    found = optimize.differential_evolution(cost, bounds, strategy="rand1bin", popsize=20, tol=1e-5, seed=seed)
    return -float(found.fun)


def timed(name: str, arguments: list[str]) -> float:
    before, began = os.times(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | {"JAXSEIR_CACHE": ""}, capture_output=True, text=True
    )
    wall, after = time.perf_counter() - began, os.times()
    if done.returncode:
        sys.exit(done.stderr)
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    value = json.loads(done.stdout)["log_likelihood"]
    missed = "" if value > BEST - 1 else "  (missed the optimum)"
    print(f"{name:24} {wall:6.1f} s  {cpu:6.1f} CPU s  log-likelihood {value:.3f}{missed}", flush=True)
    return wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rival", action="store_true", help="run only differential evolution, in this process")
    parser.add_argument("--weekly", action="store_true", help="compare with a fit of 52 weekly contact rates")
    arguments = parser.parse_args()
    if arguments.rival:
        print(json.dumps({"log_likelihood": rival(arguments.data, arguments.seed)}))
        return
    seed = ["--seed", str(arguments.seed)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "london.toml"
        file.write_text(scenario(arguments.data), encoding="utf-8")
        ours = timed("jaxseir fit", ["-m", "jaxseir", "fit", str(file), "--out", folder, "--json", *seed])
        if arguments.weekly:
            file.write_text(scenario(arguments.data, weekly=True), encoding="utf-8")
            weekly = timed(
                "52 weekly rates", ["-m", "jaxseir", "fit", str(file), "--out", f"{folder}/weekly", "--json", *seed]
            )
            print(f"The 52 rates take {weekly / ours:.2f} times as long.")
            return
        import jaxseir as js

        loaded = js.load(file)
        once_compiled(lambda: js.fit(loaded, seed=arguments.seed), lambda: rival(arguments.data, arguments.seed), 2)
    theirs = timed("differential evolution", [__file__, str(arguments.data), "--rival", *seed])
    print(f"jaxseir takes {ours / theirs:.2f} times as long, with its intervals, thresholds and figure.")


if __name__ == "__main__":
    main()
