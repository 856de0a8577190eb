"""Events, at which a share of one compartment moves to another all at once.

The engine takes any number of them. A scenario's [pulse] is one.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import Value
from jaxseir.schedules import JumpSeries, Pulse


class Event(eqx.Module):
    """At each calendar time in `at`, the matching `fraction` of `source` moves to `target`.

    With a `period` each occurrence repeats for ever after, and without one it happens once. `reach` is the share of
    each group that the event is offered to. `doses` marks vaccination. Events that fall at the same time act one
    after the other, in the order in which the scenario lists them.
    """

    name: str = eqx.field(static=True)
    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    fraction: Value | float
    at: Value | float
    period: Value | float | None = None
    reach: Value | float = 1.0
    doses: bool = eqx.field(static=True, default=False)

    @classmethod
    def of_pulse(cls, pulse: Pulse, susceptible: str, immune: str) -> "Event":
        """Return the event that a scenario's [pulse] stands for."""
        return cls("pulse", susceptible, immune, pulse.fraction, pulse.at, pulse.period, pulse.reach, doses=True)

    @property
    def total_name(self) -> str:
        """The name under which a result reports the people who were moved."""
        return f"{self.name}_vaccination" if self.doses else self.name

    def jumps(self) -> JumpSeries:
        """Return the first time of each occurrence."""
        return JumpSeries(self._occurrences()[1], 1)

    def shares(self, shape: tuple[int, ...]) -> Float[Array, " occurrence *group"]:
        """Return the share of each group that each occurrence moves, for compartments of this `shape`."""
        return jnp.multiply.outer(self._occurrences()[0], jnp.broadcast_to(self.reach, shape))

    def _occurrences(self) -> list[Float[Array, " occurrence"]]:
        return jnp.broadcast_arrays(jnp.atleast_1d(self.fraction), jnp.atleast_1d(self.at))
