"""Models with several populations, each of which keeps its own total."""

import numpy as np
import pytest
import zoo
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseir as js
from jaxseir import Flow
from jaxseir.schedules import Cosine

RATES = {"gamma": 12, "mu": 0.02, "waning": 1, "bites": 30, "turnover": 26, "vaccination_rate": 0}
HOSTS = {"S": 99_900, "I": 100, "R": 0}


def r0_with(vectors, vaccination=0):
    susceptible = 1.02 / (1.02 + vaccination)
    return 30 * np.sqrt(susceptible * vectors / 100_000 / (12.02 * 26))


def vectors(model, initial, population=100_000, **values):
    return js.Scenario(model, parameters=RATES | {"population": population} | values, initial=initial)


@pytest.mark.parametrize("population", [100_000, 350_000])
def test_conserved_vectors_keep_their_initial_number_whether_or_not_population_counts_them(population):
    scenario = vectors(zoo.steady_vectors, HOSTS | {"X": 250_000}, population, vaccination_rate=0.5)
    assert js.thresholds(scenario).r0 == pytest.approx(r0_with(250_000, 0.5), rel=1e-7)
    endemic = js.equilibria(scenario).endemic
    assert endemic.state["X"] + endemic.state["Z"] == pytest.approx(250_000)
    assert endemic.stable
    assert len(endemic.eigenvalues) == 3


def test_r0_is_0_where_one_step_of_the_cycle_is_cut():
    parameters = {"population": 1e4, "mu": 0.02, "waning": 0, "gamma": 73, "decay": 120, "half": 1e6, "shed": 3650}
    scenario = js.Scenario(zoo.water, parameters=parameters | {"contact": 0}, initial={"S": 9_999, "I": 1})
    assert js.thresholds(scenario).r0 == 0
    assert js.thresholds(scenario.set({"contact": 365, "mu": 0})).r0 == pytest.approx(np.sqrt(3.65 * 3650 / 120 / 73))


def test_logistic_vectors_settle_at_their_capacity():
    scenario = vectors(zoo.logistic_vectors, HOSTS | {"X": 1000}, 101_000, growth=9, capacity=400_000)
    assert js.thresholds(scenario).r0 == pytest.approx(r0_with(400_000), rel=1e-7)


@pytest.fixture(scope="module")
def seasonal():
    return vectors(zoo.emerging_vectors, HOSTS, emergence=Cosine(mean=5_200_000, amplitude=0.8), vaccination_rate=6)


def test_seasonal_vectors_do_not_change_the_number_of_vaccinated_hosts(seasonal):
    def multiplier(divisor):
        def field(t, flat):
            adults = 5.2e6 * (1 / 26 + 0.8 * np.real(np.exp(2j * np.pi * t) / (26 + 2j * np.pi)))
            matrix = [[-12.02, 30 * 1.02 / 7.02 / divisor], [30 * adults / 1e5 / divisor, -26]]
            return (matrix @ flat.reshape(2, 2)).ravel()

        end = solve_ivp(field, (0, 1), np.eye(2).ravel(), rtol=1e-10, atol=1e-14).y[:, -1]
        return np.abs(np.linalg.eigvals(end.reshape(2, 2))).max()

    assert js.thresholds(seasonal).r0 == pytest.approx(brentq(lambda r0: multiplier(r0) - 1, 0.5, 2), rel=1e-6)
    assert js.guarantee(seasonal).status == "holds"


def test_a_design_for_hosts_is_feasible_and_no_dearer_than_a_constant_rate(seasonal):
    found = js.design(seasonal, steps=4, max_rate=20)
    assert found.feasible
    assert found.guarantee == "holds"
    assert found.r0 == pytest.approx(0.99, abs=1e-4)
    assert 0.9 * found.constant_rate_cost < found.cost <= found.constant_rate_cost * (1 + 1e-6)


def test_towns_that_divide_by_their_own_size_each_keep_it():
    def flows(y, p):
        share = {k: y[f"I{k}"] / (y[f"S{k}"] + y[f"I{k}"]) for k in "12"}
        return {
            "infection1": Flow("S1", "I1", p.beta * (0.2 * share["1"] + 0.01 * share["2"]) * y.S1),
            "infection2": Flow("S2", "I2", p.beta * (0.03 * share["1"] + share["2"]) * y.S2),
            **{f"recovery{k}": Flow(f"I{k}", f"S{k}", p.gamma * y[f"I{k}"]) for k in "12"},
        }

    model = zoo.declare(flows, "S1 I1 S2 I2", "I1 I2", "beta gamma")
    parameters = {"population": 1e6, "beta": 100, "gamma": 50}
    scenario = js.Scenario(model, parameters=parameters, initial={"S1": 700_000, "S2": 299_990, "I2": 10})
    assert js.thresholds(scenario).r0 == pytest.approx(2 * np.linalg.eigvals([[0.2, 0.01], [0.03, 1]]).max(), rel=1e-7)


def test_a_strain_that_fell_far_below_the_other_comes_back():
    beta = js.schedules.Steps(values=[225, 720], period=24)
    parameters = {"population": 1e6, "mu": 0.02, "waning": 1, "gamma_A": 20, "gamma_B": 150, "beta_A": 60}
    initial = {"S": 333_000, "A": 30_000, "B": 100, "R": 636_900}
    scenario = js.Scenario(zoo.strains, parameters=parameters | {"beta_B": beta}, initial=initial)
    run = js.simulate(scenario, duration=24, every=1)
    assert run.log10["B"].min() < -350
    # SciPy, with both strains as logarithms, gives this value.
    assert run.log10["B"][-1] == pytest.approx(3.733217141, abs=1e-5)
