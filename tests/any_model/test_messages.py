"""Each assumption that a model breaks is named as the cause, and a sound model is left in peace."""

import warnings

import jax.numpy as jnp
import pytest
import zoo
from samples import AMPLITUDE, constant, measles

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


def test_a_forgotten_initial_state_is_pointed_out():
    sound = measles()
    forgotten = sound.set({f"initial.{name}": 0 for name in "SEI"})
    options = {"today": {}, "more": {AMPLITUDE: 0.6}}
    for run in (
        js.simulate,
        lambda scenario: js.compare(scenario, options),
        lambda scenario: js.risk(scenario, runs=8),
    ):
        with pytest.warns(js.InputWarning, match="Nobody is susceptible at the start.* are in R. Give initial.S"):
            run(forgotten)
    with warnings.catch_warnings(action="error"):
        js.simulate(sound)


@pytest.mark.parametrize(
    ("values", "remedy"),
    [
        ({"infectious_period": 5}, 'write "5 days"'),
        ({"birth_rate": 20}, "write 0.02"),
        ({"initial": {"S": 0.06, "I": 1e-4}}, "multiply shares by the population"),
    ],
)
def test_a_likely_slip_of_unit_is_pointed_out(values, remedy):
    with pytest.warns(js.InputWarning, match=remedy):
        js.simulate(constant(**values), duration=0.1)


def test_a_slow_disease_is_left_in_peace():
    with warnings.catch_warnings(action="error"):
        constant(beta=2, latent_period=8, infectious_period=5)


def test_a_model_in_fractions_is_not_told_about_one_person(command, tmp_path):
    scenario = measles({"population": 1, "initial.S": 0.06, "initial.E": 1e-3, "initial.I": 1e-3})
    js.save(scenario, tmp_path / "f.toml")
    for arguments in (["simulate"], ["sweep", "--set", f"sweep.vary.{AMPLITUDE}=[0.45]", "--set", "sweep.samples=2"]):
        status, out, err = command(*arguments, "f.toml")
        assert status == 0, err
        assert "person" not in out + err


def test_a_flow_that_stops_being_a_number_is_named_and_not_the_steps():
    def flows(y, p):
        everyone = y.S + y.I + y.R
        outreach = 0.1 * y.S * jnp.sqrt(y.S / everyone - 0.6)
        return zoo.sirs(y, p, p.beta * y.I / everyone) | {"outreach": js.Flow("S", "R", outreach)}

    values = {"population": 1e6, "mu": 0.02, "waning": 1, "gamma": 12, "beta": 60}
    scenario = js.Scenario(
        zoo.declare(flows, "S I R", "I", f"{zoo.SIRS} beta"), parameters=values, initial={"S": 9e5, "I": 10}
    )
    with pytest.raises(
        js.ComputationError, match=r"After 0\.\d+ years, .* not a finite number.*The flow is 'outreach'"
    ):
        js.compare(scenario, {"one": {}, "other": {"beta": 50}}, duration=1)
