"""The map over one forcing period, and its derivatives, between `sections`.

The PATH is given as a `position`, which is 0 at the start of its range and 1 at the stop.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxseir.analyses.orbits.sections import ConsecutiveSections, Coordinates, Section
from jaxseir.arrays import Rows, Scalar, along_rows
from jaxseir.core.control import EqualSteps, adjusted, extrapolate
from jaxseir.core.integrate import State, integrate
from jaxseir.core.timeline import is_forced
from jaxseir.periodic.forcing import ForcingPeriod, row_units
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.paths import path_of_R0
from jaxseir.schedules import highest
from jaxseir.solve.equations import ModelEquations
from jaxseir.system import troughs
from jaxseir.system.cutting import one_period
from jaxseir.system.fractions import with_totals_of
from jaxseir.system.lean import for_one_period, is_fusable, without_zeros
from jaxseir.system.system import System
from jaxseir.xla import compiled, fused_effort, jitted, lanes, on_device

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
_LANES = 24

Points = Float[Array, "coordinate_and_position lane"]


class MappedSections(NamedTuple):
    """Where some sections are one forcing period later.

    The last column of the `jacobian` is the derivative in the position. `excess` is the error of the time steps over
    the tolerance, or NaN if they were unstable. The images are `rough` if they are excused part of that error
    because a rate has a kink.
    """

    value: ConsecutiveSections
    jacobian: Float[np.ndarray, "section coordinate coordinate_and_position"]
    excess: float
    rough: bool


class _Family(NamedTuple):
    """The scenario at the two ends of the range, any R0 that sets beta there, the rows' units, and the totals held."""

    ends: tuple[Scenario, Scenario]
    R0: Float[np.ndarray, " end"] | None
    units: Float[np.ndarray, " row"]
    held: Bool[np.ndarray, " total"]


