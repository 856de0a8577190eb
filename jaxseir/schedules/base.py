"""What every schedule is.

A solver never asks a schedule for its value at a jump, where rounding would pick the side. It counts the jumps that
it has crossed, asks once for the smooth `piece` that follows, and evaluates that piece. Counting also keeps the
derivative in the time of a jump right where two jumps coincide.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from jaxseir.arrays import PerGroup, Scalar, Value
from jaxseir.units import Unit, shown

#: A field holds whatever the user wrote, such as "2 / day", until a scenario turns it into a checked array.
Given: TypeAlias = Any
#: For each of a schedule's series of jumps, how many have been crossed.
Crossed: TypeAlias = Int[Array, " series"]


class JumpSeries(NamedTuple):
    """The jumps of something periodic. Each series begins at `first`, and has evenly spaced jumps after it."""

    first: Float[Array, " series"]
    count_per_period: int


class Fields(eqx.Module):
    """Values that PATHs can name."""

    #: Each field's unit and number of axes. "level" is the unit of the parameter that is scheduled.
    fields: ClassVar[dict[str, tuple[Unit | Literal["level"], int]]]

    def __repr__(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        values = (f"{name}={shown(value)}" for name, value in given if value is not None)
        return f"{type(self).__name__}({', '.join(values)})"


class Schedule(Fields):
    """A function of time that is smooth between jumps. Calling it gives its values at any times."""

    kind: ClassVar[str]

    @abc.abstractmethod
    def crossed(self, t: Scalar) -> Crossed:
        """Count the jumps of each series that lie at or before `t`."""

    @abc.abstractmethod
    def piece(self, crossed: Crossed) -> PyTree:
        """Return the arrays that `value` needs until the next jump."""

    def shared(self) -> PyTree:
        """Return any arrays that are too many to copy into each piece. `value` then gets them paired with the piece."""
        return None

    def whole_piece(self, crossed: Crossed) -> PyTree:
        """Return all that `value` needs until the next jump."""
        return self.piece(crossed) if (shared := self.shared()) is None else (shared, self.piece(crossed))

    @staticmethod
    def value(t: Scalar, piece: PyTree) -> PerGroup:
        """Return the value at `t` on a piece. The piece of a piecewise-constant schedule is its value."""
        return piece

    @abc.abstractmethod
    def highest(self) -> float:
        """Return the largest value that the schedule ever takes."""

    def check(self, place: str) -> None:
        """Raise `InputError` if the fields, each valid alone, do not make a schedule."""

    def __call__(self, t: ArrayLike | list[float]) -> Array:
        return _values_at(self, jnp.asarray(t, dtype=float))


@jax.jit
def _values_at(schedule: Schedule, times: Array) -> Array:
    values = jax.vmap(lambda t: schedule.value(t, schedule.whole_piece(schedule.crossed(t))))(times.ravel())
    return values.reshape(times.shape + values.shape[1:])


class Periodic(Schedule):
    """A schedule that repeats every `period`."""

    if TYPE_CHECKING:  # Each kind declares it as its last field.

        @property
        def period(self) -> Given: ...

    def jump_series(self) -> JumpSeries:
        """Return the times at which the schedule, or one of its first three derivatives, jumps."""
        return JumpSeries(jnp.zeros(0), 1)

    def crossed(self, t: Scalar) -> Crossed:
        first, count = self.jump_series()
        return jnp.floor((t - first) / self.period * count + 1e-12).astype(int) + 1


def levels_of(schedule: Schedule) -> list[str]:
    """Name the fields that a schedule is in proportion to, if they are all multiplied together."""
    return [key for key, (unit, _) in schedule.fields.items() if unit == "level" or key == "scale"]


def highest(value: Value | Schedule) -> float:
    """Return the largest that a constant or a schedule ever is."""
    return value.highest() if isinstance(value, Schedule) else float(np.max(value))
