"""A `[[campaign]]` that names a file: its keys, and how the rows of that list become rounds of the scenario.

A scenario's coverage is a share of all its people of some ages. A row's is a share of its own target, which may be one
province, and which is often too low: that is why coverage is reported above 100%.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxseir.ages import Bands, describe_ages
from jaxseir.campaigns import Campaign
from jaxseir.errors import InputError, check_keys, within
from jaxseir.io.table_keys import parts_by_place, warn_of
from jaxseir.io.worked_out import Wanted
from jaxseir.models.model import Model
from jaxseir.schedules import Given
from jaxseir.units import TIE, known_quantity, scalar

if TYPE_CHECKING:
    from jaxseir.readers.campaign_lists import ListedRound

_OWN_KEYS = ("file", "planned", "at_most", "coverage", "ages", "efficacy", "correlation", "kind", "name", "by")
#: A row whose target is below this share of the scenario's people of its ages was for a part of them.
_PART = 0.7
#: Rows for parts are one round if they have the same ages, and lie within so many years of the first.
_ONE_ROUND = 0.25

Ages = tuple[float, ...] | None


class Setting(NamedTuple):
    """What a list needs to know of its scenario.

    Attributes:
        groups: Their labels.
        people: The population of each at the `start`.
        growth: The rate a year at which that grows.
        start: The calendar time of the initial state.
        has_history: Whether rounds before the start are run through.
        reachable: The highest coverage that the model allows.
        sizes: The people of each place, if there are places. `people` then gives only their pyramid.
    """

    groups: tuple[str, ...]
    people: np.ndarray
    growth: float
    start: float | None
    has_history: bool
    reachable: float
    sizes: np.ndarray | None = None

    def of_places(self, number: int | None) -> "Setting":
        """Return the setting of one place, or with None that of all together."""
        if self.sizes is None:
            return self
        size = self.sizes.sum() if number is None else self.sizes[number]
        pyramid = self.people.reshape(-1, len(self.groups)).sum(axis=0) if self.groups else np.ones(())
        return self._replace(people=pyramid * size / pyramid.sum(), sizes=None)

    @classmethod
    def of(
        cls, model: Model, parameters: Mapping[str, Given], groups: list[str], growth: Given, wanted: Wanted
    ) -> "Setting":
        given = {name: declared.default for name, declared in model.parameters.items()} | dict(parameters)
        if given["population"] is None:
            raise InputError("population is missing, and a list of campaigns needs it. Add it to [parameters].")
        people = known_quantity(given["population"], "people", "population")
        unreached = given.get(str(model.unreached), 0)
        unreached = (
            0 if isinstance(unreached, Mapping) else known_quantity(unreached, "fraction", str(model.unreached)).max()
        )
        rate = scalar(growth, "rate", "population.growth_rate")
        return cls(tuple(groups), people, rate, wanted.start, wanted.origin == "history", 1 - float(unreached))

    def aged(self, ages: Ages, time: float) -> float:
        """Count the people of some ages at a time."""
        reach = Campaign(1.0, ages=None if ages is None else np.array(ages)).reach(self.groups)
        return float(np.sum(reach * self.people) * math.exp(self.growth * (time - (self.start or time))))


@dataclass
class _Round:
    """`share` is of the scenario's people. The rows for parts of them that make up one round begin at `first`."""

    time: float
    share: float
    first: float | None


