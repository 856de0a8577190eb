"""The growth of a trace of infection over one forcing period, and the exact r0 that makes it nil.

r0 is the number by which all transmission must be divided for the Floquet multiplier to be 1 (Bacaer 2007; Wang and
Zhao 2008). The unknown is its logarithm, and the residual is the logarithm of the multiplier.

With few infected rows the multiplier is that of the whole fundamental matrix. With many, Arnoldi's method finds it
from a few products with that matrix, each of which is one run through the period.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxseir.arrays import Depth, LaneMask, PerLane, Rows, Scalar
from jaxseir.core.integrate import KEEP_NOTHING, Observer, Slopes, State
from jaxseir.core.past import Channels
from jaxseir.core.solvers import is_implicit
from jaxseir.core.timeline import Segment
from jaxseir.numerics.krylov import dominant_mode
from jaxseir.numerics.perron import Mode, of_scaled_columns
from jaxseir.periodic import delays
from jaxseir.periodic.disease_free import Means
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised, cross_period
from jaxseir.periodic.roots import Evaluation, Jacobian, Outputs, Root, RootProblem, Unknowns, Verdict, implicit, search
from jaxseir.system.layout import TINY
from jaxseir.xla import lanes

#: The infected rows past which the fundamental matrix costs more than Arnoldi's method.
_MOST_DENSE_ROWS = 6
#: Arnoldi's method needs only the steps that follow the mode. A derivative needs so many in the shortest stay.
_STEPS_FOR_DERIVATIVES = 4


class _Arguments(NamedTuple):
    """The orbit's first state, the period, and whether to solve for r0 or only to evaluate the multiplier."""

    x: Rows
    period: ForcingPeriod
    solving: LaneMask


@dataclass(frozen=True, eq=False)
class InvasionEquations(AlongOrbit):
    """The rows are `x` and a trace, whose new infections are multiplied by `transmission`.

    If the trace is `normalised`, its growth is taken out as it happens, and a last row adds up its logarithm. Nothing
    then overflows, and the steps need only follow the trace's shape. Its sum stays at 1, or if it is `signed` its
    length stays as it is. An implicit solver needs linear equations, since it steps over fast changes in that shape. It
    leaves the normalising to `Normalising`.
    """

    transmission: PerLane
    normalised: bool = True
    signed: bool = False

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        trace = self.linear.blocks(y[self.linear.size :])
        rates = self.linear.rates(t, y, trace, segment, self.period)
        change = rates.trace_change(self.transmission)
        if not self.normalised:
            return Slopes(jnp.vstack([*rates.change, *change]))
        if is_implicit(self.linear.system.solver):
            return Slopes(jnp.vstack([*rates.change, *change, jnp.zeros_like(t)]))
        # Any growth rate gives the right product. The second of these needs no division.
        if self.signed:
            growth = lanes.add_up(map(jnp.multiply, change, trace)) / lanes.add_up(v * v for v in trace)
        else:
            growth = lanes.add_up(change) * (2 - lanes.add_up(trace))
        return Slopes(
            jnp.vstack([*rates.change, *(dv - growth * v for dv, v in zip(change, trace, strict=True)), growth])
        )


