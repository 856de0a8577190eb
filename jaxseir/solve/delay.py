"""The method of steps for a flow that takes effect after a fixed delay.

Each step leaves a cubic of that flow in a ring of fixed size, from which later steps read it. With steps no
longer than the delay, every stage reads finished steps only, so the delay equation is an ordinary one step by
step and RK4 keeps its order. The timeline stops at the kinks that each jump sends forward.

Where the flow jumps, rounding cannot tell which side a stage is on. So each step is filed under its `era`,
the number of jumps before it, and each segment knows the era that lies one delay back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxseir.solve.fixed import rk4
from jaxseir.solve.timeline import TIE, Segments

#: `field(t, y, delayed)` gives y' and the flow to remember. Both flows are (channel, lane).
DelayField = Callable[[Array, Array, Array], tuple[Array, Array]]

#: Steps between renewals. The held compartment's own equation is a difference, which loses relative accuracy.
STRETCH = 32
_NODES = np.linspace(0, 1, 4)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_GAUSS = np.polynomial.legendre.leggauss(3)


class Past(NamedTuple):
    """The last steps of each lane. The ring's length is a power of two."""

    key: Array  # (step, lane): its end plus its era, which increases round the ring.
    span: Array  # (step, 2, lane): its start and length.
    cubic: Array  # (step, power, channel, lane)
    head: Array  # (lane,): the oldest step, and the next to be overwritten.
    era: Array  # (lane,): that of the newest step.
    lost: Array  # (lane,): whether a step was overwritten while still needed.

    @classmethod
    def empty(cls, size: int, channels: int, width: int) -> "Past":
        zeros = jnp.zeros(width)
        ring = jnp.full((size, width), -jnp.inf), jnp.zeros((size, 2, width)), jnp.zeros((size, 4, channels, width))
        return cls(*ring, zeros.astype(int), zeros - jnp.inf, zeros > 0)


def remember(past: Past, t: Array, h: Array, era: Array, flows: list[Array], delay: Array, readers: Any = 0.0) -> Past:
    """File a step, given the flow at four equally spaced times. An empty step is kept only if it opens an era."""
    size, width = past.key.shape
    keep, lane = (jnp.abs(h) > 0) | (era != past.era), jnp.arange(width)
    needed = (past.key[past.head, lane] > -jnp.inf) & (jnp.sum(past.span[past.head, :, lane], axis=1) > t - delay)
    cubic = jnp.stack([sum(w * flow for w, flow in zip(row, flows, strict=True)) for row in _TO_POWERS])
    lost = past.lost | (keep & needed)
    # XLA writes in place only if the write depends on everything that reads the ring; else it copies it at each step.
    slot = jnp.where(keep & ~jnp.isnan(readers + lost + jnp.sum(cubic, axis=(0, 1))), past.head, size)
    return Past(
        past.key.at[slot, lane].set(lax.stop_gradient(t + h + era), mode="drop"),
        past.span.at[slot, :, lane].set(jnp.stack([t, h], axis=1), mode="drop"),
        past.cubic.at[slot, :, :, lane].set(jnp.moveaxis(cubic, -1, 0), mode="drop"),
        (past.head + keep) % size,
        era,
        lost,
    )


def _evaluate(cubic: Array, start: Array, length: Array, t: Array) -> Array:
    real = length > TIE
    u = (jnp.where(real, t - start, 0) / jnp.where(real, length, 1))[..., None, :]
    a, b, c, d = jnp.moveaxis(cubic, -3, 0)
    return a + u * (b + u * (c + u * d))


def recall(past: Past, t: Array, era: Array, lean: Array) -> Array:
    """The flow at times `t`, (time, lane), of `era`. Where two steps meet, the sign of `lean` picks one."""
    size, width = past.key.shape
    lane, wanted = jnp.arange(width), lax.stop_gradient(t + era) + 4 * TIE * lean

    def halve(level: Array, slot: Array) -> Array:
        stride = size >> (level + 1)
        return slot + stride * (past.key[(slot + stride - 1) % size, lane] < wanted)

    slot = lax.fori_loop(0, size.bit_length() - 1, halve, jnp.broadcast_to(past.head, t.shape)) % size
    cubic = jnp.moveaxis(past.cubic[slot, :, :, lane], 1, -1)
    return _evaluate(cubic, past.span[slot, 0, lane], past.span[slot, 1, lane], t)


def step(field: DelayField, y: Array, past: Past, t: Array, h: Array, segment: Segments, delay: Array) -> Any:
    """One RK4 step. Returns the new state and past."""
    assert segment.era is not None and segment.past_era is not None
    # A step reads the side that it lies on, which has the right slope for a derivative in the delay.
    lean = jnp.stack([jnp.where(h > 16 * TIE, 1.0, -1.0), -jnp.ones_like(h), -jnp.ones_like(h)])
    first, middle, last = recall(past, jnp.stack([t, t + h / 2, t + h]) - delay, segment.past_era, lean)
    stages = iter((first, middle, middle, last))
    after = rk4(lambda t, y, _: field(t, y, next(stages))[0], y, t, h, None)
    (slope0, flow0), (slope1, flow1) = field(t, y, first), field(t + h, after, last)

    def flow_at(u: float) -> Array:
        between = y + u * (after - y) + u * (u - 1) * ((1 - 2 * u) * (after - y) + h * ((u - 1) * slope0 + u * slope1))
        return field(t + u * h, between, middle)[1]

    return after, remember(
        past, t, h, segment.era, [flow0, flow_at(1 / 3), flow_at(2 / 3), flow1], delay, jnp.sum(after, axis=0)
    )


def held(past: Past, t: Array, delay: Array, loss: Array) -> Array:
    """The survivors of those who took the flow within one delay of `t`, by channel."""
    start, length = past.span[:, 0], past.span[:, 1]
    # Each step reaches to the next, because an empty step that was not kept still has a length's derivative.
    newest = jnp.arange(len(start))[:, None] == (past.head - 1) % len(start)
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


def rewind(past: Past, period: Array, segments: Segments) -> Past:
    """Shift the past back by one forcing period, so that the same segments serve for the next."""
    assert segments.era is not None
    eras = segments.era[-1] - segments.era[0]
    return past._replace(key=past.key - period - eras, span=past.span.at[:, 0].add(-period), era=past.era - eras)


def frozen(flow: Callable[[Array, Any], Array], segments: Segments, delay: Array, size: int) -> Past:
    """The past made by `flow(t, pieces)` over `segments`, which span one delay."""

    def cross(past: Past, segment: Segments) -> tuple[Past, None]:
        assert segment.era is not None
        count = jnp.maximum(jnp.ceil(lax.stop_gradient(segment.length / delay) * size / 4), 1)
        h, era = segment.length / count, segment.era

        def one(i: Array, past: Past) -> Past:
            t, length = segment.start + jnp.minimum(i, count) * h, jnp.where(i < count, h, 0.0)
            return remember(past, t, length, era, [flow(t + u * length, segment.pieces) for u in _NODES], delay)

        return lax.fori_loop(0, jnp.max(count).astype(int), one, past), None

    first = flow(segments.start[0], jax.tree.map(lambda a: a[0], segments.pieces))
    return lax.scan(cross, Past.empty(size, *first.shape), segments)[0]