@dataclass(frozen=True)
class CampaignList:
    """The `rows` of the file that some `keys` name. `place` is where those keys are, for messages.

    If the file has a column of places, `numbers` gives that of each row's.
    """

    place: str
    keys: Mapping[str, Given]
    rows: "list[ListedRound]"
    numbers: list[int] | None = None

    @classmethod
    def read(cls, place: str, keys: Mapping[str, Given], folder: Path, places: Sequence[str]) -> "CampaignList":
        from jaxseir.readers.campaign_lists import read_campaigns
        from jaxseir.readers.cases import CaseOptions

        check_keys(
            place, keys, [*_OWN_KEYS, *CaseOptions.of_any_table(), "time", "first", "last", "date_order", "year"]
        )
        if not isinstance(keys["file"], str) or not isinstance(keys.get("planned", False), bool):
            raise InputError(f"{place}.file must be text, and {place}.planned true or false. Mend that one.")
        parts = parts_by_place(place, keys, folder, places, every=False) if "by" in keys else {0: folder / keys["file"]}
        with within(place):
            options = CaseOptions.checked({key: value for key, value in keys.items() if key not in _OWN_KEYS})
            found = {
                number: read_campaigns(part, options, may_be_none=len(parts) > 1) for number, part in parts.items()
            }
        rows = [(number, row) for number, (own, _) in found.items() for row in own]
        doubts = list(dict.fromkeys(doubt for _, own in found.values() for doubt in own))
        if (planned := sum(row.is_planned for _, row in rows)) and "planned" not in keys:
            doubts.append(f"{planned} planned campaign(s) were left out. Set `planned` to true or false.")
        warn_of(place, doubts)
        rows = [(number, row) for number, row in rows if keys.get("planned") or not row.is_planned]
        return cls(place, keys, [row for _, row in rows], [number for number, _ in rows] if "by" in keys else None)

    def outline(self) -> list[dict[str, Given]]:
        """Return campaigns that have only the ages, which the bands of a programme depend on."""
        return [{"ages": list(ages), "coverage": 0} for row in self.rows if (ages := self._ages(row))]

    def campaigns(self, setting: Setting) -> list[dict[str, Given]]:
        """Return a campaign for each range of ages, with the date and the coverage of each of its rounds."""
        earliest = -math.inf if setting.has_history or setting.start is None else setting.start - TIE
        numbers: Sequence[int | None] = self.numbers or [None] * len(self.rows)
        rows = [(number, row) for number, row in zip(numbers, self.rows, strict=True) if row.time >= earliest]
        doubts: list[str] = []
        if len(rows) < len(self.rows):
            doubts.append(
                f"{len(self.rows) - len(rows)} row(s) before the start were left out. Set `first` if the initial state "
                'allows for them, or else write from = "history" under [initial].'
            )
        most = scalar(self.keys.get("at_most", 1), "fraction", f"{self.place}.at_most")
        highest, rounds = min(most, setting.reachable), dict[Ages, list[tuple[int | None, _Round]]]()
        for number in dict.fromkeys(numbers):
            own = [row for owner, row in rows if owner == number]
            for ages, found in self._rounds(own, setting.of_places(number), most, doubts).items():
                rounds.setdefault(ages, []).extend((number, each) for each in found)
        reported = [row.coverage for _, row in rows if row.coverage > 1 + TIE]
        shares = [each.share for own in rounds.values() for _, each in own if each.share > highest + TIE]
        if (reported or shares) and "at_most" not in self.keys:
            doubts.append(
                f"{max(len(reported), len(shares))} row(s) or round(s) come to more than can be reached, up to "
                f"{max(reported + shares):.0%}, and were cut to {highest:.0%}. Their targets were too low, or doses "
                "went to others, so the truth is likely lower still. Set `at_most`, as to a survey's coverage."
            )
        warn_of(self.place, doubts)
        shared = {key: self.keys[key] for key in ("efficacy", "correlation", "kind", "name") if key in self.keys}
        return [
            shared
            | _dated(own, highest, 0 if self.numbers is None or setting.sizes is None else len(setting.sizes))
            | ({} if ages is None else {"ages": list(ages)})
            for ages, own in rounds.items()
        ]

    def _rounds(
        self, rows: "list[ListedRound]", setting: Setting, most: float, doubts: list[str]
    ) -> dict[Ages, list[_Round]]:
        rounds, scaled = dict[Ages, list[_Round]](), []
        for row in rows:
            people = setting.aged(ages := self._checked_ages(row, setting), row.time)
            share, is_part = self._share(row, people, most)
            scaled += [row] if is_part and not (row.is_in_part or math.isnan(row.target)) else []
            last = (own := rounds.setdefault(ages, []))[-1:]
            if is_part and last and last[0].first is not None and row.time - last[0].first < _ONE_ROUND:
                last[0].time += (row.time - last[0].time) * share / max(last[0].share + share, 1e-300)
                last[0].share += share
            elif last and abs(row.time - last[0].time) < TIE:
                raise InputError(
                    f"{self.place}: {row.place} has the dates and the ages of another row, and they are not known "
                    "to be for different parts of the population. Choose one place with `where`."
                )
            else:
                own.append(_Round(row.time, share, row.time if is_part else None))
        if scaled:
            doubts.append(
                f"{scaled[0].place}: {len(scaled)} row(s) were meant for far fewer people than the scenario has of "
                "their ages, so they were taken to cover only that part of it. Check `population`."
            )
        return rounds

    def _share(self, row: "ListedRound", people: float, most: float) -> tuple[float, bool]:
        """Return the share of the scenario's `people` that a row reached, and whether it was for only some of them."""
        if math.isnan(coverage := row.coverage) and not math.isnan(row.reached):
            return row.reached / people, True
        if math.isnan(coverage):
            if "coverage" not in self.keys:
                raise InputError(
                    f"{self.place}: {row.place} gives neither coverage nor doses. Set `coverage` for such rows, or "
                    "`column` to the one that has it."
                )
            coverage = scalar(self.keys["coverage"], "fraction", f"{self.place}.coverage")
        if row.is_in_part and math.isnan(row.target):
            raise InputError(
                f"{self.place}: {row.place} is for a part of the country, but gives neither its target nor its doses. "
                "Add one of them, or leave such rows out with `where`."
            )
        if row.target < (1 if row.is_in_part else _PART) * people:
            return min(coverage, most) * row.target / people, True
        return coverage, False

    def _ages(self, row: "ListedRound") -> Ages:
        if "ages" not in self.keys:
            return row.ages
        given = tuple(known_quantity(self.keys["ages"], "time", f"{self.place}.ages").ravel().tolist())
        return (row.ages or given) if given else None

    def _checked_ages(self, row: "ListedRound", setting: Setting) -> Ages:
        if (ages := self._ages(row)) is None and row.label is not None and "ages" not in self.keys:
            raise InputError(
                f"{self.place}: {row.place} has the ages {row.label[:40]!r}, which are no range such as 9-59 M. Set "
                '`ages` for such rows, as in ["9 months", 5].'
            )
        bands = Bands.labelled(setting.groups)
        if ages is not None and bands is None:
            raise InputError(
                f"{self.place}: {row.place} is for some ages, but the scenario has no bands of age. Use a model that "
                "has, or set `ages` to [] to spread each campaign over everyone."
            )
        if ages is not None and bands is not None and ages[-1] > max(e for e in bands.edges if e < math.inf) + TIE:
            raise InputError(
                f"{self.place}: {row.place} is for ages {describe_ages(ages[0], (*ages, math.inf)[1])}, which the "
                f"scenario's oldest band cannot tell from others. Add {ages[-1]:g} to its `ages`."
            )
        return ages