class PeriodMap:
    """A scenario's period map, as `path` goes from `start` to `stop`.

    `held` marks those of the system's totals that are put back to their initial values after every period, which
    turns their neutral multipliers into 0. Tallies are emptied after every period, for the same reason. `rough`
    says whether any orbit was excused part of its error because a rate has a kink.
    """

    def __init__(self, scenario: Scenario, path: str, start: float, stop: float, tolerance: float) -> None:
        self.scenario, self.path, self.start, self.stop, self.tolerance = scenario, path, start, stop, tolerance
        self.system = System.of(scenario)
        self.infected = self.system.infected
        self.coordinates = Coordinates(self.infected, row_units(self.at(0.5)))
        self.held = np.zeros(len(self.system.totals.free), bool)
        self.rough = False
        # The kernel mixes the two ends, so one compilation serves every PATH.
        self._ends = on_device((self.lean(0), self.lean(1)))
        numbers = np.array([self.at(end).origin.R0 for end in (0, 1)], float)
        self._R0 = None if np.isnan(numbers).any() else numbers
        # Fused steps skip empty segments, which carry the derivative in a date.
        fusable = self.system.size + 1 < _LANES // 2 and is_fusable(scenario)
        self._fused = fusable and not resolve(scenario, path).moves_jumps
        field = self.system.field, 0.0, np.ones(self.system.size), highest_values(self.lean(0))
        self._effort = fused_effort(*field, brief=True) if self._fused else "full"

    @property
    def zero_multipliers(self) -> int:
        """How many multipliers are 0 by construction. One is because the shares of the infected add up to 1."""
        return 1 + int(self.held.sum() + self.system.tallies.sum())

    def value(self, position: float) -> float:
        return (1 - position) * self.start + position * self.stop

    def position(self, value: float) -> float:
        return (value - self.start) / (self.stop - self.start)

    def at(self, position: float) -> Scenario:
        return self.scenario.set({self.path: self.value(position)})

    def lean(self, position: float) -> Scenario:
        """Return the scenario at a position as a kernel takes it."""
        return without_zeros(for_one_period(self.at(position)), [self.path])

    def population(self, position: float) -> float:
        return float(np.sum(self.at(position).parameters["population"]))

    def initial_shares(self, position: float) -> Float[np.ndarray, " row"]:
        return np.hstack(list(self.at(position).initial_state().values())) / self.population(position)

    def has_imports(self, position: float) -> bool:
        given, system = self.at(position).parameters, self.system
        imports = any(highest(given[name]) > 0 for name in system.model.import_parameters if name in given)
        return imports or any(map(system.seeds_infection, system.transfers))

    def is_forced(self, position: float) -> bool:
        return bool(self.scenario.periodic) and bool(_is_forced(self.lean(position)))

    def __call__(
        self, sections: ConsecutiveSections, position: float, steps_per_year: float, elapsed: float = np.inf
    ) -> MappedSections:
        """Return the images of `sections`. Events that begin after `elapsed` periods are left out."""
        count, rows = sections.shape
        # Each lane carries one section and the derivative along one of its coordinates, or along the position.
        lanes_of_section = rows + 1
        sections_in_run = max(_LANES // lanes_of_section, 1)
        directions = np.tile(np.eye(lanes_of_section), sections_in_run)
        points = np.column_stack([sections, np.full(count, position)])
        padded = np.pad(points, ((0, -count % sections_in_run), (0, 0)), "edge")  # Every run has the same shape.
        runs = [
            self._run(np.repeat(batch.T, lanes_of_section, axis=1), directions, steps_per_year, elapsed)
            for batch in padded.reshape(-1, sections_in_run, rows + 1)
        ]
        # The axes become: estimate or error, image or derivative, section, row, and direction.
        found = np.concatenate(runs, axis=-1).reshape(2, 2, rows, -1, lanes_of_section).swapaxes(2, 3)[:, :, :count]
        (value, jacobian), (value_error, jacobian_error) = found[0], np.abs(found[1])
        with np.errstate(all="ignore"):
            # At an equilibrium only the derivatives show the error of the steps.
            slopes = jacobian_error[..., :-1].max() / (1 + np.abs(jacobian[..., :-1]).max())
            excess = self._excess(value_error.max(), slopes, steps_per_year)
            return MappedSections(value[..., 0], jacobian, excess, max(value_error.max(), slopes) > self.tolerance)

    def advance(
        self, section: Section, position: float, steps_per_year: float, elapsed: float
    ) -> tuple[Section, float]:
        """Return one section's image, or NaN if the finest steps fail, and the steps a year to go on with."""
        while True:
            if len(section) < _LANES // 2:  # Idle derivatives cost less than a second compilation.
                value, _, excess, _ = self(section[None], position, steps_per_year, elapsed)
            else:
                value, error = self._run(np.append(section, position)[:, None], None, steps_per_year, elapsed)[:, 0].mT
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

    def _run(
        self, points: np.ndarray, directions: np.ndarray | None, steps_per_year: float, elapsed: float
    ) -> np.ndarray:
        family = _Family(self._ends, self._R0, self.coordinates.units, self.held)
        kernel = jitted(_kernel, (0,), self._effort)
        return np.asarray(kernel(self._fused, family, points, directions, *np.array([steps_per_year, elapsed], float)))


def next_steps(steps_per_year: float, excess: float) -> float:
    """Return the steps a year for the next run, after one whose error was `excess` times the tolerance."""
    steps = adjusted(np.asarray(steps_per_year), np.asarray(_HEADROOM * excess), np)
    return float(np.clip(steps, max(_KEPT * steps_per_year, _LEAST_STEPS_PER_YEAR), MAX_STEPS_PER_YEAR))


_is_forced = compiled(lambda scenario: is_forced(one_period(scenario).timeline), effort="least")


def _kernel(
    fused: bool, family: _Family, points: Points, directions: Points | None, steps_per_year: Scalar, elapsed: Scalar
) -> Array:
    def run(refinement: Scalar) -> Array:
        image = functools.partial(_image, fused, family, steps_per_year, elapsed, refinement)
        return image(points)[None] if directions is None else jnp.stack(jax.jvp(image, (points,), (directions,)))

    return jnp.stack(extrapolate(run))


def _image(
    fused: bool, family: _Family, steps_per_year: Scalar, elapsed: Scalar, refinement: Scalar, points: Points
) -> Rows:
    system = System.of(family.ends[0])
    coordinates, sections = Coordinates(system.infected, family.units), points[:-1]

    def prepare(position: Scalar) -> tuple[ForcingPeriod, Array]:
        scenario = jax.tree.map(lambda a, b: a + position * (b - a), *family.ends)
        if family.R0 is not None:
            scenario = scenario.set({path_of_R0(scenario): family.R0[0] + position * (family.R0[1] - family.R0[0])})
        return ForcingPeriod.of(scenario, 0.0)[0], system.pack(scenario.initial_state().values())

    period, initial = lanes.across(prepare)(points[-1])
    depth = jnp.maximum(jnp.floor(-sections[-1] / troughs.LOG_UNIT) - 1, 0)
    y = period.population * coordinates.decode(sections, -depth * troughs.LOG_UNIT, jnp)
    first = State(y, troughs.at_surface(system, len(depth)) + depth)
    control = EqualSteps(jnp.maximum(steps_per_year, period.least_steps_per_year), refinement, fused)
    end, _ = integrate(ModelEquations(system), system.stepper(), control, first, period.timeline.after(elapsed))
    assert end.depth is not None
    depth = troughs.shallowest(end.depth)
    y = troughs.rescale(system, end.y, depth - end.depth) * along_rows(~system.tallies, y)
    return coordinates.encode(
        with_totals_of(system, family.held, initial, y) / period.population, -depth * troughs.LOG_UNIT, jnp
    )
