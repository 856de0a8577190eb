"""The numbers that follow from a fit: r0, the critical coverage, and for one outbreak its own growth."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jaxseir.analyses.fit.evidence import Site
from jaxseir.analyses.fit.growth import effective_reproduction_number, growth_rate
from jaxseir.analyses.fit.profiles import Point, Region
from jaxseir.analyses.fit.space import Space
from jaxseir.analyses.fit.uncertainty import Spread
from jaxseir.analyses.thresholds.basic import basic_reproduction_number
from jaxseir.errors import InputError
from jaxseir.numerics.descent import Points
from jaxseir.periodic.critical import COVERAGE, critical_coverage, held_constant
from jaxseir.periodic.thresholds import check_infections_are_known, without_multiplier
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import pinned, tables
from jaxseir.summaries import Summary

#: Data that span no more years than this are taken as one outbreak.
_ONE_OUTBREAK = 3
#: The step of a difference, in the box's coordinates.
_STEP = 1e-4


class Function(NamedTuple):
    """A number that depends on these `columns` of a point, on a scale on which it is nearly linear."""

    value: Callable[[Point], float]
    columns: list[int]

    def gradient(self, u: Point) -> Point:
        """Return the gradient by differences of second order, which is needed for its terms to cancel on a ridge."""
        found, centre = np.zeros(len(u)), self.value(u)
        for i in self.columns:
            move = (-_STEP if u[i] > 0.5 else _STEP) * np.eye(len(u))[i]
            found[i] = (4 * self.value(u + move) - self.value(u + 2 * move) - 3 * centre) / (2 * move[i])
        return found


class Limits(abc.ABC):
    """A way to find the 95% interval of any function of the free values."""

    name: ClassVar[str]

    @abc.abstractmethod
    def __call__(self, function: Function, u: Point) -> tuple[np.ndarray, Points | None]:
        """Return the two limits, and the points at which the function takes them if there are such points."""


class NoLimits(Limits):
    """No intervals, for a fit that has too many values for any."""

    name = "none"

    def __call__(self, function: Function, u: Point) -> tuple[np.ndarray, None]:
        return np.full(2, np.nan), None


@dataclass(frozen=True)
class ByDeltaMethod(Limits):
    """Intervals from the normal approximation and the function's gradient."""

    name = "normal"
    spread: Spread

    def __call__(self, function: Function, u: Point) -> tuple[np.ndarray, None]:
        return function.value(u) + np.array([-1, 1]) * self.spread.error_of(function.gradient(u)), None


@dataclass(frozen=True)
class ByProfile(Limits):
    """Intervals from the range of the function over the region in which the likelihood is high enough."""

    name = "profile"
    region: Region

    def __call__(self, function: Function, u: Point) -> tuple[np.ndarray, Points]:
        self.region.include(self.region.of_function(function.gradient))
        return _at_ranks(function, self.region.edge, [0, 1])


@dataclass(frozen=True)
class ByDraws(Limits):
    """Intervals from the quantiles of the function over the draws of a posterior."""

    name = "posterior"
    draws: Points

    def __call__(self, function: Function, u: Point) -> tuple[np.ndarray, Points]:
        return _at_ranks(function, self.draws, [0.025, 0.975])


def _at_ranks(function: Function, points: Points, levels: list[float]) -> tuple[np.ndarray, Points]:
    """Return some quantiles of a function over the points, and the points that give them. One NaN makes all NaN."""
    values = np.array(list(map(function.value, points)))
    chosen = np.argsort(values)[np.round(np.array(levels) * (len(values) - 1)).astype(int)]
    return values[chosen] + 0 * np.sum(values), points[chosen]


