"""Stated ranges: what a user says of a value that is uncertain, where there is no fit to say it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.origin import assumed, is_in_history
from jaxseir.analyses.outcomes import BY_AGE, of_outcome, tallies
from jaxseir.analyses.prices import Prices
from jaxseir.campaigns import campaign_name
from jaxseir.errors import InputError, suggest, within
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import pinned, replaced
from jaxseir.scenario.reading import value_at
from jaxseir.scenario.settings import Settings
from jaxseir.schedules import Given, Schedule, levels_of
from jaxseir.units import Unit, known_quantity

MAX_RANGES = 30
_FACTOR = ".factor"
_OF_EVERY_CAMPAIGN: dict[str, Unit] = {
    "campaign.coverage": "fraction", "campaign.efficacy": "fraction", "campaign.correlation": "real",
}  # fmt: skip


class Range(NamedTuple):
    """The ends between which a value lies, or else a factor on it.

    The `path` is a PATH, a key of all campaigns such as `campaign.efficacy`, or a key of `costs` or `outcomes`.
    """

    path: str
    low: float
    high: float
    is_factor: bool
    is_in_section: bool

    @classmethod
    def read(cls, scenarios: Sequence[Scenario], text: str, pair: object, section: str) -> "Range":
        """Check a range against a scenario, which is the first, and what it becomes at the start or under options."""
        path, place, first = text.removesuffix(_FACTOR), f"{section}.{text}", scenarios[0]
        in_section = (head := path.partition(".")[0]) in ("costs", "outcomes") and head not in first.model.parameters
        found = cls(path, 0.0, 0.0, path != text, in_section)
        with within(place):
            unit = found._unit(scenarios)
        ends = np.asarray(
            known_quantity(pair, "number" if found.is_factor else unit, place)
            if unit != "time" or found.is_factor
            else resolve(first, path).read(pair, place)
        )
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise InputError(f"{place} = {pair!r}. Give [low, high], with low below high.")
        found = found._replace(low=float(ends[0]), high=float(ends[1]))
        scenarios = scenarios[1:] if found.is_of_future else scenarios
        found.check_is_one_value(scenarios if found.is_of_future else scenarios[:1], place)
        for end in ends:
            with within(f"{place} = {pair!r} reaches a value that is not allowed"):
                for scenario in scenarios:
                    tallies(changed := _with_sections(pinned(scenario), {found: end}).set(found.changes(scenario, end)))
                    Prices.of_scenario(changed)
        return found

    @property
    def name(self) -> str:
        """The key as the user wrote it."""
        return self.path + _FACTOR * self.is_factor

    @property
    def is_of_future(self) -> bool:
        """Whether it gives a value to every campaign, which would not be meant for those that have been held."""
        return self.path in _OF_EVERY_CAMPAIGN and not self.is_factor

    def targets(self, scenario: Scenario) -> list[str]:
        """Return the PATHs that it sets in one scenario."""
        if self.is_in_section:
            return []
        if self.path in _OF_EVERY_CAMPAIGN:
            return [self.path.replace("campaign", campaign_name(i)) for i in range(len(scenario.campaigns))]
        try:
            value = value_at(scenario, self.path)
        except InputError:  # An option has replaced what it names, or that has ended.
            return []
        if self.is_factor and isinstance(value, Schedule):
            return [f"{self.path}.{key}" for key in levels_of(value)]
        return [self.path]

    def changes(self, scenario: Scenario, value: float) -> dict[str, Given]:
        """Return what one of its values changes in a scenario."""
        return {path: value * scenario.get(path) if self.is_factor else value for path in self.targets(scenario)}

    def typical(self, scenario: Scenario) -> float:
        """Return the value that is nearest to the scenario's own, or the middle if that has none."""
        own = [np.ones(())] if self.is_factor else self._present([scenario])
        return float(np.clip(np.mean(own[0]), self.low, self.high)) if own else (self.low + self.high) / 2

    def _present(self, scenarios: Iterable[Scenario]) -> list[Given]:
        return [
            value
            for each in scenarios
            for value in ([_in_section(each, self.path)] if self.is_in_section else map(each.get, self.targets(each)))
        ]

    def _unit(self, scenarios: Sequence[Scenario]) -> Unit:
        first = scenarios[0]
        if self.is_in_section:
            known = {f"costs.{key}": "number" for key in Prices.declared()}
            for name, keys in first.settings["outcomes"].items():
                known |= {f"outcomes.{name}.{key}": unit for key, unit in BY_AGE.items() if key in keys}
            if self.path not in known:
                raise InputError(f"The scenario has no such value. {suggest(self.path, known)}")
            return known[self.path]  # type: ignore[return-value]
        if self.path in _OF_EVERY_CAMPAIGN and any(each.campaigns for each in scenarios[self.is_of_future :]):
            return _OF_EVERY_CAMPAIGN[self.path]
        if self.path in _OF_EVERY_CAMPAIGN:
            raise InputError("No campaign is to come, in the scenario or in any option. Add one, or leave it out.")
        value_at(first, self.path)
        if (place := resolve(first, self.path)).is_chance:
            raise InputError("It has no effect on a deterministic model. Vary it under [risk.vary].")
        if self.is_factor and (place.is_date or not self.targets(first)):
            raise InputError("A date or a function has no level for a factor to change. Give [low, high] for a number.")
        if place.is_period and len(first.periodic) > 1:
            raise InputError(f"The periods of {', '.join(first.periodic)} need a common multiple. Leave it out.")
        return place.unit

    def check_is_one_value(self, scenarios: Sequence[Scenario], place: str) -> None:
        """Refuse ends that would wipe out the differences between ages, years or campaigns."""
        present = self._present(scenarios)
        if self.is_factor or (
            not any(isinstance(each, Schedule) for each in present)
            and np.ptp(np.hstack(list(map(np.ravel, present)))) == 0
        ):
            return
        raise InputError(
            f"{place}: {self.path} has several values, which one range would replace. Name a part of it, or give the "
            f'range of a factor on them all, as in "{self.path}{_FACTOR}" = [0.9, 1.05].'
        )


