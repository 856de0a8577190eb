"""The Floquet multiplier of a periodic delay equation.

Its period map acts on a function, so there is no matrix to build. The map is positive, so a positive history that is
stepped from period to period turns into the dominant mode. This is the power method. `log_multiplier` applies it
through time, and `log_multiplier_on_grid` to the steps of `multiple_shooting`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxseir.arrays import Block, Depth, PerLane, Rows, Scalar
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import Slopes, State, integrate
from jaxseir.core.past import NODES, Channels, Past, cubic_through, remember, rewind
from jaxseir.core.timeline import Segment
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised
from jaxseir.periodic.multiple_shooting import Step, StepMatrices, with_jacobians
from jaxseir.units import TIE
from jaxseir.xla import lanes, small_product

#: The ring is this many times longer than a sweep's, for the finer steps.
_RING_FACTOR = 4
_MAX_PERIODS, _MAX_PERIODS_ON_GRID = 3000, 500
#: On the grid, the modes have settled once a period changes them by less than this.
_CLOSE = 1e-8
#: Other modes oscillate, so the growth must stay put for this many periods, or change only by rounding.
_CALM_PERIODS = 2


@dataclass(frozen=True, eq=False)
class DelayedInvasionEquations(AlongOrbit):
    """The rows are `x`, a trace whose new infections are multiplied by `transmission`, and the logarithm of its scale.

    The trace is kept in people, so that its dilution in a growing population need not be remembered. The last row
    takes that dilution instead. Where groups grow at different rates it takes their mean, and each group's excess over
    the mean thins its flow during the delay.
    """

    transmission: PerLane

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        assert delayed is not None
        trace = self.linear.blocks(y[self.linear.size :])
        system = self.linear.system
        thinned = delayed[0]  # A step that reshapes its lanes cannot be fused.
        if system.shape:
            delay = system.model.memory.length(segment.parameters)
            thinned = delayed * jnp.exp(-self._excess_growth(t, y, segment) * delay)
        rates = self.linear.rates(t, y, trace, segment, self.period, thinned)
        change = (dv + rates.growth * v for dv, v in zip(rates.trace_change(self.transmission), trace, strict=True))
        remembered = rates.new[self.linear.waiting_block] * self.transmission
        return Slopes(jnp.vstack([*rates.change, *change, -rates.growth]), jnp.vstack([remembered]))

    def _excess_growth(self, t: PerLane, y: Rows, segment: Segment) -> Block | float:
        if not self.linear.system.shape:
            return 0.0
        trace = self.linear.blocks(y[self.linear.size :])
        excess = self.linear.rates(t, y, trace, segment, self.period, 0 * trace[0]).excess_growth
        assert excess is not None
        return excess

    def rescales(self, state: State) -> bool:
        return state.past is not None

    def rescale(self, state: State, t: PerLane, segment: Segment) -> State:
        system, size, y, past = self.linear.system, self.linear.size, state.y, state.past
        assert past is not None
        waiting: Channels | float = 0.0
        if system.structure.waiting_transmit:  # Otherwise their number plays no part, and counting is half the work.
            waiting = system.waiting(past, t, segment.parameters, self._excess_growth(t, y, segment))
        trace = y[size:-1].at[self.linear.waiting_rows].set(waiting)
        total = lanes.add_up(trace)
        return state._replace(
            y=jnp.vstack([y[:size], trace / total, y[-1] + jnp.log(total)]), past=past.scaled(1 / total)
        )


class _Power(NamedTuple):
    """The power method after so many `periods`. `calm` counts the last of them over which `log_growth` stayed put."""

    trace: Rows
    past: Past
    log_growth: PerLane
    calm: Int[Array, " lane"]
    periods: Int[Array, ""]


def steps_allowed(linear: Linearised, period: ForcingPeriod, first: PerLane) -> tuple[PerLane, PerLane]:
    """Return the steps a year to begin with, and the most. None may outlast the delay, and the ring must hold them."""
    memory, constants = linear.system.model.memory, period.timeline.constants
    least = memory.steps(first, constants, 2)
    return least, memory.steps(period.most_steps_per_year, constants, 0, _RING_FACTOR * linear.ring / 2)


def log_multiplier(
    linear: Linearised,
    x: Rows,
    period: ForcingPeriod,
    transmission: PerLane,
    steps_per_year: PerLane,
    refinement: Scalar,
) -> PerLane:
    """Return the logarithm of the multiplier, or NaN where the power method or the ring falls short."""
    memory, timeline, ones = linear.system.model.memory, period.timeline, jnp.ones_like(transmission)
    assert timeline.segments.jumps_crossed is not None
    equations = DelayedInvasionEquations(linear, period, transmission)
    control = EqualSteps(steps_per_year, refinement, linear.fused)

    def one_period(last: _Power) -> _Power:
        first = State(jnp.vstack([x, last.trace, 0 * ones]), past=last.past)
        end, _ = integrate(equations, linear.system.stepper(), control, first, timeline)
        assert end.past is not None
        change = jnp.where(steps_per_year == 0, 0, jnp.abs(end.y[-1] - last.log_growth))
        calm = jnp.where(change > 1e-3 * period.tolerance, 0, last.calm + jnp.where(change < 1e-12, _CALM_PERIODS, 1))
        past = rewind(end.past, period.length, timeline)
        return _Power(end.y[linear.size : -1], past, end.y[-1], calm, last.periods + 1)

    def unsettled(last: _Power) -> Bool[Array, ""]:
        return jnp.any(last.calm < _CALM_PERIODS) & (last.periods < _MAX_PERIODS)

    delay = memory.length(timeline.constants)
    start, jumps = timeline.segments.start[0], timeline.segments.jumps_crossed[0]
    past = Past.empty(_RING_FACTOR * linear.ring, linear.system.groups, len(ones))
    flow = jnp.tile(ones / delay, (linear.system.groups, 1))
    past = remember(past, start - delay, delay, jumps, cubic_through([flow] * len(NODES)))
    first = _Power(
        jnp.ones((linear.infected_size, len(ones))), past, jnp.inf * ones, jnp.zeros(len(ones), int), jnp.zeros((), int)
    )
    last = lax.while_loop(unsettled, one_period, first)
    return jnp.where((last.calm >= _CALM_PERIODS) & ~last.past.overflowed, last.log_growth, jnp.nan)


@dataclass(frozen=True, eq=False)
class SteadyPast(AlongOrbit):
    """A delay model's trace over one step, in which the `delayed` flow is constant. The last rows add it up."""

    transmission: Scalar
    delayed: Channels

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        linear, system = self.linear, self.linear.system
        trace = linear.blocks(y[linear.size :])
        rates = linear.rates(t, y, trace, segment, self.period, self.delayed.reshape(trace[0].shape))
        # The trace is in shares of a population that grows during the delay.
        growth = rates.growth if rates.excess_growth is None else rates.growth + rates.excess_growth
        dilution = jnp.exp(-growth * system.model.memory.length(segment.parameters))
        flow = rates.new[linear.waiting_block] * self.transmission * dilution
        return Slopes(jnp.vstack([*rates.change, *rates.trace_change(self.transmission), flow]))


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


