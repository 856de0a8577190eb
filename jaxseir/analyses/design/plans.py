"""The campaigns that a design may choose among: their ages, their interval and their month."""

import calendar
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxseir.ages import Bands, describe_ages
from jaxseir.errors import InputError, check_keys
from jaxseir.scenario import Scenario
from jaxseir.scenario.cohorts import wide_bands
from jaxseir.summaries import Summary
from jaxseir.units import TIE, known_quantity, scalar, whole

KEYS = ("from_age", "until_age", "every", "months", "coverage", "efficacy", "correlation", "kind")
_PLACE = "design.campaign"
#: Unless they are given: the intervals, the ages until which a campaign may go, and its coverage.
_EVERY, _UNTIL, _COVERAGE = (1, 2, 3, 4, 5), (2, 20), (0, 0.9)
_MOST_VALUES, _LONGEST = 40, 20


class Plan(NamedTuple):
    """A campaign in the middle of a `month`, `every` so many years. Its ages are None in a model without any."""

    every: float
    from_age: float | None
    until_age: float | None
    month: int

    def describe(self) -> Summary:
        ages = None if self.from_age is None else describe_ages(self.from_age, self.until_age or math.inf)
        return {"every": self.every, "month": calendar.month_name[self.month], "ages": ages}


@dataclass(frozen=True)
class Plans:
    """The values that each field of a `Plan` may take, in increasing order, and what all such campaigns share."""

    every: tuple[float, ...]
    from_age: tuple[float | None, ...]
    until_age: tuple[float | None, ...]
    months: tuple[int, ...]
    coverage: tuple[float, float]
    efficacy: float
    others: Mapping[str, object]

    @classmethod
    def read(cls, scenario: Scenario, given: Mapping[str, object], barred: np.ndarray) -> "Plans":
        """Check [design.campaign] against a scenario, and fill in what it leaves out. Some months may be `barred`."""
        check_keys(_PLACE, given, KEYS)
        months = given.get("months", list(range(1, 13)))
        months = sorted(
            {whole(m, f"{_PLACE}.months", 1, 12) for m in (months if isinstance(months, list | tuple) else [months])}
        )
        months = [m for m in months if not any(((m - 0.5) / 12 - a) % 1 <= (b - a) % (1 + TIE) for a, b in barred)]
        every = _times(given.get("every", _EVERY), "every")
        if not months or every[0] < 1 / 12 - TIE or every[-1] > _LONGEST:
            raise InputError(
                f"{_PLACE} needs a month that is not barred, and intervals from a month to {_LONGEST} years. Mend "
                "months or every."
            )
        unreached = 0 if scenario.model.unreached is None else np.max(scenario.get(scenario.model.unreached))
        coverage = known_quantity(
            given.get("coverage", np.minimum(_COVERAGE, 1 - unreached)), "fraction", f"{_PLACE}.coverage"
        )
        if coverage.shape not in ((), (2,)) or coverage.flat[0] > coverage.flat[-1]:
            raise InputError(
                f"{_PLACE}.coverage = {coverage.tolist()}. Give one share, or [low, high] to have it chosen."
            )
        found = cls(
            every,
            *_ages(scenario, given),
            tuple(months),
            (float(coverage.flat[0]), float(coverage.flat[-1])),
            scalar(given.get("efficacy", 1), "fraction", f"{_PLACE}.efficacy"),
            {key: given.get(key) for key in ("correlation", "kind")},
        )
        if not (ranges := list(found.age_ranges())):
            raise InputError(f"{_PLACE}.until_age has no age above from_age. Give at least one.")
        for plan in (
            *(Plan(each, *ranges[0], 1) for each in every),
            *(Plan(every[0], *ages, 1) for ages in ranges[:: max(len(ranges) - 1, 1)]),
        ):
            try:
                scenario.set({"campaign": [found.campaign(plan, found.coverage[1], scenario.start)]})
            except InputError as error:
                raise InputError(str(error).replace("campaign[0]", _PLACE)) from None
        return found

    def first(self, every: float) -> Plan:
        """Return one of the plans at an interval."""
        return Plan(every, *next(self.age_ranges()), self.months[0])

    def age_ranges(self) -> Iterator[tuple[float | None, float | None]]:
        for low, high in itertools.product(self.from_age, self.until_age):
            if low is None or high is None or low < high - TIE:
                yield low, high

    def neighbours(self, plan: Plan) -> list[Plan]:
        """Return the plans whose ages begin or end at the next value up or down, or both."""
        low, high = self.from_age.index(plan.from_age), self.until_age.index(plan.until_age)
        near = itertools.product(self.from_age[max(low - 1, 0) : low + 2], self.until_age[max(high - 1, 0) : high + 2])
        valid = set(self.age_ranges())
        return [plan._replace(from_age=ages[0], until_age=ages[1]) for ages in near if ages in valid]

    def campaign(self, plan: Plan, coverage: float, start: float) -> dict[str, object]:
        """Return the [[campaign]] of a plan, whose first round is the earliest after `start`."""
        in_year = (plan.month - 0.5) / 12
        ages = None if plan.from_age is None else [plan.from_age, *filter(None, [plan.until_age])]
        timing = {"first": math.ceil(start - in_year) + in_year, "every": plan.every}
        return {**timing, "ages": ages, "coverage": coverage, "efficacy": self.efficacy, **self.others}


def _times(given: object, key: str) -> tuple[float, ...]:
    values = np.unique(known_quantity(given, "time", f"{_PLACE}.{key}"))
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"{_PLACE}.{key} has {len(values)} values. Give 1 to {_MOST_VALUES} to choose among.")
    return tuple(values.tolist())


def _ages(scenario: Scenario, given: Mapping[str, object]) -> tuple[tuple[float | None, ...], tuple[float | None, ...]]:
    """Return the ages at which a campaign may begin, and those until which it may go."""
    bands = Bands.labelled(scenario.groups)
    if bands is None:
        for key in {"from_age", "until_age"}.intersection(given):
            raise InputError(f"{_PLACE}.{key} needs groups that are bands of age. Leave it out.")
        return (None,), (None,)
    youngest = [scenario.get("dose1_age")] if scenario.model.cohorts else [bands.edges[0]]
    usual = [age for age in bands.low if _UNTIL[0] <= age <= _UNTIL[1]][:_MOST_VALUES]
    if scenario.model.cohorts:  # Whole years, as far as the bands are narrow.
        usual = [age for age in usual if age % 1 == 0 and age <= bands.low[wide_bands(bands)].min(initial=np.inf)]
    until = _times(given.get("until_age", usual), "until_age") if usual or "until_age" in given else (None,)
    return _times(given.get("from_age", youngest), "from_age"), until
