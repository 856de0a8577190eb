"""A stretch of time as segments between jumps. It holds every value that a solver needs from a scenario."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxseir.arrays import PerGroup, Scalar, along_rows
from jaxseir.units import TIE

#: A constant, or the `Piece` of a schedule, for each parameter.
Parameters: TypeAlias = Mapping[str, PyTree]


class Piece(eqx.Module):
    """A schedule between two jumps."""

    value: Callable[[Scalar, PyTree], PerGroup] = eqx.field(static=True)
    data: PyTree


class Move(NamedTuple):
    """What one transfer does as a segment begins.

    `share` is the part of its people that it takes, which is 0 at most segments. In the timeline of one forcing period,
    `wait` counts the periods that pass before this occurrence first happens.
    """

    share: Float[Array, "*segment_group_lane"]
    wait: Float[Array, " *segment_lane"] | None = None


class Marks(NamedTuple):
    """For each series of jumps, how many a segment has crossed, and whether it begins at one."""

    crossed: Int[Array, "*segment series"]
    begins: Bool[Array, "*segment series"]


class Segment(NamedTuple):
    """A stretch without a jump. Where jumps coincide, a segment has no length.

    In a `Timeline` each array has the segments along its first axis. In a batch each has the lanes along its last.

    Attributes:
        start: The calendar time at which it begins.
        length: In years.
        parameters: The piece of each schedule. `integrate` adds the constants as it reaches the segment.
        moves: One for each of the system's transfers.
        ends_at_stop: Whether it ends at one of the times at which a report was asked for, if any were.
        jumps_crossed: For a delay model, how many jumps lie between the start of the run and this segment.
        jumps_crossed_a_delay_ago: The same count for the times that its delayed flow comes from.
        marks: What `cutting.revalued` needs to give the segment other values, by schedule and event.
    """

    start: Float[Array, " *segment_lane"]
    length: Float[Array, " *segment_lane"]
    parameters: dict[str, PyTree]
    moves: tuple[Move, ...] = ()
    ends_at_stop: Bool[Array, " *segment_lane"] | None = None
    jumps_crossed: Float[Array, " *segment_lane"] | None = None
    jumps_crossed_a_delay_ago: Float[Array, " *segment_lane"] | None = None
    marks: dict[str, Marks] | None = None

    @property
    def middle(self) -> Array:
        return self.start + self.length / 2

    @property
    def end(self) -> Array:
        return self.start + self.length


class Timeline(NamedTuple):
    """Consecutive segments, and the parameters that are constant throughout.

    A schedule may have an entry among the `constants` too, for the arrays that all its pieces share.
    """

    segments: Segment
    constants: dict[str, PyTree]

    def with_constants(self, segment: Segment) -> Segment:
        """Return one of the segments with every parameter in it."""
        parameters = self.constants | segment.parameters
        for name in self.constants.keys() & segment.parameters.keys():
            parameters[name] = Piece(parameters[name].value, (self.constants[name], parameters[name].data))
        return segment._replace(parameters=parameters)

    def after(self, periods: Float[Array, " *lane"]) -> "Timeline":
        """Return one forcing period as it is after so many `periods`: without the events that have not yet begun."""
        moves = []
        for share, wait in self.segments.moves:
            assert wait is not None
            begun = wait <= periods
            moves.append(Move(share * (begun if share.ndim == begun.ndim else begun[:, None]), wait))
        return self._replace(segments=self.segments._replace(moves=tuple(moves)))


def present(t: Scalar | float, parameters: Parameters) -> dict[str, PyTree]:
    """Return the value of each constant and each piece at time `t`."""
    return {name: v.value(t, v.data) if isinstance(v, Piece) else v for name, v in parameters.items()}  # type: ignore[arg-type]


def is_forced(timeline: Timeline) -> Bool[Array, ""]:
    """Return whether any event moves anyone, or any schedule changes, within one lane's timeline."""

    def sampled(segment: Segment) -> list[Array]:
        parameters = timeline.with_constants(segment).parameters
        values = [present(segment.start + share * segment.length, parameters) for share in (0.1, 0.5, 0.8)]
        return [jnp.stack([each[name] for each in values]) for name in segment.parameters]

    segments = timeline.segments
    real = segments.length > TIE
    forced = [jnp.any(move.share != 0) for move in segments.moves]
    for values in jax.vmap(sampled)(segments):
        first = values[jnp.argmax(real), 0]
        changed = jnp.abs(values - first[None, None]) > 1e-12 * jnp.abs(first)[None, None]
        forced.append(jnp.any(along_rows(real, values) & changed))
    return jnp.any(jnp.array([False, *forced]))
