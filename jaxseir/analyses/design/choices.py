"""What a design chooses: PATHs laid end to end in one vector, with bounds and starting points."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design.options import DesignOptions
from jaxseir.arrays import ArrayT
from jaxseir.errors import InputError
from jaxseir.numerics.descent import Box
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import repeats
from jaxseir.scenario.reading import value_at
from jaxseir.scenario.scenario import with_events
from jaxseir.schedules import Pulse, Steps, TermTime, Window
from jaxseir.units import TIE

MAX_VARIABLES = 2000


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
    """

    slots: tuple[Slot, ...]
    box: Box
    timing: np.ndarray
    bounds: list[tuple[str, str]]
    walls: list[np.ndarray]
    starts: np.ndarray


def prepared(scenario: Scenario, options: DesignOptions) -> Scenario:
    """Return the scenario with empty steps and pulses of the kind to be chosen, in place of its own."""
    reach, own = (1.0, None) if scenario.pulse is None else (scenario.pulse.reach, float(scenario.pulse.period))
    if options.steps:
        scenario = scenario.set({options.rate: 0})
    if options.pulses:
        scenario = with_events(scenario, None, scenario.campaigns)
    period = options.period or float(scenario.forcing_period)
    if options.steps:
        scenario = scenario.set({options.rate: Steps(np.zeros((options.steps, *scenario.shape)), period)})
    if options.pulses:
        nothing = np.zeros(options.pulses)
        scenario = with_events(
            scenario, Pulse(nothing, options.period or own or period, nothing, reach), scenario.campaigns
        )
    return scenario


class _Part(NamedTuple):
    slot: Slot
    low: np.ndarray | float
    high: np.ndarray | float
    bounds: np.ndarray | tuple[str, str]  # The names of the lower and upper bound, or a pair for each variable.
    first: np.ndarray | float  # The first start.


def choices(scenario: Scenario, options: DesignOptions) -> Choices:
    """Lay out the choices in a `prepared` scenario."""
    if len(options.barred) and not (options.steps or options.pulses):
        raise InputError("design.barred acts on steps and pulses. Limit a free start or end by its own bounds.")
    dated = options.pulses or any(resolve(scenario, path).unit == "time" for path in options.free)
    # Steps alone make a convex problem, unless fluctuation itself pays, as it can in doses under r0.
    convex = not options.free and (options.objective != "doses" or options.constraint == "r0_sup")
    count = options.starts or (16 if dated else 1 if convex and not callable(options.objective) else 4)
    random = np.random.default_rng(options.seed)
    parts = [*_steps(scenario, options), *_pulses(scenario, options, count, random), *_free(scenario, options)]
    sizes = [math.prod(part.slot.shape) for part in parts]
    if sum(sizes) > MAX_VARIABLES:
        raise InputError(f"The design has {sum(sizes):,} values, past the limit of {MAX_VARIABLES:,}. Use fewer steps.")

    def joined(field: str) -> np.ndarray:
        each = (np.broadcast_to(getattr(part, field), (count, *part.slot.shape)) for part in parts)
        return np.hstack([values.reshape(count, -1) for values in each], dtype=float)

    low, high = joined("low"), joined("high")
    timing = np.repeat([resolve(scenario, part.slot.path).unit == "time" for part in parts], sizes)
    # A Latin hypercube, so that every date is tried early and late.
    share = (random.permuted(np.indices(low.shape)[0], axis=0) + random.uniform(size=low.shape)) / count
    starts = low + (high - low) * np.where(timing, share, 0.02 + 0.9 * share**2)
    starts[0] = np.clip(joined("first")[0], (0.99 * low + 0.01 * high)[0], (0.01 * low + 0.99 * high)[0])
    names = [np.broadcast_to(part.bounds, (*part.slot.shape, 2)).reshape(-1, 2) for part in parts]
    box = Box(low, high, np.repeat([part.slot.turn > 0 for part in parts], sizes))
    walls = [
        each
        for part, size in zip(parts, sizes, strict=True)
        for each in [_walls(scenario, options, part.slot.path)] * size
    ]
    bounds = [(lower, upper) for lower, upper in np.vstack(names).tolist()]
    return Choices(tuple(part.slot for part in parts), box, timing, bounds, walls, starts)


def _walls(scenario: Scenario, options: DesignOptions, path: str) -> np.ndarray:
    head = resolve(scenario, path).head
    if not resolve(scenario, path).is_date or _period_is_chosen(scenario, options, head):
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
    period = float(scenario.get(f"{options.rate}.period"))
    edges, (start, end) = np.linspace(0, period, options.steps + 1)[:, None], barred_within(options.barred, period).T
    allowed = ~np.any((edges[:-1] < end - TIE) & (edges[1:] > start + TIE), axis=1)
    if not allowed.any():
        raise InputError(f"design.barred touches all {options.steps} steps. Bar less, or use more steps.")
    high = np.multiply.outer(allowed, options.max_rate)
    places = [f" in group {group}" for group in scenario.groups] or [""]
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


def check_bounds(scenario: Scenario, path: str, bounds: tuple[float, float], others: Mapping[str, float]) -> None:
    """Refuse a bound of a free PATH at which the scenario is not valid, with the `others` at the given values."""
    for bound in bounds:
        values = {**others, path: bound}
        try:
            scenario.set({each: np.full(np.shape(value_at(scenario, each)), value) for each, value in values.items()})
        except InputError as error:
            raise InputError(f"design.free.{path} reaches {bound:g}, where {error}") from None


def _free(scenario: Scenario, options: DesignOptions) -> Iterator[_Part]:
    for path, (low, high) in options.free.items():
        place = resolve(scenario, path)
        if place.is_period and (len(scenario.periodic) > 1 or len(options.barred)):
            raise InputError(f"design.free.{path}: a period can be chosen only if nothing else repeats. Fix it.")
        present = value_at(scenario, path)
        if not place.is_holiday:  # The edges of holidays are valid only in relation to one another.
            check_bounds(scenario, path, (low, high), {})
        # A campaign's first date must stay after the start, so it cannot wrap round.
        period = float(scenario.get(f"{place.head}.period")) if place.is_date and place.campaign is None else math.inf
        turn = period if high - low >= period - TIE and not _period_is_chosen(scenario, options, place.head) else 0.0
        names = f"the lower bound of {path}, {low:g}" if low else "", f"the upper bound of {path}, {high:g}"
        yield _Part(Slot(path, np.shape(present), turn), low, low + turn if turn else high, names, present)
