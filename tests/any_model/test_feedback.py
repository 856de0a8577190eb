"""Models whose equations without infection are not linear, so that they have unstable states or several stable ones."""

import warnings

import jax
import numpy as np
import pytest
import zoo
from scipy.optimize import brentq

import jaxseir as js
from jaxseir import Flow
from jaxseir.analyses.simulate.start import from_endemic_state

SIR = {"mu": 0.02, "waning": 0, "gamma": 52, "beta": 520.2}


def with_uptake(y, p, gain, loss):
    """SIR, in which the share x of newborns is vaccinated."""
    everyone = y.S + y.I + y.R
    return zoo.sirs(y, p, p.beta * zoo.prevalence(y)) | {
        "birth": Flow(None, "S", p.mu * (1 - y.x) * everyone),
        "newborn_vaccination": Flow(None, "R", p.mu * y.x * everyone, doses=True),
        "vaccination": Flow("S", "R", p.vaccination_rate * y.S, doses=True),
        "persuasion": Flow(None, "x", gain),
        "doubt": Flow("x", None, loss),
    }


def imitating(y, p):
    """Without infection, x' = (1 - x) (advice + conformity x^2 - worry x^2 - forgetting x)."""
    gain = (1 - y.x) * (p.advice + p.conformity * y.x**2 + p.fear * y.x * zoo.prevalence(y))
    return with_uptake(y, p, gain, (1 - y.x) * y.x * (p.worry * y.x + p.forgetting))


RATES = f"{zoo.SIRS} beta vaccination_rate"
imitation = zoo.declare(imitating, "S I R x", "I", f"{RATES} advice conformity fear worry forgetting", not_people=["x"])


def uptake(x, population=1e6, **values):
    usual = {"vaccination_rate": 0, "advice": 0.5, "conformity": 0, "fear": 2000, "worry": 2, "forgetting": 0}
    initial = {"S": 0.1 * population, "I": 1e-4 * population, "x": x}
    return js.Scenario(imitation, parameters=SIR | usual | {"population": population} | values, initial=initial)


@pytest.mark.parametrize(("x", "population"), [(0.6, 1e6), (0.9, 1), (0.999, 1e9), (0, 1e6)])
def test_the_orbit_is_the_stable_one_from_any_start_and_in_any_population(x, population):
    with warnings.catch_warnings(action="error", category=js.InputWarning):
        found = js.thresholds(uptake(x, population))
    assert found.r0 == pytest.approx(5, rel=1e-6)
    assert found.mean_susceptible == pytest.approx(0.5 * population, rel=1e-6)
    assert found.doses_given_per_year == pytest.approx(0.01 * population, rel=1e-6)


@pytest.mark.slow
def test_every_analysis_is_of_that_orbit():
    scenario = uptake(0.95)
    points = js.equilibria(scenario)
    assert points.disease_free.state == pytest.approx({"S": 5e5, "I": 0, "R": 5e5, "x": 0.5}, rel=1e-6)
    endemic = brentq(lambda x: 0.5 + 2000 * x * 0.02 * (0.9 - x) / 52.02 - 2 * x**2, 0.5, 0.9)
    assert points.endemic.state["x"] == pytest.approx(endemic, rel=1e-6)
    assert js.elasticities(scenario)["advice"] == pytest.approx(-0.5, rel=1e-5)
    swept = js.sweep(scenario, {"advice": [0.72, 1.805]}, samples=2)
    assert swept["r0"].values == pytest.approx([4, 0.5], rel=1e-5)
    assert swept["regime"].values[1] == "extinct"
    assert js.design(scenario, steps=1, max_rate=1).cost == pytest.approx(0.02 * (5 / 0.99 - 1), rel=1e-4)


def test_r0_has_the_derivative_of_that_orbit():
    slope = jax.jvp(lambda advice: js.thresholds(uptake(0.95).set({"advice": advice})).r0, (0.5,), (1.0,))[1]
    assert slope == pytest.approx(-5, rel=1e-5)


@pytest.mark.parametrize(("x", "r0", "other"), [(0.49, 10, "x = 1"), (0.51, 0, "x = 0")])
def test_of_two_stable_orbits_the_start_picks_one_and_the_other_is_named(x, r0, other):
    with pytest.warns(js.InputWarning, match=f"several states without infection.*Another has .*{other}\\."):
        scenario = uptake(x, advice=0, conformity=2, worry=0, forgetting=1)
        found = js.thresholds(scenario)
        assert js.guarantee(scenario).status != "holds"
    assert found.r0 == pytest.approx(r0, abs=1e-6)


