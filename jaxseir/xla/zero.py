"""A zero that is known while tracing.

XLA may not simplify 0 * x, since x could be NaN, so a model pays in every stage for each flow that its scenario
leaves out. Passing a `Zero` for such a parameter removes those terms before XLA sees them.
"""

from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from jaxseir.xla.switches import PLAIN

Other = TypeVar("Other")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Zero:
    """The number 0, which supports arithmetic and nothing else."""

    __array_ufunc__ = None  # This makes NumPy hand `array * zero` to __rmul__.

    def __add__(self, other: Other) -> Other:
        return other

    def __sub__(self, other: jax.Array) -> jax.Array:
        return -other

    def __mul__(self, other: object) -> "Zero":
        return self

    def __neg__(self) -> "Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __truediv__ = __mul__

    def __eq__(self, other: object) -> bool:
        # `p.rate == 0` in a model must not come out as False.
        if isinstance(other, int | float | jax.Array):
            raise TypeError("Zero supports arithmetic only")
        return isinstance(other, Zero)

    def __hash__(self) -> int:
        return 0


def known_zero() -> Zero | np.ndarray:
    """Return what stands in a kernel for a parameter that is 0."""
    return np.zeros(()) if PLAIN else Zero()
