"""The likelihood as a search sees it: at any number of points, on steps that it can refine, with the work counted."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.fit import likelihood
from jaxseir.analyses.fit.families import PerRow
from jaxseir.analyses.fit.likelihood import Counts, Likelihood, Scoring
from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.space import OBSERVATION, Space
from jaxseir.numerics.descent import Height, Landscape, PerStart, Points, StartMask
from jaxseir.numerics.least_squares import Quadratic
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.scenario import tables
from jaxseir.solve.control import SHORT_CHUNK, EqualSteps, FixedSteps
from jaxseir.solve.observed import Readings, Timetable
from jaxseir.system.cutting import ECHOES, Extent, repeating
from jaxseir.system.lean import without_zeros
from jaxseir.system.system import System
from jaxseir.xla import (
    FEW_BATCHES,
    MOST_FUSED_ROWS,
    fused_effort,
    jitted,
    lanes,
    on_cpu,
    on_device,
    on_every_core,
    tuned_for_gpu,
)

Result = TypeVar("Result")

#: Past this many free values of the model, a gradient is cheaper in reverse than forwards.
MANY = 12
#: At least a step a week is taken, and this many in any period.
_STEPS_PER_YEAR, _STEPS_IN_A_PERIOD = 53, 8
#: Reading a delay's past does not vectorise. Its steps cost this many times more, and idle lanes as much as busy ones.
_DELAY_COST, _DELAY_WIDTH = 30, 12
#: On a GPU, one launch holds a whole round of starts with a lane for each direction.
_GPU_WIDTH = 1024


class Objective:
    """Points `u` are rows of coordinates. `rows` counts the fitted rows to use, from the first.

    `fixed` holds the reporting and the dispersion where they are not free. `refinement` multiplies the time steps, and
    `work` counts the steps of one compartment that have been taken so far.
    """

    def __init__(self, scenario: Scenario, space: Space, data: Observations, fixed: dict[str, float]) -> None:
        self.scenario, self.space, self.data, self.fixed = scenario, space, data, fixed
        self.family, self.y = data.family, data.count[data.fitted]
        self.refinement, self.work = 1, 0.0
        #: The change in the space's coordinates for each of this objective's own; see `restricted`.
        self.basis = np.eye(space.size)

        system, paths = (
            System.of(scenario),
            {free: resolve(scenario, free.path) for free in space.free if free.path in space.paths},
        )
        shortest = scenario.set({free.path: free.low for free, path in paths.items() if path.is_period})
        intervals = [(data.start - scenario.start, data.end - scenario.start)]
        self._timetable, self._readings = Timetable.of(intervals), Readings(system, (data.observed,))
        self._extent = Extent.of(shortest, float(self._timetable.stops[-1]))
        self._steps_per_year = max(
            [_STEPS_PER_YEAR, *(_STEPS_IN_A_PERIOD / float(item.period) for item in scenario.periodic.values())]
        )
        self._step_cost, self._remembered, self._width = system.size, 0, lanes.CPU_WIDTH
        if (delay := scenario.model.delay) is not None:
            bounds = [bound for free, path in paths.items() if path.head == delay.by for bound in (free.low, free.high)]
            lengths = bounds or [float(scenario.get(delay.by))]
            self._steps_per_year = max(
                self._steps_per_year, 1.001 / min(lengths)
            )  # No step may be longer than the delay.
            self._remembered = _steps_within(shortest, self._timetable.stops, max(lengths), self._steps_per_year)
            self._step_cost, self._width = _DELAY_COST * self._step_cost, _DELAY_WIDTH
        # In reverse every segment takes the same number of steps, so none may be longer than one unrefined step.
        self._even_timetable = Timetable.of(intervals, 1 / (self._steps_per_year - 1))
        self._built: dict[tuple[int, bool, bool], Likelihood] = {}
        self._lean = without_zeros(scenario, space.paths)
        self._dynamic = np.array([name not in OBSERVATION for name in space.names])
        #: Whether gradients are taken in reverse. The loop over a delay's history has no reverse derivative.
        self.many = self._dynamic.sum() > MANY and delay is None
        # Fused steps skip empty segments, which carry the derivative in a date.
        self._fused = system.size <= MOST_FUSED_ROWS // 2 and delay is None and not space.moves_jumps(scenario)
        field = system.field, 0.0, np.ones(system.size), highest_values(self._lean)
        self._effort = fused_effort(*field, brief=True) if self._fused else "full"

    @property
    def size(self) -> int:
        """The number of this objective's own coordinates."""
        return len(self.basis)

    @property
    def steps(self) -> int:
        """About how many steps a whole trajectory takes."""
        stops = self._timetable.stops
        return self.refinement * int(max(len(stops), self._steps_per_year * stops[-1]))

    @property
    def cost(self) -> int:
        """The work of a whole trajectory."""
        return self.steps * self._step_cost

    def restricted(self, basis: Float[np.ndarray, "own coordinate"]) -> "Objective":
        """Return this objective over fewer coordinates z, for which the space's are z @ basis."""
        other = copy.copy(self)
        other.basis = basis
        return other

    def observation(self, u: Points, name: str) -> Float[np.ndarray, "*point 1"]:
        """Return the reporting or the dispersion at each point, as a column."""
        if name in self.space.names:
            return self.space.values(u @ self.basis)[..., self.space.names.index(name), None]
        return np.full((*u.shape[:-1], 1), self.fixed[name])

    def true(self, u: Points, which: Int[np.ndarray, " chosen"]) -> PerRow:
        """Return the observed quantity before reporting, in the rows `which` of the data. It is NaN where unsolved."""
        self._count_work(len(u), which)
        return np.concatenate(self._in_parts(lambda part, width: self._true(part, width, which), u))

    def links(self, u: Points) -> PerRow:
        return np.asarray(self.family.link(self.observation(u, "reporting") * self.true(u, self.data.fitted)))

    def total(self, u: Points, links: PerRow) -> PerStart:
        total = self.family.total(self.y, links, self.observation(u, "dispersion"))
        return np.where(np.isfinite(total), total, -np.inf)

    def values(self, u: Points) -> PerStart:
        """Return the log-likelihood at each point."""
        self._count_work(len(u), self.data.fitted)

        def of_part(part: Points, width: int) -> PerStart:
            true = self._true(part, width, self.data.fitted)
            return self.total(part, np.asarray(self.family.link(self.observation(part, "reporting") * true)))

        return np.concatenate(self._in_parts(of_part, u))

    def about(self, u: Points, rows: int | None = None, *, information: bool = False) -> Quadratic:
        """Return the log-likelihood at each point, with its gradient and a curvature.

        That is Fisher's `information`, or else one that is safer for a step from far away; see `Family.weight`.
        """
        each = int(self._directions.sum())
        self._count_work(len(u) * each, self.data.fitted[:rows])
        parts = self._in_parts(lambda part, width: self._about(part, width, rows, information), u, each)
        value, gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
        sound = np.isfinite(value) & np.isfinite(gradient).all(1) & np.isfinite(curvature).all((1, 2))
        gradient[~sound], curvature[~sound] = 0, 0
        return Quadratic(np.where(sound, value, -np.inf), gradient, curvature)

    def landscape(self) -> Landscape[None]:
        """Return minus the log-likelihood, for `descend`."""
        function = self._likelihood(self._width, reverse=self.many)

        def evaluate(u: Points, wanted: StartMask) -> Height[None]:
            value, gradient = np.full(len(u), -np.inf), np.zeros_like(u)
            if self.many:
                value, gradient = jax.device_get(likelihood.in_reverse(function, u))
            elif wanted.any():
                value[wanted], gradient[wanted], _ = self.about(u[wanted])
            return Height(np.where(np.isnan(value), np.inf, -value), -gradient, None)

        return Landscape(evaluate, function)

    @property
    def _directions(self) -> Bool[np.ndarray, " own"]:
        """The coordinates that each take a lane: those that the model's equations depend on, or else the first."""
        dynamic = self.basis @ self._dynamic > 0
        return dynamic if dynamic.any() else np.arange(self.size) == 0

    def _count_work(self, busy_lanes: int, which: Int[np.ndarray, " chosen"]) -> None:
        """Count in a CPU's launches on any device, so that a search is the same on all."""
        share = (self._timetable.within[0][which[-1], 0] + 1) / len(self._timetable.stops)
        self.work += math.ceil(busy_lanes / self._width) * self._width * self.cost * share

    def _in_parts(self, function: Callable[[Points, int], Result], u: Points, lanes_each: int = 1) -> list[Result]:
        """Call `function(part, width)` for parts that fill launches of that width. A GPU leaves a few to the CPU."""
        few = len(u) * lanes_each <= FEW_BATCHES * self._width
        width = _GPU_WIDTH if tuned_for_gpu() and not few else self._width
        size = max(width // lanes_each, 1)
        with on_cpu() if few else contextlib.nullcontext():
            return on_every_core(lambda first: function(u[first : first + size], width), range(0, len(u), size))

    def _about(self, z: Points, width: int, rows: int | None, information: bool) -> Quadratic:
        dynamic = self._directions
        u = np.resize(z @ self.basis, (max(width // int(dynamic.sum()), 1), self.space.size))
        points, directions = np.repeat(u, dynamic.sum(), axis=0), np.tile(self.basis[dynamic], (len(u), 1))
        runs = self._forwards(points, directions, width, self.data.fitted[:rows])
        scoring = Scoring(self.basis, np.arange(len(self.y)) < len(self.y[:rows]), information)
        found = likelihood.about(tuple(dynamic.tolist()), self._likelihood(width), u, runs, scoring)
        return Quadratic(*(np.asarray(part)[: len(z)] for part in found))

    def _true(self, z: Points, width: int, which: Int[np.ndarray, " chosen"]) -> PerRow:
        ((true, _),) = self._forwards(z @ self.basis, np.zeros((len(z), self.space.size)), width, which)
        return np.asarray(true)[: len(z), which]

    def _forwards(
        self, u: Points, directions: Points, width: int, which: Int[np.ndarray, " chosen"]
    ) -> list[tuple[Array, Array]]:
        """Start the runs of some lanes, as far as the last of the rows `which`. They stay on the device."""
        function, needed = self._likelihood(width), self._timetable.within[0][which[-1], 0] + 1
        kernel = jitted(likelihood.forwards, (), self._effort)
        members = np.minimum(np.arange(-(-len(u) // width) * width), len(u) - 1).reshape(-1, width)
        return [kernel(function, u[chosen], directions[chosen], needed) for chosen in members]

    def _likelihood(self, width: int, *, reverse: bool = False) -> Likelihood:
        if (key := (self.refinement, reverse, width == _GPU_WIDTH)) not in self._built:
            self._built[key] = on_device(self._build(*key[1:]))
        return self._built[key]

    def _build(self, reverse: bool, in_chunks: bool) -> Likelihood:
        # Rings come in few sizes, since each is compiled.
        ring = self._remembered and 2 * 8 ** math.ceil(math.log(max(self.refinement * self._remembered, 500), 8))
        steps = np.float64(self._steps_per_year), np.float64(self.refinement)
        forwards = EqualSteps(*steps, self._fused, chunk=SHORT_CHUNK * in_chunks)  # type: ignore[arg-type]
        return Likelihood(
            self.space,
            self._readings,
            self._extent,
            ring,
            self._lean,
            {name: np.asarray(value, float) for name, value in self.fixed.items()},
            self._even_timetable if reverse else self._timetable,
            Counts.of(self.data),
            FixedSteps(self.refinement) if reverse else forwards,
        )


def _steps_within(scenario: Scenario, stops: Float[np.ndarray, " stop"], years: float, steps_per_year: float) -> int:
    """Return a bound on the unrefined steps in any stretch of so many `years`."""
    jumps = 1
    for item in repeating(scenario).values():
        first, count = item.jumps()
        jumps += len(first) * math.ceil(years * count / float(item.period or np.inf))
    series = stops, *(np.array(table.times) for table in tables(scenario).values())
    most = [np.max(np.searchsorted(times, times + years, "right") - np.arange(len(times))) for times in series]
    return int(most[0] + (1 + ECHOES) * (jumps + sum(most[1:])) + years * steps_per_year + 3)
