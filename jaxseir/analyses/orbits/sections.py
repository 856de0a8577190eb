"""States in coordinates that suit Newton's method.

A section has a row for each compartment and one more, the level. Uninfected rows are shares of the population, and
infected rows are shares of the infected. The level is the logarithm of the infected's share, so a trough of any depth
is an ordinary number. Shares pass through asinh, which is logarithmic when they are large and still smooth at 0.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxseir.arrays import ArrayT, along_rows

#: A level from which infection cannot grow to matter within a forcing period.
NO_INFECTION = -5000.0
_LINEAR_BELOW = 1e-3

Section = Float[np.ndarray, " coordinate"]
ConsecutiveSections = Float[np.ndarray, "section coordinate"]


class Coordinates(NamedTuple):
    """Marks the infected rows, and gives each row's unit: 1 for people, and a typical level for a reservoir.

    The methods take rows along the first axis, and work in NumPy unless `xp` is `jax.numpy`.
    """

    infected: Bool[np.ndarray, " row"]
    units: Float[np.ndarray, " row"]

    def encode(self, shares: ArrayT, log_scale: ArrayT | float = 0.0, xp: ModuleType = np) -> ArrayT:
        """Return sections, from shares of the population whose infected rows lack a factor of exp(`log_scale`)."""
        shares, infected = shares / along_rows(self.units, shares), along_rows(self.infected, shares)
        cases = xp.sum(shares * infected, axis=0)
        rows = xp.arcsinh(shares / xp.where(infected, cases, 1.0) / _LINEAR_BELOW)
        return xp.concatenate([rows, (xp.log(cases) + log_scale)[None]])

    def decode(self, sections: ArrayT, log_scale: ArrayT | float = 0.0, xp: ModuleType = np) -> ArrayT:
        """Undo `encode`."""
        factor = xp.where(along_rows(self.infected, sections), xp.exp(sections[-1] - log_scale), 1.0)
        return _LINEAR_BELOW * xp.sinh(sections[:-1]) * factor * along_rows(self.units, sections)
