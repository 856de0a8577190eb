"""Where the curves begin: a coarse map of the attractors, and lines through those that no known branch explains."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray

from jaxseir.analyses.orbits import from_sweep
from jaxseir.analyses.orbits.branches import Branch, Limits, explore
from jaxseir.analyses.orbits.options import SecondOptions
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import Orbit
from jaxseir.analyses.sweep.driver import sweep
from jaxseir.errors import ComputationError, InputError, warn
from jaxseir.numerics.continuation import Lost
from jaxseir.scenario.data import replaced
from jaxseir.scenario.settings import Settings
from jaxseir.scenario.solvers import solver_of
from jaxseir.words import listed

#: A branch explains the attractors of its period that lie this near its line, as a share of the other range.
_NEAR = 0.15
#: These branches are not drawn, so their steps may be this many times longer.
_LONGER = 3
#: A model with more rows than this gets the smaller of the default maps: its points along each PATH, and its starts.
_MANY_ROWS, _MAP, _SMALLER_MAP = 12, (24, 8), (12, 4)
#: Newton's method refines each cycle of a map, so its runs may be coarse.
_TOLERANCE = 1e-4
#: The sweep's options that a map takes from the scenario's own section.
_FROM_SECTION = ("transient", "tolerance", "seed", "backend")


class Work:
    """Reports the share of a portrait that is done. The map counts as the first third."""

    MAP = 1 / 3

    def __init__(self, report: Callable[[int, int], None]) -> None:
        self._report, self._done = report, 0

    def reach(self, share: float) -> None:
        self._done = round(100 * share)
        self.go_on()

    def go_on(self) -> None:
        self._report(self._done, 100)


class _Stretch(NamedTuple):
    """A stable part of a branch along one axis, with the position of the other PATH. Period 0 is disease-free."""

    axis: int
    other: float
    period: int
    low: float
    high: float


def coarse_map(plane: PeriodMap, options: SecondOptions, max_period: int, work: Work) -> xarray.Dataset | None:
    """Sweep the middle of each cell of a grid over the plane, from several starts."""
    points, starts = _SMALLER_MAP if plane.system.size > _MANY_ROWS else _MAP
    if not (points := points if options.points is None else options.points):
        return None
    middles = (np.arange(points) + 0.5) / points
    section = {key: value for key, value in plane.scenario.settings["sweep"].items() if key in _FROM_SECTION}
    swept = sweep(
        replaced(plane.scenario, settings=Settings({"sweep": {"tolerance": _TOLERANCE} | section})),
        {each.path: each.value(middles) for each in plane.ranges},
        starts=options.starts or starts,
        samples=max(64, 4 * max_period),
        solver=solver_of(plane.scenario),
        progress=lambda done, total: work.reach(work.MAP * done / total),
    )
    return from_sweep.along(swept, plane.scenario, plane.ranges)


def _refined(run: xarray.Dataset, line: PeriodMap) -> list[Orbit]:
    """Return the orbit on which a run ends, if it does. One that settles slowly may only pass for a cycle."""
    with contextlib.suppress(Lost, InputError, ComputationError):
        return [from_sweep.first_orbit(line, run)]
    return []


class Lines:
    """The branches that have been followed along lines across the plane, as far as they are stable."""

    def __init__(self, plane: PeriodMap, limits: Limits) -> None:
        self.plane, self.limits = plane, limits._replace(max_step=min(_LONGER * limits.max_step, 0.2))
        self._stretches: list[_Stretch] = []

    def note(self, line: PeriodMap, branches: list[Branch]) -> None:
        for branch in branches:
            other, period = line.placed(0)[1 - line.axis], 0 if branch.disease_free else branch.period
            for unstable, orbits in itertools.groupby(branch.orbits, lambda orbit: orbit.unstable > 0):
                if not unstable:
                    positions = [orbit.position for orbit in orbits]
                    self._stretches.append(_Stretch(line.axis, other, period, min(positions), max(positions)))

    def through(self, runs: xarray.Dataset, work: Work) -> Iterator[tuple[PeriodMap, list[Branch]]]:
        """Yield a line in each direction, and its branches, through each cycle of the map that is not explained.

        A curve may run beside the lines of one direction, and so only cross those of the other.
        """
        positions = [
            np.clip(each.position(runs[dim].values), 0, 1)
            for each, dim in zip(self.plane.ranges, from_sweep.PLANE, strict=True)
        ]
        regime, reached = runs["regime"].values, from_sweep.reached(runs)
        periods = np.where(regime == "periodic", runs["period"].values, np.where(regime == "extinct", 0, -1))
        wanted = np.unique(periods[(periods >= 0) & (periods <= min(self.limits.max_period, runs.sizes["sample"]))])
        left = 0
        for done, (period, axis) in enumerate(itertools.product(wanted, (0, 1))):
            work.reach(work.MAP + (1 - work.MAP) * done / (2 * len(wanted)))
            for cell in map(tuple, np.argwhere((periods == period).any(-1))):
                along, other = (positions[side][cell[side]] for side in (axis, 1 - axis))
                chosen = np.flatnonzero(periods[cell] == period)
                chosen = chosen[np.unique(reached[cell][chosen], return_index=True)[1]]
                if len(chosen) > self._explained(axis, along, other, period):
                    line, here = self.plane.along(axis, other), runs[dict(zip(from_sweep.PLANE, cell, strict=True))]
                    firsts = [orbit for run in chosen for orbit in _refined(here.isel(run=run), line)]
                    branches, more = explore(line, firsts, self.limits, lambda done, known: work.go_on())
                    left += more
                    self.note(line, branches)
                    yield line, branches
        if left:
            warn(
                f"{left} more branches through the map were not followed, so their curves may be missing. Narrow the "
                "ranges, or lower orbits.max_period."
            )
        if lost := [str(period) for period in wanted if period and all(period != s.period for s in self._stretches)]:
            warn(
                f"The map shows cycles of period {listed(lost)} that could not be confirmed, so they have no curves. "
                "Its runs may not have settled: raise sweep.transient."
            )

    def _explained(self, axis: int, along: float, other: float, period: int) -> int:
        """Count the stable cycles of this period that one line near a point has at that point's position along it."""
        lines = [
            each.other
            for each in self._stretches
            if (each.axis, each.period) == (axis, period)
            and abs(each.other - other) <= _NEAR
            and each.low <= along <= each.high
        ]
        return max(map(lines.count, lines), default=0)
