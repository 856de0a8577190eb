"""What a delay equation remembers: a cubic of the delayed flow for each recent step, in a ring of fixed size.

Where the flow jumps, rounding cannot tell which side of the jump a time is on. So each step is filed under the
number of jumps that were crossed before it, and each segment knows that number for the times one delay back.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import LaneMask, PerLane
from jaxseir.scenario import Scenario
from jaxseir.system.timeline import Segment, Timeline
from jaxseir.units import TIE
from jaxseir.xla import depending_on

#: The delayed flow, and under it its tangent if there is one.
Channels: TypeAlias = Float[Array, "channel lane"]

#: Where in a step the flow is sampled for its cubic.
NODES = np.linspace(0, 1, 4)
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_GAUSS = np.polynomial.legendre.leggauss(3)
#: A ring has room for this many steps a year, if the delay is a power of two, and for half as many at worst.
_STEPS_PER_YEAR = 8192
_LEAST_RING, _LARGEST_RING = 128, 8192
#: The steps across the history before a run, where only the schedules change. They fill a quarter of the least ring.
_HISTORY_STEPS = 32


class Past(NamedTuple):
    """The last steps of each lane. The length of the ring is a power of two.

    Attributes:
        key: Each step's end plus the jumps crossed before it. It increases round the ring.
        span: Each step's start and length.
        cubic: The flow over each step, in powers of the share of the step that has passed.
        oldest: The step that is the next to be overwritten.
        jumps_crossed: The count under which the newest step was filed.
        overflowed: Whether a step was overwritten while it was still needed.
    """

    key: Float[Array, "step lane"]
    span: Float[Array, "step 2 lane"]
    cubic: Float[Array, "step 4 channel lane"]
    oldest: Int[Array, " lane"]
    jumps_crossed: PerLane
    overflowed: LaneMask

    @classmethod
    def empty(cls, size: int, channels: int, width: int) -> "Past":
        zeros = jnp.zeros(width)
        ring = jnp.full((size, width), -jnp.inf), jnp.zeros((size, 2, width)), jnp.zeros((size, 4, channels, width))
        return cls(*ring, zeros.astype(int), zeros - jnp.inf, zeros > 0)

    def scaled(self, factor: PerLane) -> "Past":
        """Multiply every remembered flow by `factor`."""
        return self._replace(cubic=self.cubic * factor)


def ring_size(scenario: Scenario) -> int:
    """Return the steps of the past that a sweep keeps, or 0 for a model without a delay."""
    if scenario.model.delay is None:
        return 0
    return int(np.clip(_STEPS_PER_YEAR * scenario.time_scales.delay, _LEAST_RING, _LARGEST_RING))


def remember(
    past: Past,
    t: PerLane,
    h: PerLane,
    jumps_crossed: PerLane,
    flows: Sequence[Channels],
    delay: PerLane,
    readers: PerLane | float = 0.0,
) -> Past:
    """File a step, given the flow at its `NODES`. An empty step is kept only if it is the first after a jump.

    `readers` is any sum of what has been computed from the ring during this step.
    """
    size, width = past.key.shape
    keep, lane = (jnp.abs(h) > 0) | (jumps_crossed != past.jumps_crossed), jnp.arange(width)
    needed = (past.key[past.oldest, lane] > -jnp.inf) & (jnp.sum(past.span[past.oldest, :, lane], axis=1) > t - delay)
    cubic = jnp.stack([sum(w * flow for w, flow in zip(row, flows, strict=True)) for row in _TO_POWERS])
    overflowed = past.overflowed | (keep & needed)
    slot = jnp.where(depending_on(keep, readers + overflowed + jnp.sum(cubic, axis=(0, 1))), past.oldest, size)
    return Past(
        past.key.at[slot, lane].set(lax.stop_gradient(t + h + jumps_crossed), mode="drop"),
        past.span.at[slot, :, lane].set(jnp.stack([t, h], axis=1), mode="drop"),
        past.cubic.at[slot, :, :, lane].set(jnp.moveaxis(cubic, -1, 0), mode="drop"),
        (past.oldest + keep) % size,
        jumps_crossed,
        overflowed,
    )


def recall(
    past: Past, t: Float[Array, "time lane"], jumps_crossed: PerLane, side: Float[Array, "time lane"]
) -> Float[Array, "time channel lane"]:
    """Return the flow at times that lie after so many jumps. Where two steps meet, the sign of `side` picks one."""
    size, width = past.key.shape
    lane, wanted = jnp.arange(width), lax.stop_gradient(t + jumps_crossed) + 4 * TIE * side

    def bisect(level: Int[Array, ""], slot: Int[Array, "time lane"]) -> Int[Array, "time lane"]:
        stride = size >> (level + 1)
        return slot + stride * (past.key[(slot + stride - 1) % size, lane] < wanted)

    slot = lax.fori_loop(0, size.bit_length() - 1, bisect, jnp.broadcast_to(past.oldest, t.shape)) % size
    cubic = jnp.moveaxis(past.cubic[slot, :, :, lane], 1, -1)
    return _evaluate(cubic, past.span[slot, 0, lane], past.span[slot, 1, lane], t)


def still_waiting(past: Past, t: PerLane, delay: PerLane, loss: PerLane) -> Channels:
    """Count those who took the delayed flow within one delay of `t`, and have not been lost at the rate `loss`."""
    start, length = past.span[:, 0], past.span[:, 1]
    # Each step reaches to the next, because an empty step that was not kept still has a length's derivative.
    newest = jnp.arange(len(start))[:, None] == (past.oldest - 1) % len(start)
    end = jnp.where(newest, t, jnp.roll(start, -1, axis=0))
    # At a tie the earlier step is the first, so that the derivative counts one step only.
    counted = (past.key > -jnp.inf) & (end >= t - delay - 4 * TIE)
    first = jnp.argmin(jnp.where(counted, past.key, jnp.inf), axis=0) == jnp.arange(len(start))[:, None]
    begin = jnp.where(first, t - delay, start)
    total = jnp.zeros_like(past.cubic[:, 0])
    for node, weight in zip(*_GAUSS, strict=True):
        at = begin + (end - begin) * (node + 1) / 2
        share = weight / 2 * (end - begin) * jnp.exp(loss * jnp.where(counted, at - t, 0))
        total += jnp.where(counted[:, None], share[:, None] * _evaluate(past.cubic, start, length, at), 0)
    return jnp.sum(total, axis=0)


def rewind(past: Past, period: PerLane, timeline: Timeline) -> Past:
    """Shift the past back by one forcing period, so that the same timeline serves for the next."""
    counts = timeline.segments.jumps_crossed
    assert counts is not None
    jumps = counts[-1] - counts[0]
    span = past.span.at[:, 0].add(-period)
    return past._replace(key=past.key - period - jumps, span=span, jumps_crossed=past.jumps_crossed - jumps)


def of_history(flow: Callable[[PerLane, Segment], Channels], history: Timeline, delay: PerLane, size: int) -> Past:
    """Return the past that `flow(t, segment)` leaves over `history`, which spans one delay, in a ring of `size`."""

    def cross(past: Past, segment: Segment) -> tuple[Past, None]:
        segment = history.with_constants(segment)
        count = jnp.maximum(jnp.ceil(lax.stop_gradient(segment.length / delay) * _HISTORY_STEPS), 1)
        h, jumps_crossed = segment.length / count, segment.jumps_crossed
        assert jumps_crossed is not None

        def one(i: Int[Array, ""], past: Past) -> Past:
            t, length = segment.start + jnp.minimum(i, count) * h, jnp.where(i < count, h, 0.0)
            return remember(past, t, length, jumps_crossed, [flow(t + u * length, segment) for u in NODES], delay)

        return lax.fori_loop(0, jnp.max(count).astype(int), one, past), None

    first = history.with_constants(jax.tree.map(lambda a: a[0], history.segments))
    return lax.scan(cross, Past.empty(size, *flow(first.start, first).shape), history.segments)[0]


def _evaluate(
    cubic: Float[Array, "step 4 channel lane"],
    start: Float[Array, "step lane"],
    length: Float[Array, "step lane"],
    t: Float[Array, "step lane"],
) -> Float[Array, "step channel lane"]:
    real = length > TIE
    u = (jnp.where(real, t - start, 0) / jnp.where(real, length, 1))[..., None, :]
    a, b, c, d = jnp.moveaxis(cubic, -3, 0)
    return a + u * (b + u * (c + u * d))
