"""Events, at which people move all at once: a pulse, a campaign, or the monthly step of a model's cohorts.

The engine takes any number of them. Those that fall at the same time act one after the other.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.ages import Bands
from jaxseir.arrays import Scalar, Tree, Value, traced
from jaxseir.campaigns import Campaign
from jaxseir.errors import warn
from jaxseir.models.cohorts import Cohorts, Record, earlier_values, last_step, past_of
from jaxseir.models.flows import Operand, dense
from jaxseir.models.model import Model
from jaxseir.models.structure import structure
from jaxseir.models.transfers import CAMPAIGN_DOSES, Transfer
from jaxseir.schedules import JumpSeries, Pulse

if TYPE_CHECKING:
    from jaxseir.models.placed import Placed

Shares = Float[Array, " occurrence *group"]

#: A model's cohorts have been stepping since this calendar time, which is before any run begins.
_LONG_AGO = -2048.0


@dataclass(frozen=True, eq=False)
class Event(abc.ABC):
    """One event of a scenario that has this `model`, these `groups`, these `parameters` and this `record`."""

    name: str
    model: Model
    groups: tuple[str, ...]
    parameters: Mapping[str, Operand]
    record: Record | None

    @property
    @abc.abstractmethod
    def period(self) -> Value | None:
        """The years after which each occurrence repeats, for ever. Without a period each happens once."""

    @property
    @abc.abstractmethod
    def transfers(self) -> tuple[Transfer, ...]:
        """What the event does, in order."""

    @abc.abstractmethod
    def jump_series(self) -> JumpSeries:
        """Return the first calendar time of each occurrence."""

    def shares(self, t: Scalar) -> list[Shares]:
        """Return the share that each transfer takes, for an occurrence at the calendar time `t`."""
        return self._in_each_place(lambda event: event.own_shares(t))

    @abc.abstractmethod
    def own_shares(self, t: Scalar) -> list[Shares]:
        """Return the `shares` of an event that is in one place."""

    def in_place(self, placed: "Placed", number: Value) -> Self:
        """Return the event as it is in one of its places."""
        parameters, record = (
            placed.values_in_place(self.parameters, number),
            record_in_place(placed, self.record, number),
        )
        return dataclasses.replace(self, model=placed.model, parameters=parameters, record=record)

    def _in_each_place(self, function: Callable[[Self], Tree]) -> Tree:
        """Lay the shares that a function gives in each place end to end."""
        if (placed := self.model.placed) is None:
            return function(self)
        each = jax.vmap(lambda number: function(self.in_place(placed, number)), out_axes=1)(jnp.arange(placed.grid[0]))
        return jax.tree.map(lambda shares: shares.reshape(len(shares), -1), each)


@dataclass(frozen=True, eq=False)
class MassDosing(Event):
    """Doses for a share of everyone, whatever their state, in each population from which the event moves anyone."""

    def dosed(self) -> Shares:
        """Return the share of each group that gets a dose in each occurrence."""
        return self._in_each_place(lambda event: event.offered()[0])

    @abc.abstractmethod
    def offered(self) -> tuple[Shares, Value | float]:
        """Return who is `dosed` in an event that is in one place, and the share of doses that work."""

    @property
    def correlation(self) -> Value | None:
        """How strongly the doses go to those who have had a routine dose, from -1 to 1, if they do."""
        return None

    def own_shares(self, t: Scalar) -> list[Shares]:
        (dosed, efficacy), cohorts, bands = self.offered(), self.model.cohorts, Bands.labelled(self.groups)
        if self.model.unreached is None:
            return [dosed if each.action == "count" else jnp.asarray(dosed * efficacy) for each in self.transfers]
        unreached: Value = dense(self.parameters[self.model.unreached], dosed.shape[1:])
        if cohorts and bands:
            unreached = cohorts.unreached(unreached, past := past_of(cohorts, bands, self.record, t))
        within_reach = 1 - unreached[None]
        dosed, within_reach = jnp.where(dosed > within_reach, within_reach, dosed), jnp.maximum(within_reach, 1e-12)
        reached, holder = [dosed / within_reach] * 2, None
        if cohorts and bands and self.correlation is not None:
            name, holder = cohorts.routine
            had = cohorts.recorded(bands, earlier_values(self.parameters, last_step(bands, t)), past)[name]
            reached = _correlated(reached[0], had / within_reach, self.correlation)
        return [
            dosed if each.action == "count" else reached[each.source == holder] * efficacy for each in self.transfers
        ]

    def _transfers(self, total: str, kind: str | None) -> tuple[Transfer, ...]:
        kind, moves = self.model.campaign_moves(kind)
        shape = (len(self.groups),) if self.groups else ()
        _check_populations(model := self.model.in_one_place(), shape, moves)
        found = structure(model, shape, tuple(moves.items()))
        one_of_each = {found.population_of(source): source for source in reversed(list(moves))}
        counted = (Transfer(CAMPAIGN_DOSES, "count", source) for source in one_of_each.values())
        moved = (Transfer(f"{total}_{kind}", "move", source, target, True) for source, target in moves.items())
        return *counted, *moved


def record_in_place(placed: "Placed", record: Record | None, number: Value | int) -> Record | None:
    """Return the record of one place's cohorts."""
    return record and Record(
        record.time, {k: placed.in_place("population", v, number) for k, v in record.shares.items()}
    )


