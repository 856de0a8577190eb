"""The main job's sweep beside its rivals, at matched error: python benchmarks/sweep.py [--rounds N]

Errors are the largest relative ones in S over ten yearly sections of 257 amplitudes, against SciPy's DOP853 at 1e-13:
from the job's start, and from its state after 50 years. The yardstick is Diffrax at rtol 1e-6; everyone else runs at
the coarsest setting that is as accurate in both. Each runs in a process of its own, and the slow ones solve a share of
the job, from which their time is scaled. A shared machine's speed drifts, so all take turns for several rounds: times
are medians, and so are the ratios within a round. JAX uses a GPU if there is one.

Those settings are rtol 3e-7 for SciPy's DOP853, 540 steps of RK4 a year for XPPAUT (Debian's), Numba (`prange`) and C,
and a tolerance of 2e-5 for jaxseir. Diffrax uses Tsit5. The manual gives the larger of each solver's two errors. The
whole analysis runs at the default tolerance, and stopping early moves no section of S by more than 1.7e-6.

The steps are limited by arithmetic, as they are in C, and a method of higher order does not help. With a second run to
control its error, DOP853 needs 1.7 times fewer evaluations of the model, but as many operations in all.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import rivals
from process import CONFIGS, sweep_process, whole_process
from stepping import PATH, jaxseir_stepping

from jaxseir.analyses.sweep import yardstick

POINTS, YEARS, SETTLED = 4096, 500, 50
PROBES = np.linspace(0, 1, 257)
STEPS = [120, 150, 180, 210, 240, 270, 300, 360, 420, 480, 540, 600, 720, 960]


class Solver(NamedTuple):
    build: Callable[[float], yardstick.Solve]
    settings: list[float]  # From coarse to fine.
    points: int = POINTS  # Those that are timed.
    installed: object = True


YARDSTICK, OWN = "Diffrax, vmap, Tsit5", "jaxseir, stepping alone"
SOLVERS = {
    "SciPy loop, DOP853, one core": Solver(rivals.scipy_loop, [1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8], 8),
    "XPPAUT, RK4, one core": Solver(rivals.xppaut, [*STEPS], 32, shutil.which("xppaut")),
    "Numba prange, RK4": Solver(rivals.numba_prange, [*STEPS], installed=find_spec("numba")),
    YARDSTICK: Solver(yardstick.diffrax_vmap, [1e-6]),
    "C, vectorised, RK4": Solver(rivals.c_loop, [*STEPS], installed=shutil.which("cc")),
    OWN: Solver(jaxseir_stepping, [1e-4, 5e-5, 3e-5, 2e-5, 1e-5, 3e-6, 1e-6, 1e-7]),
}


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def errors(name: str, setting: float, reference: str) -> list[float]:
    run, states = SOLVERS[name].build(setting), np.load(reference)
    return [np.abs(run(PROBES, states[:, i], 10) / states[:, i + 1 : i + 11, 0] - 1).max() for i in (0, SETTLED)]


def match(name: str, reference: str, target: list[float]) -> tuple[float, list[float]]:
    """The coarsest setting whose errors meet `target`, or else the finest, with those errors."""
    for setting in SOLVERS[name].settings:
        if np.less_equal(achieved := errors(name, setting, reference), target).all():
            break
    return setting, achieved


def default(reference: str) -> tuple[float, list[float]]:
    from jaxseir.analyses.sweep.options import SweepOptions

    return SweepOptions.of({}).tolerance, errors(OWN, SweepOptions.of({}).tolerance, reference)


def solve(name: str, setting: float) -> tuple[float, float]:
    """Seconds for the whole job, and seconds to import and compile."""
    solver, began = SOLVERS[name], time.perf_counter()
    amplitudes, starts = np.linspace(0, 1, solver.points), np.tile(yardstick.START, (solver.points, 1))
    (run := solver.build(setting))(amplitudes, starts, 1)
    ready = time.perf_counter() - began
    return timed(run, amplitudes, starts, YEARS)[0] * POINTS / solver.points, ready


def analyse() -> tuple[float, float, str]:
    """Seconds for the whole analysis once compiled, without and with stopping early, and what that changes."""
    import jaxseir as js

    scenario = js.load(CONFIGS / "measles_step.toml")
    js.sweep(scenario, {PATH: [0.1, 1]})
    (slow, full), (quick, short) = (timed(js.sweep, scenario, early_stop=early) for early in (False, True))
    share, moved = float(short["stopped_early"].mean()), float(abs(short["S"] / full["S"] - 1).max())
    changed = sum(int((short[name] != full[name]).sum()) for name in ("regime", "period"))
    note = f"{share:.0%} of the points stop early. S moves by at most {moved:.1e}; {changed} regimes or periods change."
    return slow, quick, note


def apart(*call: Any) -> tuple[float, float, Any]:
    """Seconds, GB and result of one of this file's functions, in a process of its own."""
    seconds, memory, output = whole_process([__file__, "--call", json.dumps(call)])
    return seconds, memory, json.loads(output)


