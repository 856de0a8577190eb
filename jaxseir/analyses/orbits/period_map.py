"""The map over one forcing period, and its derivatives, between `sections`.

A PATH's value is given as a `position`, which is 0 at the start of its range and 1 at the stop. A map has one PATH or
two, and so many positions.
"""

import copy
import functools
import itertools
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxseir.analyses.orbits.kernel import LANES, Family, kernel, outputs, plan
from jaxseir.analyses.orbits.sections import ConsecutiveSections, Coordinates, Section
from jaxseir.arrays import ArrayT
from jaxseir.core.control import adjusted
from jaxseir.core.timeline import is_forced
from jaxseir.errors import InputError
from jaxseir.periodic.forcing import row_units
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.checks import highest_values
from jaxseir.schedules import highest
from jaxseir.system.cutting import one_period
from jaxseir.system.lean import for_one_period, is_fusable, without_zeros
from jaxseir.system.system import System
from jaxseir.xla import compiled, fused_effort, jitted, on_device

#: The steps a year in the coarser of two runs: the first to be tried, the fewest and the most.
FIRST_STEPS_PER_YEAR, _LEAST_STEPS_PER_YEAR, MAX_STEPS_PER_YEAR = 200.0, 16.0, 60_000.0
#: The next orbit along a branch may need finer steps than this one, so they are chosen with this much to spare.
_HEADROOM = 1.25
#: An epidemic may follow a quiet period, so at least this share of the steps is kept from one run to the next.
_KEPT = 0.7
#: A transient may have this many times the error of an orbit.
_TRANSIENT_EXCESS = 10
#: The steps a year past which an error is put down to a kink, if the model has one.
_SMOOTH_STEPS = 1000

Position = float | Float[np.ndarray, " path"]


class Range(NamedTuple):
    """A PATH, and the values that it takes at the positions 0 and 1."""

    path: str
    start: float
    stop: float

    def value(self, position: ArrayT | float) -> ArrayT | float:
        return (1 - position) * self.start + position * self.stop

    def position(self, value: ArrayT | float) -> ArrayT | float:
        return (value - self.start) / (self.stop - self.start)


class MappedSections(NamedTuple):
    """Where some sections are one forcing period later.

    The last columns of the `jacobian` are the derivatives in the positions. `excess` is the error of the time steps
    over the tolerance, or NaN if they were unstable. The images are `rough` if they are excused part of that error
    because a rate has a kink.
    """

    value: ConsecutiveSections
    jacobian: Float[np.ndarray, "section coordinate coordinate_and_position"]
    excess: float
    rough: bool


