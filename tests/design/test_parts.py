import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxseir.analyses.compare.value import Frontier
from jaxseir.analyses.design.choices import barred_within
from jaxseir.numerics.constrained import Parts, Weights, lagrangian, minimise
from jaxseir.numerics.descent import Box, Loss, ValueAndGradient
from jaxseir.numerics.sqp import Slopes, minimise_smooth
from jaxseir.periodic import delays, multiple_shooting
from jaxseir.xla import compiled

RANDOM = np.random.default_rng(0)


def jit(function):
    return compiled(function, effort="least")


def slope(function, x, direction):
    return float(function(x + 1e-6 * direction)[0] - function(x - 1e-6 * direction)[0]) / 2e-6


def test_a_nonlinear_periodic_state_and_its_gradient():
    def step(y, push):
        return 0.7 * y + 0.2 * jnp.sin(y[::-1]) + push

    @jit
    def solved(push):
        def total(push):
            y = multiple_shooting.periodic(step, jnp.zeros((2, 5)), push)
            return jnp.sum(y**2), y

        (value, y), gradient = jax.value_and_grad(total, has_aux=True)(push)
        return value, gradient, step(y, push) - jnp.roll(y, -1, axis=1)

    push, direction = RANDOM.uniform(size=(2, 2, 5))
    _, gradient, gaps = solved(push)
    np.testing.assert_allclose(gaps, 0, atol=1e-13)
    assert np.sum(gradient * direction) == pytest.approx(slope(solved, push, direction), rel=1e-7)


def test_growth_is_that_of_the_product_of_the_steps():
    maps, direction = RANDOM.uniform(size=(2, 3, 3, 6))
    growth = jit(
        jax.value_and_grad(lambda a: multiple_shooting.log_growth(lambda v, a: jnp.sum(a * v[None], 1), (3, 6), a))
    )
    value, gradient = growth(maps)
    product = np.linalg.multi_dot(np.moveaxis(maps, -1, 0)[::-1])
    assert value == pytest.approx(np.log(np.abs(np.linalg.eigvals(product)).max()), rel=1e-12)
    assert np.sum(gradient * direction) == pytest.approx(slope(growth, maps, direction), rel=1e-7)


def test_the_gradient_of_growth_with_a_delay():
    def step(y, contact):
        held, infectious, delayed = y
        return jnp.stack([held, 0.7 * infectious + delayed / 20, contact * (infectious + 0.1 * held)])

    def growth(x):
        return delays.log_multiplier_on_grid(step, 2, x[1:], jnp.linspace(0, 1, 21), 0.2 * x[0], slice(0, 1))

    x, direction = RANDOM.uniform(0.3, 0.7, size=(2, 21))
    both = jit(jax.value_and_grad(growth))
    assert both(x)[1] @ direction == pytest.approx(slope(both, x, direction), rel=1e-6)


@jax.jit
def nearest(target, x, multipliers, penalty):
    def one(x, multipliers, penalty):
        parts = jnp.sum((x - target) ** 2), jnp.sum(x, keepdims=True) - 1
        return lagrangian(*parts, multipliers, penalty), parts

    (value, parts), gradient = jax.vmap(jax.value_and_grad(one, has_aux=True))(x, multipliers, penalty)
    return ValueAndGradient(value, gradient, Parts(*parts))


@given(st.lists(st.floats(-1, 2), min_size=4, max_size=4))
def test_the_optimiser_projects_onto_a_simplex(target):
    target = np.array(target)
    box = Box(np.zeros((1, 4)), np.full((1, 4), 2.0), np.zeros(4, bool))

    def loss(weights):
        return Loss(lambda x, _: jax.device_get(nearest(target, x, *weights)), None)

    search = minimise(loss, box, np.full((1, 4), 0.3), Weights(np.zeros((1, 1)), np.full(1, 10.0)))
    shift = max(0, np.max((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, 5)))
    assert search.converged[0]
    np.testing.assert_allclose(search.x[0], np.maximum(target - shift, 0), atol=1e-3)

    def slopes(x):
        return Slopes(np.array([np.sum((x - target) ** 2), x.sum() - 1]), np.stack([2 * (x - target), np.ones(4)]))

    search = minimise_smooth(slopes, box, np.full((1, 4), 0.3), search.weights)
    assert search.converged[0]
    np.testing.assert_allclose(search.x[0], np.maximum(target - shift, 0), atol=1e-4)
    assert search.weights.multipliers[0, 0] == pytest.approx(2 * shift, abs=1e-3)


@pytest.mark.parametrize(
    ("period", "expected"),
    [(1, [[0, 0.1], [0.9, 1]]), (2, [[0, 0.1], [0.9, 1.1], [1.9, 2]]), (0.5, [[0, 0.1], [0.4, 0.5]])],
)
def test_barred_times_come_back_every_year(period, expected):
    np.testing.assert_allclose(barred_within(np.array([[0.9, 0.1]]), period), expected)


def test_of_options_with_the_same_ratio_the_one_with_least_harm_is_chosen():
    frontier = Frontier.of(np.array([0.0, 10, 20]), np.array([4.0, 2, 0]))
    assert [frontier.choice(worth) for worth in (4, 6, None)] == [0, 2, 2]
