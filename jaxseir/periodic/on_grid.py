"""The thresholds and doses of one scenario on a fixed grid, which is what `design` differentiates.

The equations are those of `thresholds`, solved by `multiple_shooting`. There is no search for accurate steps, because
`thresholds` itself checks every answer. The gradient of r0_sup in 52 rates takes 0.7 ms here and 3 ms by `measure`,
which also takes twice as long to compile (benchmarks/mechanisms.py).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import PerGroup, Scalar
from jaxseir.core.control import FixedSteps
from jaxseir.core.integrate import EveryEnd, State, cross_segment, integrate
from jaxseir.core.timeline import Segment
from jaxseir.periodic import branching, delays, disease_free, multiple_shooting
from jaxseir.periodic.bounds import BoundsEquations
from jaxseir.periodic.disease_free import DiseaseFreeEquations, solve_keeping_totals
from jaxseir.periodic.doses import DoseEquations
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.group_bounds import ResponseEquations, entry_rows
from jaxseir.periodic.invasion import InvasionEquations
from jaxseir.periodic.linearised import AlongOrbit, Linearised
from jaxseir.periodic.multiple_shooting import OnGrid
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import periods, repeats
from jaxseir.system.cutting import repeating
from jaxseir.units import TIE
from jaxseir.xla import lanes

#: The tolerance of an orbit that is only a first guess.
_GUESS = 1e-4


class GridOrbit(NamedTuple):
    """A forcing period whose segments are single steps, laid out as lanes, and `x` before each step's events."""

    period: ForcingPeriod
    x: OnGrid

    @property
    def steps(self) -> Segment:
        return self.period.timeline.with_constants(self.period.timeline.segments)


def grid(scenario: Scenario, points: int, *, peaks: bool) -> tuple[ForcingPeriod, Int[Array, " stop"]]:
    """Cut the period at every jump and at evenly spaced stops. Also return the step that begins at each stop.

    With `peaks`, each jump is a stop too, since z(t) peaks at jumps. The constraint at such a peak then keeps its
    index, and so its Lagrange multiplier, when the date of the jump moves.
    """
    period, ends = ForcingPeriod.of(scenario, 0.0, _stops(scenario, points, peaks=peaks), echoes=False)
    return period, ends + 1


def count_stops(scenario: Scenario, points: int) -> int:
    """Count the stops of a `grid` with peaks."""
    return jax.eval_shape(lambda scenario: _stops(scenario, points, peaks=True), scenario).size


def _stops(scenario: Scenario, points: int, *, peaks: bool) -> Float[Array, " stop"]:
    length, jumps = scenario.forcing_period, [jnp.zeros(0)]
    for name, cycles in repeats(scenario).items() if peaks else ():
        first, count = repeating(scenario)[name].jump_series()
        jumps.append(
            ((first[:, None] + jnp.arange(cycles * count)[None] * (periods(scenario)[name] / count)) % length).ravel()
        )
    at = jnp.concatenate(jumps)
    after = [] if scenario.model.memory.is_empty else [(at + 8 * TIE) % length]  # R(t) has two sides.
    return jnp.concatenate([(jnp.arange(points) + 0.5) * (length / points), at, *after])


def orbit(linear: Linearised, period: ForcingPeriod) -> GridOrbit:
    """Find the disease-free orbit on a period from `grid`."""
    segments, guess = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), period.timeline.segments), None
    if linear.system.structure.feedback:  # Newton's method must begin on the orbit that the model goes to.
        rough = lax.stop_gradient(period._replace(tolerance=jnp.asarray(_GUESS)))
        guess = _orbit_through_time(linear, lanes.one_lane(rough))
    period = lanes.tile(lanes.one_lane(period), len(segments.start))
    period = period._replace(timeline=period.timeline._replace(segments=segments))

    def step(x: OnGrid, period: ForcingPeriod) -> OnGrid:
        equations = DiseaseFreeEquations(linear, period, x, means=0)
        return x + _one_step(equations, equations.begin().y, GridOrbit(period, x))

    guess = period.start if guess is None else guess
    return GridOrbit(period, multiple_shooting.periodic(step, guess, period, solve_keeping_totals))


def _orbit_through_time(linear: Linearised, period: ForcingPeriod) -> OnGrid:
    found = disease_free.find(linear, period)
    equations, first = DiseaseFreeEquations(linear, period, jnp.zeros_like(found.x), means=0), State(found.x)
    ends = integrate(equations, linear.stepper(rolled=False), FixedSteps(1), first, period.timeline, EveryEnd())[1]
    return jnp.where(found.ok, jnp.roll(ends[..., 0].T, 1, axis=1), jnp.nan)


