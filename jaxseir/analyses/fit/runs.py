"""One site's run of the model at many points, in equal steps: its history, if that depends on them, and its data.

A history is run whole, with all its years of settling. A shorter run would leave cycles of several years in a phase
that depends on where it was cut.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.analyses.fit.space import Space
from jaxseir.arrays import Rows, Value
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import Control, integrate
from jaxseir.core.timeline import Move
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import fits_population
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.observed import Readings, Timetable
from jaxseir.solve.runs import Problem, run
from jaxseir.system.cutting import Extent, through
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes

Coordinates = Float[Array, "lane coordinate"]
TrueCounts = Float[Array, "row lane"]
#: What the events of a timeline do, as one lane, where that is the same at every point. A programme's monthly steps
#: take as long to lay out as to run.
KnownMoves = tuple[Move, ...] | None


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
def known_moves(scenario: Scenario, stops: Value, extent: Extent) -> KnownMoves:
    """Lay out the events of a run, as one lane."""
    return lanes.one_lane(through(scenario, stops, extent).timeline.segments.moves)


def _with_moves(problem: Problem, moves: KnownMoves) -> Problem:
    if moves is None:
        return problem
    return problem._replace(
        timeline=problem.timeline._replace(segments=problem.timeline.segments._replace(moves=moves))
    )
