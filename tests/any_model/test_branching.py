"""The outbreak probability is one of people, whatever r0 counts as a generation or measures as a share."""

import jax
import pytest
import zoo
from scipy.optimize import brentq

import jaxseir as js
from jaxseir import Flow
from jaxseir.analyses.thresholds.outbreak import warn_of_units


def one_generation(y, p):
    flows = zoo.emerging_vectors.flows(y, p)
    return flows | {"uptake": Flow("X", "Z", flows["uptake"].rate, infection=False)}


def test_a_step_into_a_vector_need_not_be_a_generation():
    model = zoo.declare(one_generation, "S I X Z R", "I Z", f"{zoo.VECTORS[2]} emergence")
    values = {"gamma": 50, "mu": 0.02, "waning": 0, "bites": 52, "turnover": 30, "vaccination_rate": 0}
    scenario = js.Scenario(
        model,
        parameters=values | {"population": 1e5, "emergence": 6e6},
        initial={"S": 99_999, "I": 1, "R": 0, "X": 2e5},
    )
    to_vectors, to_hosts = 2 * 52 / 50.02, 52 / 30
    bartlett = (to_vectors * to_hosts - 1) / (to_hosts * (to_vectors + 1))
    assert js.thresholds(scenario).r0 == pytest.approx(to_vectors * to_hosts, rel=1e-6)
    assert js.outbreak_probability(scenario, 0.3) == pytest.approx(bartlett, rel=1e-6)
    runs = js.risk(scenario, runs=20_000, seed=1, duration=0.4, outbreak_size=30)
    assert runs["large_outbreak_probability"].item() == pytest.approx(bartlett, abs=0.011)


@pytest.mark.parametrize(
    ("beta", "birth_rate", "death_rate"),
    [(0.2, 0.045, 0.015), (0.13, 0.045, 0.015), (0.1, 0.045, 0.015), (0.2, 0.01, 0.03), (0.12, 0.01, 0.03)],
)
def test_births_remove_nobody(beta, birth_rate, death_rate):
    values = {
        "population": 1e6,
        "beta": beta,
        "infectious_period": 10,
        "birth_rate": birth_rate,
        "death_rate": death_rate,
    }
    scenario = js.Scenario(js.models.sir, parameters=values, initial={"S": 999_999, "I": 1})
    expected = max(1 - (0.1 + death_rate) / beta, 0)
    assert js.outbreak_probability(scenario, 0.5) == pytest.approx(expected, rel=1e-5)
    assert js.threshold_curves(scenario)["outbreak_probability"].values == pytest.approx(expected, rel=1e-5)


def test_a_new_case_is_of_each_kind_in_its_share():
    def flows(y, p):
        new = (p.beta * y.I + 0.2 * p.beta * y.A) * y.S / (y.S + y.A + y.I + y.R)
        return {
            "silent_infection": Flow("S", "A", 0.7 * new),
            "infection": Flow("S", "I", 0.3 * new),
            **{f"recovery_{name}": Flow(name, "R", p.gamma * y[name]) for name in "AI"},
        }

    model = zoo.declare(flows, "S A I R", "A I", "beta gamma")
    scenario = js.Scenario(model, parameters={"population": 1e6, "beta": 200, "gamma": 50}, initial={"S": 1e6})

    def lasting(beta):
        def of_parent(p, cases):
            return cases * p / (1 + cases * p)

        return brentq(lambda p: 0.3 * of_parent(p, beta / 50) + 0.7 * of_parent(p, beta / 250) - p, 1e-3, 1, xtol=1e-14)

    value, slope = jax.jvp(lambda beta: js.outbreak_probability(scenario.set({"beta": beta}), 0.0), (200.0,), (1.0,))
    assert value == pytest.approx(lasting(200), rel=1e-6)
    assert slope == pytest.approx((lasting(200.01) - lasting(199.99)) / 0.02, rel=1e-4)


def test_vectors_that_seem_to_be_counted_for_each_person_are_doubted():
    model = zoo.declare(zoo.steady_vectors.flows, *zoo.VECTORS, not_people=["X", "Z"])
    values = {
        "population": 1e5,
        "gamma": 12,
        "mu": 0.02,
        "waning": 1,
        "bites": 30,
        "turnover": 26,
        "vaccination_rate": 0,
    }
    scenario = js.Scenario(model, parameters=values, initial={"S": 1e5, "X": 2.5})
    with pytest.warns(js.InputWarning, match="takes Z to be counted in the same unit.*about 3e-05"):
        warn_of_units(scenario)
