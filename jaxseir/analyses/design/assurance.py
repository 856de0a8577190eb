"""A design over the draws of a fit or of stated ranges, and its check on draws that it has not seen.

Half of the draws shape it. A quantile is the highest of the draws that are served, and those are chosen again under
each answer. A mean needs every draw in the search, and so does the course of the infection, for which the draws cannot
be ranked beforehand. For thresholds alone only the hardest draws can bind. The search is then over a few of them, and
is made again with any that its answer turns out to fail.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jaxseir.analyses.design.goal import HIGHEST, MEAN, Term
from jaxseir.analyses.design.judge import Judge, PerScenario, Served
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.robust import varied
from jaxseir.analyses.design.solution import Solution
from jaxseir.analyses.draws import Draws, share_of, spread_of
from jaxseir.analyses.ranges import Range
from jaxseir.analyses.thresholds.over_draws import thresholds_in
from jaxseir.errors import InputError, warn
from jaxseir.scenario import Scenario, resolve
from jaxseir.summaries import Summary

#: The draws that one search serves at first, and the most searches.
_HARDEST, _MOST_SEARCHES = 3, 4
#: The chance with which the true share is to be at least the one asked for, given that the draws are only a sample.
_CONFIDENCE = 0.9
#: A level may pass the limit by this share, since `thresholds` checks a design at a tighter tolerance.
_ROUNDING = 1e-6
#: The draws from stated ranges that shape a design of thresholds alone.
_FROM_RANGES = 256


class Searched(Protocol):
    @property
    def solution(self) -> Solution: ...

    def planned(self, scenarios: list[Scenario]) -> list[Scenario]: ...


Found = TypeVar("Found", bound=Searched)


class Assurance(NamedTuple):
    """What a summary says of the draws, and the first limited or minimised level in each that was not seen."""

    record: Summary
    unseen: np.ndarray


def with_ranges(
    scenario: Scenario, draws: Draws | None, ranges: tuple[Range, ...], options: DesignOptions
) -> Draws | None:
    """Return the draws of a fit, or of `design.ranges`, or of both together."""
    if not ranges:
        return draws
    for each in ranges:
        if each.is_in_section or (options.campaign is not None and each.path.startswith("campaign")):
            raise InputError(
                f"design.ranges.{each.name}: design takes prices, outcomes and the campaign that it chooses as known. "
                "Give that range to compare, with the plan as one of its options."
            )
    count = 2 * (options.samples if _needs_every_draw(options) else _FROM_RANGES)
    return Draws.over_ranges(scenario, ranges, count, options.seed, draws)


def assured(
    scenario: Scenario,
    draws: Draws,
    options: DesignOptions,
    search: Callable[[list[Scenario], Served], Found],
    progress: Callable[[int, int], None],
) -> tuple[Found, Assurance]:
    """Return what `search` finds for the estimates and the draws that matter, with the record of its check."""
    _check_overlap(scenario, draws, options)
    is_whole, half = _needs_every_draw(options), len(draws) // 2
    parts = (
        draws.some(part).some(slice(options.samples if is_whole else None)) for part in (slice(half), slice(half, None))
    )
    seen, unseen = (part.begun(scenario, range(len(part)), options.start, "design.start") for part in parts)
    (estimated,) = draws.begun(scenario, [None], options.start, "design.start")
    counts = {term: _served_count(term, len(seen), options) for term in options.terms if term.statistic != MEAN}
    served = {term: set(range(len(seen))) if is_whole else set() for term in counts}
    values = {} if is_whole else dict.fromkeys((term.name for term in counts), thresholds_in(seen)["r0"])

    def lowest(term: Term) -> list[int]:
        return np.argsort(values[term.name])[: counts[term]].tolist()

    def level(term: Term) -> float:
        reached = found.solution.figures[term.name]
        return (max(term.limit, reached) if term.is_limited else reached) * (1 + _ROUNDING)

    for number in range(_MOST_SEARCHES):
        for term in () if is_whole else counts:
            served[term] |= set([i for i in lowest(term)[::-1] if i not in served[term]][:_HARDEST])
        members = list(range(len(seen))) if is_whole else sorted(set().union(*served.values()))
        found = search(*_members(estimated, seen, members, served, options))
        values = _measured(found.planned(seen), options)
        progress(number + 1, _MOST_SEARCHES + 1)
        if is_whole:
            before, served = served, {term: set(lowest(term)) for term in counts}
            if served == before:
                break
        elif not found.solution.feasible or all(np.sum(values[t.name] <= level(t)) >= counts[t] for t in counts):
            break
    checked = _measured(found.planned(unseen), options)
    progress(1, 1)
    record = draws.describe() | {"designed_on": len(seen), "checked_on": len(unseen)}
    record["unseen_measures"] = {
        term.name: _statistic(term, checked[term.name], options) for term in options.terms if term.name in checked
    }
    held = [term for term in counts if term.is_limited] or list(counts)
    if held:
        is_safe, was_safe = (np.all([each[t.name] <= level(t) for t in held], axis=0) for each in (checked, values))
        share, safe = min(_share(term, options) for term in held), share_of(is_safe)
        record |= {"safe_share": share, "share_safe_designed_on": float(was_safe.mean()), "share_safe": safe["share"]}
        record |= {"share_safe_interval": safe["interval"], "level_of": held[0].name}
        record |= {"level": spread_of(checked[held[0].name])}
        record |= {"share_below_1": float(np.mean(checked[held[0].name] < 1))} if held[0].is_threshold else {}
        if found.solution.feasible and safe["interval"][1] < share < 1:
            warn(
                f"The design is safe for only {safe['share']:.1%} of the draws that it was not designed for, and not "
                f"the {share:.1%} that was asked for. Raise design.safe_share, and fit.draws or design.samples."
            )
    return found, Assurance(record, checked[(held or options.terms)[0].name])


def _needs_every_draw(options: DesignOptions) -> bool:
    is_plain = (term.is_threshold != (term.statistic == MEAN) for term in options.terms)
    return options.follows_course or not all(is_plain)


def _check_overlap(scenario: Scenario, draws: Draws, options: DesignOptions) -> None:
    chosen = [
        *options.free,
        *([options.rate] if options.steps else []),
        *(["pulse.fraction"] if options.pulses and scenario.pulse else []),
    ]
    places = [resolve(scenario, path) for path in (*chosen, *options.robust)]
    drawn = dict.fromkeys(draws.paths, "was fitted")
    drawn |= {path: "has a range" for each in draws.ranges for path in each.targets(scenario)}
    for path, cause in drawn.items():
        if any(map(resolve(scenario, path).overlaps, places)):
            raise InputError(f"{path} {cause}, so the draws set it, but design chooses or varies it too. Remove one.")


def _share(term: Term, options: DesignOptions) -> float:
    """Return the quantile that stands for a term which is no mean."""
    if term.name not in options.statistics:
        return options.safe_share
    return 1.0 if term.statistic == HIGHEST else float(term.statistic)


def _served_count(term: Term, count: int, options: DesignOptions) -> int:
    """Count the draws at or below a quantile. For `safe_share` they are enough to bound it with confidence."""
    from scipy import special

    share = _share(term, options)
    if term.name in options.statistics:
        return max(math.ceil(share * count - 1e-9), 1)
    if count / (count + 1) < share:
        raise InputError(
            f"design.safe_share = {share:g} needs at least {2 * np.ceil(share / (1 - share)):,.0f} draws, and there "
            f"are {2 * count}. Raise fit.draws and design.samples, or lower the share."
        )
    # This many of a sample bound the share with that confidence (Wilks 1941).
    return min(int(np.searchsorted(special.bdtr(np.arange(count + 1), count, share), _CONFIDENCE)) + 1, count)


def _statistic(term: Term, values: np.ndarray, options: DesignOptions) -> float:
    if term.statistic == MEAN:
        return float(values.mean())
    return float(np.quantile(values, _share(term, options), method="inverted_cdf"))


def _members(
    estimated: Scenario, seen: list[Scenario], numbers: list[int], served: dict[Term, set[int]], options: DesignOptions
) -> tuple[list[Scenario], Served]:
    """Return the estimates and some draws as scenarios. The estimates count in each limit that `safe_share` sets."""
    each = [varied([member], options.robust) for member in (estimated, *(seen[number] for number in numbers))]
    marks = {}
    for term in options.terms:
        is_usual = term.name not in options.statistics and term.statistic != MEAN
        own = [is_usual or not _needs_every_draw(options), *(n in served.get(term, numbers) for n in numbers)]
        marks[term.name] = np.repeat(own, list(map(len, each)))
    return [member for members in each for member in members], marks


def _measured(planned: list[Scenario], options: DesignOptions) -> dict[str, PerScenario]:
    """Measure a plan in each of some draws. Spending is left out where it is not averaged over them."""
    terms = [term for term in options.terms if term.is_threshold or _needs_every_draw(options)]
    if [term.name for term in terms] == ["r0"] and planned[0].model.cohorts:
        return thresholds_in(planned)
    return Judge(planned, options).each(planned, terms)
