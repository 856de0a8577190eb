"""A zero that is known while tracing.

XLA may not simplify 0 * x, since x could be NaN, so a model pays in every stage for each flow that its
scenario leaves out. Passing `ZERO` for such a parameter removes those terms before XLA sees them.
"""

from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Zero:
    __array_ufunc__ = None  # Makes NumPy hand `array * ZERO` to __rmul__.

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, other: Any) -> "Zero":
        return self

    def __neg__(self) -> "Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __truediv__ = __mul__

    def __eq__(self, other: object) -> bool:
        # `p.rate == 0` in a model must not come out as False.
        if isinstance(other, int | float | jax.Array):
            raise TypeError("ZERO supports arithmetic only")
        return isinstance(other, Zero)

    def __hash__(self) -> int:
        return 0


ZERO = Zero()
