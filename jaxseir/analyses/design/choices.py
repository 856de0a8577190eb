"""What a design chooses: PATHs laid end to end in one vector, with bounds and starting points."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design.options import DesignOptions
from jaxseir.arrays import ArrayT
from jaxseir.errors import InputError, InputWarning
from jaxseir.numerics.descent import Box
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import is_periodic, repeats
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Schedule, Steps, Table, TermTime, Window
from jaxseir.units import TIE

MAX_VARIABLES = 20_000
#: The PATH of the coverage of a campaign that `design.campaign` chooses.
COVERAGE = "campaign[0].coverage"


class Slot(NamedTuple):
    path: str
    shape: tuple[int, ...]
    turn: float  # The period of a date that may fall anywhere in it; otherwise 0.


def values_of(slots: tuple[Slot, ...], x: ArrayT) -> dict[str, ArrayT]:
    """Return the value at each PATH, from a vector that may be traced."""
    found, first = {}, 0
    for path, shape, turn in slots:
        values = x[first : (first := first + math.prod(shape))].reshape(shape)
        found[path] = values % turn if turn else values
    return found


@dataclass(frozen=True)
class Choices:
    """The variables of a design.

    Attributes:
        slots: The PATHs that the variables belong to.
        box: Their bounds in each start.
        timing: Marks the variables that are times.
        bounds: For each variable, words for its lower and upper bound. They are empty if a user cannot move it.
        walls: For each date, the times at which other schedules jump, over some periods on either side of its range.
        starts: The points that the search begins from.
        constant: The plans among these that are constant in time, if others are not.
        spare: How many of the last slots only those constant plans use.
        places: For each variable the number of the place that it is an amount for, or -1.
        least: The lower bounds before any floor was put under them.
    """

    slots: tuple[Slot, ...]
    box: Box
    timing: np.ndarray
    bounds: list[tuple[str, str]]
    walls: list[np.ndarray]
    starts: np.ndarray
    constant: "Constant | None" = None
    spare: int = 0
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    least: np.ndarray | None = None

    def values(self, x: np.ndarray, *, spare: bool = False) -> dict[str, np.ndarray]:
        """Return what was chosen, by PATH."""
        return values_of(self.slots if spare else self.slots[: len(self.slots) - self.spare], x)

    def uncovered(self) -> "Choices":
        """Return these choices with the chosen campaign's coverage held at 0."""
        is_coverage = np.repeat(
            [slot.path == COVERAGE for slot in self.slots], [math.prod(s.shape) for s in self.slots]
        )
        low, high = (np.where(is_coverage, 0, ends) for ends in self.box[:2])
        least = None if self.least is None else np.where(is_coverage, 0, self.least)
        bounds = [("", "") if held else names for held, names in zip(is_coverage, self.bounds, strict=True)]
        return replace(self, box=Box(low, high, self.box.circular), bounds=bounds, least=least)


class Constant(NamedTuple):
    """Each variable copies the one numbered in `source`, and those that are their own source lie within the `box`."""

    source: np.ndarray
    box: Box


class _Part(NamedTuple):
    slot: Slot
    low: np.ndarray | float
    high: np.ndarray | float
    bounds: np.ndarray | tuple[str, str]  # The names of the lower and upper bound, or a pair for each variable.
    first: np.ndarray | float  # The first start.


