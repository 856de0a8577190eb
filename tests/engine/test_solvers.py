"""Any Diffrax solver, and the plain path that leans on nothing in XLA."""

import json
import os
import subprocess
import sys

import diffrax
import numpy as np
import pytest
import xarray
import zoo
from samples import AMPLITUDE, CONFIGS, constant, measles
from scipy.integrate import solve_ivp

import jaxseir as js


def test_an_implicit_solver_takes_rates_of_minutes():
    parameters = {"population": 1e6, "beta": 80, "gamma": 30, "incubation": "1 minute"}
    scenario, rate = js.Scenario(zoo.stiff, parameters=parameters, initial={"S": 9e5, "I": 10}), 365 * 24 * 60

    def field(t, y):
        new, onset = 80 * y[0] * y[2] / 1e6, rate * (y[1] - y[2] / 4)
        return -new, new - onset, onset - 30 * y[2]

    times = [0.2, 0.5, 3]
    expected = solve_ivp(field, (0, 3), [9e5, 0, 10], "Radau", times, rtol=1e-11, atol=1e-40).y
    run = js.simulate(scenario, times=times, solver="Kvaerno5", tolerance=1e-9)
    np.testing.assert_allclose([run.S, run.P, run.I], expected, rtol=1e-6)
    unasked = js.simulate(scenario, times=times, tolerance=1e-9)
    np.testing.assert_allclose([unasked.S, unasked.P, unasked.I], expected, rtol=1e-6)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Heun()])
def test_an_explicit_solver_agrees_with_the_default(solver):
    expected = js.simulate(measles(), duration=1).log10_I
    np.testing.assert_allclose(js.simulate(measles(), duration=1, solver=solver).log10_I, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("scenario", "solver", "message"),
    [
        (constant(), "Kvaerno", "Did you mean"),
        (constant(), diffrax.KenCarp3(), "several terms"),
    ],
)
def test_a_solver_that_cannot_serve_is_refused(scenario, solver, message):
    with pytest.raises(js.InputError, match=message):
        js.simulate(scenario, solver=solver)


def test_the_plain_path_gives_the_same_numbers(command, tmp_path):
    changes = {f"sweep.vary.{AMPLITUDE}": [0.42, 0.47, 0.8], "sweep.transient": 128, "sweep.samples": 4}
    changes |= {"beta": '{kind = "cosine", mean = 1800, amplitude = 0.2}'}
    settings = [part for key, value in changes.items() for part in ("--set", f"{key}={value}")]
    assert command("init", "measles_fit")[0] == 0
    jobs = {
        "sweep": [CONFIGS / "measles_step.toml", *settings],
        "fit": ["measles_fit.toml", "--set", "fit.starts=1", "--set", "fit.thresholds=false", "--set", "fit.draws=20"],
    }
    for name, arguments in jobs.items():
        assert command(name, *arguments, "--out", name)[0] == 0
        plain = [sys.executable, "-m", "jaxseir", name, *map(str, arguments), "--out", f"plain_{name}"]
        subprocess.run(plain, env=os.environ | {"JAXSEIR_PLAIN": "1"}, check=True, capture_output=True)
    with xarray.open_dataset("sweep/result.nc") as fast, xarray.open_dataset("plain_sweep/result.nc") as plain:
        xarray.testing.assert_allclose(fast, plain, rtol=1e-7)
    fast, plain = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("fit", "plain_fit"))
    assert plain["log_likelihood"] == pytest.approx(fast["log_likelihood"], abs=1e-6)
