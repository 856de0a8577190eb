import functools

import jax
import numpy as np
import oracle
import pytest
from samples import constant
from scipy.integrate import quad
from scipy.special import lambertw

import jaxseir as js
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import integrate
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.runs import Problem
from jaxseir.system.cutting import Extent
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes

R, G, M = 9.49 / 365, 100, 0.02
TIMES = np.array([0, 0.5, 1, 2])
HOLIDAY = (0.5, 0.99)  # Its end falls within the history, and its start on a report.
BETA = {"kind": "term_time", "mean": 1800, "amplitude": 0.1, "holidays": [HOLIDAY]}


def seasonal(changes=None):
    return constant(js.models.delay_seir, pulse={"fraction": 0.1, "at": 0.3137}, beta=BETA).set(changes or {})


def beta(_, t):
    return 1800 * (0.9 if HOLIDAY[0] <= t % 1 < HOLIDAY[1] else 1 + 0.1 * 0.49 / 0.51)


@functools.cache
def expected(r):
    jumps = [edge + year for edge in HOLIDAY for year in (-1, 0, 1)]
    return oracle.delay_seir(beta, jumps, [(0.3137, 0.1), (1.3137, 0.1)], r, G, M, 6e4, 100, 1e6, TIMES[1:])


@pytest.mark.parametrize("r", [R, 0.01713])
def test_seasons_and_pulses_against_an_independent_solver(r):
    run = js.simulate(seasonal({"latent_period": r}), times=TIMES)
    np.testing.assert_allclose(np.stack([run.S, run.I], 1)[1:], expected(r), rtol=1e-7)
    np.testing.assert_allclose(run.S + run.E + run.I + run.R, 1e6, rtol=1e-10)
    held = quad(lambda t: beta(t, t) * 6 * np.exp(M * t), -r, 0, points=[-0.01])[0]
    assert run.E[0] == pytest.approx(held, rel=1e-10)


def test_the_order_of_convergence_is_at_least_four():
    scenario = seasonal()

    @compiled
    def final(refine):
        equations, control = ModelEquations(System.of(scenario)), EqualSteps(np.array([150.0]), refine)
        problem = lanes.one_lane(Problem.of(scenario, TIMES[-1:], Extent.of(scenario, TIMES[-1])))
        end, _ = integrate(
            equations, equations.system.stepper(), control, problem.begin(equations, 128), problem.timeline
        )
        return end.y[2, 0]

    errors = np.abs([final(refine) / expected(R)[-1, 1] - 1 for refine in (2.0, 4.0, 8.0)])
    assert (np.log2(errors[:-1] / errors[1:]) > 3.8).all(), errors
    assert errors[-1] < 1e-6


def test_the_held_compartment_keeps_relative_accuracy():
    run = js.simulate(seasonal({"beta.amplitude": 0, "beta.mean": 0.001 * 1800, "initial.S": 1e5}), times=TIMES)
    assert run.log10_I[-1] < -60
    assert 0 < run.E[-1] < run.I[-1]


def test_gradients_in_the_delay_and_in_jump_times():
    paths = ["latent_period", "pulse.at", "pulse.fraction", "beta.holidays[0][0]"]
    # The echo of the holiday's start coincides with a report, and the pulse's with the holiday's end.
    x = np.array([0.02, 0.97, 0.1, 0.48])

    def outcome(x):
        return js.simulate(seasonal(dict(zip(paths, x, strict=True))), times=TIMES).log10_I[-1]

    expected = [(outcome(x + step) - outcome(x - step)) / 2e-7 for step in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(compiled(jax.grad(outcome))(x), expected, rtol=2e-5)


def test_constant_contact_has_closed_forms():
    scenario = constant(js.models.delay_seir, beta=300)
    found, points = js.thresholds(scenario), js.equilibria(scenario)
    force = 300 * np.exp(-M * R)
    growth = lambertw(force * R * np.exp((G + M) * R)).real / R - G - M
    np.testing.assert_allclose([found.r0, found.r0_mean, found.r0_sup, found.r0_inf], force / (G + M), rtol=1e-7)
    assert found.log_floquet_multiplier == pytest.approx(growth, rel=1e-7)
    assert points.disease_free.eigenvalues[0] == pytest.approx(growth, rel=1e-8)

    state, root = points.endemic.state, points.endemic.eigenvalues[0]
    assert state["S"] == pytest.approx(1e6 * (G + M) / force)
    assert state["E"] == pytest.approx(M * (1e6 - state["S"]) * -np.expm1(-M * R) / M)
    lag, s, i = np.exp(-(M + root) * R), 300e-6 * state["S"], 300e-6 * state["I"]
    assert abs((root + M + i) * (root + G + M - lag * s) + s * lag * i) < 1e-7
    assert points.inter_epidemic_period == pytest.approx(2 * np.pi / abs(root.imag))


def test_r0_is_differentiable_in_the_delay():
    scenario = constant(js.models.delay_seir, beta=300, birth_rate=0.5)
    assert js.elasticities(scenario)["latent_period"] == pytest.approx(-0.5 * R, rel=1e-5)


def test_a_sweep_over_the_delay_follows_simulate():
    delays = [0.01713, R]
    result = js.sweep(seasonal({"pulse.fraction": 0.4}), {"latent_period": delays}, transient=0, samples=2, lanes=2)
    for i, r in enumerate(delays):
        run = js.simulate(seasonal({"latent_period": r, "pulse.fraction": 0.4}), times=TIMES)
        np.testing.assert_allclose(result["S"][i], run.S[2:], rtol=1e-5)
        np.testing.assert_allclose(result["log10_E"][i], run.log10_E[2:], atol=1e-4)
    assert set(result["regime"].values) == {"extinct"}


def test_a_start_must_leave_room_for_its_history():
    with pytest.raises(js.InputError, match="about 4,678 people"):
        constant(js.models.delay_seir, {"S": 999_900, "I": 100})
    with pytest.raises(js.InputError, match="about 4,678 people"):
        constant(js.models.delay_seir).set({"initial.S": 999_900})


def test_the_delay_needs_a_value_of_its_own():
    model = js.models.delay_seir
    borrowed = model.parameters | {"latent_period": js.Parameter("time", "infectious_period")}
    with pytest.raises(js.InputError, match="Give by='infectious_period'"):
        js.Model(model.flows, compartments="SEIR", infected="EI", parameters=borrowed, delay=model.delay)


def test_the_held_compartment_cannot_be_given():
    with pytest.raises(js.InputError, match=r"initial\.E = 5"):
        seasonal({"initial.E": 5})
