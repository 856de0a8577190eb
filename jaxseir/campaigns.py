"""A scenario's campaigns, as the user describes them."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxseir.ages import Bands
from jaxseir.arrays import Value, traced
from jaxseir.schedules import Fields, Given

#: In a wide band some children outgrow a campaign early and miss it. A programme's bands are therefore this narrow, in
#: years, over the ages of its campaigns. Past the second age, a campaign is so wide that few outgrow it between rounds.
NARROW, NARROW_UNTIL = 0.25, 10


class Campaign(Fields):
    """Doses for the share `coverage` of some ages or groups, which work in the share `efficacy` of those who need them.

    It is held on its `dates`, or from `first` and then `every` so many years, until `last` or else for ever. `ages` is
    [from, until], or [from] for everyone older. `kind` picks one of the model's kinds of campaign. A `correlation`
    above 0 sends its doses to those who have had a routine dose, and one below 0 to those who have not. It is held only
    in its `places`, if it names any. A `coverage` that differs by place has a row for each round, or one for all.

    The last two fields are not the user's. `rounds` counts those up to `last`, which must be known before tracing.
    `share` may give the part of each group that is meant, in place of `ages` or `groups`.
    """

    fields: ClassVar = {
        "coverage": ("fraction", 0), "efficacy": ("fraction", 0), "dates": ("time", 1), "first": ("time", 0),
        "every": ("time", 0), "last": ("time", 0), "ages": ("time", 1), "correlation": ("real", 0),
    }  # fmt: skip
    coverage: Given
    efficacy: Given = 1.0
    dates: Given = None
    first: Given = None
    every: Given = None
    last: Given = None
    ages: Given = None
    correlation: Given = None
    groups: tuple[str, ...] | None = eqx.field(static=True, default=None)
    places: tuple[str, ...] | None = eqx.field(static=True, default=None)
    kind: str | None = eqx.field(static=True, default=None)
    name: str | None = eqx.field(static=True, default=None)
    rounds: int | None = eqx.field(static=True, default=None)
    share: Given = None

    @property
    def period(self) -> Value | None:
        """The years between rounds, if they go on for ever."""
        return self.every if self.last is None else None

    @property
    def times(self) -> Value:
        """The calendar time of each round, or of the first if they go on for ever."""
        return self.dates if self.dates is not None else self.first + self.every * np.arange(self.rounds or 1)

    def by_round(self, places: tuple[str, ...]) -> Value:
        """Return the coverage of each round, and if the scenario has `places` of each round in each."""
        xp = jnp if traced(self.coverage) else np
        if not places:
            return xp.broadcast_to(self.coverage, self.times.shape)
        coverage = self.coverage if np.ndim(self.coverage) == 2 else xp.reshape(self.coverage, (-1, 1))
        held = np.isin(places, self.places) if self.places else np.ones(len(places))
        return xp.broadcast_to(coverage * held[None], (len(self.times), len(places)))

    def reach(self, groups: tuple[str, ...]) -> Value:
        """Return the share of each of the scenario's `groups` that the campaign is meant for."""
        if self.share is not None:
            return self.share
        if self.groups is not None:
            return 1.0 * np.isin(groups, self.groups)
        if self.ages is None or (bands := Bands.labelled(groups)) is None:
            return np.ones((len(groups),) if groups else ())
        older = bands.share_from(self.ages[1]) if len(self.ages) > 1 else 0.0
        return (jnp if traced(self.ages) else np).maximum(bands.share_from(self.ages[0]) - older, 0.0)


def names_a_list(given: object) -> bool:
    """Return whether any of some campaigns, as a user gave them, names a file."""
    campaigns = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(each, Mapping) and "file" in each for each in campaigns)


def campaign_name(number: int) -> str:
    """Return the head of the PATHs into one of a scenario's campaigns."""
    return f"campaign[{number}]"