def choices(scenario: Scenario, options: DesignOptions, coverage: tuple[float, float] | None = None) -> Choices:
    """Lay out the choices in a scenario that has the steps and pulses to be chosen.

    `coverage` holds the bounds of the first campaign's coverage, if that is chosen too.
    """
    if len(options.barred) and not (options.steps or options.pulses or coverage):
        raise InputError("design.barred acts on steps and pulses. Limit a free start or end by its own bounds.")
    dated = options.pulses or any(resolve(scenario, path).unit == "time" for path in options.free)
    # Steps alone make a convex problem, unless fluctuation itself pays, as it can in doses under r0.
    is_convex = options.trades_with_threshold and not options.free and not callable(options.objective)
    is_convex = is_convex and (options.objective != "doses" or options.constraint == "r0_sup")
    is_dear = coverage is not None or scenario.model.cohorts is not None or bool(scenario.places)
    count = options.starts or (4 if dated and is_dear else 16 if dated else 1 if is_convex or is_dear else 4)
    random = np.random.default_rng(options.seed)
    parts = [*_steps(scenario, options), *_pulses(scenario, options, count, random), *_free(scenario, options)]
    if coverage is not None:
        ends = _names("design.campaign.coverage", *coverage) if coverage[0] < coverage[1] else ("", "")
        shape = (1, len(scenario.places)) if scenario.places else ()
        parts.append(_Part(Slot(COVERAGE, shape, 0.0), *coverage, ends, coverage[1]))
    spare = list(_steady_rate(scenario, options, parts))
    parts += spare
    sizes = [math.prod(part.slot.shape) for part in parts]
    if sum(sizes) > MAX_VARIABLES:
        raise InputError(f"The design has {sum(sizes):,} values, past the limit of {MAX_VARIABLES:,}. Use fewer steps.")

    def joined(name: str) -> np.ndarray:
        each = (np.broadcast_to(getattr(part, name), (count, *part.slot.shape)) for part in parts)
        return np.hstack([values.reshape(count, -1) for values in each], dtype=float)

    low, high = joined("low"), joined("high")
    timing = np.repeat([resolve(scenario, part.slot.path).unit == "time" for part in parts], sizes)
    # A Latin hypercube, so that every date is tried early and late.
    share = (random.permuted(np.indices(low.shape)[0], axis=0) + random.uniform(size=low.shape)) / count
    starts = low + (high - low) * np.where(timing, share, 0.02 + 0.9 * share**2)
    starts[0] = np.clip(joined("first")[0], (0.99 * low + 0.01 * high)[0], (0.01 * low + 0.99 * high)[0])
    if options.horizon and count > 1:  # A date after the peak has no slope towards it, so one start acts at once.
        starts[-1] = np.where(timing, (0.999 * low + 0.001 * high)[-1], starts[-1])
    names = [np.broadcast_to(part.bounds, (*part.slot.shape, 2)).reshape(-1, 2) for part in parts]
    box = Box(low, high, np.repeat([part.slot.turn > 0 for part in parts], sizes))
    by_part = [_walls(scenario, options, part.slot.path) for part in parts]
    walls = [by_part[number] for number in np.repeat(np.arange(len(parts)), sizes)]
    bounds = [(lower, upper) for lower, upper in np.vstack(names).tolist()]
    found = Choices(tuple(part.slot for part in parts), box, timing, bounds, walls, starts, spare=len(spare))
    if scenario.places:
        from jaxseir.analyses.design.allocation import shared_out

        return shared_out(scenario, options, found)
    return replace(found, constant=None if options.trades_with_threshold else _constant(scenario, options, found))


def without_plan(scenario: Scenario, options: DesignOptions, found: Choices) -> Scenario:
    """Return a design's scenario with the least of all chosen vaccination, and its other values as given."""
    least = found.values(found.box.low[0] if found.least is None else found.least)
    amounts = (path for path in least if resolve(scenario, path).unit != "time")
    return scenario.set({path: least[path] for path in amounts if _vaccinates(scenario, options, path)})


def _vaccinates(scenario: Scenario, options: DesignOptions, path: str) -> bool:
    return (place := resolve(scenario, path)).is_event or place.head == options.rate


def _steady_rate(scenario: Scenario, options: DesignOptions, parts: list[_Part]) -> Iterator[_Part]:
    """Add a rate that is held as it is, for a constant plan to use in place of chosen pulses, campaigns or windows."""
    paths = [part.slot.path for part in parts]
    if options.trades_with_threshold or options.steps or not options.rate or scenario.places:
        return
    rate = value_at(scenario, options.rate)
    path = f"{options.rate}.baseline" if isinstance(rate, Window) else options.rate
    is_number = isinstance(rate, Window) or not isinstance(rate, Schedule)
    is_chosen = any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths)
    if is_number and not is_chosen and any(_vaccinates(scenario, options, other) for other in paths):
        present = value_at(scenario, path)
        yield _Part(Slot(path, np.shape(present), 0.0), present, present, ("", ""), present)