@dataclass(frozen=True)
class Normalising(Observer):
    """Takes the growth out of the trace after each step, and adds its logarithm to the last row."""

    first_row: int

    def after_step(self, before: State, after: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        trace = after.y[self.first_row : -1]
        size = lax.stop_gradient(jnp.sum(jnp.abs(trace), axis=0)) + TINY
        return after._replace(y=jnp.vstack([after.y[: self.first_row], trace / size, after.y[-1] + jnp.log(size)]))


def find(
    linear: Linearised, orbit: Root, period: ForcingPeriod, *, apart: bool, skip_above: PerLane | float = np.inf
) -> tuple[Root, Root]:
    """Find the multiplier of the scenario as it is, and the root log r0. Without any transmission there is no root.

    The outputs are the logarithm of the multiplier and, unless the model has a delay, the make-up of the trace.
    The two share one compiled loop unless they are `apart`, which lets XLA drop the multiplier if it is not used.
    The multiplier is left out where r0 is above `skip_above`.
    """
    means = Means(*orbit.outputs)
    transmits = means.infections > 0
    guess = jnp.log(means.infections / jnp.maximum(means.removals, 1e-3 * linear.system.resolved(means.turnover)))
    turnover = linear.system.resolved(means.turnover / linear.system.groups)
    steps_per_year, most = delays.steps_allowed(linear, period, jnp.maximum(orbit.steps_per_year, turnover))
    dense = linear.infected_size <= _MOST_DENSE_ROWS
    outputs = 1 + linear.infected_size if linear.system.model.memory.is_empty else 1

    def one(skipped: LaneMask, solving: Bool[Array, ""]) -> tuple[LaneMask, Root]:
        wanted = orbit.ok & (transmits | ~solving) & ~skipped
        arguments = _Arguments(orbit.x, period, jnp.broadcast_to(solving, wanted.shape))
        first = jnp.where(solving & transmits, guess, 0.0)[None]
        root = search(_problem(linear, dense), first, arguments, steps_per_year, most * wanted, outputs)
        if not dense:
            enough = _STEPS_FOR_DERIVATIVES * turnover * root.ok
            root = root._replace(steps_per_year=jnp.maximum(root.steps_per_year, enough))
        return jnp.where(root.ok, jnp.exp(root.x[0]), 0.0) > skip_above, root

    none = jnp.zeros(transmits.shape, bool)
    if apart:
        return one(none, jnp.array(False))[1], one(none, jnp.array(True))[1]
    both = lax.scan(one, none, jnp.array([True, False]))[1]
    return jax.tree.map(lambda a: a[1], both), jax.tree.map(lambda a: a[0], both)


def log_multiplier(
    linear: Linearised, x: Rows, period: ForcingPeriod, divisor: PerLane, steps_per_year: PerLane
) -> PerLane:
    """Return the logarithm of the multiplier with all transmission divided, in the given steps and without a search."""
    # Arnoldi's method stays near the mode, and so needs fewer steps than the columns of a matrix do.
    log_divisor, arguments = jnp.log(divisor)[None], _Arguments(x, period, divisor > 0)
    return _run(linear, False, log_divisor, arguments, steps_per_year, jnp.ones(()))[0][0]


def measured_multiplier(linear: Linearised, multiplier: Root, x: Unknowns, period: ForcingPeriod) -> Scalar:
    """Return one lane's log multiplier, with its derivatives in the orbit's first state and in `period`."""
    return implicit(_problem(linear), multiplier, _Arguments(x, period, jnp.array(True)), moves=False)[1][0]


def measured_r0(linear: Linearised, r0: Root, x: Unknowns, period: ForcingPeriod) -> Scalar:
    """Return one lane's r0, with its derivatives in the orbit's first state and in `period`."""
    return jnp.exp(implicit(_problem(linear), r0, _Arguments(x, period, jnp.array(True)))[0][0])


def _problem(linear: Linearised, dense: bool = True) -> RootProblem:
    """Derivatives are taken of the `dense` form. Arnoldi's method may stop before its own have converged."""
    run = functools.partial(_run, linear, dense)
    return RootProblem(run, _judge, lambda slope, value: value / _falling(slope), 2.0**-17)


def _run(
    linear: Linearised,
    dense: bool,
    log_divisor: Unknowns,
    arguments: _Arguments,
    steps_per_year: PerLane,
    refinement: Scalar,
) -> tuple[Unknowns, Outputs]:
    x, period, transmission = arguments.x, arguments.period, jnp.exp(-log_divisor[0])
    if not linear.system.model.memory.is_empty:
        value = delays.log_multiplier(linear, x, period, transmission, steps_per_year, refinement)[None]
        return value, value
    equations = InvasionEquations(linear, period, transmission, signed=not dense)
    mode = (_of_fundamental_matrix if dense else _by_arnoldi)(equations, x, steps_per_year, refinement)
    return mode.log_radius[None], jnp.vstack([mode.log_radius, lax.stop_gradient(mode.vector)])


def _one_period(
    equations: InvasionEquations, x: Rows, trace: Rows, steps_per_year: PerLane, refinement: Scalar
) -> tuple[Rows, PerLane]:
    """Return the trace after one period, and the logarithm of the factor that was taken out of it."""
    linear, first = equations.linear, State(jnp.vstack([x, trace, jnp.zeros_like(steps_per_year)]))
    observer = Normalising(linear.size) if is_implicit(linear.system.solver) else KEEP_NOTHING
    y = cross_period(equations, linear, equations.period, first, steps_per_year, refinement, observer).y
    return y[linear.size : -1], y[-1]


def _of_fundamental_matrix(equations: InvasionEquations, x: Rows, steps_per_year: PerLane, refinement: Scalar) -> Mode:
    size, width = equations.linear.infected_size, len(steps_per_year)
    # Each column has a lane.
    x, period, transmission, steps = lanes.tile((x, equations.period, equations.transmission, steps_per_year), size)
    equations, identity = InvasionEquations(equations.linear, period, transmission), jnp.eye(size).repeat(width, axis=1)
    return of_scaled_columns(*lanes.untile(_one_period(equations, x, identity, steps, refinement), size))


def _by_arnoldi(equations: InvasionEquations, x: Rows, steps_per_year: PerLane, refinement: Scalar) -> Mode:
    def image(trace: Rows, wanted: LaneMask) -> tuple[Rows, PerLane]:
        return _one_period(equations, x, trace, steps_per_year * wanted, refinement)

    return dominant_mode(image, equations.linear.infected_size, steps_per_year > 0)


def _falling(slope: Jacobian) -> Scalar:
    return jnp.where(slope[0, 0] < 0, slope[0, 0], -1e-100)


def _judge(found: Evaluation, arguments: _Arguments) -> Verdict:
    solving, tolerance = arguments.solving, arguments.period.tolerance
    value, error, slope = found.residual[0], found.residual_error[0], _falling(found.jacobian)
    # The function is convex and falls, but flattens out, so a full step from the right can overshoot.
    step = jnp.where(solving, jnp.clip(value / slope, -1, 1), 0.0)
    # Far from the root, rough time steps will do.
    allowed = jnp.maximum(tolerance * -slope, 0.01 * jnp.abs(value * step))
    allowed = jnp.where(solving, allowed, 10 * tolerance * (1 + 0.01 * jnp.abs(value)))
    return Verdict(found.x - step, step**2 < 0.01 * tolerance, error / allowed)