def pulse_in_place(placed: "Placed", pulse: Pulse, number: Value | int) -> Pulse:
    """Return a pulse as it is in one place."""
    if np.ndim(pulse.reach) <= len(placed.shape):
        return pulse
    return dataclasses.replace(pulse, reach=placed.in_place("population", pulse.reach * np.ones(placed.grid), number))


def campaign_in_place(placed: "Placed", campaign: Campaign, number: Value | int) -> Campaign:
    """Return a campaign as it is in one place."""
    xp = jnp if traced((number, campaign.coverage)) else np
    coverage = xp.take(campaign.by_round(placed.places.names), number, 1)
    return dataclasses.replace(campaign, coverage=coverage[0, ...] if campaign.dates is None else coverage, places=None)


def _correlated(coverage: Shares, had: Value, correlation: Value) -> list[Shares]:
    """Return a campaign's coverage of those without a routine dose, and of the share who `had` one.

    At a correlation of 1 the second are all dosed before any of the first, and at -1 the other way round. In between,
    that order is mixed with independence. The number of doses stays the same.
    """
    had = jnp.clip(had, 1e-12, 1 - 1e-12)
    most, fewest = jnp.minimum(coverage, had), jnp.maximum(coverage + had - 1, 0)
    excess = correlation * jnp.where(correlation >= 0, most - coverage * had, coverage * had - fewest)
    return [jnp.clip(coverage + change, 0, 1) for change in (-excess / (1 - had), excess / had)]


def _check_populations(model: Model, shape: tuple[int, ...], moves: Mapping[str, str]) -> None:
    """Warn if the default for a model's `campaigns` merges populations, as by turning men into immune women."""
    if not model.campaigns and len(set(map(structure(model, shape).population_of, moves))) > 1:
        warn(
            f"Model {model.name!r}: doses move people from {' and '.join(moves)}, which are in different populations, "
            f"all to {model.immune}. Give the model campaigns=, to say where those from each should go."
        )


@dataclass(frozen=True, eq=False)
class PulseEvent(MassDosing):
    pulse: Pulse

    @property
    def period(self) -> Value:
        return self.pulse.period

    @property
    def transfers(self) -> tuple[Transfer, ...]:
        return self._transfers("pulse", None)

    def jump_series(self) -> JumpSeries:
        return JumpSeries(self._occurrences()[1], 1)

    def in_place(self, placed: "Placed", number: Value) -> Self:
        return dataclasses.replace(super().in_place(placed, number), pulse=pulse_in_place(placed, self.pulse, number))

    def offered(self) -> tuple[Shares, float]:
        reach = jnp.broadcast_to(self.pulse.reach, (len(self.groups),) if self.groups else ())
        return jnp.multiply.outer(self._occurrences()[0], reach), 1.0

    def _occurrences(self) -> list[Float[Array, " occurrence"]]:
        return list(jnp.broadcast_arrays(jnp.atleast_1d(self.pulse.fraction), jnp.atleast_1d(self.pulse.at)))


@dataclass(frozen=True, eq=False)
class CampaignEvent(MassDosing):
    campaign: Campaign

    @property
    def period(self) -> Value | None:
        return self.campaign.period

    @property
    def transfers(self) -> tuple[Transfer, ...]:
        return self._transfers("campaign", self.campaign.kind)

    @property
    def correlation(self) -> Value | None:
        return self.campaign.correlation

    def jump_series(self) -> JumpSeries:
        return JumpSeries(jnp.asarray(self.campaign.times), 1)

    def in_place(self, placed: "Placed", number: Value) -> Self:
        campaign = campaign_in_place(placed, self.campaign, number)
        return dataclasses.replace(super().in_place(placed, number), campaign=campaign)

    def offered(self) -> tuple[Shares, Value]:
        coverage = self.campaign.by_round(())
        return jnp.multiply.outer(coverage, self.campaign.reach(self.groups)), self.campaign.efficacy


@dataclass(frozen=True, eq=False)
class CohortEvent(Event):
    cohorts: Cohorts
    bands: Bands

    @property
    def period(self) -> Value:
        return np.asarray(self.bands.widths[0])

    @property
    def transfers(self) -> tuple[Transfer, ...]:
        return self.cohorts.transfers

    def jump_series(self) -> JumpSeries:
        return JumpSeries(jnp.array([_LONG_AGO]), 1)

    def own_shares(self, t: Scalar) -> list[Shares]:
        past = past_of(self.cohorts, self.bands, self.record, t)
        shares = self.cohorts.shares(self.bands, earlier_values(self.parameters, t), past)
        return [jnp.broadcast_to(share, (1, len(self.bands))) for share in shares]
