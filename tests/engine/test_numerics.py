"""The numerical methods that know nothing of epidemics, against NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxseir.core.loops import fori_loop
from jaxseir.numerics.constrained import Weights
from jaxseir.numerics.descent import Box
from jaxseir.numerics.krylov import dominant_mode
from jaxseir.numerics.sqp import Slopes, minimise_smooth

SIZE = 40


@jax.jit
def mode_of(matrices):
    def apply(vector, _):
        return jnp.einsum("ijl,jl->il", matrices, vector), jnp.full(2, 900.0)

    return dominant_mode(apply, SIZE, jnp.ones(2, bool))


@given(st.integers(0, 1000), st.floats(-12, 0))
def test_the_dominant_mode_matches_numpy_however_loosely_the_rows_are_joined(seed, log_coupling):
    random = np.random.default_rng(seed)
    joined = np.diag(random.uniform(0.9, 1, SIZE)) + 10**log_coupling * random.random((SIZE, SIZE))
    chain = np.diag(rates := random.uniform(0.78, 0.8, SIZE)) + 0.2 * np.eye(SIZE, k=-1)
    found = mode_of(np.stack([joined, chain], axis=-1))
    expected = np.log([np.abs(np.linalg.eigvals(joined)).max(), rates.max()])
    np.testing.assert_allclose(found.log_radius - 900, expected, atol=1e-10)
    np.testing.assert_allclose(joined @ found.vector[:, 0], np.exp(expected[0]) * found.vector[:, 0], atol=1e-9)


@pytest.mark.parametrize("count", [0, 1, 256, 700])
def test_a_loop_of_any_length_has_its_reverse_derivative(count):
    def grown(first, rate, count):
        return fori_loop(0, count, lambda i, y: y / (1 + rate * i * y), first)

    total = count * (count - 1) / 2
    end = 1 / (1 / 2 + 1e-5 * total)
    np.testing.assert_allclose(jax.jit(jax.grad(grown, (0, 1)))(2.0, 1e-5, count), [end**2 / 4, -total * end**2])


def within_a_circle(radius):
    def slopes(x):
        return Slopes(np.array([-x.sum(), x @ x - radius**2, -np.inf]), np.array([-np.ones(3), 2 * x, np.zeros(3)]))

    box = Box(np.array([[0, 0, 0.6]]), np.array([[2, 2, 0.6]]), np.zeros(3, bool))
    return minimise_smooth(slopes, box, np.full((1, 3), 0.1), Weights(np.zeros((1, 2)), np.ones(1)))


def test_quadratic_programming_finds_the_optimum_and_its_multiplier():
    found, side = within_a_circle(1), np.sqrt(0.32)
    np.testing.assert_allclose(found.x, [[side, side, 0.6]], rtol=1e-5)
    np.testing.assert_allclose(found.weights.multipliers, [[0.5 / side, 0]], rtol=1e-5)


def test_quadratic_programming_claims_nothing_where_no_point_is_feasible():
    assert not within_a_circle(0.5).converged.any()
