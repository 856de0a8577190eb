"""What must be added up along the course of a model to give some of its measures."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.analyses.prices import Prices
from jaxseir.arrays import PerGroup, PerLane, Scalar, Value, along_rows
from jaxseir.core.integrate import Observer, State
from jaxseir.core.timeline import Segment
from jaxseir.errors import InputError, suggest
from jaxseir.events import MassDosing
from jaxseir.models.flows import Operand, dense
from jaxseir.models.transfers import DOSES_GIVEN
from jaxseir.periodic.bounds import turning_value
from jaxseir.periodic.thresholds import check_infections_are_known
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import all_events
from jaxseir.solve.equations import ModelEquations
from jaxseir.system import troughs
from jaxseir.system.hosts import death_flows, warn_of_uncounted
from jaxseir.system.system import System
from jaxseir.units import TIE
from jaxseir.xla import lanes

if TYPE_CHECKING:
    from jaxseir.analyses.outcomes import Tally

OUTBREAKS, PEAK = "outbreak_probability", "peak_infected"
#: The measures of the orbit without infection, and those of what vaccination takes.
THRESHOLDS = ("r0", "r0_sup", OUTBREAKS)
SPENDING = ("effort", "effort_squared", "doses", "doses_given", "cost")
_GENERAL = ("infections", "deaths", *SPENDING, PEAK, *THRESHOLDS)


@dataclass(frozen=True)
class _Mean:
    """The integrand of a compartment or an output, or with a `power` that of a rate over the people who have it."""

    name: str
    power: int = 0

    def __call__(self, system: System, state: Mapping[str, PerGroup], values: Mapping[str, Operand]) -> PerGroup:
        if self.power:
            people = sum(state[name] for name in system.hosts)
            rate = values.get(self.name, values.get(str(system.model.parameters[self.name].default)))
            rate = system.model.placed.by_row(rate) if system.model.placed else rate
            return dense(rate, system.shape) ** self.power * people / jnp.sum(people)
        found = state[self.name] if self.name in state else system.model.measure(state, values)[self.name]
        return jnp.broadcast_to(found / (1 if found.ndim else system.groups), system.shape)


class Counting(NamedTuple):
    """The equations that count some measures, and for each of those the totals that it is made of.

    The totals are those that the equations count, and then the `outcomes`, which weigh them by group.
    """

    equations: ModelEquations
    parts: tuple[tuple[str, tuple[str, ...]], ...]
    outcomes: tuple[tuple[str, "Tally"], ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, names: Iterable[str], rate: str) -> "Counting":
        """Refuse a measure that the model does not have. `rate` names the vaccination rate, or is "" for none."""
        known, names = _tallies(scenario), list(names)
        outcomes = {name: known[name] for name in names if name in known}
        parts = {name: _parts(scenario, name, rate) for name in names if name not in outcomes}
        needed = (*parts.values(), *(tally.flows for tally in outcomes.values()))
        each = list(dict.fromkeys(part for own in needed for part in own))
        parts |= {name: (name,) for name in outcomes}
        integrands = tuple((str(part), part) for part in each if isinstance(part, _Mean))
        equations = ModelEquations(System.of(scenario), counted=tuple(map(str, each)), integrands=integrands)
        return cls(
            equations, tuple((name, tuple(map(str, own))) for name, own in parts.items()), tuple(outcomes.items())
        )

    @property
    def totals(self) -> tuple[str, ...]:
        return *self.equations.counted, *dict(self.outcomes)

    @property
    def has_peak(self) -> bool:
        return (PEAK, ()) in self.parts

    def over_groups(self, rows: Float[Array, " row"]) -> Float[Array, " total"]:
        """Add up the rows of each total."""
        blocks = rows.reshape(len(self.equations.counted), self.equations.system.groups)
        number = self.equations.counted.index
        weighed = [sum(blocks[number(flow)] @ np.array(own) for flow, own in each.weights) for _, each in self.outcomes]
        return jnp.append(blocks.sum(axis=1), jnp.stack(weighed)) if weighed else blocks.sum(axis=1)

    def measures(
        self, scenario: Scenario, totals: Value, peak: Value, prices: Prices, years: float | None
    ) -> dict[str, Value]:
        """Return each measure, from the `totals` of a mean year over so many `years`, or of the long run."""
        by_name, found = dict(zip(self.totals, totals, strict=True)), {}
        for name, parts in self.parts:
            own = [by_name[part] for part in parts]
            if (name, parts) == ("cost", DOSES_GIVEN):
                own = [prices.cost(own[0], own[1], rounds_a_year(scenario, years))]
            elif name == "effort" and not _is_the_models_own(self.equations.system, name):
                people = scenario.parameters["population"]
                own.append(effort_of_rounds(scenario, people / people.sum(), years))
            found[name] = peak if (name, parts) == (PEAK, ()) else sum(own, np.zeros(()))
        return found


def check_name(scenario: Scenario, name: str) -> None:
    """Refuse a name that is none of the model's measures."""
    system, model = System.of(scenario), scenario.model
    if name not in (
        known := [*_GENERAL, *_tallies(scenario), *system.total_names, *model.compartments, *model.outputs]
    ):
        if name in ("dalys", "outcome_cost"):
            key = name.removeprefix("outcome_")
            raise InputError(f"{name} needs an outcome that has `{key}`. Add a section such as [outcomes.admission].")
        raise InputError(f"{name!r} is not a measure of model {model.name!r}. {suggest(name, known)}")


