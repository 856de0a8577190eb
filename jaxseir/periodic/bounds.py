"""R(t), its filtered form z(t), and their mean and extremes: r0_mean, r0_sup and r0_inf.

Hold the compartment that new infections enter at 1, and let w(t) be the periodic response of the other infected
compartments. Then R(t) is the new infections that w makes, over the entry compartment's exit rate k, and
z' = k (R - z). With constant progression rates w is constant, and this is the textbook R(t). Where they vary with the
season, following w keeps r0_sup a true upper bound.

In a delay model z is R(t) itself, and w is the response to a unit rate of infection one delay ago.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxseir.arrays import Block, Depth, PerLane, Rows, Scalar
from jaxseir.core.integrate import Observer, Slopes, State
from jaxseir.core.past import Channels
from jaxseir.core.timeline import Segment
from jaxseir.periodic.disease_free import Means
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised, cross_period
from jaxseir.periodic.roots import Evaluation, Outputs, Root, RootProblem, Unknowns, Verdict, implicit, search
from jaxseir.units import TIE


class Bounds(NamedTuple):
    r0_mean: PerLane
    r0_sup: PerLane
    r0_inf: PerLane


class _Arguments(NamedTuple):
    x: Rows
    period: ForcingPeriod


@dataclass(frozen=True, eq=False)
class BoundsEquations(AlongOrbit):
    """The rows are `x`, then w with z in the place of the entry compartment, and last the integral of R(t)."""

    @property
    def z_row(self) -> int:
        return self.linear.size + self.linear.system.infected_names.index(self.linear.entries[0])

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        return Slopes(jnp.vstack(self._slopes(t, y, segment)))

    def instantaneous(self, t: PerLane, y: Rows, segment: Segment) -> PerLane:
        """Return R(t)."""
        return self._slopes(t, y, segment)[-1]

    def z_and_slope(self, t: PerLane, y: Rows, segment: Segment) -> tuple[PerLane, PerLane]:
        """Return the curve whose extremes are r0_sup and r0_inf, and its rate of change."""
        change = self._slopes(t, y, segment)
        if self.linear.system.model.memory.is_empty:
            return y[self.z_row], change[self.z_row]
        return jax.jvp(lambda t, y: self.instantaneous(t, y, segment), (t, y), (jnp.ones_like(t), jnp.stack(change)))

    def _slopes(self, t: PerLane, y: Rows, segment: Segment) -> list[Block]:
        linear, entry, memory = self.linear, self.z_row - self.linear.size, self.linear.system.model.memory
        w = linear.blocks(y[linear.size :])
        z, w[entry] = w[entry], jnp.ones_like(w[entry])
        change, _, new, moves, growth, _ = linear.rates(
            t, y, w, segment, self.period, None if memory.is_empty else w[entry]
        )
        if not memory.is_empty:
            moves[entry] = -z  # The row is idle.
            return [*change, *moves, new[entry] * jnp.exp(-growth * memory.length(segment.parameters))]
        exit_rate = -moves[entry]
        moves[entry] = new[entry] - exit_rate * z
        return [*change, *moves, new[entry] / exit_rate]


class Curves(Protocol):
    """Equations that have one or more curves z(t)."""

    def z_and_slope(self, t: PerLane, y: Rows, segment: Segment) -> tuple[Block, Block]: ...


@dataclass(frozen=True)
class Extremes(Observer):
    """Keeps the highest and the lowest value of z, which may have `jumps`."""

    equations: Curves
    jumps: bool

    def after_step(self, before: State, after: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        first, first_slope = self.equations.z_and_slope(t, before.y, segment)
        last, last_slope = self.equations.z_and_slope(t + h, after.y, segment)
        high = low = turning_value(first, last, h * first_slope, h * last_slope)
        if self.jumps:  # A step's start counts too. Between two jumps at one time it is not a value of z.
            high = jnp.where(h > TIE, jnp.maximum(first, high), -jnp.inf)
            low = jnp.where(h > TIE, jnp.minimum(first, low), jnp.inf)
        highest, lowest = before.watched
        return after._replace(watched=(jnp.where(high > highest, high, highest), jnp.where(low < lowest, low, lowest)))


def find(linear: Linearised, orbit: Root, period: ForcingPeriod) -> Root:
    """Find z and w at the start of the period. The outputs are the `Bounds`."""
    guess = jnp.zeros((linear.infected_size, len(period.length)))
    # Where z is constant any step looks exact, but its derivatives need the exit rates resolved.
    steps_per_year = jnp.maximum(orbit.steps_per_year, 2 * linear.system.resolved(Means(*orbit.outputs).turnover))
    most = period.most_steps_per_year * orbit.ok
    return search(_problem(linear), guess, _Arguments(orbit.x, period), steps_per_year, most, len(Bounds._fields))


def measured(linear: Linearised, root: Root, x: Unknowns, period: ForcingPeriod) -> Bounds:
    """Return one lane's bounds, with their derivatives in the orbit's first state `x` and in `period`."""
    return Bounds(*implicit(_problem(linear), root, _Arguments(x, period))[1])


def _problem(linear: Linearised) -> RootProblem:
    # The equations are linear, so a wide difference is exact.
    return RootProblem(functools.partial(_run, linear), _judge, jnp.linalg.solve, nudge=2.0**-4)


def turning_value(z0: PerLane, z1: PerLane, d0: PerLane, d1: PerLane) -> PerLane:
    """Return z where Hermite's cubic turns within a step, so that no peak is stepped over, or else at its end."""
    # The place needs little accuracy, since z is flat there. Slopes at the level of rounding give none.
    turns = (d0 * d1 < 0) & (jnp.abs(d0 - d1) > 1e-13 * jnp.abs(z0))
    u = jnp.where(turns, d0, 1.0) / jnp.where(turns, d0 - d1, 1.0)
    return z0 + u * (d0 + u * (3 * (z1 - z0) - 2 * d0 - d1 + u * (2 * (z0 - z1) + d0 + d1)))


def _run(
    linear: Linearised, w: Rows, arguments: _Arguments, steps_per_year: PerLane, refinement: Scalar
) -> tuple[Unknowns, Outputs]:
    (x, period), zeros = arguments, jnp.zeros_like(steps_per_year)
    equations = BoundsEquations(linear, period)
    first = State(jnp.vstack([x, w, zeros]), watched=(zeros - jnp.inf, zeros + jnp.inf))
    extremes = Extremes(equations, jumps=not linear.system.model.memory.is_empty)
    end = cross_period(equations, linear, period, first, steps_per_year, refinement, extremes)
    return end.y[linear.size : -1] - w, jnp.stack(Bounds(end.y[-1] / period.length, *end.watched))


def _judge(found: Evaluation, arguments: _Arguments) -> Verdict:
    after = found.x - jnp.linalg.solve(found.jacobian, found.residual)
    values, moved = jnp.abs(jnp.concatenate([after, found.outputs])), jnp.abs(after - found.x)
    allowed = arguments.period.tolerance * (values + 1e-6 * jnp.abs(Bounds(*found.outputs).r0_sup)) + 1e-300
    close = jnp.all(moved <= 0.1 * allowed[: len(after)])
    # Far from the periodic solution the extremes are those of a transient, and say nothing about the steps.
    settled = jnp.all(moved <= 1e-3 * values[: len(after)] + 1e-300)
    return Verdict(
        after, close, jnp.max(jnp.concatenate([found.residual_error, settled * found.output_error]) / allowed)
    )