def log_multiplier_on_grid(
    step: Step, size: int, arguments: PyTree, edges: Float[Array, " edge"], delay: Scalar, waiting: slice
) -> Scalar:
    """Return the multiplier's logarithm for `size` rows, on the steps between `edges`. It is of second order.

    `step` has one more row for each group. Going in, that is the delayed flow's mean rate one delay earlier, and coming
    out it is the flow's total over the step. The rows `waiting` hold those who took that flow within one delay. The
    past is the last period's totals, read round the period, which leaves the value's sign right for a longer delay too.
    """
    lengths, period = jnp.maximum(jnp.diff(edges), TIE), edges[-1] - edges[0]

    def passed(t: Float[Array, " time"]) -> Float[Array, "time step"]:
        since = t[:, None] - edges[None, :-1]
        return jnp.floor(since / period) + jnp.minimum(since % period / lengths[None], 1)

    back, count, groups = passed(edges - delay), len(lengths), waiting.stop - waiting.start
    weights = jnp.stack([jnp.diff(back, axis=0) / lengths[:, None], passed(edges[:-1]) - back[:-1]], axis=1)
    matrices = with_jacobians(step, jnp.zeros((size + groups, count)), arguments)[1]
    steps = _DelayedSteps(jnp.arange(count), matrices, weights)

    def one_step(state: tuple[Array, Array], one: _DelayedSteps) -> tuple[tuple[Array, Array], None]:
        trace, totals = state
        rate, number_waiting = one.weights @ totals
        after = small_product(one.matrix, jnp.append(trace.at[waiting].set(number_waiting), rate)[:, None])[:, 0]
        return (after[:size], jnp.where(one.number == jnp.arange(count)[:, None], after[size:], totals)), None

    def one_period(state: Float[Array, " state"], steps: _DelayedSteps) -> Float[Array, " state"]:
        return jnp.append(*lax.scan(one_step, (state[:size], state[size:].reshape(count, groups)), steps)[0])

    def power_step(last: _Modes) -> _Modes:
        after, transposed = jax.vjp(lambda state: one_period(state, frozen), last.right)
        right, left = (v / jnp.sum(jnp.abs(v)) for v in (after, *transposed(last.left)))
        return _Modes(right, left, jnp.sum(jnp.abs(right - last.right) + jnp.abs(left - last.left)), last.periods + 1)

    def unsettled(last: _Modes) -> Bool[Array, ""]:
        return (last.change > _CLOSE) & (last.periods < _MAX_PERIODS_ON_GRID)

    frozen, ones = lax.stop_gradient(steps), jnp.ones(size + count * groups)
    modes = lax.while_loop(unsettled, power_step, _Modes(ones, ones, jnp.ones(()), jnp.zeros((), int)))
    return jnp.log(modes.left @ one_period(modes.right, steps) / (modes.left @ modes.right))
