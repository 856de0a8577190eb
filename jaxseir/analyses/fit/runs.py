"""One site's run of the model at many points, in equal steps: its history, if that depends on them, and its data.

A history is run whole, with all its years of settling. A shorter run would leave cycles of several years in a phase
that depends on where it was cut.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.analyses.fit.evidence import Site
from jaxseir.analyses.fit.space import Space
from jaxseir.arrays import Rows, Value
from jaxseir.core.control import SHORT_CHUNK, EqualSteps, FixedSteps
from jaxseir.core.integrate import Control, integrate
from jaxseir.core.timeline import Move
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import Origin, pinned, replaced, tables
from jaxseir.scenario.initial import fits_population
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.observed import Readings, Timetable
from jaxseir.solve.runs import Problem, run
from jaxseir.system.cutting import ECHOES, Extent, repeating, through
from jaxseir.system.lean import without_zeros
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes

Coordinates = Float[Array, "lane coordinate"]
TrueCounts = Float[Array, "row lane"]
#: What the events of a timeline do, as one lane, where that is the same at every point. A programme's monthly steps
#: take as long to lay out as to run.
KnownMoves = tuple[Move, ...] | None

#: At least a step a week is taken, and this many in any period.
_STEPS_PER_YEAR, _STEPS_IN_A_PERIOD = 53, 8
#: Reading a delay's past does not vectorise, so its steps cost this many times more.
_DELAY_COST = 30
#: Past this many rows, a run is quickest in a lane by itself: 0.35 ms a year for 496 rows, against 0.8 among eight.
MOST_IN_LANES = 128


class PastRun(eqx.Module):
    """How a history is run: with these steps, in arrays of this `extent`, and with any `moves` that are known."""

    control: EqualSteps
    extent: Extent = eqx.field(static=True)
    moves: KnownMoves

    def __call__(self, points: Scenario) -> Rows:
        """Return the state at the end of each lane's history."""
        history = points.origin.history
        assert history is not None
        system = System.of(history.scenario)
        if history.equilibrium is not None:
            return lanes.across_with_solves(lambda own: own.traced_state(), system.size)(history)
        problem = lanes.across(lambda own: Problem.of(own.beginning(), np.array([history.years]), self.extent))(history)
        equations, timeline = ModelEquations(system), _with_moves(problem, self.moves).timeline
        until = None if self.control.reversible else jnp.max(problem.stops) + 1
        state = problem.begin(equations, 0, rescales=False)
        y = integrate(equations, system.stepper(), self.control, state, timeline, until=until)[0].y
        return jnp.where((problem.status == 0) & (y.min(axis=0) >= -1e-9 * y.max(axis=0)), jnp.maximum(y, 0), jnp.nan)


class SiteRun(eqx.Module):
    """One site's run of the model.

    Attributes:
        space: Its free values.
        columns: Where those lie among the fit's coordinates.
        readings: What is observed.
        extent: What sizes the arrays of a run.
        ring: The steps that a delay model remembers.
        scenario: The values that are not free.
        timetable: The stops of a run.
        control: The time steps.
        moves: What its events do, if that is known.
        past: The run of its history, if a free value changes that.
    """

    space: Space = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    readings: Readings = eqx.field(static=True)
    extent: Extent = eqx.field(static=True)
    ring: int = eqx.field(static=True)
    scenario: Scenario
    timetable: Timetable
    control: Control
    moves: KnownMoves = None
    past: PastRun | None = None

    def __call__(self, u: Coordinates, stops_needed: Int[Array, ""] | None) -> tuple[TrueCounts, Rows]:
        """Return what the model gives for every row before reporting, and its last state. Both are NaN if it fails.

        Infection below 1e-308 people underflows to 0. That is harmless, since any data rule out such a run.
        """
        equations, system, space = self.readings.equations, self.readings.system, self.space
        values, points, ends = space.values(u[:, np.array(self.columns, int)], jnp), None, None
        if self.past is not None:
            points = jax.vmap(lambda own: space.with_history(self.scenario, own), out_axes=-1)(values)
            ends = self.past(points)

        def lay_out(own: Float[Array, " coordinate"], point: Scenario | None, y: Array | None) -> Problem:
            if point is None:
                scenario = space.apply(self.scenario, own)
            else:
                scenario = space.with_start(point.origin.history.applied(point, y), own)  # type: ignore[union-attr,arg-type]
            problem = Problem.of(scenario, self.timetable.stops, self.extent)
            # A power such as I^0.97 has no derivative at 0, so no compartment of a strain starts wholly empty.
            strains = 1.0 * system.strains
            initial = problem.initial + 1e-100 * (strains @ problem.initial) @ strains
            return problem._replace(initial=initial * jnp.where(fits_population(scenario), 1, jnp.nan))

        problem = _with_moves(jax.vmap(lay_out, (0, -1, -1), -1)(values, points, ends), self.moves)
        if not space.moves_jumps(self.scenario):
            problem = problem._replace(stops=problem.stops[:, 0])
        state, stepper = problem.begin(equations, self.ring, rescales=False), system.stepper()
        end, readings = run(equations, stepper, self.control, state, problem, self.readings, stops_needed=stops_needed)
        return jnp.concatenate(self.timetable.by_row(readings)), equations.compartments(end.y)


