"""What a model's events do to its people, as opposed to its flows, which act all the time."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, NamedTuple

from jaxseir.ages import Bands
from jaxseir.arrays import PerGroup, Value
from jaxseir.errors import InputError

#: The totals of the doses that are given, whether or not they are needed. With a space, no flow can have these names.
ROUTINE_DOSES, CAMPAIGN_DOSES = DOSES_GIVEN = "routine doses", "campaign doses"
#: The kind of campaign that every model with an immune compartment has.
VACCINATION = "vaccination"


class Transfer(NamedTuple):
    """One thing that an event does, to a share of each group.

    Attributes:
        name: The total to which it adds the people concerned. Several transfers may add to one total.
        action: With "move", that share of `source` goes to `target`. The others act on everyone in the population of
            `source`. With "count", that share of them is only counted. With "age", it goes on to the next group. With
            "birth", as many as that share are born into the first group of `target`.
        source: A compartment.
        target: A compartment, for a move or a birth.
        doses: Whether the people who move were made immune by a dose.
    """

    name: str
    action: Literal["move", "count", "age", "birth"]
    source: str
    target: str | None = None
    doses: bool = False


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


def campaign_kinds(given: Mapping[str, object], place: str) -> dict[str, dict[str, str]]:
    """Read a model's `campaigns`. Each kind's moves are put in an order in which nobody takes two of them."""
    kinds = given if any(isinstance(moves, Mapping) for moves in given.values()) else {VACCINATION: given}
    ordered: dict[str, dict[str, str]] = {}
    for kind, moves in kinds.items():
        if not (str(kind).isidentifier() and isinstance(moves, Mapping) and moves):
            raise InputError(f"{place}: campaigns[{kind!r}] = {moves!r}. Give one word, and a dict like {{'S': 'V'}}.")
        left, ordered[kind] = dict(moves), {}
        while left:
            source = next((source for source, target in left.items() if target not in left), None)
            if source is None:
                raise InputError(f"{place}: the campaign moves {left} go round in a circle. Leave one out.")
            ordered[kind][source] = left.pop(source)
    return ordered