def _constant(scenario: Scenario, options: DesignOptions, found: Choices) -> Constant | None:
    """Tie each schedule's values to its first that may be above 0, and put any spare rate in place of the rounds."""
    low, high, source = found.box.low.copy(), found.box.high.copy(), np.arange(len(found.timing))
    places = values_of(tuple(slot._replace(turn=0.0) for slot in found.slots), source.copy())
    for number, (path, own) in enumerate(places.items()):
        place = resolve(scenario, path)
        if place.key == "values" and not place.index:
            by_time = own.reshape(len(own), -1)
            is_open = high[0, by_time] > low[0, by_time]
            first = by_time[is_open.argmax(axis=0), np.arange(by_time.shape[1])]
            source[by_time] = np.where(is_open, first, by_time)
        elif number >= len(places) - found.spare:
            low[:, own], high[:, own] = 0, options.max_rate if own.ndim else options.max_rate.max()
        elif (found.spare or options.steps) and _vaccinates(scenario, options, path):
            is_time = found.timing[own]
            low[:, own] = high[:, own] = np.where(is_time, found.starts[:, own], 0)
    follows = source != np.arange(len(source))
    if not (follows.any() or found.spare):
        return None
    return Constant(source, Box(low, np.where(follows, low, high), found.box.circular & (high > low)[0]))


def _walls(scenario: Scenario, options: DesignOptions, path: str) -> np.ndarray:
    head = resolve(scenario, path).head
    if not (resolve(scenario, path).is_date and is_periodic(scenario)) or _period_is_chosen(scenario, options, head):
        return np.zeros(0)
    jumps, period = [np.zeros(0)], float(scenario.periodic[head].period)
    turns_before = options.free[path][0] // period if resolve(scenario, path).campaign is not None else 0
    for name, item in scenario.periodic.items():
        if name != options.rate and isinstance(item, Steps | TermTime | Window) and name != head:
            first, count = item.jump_series()
            turns = np.arange(count * repeats(scenario)[name]) / count * item.period
            jumps.append(np.add.outer(np.asarray(first), turns).ravel())
    return np.add.outer(
        (turns_before + np.arange(-1, 3)) * period, np.unique((np.concatenate(jumps) % period).round(10))
    ).ravel()


def _period_is_chosen(scenario: Scenario, options: DesignOptions, head: str) -> bool:
    return any(path.is_period and path.head == head for path in (resolve(scenario, text) for text in options.free))


def barred_within(intervals: np.ndarray, period: float) -> np.ndarray:
    """Return the barred parts of the year as sorted intervals of [0, period], which may overlap."""
    if not len(intervals):
        return intervals
    ratio = max(period, 1 / period)
    if abs(ratio - round(ratio)) > 1e-9:
        raise InputError(
            f"design.barred repeats every year, which a period of {period:.10g} years drifts through. "
            "Set design.period to a whole number of years, or to a half, a third and so on."
        )
    found = []
    for (start, end), year in ((pair, year) for pair in intervals for year in range(math.ceil(period - TIE))):
        first, length = (start + year) % period, end - start + (end < start)
        found += [(first, min(first + length, period)), (0, min(first + length - period, period))]
    return np.array(sorted(pair for pair in found if pair[1] - pair[0] > TIE)).reshape(-1, 2)


def _steps(scenario: Scenario, options: DesignOptions) -> Iterator[_Part]:
    if not options.steps:
        return
    if isinstance(schedule := scenario.get(options.rate), Table):
        assert options.horizon is not None
        edges = np.append(schedule.times, scenario.start + options.horizon)[:, None] - math.floor(scenario.start)
        start, end = barred_within(options.barred, math.ceil(edges[-1, 0])).T
    else:
        edges = np.linspace(0, float(schedule.period), options.steps + 1)[:, None]
        start, end = barred_within(options.barred, float(schedule.period)).T
    allowed = ~np.any((edges[:-1] < end - TIE) & (edges[1:] > start + TIE), axis=1)
    if not allowed.any():
        raise InputError(f"design.barred touches all {options.steps} steps. Bar less, or use more steps.")
    high = np.multiply.outer(allowed, options.max_rate)
    places = [f" in group {group}" for group in scenario.groups] or [""]
    places *= len(scenario.places) or 1
    names = np.array([("", f"max_rate = {rate:g}{at}") for rate, at in zip(options.max_rate.flat, places, strict=True)])
    names = np.where(allowed[:, None, None], names, ["", "barred"]).reshape(*high.shape, 2)
    yield _Part(Slot(f"{options.rate}.values", high.shape, 0.0), 0, high, names, np.minimum(high / 2, 0.5))


