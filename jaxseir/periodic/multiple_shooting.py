"""Periodic solutions on a fixed grid, with every time step taken at once.

`step(y, arguments)` advances each column of `y` across its own step of the period. So the steps are lanes, the
model's function sits in no time loop, and only small linear recurrences join them. A reverse-mode gradient is then
about as cheap as a value, however many inputs there are; `on_grid` has the times. Optimistix's Newton solver would
factorise one dense matrix of all the steps. Only `design` solves in this way, and all else steps through time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxseir.arrays import Scalar
from jaxseir.numerics.newton import Progress, newton
from jaxseir.numerics.perron import dominant
from jaxseir.units import TIE
from jaxseir.xla import small_product

#: A state at the start of each step.
OnGrid = Float[Array, "row step"]
Matrix = Float[Array, "row row"]
StepMatrices = Float[Array, "step row row"]
Step = Callable[[OnGrid, PyTree], OnGrid]

_MAX_ITERATIONS = 40
#: Newton's step at which the Jacobian is good enough. One more step follows, and squares the error.
_CLOSE = 1e-8
_MAX_PERIODS = 500


class _Condensed(NamedTuple):
    """Each step's Jacobian, the product of those before it, and the inverse of the whole product less the identity."""

    steps: StepMatrices
    before: StepMatrices
    inverse: Matrix

    def correction(self, y: OnGrid, after: OnGrid) -> OnGrid:
        """Return Newton's step, which closes the gap between where each time step ends and the next begins."""
        gaps = (after - jnp.roll(y, -1, axis=1)).T[:, :, None]

        def carry(drift: Array, given: tuple[Matrix, Array]) -> tuple[Array, Array]:
            return small_product(given[0], drift) + given[1], drift

        last, drift = lax.scan(carry, 0 * gaps[0], (self.steps, gaps))
        return (drift - self.before @ (self.inverse @ last))[:, :, 0].T


class _Iterate(NamedTuple):
    y: OnGrid
    change: OnGrid
    condensed: _Condensed


def periodic(
    step: Step,
    guess: OnGrid,
    arguments: PyTree,
    solve: Callable[[Matrix, Matrix], Matrix] = jnp.linalg.solve,
    *,
    affine: bool = False,
) -> OnGrid:
    """Return the periodic state, or NaN if none is found. It can be differentiated once in `arguments`.

    `solve` inverts the Jacobian of the period map's residual. An `affine` step needs no iteration.
    """
    frozen, y = lax.stop_gradient((arguments, guess))

    def linearised_at(y: OnGrid) -> _Iterate:
        after, steps = _with_jacobians(step, y, frozen)
        one = jnp.eye(len(y))
        whole, before = lax.scan(lambda product, matrix: (small_product(matrix, product), product), one, steps)
        condensed = _Condensed(steps, before, solve(whole - one, one))
        return _Iterate(y, condensed.correction(y, after), condensed)

    def correct(progress: Progress[_Iterate]) -> Progress[_Iterate]:
        found = linearised_at(jnp.maximum(progress.iterate.y + progress.iterate.change, 0))
        largest = jnp.max(jnp.abs(found.change))
        return Progress(found, largest <= _CLOSE, jnp.isnan(largest))

    if affine:
        found = linearised_at(y)
        y, failure = y + found.change, jnp.zeros(())
    else:
        blank, no = jnp.zeros((y.shape[1], len(y), len(y))), jnp.array(False)
        first = _Iterate(y, 0 * y, _Condensed(blank, blank, blank[0]))
        found, converged, _ = newton(correct, Progress(first, no, no), _MAX_ITERATIONS)
        y, failure = found.y, jnp.where(converged, 0, jnp.nan)
    return y + found.condensed.correction(y, step(y, arguments)) + failure


def log_growth(step: Step, shape: tuple[int, int], arguments: PyTree) -> Scalar:
    """Return the logarithm of the Floquet multiplier of a linear, positive step, differentiable once in `arguments`.

    Between the left and the right Floquet vector, one column gives both the value and its exact derivative.
    """
    steps = _with_jacobians(step, jnp.zeros(shape), lax.stop_gradient(arguments))[1]
    whole = lax.scan(lambda product, a: (_scaled(small_product(a, product)), None), jnp.eye(shape[0]), steps)[0]
    projection = dominant(whole).projection
    # The left vector is carried backwards, beside the right one.
    both = jnp.stack([steps, steps[::-1].mT], axis=1)
    first = jnp.stack([projection, projection.T]).sum(axis=2, keepdims=True)
    vectors = lax.scan(lambda v, a: (_scaled(small_product(a, v)), v), first, both)[1][..., 0]
    right, left_after = vectors[:, 0].T, vectors[::-1, 1].T
    moved, same = (jnp.sum(left_after * v, axis=0) for v in (step(right, arguments), jnp.roll(right, -1, axis=1)))
    return jnp.sum(jnp.log(moved / same))