def test_a_start_on_an_unstable_orbit_is_named():
    with pytest.warns(js.InputWarning, match=r"with .*x = 0\.5\. \[initial\] leads exactly to an unstable one"):
        assert js.thresholds(uptake(1.0, fear=0)).r0 == pytest.approx(5, rel=1e-6)


def test_awareness_that_spreads_from_person_to_person_is_not_lost_by_starting_from_nobody():
    def flows(y, p):
        everyone = y.S + y.A + y.I + y.R
        return zoo.dying(y, p.mu, "S A I R") | {
            "birth": Flow(None, "S", p.mu * everyone),
            "infection": Flow("S", "I", p.beta * y.S * y.I / everyone),
            "recovery": Flow("I", "R", p.gamma * y.I),
            "warning": Flow("S", "A", 4 * y.S * y.A / everyone),
            "forgetting": Flow("A", "S", p.waning * y.A),
        }

    model = zoo.declare(flows, "S A I R", "I", f"{zoo.SIRS} beta")
    initial = {"S": 9e5, "A": 10, "I": 10}
    scenario = js.Scenario(model, parameters=SIR | {"population": 1e6, "waning": 0.98}, initial=initial)
    assert js.thresholds(scenario).r0 == pytest.approx(10 / 4, rel=1e-6)


def test_a_memory_of_cases_fades():
    def flows(y, p):
        memory = {"news": Flow(None, "M", 4 * zoo.prevalence(y)), "forgetting": Flow("M", None, 4 * y.M)}
        return zoo.sirs(y, p, p.beta * zoo.prevalence(y) / (1 + 100 * y.M)) | memory

    model = zoo.declare(flows, "S I R M", "I", f"{zoo.SIRS} beta", not_people=["M"])
    scenario = js.Scenario(model, parameters=SIR | {"population": 1e6}, initial={"S": 1e5, "I": 10, "M": 0.03})
    assert js.thresholds(scenario).r0 == pytest.approx(10, rel=1e-6)


def test_a_cycle_of_its_own_or_growth_without_bound_is_no_orbit():
    def flows(y, p):
        """The Brusselator, whose equilibrium is unstable if `push` is above 2."""
        return zoo.sirs(y, p, p.beta * y.u * zoo.prevalence(y)) | {
            "supply": Flow(None, "u", 1 + p.runaway * y.u),
            "loss": Flow("u", None, y.u),
            "forth": Flow("u", "v", p.push * y.u),
            "back": Flow("v", "u", y.u**2 * y.v),
        }

    model = zoo.declare(flows, "S I R u v", "I", f"{zoo.SIRS} beta push runaway", not_people=["u", "v"])
    values = SIR | {"population": 1e6, "push": 1.5, "runaway": 0}
    scenario = js.Scenario(model, parameters=values, initial={"S": 1e5, "I": 10, "u": 2, "v": 1})
    assert js.thresholds(scenario).r0 == pytest.approx(10, rel=1e-6)
    cycling, growing = (js.thresholds(scenario.set(changes)) for changes in ({"push": 3}, {"runaway": 1.2}))
    assert np.isnan([cycling.r0, growing.r0]).all()
    assert "does not settle" in cycling.why_not_ok()
    assert "no periodic state" in growing.why_not_ok()


def test_an_initial_state_that_is_worked_out_has_the_attitude_that_goes_with_it():
    scenario = uptake(0.95)
    begun = from_endemic_state(scenario).initial_state()
    assert begun == pytest.approx(js.equilibria(scenario).endemic.state, rel=1e-9)


def test_a_share_is_not_rounded_to_whole_people():
    model = zoo.declare(imitating, "S I x R", "I", " ".join(list(imitation.parameters)[1:]))
    given = uptake(0.6)
    scenario = js.Scenario(model, parameters=given.parameters, initial={"S": 1e5, "I": 100, "R": 899_900, "x": 0.6})
    with pytest.raises(js.InputError, match=r"initial\.x = 0\.6, but chance moves whole people"):
        js.risk(scenario)
