"""Periodic solutions on a fixed grid, with every time step taken at once.

`step(y, args)` advances each column of `y` across its own step of the period, so the steps are lanes and the
model's function sits in no time loop. Only small linear recurrences join them. That makes a reverse-mode
gradient about as cheap as a value, however many inputs there are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.solve.timeline import TIE

Step = Callable[[Array, Any], Array]
Solve = Callable[[Array, Array], Array]

_MAX_ITERATIONS = 40
# Newton's step at which the Jacobian is good enough. One more step follows, and squares the error.
_CLOSE = 1e-8
_MAX_PERIODS = 500


def periodic(step: Step, guess: Array, args: Any, solve: Solve = jnp.linalg.solve, *, affine: bool = False) -> Array:
    """The periodic state at the start of each step, differentiable once in `args`. NaN if none is found.

    `solve` inverts the Jacobian of the period map's residual. An `affine` step needs no iteration.
    """
    frozen = lax.stop_gradient(args)

    def linearise(y: Array) -> tuple[Array, Any]:
        after, maps = _linearised(step, y, frozen)
        one = jnp.eye(len(y))
        whole, so_far = lax.scan(lambda product, a: (_times(a, product), product), one, maps)
        return after, (maps, so_far, solve(whole - one, one))

    def correction(y: Array, after: Array, parts: Any) -> Array:
        maps, so_far, inverse = parts
        gaps = (after - jnp.roll(y, -1, axis=1)).T[:, :, None]
        last, drift = lax.scan(lambda d, given: (_times(given[0], d) + given[1], d), 0 * gaps[0], (maps, gaps))
        return (drift - so_far @ (inverse @ last))[:, :, 0].T

    def iterate(carry: Any) -> Any:
        y = jnp.maximum(carry[0] + carry[1], 0)
        after, parts = linearise(y)
        return y, correction(y, after, parts), parts, carry[3] + 1

    y = lax.stop_gradient(guess)
    if affine:
        after, parts = linearise(y)
        y = y + correction(y, after, parts)
        return y + correction(y, step(y, args), parts)
    maps = jnp.zeros((y.shape[1], len(y), len(y)))
    y, change, parts, _ = lax.while_loop(
        lambda carry: (carry[3] == 0) | ((jnp.max(jnp.abs(carry[1])) > _CLOSE) & (carry[3] < _MAX_ITERATIONS)),
        iterate,
        (y, 0 * y, (maps, maps, maps[0]), 0),
    )
    return y + correction(y, step(y, args), parts) + jnp.where(jnp.max(jnp.abs(change)) <= _CLOSE, 0, jnp.nan)


def log_growth(step: Step, shape: tuple[int, int], args: Any) -> Array:
    """log of the spectral radius over the period of a linear, positive step. Differentiable once in `args`.

    Between the left and right Floquet vectors, one column gives both the value and its exact derivative.
    """
    maps = _linearised(step, jnp.zeros(shape), lax.stop_gradient(args))[1]
    whole = lax.scan(lambda product, a: (_scaled(_times(a, product)), None), jnp.eye(shape[0]), maps)[0]
    rank_one = lax.fori_loop(0, 30, lambda _, power: _scaled(_times(power, power)), whole)
    # The left vector is carried backwards, beside the right one.
    both = jnp.stack([maps, maps[::-1].mT], axis=1)
    first = jnp.stack([rank_one, rank_one.T]).sum(axis=2, keepdims=True)
    vectors = lax.scan(lambda v, a: (_scaled(_times(a, v)), v), first, both)[1][..., 0]
    right, left_after = vectors[:, 0].T, vectors[::-1, 1].T
    moved, same = (jnp.sum(left_after * v, axis=0) for v in (step(right, args), jnp.roll(right, -1, axis=1)))
    return jnp.sum(jnp.log(moved / same))


def delayed_log_growth(step: Step, size: int, args: Any, edges: Array, delay: Array, held: int) -> Array:
    """`log_growth` for a delay equation of `size` rows, on the steps between `edges`. Of second order.

    `step` has one more row: going in, the delayed flow's mean rate one delay earlier; coming out, its total over
    the step. Row `held` holds those who took that flow within one delay. The past is the last period's totals,
    read round the period, which leaves the value's sign right even for a longer delay.
    """
    lengths, period = jnp.maximum(jnp.diff(edges), TIE), edges[-1] - edges[0]

    def passed(t: Array) -> Array:
        since = t[:, None] - edges[None, :-1]
        return jnp.floor(since / period) + jnp.minimum(since % period / lengths[None], 1)

    back, count = passed(edges - delay), len(lengths)
    weights = jnp.stack([jnp.diff(back, axis=0) / lengths[:, None], passed(edges[:-1]) - back[:-1]], axis=1)
    given = jnp.arange(count), _linearised(step, jnp.zeros((size + 1, count)), args)[1], weights

    def one_step(state: Any, given: Any) -> Any:
        (v, totals), (index, matrix, weights) = state, given
        rate, waiting = weights @ totals
        after = _times(matrix, jnp.append(v.at[held].set(waiting), rate)[:, None])[:, 0]
        return (after[:-1], jnp.where(index == jnp.arange(count), after[-1], totals)), None

    def one_period(state: Array, given: Any) -> Array:
        return jnp.concatenate(lax.scan(one_step, (state[:size], state[size:]), given)[0])

    def iterate(carry: Any) -> Any:
        right, left, _, periods = carry
        after, transposed = jax.vjp(lambda state: one_period(state, frozen), right)
        new = [v / jnp.sum(jnp.abs(v)) for v in (after, *transposed(left))]
        return *new, jnp.sum(jnp.abs(new[0] - right) + jnp.abs(new[1] - left)), periods + 1

    frozen, ones = lax.stop_gradient(given), jnp.ones(size + count)
    right, left, _, _ = lax.while_loop(
        lambda carry: (carry[2] > _CLOSE) & (carry[3] < _MAX_PERIODS), iterate, (ones, ones, 1.0, 0)
    )
    return jnp.log(left @ one_period(right, given) / (left @ right))


def _linearised(step: Step, y: Array, args: Any) -> tuple[Array, Array]:
    """Each step's end, and its Jacobian as (step, row, column)."""

    def column(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: step(y, args), (y,), (jnp.broadcast_to(direction[:, None], y.shape),))

    after, columns = jax.vmap(column, out_axes=(None, 0))(jnp.eye(len(y)))
    return after, columns.T


def _times(a: Array, b: Array) -> Array:
    # A small product written out fuses with its neighbours in a loop; a large one is better left to BLAS.
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2) if a.shape[-1] <= 8 else a @ b


def _scaled(a: Array) -> Array:
    return a / jnp.sum(jnp.abs(a), axis=(-2, -1), keepdims=True)
