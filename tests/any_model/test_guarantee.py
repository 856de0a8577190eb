"""Models in which r0 < 1 does not end an established infection."""

import dataclasses
import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import zoo
from scipy.optimize import brentq, minimize_scalar

import jaxseir as js
from jaxseir.schedules import Cosine

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="module")
def leaky():
    return js.load(CONFIGS / "leaky_vaccine.toml")


def growth(prevalence, rate):
    """The growth rate of the leaky vaccine's infection at a prevalence, once the vaccinated are at rest."""
    ratio = rate / (0.1 + 0.1 * 12 * prevalence)
    return 12 * (1 - prevalence) * (1 + 0.1 * ratio) / (1 + ratio) - 4.02


def peak(rate):
    return minimize_scalar(lambda i: -growth(i, rate), bounds=(0, 1), method="bounded", options={"xatol": 1e-10})


FOLD = brentq(lambda rate: peak(rate).fun, 0.5, 2, xtol=1e-12)


def test_thresholds_lists_the_saddle_refutes_the_guarantee_and_finds_the_fold(command):
    command("init", "leaky_vaccine")
    status, out, _ = command("thresholds", "leaky_vaccine.toml", "--critical", "vaccination_rate", "--out", "o")
    summary = json.loads(Path("o/summary.json").read_text())
    assert (status, summary["guarantee"]) == (0, "refuted")
    assert summary["r0"] < 1
    assert "Elimination guaranteed" not in out
    assert "dies out from any start" not in out
    top = peak(0.5).x
    expected = [0, *(100_000 * brentq(growth, *ends, args=(0.5,)) for ends in ((0, top), (top, 1)))]
    points = summary["equilibria"]["all"]
    assert [point["state"]["I"] for point in points] == pytest.approx(expected, rel=1e-7)
    assert [point["stable"] for point in points] == [True, False, True]
    assert summary["critical"]["elimination"] == pytest.approx(FOLD, rel=1e-7)
    assert summary["critical"]["r0"] < 0.5 < FOLD


def test_past_the_fold_the_guarantee_is_unknown_and_not_proved(leaky):
    assert js.guarantee(leaky.set({"vaccination_rate": 1.1 * FOLD})).status == "unknown"


def test_a_seasonal_attractor_refutes_the_guarantee_and_its_fold_is_found(leaky):
    seasonal = leaky.set({"beta": Cosine(mean=12, amplitude=0.02)})
    assert js.guarantee(seasonal).status == "refuted"
    # Weak forcing moves the fold by the square of its amplitude.
    assert js.critical(seasonal, "vaccination_rate").elimination == pytest.approx(FOLD, rel=2e-3)


def test_a_design_is_not_presented_as_safe_and_can_be_asked_to_be(command):
    command("init", "leaky_vaccine")
    status, out, _ = command("design", "leaky_vaccine.toml", "--set", "design.steps=1", "--out", "o")
    assert status == 0
    assert out.startswith("NOT SAFE")
    assert "dies out from any start" not in out
    assert json.loads(Path("o/summary.json").read_text())["guarantee"] == "refuted"
    found = js.design(js.load("leaky_vaccine.toml"), steps=1, eliminate=True)
    assert found.guarantee != "refuted"
    assert found.cost == pytest.approx(FOLD, rel=2e-3)
    with pytest.raises(js.ComputationError, match="endemic"):
        js.design(js.load("leaky_vaccine.toml"), steps=1, eliminate=True, max_rate=0.9 * FOLD)


def test_squared_incidence_stays_endemic_although_r0_is_0():
    parameters = {"population": 1e6, "mu": 0.02, "gamma": 12, "waning": 12, "beta": 200}
    scenario = js.Scenario(zoo.squared, parameters=parameters, initial={"S": 600_000, "I": 300_000})
    roots = np.sort(np.roots([-200 * (1 + 12 / 12.02), 200, -12.02]))
    assert [point.state["I"] for point in js.equilibria(scenario).all[1:]] == pytest.approx(1e6 * roots, rel=1e-7)
    assert js.guarantee(scenario).status == "refuted"


def test_orbits_finds_the_fold_of_a_model_with_a_kink():
    parameters = {"population": 1e6, "mu": 0.02, "gamma": 12, "waning": 4, "cure": 24, "beds": 10_000, "beta": 30}
    scenario = js.Scenario(zoo.few_beds, parameters=parameters, initial={"S": 800_000, "I": 100_000})

    def beta_needed(i):
        leaving = 12 * i + 24 * 0.01
        return (leaving + 0.02 * i) / (i * (1 - i - leaving / 4.02))

    fold = minimize_scalar(beta_needed, bounds=(0.01, 0.2), method="bounded", options={"xatol": 1e-10}).fun
    assert js.critical(scenario, "beta").elimination == pytest.approx(fold, rel=1e-7)
    result = js.orbits(scenario, "beta", start=30, stop=20)
    assert result["bifurcation_kind"].values[0] == "fold"
    assert result["bifurcation_value"].values[0] == pytest.approx(fold, rel=1e-6)


def test_the_guarantee_of_a_users_model_is_said_to_rest_on_a_numerical_check():
    found = js.guarantee(js.load(CONFIGS / "maternal.toml"))
    assert found.status == "holds"
    assert "numerical check" in found.reason


def test_a_users_proof_spares_the_check_but_does_not_pass_to_a_wrapper():
    scenario = js.load(CONFIGS / "maternal.toml")

    def with_flows(flows):
        model = dataclasses.replace(scenario.model, flows=flows)
        return js.Scenario(model, parameters=scenario.parameters, initial=scenario.initial)

    marked = js.proved(lambda y, p: scenario.model.flows(y, p))
    found = js.guarantee(with_flows(marked))
    assert found.status == "holds"
    assert "numerical check" not in found.reason
    assert "numerical check" in js.guarantee(with_flows(functools.wraps(marked)(lambda y, p: marked(y, p)))).reason


@pytest.mark.slow
def test_the_fold_has_the_derivative_of_its_closed_form(leaky):
    def fold(beta):
        def most_growth(rate):
            def falling(i):
                return 4.02 - (growth(i * beta / 12, rate) + 4.02) * (1 - i) / (1 - i * beta / 12) * beta / 12

            return minimize_scalar(falling, bounds=(0, 0.9), method="bounded", options={"xatol": 1e-10}).fun

        return brentq(most_growth, 0.5, 2, xtol=1e-13)

    found = jax.value_and_grad(lambda beta: js.critical(leaky.set({"beta": beta}), "vaccination_rate").elimination)
    assert found(12.0) == pytest.approx((FOLD, (fold(12.001) - fold(11.999)) / 0.002), rel=1e-6)
