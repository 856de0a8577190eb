"""One step of any Diffrax solver in every lane of a batch.

Diffrax solves the stages of an implicit method for its whole state at once. For a batch that would be one dense system
of rows times lanes, in which one lane that fails would stop them all. So a Runge-Kutta solver is stepped here from its
own Butcher tableau, lane by lane. Any other solver is asked for its `step`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import PerLane, Rows, Scalar
from jaxseir.numerics.newton import Progress, newton

if TYPE_CHECKING:
    import diffrax

#: Diffrax takes half a second to import, which a command with a kept program and the default solver is spared.
Solver: TypeAlias = "diffrax.AbstractSolver"
#: The change over a whole step at the present slope, given the share of the step that has passed and the rows.
Increment = Callable[[Scalar, Rows], Rows]
Matrices = Float[Array, "row column lane"]

#: The order that the control of equal steps counts on.
_LEAST_ORDER = 4
#: The iterations of a stage with the Jacobian of the step's start, and the most in all. The later ones are Newton's.
_CHORD_ITERATIONS, _MOST_ITERATIONS = 8, 40
#: A stage has converged when no row moves by more than the first share of itself plus the second of the largest row.
_OWN_SHARE, _ROUNDING = 1e-11, 1e-14


def is_implicit(solver: "Solver | None") -> bool:
    """Return whether a solver, or the one that it wraps, solves an equation in each step."""
    if solver is None:
        return False
    import diffrax

    return isinstance(_unwrapped(solver), diffrax.AbstractImplicitSolver)


def order_of(solver: Solver) -> int:
    """Return a solver's order of accuracy on an ordinary differential equation."""
    import diffrax

    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1


def solver_step(solver: Solver, field: Callable[[PerLane, Rows], Rows], y: Rows, t: PerLane, h: PerLane) -> Rows:
    """Take one step of y' = field(t, y), where each lane has its own `t` and `h`.

    The step is of at least the fourth order. A solver of lower order crosses it in 1, 2, ... parts, and its results are
    extrapolated. A lane in which an implicit stage does not converge gets NaN.
    """
    solver = _unwrapped(solver)
    tableau = _Tableau.of(solver)
    # A solver without a tableau may owe its order to earlier steps, which are not kept.
    order = 1 if tableau is None else order_of(solver)

    def part(y: Rows, begin: PerLane, length: PerLane) -> Rows:
        def increment(share: Scalar, y: Rows) -> Rows:
            return length * field(begin + share * length, y)

        return _own_step(solver, increment, y) if tableau is None else tableau.step(increment, y)

    if order >= _LEAST_ORDER:
        return part(y, t, h)
    counts = np.arange(1, _LEAST_ORDER - order + 2)
    errors = [np.ones(len(counts)), *(1.0 / counts**power for power in range(order, _LEAST_ORDER))]
    weights = np.linalg.solve(errors, np.eye(len(counts))[0])

    def one_part(state: tuple[Rows, Rows], which: tuple[Scalar, Scalar, Scalar]) -> tuple[tuple[Rows, Rows], None]:
        (last, total), (number, count, weight) = state, which
        after = part(jnp.where(number == 0, y, last), t + number * h / count, h / count)
        return (after, total + weight * (after - y)), None

    parts = [(i, n, weight * (i == n - 1)) for n, weight in zip(counts, weights, strict=True) for i in range(n)]
    return y + lax.scan(one_part, (y, jnp.zeros_like(y)), tuple(np.array(parts).T))[0][1]


def _unwrapped(solver: Solver) -> Solver:
    import diffrax

    return _unwrapped(solver.solver) if isinstance(solver, diffrax.HalfSolver) else solver


def _own_step(solver: Solver, increment: Increment, y: Rows) -> Rows:
    import diffrax

    term = diffrax.ODETerm(lambda share, y, _: increment(jnp.asarray(share), y))
    start, end = jnp.zeros(()), jnp.ones(())
    after, *_, result = solver.step(term, start, end, y, None, solver.init(term, start, end, y, None), False)
    return jnp.where(result == diffrax.RESULTS.successful, after, jnp.nan)


