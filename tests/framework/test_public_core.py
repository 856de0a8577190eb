"""`jaxseir.core`, against closed forms and SciPy."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.core import ODE, Event, cycle, floquet_multipliers, period_map, solve


def logistic(t, y, args):
    return args["rate"] * y * (1 - y)


def harvested(share, at=0.0):
    return ODE(logistic, period=1.0, events=[Event(at, lambda t, y, args: (1 - share) * y)])


def before_harvest(rate, share):
    """The cycle of logistic growth under a yearly harvest."""
    return ((1 - share) * jnp.exp(rate) - 1) / ((1 - share) * (jnp.exp(rate) - 1))


@pytest.mark.quick
def test_a_solution_with_jumps_and_events_and_its_derivatives_in_their_times():
    times = np.array([0.0, 0.5, 2.0])

    def exact(values):
        rate, switch, at, kept = values
        return jnp.exp(-rate * jnp.minimum(times, switch)) * jnp.where(times > at, kept, 1)

    def solved(values):
        rate, switch, at, kept = values
        ode = ODE(
            lambda t, y, args: {"y": -rate * (t < switch) * y["y"]},
            jumps=[switch],
            events=[Event(at, lambda t, y, args: {"y": args * y["y"]})],
        )
        return solve(ode, {"y": 1.0}, times, kept).ys["y"]

    values = jnp.array([1.5, 0.8, 0.5, 0.3])
    np.testing.assert_allclose(solved(values), exact(values), rtol=1e-9)
    both = jnp.stack([values, values + 0.1])
    np.testing.assert_allclose(jax.vmap(jax.jacrev(solved))(both), jax.vmap(jax.jacrev(exact))(both), atol=1e-8)


def test_jumps_and_events_repeat_with_the_period():
    ode = ODE(lambda t, y, _: 1.0 * (t % 1 < 0.25), 1.0, [0, 0.25], [Event(0.5, lambda t, y, _: y + 10)])
    np.testing.assert_allclose(solve(ode, 0.0, [2020.5, 2021.0, 2023.1], start=2020.1).ys, [0.15, 10.15, 30.75], 1e-9)


def test_a_cycle_and_its_multiplier_have_the_derivatives_of_the_closed_form():
    def found(rate, share):
        ode, args = harvested(share), {"rate": rate}
        y = cycle(ode, 0.7, args).y
        return y + 10 * floquet_multipliers(ode, y, args)[0].real

    def exact(rate, share):
        return before_harvest(rate, share) + 10 * jnp.exp(-rate) / (1 - share)

    got, wanted = (jax.value_and_grad(each, (0, 1))(2.0, 0.4) for each in (found, exact))
    np.testing.assert_allclose(jax.tree.leaves(got), jax.tree.leaves(wanted), rtol=1e-7)


def test_a_cycle_keeps_a_conserved_total_and_failure_is_nan():
    def sis(t, y, rate):
        infection = rate * y[0] * y[1] - y[1]
        return jnp.array([-infection, infection])

    ode = ODE(sis, period=1.0)
    y, slopes = jax.jvp(lambda guess: cycle(ode, guess, 2.0).y, (jnp.array([0.7, 2.3]),), (jnp.array([1.0, 0]),))
    np.testing.assert_allclose([y, slopes], [[0.5, 2.5], [0, 1]], atol=1e-8)
    np.testing.assert_allclose(floquet_multipliers(ode, y, 2.0), [1, np.exp(-5)], rtol=1e-8)
    assert not (lost := cycle(ode, jnp.array([0.7, 2.3]), np.nan)).ok
    assert np.isnan(lost.y).all()


def test_a_stiff_equation_with_a_network_agrees_with_scipy():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))

    def field(t, y, network):
        return jnp.array([network(y[1]) - y[0], 1e6 * (y[0] - y[1])])

    found = period_map(ODE(field, 2.0, solver=diffrax.Kvaerno5(), rtol=1e-9), jnp.array([1.0, 0.0]), network)
    slopes = jax.jit(lambda t, y: field(t, y, network))
    np.testing.assert_allclose(found, solve_ivp(slopes, (0, 2), [1, 0], "Radau", rtol=1e-9, atol=1e-12).y[:, -1], 1e-7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(ODE(logistic), 0.5, [2, 1]), "must be increasing"),
        (lambda: solve(ODE(lambda t, y, _: y[0]), np.ones(2), [1]), "Return those of y"),
        (lambda: period_map(ODE(logistic), 0.5), "needs an ODE that has a period"),
        (lambda: ODE(logistic, period=-1), "Give a time above 0"),
        (lambda: jax.jit(lambda end: solve(harvested(0.1), 0.5, [end]))(3.0), "cannot be traced"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(js.InputError, match=words):
        call()