def settle(folder: str) -> dict[str, tuple[float, list[float]]]:
    """Each installed solver's setting and errors, and those of a sweep by default."""
    starts, reference = np.tile(yardstick.START, (len(PROBES), 1)), f"{folder}/reference.npy"
    np.save(reference, np.hstack([starts[:, None], yardstick.reference(PROBES, starts, SETTLED + 10)]))
    found = {YARDSTICK: apart("match", YARDSTICK, reference, [1, 1])[2]}
    for name, solver in SOLVERS.items():
        if not solver.installed:
            print(f"{name}: not installed")
        elif name not in found:
            found[name] = apart("match", name, reference, found[YARDSTICK][1])[2]
    return found | {"default": apart("default", reference)[2]}


def one_round(settings: dict[str, Any]) -> tuple[dict[str, list[float]], str]:
    """Each row's seconds for the job, seconds to compile, seconds of the process and GB; and a note."""
    rows = {}
    for name in (name for name in SOLVERS if name in settings):
        seconds, memory, (job, ready) = apart("solve", name, settings[name][0])
        rows[name] = [job, ready, seconds if SOLVERS[name].points == POINTS else np.nan, memory]
    with tempfile.TemporaryDirectory() as folder:
        for name in ("`jaxseir sweep`, first run", "`jaxseir sweep`, compilations cached"):
            seconds, memory, output = sweep_process("measles_step", f"{folder}/out", f"{folder}/cache")
            rows[name] = [seconds, np.nan, seconds, memory]
    *times, note = apart("analyse")[2]
    for name, seconds in zip(("jaxseir, whole analysis, no early stop", "jaxseir, whole analysis"), times, strict=True):
        rows[name] = [seconds, np.nan, np.nan, np.nan]
    return rows, f"On {json.loads(output)['device']}. {note}"


def report(settings: dict[str, Any], rounds: list[dict[str, list[float]]]) -> None:
    print("| solver | setting | errors | job, s | us per point-year | times Diffrax | compile, s | process, s | GB |")
    print("|---" * 9 + "|")
    for name in rounds[0]:
        setting, (first, later) = settings.get(name, settings["default"])
        job, *rest = np.median([rows[name] for rows in rounds], axis=0)
        low, middle, high = np.percentile([rows[YARDSTICK][0] / rows[name][0] for rows in rounds], [0, 50, 100])
        cells = [
            *(name, f"{setting:g}", f"{first:.1e}; {later:.1e}", f"{job:.3g}", f"{1e6 * job / POINTS / YEARS:.3g}"),
            f"{middle:.3g} ({low:.3g} to {high:.3g})",
            *("" if np.isnan(value) else f"{value:.3g}" for value in rest),
        ]
        print(f"| {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="each takes about three minutes (default 3)")
    parser.add_argument("--call", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        name, *arguments = options.call
        print(json.dumps({"default": default, "match": match, "solve": solve, "analyse": analyse}[name](*arguments)))
        return
    with tempfile.TemporaryDirectory() as folder:
        settings = settle(folder)
    rounds, notes = zip(*(one_round(settings) for _ in range(options.rounds)), strict=True)
    report(settings, list(rounds))
    print(notes[0])


if __name__ == "__main__":
    main()