class PeriodMap:
    """A scenario's period map, as each PATH goes through its range.

    `held` marks those of the system's totals that are put back to their initial values after every period, which
    turns their neutral multipliers into 0. Tallies are emptied after every period, for the same reason.
    """

    def __init__(self, scenario: Scenario, ranges: tuple[Range, ...], tolerance: float) -> None:
        self.scenario, self.ranges, self.tolerance = scenario, ranges, tolerance
        self.system = System.of(scenario)
        self.infected = self.system.infected
        #: The share of a forcing period that is crossed. Only a scenario without forcing may cross less than all.
        self.span = 1.0
        #: The numbers of the PATHs that vary, and the positions of those that do not.
        self.free, self.origin = list(range(len(ranges))), np.zeros(len(ranges))
        self._at = functools.lru_cache(16)(lambda values: scenario.set(dict(values)))
        self.coordinates = Coordinates(self.infected, row_units(self.at(0.5)))
        # The kernel mixes the corners, so one compilation serves every PATH.
        corners, shape = [self.at(corner) for corner in self.corners], (2,) * len(ranges)
        lean = [self._lean(corner) for corner in corners]
        numbers = np.array([_numbers(each) for each in lean])
        R0 = np.array([corner.origin.R0 for corner in corners], float)  # Each place may have its own.
        known_R0 = None if np.isnan(R0).any() else R0.reshape(*shape, *R0.shape[1:])
        # Where R0 sets the level of beta, the kernel works that out again.
        mixed = [name for name in scenario.parameters if name != "beta" or known_R0 is None]
        _check_linear(mixed, corners, self.at(0.5), ranges)
        held = np.zeros(len(self.system.totals.free), bool)
        self._family = Family(lean[0], numbers.reshape(*shape, -1), known_R0, self.coordinates.units, held)
        # Fused steps skip empty segments, which carry the derivative in a date. An event's period leaves them empty.
        places = [resolve(scenario, each.path) for each in ranges]
        fusable = self.system.size + 1 < LANES // 2 and is_fusable(scenario)
        self._fused = fusable and all((place.is_event and place.is_period) or not place.moves_jumps for place in places)
        field = self.system.field, 0.0, np.ones(self.system.size), highest_values(lean[0])
        self._effort = fused_effort(*field, brief=True) if self._fused else "full"
        self.hold(held)

    def hold(self, totals: Bool[np.ndarray, " total"]) -> None:
        """Put these totals back to their initial values after every period."""
        self.held, family = totals, on_device(self._family._replace(held=totals))
        self._kernel = jitted(kernel, (0,), self._effort).bound(self._fused, family)

    def along(self, axis: int, other: float) -> Self:
        """Return the map in one of two PATHs, with the other at a fixed position. It runs the same kernel."""
        line = copy.copy(self)
        line.free, line.origin = [axis], np.full(2, other)
        return line

    def over(self, span: float) -> Self:
        """Return the map over this share of a forcing period."""
        shorter = copy.copy(self)
        shorter.span = span
        return shorter

    @property
    def paths(self) -> int:
        """How many PATHs are free to vary."""
        return len(self.free)

    @property
    def axis(self) -> int:
        """The number of the first PATH that is free."""
        return self.free[0]

    @property
    def range(self) -> Range:
        return self.ranges[self.axis]

    @property
    def corners(self) -> list[Position]:
        return list(map(np.array, itertools.product((0.0, 1.0), repeat=self.paths)))

    @property
    def landmarks(self) -> list[Position]:
        """The corners of the ranges, and their middle."""
        return [*self.corners, 0.5]

    @property
    def zero_multipliers(self) -> int:
        """How many multipliers are 0 by construction. One is because the shares of the infected add up to 1."""
        return 1 + int(self.held.sum() + self.system.tallies.sum())

    def placed(self, position: Position) -> Float[np.ndarray, " path"]:
        """Return the position of every PATH, from those of the free ones."""
        every = self.origin.copy()
        every[self.free] = position
        return every

    def values(self, position: Position) -> dict[str, float]:
        return {each.path: float(each.value(at)) for each, at in zip(self.ranges, self.placed(position), strict=True)}

    def where(self, position: Position) -> str:
        return ", ".join(f"{path} = {value:.10g}" for path, value in self.values(position).items())

    def at(self, position: Position) -> Scenario:
        return self._at(tuple(self.values(position).items()))

    def lean(self, position: Position) -> Scenario:
        """Return the scenario at a position as a kernel takes it."""
        return self._lean(self.at(position))

    def _lean(self, scenario: Scenario) -> Scenario:
        return without_zeros(for_one_period(scenario), [each.path for each in self.ranges])

    def population(self, position: Position) -> float:
        return float(np.sum(self.at(position).parameters["population"]))

    def initial_shares(self, position: Position) -> Float[np.ndarray, " row"]:
        scenario = self.at(position)
        return np.hstack(list(scenario.initial_state().values())) / np.sum(scenario.parameters["population"])

    def outputs(self, states: Float[np.ndarray, "row lane"], positions: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Return the model's outputs at true states, each of which has its own position."""
        every = np.transpose([self.placed(position) for position in positions])
        return jax.device_get(_outputs(self._family, states, every)) if self.system.model.outputs else {}

    def has_imports(self, position: Position) -> bool:
        given, system = self.at(position).parameters, self.system
        imports = any(highest(given[name]) > 0 for name in system.model.import_parameters if name in given)
        return imports or any(map(system.seeds_infection, system.transfers))

    def is_forced(self, position: Position) -> bool:
        return bool(self.scenario.periodic) and bool(_is_forced(self.lean(position)))

    def __call__(
        self, sections: ConsecutiveSections, position: Position, steps_per_year: float, elapsed: float = np.inf
    ) -> MappedSections:
        """Return the images of `sections`. Events that begin after `elapsed` periods are left out."""
        (count, rows), every = sections.shape, self.placed(position)
        spread = plan(count, rows, len(every), tuple(self.free), self._fused)
        seeds = spread.seeds.copy()
        seeds[:, :, 0, :rows], seeds[:, :, 0, rows:] = sections.ravel()[spread.sources], every[:, None]
        runs = [self._run(*call, steps_per_year, elapsed) for call in zip(seeds, spread.batches, strict=True)]
        found = np.ravel(runs)[spread.results]
        (value, jacobian), (value_error, jacobian_error) = found[0], np.abs(found[1])
        with np.errstate(all="ignore"):
            # At an equilibrium only the derivatives show the error of the steps.
            slopes = jacobian_error[..., :rows].max() / (1 + np.abs(jacobian[..., :rows]).max())
            excess = self._excess(worst := value_error.max(), slopes, steps_per_year)
            return MappedSections(value[..., 0], jacobian, excess, max(worst, slopes) > self.tolerance)

    def advance(
        self, section: Section, position: Position, steps_per_year: float, elapsed: float
    ) -> tuple[Section, float]:
        """Return one section's image, or NaN if the finest steps fail, and the steps a year to go on with."""
        while True:
            if len(section) < LANES // 2:  # Idle derivatives cost less than a second compilation.
                value, _, excess, _ = self(section[None], position, steps_per_year, elapsed)
            else:
                point = np.append(section, self.placed(position))[:, None]
                value, error = self._run(point[None, None], 1, steps_per_year, elapsed)[0, :, 0].mT
                excess = self._excess(np.abs(error).max(), 0.0, steps_per_year)
            if excess <= _TRANSIENT_EXCESS:
                return value[0], next_steps(steps_per_year, excess / _TRANSIENT_EXCESS)
            if steps_per_year >= MAX_STEPS_PER_YEAR:
                return np.full_like(section, np.nan), steps_per_year
            steps_per_year = next_steps(steps_per_year, excess / _TRANSIENT_EXCESS)

    def _excess(self, value_error: float, slope_error: float, steps_per_year: float) -> float:
        """Return the error of the time steps over what is allowed.

        A step across a kink has an error of second order, and of first order in its derivative, so no affordable step
        meets the tolerance. Past the steps that a smooth model would need, such a model is allowed more.
        """
        beyond = max(steps_per_year / _SMOOTH_STEPS, 1) if self.system.structure.kinked else 1
        return float(np.maximum(value_error / beyond**3, slope_error / beyond**8) / self.tolerance)

    def _run(self, seeds: np.ndarray, batches: int, steps_per_year: float, elapsed: float) -> np.ndarray:
        clock = np.array([steps_per_year, elapsed, self.span, batches], float)
        return np.asarray(self._kernel(seeds, clock))


def _numbers(tree: object) -> Float[np.ndarray, " number"]:
    return np.hstack([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def _check_linear(names: list[str], corners: list[Scenario], middle: Scenario, ranges: tuple[Range, ...]) -> None:
    """Refuse a parameter that follows the PATHs in a way that mixing the corners would not."""
    for name in names:
        at_corners = np.array([_numbers(corner.parameters[name]) for corner in corners])
        if np.any(np.abs(at_corners.mean(0) - _numbers(middle.parameters[name])) > 1e-9 * np.abs(at_corners).max(0)):
            raise InputError(
                f"{name} is worked out from {' or '.join(each.path for each in ranges)}, and not in proportion, which "
                f"orbits cannot follow. Vary another PATH, or use sweep."
            )


def next_steps(steps_per_year: float, excess: float) -> float:
    """Return the steps a year for the next run, after one whose error was `excess` times the tolerance."""
    steps = adjusted(np.asarray(steps_per_year), np.asarray(_HEADROOM * excess), np)
    return min(max(float(steps), _KEPT * steps_per_year, _LEAST_STEPS_PER_YEAR), MAX_STEPS_PER_YEAR)


_outputs = compiled(outputs, effort="least")
_is_forced = compiled(lambda scenario: is_forced(one_period(scenario).timeline), effort="least")