def read_ranges(scenarios: Sequence[Scenario], given: Mapping[str, object], section: str) -> tuple[Range, ...]:
    """Check all of a section's ranges."""
    if len(given) > MAX_RANGES:
        raise InputError(f"{section} has {len(given)} ranges, past the limit of {MAX_RANGES}. Give fewer.")
    found, first = tuple(Range.read(scenarios, text, pair, section) for text, pair in given.items()), scenarios[0]
    for number, one in enumerate(found):
        for other in found[:number]:
            pairs = ((a, b) for a in one.targets(first) for b in other.targets(first))
            if one.path == other.path or any(resolve(first, a).overlaps(resolve(first, b)) for a, b in pairs):
                raise InputError(f"{section} has {other.name} and {one.name}, which set the same value. Remove one.")
    return found


def with_stated(scenario: Scenario, fitted: Mapping[str, Given], stated: Mapping[Range, float]) -> Scenario:
    """Return a scenario in which some values have always held. A factor acts on its past tables and campaigns too."""
    changes, of_past, history = dict(fitted), dict[str, Given](), scenario.origin.history
    drawn = pinned(scenario).set(fitted) if fitted and stated else scenario
    for each, value in stated.items():
        changes |= each.changes(drawn, value)
        if history is not None and each.is_factor and _has_own_past(scenario, each):
            of_past |= each.changes(history.scenario, value)
    return assumed(_with_sections(scenario, stated), changes, of_past)


def after_option(scenario: Scenario, changes: Mapping[str, Given], stated: Mapping[Range, float]) -> Scenario:
    """Give the values that an option's `changes` have set the stated factors, and its campaigns the stated ranges."""
    own = [resolve(scenario, text) for text in changes if text != "campaign"]
    again = {}
    for each, value in stated.items():
        for text in each.targets(scenario):
            path = resolve(scenario, text)
            parts = [
                other if len(other.index) > len(path.index) else path
                for other in own
                if other.overlaps(path) and other.is_R0 == path.is_R0
            ]
            if "campaign" in changes and path.campaign is not None and not parts:
                again[text] = each.changes(scenario, value)[text]
            elif each.is_factor:
                again |= {part.text: value * scenario.get(part.text) for part in parts}
    return scenario.set(again) if again else scenario


def _has_own_past(scenario: Scenario, each: Range) -> bool:
    """Return whether a history has other values for a range than the scenario has, as of campaigns and tables."""
    if each.is_in_section or each.path in _OF_EVERY_CAMPAIGN:
        return not each.is_in_section
    path = resolve(scenario, each.path)
    return path.head in scenario.model.parameters and not is_in_history(scenario, path)


def _in_section(scenario: Scenario, path: str) -> np.ndarray:
    head, *keys = path.split(".")
    return np.asarray(
        getattr(Prices.of_scenario(scenario), keys[0]) if head == "costs" else of_outcome(scenario, *keys)
    )


def _with_sections(scenario: Scenario, stated: Mapping[Range, float]) -> Scenario:
    if not any(each.is_in_section for each in stated):
        return scenario
    sections: dict[str, Given] = dict(scenario.settings)
    for each, value in stated.items():
        if each.is_in_section:
            holder, (*heads, key) = sections, each.path.split(".")
            for head in heads:
                holder = holder.setdefault(head, {})
            number = value * (_in_section(scenario, each.path) if each.is_factor else np.ones(()))
            holder[key] = number.tolist() if scenario.shape else number.item()
    return replaced(scenario, settings=Settings(sections))
