"""What the engine works out from a model's flows."""

import jax
import numpy as np
import pytest
import zoo
from jax.extend.core import subjaxprs
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.analyses.simulate.driver import trajectory
from jaxseir.analyses.sweep import kernels
from jaxseir.models.structure import structure
from jaxseir.periodic.linearised import Linearised
from jaxseir.solve.equations import ModelEquations
from jaxseir.system.cutting import Extent
from jaxseir.system.system import System


@pytest.mark.parametrize(
    ("model", "populations", "tallies", "reservoirs", "strains", "free"),
    [
        (js.models.seir, ["SEIR"], "", "", ["EI"], ["SEIR"]),
        (zoo.steady_vectors, ["SIR", "XZ"], "", "", ["IZ"], ["SIRXZ"]),
        (zoo.emerging_vectors, ["SIR", "XZ"], "", "", ["IZ"], []),
        (zoo.water, ["SIR"], "", "B", ["IB"], []),
        (zoo.strains, ["SABR"], "", "", ["A", "B"], ["SABR"]),
        (zoo.counting_deaths, ["SIR"], "D", "", ["I"], ["SIR"]),
    ],
)
def test_the_roles_of_the_compartments(model, populations, tallies, reservoirs, strains, free):
    found = structure(model, ())
    assert ["".join(each.compartments) for each in found.populations] == populations
    assert ("".join(found.tallies), "".join(found.reservoirs)) == (tallies, reservoirs)
    assert ["".join(each.compartments) for each in found.strains] == strains
    assert ["".join(each.scaled) for each in found.proportions] == free


def operations(jaxpr):
    return len(jaxpr.eqns) + sum(map(operations, subjaxprs(jaxpr)))


def test_a_trace_does_not_grow_with_the_groups():
    def traces(count):
        parameters = {"population": np.full(count, 1e4), "ageing_rate": 0.1, "contact_matrix": np.ones((count, count))}
        scenario = js.Scenario(
            js.models.age_seir, disease="measles", groups=range(count), parameters=parameters, pulse={"fraction": 0.1}
        )
        system, values = System.of(scenario), {"beta": np.ones(5)}
        start = scenario, values, np.ones((system.size, 5)), 1e-5
        period, run, imports, _ = jax.eval_shape(kernels.prepare, *start)
        calls = [
            (lambda s: trajectory(s, np.ones(1), 1e-8, Extent.of(scenario, 1), System.of(s).total_names), scenario),
            (kernels.prepare, *start),
            (lambda *a: kernels.advance(ModelEquations(system), False, 0, 32, *a), run, period, np.ones(5, int)),
            (lambda *a: kernels.thresholds(Linearised(system), *a), period, imports),
        ]
        return [operations(jax.make_jaxpr(function)(*arguments).jaxpr) for function, *arguments in calls]

    with jax.numpy_rank_promotion("allow"):
        assert traces(300) == traces(40)  # With 32 groups or fewer, the contacts are written out in another way.


def test_flows_between_any_two_groups():
    travel, beta, sizes = (
        np.array([[0, 2, 0.5], [1, 0, 0], [0, 3, 0]]),
        np.array([20, 60, 35]),
        np.array([5e4, 2e4, 3e4]),
    )
    parameters = {"population": sizes, "beta": beta, "gamma": 26, "mu": 0.02, "waning": 0.5, "travel": travel}
    initial = {"S": sizes - [10, 0, 0], "I": [10, 0, 0]}
    scenario = js.Scenario(zoo.towns, groups="abc", parameters=parameters, initial=initial)
    mixing = travel.T - np.diag(travel.sum(1))

    def field(t, y):
        S, I, R = y = y.reshape(3, 3)
        new = beta * S * I / (S + I + R)
        local = [0.02 * (I + R) - new + 0.5 * R, new - 26.02 * I, 26 * I - 0.52 * R]
        return (local + y @ mixing.T).ravel()

    expected = solve_ivp(field, (0, 2), np.ravel([*initial.values(), [0] * 3]), "DOP853", rtol=1e-12, atol=1e-12)
    run = js.simulate(scenario, times=[2])
    np.testing.assert_allclose(np.ravel([run.S, run.I, run.R]), expected.y[:, -1], rtol=1e-7)
    generation = np.diag(beta) @ np.linalg.inv(26.02 * np.eye(3) - mixing)
    assert js.thresholds(scenario).r0 == pytest.approx(np.abs(np.linalg.eigvals(generation)).max(), rel=1e-7)
