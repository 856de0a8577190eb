"""The main job's sweep beside its rivals, at matched error: python benchmarks/sweep.py [--quick]

Error is the largest relative error in S over the first ten yearly sections of 257 amplitudes, against SciPy's
DOP853 at 1e-12. The yardstick is Diffrax at rtol 1e-6; everyone else runs at the coarsest setting that is as accurate.
Each runs in a process of its own. The slow ones solve a share of the job, from which their time is scaled.
JAX uses a GPU if there is one.
"""

import argparse
import json
import shutil
import tempfile
import time
from importlib.util import find_spec

import numpy as np
import rivals
from process import CONFIGS, sweep_process, whole_process

PATH, POINTS, YEARS = "vaccination_rate.amplitude", 4096, 500
PROBES = np.linspace(0, 1, 257)
STEPS = [120, 150, 180, 210, 240, 270, 300, 360, 420, 480, 600, 720, 960]
#: Builder, settings from coarse to fine, the points that are timed, and whether it is installed.
RIVALS = {
    "Diffrax, vmap, Tsit5": (rivals.diffrax_vmap, [1e-6], POINTS, True),
    "SciPy loop, DOP853, one core": (rivals.scipy_loop, [1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8], 8, True),
    "XPPAUT, RK4, one core": (rivals.xppaut, STEPS, 32, shutil.which("xppaut")),
    "Numba prange, RK4": (rivals.numba_prange, STEPS, POINTS, find_spec("numba")),
    "C, vectorised, RK4": (rivals.c_loop, STEPS, POINTS, shutil.which("cc")),
}
TOLERANCES = [3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 2e-6, 1e-6, 1e-7]


def timed(function: object, *arguments: object, **options: object) -> float:
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def error(sections: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(sections / reference - 1).max())


def run_rival(name: str, setting: float, years: int) -> dict[str, float]:
    build, _, points, _ = RIVALS[name]
    amplitudes, began = np.linspace(0, 1, points), time.perf_counter()
    solve = build(setting)
    solve(amplitudes, 1)
    return {
        "compile": time.perf_counter() - began,
        "solve": timed(solve, amplitudes, years) * POINTS * YEARS / points / years,
    }


def own_rows(reference: np.ndarray, target: float) -> list[tuple[str, float, float, float]]:
    """Name, tolerance, error and seconds for the job's 500 years, once compiled."""
    import jaxseir as js

    scenario, rows = js.load(CONFIGS / "measles_step.toml"), []
    # A sweep holds its first years to a tenth of its tolerance, which would flatter it here.
    errors = {
        tolerance: error(
            js.sweep(scenario, {PATH: PROBES}, transient=0, samples=10, tolerance=10 * tolerance)["S"].values, reference
        )
        for tolerance in TOLERANCES
    }
    matched = next(tolerance for tolerance in TOLERANCES if errors[tolerance] <= target)
    default = js.sweep(scenario, {PATH: [1]}).attrs["tolerance"]
    for tolerance in dict.fromkeys((matched, default)):
        # Stepping is the difference between two lengths of transient, both past the check on chaos.
        full, long, longer = (
            timed(js.sweep, scenario, tolerance=tolerance, early_stop=False, transient=n) for n in (400, 1500, 2500)
        )
        for name, seconds in (
            ("jaxseir, stepping alone", (longer - long) / 1000 * YEARS),
            ("jaxseir, with exponents and thresholds", full),
            ("jaxseir, the same, stopping early", timed(js.sweep, scenario, tolerance=tolerance)),
        ):
            rows.append((name, tolerance, errors[tolerance], seconds))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time the rivals over 50 years, not 500")
    parser.add_argument("--rival", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rival:
        print(json.dumps(run_rival(options.rival[0], float(options.rival[1]), int(options.rival[2]))))
        return

    # Before this process grows, since a child's peak memory starts from its parent's.
    with tempfile.TemporaryDirectory() as folder:
        runs = [sweep_process("measles_step", f"{folder}/out", f"{folder}/cache") for _ in range(2)]
    reference, years, target, rows = rivals.scipy_loop(1e-12)(PROBES, 10), 50 if options.quick else YEARS, 1.0, []
    for name, (_, settings, _, installed) in RIVALS.items():
        if not installed:
            print(f"{name}: not installed")
            continue
        with tempfile.NamedTemporaryFile(suffix=".npy") as file:
            np.save(file.name, reference)
            code = f"import sweep; sweep.match({name!r}, {file.name!r}, {target!r})"
            setting, achieved = json.loads(
                whole_process(["-c", code], PYTHONPATH=str(CONFIGS.parent / "benchmarks"))[2]
            )
        target = achieved if len(settings) == 1 else target
        seconds, memory, output = whole_process([__file__, "--rival", name, setting, years])
        found = json.loads(output)
        whole = f"{seconds:.1f}" if RIVALS[name][2] == POINTS and years == YEARS else "-"
        rows.append((name, setting, achieved, found["solve"], f"{found['compile']:.1f}", whole, f"{memory:.2f}"))
    rows += [(*row, "-", "-", "-") for row in own_rows(reference, target)]

    print("| solver | setting | error | solve, s | us per point-year | times Diffrax | compile, s | process, s | GB |")
    print("|---" * 9 + "|")
    for name, setting, achieved, seconds, *rest in rows:
        speed = f"{seconds:.3g} | {1e6 * seconds / POINTS / YEARS:.3g} | {rows[0][3] / seconds:.3g}"
        print(f"| {name} | {setting:g} | {achieved:.1e} | {speed} | {' | '.join(rest)} |")
    for name, (seconds, memory, output) in zip(("first run", "compilations cached"), runs, strict=True):
        print(
            f"jaxseir sweep on {json.loads(output)['device']}, {name}: {seconds:.1f} s, {memory:.2f} GB, "
            f"1/{rows[0][3] / seconds:.1f} of Diffrax's solve"
        )


def match(name: str, reference: str, target: float) -> None:
    """Print the coarsest setting whose error meets `target`, or else the finest, with that error."""
    build, settings, _, _ = RIVALS[name]
    for setting in settings:
        if (achieved := error(build(setting)(PROBES, 10), np.load(reference))) <= target:
            break
    print(json.dumps([setting, achieved]))


if __name__ == "__main__":
    main()
