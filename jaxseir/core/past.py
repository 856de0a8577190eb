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
from jaxseir.core.timeline import Segment, Timeline
from jaxseir.units import TIE
from jaxseir.xla import depending_on

#: The delayed flow in each group, and under those its tangent if there is one.
Channels: TypeAlias = Float[Array, "channel lane"]
Cubic: TypeAlias = Float[Array, "4 channel lane"]
Numbers: TypeAlias = Int[Array, "chosen lane"]

#: Where in a step the flow is sampled for its cubic.
NODES = np.linspace(0, 1, 4)
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_GAUSS = np.polynomial.legendre.leggauss(3)
#: The steps across the history before a run, where only the schedules change. They fill a quarter of the least ring.
_HISTORY_STEPS = 32
#: The steps that are looked at together in a search, and in a sum over the delay.
_PROBES, _TOGETHER = 4, 16


class Past(NamedTuple):
    """The last steps of each lane. They are numbered from 0, and lie round a ring whose length is a power of two.

    Attributes:
        key: Each step's end plus the jumps crossed before it. It increases with the step's number.
        span: Each step's start and length.
        cubic: The flow over each step, in powers of the share of the step that has passed.
        filed: How many steps have been filed.
        earliest: The number of the earliest step that may still be read.
        jumps_crossed: The count under which the newest step was filed.
        overflowed: Whether a step was overwritten while it was still needed.
    """

    key: Float[Array, "step lane"]
    span: Float[Array, "step 2 lane"]
    cubic: Float[Array, "step 4 channel lane"]
    filed: Int[Array, " lane"]
    earliest: Int[Array, " lane"]
    jumps_crossed: PerLane
    overflowed: LaneMask

    @classmethod
    def empty(cls, size: int, channels: int, width: int) -> "Past":
        zeros = jnp.zeros(width)
        ring = jnp.full((size, width), -jnp.inf), jnp.zeros((size, 2, width)), jnp.zeros((size, 4, channels, width))
        return cls(*ring, zeros.astype(int), zeros.astype(int), zeros - jnp.inf, zeros > 0)

    def scaled(self, factor: PerLane) -> "Past":
        """Multiply every remembered flow by `factor`."""
        return self._replace(cubic=self.cubic * factor)

    def seldom_scaled(self, factor: PerLane) -> "Past":
        """Act as `scaled`, for a `factor` that has no derivative. It costs nothing when that is 1 in every lane."""
        # This loop runs once or not at all. Unlike a branch, it does not copy the ring.
        cubic = lax.fori_loop(0, jnp.any(factor != 1).astype(int), lambda _, cubic: cubic * factor, self.cubic)
        return self._replace(cubic=cubic)

    def pieces(self, numbers: Numbers) -> "Pieces":
        """Return the steps that have these numbers."""
        span = _of_steps(self.span, numbers)
        return Pieces(span[:, 0], span[:, 1], _of_steps(self.cubic, numbers))


class Pieces(NamedTuple):
    """Some steps of the past."""

    start: Float[Array, "step lane"]
    length: Float[Array, "step lane"]
    cubic: Float[Array, "step 4 channel lane"]

    def at(self, t: Float[Array, "step lane"]) -> Float[Array, "step channel lane"]:
        """Return the flow of each step at a time of its own."""
        real = self.length > TIE
        u = (jnp.where(real, t - self.start, 0) / jnp.where(real, self.length, 1))[:, None]
        a, b, c, d = (self.cubic[:, power] for power in range(len(NODES)))
        return a + u * (b + u * (c + u * d))


def cubic_through(flows: Sequence[Channels]) -> Cubic:
    """Return the cubic that has these flows at the `NODES`."""
    return jnp.stack([sum(w * flow for w, flow in zip(row, flows, strict=True)) for row in _TO_POWERS])


