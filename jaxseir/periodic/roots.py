"""Roots of quantities that take one forcing period to compute, with the time steps refined as they converge."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxseir.arrays import LaneMask, PerLane, Scalar
from jaxseir.core.control import adjusted, extrapolate
from jaxseir.numerics.newton import Progress, newton
from jaxseir.solve.status import Status
from jaxseir.xla import broadcasting, lanes

_MAX_ITERATIONS = 80
#: Steps are taken to be unstable if their error moves a difference quotient by this share.
_UNSTABLE = 0.01

Unknowns = Float[Array, " unknown *lane"]
Outputs = Float[Array, " output *lane"]
Jacobian = Float[Array, "unknown unknown *lane"]


class Evaluation(NamedTuple):
    """A problem at one iterate, in one lane. The errors are those of the time steps."""

    x: Unknowns
    residual: Unknowns
    outputs: Outputs
    jacobian: Jacobian
    residual_error: Unknowns
    output_error: Outputs


class Verdict(NamedTuple):
    """The next iterate, whether this one was close enough, and the error of the time steps over its tolerance."""

    x: Unknowns
    close: Bool[Array, ""]
    excess: Scalar


class RootProblem(NamedTuple):
    """A root to find. Its `arguments` are any pytree that has lanes.

    Attributes:
        run: Gives the residual and the outputs of a batch, from (x, arguments, steps_per_year, refinement).
        judge: Gives one lane's `Verdict`, from (evaluation, arguments). Only `search` needs it.
        solve: Applies the inverse of one lane's Jacobian to a residual.
        nudge: The finite difference that estimates the Jacobian.
    """

    run: Callable[[Unknowns, PyTree, PerLane, Scalar], tuple[Unknowns, Outputs]]
    judge: Callable[[Evaluation, PyTree], Verdict] | None
    solve: Callable[[Jacobian, Unknowns], Unknowns]
    nudge: float


class Root(NamedTuple):
    """Where a search ended. One that failed has 0 steps a year, so that nothing is run again at its fine steps."""

    x: Unknowns
    outputs: Outputs
    jacobian: Jacobian
    steps_per_year: Float[Array, " *lane"]
    status: Int[Array, " *lane"]

    @property
    def ok(self) -> LaneMask:
        return self.status == Status.OK.value


def status_of(converged: LaneMask) -> Int[Array, " lane"]:
    """Return the status of an iteration whose only failure is that it does not converge."""
    return jnp.where(converged, Status.OK.value, Status.NO_CONVERGENCE.value)


def search(
    problem: RootProblem, guess: Unknowns, arguments: PyTree, steps_per_year: PerLane, most: PerLane, outputs: int
) -> Root:
    """Solve each lane to its tolerance, with between `steps_per_year` and `most` steps a year.

    The result has no derivative; see `implicit`. The Jacobian only steers the iteration, so it comes from differences
    in extra lanes, which cost nothing to compile.
    """
    (size, width), judge = guess.shape, problem.judge
    assert judge is not None
    nudges, tiled = problem.nudge * jnp.eye(size, size + 1, 1)[:, :, None], lanes.tile(arguments, size + 1)

    def correct(progress: Progress[Root]) -> Progress[Root]:
        root = progress.iterate
        points = (root.x[:, None] + nudges).reshape(size, -1)
        steps = lanes.tile(jnp.where(progress.unfinished, root.steps_per_year, 0), size + 1)
        found = extrapolate(functools.partial(problem.run, points, tiled, steps))
        (residual, values), (residual_error, output_error) = lanes.untile(found, size + 1)
        jacobian = (residual[:, 1:] - residual[:, :1]) / problem.nudge
        # Where the iterate is an equilibrium, unstable steps show in the nudged lanes alone.
        jacobian_error = jnp.max(jnp.abs(residual_error[:, 1:] - residual_error[:, :1]), axis=(0, 1)) / problem.nudge
        unstable = jacobian_error > _UNSTABLE * (1 + jnp.max(jnp.abs(jacobian), axis=(0, 1)))
        errors = jnp.abs(residual_error[:, 0]), jnp.abs(output_error[:, 0])
        evaluation = Evaluation(root.x, residual[:, 0], values[:, 0], jacobian, *errors)
        x, close, excess = lanes.across_with_solves(judge, size)(evaluation, arguments)

        usable = jnp.isfinite(jnp.sum(x, axis=0) + excess) & ~unstable
        accurate = usable & (excess <= 1)
        finer = adjusted(root.steps_per_year, jnp.where(usable, excess, jnp.nan))
        steps = jnp.where(accurate, root.steps_per_year, finer)
        root = Root(jnp.where(usable, x, root.x), evaluation.outputs, jacobian, steps, root.status)
        return Progress(root, accurate & close, steps > most)

    first = Root(
        guess, jnp.zeros((outputs, width)), jnp.zeros((size, size, width)), steps_per_year, jnp.zeros(width, int)
    )
    progress = Progress(first, jnp.zeros(width, bool), ~(steps_per_year <= most))
    root, converged, abandoned = newton(correct, progress, _MAX_ITERATIONS)
    status = jnp.where(
        converged, Status.OK.value, jnp.where(abandoned, Status.TOO_FAST.value, Status.NO_CONVERGENCE.value)
    )
    return root._replace(steps_per_year=jnp.where(converged, root.steps_per_year, 0), status=status)


def implicit(problem: RootProblem, root: Root, arguments: PyTree, *, moves: bool = True) -> tuple[Unknowns, Outputs]:
    """Return one lane's root and outputs, with the derivatives that the implicit function theorem gives them.

    Unless the root `moves`, it is held where it is, and only the outputs change with the `arguments`.
    """
    return _implicit(arguments, root.x, root.outputs, root.steps_per_year, problem=problem, moves=moves)


@eqx.filter_custom_jvp
def _implicit(
    arguments: PyTree, x: Unknowns, outputs: Outputs, steps_per_year: Scalar, *, problem: RootProblem, moves: bool
) -> tuple[Unknowns, Outputs]:
    return x, outputs


@_implicit.def_jvp
@broadcasting
def _implicit_jvp(primals: PyTree, tangents: PyTree, *, problem: RootProblem, moves: bool) -> tuple[PyTree, PyTree]:
    arguments, _, _, steps_per_year = primals
    x, outputs = _implicit(*primals, problem=problem, moves=moves)

    def evaluate(x: Unknowns, arguments: PyTree) -> tuple[Unknowns, Outputs]:
        inputs = lanes.one_lane((x, arguments, steps_per_year))
        return lanes.first_lane(extrapolate(functools.partial(problem.run, *inputs))[0])

    changes = eqx.filter_jvp(lambda arguments: evaluate(x, arguments), (arguments,), (tangents[0],))[1]
    residual_change, output_change = jax.tree.map(
        lambda v, d: jnp.zeros_like(v) if d is None else d, (x, outputs), changes
    )
    if not moves:
        return (x, outputs), (jnp.zeros_like(x), output_change)
    jacobian, output_slopes = jax.jacfwd(evaluate)(x, arguments)
    x_change = -problem.solve(jacobian, residual_change)
    return (x, outputs), (x_change, output_change + output_slopes @ x_change)