@functools.partial(compiled, static=(2,))
def _known_moves(scenario: Scenario, stops: Value, extent: Extent) -> KnownMoves:
    """Lay out the events of a run, as one lane."""
    return lanes.one_lane(through(scenario, stops, extent).timeline.segments.moves)


def _with_moves(problem: Problem, moves: KnownMoves) -> Problem:
    if moves is None:
        return problem
    return problem._replace(
        timeline=problem.timeline._replace(segments=problem.timeline.segments._replace(moves=moves))
    )


class Stepping(NamedTuple):
    """How one site is stepped. `remembered` bounds the unrefined steps in a delay, and `cost` is that of one.

    `past` is the extent of a history that each point runs again, and `moves` are those known of it and of the data.
    """

    site: Site
    lean: Scenario
    extent: Extent
    per_year: float
    remembered: int
    cost: int
    timetable: Timetable
    past: Extent | None
    moves: tuple[KnownMoves, KnownMoves]

    @classmethod
    def of(cls, site: Site) -> "Stepping":
        scenario, timetable = site.scenario, site.timetable()
        paths = {free: resolve(scenario, free.path) for free in site.space.free}
        shortest = pinned(scenario).set({free.path: free.low for free, path in paths.items() if path.is_period})
        periods = (float(item.period) for item in scenario.periodic.values())
        per_year = max([_STEPS_PER_YEAR, *(_STEPS_IN_A_PERIOD / period for period in periods)])
        cost, remembered = System.of(scenario).size, 0
        if (delay := scenario.model.memory.by) is not None:
            bounds = [bound for free, path in paths.items() if path.head == delay for bound in (free.low, free.high)]
            lengths = bounds or [float(scenario.get(delay))]
            per_year = max(per_year, 1.001 / min(lengths))  # No step may be longer than the delay.
            cost, remembered = _DELAY_COST * cost, _steps_within(shortest, timetable.stops, max(lengths), per_year)
        lean, extent = without_zeros(scenario, site.space.paths), Extent.of(shortest, float(timetable.stops[-1]))
        is_known = System.of(scenario).size > MOST_IN_LANES and not site.space.moves_people(scenario)
        moves, past, earlier = _known_moves(lean, timetable.stops, extent) if is_known else None, None, None
        if (history := scenario.origin.history) is not None and (varied := site.paths_in_history):
            lean_history = dataclasses.replace(history, scenario=without_zeros(history.scenario, varied))
            lean, early = replaced(lean, origin=Origin(None, lean_history)), lean_history.beginning()
            periods_before = {f.path: f.low for f, path in paths.items() if path.is_period and f.path in varied}
            past = Extent.of(early.set(periods_before) if periods_before else early, history.years)
            earlier = _known_moves(early, np.array([history.years]), past) if is_known else None
        return cls(site, lean, extent, per_year, remembered, cost, timetable, past, (earlier, moves))

    @property
    def years(self) -> float:
        """The years of a whole trajectory, with any history that is run."""
        return float(self.timetable.stops[-1]) + (self.past.years if self.past else 0)

    @property
    def total(self) -> int:
        """About how many unrefined steps a whole trajectory takes."""
        return int(max(len(self.timetable.stops), self.per_year * self.years))

    def run(self, refinement: int, *, reverse: bool, fused: bool, in_chunks: bool) -> SiteRun:
        """Return the site's run in steps that are `refinement` times shorter."""
        # Rings come in few sizes, since each is compiled.
        ring = self.remembered and 2 * 8 ** math.ceil(math.log(max(refinement * self.remembered, 500), 8))
        steps = np.float64(self.per_year), np.float64(refinement)
        control = FixedSteps(refinement) if reverse else EqualSteps(*steps, fused, chunk=SHORT_CHUNK * in_chunks)  # type: ignore[arg-type]
        # In reverse every segment takes the same number of steps, so none may be longer than one unrefined step.
        site, timetable = self.site, self.site.timetable(1 / (self.per_year - 1)) if reverse else self.timetable
        before = EqualSteps(*steps, reversible=True) if reverse else control  # type: ignore[arg-type]
        past, moves = self.past and PastRun(before, self.past, self.moves[0]), None if reverse else self.moves[1]  # type: ignore[arg-type]
        fixed = site.space, site.columns, site.readings, self.extent, ring
        return SiteRun(*fixed, self.lean, timetable, control, moves, past)


def _steps_within(scenario: Scenario, stops: Float[np.ndarray, " stop"], years: float, steps_per_year: float) -> int:
    """Return a bound on the unrefined steps in any stretch of so many `years`."""
    jumps = 1
    for item in repeating(scenario).values():
        first, count = item.jump_series()
        jumps += len(first) * math.ceil(years * count / float(item.period or np.inf))
    series = stops, *(np.array(table.times) for table in tables(scenario).values())
    most = [np.max(np.searchsorted(times, times + years, "right") - np.arange(len(times))) for times in series]
    return int(most[0] + (1 + ECHOES) * (jumps + sum(most[1:])) + years * steps_per_year + 3)