def _pulses(scenario: Scenario, options: DesignOptions, count: int, random: np.random.Generator) -> Iterator[_Part]:
    if not options.pulses:
        return
    number, period = options.pulses, float(scenario.get("pulse.period"))
    names = "", f"max_fraction = {options.max_fraction:g}"
    yield _Part(Slot("pulse.fraction", (number,), 0.0), 0, options.max_fraction, names, 0.4 / number)
    barred, even = barred_within(options.barred, period), (np.arange(number) + 0.5) / number * period
    if not len(barred) and options.horizon:  # A date cannot go round from the start to the end.
        first, span = scenario.start, min(options.horizon, period) - 100 * TIE
        yield _Part(Slot("pulse.at", (number,), 0.0), first, first + span, ("", ""), first + even / period * span)
        return
    if not len(barred):
        yield _Part(Slot("pulse.at", (number,), period), 0, period, ("", ""), even)
        return
    # Each start keeps each pulse to one gap between barred intervals. The last gap may run into the next period.
    opens, closes = np.maximum.accumulate(barred[:, 1]), np.append(barred[1:, 0], barred[0, 0] + period)
    gaps = np.stack([opens + 100 * TIE, closes - 100 * TIE], axis=1)[closes - opens > 200 * TIE]
    if not len(gaps):
        raise InputError("design.barred leaves no date for a pulse. Bar less of the year.")
    turns = np.add.outer(np.arange(count), np.arange(number)) % len(gaps)
    which = np.where(np.arange(count)[:, None] < count / 2, turns, random.integers(len(gaps), size=turns.shape))
    low, high = np.moveaxis(gaps[which], -1, 0)
    yield _Part(Slot("pulse.at", (number,), 0.0), low, high, ("barred", "barred"), low + (high - low) * even / period)


def _check_bounds(scenario: Scenario, options: DesignOptions, path: str) -> None:
    """Refuse a bound of a free PATH at which the scenario is not valid.

    The doses of a programme are valid only in relation to one another, so there the others are at their highest.
    """
    others = {other: high for other, (_, high) in options.free.items()} if scenario.model.cohorts else {}
    for bound in options.free[path]:
        values = {each: np.full(np.shape(value_at(scenario, each)), v) for each, v in (others | {path: bound}).items()}
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                scenario.set(values)
        except InputError as error:
            raise InputError(f"design.free.{path} reaches {bound:g}, where {error}") from None


def _names(path: str, low: float, high: float) -> tuple[str, str]:
    return f"the lower bound of {path}, {low:g}" if low else "", f"the upper bound of {path}, {high:g}"


def _free(scenario: Scenario, options: DesignOptions) -> Iterator[_Part]:
    for path, (low, high) in options.free.items():
        place = resolve(scenario, path)
        if place.is_period and (len(scenario.periodic) > 1 or len(options.barred)):
            raise InputError(f"design.free.{path}: a period can be chosen only if nothing else repeats. Fix it.")
        present = value_at(scenario, path)
        if not place.is_holiday:  # The edges of holidays are valid only in relation to one another.
            _check_bounds(scenario, options, path)
        # A campaign's first date must stay after the start, so it cannot wrap round.
        period = float(scenario.get(f"{place.head}.period")) if place.is_date and place.campaign is None else math.inf
        turn = period if high - low >= period - TIE and not _period_is_chosen(scenario, options, place.head) else 0.0
        names = _names(path, low, high)
        first, lowest, highest = present, np.asarray(low), np.asarray(low + turn if turn else high)
        if place.campaign is not None and np.ndim(present) == 2:
            held = np.isin(scenario.places, scenario.campaigns[place.campaign].places or scenario.places)
            first, lowest, highest = (held * ends for ends in ((low + high) / 2, low, high))
        yield _Part(Slot(path, np.shape(present), turn), lowest, highest, names, first)
