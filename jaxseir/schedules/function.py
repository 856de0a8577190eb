"""A schedule that is the user's own function of time."""

import operator
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxseir.arrays import PerGroup, Scalar, traced
from jaxseir.errors import InputError
from jaxseir.pytrees import Skeleton, closure_as_pytree
from jaxseir.schedules.base import Crossed, Given, JumpSeries, Periodic
from jaxseir.units import LARGEST, shown

#: The years by which `f` is read inside a piece, so that rounding cannot put a time on the other side of a jump.
_CLEAR_OF_A_JUMP = 1e-11
#: The times in a period at which a function is checked.
_SAMPLES = 365


class _Callable(eqx.Module):
    """A user's function of time, with its weights in one vector."""

    weights: Given
    skeleton: Skeleton = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Array:
        return jnp.asarray(self.skeleton.filled(self.weights)(t), float)


class Function(Periodic):
    """A value that is any function of time, such as a neural network.

    If `f` is a pytree, as an Equinox module is, its arrays are its `weights`. They are differentiated like any other
    value of a scenario, and the PATH `beta.weights` names them all as one list.

    Args:
        f: A pure JAX function of one time in years.
        period: The time after which the value repeats. `f` is read only from 0 to this time. With None it does not
            repeat, and `f` is given the calendar time.
        jumps: The times at which `f` jumps or has a kink, so that no step crosses them.

    Attributes:
        f: The function, with the present `weights`.
        weights: The numbers in its arrays, or None if it has none.

    Raises:
        InputError: `f` is not a JAX function of one time.
    """

    kind = "function"
    fields: ClassVar = {"weights": ("real", 1), "period": ("time", 0), "jumps": ("time", 1)}
    weights: Given
    period: Given
    jumps: Given
    skeleton: Skeleton = eqx.field(static=True, repr=False)

    def __init__(self, f: Callable[[Scalar], ArrayLike], period: Given = 1, jumps: Given = ()) -> None:
        skeleton, weights = Skeleton.of(f, numbers=False)
        try:
            closed = closure_as_pytree(lambda weights, t: _Callable(weights, skeleton)(t), weights, 0.0)
        except Exception as error:  # A user's function may raise anything.
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                f"Function's f must take one time and compute with jax.numpy, but it raises {cause}"
            ) from error
        if traced(closed):  # It closes over values that are being traced, which must become weights too.
            skeleton, weights = Skeleton.of(jax.tree_util.Partial(operator.call, closed, weights), numbers=False)
        self.weights, self.skeleton, self.period = weights if len(weights) else None, skeleton, period
        self.jumps = None if isinstance(jumps, list | tuple) and not jumps else jumps

    @classmethod
    def unchecked(
        cls, f: Skeleton | Callable[[Scalar], Array], period: Given, jumps: Given, weights: Given = None
    ) -> Self:
        """Make one from a plain function or a skeleton, and from numbers that have been read already."""
        made, skeleton = object.__new__(cls), f if isinstance(f, Skeleton) else Skeleton.of(f, numbers=False)[0]
        vars(made).update(weights=weights, period=period, jumps=jumps if np.size(jumps) else None, skeleton=skeleton)
        return made

    def __repr__(self) -> str:
        name = getattr(self.f, "__name__", type(self.f).__name__)
        jumps = "" if self.jumps is None else f", jumps={shown(self.jumps)}"
        return f"Function({name} with {self.skeleton.size} weights, period={shown(self.period)}{jumps})"

    @property
    def f(self) -> Callable[[Scalar], Array]:
        return self.skeleton.filled(self.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one time."""
        return jax.eval_shape(_Callable.__call__, self.shared(), 0.0).shape

    def shared(self) -> _Callable:
        return _Callable(self.weights, self.skeleton)

    def jump_series(self) -> JumpSeries:
        """Without a period, each series has only its first jump. With one, the period's own end comes first."""
        given = jnp.zeros(0) if self.jumps is None else jnp.asarray(self.jumps, float)
        return JumpSeries(given if self.period is None else jnp.append(0.0, given), 1)

    def crossed(self, t: Scalar) -> Crossed:
        return (t >= self.jump_series().first).astype(int) if self.period is None else super().crossed(t)

    def piece(self, crossed: Crossed) -> PyTree:
        """Return the time from which `f` counts, and in its own time the jumps on either side."""
        first = self.jump_series().first
        if self.period is None:
            last = jnp.max(jnp.where(crossed > 0, first, -LARGEST), initial=-LARGEST)
            return jnp.zeros(()), last, jnp.min(jnp.where(crossed > 0, LARGEST, first), initial=LARGEST)
        following = first + (crossed - crossed[0] + 1) * self.period
        return (crossed[0] - 1) * self.period, jnp.max(following) - self.period, jnp.min(following)

    @staticmethod
    def value(t: Scalar, piece: PyTree) -> PerGroup:
        f, (origin, last, following) = piece
        inside = jnp.clip(t - origin, last + _CLEAR_OF_A_JUMP, following - _CLEAR_OF_A_JUMP)
        return f(t - origin + jax.lax.stop_gradient(inside - (t - origin)))

    def sampled(self, start: float = 0.0) -> Float[np.ndarray, " time *shape"]:
        """Return the values through one period, or without one through the year from `start`."""
        with jax.ensure_compile_time_eval():
            return np.asarray(self(start + (np.arange(_SAMPLES) + 0.5) / _SAMPLES * float(self.period or 1)))

    def highest(self) -> float:
        return float(np.max(np.nan_to_num(self.sampled())))

    def check(self, place: str) -> None:
        if self.period is None:
            return
        if self.jumps is not None and np.max(self.jumps) > self.period:
            raise InputError(
                f"{place}.jumps holds {np.max(self.jumps):g}. Give times within its period of {self.period:g}."
            )
        if not np.isfinite(self.sampled()).all():
            raise InputError(f"{place} is not a finite number at some times. Look in its function for an overflow.")

    def repeats_itself(self) -> bool:
        """Return whether `f` itself has the period, so that reading only one period of it changes nothing."""
        times = (np.arange(_SAMPLES) + 0.318) / _SAMPLES * self.period
        with jax.ensure_compile_time_eval():
            first, second = (np.asarray(_read_at(self.shared(), times + shift)) for shift in (0, self.period))
        return bool(np.allclose(first, second, rtol=1e-7, atol=1e-9 * np.abs(first).max()))


_read_at = jax.jit(lambda f, times: jax.vmap(f)(times))
