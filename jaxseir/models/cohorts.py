"""People who are born and grow older in steps: what a model declares of them, and the record of their past.

`scenario.cohorts` checks a scenario against this, `io.cohorts` makes its bands, and `events` takes the steps.
"""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.ages import Bands
from jaxseir.arrays import PerGroup, Value
from jaxseir.models.flows import Operand
from jaxseir.models.transfers import Transfer
from jaxseir.schedules import Schedule
from jaxseir.units import TIE
from jaxseir.xla import Zero

#: The years of age over which a record takes the people of the last, open band to be spread.
_OPEN_BAND = 30.0

#: Gives the value that a parameter had so many years ago.
Earlier = Callable[[str, Value | float], Value]


class Record(NamedTuple):
    """What each band has been through, as `shares` of its people by name, just after the step at a calendar `time`."""

    time: Value
    shares: dict[str, Value]


class Past(NamedTuple):
    """A record that is so many `years` old, with its `shares` carried along to the bands that its people are now in.

    Whoever was born since has the shares of a newborn. Without a record that is everyone, and the years are endless.
    """

    years: Value | float
    shares: Mapping[str, Value | float]


class Cohorts(abc.ABC):
    """How a model's people are born and grow older in steps, and what happens to them at given ages.

    Continuous ageing reaches each age only on average. In steps as long as the youngest band is wide, everyone in a
    band of that width has exactly the same age.
    """

    transfers: ClassVar[tuple[Transfer, ...]]
    #: The parameters for the ages at which something is due. The bands must keep exact ages up to those.
    age_parameters: ClassVar[tuple[str, ...]]
    #: The parameters that the steps read, and those among them that are about vaccination.
    parameters: ClassVar[tuple[str, ...]]
    vaccination: ClassVar[tuple[str, ...]]
    #: The share in a `Record` of those who have had a routine dose, and the susceptible compartment that holds them.
    routine: ClassVar[tuple[str, str]]
    #: The shares in a `Record`, with the value that each has at birth.
    at_birth: ClassVar[Mapping[str, float]]

    @abc.abstractmethod
    def shares(self, bands: Bands, earlier: Earlier, past: Past) -> list[PerGroup]:
        """Return the share of each band for each of the `transfers`, in a step that is due now."""

    @abc.abstractmethod
    def recorded(self, bands: Bands, earlier: Earlier, past: Past) -> dict[str, PerGroup]:
        """Return the shares of the record just after that step."""

    @abc.abstractmethod
    def unreached(self, share: Value, past: Past) -> Value:
        """Return the share of each band that no dose reaches, if it is this `share` for those not yet decided."""

    @abc.abstractmethod
    def check(self, bands: Bands, values: Mapping[str, Value]) -> None:
        """Refuse parameters that do not fit the bands or each other, given their `values` at one time."""


def earlier_values(parameters: Mapping[str, Operand], t: Value) -> Earlier:
    """Return the function that gives each parameter so many years before the calendar time `t`."""

    def earlier(name: str, years: Value | float) -> Value:
        value = parameters[name]
        if isinstance(value, Schedule):  # A table's row that begins just now counts.
            return value(t - years + 2 * TIE)
        return jnp.zeros(()) if isinstance(value, Zero) else value

    return earlier


def last_step(bands: Bands, t: Value | float) -> Value:
    """Return the calendar time of the cohorts' last step, which may be one that is due at `t` itself."""
    return (t + 2 * TIE) // bands.widths[0] * bands.widths[0]


def past_of(cohorts: Cohorts, bands: Bands, record: Record | None, t: Value) -> Past:
    """Carry a record on to the calendar time `t`. Within a wide band, its people are taken to be evenly spread."""
    if record is None:
        return Past(np.inf, cohorts.at_birth)
    years, edges = last_step(bands, t) - record.time, np.append(bands.low, bands.low[-1] + _OPEN_BAND)

    def carried(shares: Value, at_birth: float) -> Value:
        below_each_edge = jnp.append(0, jnp.cumsum((shares - at_birth) * np.diff(edges)))
        return at_birth + jnp.diff(jnp.interp(edges - years, edges, below_each_edge)) / np.diff(edges)

    return Past(years, {name: carried(record.shares[name], value) for name, value in cohorts.at_birth.items()})
