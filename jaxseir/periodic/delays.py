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

from jaxseir.arrays import Depth, PerLane, Rows, Scalar
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import Slopes, State, integrate
from jaxseir.core.past import NODES, Channels, Past, cubic_through, remember, rewind, still_waiting
from jaxseir.core.timeline import Segment, present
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
    takes that dilution instead.
    """

    transmission: PerLane

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        assert delayed is not None
        trace = self.linear.blocks(y[self.linear.size :])
        rates = self.linear.rates(t, y, trace, segment, self.period, delayed[0])
        change = (dv + rates.growth * v for dv, v in zip(rates.trace_change(self.transmission), trace, strict=True))
        remembered = rates.new[self.linear.waiting_row] * self.transmission
        return Slopes(jnp.vstack([*rates.change, *change, -rates.growth]), remembered[None])

    def rescales(self, state: State) -> bool:
        return state.past is not None

    def rescale(self, state: State, t: PerLane, segment: Segment) -> State:
        system, size, y, past = self.linear.system, self.linear.size, state.y, state.past
        assert past is not None
        waiting: PerLane | float = 0.0
        if system.structure.waiting_transmit:  # Otherwise their number plays no part, and counting is half the work.
            memory, parameters = system.model.memory, present(t, segment.parameters)
            waiting = still_waiting(past, t, memory.length(parameters), memory.loss_rate(parameters))[0]
        trace = y[size:-1].at[self.linear.waiting_row].set(waiting)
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
    past = Past.empty(_RING_FACTOR * linear.ring, 1, len(ones))
    past = remember(past, start - delay, delay, jumps, cubic_through([(ones / delay)[None]] * len(NODES)))
    first = _Power(
        jnp.ones((linear.infected_size, len(ones))), past, jnp.inf * ones, jnp.zeros(len(ones), int), jnp.zeros((), int)
    )
    last = lax.while_loop(unsettled, one_period, first)
    return jnp.where((last.calm >= _CALM_PERIODS) & ~last.past.overflowed, last.log_growth, jnp.nan)


@dataclass(frozen=True, eq=False)
class SteadyPast(AlongOrbit):
    """A delay model's trace over one step, in which the `delayed` flow is constant. The last row adds up that flow."""

    transmission: Scalar
    delayed: PerLane

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        linear, system = self.linear, self.linear.system
        rates = linear.rates(t, y, linear.blocks(y[linear.size :]), segment, self.period, self.delayed)
        # The trace is in shares of a population that grows during the delay.
        dilution = jnp.exp(-rates.growth * system.model.memory.length(segment.parameters))
        flow = rates.new[linear.waiting_row] * self.transmission * dilution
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
    step: Step, size: int, arguments: PyTree, edges: Float[Array, " edge"], delay: Scalar, waiting: int
) -> Scalar:
    """Return the multiplier's logarithm for `size` rows, on the steps between `edges`. It is of second order.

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
    steps = _DelayedSteps(jnp.arange(count), with_jacobians(step, jnp.zeros((size + 1, count)), arguments)[1], weights)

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
        return (last.change > _CLOSE) & (last.periods < _MAX_PERIODS_ON_GRID)

    frozen, ones = lax.stop_gradient(steps), jnp.ones(size + count)
    modes = lax.while_loop(unsettled, power_step, _Modes(ones, ones, jnp.ones(()), jnp.zeros((), int)))
    return jnp.log(modes.left @ one_period(modes.right, steps) / (modes.left @ modes.right))