def _tallies(scenario: Scenario) -> "dict[str, Tally]":
    if "outcomes" not in scenario.settings:
        return {}
    from jaxseir.analyses.outcomes import tallies

    return tallies(scenario)


def _is_the_models_own(system: System, name: str) -> bool:
    return name in (*system.total_names, *system.model.compartments, *system.model.outputs)


def _parts(scenario: Scenario, name: str, rate: str) -> tuple[str | _Mean, ...]:
    system, model = System.of(scenario), scenario.model
    check_name(scenario, name)
    if _is_the_models_own(system, name):
        return (name if name in system.total_names else _Mean(name),)
    if name.startswith("effort"):
        if rate and rate not in model.parameters:
            raise InputError(
                f"Model {model.name!r} has no parameter {rate!r}, so it has no {name}. Name the vaccination rate in "
                'the scenario\'s settings, as in {"design": {"rate": "v"}}.'
            )
        if name == "effort_squared":
            check_has_no_rounds(scenario)
        return (_Mean(rate, 1 + (name == "effort_squared")),) if rate else ()
    if name in ("infections", "deaths"):
        check_infections_are_known(scenario)
        warn_of_uncounted(system)
    counted = {"infections": system.host_infection_flows, "deaths": death_flows(system), "doses": system.immunising}
    parts = () if name == PEAK else tuple(counted.get(name, DOSES_GIVEN if system.immunising else ()))
    if name != PEAK and not parts:
        remedy = (
            "Begin the names of such flows with disease_death" if name == "deaths" else "Give such flows doses=True"
        )
        raise InputError(f"Model {model.name!r} counts no {name}. {remedy}, or measure a flow or an output by name.")
    return parts


def check_has_no_rounds(scenario: Scenario) -> None:
    """Refuse `effort_squared` for a scenario that vaccinates all at once."""
    if scenario.pulse or scenario.campaigns:
        raise InputError('effort_squared is infinite for a pulse or a campaign, which takes no time. Use "effort".')


def infected_hosts(system: System) -> list[str]:
    """Name the infected compartments of the hosts, or all that hold individuals if the hosts have none."""
    return [name for name in system.infected_people if name in system.hosts] or list(system.infected_people)


class Infected(NamedTuple):
    """The infected hosts and their rate of change at the end of each segment, and that segment's length."""

    people: PerLane
    slope: PerLane
    length: PerLane

    @classmethod
    def read(cls, equations: ModelEquations, state: State, segment: Segment) -> "Infected":
        system = equations.system
        assert state.depth is not None
        y = troughs.rescale(system, state.y, -state.depth)
        names = infected_hosts(system)
        slopes = lanes.across(system.field)(segment.end, y, segment.parameters)
        # The present state alone does not give the slope of a model with a past.
        slope = system.total(slopes, names) if state.past is None else jnp.zeros_like(segment.length)
        return cls(system.total(y, names), slope, segment.length)

    def highest(self) -> Float[Array, " segment"]:
        """Return the peak in each segment, by Hermite's cubic between its ends. Only a kink makes that inexact."""
        z, slope, h = self
        between = turning_value(z[:-1], z[1:], h[1:] * slope[:-1], h[1:] * slope[1:])
        is_smooth = (h[:-1] > 0) & (jnp.abs(jnp.diff(slope)) <= 4 * jnp.abs(jnp.diff(slope, prepend=slope[0])[:-1]))
        return jnp.maximum(z, jnp.append(0, jnp.where(is_smooth, between, 0)))


@dataclass(frozen=True)
class InfectedAtEnds(Observer):
    """Records the `Infected` of a run that has one lane."""

    equations: ModelEquations

    def after_segment(self, state: State, segment: Segment) -> tuple[State, Infected]:
        return state, lanes.first_lane(Infected.read(self.equations, state, segment))


def rounds_a_year(scenario: Scenario, horizon: float | None = None) -> Scalar | float:
    """Count the rounds a year that reach anyone, over a `horizon` from the start or in the long run."""
    rounds = _rounds(scenario, horizon)
    return sum((jnp.any(dosed.reshape(len(dosed), -1) > 0, axis=1) @ often for dosed, often in rounds), 0.0)


def effort_of_rounds(scenario: Scenario, shares: Value, horizon: float | None = None) -> Scalar | float:
    """Return what the rounds add to the mean vaccination rate, over groups that have these `shares` of the people.

    A round that reaches the fraction f is the limit of a short campaign, whose rate adds up to -log(1 - f).
    """
    rates = (
        -jnp.log1p(-jnp.minimum(dosed, 1 - 1e-15)) * shares[None] * along_rows(often, dosed)
        for dosed, often in _rounds(scenario, horizon)
    )
    return sum(map(jnp.sum, rates), 0.0)


def _rounds(scenario: Scenario, horizon: float | None) -> Iterator[tuple[Value, Float[Array, " round"]]]:
    """Yield for each pulse and campaign the share whom each round reaches, and how often a year it happens."""
    for event in all_events(scenario):
        if not isinstance(event, MassDosing):
            continue
        first = event.jump_series().first
        if horizon is None:
            yield event.dosed(), jnp.ones(len(first)) * (0.0 if event.period is None else 1 / event.period)
            continue
        since = jnp.array([[scenario.start], [scenario.start + horizon]]) - TIE - first
        before, by_the_end = (
            1.0 * (since > 0) if event.period is None else jnp.maximum(jnp.ceil(since / event.period), 0)
        )
        yield event.dosed(), (by_the_end - before) / horizon