def doses(linear: Linearised, found: GridOrbit) -> Scalar:
    """Return the people who are immunised a year."""
    equations = DiseaseFreeEquations(linear, found.period, found.x, means=1)
    return jnp.sum(_one_step(equations, equations.begin().y, found)[-1] * found.period.population / found.period.length)


def doses_given(linear: Linearised, found: GridOrbit) -> tuple[Scalar, Scalar]:
    """Return the routine and the campaign doses that are given a year."""
    equations = DoseEquations(linear, found.period)
    routine, campaign = jnp.sum(equations.per_year(_one_step(equations, equations.begin(found.x).y, found)), axis=1)
    return routine, campaign


def upper_curve(linear: Linearised, found: GridOrbit) -> Float[Array, " step"]:
    """Return, at the start of each step, the curve whose maximum is r0_sup: z(t), or with a delay R(t)."""

    def step(w: OnGrid, found: GridOrbit) -> OnGrid:
        y = jnp.vstack([found.x, w, jnp.zeros_like(w[0])])
        return _one_step(BoundsEquations(linear, found.period), y, found)[linear.size : -1]

    w = multiple_shooting.periodic(step, jnp.zeros((linear.infected_size, found.x.shape[1])), found, affine=True)
    equations, y = BoundsEquations(linear, found.period), jnp.vstack([found.x, w])
    if linear.system.model.memory.is_empty:
        return y[equations.z_row]
    # A stop's own piece of each schedule is that of the step that ends there.
    return jnp.roll(equations.instantaneous(found.steps.end, jnp.roll(y, -1, axis=1), found.steps), 1)


def upper_curves(linear: Linearised, found: GridOrbit, held: Float[Array, " entry"]) -> Float[Array, "entry step"]:
    """Return z(t) of each entry at the start of each step, when the entries are `held`; see `group_bounds`."""

    def step(response: OnGrid, arguments: tuple[GridOrbit, Array]) -> OnGrid:
        found, held = arguments
        equations = ResponseEquations(linear, found.period, lanes.tile(held[:, None], found.x.shape[1]))
        return _one_step(equations, jnp.vstack([found.x, response]), found)[linear.size :]

    guess = jnp.zeros((linear.infected_size, found.x.shape[1]))
    return multiple_shooting.periodic(step, guess, (found, held), affine=True)[entry_rows(linear)]


def growth_rate(linear: Linearised, found: GridOrbit, divisor: Scalar) -> Scalar:
    """Return the yearly growth of a trace whose transmission is divided. It is not above 0 if r0 <= `divisor`."""
    size, memory, length = linear.infected_size, linear.system.model.memory, found.period.length[0]

    def step(trace: OnGrid, arguments: tuple[GridOrbit, Scalar]) -> OnGrid:
        found, divisor = arguments
        if memory.is_empty:
            equations: AlongOrbit = InvasionEquations(linear, found.period, 1 / divisor, normalised=False)
        else:
            equations, trace = (
                delays.SteadyPast(linear, found.period, 1 / divisor, trace[size:]),
                trace.at[size:].set(0),
            )
        return _one_step(equations, jnp.vstack([found.x, trace]), found)[linear.size :]

    if memory.is_empty:
        return multiple_shooting.log_growth(step, (size, found.x.shape[1]), (found, divisor)) / length
    edges, lag = jnp.append(found.steps.start, length), memory.length(found.steps.parameters)[0]
    return delays.log_multiplier_on_grid(step, size, (found, divisor), edges, lag, linear.waiting_rows) / length


def outbreak_probability(linear: Linearised, found: GridOrbit) -> PerGroup:
    """Return the mean chance that a new case in each group starts an outbreak.

    Its equation is concave, so Newton's method falls from p = 1 to the largest solution.
    """

    def back(p: OnGrid, found: GridOrbit) -> tuple[OnGrid, Array]:
        """Here the steps lie in reverse order, and each holds p at its end."""
        return branching.one_step_back(linear, found.period, found.steps, found.x, p)

    found = jax.tree.map(lambda a: a[..., ::-1], found._replace(x=jnp.roll(found.x, -1, axis=1)))
    p = multiple_shooting.periodic(
        lambda p, found: back(p, found)[0], jnp.ones((linear.infected_size, found.x.shape[1])), found
    )
    return back(p, found)[1].mean(axis=0) @ found.steps.length / found.period.length[0]


def _one_step(equations: AlongOrbit | DiseaseFreeEquations, y: OnGrid, found: GridOrbit) -> OnGrid:
    return cross_segment(equations, equations.linear.stepper(rolled=False), FixedSteps(1), State(y), found.steps)[0].y
