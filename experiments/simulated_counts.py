"""Simulate the weekly counts that configs/measles_fit.toml is fitted to.

python experiments/simulated_counts.py --out configs
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxseir as js

SCENARIO = Path(__file__).parents[1] / "configs" / "measles_fit.toml"
TRUTH = {"beta.mean": 1250, "beta.amplitude": 0.15, "initial.S": 115_000, "initial.I": 300}
REPORTING, DISPERSION = 0.5, 20


def weekly_means(weeks: int) -> pd.DataFrame:
    """The expected reported onsets in each week, dated by its first day."""
    table = pd.DataFrame({"date": pd.date_range("2001-01-01", periods=weeks, freq="7D"), "cases": 0})
    rows = js.cases(table, date_marks="start", cumulative=False)
    # The scenario starts at 0 and the data on a first of January, so their seasons agree.
    run = js.simulate(js.load(SCENARIO).set(TRUTH), times=rows.end - rows.start[0])
    return table.assign(cases=REPORTING * np.asarray(run["onset"]))


def with_noise(means: pd.DataFrame, seed: int) -> pd.DataFrame:
    chance = DISPERSION / (DISPERSION + means["cases"])
    return means.assign(cases=np.random.default_rng(seed).negative_binomial(DISPERSION, chance))


def by_chance(weeks: int, series: int, noise: float, seed: int) -> np.ndarray:
    """Return the expected reports of so many epidemics (series, week) that run by chance, with noise on infection.

    This is written apart from jaxseir's own steps. Each person leaves with the chance rate x step, which keeps the
    mean of every stay.
    """
    scenario, random, step = js.load(SCENARIO).set(TRUTH), np.random.default_rng(seed), 1 / (365 * 8)
    births, to_onset, to_recovery = (
        scenario.get("birth_rate"),
        1 / scenario.get("latent_period"),
        1 / scenario.get("infectious_period"),
    )
    S, E, I = (np.full(series, int(scenario.initial_state()[name])) for name in "SEI")
    people, onsets = float(scenario.get("population")), np.zeros((series, weeks))
    for number, beta in enumerate(np.asarray(scenario.get("beta")((np.arange(weeks * 56) + 0.5) * step))):
        wobble = random.gamma(step / noise**2, noise**2 / step, series) if noise else 1
        infected = random.binomial(S, -np.expm1(-beta * I / people * wobble * step))
        ill, recovered = random.binomial(E, to_onset * step), random.binomial(I, to_recovery * step)
        S, E, I = (random.binomial(left, 1 - births * step) for left in (S - infected, E - ill, I - recovered))
        S, E, I = S + random.poisson(births * people * step, series), E + infected, I + ill
        onsets[:, number // 56] += ill
    return REPORTING * onsets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/simulated_counts"), help="folder for the file")
    parser.add_argument("--quick", action="store_true", help="one year instead of ten")
    arguments = parser.parse_args()
    truth = TRUTH | {"reporting": REPORTING, "dispersion": DISPERSION}
    header = "# Not real data: simulated by jaxseir from measles_fit.toml with experiments/simulated_counts.py.\n"
    header += f"# True values: {'; '.join(f'{path} = {value}' for path, value in truth.items())}\n"
    counts = with_noise(weekly_means(52 if arguments.quick else 521), seed=0)
    arguments.out.mkdir(parents=True, exist_ok=True)
    file = arguments.out / "measles_fit_simulated.csv"
    file.write_text(header + counts.to_csv(index=False, lineterminator="\n"), encoding="utf-8")
    print(f"Wrote {file}")


if __name__ == "__main__":
    main()
