"""The Floquet multiplier of a periodic delay equation.

Its period map acts on a function, so there is no matrix to build. The map is positive, so a positive history that is
stepped from period to period turns into the dominant mode. This is the power method.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxseir.arrays import Depth, PerLane, Rows, Scalar
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import Slopes, State, integrate
from jaxseir.core.past import NODES, Channels, Past, cubic_through, remember, rewind, still_waiting
from jaxseir.core.timeline import Segment, present
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised
from jaxseir.xla import lanes

#: The ring is this many times longer than a sweep's, for the finer steps.
RING_FACTOR = 4
MAX_PERIODS = 3000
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
        if past is None or system.model.delay is None:
            return state
        waiting: PerLane | float = 0.0
        if system.structure.waiting_transmit:  # Otherwise their number plays no part, and counting is half the work.
            loss = system.model.delay_loss(present(t, segment.parameters))
            waiting = still_waiting(past, t, segment.parameters[system.model.delay.by], loss)[0]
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


def log_multiplier(
    linear: Linearised,
    x: Rows,
    period: ForcingPeriod,
    transmission: PerLane,
    steps_per_year: PerLane,
    refinement: Scalar,
) -> PerLane:
    """Return the logarithm of the multiplier, or NaN where the power method or the ring falls short."""
    model, timeline, ones = linear.system.model, period.timeline, jnp.ones_like(transmission)
    assert model.delay is not None and timeline.segments.jumps_crossed is not None
    equations, control = (
        DelayedInvasionEquations(linear, period, transmission),
        EqualSteps(steps_per_year, refinement, linear.fused),
    )

    def one_period(last: _Power) -> _Power:
        first = State(jnp.vstack([x, last.trace, 0 * ones]), past=last.past)
        end, _ = integrate(equations, linear.system.stepper(), control, first, timeline)
        assert end.past is not None
        change = jnp.where(steps_per_year == 0, 0, jnp.abs(end.y[-1] - last.log_growth))
        calm = jnp.where(change > 1e-3 * period.tolerance, 0, last.calm + jnp.where(change < 1e-12, _CALM_PERIODS, 1))
        past = rewind(end.past, period.length, timeline)
        return _Power(end.y[linear.size : -1], past, end.y[-1], calm, last.periods + 1)

    def unsettled(last: _Power) -> Bool[Array, ""]:
        return jnp.any(last.calm < _CALM_PERIODS) & (last.periods < MAX_PERIODS)

    delay, start, jumps = (
        timeline.constants[model.delay.by],
        timeline.segments.start[0],
        timeline.segments.jumps_crossed[0],
    )
    past = Past.empty(RING_FACTOR * linear.ring, 1, len(ones))
    past = remember(past, start - delay, delay, jumps, cubic_through([(ones / delay)[None]] * len(NODES)))
    first = _Power(
        jnp.ones((linear.infected_size, len(ones))), past, jnp.inf * ones, jnp.zeros(len(ones), int), jnp.zeros((), int)
    )
    last = lax.while_loop(unsettled, one_period, first)
    return jnp.where((last.calm >= _CALM_PERIODS) & ~last.past.overflowed, last.log_growth, jnp.nan)
