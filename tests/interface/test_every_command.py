"""Every command, on a scenario so small that its answers are known. This is the core of the quick tier."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.integrate import solve_ivp

pytestmark = pytest.mark.quick

SCENARIO = """
model = "sir"

[parameters]
population = 1_000_000
birth_rate = 0.02
beta = 500
infectious_period = 0.02
vaccination_rate = 0.1

[initial]
S = 100_000
I = 100

[simulate]
duration = 1
every = "1 week"

[sweep]
transient = 32
samples = 4
vary = { vaccination_rate = [0.1, 0.3] }

[orbits]
vary = "vaccination_rate"
start = 0.1
stop = 0.3

[design]
constraint = "r0"
limit = 0.99
steps = 2
simple = false

[compare]
duration = 1
options = { now = {}, more = { vaccination_rate = 0.3 } }

[risk]
runs = 200
duration = 1

[fit]
data = "cases.csv"
observe = "infection"
likelihood = "poisson"
date_marks = "end"
free = { beta = [400, 600] }
"""
#: r0 without vaccination, and with the scenario's.
BASIC = 500 / (50 + 0.02)
R0 = BASIC * 0.02 / (0.02 + 0.1)


def infections(times):
    """Count the infections up to each time, with SciPy."""

    def field(t, y):
        new = 500 * y[0] * y[1] / 1e6
        return [20_000 - new - 0.12 * y[0], new - 50.02 * y[1], new]

    return solve_ivp(field, (0, times[-1]), [1e5, 100, 0], "DOP853", times, rtol=1e-11, atol=1e-9).y[2]


@pytest.fixture
def summary(command):
    """Run a command on the scenario, check that its result opens, draws and is reported, and return its summary."""
    Path("sir.toml").write_text(SCENARIO)
    times = np.linspace(0, 1, 21)
    rows = [f"{time:.2f},{count:.0f}" for time, count in zip(times[1:], np.diff(infections(times)), strict=True)]
    Path("cases.csv").write_text("\n".join(["time,cases", *rows]))

    def run(name):
        status, output, error = command(name, "sir.toml", "--out", "out", "--json")
        assert status == 0, error
        with xarray.open_dataset("out/result.nc") as result:
            assert result.load().data_vars
        assert command("report", "out")[0] == 0
        return json.loads(output)

    return run


def test_simulate_and_plot(summary, command):
    assert summary("simulate")["infections"] == pytest.approx(infections([1])[0], rel=1e-6)
    assert command("plot", "out", "--out", "again.png")[0] == 0
    assert Path("again.png").read_bytes().startswith(b"\x89PNG")


def test_thresholds(summary):
    found = summary("thresholds")
    assert (found["r0"], found["outbreak_probability"]["mean"]) == pytest.approx((R0, 1 - 1 / R0))


def test_sweep(summary):
    assert summary("sweep")["intervals"][-1] == {"regime": "extinct", "start": 0.3, "stop": 0.3}


def test_orbits(summary):
    assert [each["value"] for each in summary("orbits")["bifurcations"]] == pytest.approx([0.02 * (BASIC - 1)])


def test_design(summary):
    assert summary("design")["cost"] == pytest.approx(0.02 * (BASIC / 0.99 - 1), rel=1e-5)


def test_compare(summary):
    assert [each["r0"] for each in summary("compare")["options"]] == pytest.approx([R0, BASIC * 0.02 / 0.32])


def test_risk(summary):
    found = summary("risk")
    assert found["mean_infections"] == pytest.approx(infections([1])[0], abs=4 * found["mean_infections_error"])


def test_cases_and_fit(summary, command):
    assert command("cases", "cases.csv")[0] == 0
    assert summary("fit")["estimates"]["beta"] == pytest.approx(500, rel=1e-3)


def test_init_and_doctor(command):
    assert (command("init", "maternal")[0], Path("maternal.py").exists()) == (0, True)
    status, output, _ = command("doctor")
    assert (status, "Large sums are right" in output) == (0, True)