class _DelayedSteps(NamedTuple):
    """Each step's number and matrix, and the weights of the past that give its delayed rate and those waiting."""

    number: Int[Array, " step"]
    matrix: StepMatrices
    weights: Float[Array, "step 2 step"]


class _Modes(NamedTuple):
    right: Float[Array, " state"]
    left: Float[Array, " state"]
    change: Scalar
    periods: Int[Array, ""]


def delayed_log_growth(
    step: Step, size: int, arguments: PyTree, edges: Float[Array, " edge"], delay: Scalar, waiting: int
) -> Scalar:
    """Return `log_growth` for a delay equation of `size` rows, on the steps between `edges`. It is of second order.

    `step` has one more row. Going in, that is the delayed flow's mean rate one delay earlier, and coming out it is
    the flow's total over the step. The row `waiting` holds those who took that flow within one delay. The past is the
    last period's totals, read round the period, which leaves the value's sign right even for a longer delay.
    """
    lengths, period = jnp.maximum(jnp.diff(edges), TIE), edges[-1] - edges[0]

    def passed(t: Float[Array, " time"]) -> Float[Array, "time step"]:
        since = t[:, None] - edges[None, :-1]
        return jnp.floor(since / period) + jnp.minimum(since % period / lengths[None], 1)

    back, count = passed(edges - delay), len(lengths)
    weights = jnp.stack([jnp.diff(back, axis=0) / lengths[:, None], passed(edges[:-1]) - back[:-1]], axis=1)
    steps = _DelayedSteps(jnp.arange(count), _with_jacobians(step, jnp.zeros((size + 1, count)), arguments)[1], weights)

    def one_step(state: tuple[Array, Array], one: _DelayedSteps) -> tuple[tuple[Array, Array], None]:
        trace, totals = state
        rate, number_waiting = one.weights @ totals
        after = small_product(one.matrix, jnp.append(trace.at[waiting].set(number_waiting), rate)[:, None])[:, 0]
        return (after[:-1], jnp.where(one.number == jnp.arange(count), after[-1], totals)), None

    def one_period(state: Float[Array, " state"], steps: _DelayedSteps) -> Float[Array, " state"]:
        return jnp.concatenate(lax.scan(one_step, (state[:size], state[size:]), steps)[0])

    def power_step(last: _Modes) -> _Modes:
        after, transposed = jax.vjp(lambda state: one_period(state, frozen), last.right)
        right, left = (v / jnp.sum(jnp.abs(v)) for v in (after, *transposed(last.left)))
        return _Modes(right, left, jnp.sum(jnp.abs(right - last.right) + jnp.abs(left - last.left)), last.periods + 1)

    def unsettled(last: _Modes) -> Bool[Array, ""]:
        return (last.change > _CLOSE) & (last.periods < _MAX_PERIODS)

    frozen, ones = lax.stop_gradient(steps), jnp.ones(size + count)
    modes = lax.while_loop(unsettled, power_step, _Modes(ones, ones, jnp.ones(()), jnp.zeros((), int)))
    return jnp.log(modes.left @ one_period(modes.right, steps) / (modes.left @ modes.right))


def _with_jacobians(step: Step, y: OnGrid, arguments: PyTree) -> tuple[OnGrid, StepMatrices]:
    """Return each step's end, and its Jacobian."""

    def column(direction: Float[Array, " row"]) -> tuple[OnGrid, OnGrid]:
        return jax.jvp(lambda y: step(y, arguments), (y,), (jnp.broadcast_to(direction[:, None], y.shape),))

    after, columns = jax.vmap(column, out_axes=(None, 0))(jnp.eye(len(y)))
    return after, columns.T


def _scaled(matrix: Float[Array, "*batch row column"]) -> Float[Array, "*batch row column"]:
    return matrix / jnp.sum(jnp.abs(matrix), axis=(-2, -1), keepdims=True)
