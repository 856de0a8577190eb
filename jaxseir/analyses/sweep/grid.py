"""The points of a sweep, checked and cut into blocks."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxseir.analyses.axes import MAX_POINTS, axes_of
from jaxseir.arrays import HostRows
from jaxseir.errors import InputError, within
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import repeats
from jaxseir.system.lean import for_one_period, without_zeros

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True)
class Block:
    """Runs that share one scenario's structure. A run is one start at one point."""

    scenario: Scenario
    runs: np.ndarray  # Flat indices into the grid.
    values: dict[str, np.ndarray]  # By PATH, one for each run.
    start: np.ndarray
    initial: HostRows | None = None  # Each run's own initial state, in place of the scenario's.


@dataclass(frozen=True)
class Grid:
    """The values along each PATH, and the number of starts at each point."""

    scenario: Scenario
    axes: dict[str, np.ndarray]
    starts: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes.values()), self.starts)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def structural(self) -> list[str]:
        """The PATHs of periods among others. Each value has its own number of jumps, and so its own kernel."""
        several = len(self.scenario.periodic) > 1
        return [path for path in self.axes if several and resolve(self.scenario, path).is_period]

    def corners(self) -> list[dict[str, float]]:
        """Return the values at each corner of the grid."""
        ends = [sorted({axis.min(), axis.max()}) for axis in self.axes.values()]
        return [dict(zip(self.axes, corner, strict=True)) for corner in itertools.product(*ends)]

    def variants(self) -> Iterator[tuple[Scenario, tuple[int | slice, ...]]]:
        """Yield a scenario for each kernel, with the longest delay that is swept, and its slice of the grid."""
        delay = self.scenario.model.memory.by
        longest = {path: axis.max() for path, axis in self.axes.items() if resolve(self.scenario, path).head == delay}
        for chosen in itertools.product(*(range(len(self.axes[path])) for path in self.structural)):
            index = dict(zip(self.structural, chosen, strict=True))
            scenario = self.scenario.set(longest | {path: self.axes[path][i] for path, i in index.items()})
            yield scenario, tuple(index.get(path, slice(None)) for path in self.axes)

    def blocks(self, size: int) -> list[tuple[Scenario, np.ndarray]]:
        """Return the scenario and the runs, in order, of each block of about this `size`.

        Neighbours cost alike, so they are dealt round all the blocks, which then take about the same time.
        """
        flat, found = np.arange(self.size).reshape(self.shape), []
        # The starts of one point share its thresholds, so they stay together unless they would unbalance the blocks.
        together = self.starts if 16 * self.starts <= size else 1
        for scenario, where in self.variants():
            lean, runs = without_zeros(for_one_period(scenario), self.axes), flat[where].ravel()
            count = math.ceil(len(runs) / size)
            deal, seat = np.divmod(np.arange(len(runs)) // together, count)
            # Each deal begins at another block, so that no block keeps to one column of a map.
            owner = (seat + (deal * _GOLDEN_RATIO * count).astype(int)) % count
            parts = np.split(runs[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner))[:-1])
            found += [(lean, part) for part in parts]
        return found

    def block(self, scenario: Scenario, runs: np.ndarray) -> Block:
        *indices, start = np.unravel_index(runs, self.shape)
        values = {path: axis[i] for (path, axis), i in zip(self.axes.items(), indices, strict=True)}
        values = {path: v for path, v in values.items() if path not in self.structural}
        if self.scenario.origin.R0 is not None:
            from jaxseir.analyses.origin import held

            values |= {path: np.full(len(runs), v) for path, v in held(self.scenario, self.axes).items()}
        return Block(scenario, runs, values, start)


def make_grid(scenario: Scenario, vary: Mapping[str, object], starts: int) -> Grid:
    grid = Grid(scenario, axes_of(scenario, vary, "sweep", 1), starts)
    if grid.size > MAX_POINTS:
        raise InputError(f"sweep.vary and sweep.starts ask for {grid.size:,} runs. Keep to {MAX_POINTS:,}.")
    _check_points(grid)
    return grid


def _check_points(grid: Grid) -> None:
    """Check the values at every corner of the grid and at some along each axis, since a kernel cannot check them."""
    points = grid.corners()
    for path, axis in grid.axes.items():
        spread = axis if path in grid.structural else np.sort(axis)[:: max(len(axis) // 32, 1)]
        points += [points[0] | {path: value} for value in spread]
    for point in points:
        where = ", ".join(f"{path} = {value:.10g}" for path, value in point.items())
        with within(f"sweep.vary at {where}"):
            repeats(grid.scenario.set(point))
