"""Each assumption that a model breaks is named as the cause, and a sound model is left in peace."""

import warnings

import jax.numpy as jnp
import pytest
import zoo

import jaxseir as js
from jaxseir import Flow

VALUES = {"population": 1e6, "mu": 0.02, "gamma": 12, "waning": 1, "beta": 40}


def scenario_of(force, extra=lambda y, p: {}, **values):
    model = zoo.declare(lambda y, p: zoo.sirs(y, p, force(y, p)) | extra(y, p), "S I R", "I", f"{zoo.SIRS} beta")
    return js.Scenario(model, parameters=VALUES | values, initial={"S": 500_000, "I": 100})


def test_a_power_below_1_is_blamed_for_the_lack_of_r0():
    with pytest.warns(js.InputWarning, match="'infection' is not in proportion"):
        scenario = scenario_of(lambda y, p: p.beta * y.I**0.97 / (y.S + y.I + y.R))
    numbers = js.thresholds(scenario)
    assert not numbers.ok
    assert "not in proportion" in numbers.why_not_ok()
    assert js.simulate(scenario, duration=1).ok


def test_only_a_model_that_divides_by_the_population_is_told_to_rescale_beta():
    with warnings.catch_warnings(action="error"):
        scenario_of(lambda y, p: p.beta * y.I, beta=4e-5)
    with pytest.warns(js.InputWarning, match="mass action"):
        scenario_of(lambda y, p: p.beta * zoo.prevalence(y), beta=4e-5)


def test_a_flow_that_can_overdraw_its_source_is_named():
    with pytest.warns(js.InputWarning, match="'doses' goes on when S is empty"):
        scenario_of(lambda y, p: p.beta * zoo.prevalence(y), lambda y, p: {"doses": Flow("S", "R", jnp.array(5e4))})


def test_a_delay_that_loses_people_is_named():
    def flows(y, p):
        return {
            "infection": Flow("S", "E", p.beta * y.S * y.I / p.population),
            "onset": Flow("E", "I", y.matured),
            "recovery": Flow("I", "R", p.gamma * y.I),
        } | zoo.dying(y, p.mu, "E")

    wait = {"parameters": {"wait": js.Parameter("time", 0.1)}, "delay": js.Delay("infection", by="wait")}
    model = zoo.declare(flows, "S E I R", "E I", f"{zoo.SIRS} beta", **wait)
    with pytest.warns(js.InputWarning, match="flows out of E do not add up"):
        js.Scenario(model, parameters=VALUES, initial={"S": 500_000, "I": 100})


def test_a_model_in_fractions_is_not_told_about_one_person(command, tmp_path):
    scenario = js.Scenario(
        js.models.sir, disease="measles", parameters={"population": 1}, initial={"S": 0.1, "I": 1e-4}
    )
    js.save(scenario, tmp_path / "f.toml")
    for arguments in (["simulate"], ["sweep", "--set", "sweep.vary.birth_rate=[0.02]", "--set", "sweep.samples=2"]):
        status, out, err = command(*arguments, "f.toml")
        assert status == 0, err
        assert "person" not in out + err
