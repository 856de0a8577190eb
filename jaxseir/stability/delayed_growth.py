"""The Floquet multiplier of a periodic delay equation.

Its period map acts on a function, so there is no matrix to build. The map is positive, so a positive history,
stepped from period to period, turns into the dominant mode: this is the power method.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxseir.solve import delay, lanes
from jaxseir.solve.fixed import march
from jaxseir.solve.timeline import Segments, present
from jaxseir.stability.linearise import Linearised

#: The ring is this many times longer than a sweep's, for the finer steps.
RING = 4
MAX_PERIODS = 3000


def run(linear: Linearised, log_divisor: Array, args: Any, density: Array, refine: Array) -> tuple[Array, Array]:
    """log multiplier, as `floquet.equations` asks. NaN if the power method or the ring falls short."""
    (x, cycle), n, model = args[:2], linear.size, linear.system.model
    assert model.delay is not None and cycle.segments.era is not None
    lag, scale, held = cycle.constants[model.delay.by], jnp.exp(-log_divisor[0]), linear.system.held
    row, ones = linear.infected_names.index(held), jnp.ones_like(density)

    def step(carry: Any, t: Array, h: Array, segment: Segments) -> Any:
        # The trace is kept in people, so that dilution by growth need not be remembered; the last row sums it.
        def field(t: Array, y: Array, delayed: Array) -> tuple[Array, Array]:
            trace = linear.blocks(y[n:-1])
            rates = linear.rates(t, y[:n], trace, segment.pieces, cycle, delayed[0])
            change = (a * scale + b + rates.growth * v for a, b, v in zip(rates.new, rates.moves, trace, strict=True))
            return jnp.vstack([*rates.change, *change, -rates.growth]), (rates.new[row] * scale)[None]

        return delay.step(field, carry[0], carry[1], t, h, segment, lag)

    def renew(carry: Any, t: Array, segment: Segments) -> Any:
        y, past = carry
        loss = model.delay_loss(present(t, cycle.constants | segment.pieces))
        # Unless those held transmit, their number plays no part, and counting them is half the work.
        trace = y[n:-1].at[row].set(delay.held(past, t, lag, loss)[0] if linear.system.structure.held_transmit else 0)
        total = lanes.add_up(trace)
        return jnp.vstack([y[:n], trace / total, y[-1] + jnp.log(total)]), past._replace(cubic=past.cubic / total)

    def enter(carry: Any, segment: Segments) -> Any:
        return linear.pulse(carry[0], segment), carry[1]

    def period(carry: Any) -> Any:
        trace, past, value, calm, count = carry
        first = jnp.vstack([x, trace, 0 * ones]), past
        (y, past), _ = march(
            step, first, cycle.segments, density, refine, enter=enter, renew=renew, stretch=delay.STRETCH
        )
        # Other modes oscillate, so one small change proves nothing, unless it is at the level of rounding.
        change = jnp.where(density == 0, 0, jnp.abs(y[-1] - value))
        calm = jnp.where(change > 1e-3 * cycle.tolerance, 0, calm + 1 + (change < 1e-12))
        return y[n:-1], delay.rewind(past, cycle.period, cycle.segments), y[-1], calm, count + 1

    past = delay.Past.empty(RING * linear.history, 1, len(density))
    past = delay.remember(
        past, cycle.segments.start[0] - lag, lag, cycle.segments.era[0], [(ones / lag)[None]] * 4, lag
    )
    first = jnp.ones((linear.infected_size, len(density))), past, jnp.inf * ones, 0 * ones, 0
    _, past, value, calm, _ = lax.while_loop(lambda c: jnp.any(c[3] < 2) & (c[4] < MAX_PERIODS), period, first)
    value = jnp.where((calm >= 2) & ~past.lost, value, jnp.nan)[None]
    return value, value
