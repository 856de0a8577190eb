"""Compartments that are not people, flows that are no infection, outputs, and the initial state."""

import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray
import zoo

import jaxseir as js
from jaxseir import Flow

WATER = {"population": 10_000, "mu": 0.0365, "waning": 0, "gamma": 73, "contact": 365, "decay": 120.45}


def cholera(unit, model=zoo.water):
    parameters = WATER | {"half": 1e6 * unit, "shed": 3650 * unit}
    return js.Scenario(model, parameters=parameters, initial={"S": 9_999, "I": 1})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_the_endemic_state_of_cholera_does_not_depend_on_the_units_of_bacteria(unit):
    endemic = js.equilibria(cholera(unit)).endemic
    assert endemic.state["I"] == pytest.approx(1.697331516, rel=1e-7)
    assert endemic.leading_real_part == pytest.approx(-0.0265993529, rel=1e-6)


def test_a_sweep_of_cholera_counts_people_alone():
    small, large = (js.sweep(cholera(unit), {"waning": [1.0]}, starts=2, samples=4) for unit in (1e-9, 1e6))
    infected = js.equilibria(cholera(1).set({"waning": 1})).endemic.state["I"]
    for result in (small, large):
        assert result["I"].values == pytest.approx(infected, rel=1e-4)
        assert 10 ** result["log10_trough"].values == pytest.approx(infected, rel=1e-4)
        assert result["attractor_mean_incidence"].values[0, 0] == pytest.approx(73.0365 * infected, rel=1e-4)


def test_shedding_that_is_no_infection_squares_r0():
    def flows(y, p):
        return zoo.water.flows(y, p) | {"shedding": Flow(None, "B", p.shed * y.I, infection=False)}

    declared = dataclasses.replace(zoo.water, flows=flows, not_people=["B"])
    per_generation = 365 * 10_000 / 1e6 * 3650 / (120.45 * 73.0365)
    assert js.thresholds(cholera(1, declared)).r0 == pytest.approx(per_generation, rel=1e-7)
    assert js.thresholds(cholera(1)).r0 == pytest.approx(np.sqrt(per_generation), rel=1e-7)


def test_deaths_listed_last_do_not_receive_the_rest_of_the_population():
    parameters = {"population": 1e6, "mu": 0.02, "gamma": 50, "waning": 0, "beta": 500, "fatality": 0.5}
    with pytest.warns(js.InputWarning, match="R starts with the rest of the population, 909,900"):
        scenario = js.Scenario(zoo.counting_deaths, parameters=parameters, initial={"S": 90_000, "I": 100})
    assert (scenario.initial_state()["R"], scenario.initial_state()["D"]) == (909_900, 0)
    with warnings.catch_warnings(action="error"):
        js.Scenario(dataclasses.replace(zoo.counting_deaths, immune="R"), parameters=parameters, initial={"S": 90_000})


SIS = """
import jaxseir as js
from jaxseir import Flow, Parameter


def flows(y, p):
    new = p.beta * y.S * y.I / (y.S + y.I)
    return {"infection": Flow("S", "I", new), "recovery": Flow("I", "S", p.gamma * y.I), "count": Flow(None, "C", new)}


model = js.Model(
    flows, compartments=["S", "I", "C"], infected=["I"], immune=None, tallies=["C"],
    parameters={"beta": Parameter("rate"), "gamma": Parameter("rate")},
    outputs={"prevalence": lambda y, p: y.I / (y.S + y.I), "ill": lambda y, p: y.I / 4},
)
"""
SCENARIO = """
model = "sis.py:model"
[parameters]
population = 50000
beta = 30
gamma = 12
[initial]
I = 50
[simulate]
duration = 1
[sweep]
samples = 2
[sweep.vary]
beta = [6, 24, 48]
"""


def logistic(t, beta=30):
    level = 1 - 12 / beta
    return level / (1 + (level / 1e-3 - 1) * np.exp(-(beta - 12) * t))


@pytest.fixture
def sis(command):
    Path("sis.py").write_text(SIS)
    Path("sis.toml").write_text(SCENARIO)
    return command


def test_an_output_is_simulated_and_plotted_and_the_initial_state_is_shown(sis):
    status, out, err = sis("simulate", "sis.toml", "--out", "o")
    assert (status, err) == (0, "")
    assert "Initial state: S = 49,950, I = 50, C = 0" in out
    assert json.loads(Path("o/summary.json").read_text())["initial"] == {"S": 49_950, "I": 50, "C": 0}
    with xarray.open_dataset("o/result.nc") as result:
        assert result["prevalence"].values == pytest.approx(logistic(result["time"].values), rel=1e-8)
        assert result["C"][-1] == pytest.approx(float(result["infection"].sum()), rel=1e-8)
    assert sis("plot", "o", "--out", "p.png", "--variable", "prevalence")[0] == 0


def test_an_output_is_swept_although_a_tally_grows_for_ever(sis):
    assert sis("sweep", "sis.toml", "--out", "o")[0] == 0
    with xarray.open_dataset("o/result.nc") as result:
        assert list(result["regime"].values) == ["extinct", "periodic", "periodic"]
        assert result["prevalence"].values[:, -1] == pytest.approx([0, 0.5, 0.75], abs=1e-5)
    assert sis("plot", "o", "--out", "p.png", "--variable", "prevalence")[0] == 0


def test_an_output_is_fitted(sis):
    times = np.arange(1, 41) / 52
    rows = "\n".join(f"{t},{round(50_000 / 4 * logistic(t, 33))}" for t in times)
    Path("ill.csv").write_text(f"time,cases\n{rows}\n")
    fit = '[fit]\ndata = "ill.csv"\nobserve = "ill"\nlikelihood = "poisson"\nstart = 0\n[fit.free]\nbeta = [15, 60]\n'
    Path("sis.toml").write_text(SCENARIO + fit)
    status, _, err = sis("fit", "sis.toml", "--out", "o")
    assert status == 0, err
    assert js.load("o/scenario.toml").get("beta") == pytest.approx(33, rel=1e-3)


def test_a_model_without_the_immune_has_no_pulses(sis):
    status, _, err = sis("simulate", "sis.toml", "--set", "pulse.fraction=0.5")
    assert status == 2
    assert "immune" in err