def _dated(rounds: list[tuple[int | None, _Round]], highest: float, places: int) -> dict[str, Given]:
    """Return the dates and the coverage of some rounds, each with its place. Places that share a date share a row."""
    if not places:
        return {
            "dates": [each.time for _, each in rounds],
            "coverage": [min(each.share, highest) for _, each in rounds],
        }
    dates, rows = np.unique([each.time for _, each in rounds], return_inverse=True)
    coverage = np.zeros((len(dates), places))
    np.add.at(coverage, (rows, np.array([number for number, _ in rounds])), [each.share for _, each in rounds])
    return {"dates": dates.tolist(), "coverage": np.minimum(coverage, highest).tolist()}


def read_lists(given: Given, place: str, folder: Path, places: Sequence[str]) -> list[Given]:
    """Return a scenario's campaigns with a `CampaignList` in place of each that names a file."""
    return [
        CampaignList.read(f"{place}[{number}]", each, folder, places)
        if isinstance(each, Mapping) and "file" in each
        else each
        for number, each in enumerate([given] if isinstance(given, Mapping) else given)
    ]


def written_out(campaigns: list[Given], setting: Setting | None) -> list[Given]:
    """Put the campaigns of each list in its place, or without a `setting` their outlines."""
    parts = (
        [each] if not isinstance(each, CampaignList) else each.campaigns(setting) if setting else each.outline()
        for each in campaigns
    )
    return [campaign for part in parts for campaign in part]