class _Tableau(NamedTuple):
    """A Runge-Kutta method whose implicit stages, if it has any, all have the same weight on themselves."""

    earlier: Float[np.ndarray, "stage stage"]
    own: Float[np.ndarray, " stage"]
    shares: Float[np.ndarray, " stage"]
    weights: Float[np.ndarray, " stage"]

    @classmethod
    def of(cls, solver: Solver) -> "_Tableau | None":
        import diffrax

        if isinstance(solver, diffrax.ImplicitEuler):
            return cls(np.zeros((1, 1)), np.ones(1), np.ones(1), np.ones(1))
        if not isinstance(given := getattr(solver, "tableau", None), diffrax.ButcherTableau):
            return None
        count = len(given.b_sol)
        own = np.zeros(count) if given.a_diagonal is None else np.asarray(given.a_diagonal)
        if len(set(own[1:])) > 1 or own[0] not in (0, own[-1]):
            return None
        earlier = np.array([np.zeros(count), *(np.pad(row, (0, count - len(row))) for row in given.a_lower)])
        used = slice(np.flatnonzero(given.b_sol)[-1] + 1)  # Any later stage serves only the error estimate.
        return cls(earlier[used, used], own[used], np.append(given.c1, given.c)[used], np.asarray(given.b_sol)[used])

    def step(self, increment: Increment, y: Rows) -> Rows:
        """Return the rows after one step."""
        own, stages, first = float(self.own[-1]), jnp.zeros((len(self.own), *y.shape)), 0
        if own:
            frozen = lax.stop_gradient(y)
            inverse = lax.stop_gradient(_inverse_jacobian(lambda z: z - own * increment(jnp.zeros(()), z), frozen))
            if not self.own[0]:
                stages, first = stages.at[0].set(increment(jnp.asarray(self.shares[0]), y)), 1

        def stage(stages: Array, row: tuple[Int[Array, ""], Array, Scalar]) -> tuple[Array, None]:
            number, earlier, share = row
            known = y + jnp.tensordot(earlier, stages, 1)
            if not own:
                return stages.at[number].set(increment(share, known)), None
            z = _root(lambda z: z - known - own * increment(share, z), y, inverse)
            # Evaluating the field at z would multiply the error of z by the stiffness.
            return stages.at[number].set((z - known) / own), None

        rows = jnp.arange(first, len(self.own)), jnp.asarray(self.earlier[first:]), jnp.asarray(self.shares[first:])
        return y + jnp.tensordot(self.weights, lax.scan(stage, stages, rows)[0], 1)


class _Iterate(NamedTuple):
    z: Rows
    inverse: Matrices
    taken: Int[Array, " lane"]


def _root(residual: Callable[[Rows], Rows], guess: Rows, inverse: Matrices) -> Rows:
    """Return the root in each lane, given a rough `inverse` of the Jacobian. It has derivatives of every order."""

    def solve(residual: Callable[[Rows], Rows], guess: Rows) -> Rows:
        def correct(progress: Progress[_Iterate]) -> Progress[_Iterate]:
            z, inverse, taken = progress.iterate
            z = jnp.where(taken == _CHORD_ITERATIONS, guess, z)
            afresh = jnp.max(taken) >= _CHORD_ITERATIONS
            inverse = lax.cond(afresh, lambda: _inverse_jacobian(residual, z), lambda: inverse)
            step = _times(inverse, residual(z))
            z = z - step
            allowed = _OWN_SHARE * jnp.abs(z) + _ROUNDING * (1 + jnp.max(jnp.abs(z), axis=0))
            close = jnp.all(jnp.abs(step) <= allowed, axis=0) & (taken > 0)
            return Progress(_Iterate(z, inverse, taken + 1), close, afresh & jnp.any(jnp.isnan(z), axis=0))

        no = jnp.zeros(guess.shape[1], bool)
        last = newton(correct, Progress(_Iterate(guess, inverse, no.astype(int)), no, no), _MOST_ITERATIONS)
        return jnp.where(last.converged, last.iterate.z, jnp.nan)

    def solve_tangent(linear: Callable[[Rows], Rows], change: Rows) -> Rows:
        return _times(_inverse_jacobian(linear, jnp.zeros_like(guess)), change)

    return lax.custom_root(residual, guess, solve, solve_tangent)


def _times(matrices: Matrices, rows: Rows) -> Rows:
    return jnp.sum(matrices * rows[None], axis=1)


def _inverse_jacobian(function: Callable[[Rows], Rows], z: Rows) -> Matrices:
    """Invert each lane's Jacobian by Gauss-Jordan elimination.

    There is no pivoting, so rows whose sizes differ by 1e100 each keep their relative accuracy. A pivot is small only
    if a step is long beside a mode that grows, and the control of the steps rejects such a step in any case.
    """
    size = len(z)
    directions = jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, *z.shape))
    jacobian = jax.vmap(lambda direction: jax.jvp(function, (z,), (direction,))[1], out_axes=1)(directions)

    def eliminate(k: Int[Array, ""], matrix: Matrices) -> Matrices:
        is_pivot = (jnp.arange(size) == k)[:, None]
        row = jnp.where(is_pivot, 1.0, matrix[k]) / matrix[k, k]
        others = jnp.where(is_pivot[None], 0.0, matrix) - matrix[:, k, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], others)

    return lax.fori_loop(0, size, eliminate, jacobian)
