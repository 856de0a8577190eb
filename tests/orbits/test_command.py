import json

import numpy as np
import pandas
import pytest
import xarray

import jaxseir as js

# Where r0 = 1, by SciPy.
THRESHOLD = 0.5027739746117199
SIR = {"population": 1e6, "beta": 1800, "infectious_period": 0.01}
STEP = """
model = "seir"
disease = "measles"

[parameters]
beta = { kind = "term_time", mean = 1800, amplitude = 0.4, holidays = [["1/3", "2/3"]] }
vaccination_rate = { kind = "window", amplitude = 0.25, start = 0, end = "2/3" }

[initial]
S = 59700
E = 140
I = 50

[orbits]
vary = "vaccination_rate.amplitude"
start = 0.25
stop = 0.15
max_step = 0.1
"""


@pytest.fixture
def step(tmp_path):
    (tmp_path / "step.toml").write_text(STEP)
    return tmp_path / "step.toml"


def test_the_command_writes_its_files_and_they_can_be_drawn_again(command, step, tmp_path):
    status, out, _ = command("orbits", step, "--out", "out", "--json")
    value = pytest.approx(0.18853267587698402, abs=1e-8)
    assert status == 0
    assert json.loads(out)["bifurcations"] == [{"kind": "period_doubling", "value": value, "period": 1, "branch": 0}]
    with xarray.open_dataset(tmp_path / "out/result.nc") as result:
        table = pandas.read_csv(tmp_path / "out/result.csv")
        np.testing.assert_allclose(table["S"], result["S"].values[np.isfinite(result["S"].values)])
    assert command("plot", "out/result.nc", "--out", "again.png")[0] == 0 and (tmp_path / "again.png").exists()


@pytest.mark.parametrize(("start", "stop"), [(0.4, 0.6), (0.6, 0.4)])
def test_the_elimination_threshold_is_met_from_either_side(step, found, start, stop):
    result = js.orbits(js.load(step), start=start, stop=stop)
    np.testing.assert_allclose(found(result, "transcritical"), [THRESHOLD], rtol=1e-8)
    stable = result.isel(point=result["stable"].values)
    np.testing.assert_array_equal(stable["I"][:, 0] == 0, stable["vaccination_rate.amplitude"] > THRESHOLD)
    assert {0.4, 0.6} <= set(stable["vaccination_rate.amplitude"].values)


def test_an_unfinished_branch_is_a_warning(command, step):
    status, out, error = command("orbits", step, "--set", "orbits.max_points=3")
    assert status == 0 and "max_points = 3" in out and "Branch 0 is unfinished" in error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("orbits.vary=beta", "not one number"),
        ("orbits.vary=initial.S", "does not move an orbit"),
        ("orbits.vary=beta.period", "cannot vary continuously"),
        ("orbits.stop=0.25", "leave no range"),
        ("orbits.stop=-1", "orbits.stop = -1 is negative"),
        ("orbits.at=0.3", "outside the range"),
        ("orbits.max_period=1000", "orbits.max_period = 1000"),
        ("orbits.attractor=1", "Give orbits.sweep too"),
        ("orbits.sweep=none.nc", "There is no file"),
        ("orbits.stopp=1", "Did you mean 'stop'?"),
    ],
)
def test_bad_input_is_explained(command, step, change, message):
    status, _, error = command("orbits", step, "--set", change)
    assert status == 2 and message in error


def test_what_has_no_branch_is_refused(classic):
    options = {"vary": "beta.amplitude", "start": 0, "stop": 0.1}
    delayed = js.Scenario(js.models.delay_seir, disease="measles", initial={"S": 6e4, "I": 100})
    pulsed = js.Scenario(js.models.sir, parameters=SIR, initial={"I": 1}, pulse={"fraction": 0.1})
    for scenario, changes, message in (
        (delayed, {}, "has a delay"),
        (classic, {"stop": None}, "orbits.stop is missing"),
        (classic, {"stop": 1.5}, "holds 1.5"),
        (classic.set({"initial.E": 0, "initial.I": 0}), {}, "Nobody is infected"),
        (pulsed, {"vary": "pulse.at", "start": 0.5, "stop": 1.5}, "At pulse.at = 1 a pulse passes"),
    ):
        with pytest.raises(js.InputError, match=message):
            js.orbits(scenario, **options | changes)