def remember(past: Past, t: PerLane, h: PerLane, jumps_crossed: PerLane, cubic: Cubic) -> Past:
    """File a step. An empty step is kept only if it is the first after a jump."""
    size, width = past.key.shape
    keep, lane = (jnp.abs(h) > 0) | (jumps_crossed != past.jumps_crossed), jnp.arange(width)
    slot = jnp.where(depending_on(keep, jnp.sum(cubic, axis=(0, 1)) + past.earliest), past.filed & (size - 1), size)
    filed = past.filed + keep

    def written(ring: Array, values: Array) -> Array:
        return ring.at[slot, ..., lane].set(values, mode="drop", wrap_negative_indices=False)

    return Past(
        written(past.key, lax.stop_gradient(t + h + jumps_crossed)),
        written(past.span, jnp.stack([t, h], axis=1)),
        written(past.cubic, jnp.moveaxis(cubic, -1, 0)),
        filed,
        jnp.maximum(past.earliest, filed - size),
        jumps_crossed,
        past.overflowed | (past.earliest < filed - size),
    )


def steps_at(
    past: Past, t: Float[Array, "time lane"], jumps_crossed: PerLane, side: Float[Array, "time lane"]
) -> Numbers:
    """Find the steps that hold times after so many jumps. Where two steps meet, the sign of `side` picks one.

    The search goes forward from the earliest step, which is seldom more than two away.
    """
    wanted, newest = lax.stop_gradient(t + jumps_crossed) + 4 * TIE * side, past.filed - 1

    def further(search: tuple[Int[Array, " lane"], Numbers]) -> tuple[Int[Array, " lane"], Numbers]:
        first, found = search
        numbers = first + jnp.arange(_PROBES)[:, None]
        keys = jnp.where(numbers < newest, _of_steps(past.key, numbers), jnp.inf)
        return first + _PROBES, sum((key < wanted for key in keys), found)

    first_look = further((past.earliest, jnp.broadcast_to(past.earliest, t.shape)))
    return lax.while_loop(lambda search: jnp.any(search[1] == search[0]), further, first_look)[1]


def still_waiting(past: Past, t: PerLane, delay: PerLane, loss: Channels) -> Channels:
    """Count those who took the delayed flow within one delay of `t`, and have not been lost at the rate `loss`."""

    def with_more(stretch: Int[Array, ""], total: Channels) -> Channels:
        numbers = past.earliest + stretch * _TOGETHER + jnp.arange(_TOGETHER)[:, None]
        pieces = past.pieces(numbers)
        # Each step reaches to the next, because an empty step that was not kept still has a length's derivative.
        end = jnp.where(numbers == past.filed - 1, t, _of_steps(past.span, numbers + 1)[:, 0])
        # At a tie the earlier step is the first, so that the derivative counts one step only.
        counted = (numbers < past.filed) & (end >= t - delay - 4 * TIE)
        begin = jnp.where((numbers == past.earliest) | (pieces.start < t - delay - 4 * TIE), t - delay, pieces.start)
        parts = jnp.zeros_like(pieces.cubic[:, 0])
        for node, weight in zip(*_GAUSS, strict=True):
            at = begin + (end - begin) * (node + 1) / 2
            share = weight / 2 * (end - begin)[:, None] * jnp.exp(loss * jnp.where(counted, at - t, 0)[:, None])
            parts += jnp.where(counted[:, None], share * pieces.at(at), 0)
        return total + jnp.sum(parts, axis=0)

    stretches = -(-jnp.max(past.filed - past.earliest) // _TOGETHER)
    return lax.fori_loop(0, stretches, with_more, jnp.zeros_like(past.cubic[0, 0]))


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
            return remember(
                past, t, length, jumps_crossed, cubic_through([flow(t + u * length, segment) for u in NODES])
            )

        return lax.fori_loop(0, jnp.max(count).astype(int), one, past), None

    first = history.with_constants(jax.tree.map(lambda a: a[0], history.segments))
    return lax.scan(cross, Past.empty(size, *flow(first.start, first).shape), history.segments)[0]


def _of_steps(ring: Float[Array, "step *part lane"], numbers: Numbers) -> Float[Array, "chosen *part lane"]:
    slots = jnp.expand_dims(numbers & (len(ring) - 1), range(1, ring.ndim - 1))
    return jnp.take_along_axis(ring, slots, axis=0, mode="promise_in_bounds")
