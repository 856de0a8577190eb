"""Time the particle filter against pypomp's, and `risk` as its runs grow longer.

    python benchmarks/chance.py --cases LONDON.csv --demography YEARS.csv --parameters ESTIMATES.csv --pypomp PYTHON

The files are those of experiments/he2010.py. PYTHON is an interpreter that has pypomp, which brings its own copy of the
data. Without it, or without the files, that part is left out.

The two filters take turns for five rounds, on the model of He, Ionides and King (2010) and London's counts.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median
from subprocess import PIPE, Popen

import pandas as pd
from process import CONFIGS, whole_process

import jaxseir as js

PARTICLES, ROUNDS = 5000, 5
#: Runs one filter of the same model for each line that it is sent, and answers with the seconds.
RIVAL = f"""
import sys, time, jax, pypomp
from pypomp.models.measles.uk_measles import UKMeasles
model = UKMeasles.pomp("London", theta=pypomp.PompParameters(UKMeasles.AK_mles()["London"].to_dict()))
for seed, _ in enumerate(sys.stdin):
    began = time.perf_counter()
    model.pfilter(J={PARTICLES}, key=jax.random.key(seed))
    float(model.results_history[-1].logLiks.values.sum())
    print(time.perf_counter() - began, flush=True)
"""


def filters(asked: argparse.Namespace) -> None:
    """The two take turns. The first round compiles, and is left out of the medians."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "experiments"))
    import he2010

    town = pd.read_csv(asked.parameters, index_col="town").loc["London"]
    scenario, ours, theirs = he2010.scenario_of(asked.cases, pd.read_csv(asked.demography), town), [], []
    rival = asked.pypomp and Popen([asked.pypomp, "-c", RIVAL], stdin=PIPE, stdout=PIPE, text=True)
    for seed in range(ROUNDS + 1):
        began = time.perf_counter()
        js.log_likelihood(scenario, particles=PARTICLES, seed=seed)
        ours.append(time.perf_counter() - began)
        if rival:
            print(file=rival.stdin, flush=True)
            theirs.append(float(rival.stdout.readline()))
    print(f"One filter of {PARTICLES:,} particles: {median(ours[1:]):.2f} s, or {ours[0]:.1f} s the first time.")
    if rival:
        rival.communicate()
        ratio = median(other / own for own, other in zip(ours[1:], theirs[1:], strict=True))
        print(f"pypomp: {median(theirs[1:]):.2f} s, or {theirs[0]:.1f} s the first time; {ratio:.1f} times as long.")


def risks() -> None:
    """Each is a whole process that compiles afresh."""
    for name, changes in {
        "10,000 runs of ten years": [],
        "the same in three times the steps": ["chance.refinement=3"],
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            flags = [f"--set={change}" for change in ("risk.duration=10", "risk.runs=10000", *changes)]
            arguments = ["-m", "jaxseir", "risk", CONFIGS / "measles_step.toml", "--out", folder, *flags]
            seconds, memory, _ = whole_process(arguments, JAXSEIR_CACHE="")
        print(f"{name}: {seconds:.1f} s, {memory:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for option in ("cases", "demography", "parameters", "pypomp"):
        parser.add_argument(f"--{option}", type=Path)
    given = parser.parse_args()
    risks()
    if given.cases:
        warnings.simplefilter("ignore", js.InputWarning)
        filters(given)
