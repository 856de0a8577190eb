"""The measures that the optimiser takes on the course of the infection, in fixed steps and with exact derivatives.

In the long run each plan is taken on the stable cycle that it settles on. That is sought first near the cycle of the
plan before. If it is not there, or has become unstable, the model is run from its initial state. Where that finds no
stable cycle either, as in chaos, the unstable one stands in for the attractor until `Judge` has the last word.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxseir.analyses.measures.attractor import Cycle, PeriodMap, Point, across_period
from jaxseir.analyses.measures.counting import Counting, Infected, InfectedAtEnds
from jaxseir.arrays import Value
from jaxseir.core import loops
from jaxseir.core.control import FixedSteps
from jaxseir.core.derivatives import through_jacobian
from jaxseir.core.integrate import KEEP_NOTHING, Observer, integrate
from jaxseir.scenario import Scenario
from jaxseir.solve.runs import Problem
from jaxseir.system.cutting import Extent, one_period
from jaxseir.system.system import ring_size
from jaxseir.xla import lanes

#: A peak is held down in so many stretches of time, each by a constraint of its own.
_STRETCHES = 64
#: The longest run from the initial state, in forcing periods, and how nearly it must come back for Newton's method.
_LONGEST_TRANSIENT, _CLOSENESS = 300, 1e-3
#: After the longest run, Newton's method is tried on a cycle that has come back within this share.
_ROUGHLY = 0.2


class Followed(NamedTuple):
    """A state that comes back after so many `periods`, or 0 for none. The next plan's cycle is sought near it."""

    y: Value
    periods: Value


class Run(NamedTuple):
    """The totals of a mean year, the peak in each stretch of time, and in the long run the cycle that they are of."""

    totals: Float[Array, " total"]
    peaks: Float[Array, " stretch"]
    followed: Followed | None


class CourseGrid(NamedTuple):
    """What is counted, the horizon if there is one, the equal `parts` of time, and the `steps` in each segment."""

    counting: Counting
    extent: Extent | None
    parts: int
    steps: int

    def run(self, scenario: Scenario, near: Followed | None) -> Run:
        """Follow one scenario."""
        if near:
            return self._in_the_long_run(scenario, near)
        if scenario.model.memory.is_empty:
            return self._over_horizon(scenario)
        return through_jacobian(self._over_horizon)(scenario)

    def unknown_cycles(self, *shape: int) -> Followed | None:
        """Return what `run` first takes, for a batch of this shape."""
        rows = self.counting.equations.system.size
        return None if self.extent else Followed(np.zeros((*shape, rows)), np.zeros(shape, int))

    @property
    def stretches(self) -> int:
        """The number of peaks that a run gives."""
        return _STRETCHES if self.counting.has_peak else 0

    @property
    def _observer(self) -> Observer:
        return InfectedAtEnds(self.counting.equations) if self.counting.has_peak else KEEP_NOTHING

    def _over_horizon(self, scenario: Scenario) -> Run:
        assert self.extent is not None
        equations, years = self.counting.equations, self.extent.years
        problem = lanes.one_lane(Problem.of(scenario, np.arange(1, self.parts + 1) / self.parts * years, self.extent))
        first, stepper = problem.begin(equations, ring_size(scenario)), equations.system.stepper()
        end, infected = integrate(equations, stepper, FixedSteps(self.steps), first, problem.timeline, self._observer)
        return Run(self.counting.over_groups(equations.totals(end.y)) / years, _by_stretch(infected), None)

    def _in_the_long_run(self, scenario: Scenario, near: Followed) -> Run:
        period, control, counting = scenario.forcing_period, FixedSteps(self.steps), self.counting
        timeline = one_period(scenario, jnp.arange(1, self.parts) / self.parts * period).timeline
        cycle = _cycle(lax.stop_gradient(PeriodMap(scenario, timeline, control)), near)

        def one_period_on(y: Point) -> tuple[Point, Array, Array]:
            y, rows, infected = across_period(counting.equations, scenario, timeline, y, self._observer, control)
            return y, counting.over_groups(rows) / (cycle.periods * period), _by_stretch(infected)

        def one_more(number: Array, so_far: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            """Go twice round the cycle. The first time gives its state the derivative of a fixed point."""
            y, totals, peaks = one_period_on(so_far[0])
            y = jnp.where(number == cycle.periods - 1, cycle.y + cycle.to_periodic @ (y - cycle.y), y)
            counts = number >= cycle.periods
            return y, jnp.where(counts, so_far[1] + totals, 0), jnp.where(counts, jnp.maximum(so_far[2], peaks), 0)

        first = cycle.y, jnp.zeros(len(counting.totals)), jnp.zeros(self.stretches)
        _, totals, peaks = loops.fori_loop(0, 2 * cycle.periods, one_more, first)
        return Run(totals, peaks, Followed(cycle.y, jnp.where(jnp.all(jnp.isfinite(cycle.y)), cycle.periods, 0)))


def _by_stretch(infected: Infected | None) -> Float[Array, " stretch"]:
    if infected is None:
        return jnp.zeros(0)
    peaks = infected.highest()
    stretches = np.arange(len(peaks)) * _STRETCHES // len(peaks)
    return jnp.maximum(jax.ops.segment_max(peaks, stretches, _STRETCHES, indices_are_sorted=True), 0)


def _cycle(period_map: PeriodMap, near: Followed) -> Cycle:
    """Try the cycle that is `near`, and then the one that the initial state leads to."""

    def attempt(state: tuple[Array, Cycle]) -> tuple[Array, Cycle]:
        number, before = state
        recent, _, periods = period_map.transient(jnp.where(number == 1, _LONGEST_TRANSIENT, 0), _CLOSENESS)
        gaps = jnp.max(jnp.abs(recent[1:] - recent[0]) / (recent[0] + period_map.fewest), axis=1)
        rough = jnp.argmax(gaps <= jnp.minimum(3 * jnp.min(gaps), _ROUGHLY)) + 1
        # A model that has not come back is started from the mean of its last states, which lies inside its attractor.
        is_back = (periods > 0) | (jnp.min(gaps) <= _ROUGHLY)
        from_start = jnp.where(is_back, recent[0], jnp.exp(jnp.mean(jnp.log(recent), axis=0)))
        guess = jnp.where(number == 0, near.y, from_start)
        periods = jnp.where(number == 0, near.periods, jnp.where(periods > 0, periods, rough))
        cycle = period_map.cycle_near(jnp.where(guess > period_map.fewest, guess, 0), periods)
        is_better = cycle.ok | ~jnp.all(jnp.isfinite(before.y))
        return number + 1, jax.tree.map(lambda new, old: jnp.where(is_better, new, old), cycle, before)

    rows = len(near.y)
    none = Cycle(
        jnp.full(rows, jnp.nan),
        jnp.asarray(near.periods),
        jnp.zeros(rows, complex),
        jnp.zeros((rows, rows)),
        jnp.array(False),
    )
    first = jnp.where(near.periods > 0, 0, 1), none
    return lax.while_loop(lambda state: (state[0] < 2) & ~state[1].ok, attempt, first)[1]


def course_grid(counting: Counting, extent: Extent | None, steps: float, pieces: int) -> CourseGrid:
    """Lay out so many `steps` over a horizon or a forcing period, which a schedule already cuts into equal `pieces`."""
    most = 4 if counting.has_peak else counting.equations.system.stepper().rescale_interval
    if steps <= most * pieces:
        return CourseGrid(counting, extent, 1, math.ceil(steps / pieces))
    return CourseGrid(counting, extent, math.ceil(steps / min(most, 8)), min(most, 8))
