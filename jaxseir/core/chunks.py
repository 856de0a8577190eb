"""Equal steps as a GPU wants them: in chunks of a fixed length, in one loop over a whole timeline.

A GPU launches each kernel from the host, and a loop whose count is traced waits for the host after every pass. Either
costs more than many steps do. So a pass here takes a fixed number of steps, which XLA fuses, and makes up any that are
not needed with steps of length 0. Only a round of several passes asks whether the timeline is finished.

Each lane keeps its own place in the timeline, and takes the steps and events that `EqualSteps.cross` would give it.
Rescalings fall at other times, which changes no number in the state, since they round nothing.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from jaxseir.arrays import LaneMask, PerLane
from jaxseir.core.integrate import Integrator, State, blank_records
from jaxseir.core.timeline import Segment, Timeline
from jaxseir.xla import MOST_FUSED_ROWS, fuse

SegmentNumber = Int[Array, " lane"]

#: The most rows times steps in a chunk. One of XLA's kernels holds some 2,500 operations, and several compile slowly.
_ROW_STEPS = 44
#: The steps in a round. A timeline of many segments has longer rounds, as far as its rescalings allow.
_ROUND = 64
#: Among so many segments, a chain of choices finds a lane's own. Unlike a gather, that fuses with the steps.
_FEW_SEGMENTS = 16


class _Progress(NamedTuple):
    """Each lane's state, the segment that it is in, the steps that it has taken there, and the records so far.

    The `rows` of the state are held apart from the rest of it, since stacking them would take a launch.
    """

    rows: list[PerLane]
    rest: State
    segment: SegmentNumber
    taken: PerLane
    records: PyTree

    @classmethod
    def of(cls, state: State, segment: SegmentNumber, taken: PerLane, records: PyTree) -> "_Progress":
        return cls(list(state.y), state._replace(y=state.y[:0]), segment, taken, records)

    @property
    def state(self) -> State:
        return self.rest._replace(y=jnp.stack(self.rows))


@dataclass(frozen=True)
class Chunks:
    """Crosses a timeline as `integrate` does, for a model without a delay.

    Attributes:
        integrator: What is stepped, and what is kept.
        timeline: The segments.
        count_in: Gives each lane's equal steps in a segment.
        most_steps: The most steps in one chunk.
        skips: Whether a segment that has no length, event or record may be left out.
    """

    integrator: Integrator
    timeline: Timeline
    count_in: Callable[[Segment], PerLane]
    most_steps: int
    skips: bool

    def traverse(self, state: State, until: Int[Array, ""] | None) -> tuple[State, PyTree]:
        """Return the last state and the records."""
        segments, width = len(self.timeline.segments.start), state.y.shape[-1]  # Lanes may share a timeline.
        end, rescales = segments if until is None else until, self.integrator.equations.rescales(state)
        steps = max(min(_ROW_STEPS // len(state.y), self.most_steps), 1)
        chunks = min(max(_ROUND // steps, segments // 8), self.integrator.stepper.rescale_interval // steps)

        def one_round(now: _Progress) -> _Progress:
            now = lax.fori_loop(0, chunks, lambda _, now: self._one_chunk(now, steps, now.segment < end), now)
            if not rescales:
                return now
            segment = self._segment(now.segment)
            time = segment.start + segment.length * jnp.where(
                now.segment < segments, now.taken / self.count_in(segment), 1
            )
            return _Progress.of(_fused(self.integrator.rescale, state)(now.state, time, segment), *now[2:])

        records = blank_records(self.integrator.observer, state, self.timeline)
        first = _Progress.of(state, self._next_needed(jnp.zeros(width, int), records), jnp.zeros(width), records)
        last = lax.while_loop(lambda now: jnp.any(now.segment < end), one_round, first)
        return last.state, last.records

    def _one_chunk(self, now: _Progress, steps: int, going: LaneMask) -> _Progress:
        (equations, stepper, observer), segment, rows = self.integrator, self._segment(now.segment), len(now.rows)
        step, count = stepper.prepared(self.integrator, fused=rows <= MOST_FUSED_ROWS), self.count_in(segment)
        h, taken = segment.length / count, jnp.where(going, now.taken, count)

        def jump(state: State, due: LaneMask, segment: Segment) -> State:
            return _only_where(due, stepper.jump(equations, state, segment), state)

        def one_step(i: Int[Array, ""], state: State) -> State:
            done = taken + i
            return step(state, segment.start + jnp.minimum(done, count) * h, jnp.where(done < count, h, 0.0), segment)

        state = _fused(jump, now.state)(now.state, taken == 0, segment)
        state = lax.fori_loop(0, steps, one_step, state, unroll=True)
        last, (after, record) = going & (taken + steps >= count), observer.after_segment(state, segment)
        slot, lane = jnp.where(last, now.segment, len(self.timeline.segments.start)), jnp.arange(len(last))
        records = jax.tree.map(
            lambda a, new: a.at[slot, ..., lane].set(jnp.moveaxis(new, -1, 0), mode="drop"), now.records, record
        )
        following, taken = self._next_needed(now.segment + last, records), jnp.where(last, 0.0, taken + steps)
        return _Progress.of(_only_where(last, after, state), following, taken, records)

    def _segment(self, number: SegmentNumber) -> Segment:
        """Return each lane's own segment. A lane that is past the last one gets that."""

        def pick(values: Array) -> Array:
            if len(values) > _FEW_SEGMENTS:
                return jnp.take_along_axis(values, jnp.expand_dims(number, range(values.ndim - 1)), 0, mode="clip")[0]
            later = range(1, len(values))
            return functools.reduce(lambda found, i: jnp.where(number >= i, values[i], found), later, values[0])

        return self.timeline.with_constants(jax.tree.map(pick, self.timeline.segments))

    def _next_needed(self, number: SegmentNumber, records: PyTree) -> SegmentNumber:
        segments = self.timeline.segments
        if self.skips and records is None and len(segments.start) <= _FEW_SEGMENTS:
            idle: Bool[Array, "segment lane"] = segments.length == 0
            for move in segments.moves:
                idle &= jnp.all(move.share == 0, axis=range(1, move.share.ndim - 1))
            for i, lanes_idle in enumerate(idle):
                number += (number == i) & lanes_idle
        return number


def _fused(function: Callable[..., State], state: State) -> Callable[..., State]:
    return fuse(function) if len(state.y) <= MOST_FUSED_ROWS else function


def _only_where(condition: LaneMask, after: State, before: State) -> State:
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(condition, new, old), after, before)
