"""Numbers for the CPU's path and a GPU's to agree on. As a script, it writes them to standard output."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxseir as js
from jaxseir.analyses.fit import driver

CONFIGS, AMPLITUDE = Path(__file__).parents[2] / "configs", "vaccination_rate.amplitude"


def compute():
    scenario, values = js.load(CONFIGS / "measles_step.toml"), np.linspace(0, 0.7, 30)
    found = {name: variable.values for name, variable in js.sweep(scenario, {AMPLITUDE: values}).items()}
    found["batch_r0"] = np.asarray(jax.jit(jax.vmap(lambda a: js.thresholds(scenario.set({AMPLITUDE: a})).r0))(values))
    estimate, driver.estimate = (
        driver.estimate,
        lambda objective, *_: objective.about(np.full((99, objective.size), 0.3)),
    )
    try:
        found["log_likelihood"], found["gradient"], _ = js.fit(js.load(CONFIGS / "measles_fit.toml"))
    finally:
        driver.estimate = estimate
    return found


if __name__ == "__main__":
    pickle.dump(compute(), sys.stdout.buffer)