def derived(site: Site, space: Space, u: Point, limits: Limits) -> tuple[Summary, list[str]]:
    """Return each number with its 95% interval, or None where it does not exist, and notes that say why."""

    start, columns = site.scenario.start, list(site.columns)

    def at(u: Point) -> Scenario:
        return site.at(space.values(u))

    def begun(u: Point) -> Scenario:
        return site.begun(space.values(u))

    found, notes = _of_thresholds(site, lambda u: pinned(at(u)).freeze(start), u, limits)
    if site.scenario.places:  # Each has an R0 and an outbreak of its own.
        return found, notes
    sets_R0 = site.space.held or any(resolve(site.scenario, path).is_R0 for path in site.space.paths)
    if site.scenario.origin.R0 is not None and not sets_R0:
        basic = Function(lambda u: float(np.log(basic_reproduction_number(at(u)))), columns)
        found |= {"R0": float(np.exp(basic.value(u))), "R0_interval": _known(np.exp(limits(basic, u)[0]))}
    if site.end - start <= _ONE_OUTBREAK and 0 < (number := effective_reproduction_number(begun(u))) < np.inf:
        logs = limits(Function(lambda u: np.log(effective_reproduction_number(begun(u))), columns), u)[0]
        rates = limits(Function(lambda u: growth_rate(begun(u)), columns), u)[0]
        found |= {
            "effective_reproduction_number": number,
            "effective_reproduction_number_interval": _known(np.exp(logs)),
        }
        found |= {"growth_rate": growth_rate(begun(u)), "growth_rate_interval": _known(rates)}
    return found, notes


def _of_thresholds(
    site: Site, frozen: Callable[[Point], Scenario], u: Point, limits: Limits
) -> tuple[Summary, list[str]]:
    found: Summary = dict.fromkeys(("r0", "r0_interval", "critical_coverage", "critical_coverage_interval"))
    scenario, notes = site.scenario, []
    if held := tables(scenario):
        notes.append(
            f"r0 and the critical coverage hold {' and '.join(held)} at the start, {scenario.start:.6g}. For another "
            "date, or to sweep, run the fitted scenario with --set freeze=YEAR."
        )
    paths = (resolve(scenario, free.path) for free in site.space.each)
    columns = [i for i, path in zip(site.columns, paths, strict=True) if not (path.is_initial or path.is_chance)]

    def log_r0(coverage: float | None, u: Point) -> float:
        covered = frozen(u) if coverage is None else held_constant(frozen(u), COVERAGE, coverage)
        return np.log(float(without_multiplier(covered).r0))

    try:
        check_infections_are_known(scenario)
        solved = without_multiplier(frozen(u))
    except InputError as refusal:
        return found, [*notes, f"This scenario has no r0. {refusal}"]
    if not np.isfinite(estimate := float(solved.r0)):
        return found, [*notes, f"r0 could not be computed at the estimates: {solved.why_not_ok()}"]
    found["r0"] = estimate
    if estimate > 0:
        found["r0_interval"] = _known(np.exp(limits(Function(functools.partial(log_r0, None), columns), u)[0]))
    if COVERAGE not in scenario.model.parameters or scenario.places:
        return found, notes
    if (critical := critical_coverage([frozen(u)])) is None:
        has_births = any(map(np.any, jax.tree.leaves(frozen(u).parameters.get("birth_rate", 1))))
        reason = (
            "vaccinating every newborn leaves r0 above 1" if has_births else "it is of newborns, and there are none"
        )
        return found, [*notes, f"There is no critical coverage: {reason}."]
    if critical == 0:
        return found | {"critical_coverage": 0.0}, [*notes, "r0 is below 1 with no newborn coverage at all."]
    # More coverage is needed wherever this much leaves r0 higher.
    logs, points = limits(Function(functools.partial(log_r0, critical), columns), u)
    if points is not None:
        ends = np.array([1.0 if (needed := critical_coverage([frozen(end)])) is None else needed for end in points])
    else:  # In log(1 - coverage), against which log r0 is a straight line in the simplest models.
        slope = log_r0(critical + _STEP * (1 - critical), u) / np.log1p(-_STEP)
        ends = np.maximum(1 - (1 - critical) * np.exp(-logs / slope), 0)
    return found | {"critical_coverage": critical, "critical_coverage_interval": _known(ends + 0 * logs)}, notes


def _known(limits: np.ndarray) -> list[float] | None:
    return limits.tolist() if np.isfinite(limits).all() else None
