"""The thresholds of a model with so many places that no matrix between its rows can be formed, and each place's own r0.

Each is the number at which one period's map of the infected has the radius 1. For r0 that number divides transmission,
for the multiplier it is a rate of growth that is taken out, and for r0_sup and r0_inf it divides the extremes of z(t),
as in `group_bounds`. `thresholds` solves a smaller model with matrices, which gives derivatives of any order.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxseir.arrays import Depth, LaneMask, PerLane, Rows, Scalar
from jaxseir.core.control import extrapolate
from jaxseir.core.derivatives import first_order_only
from jaxseir.core.integrate import Equations, Slopes, State
from jaxseir.core.past import Channels
from jaxseir.core.timeline import Segment
from jaxseir.numerics.unit_radius import Map, Trial, unit_radius, with_derivative
from jaxseir.periodic import accelerated, disease_free, invasion
from jaxseir.periodic.bounds import Extremes
from jaxseir.periodic.disease_free import Means
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.group_bounds import ResponseEquations, entry_rows
from jaxseir.periodic.linearised import AlongOrbit, Linearised, cross_period
from jaxseir.periodic.roots import Root, Unknowns, status_of
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import in_place
from jaxseir.xla import lanes

#: Where nothing varies, any stretch of time has the same modes. One of so many of the shortest stays is the quickest.
_STAYS = 12
#: An r0 below the exponential of this is 0.
_LOWEST = -25.0
#: The vectors in a basis where the places are lanes. Each is small, and needs few.
_FEW_VECTORS = 6


class _Arguments(NamedTuple):
    """The orbit's first state, the period, a rate a year that is typical of the infected, and what is sought."""

    x: Rows
    period: ForcingPeriod
    turnover: PerLane
    is_growth: LaneMask


@dataclass(frozen=True, eq=False)
class TraceEquations(AlongOrbit):
    """The rows are `x`, a trace and the logarithm of a factor taken out of it. They are linear in the trace."""

    transmission: PerLane
    growth: PerLane

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        trace = self.linear.blocks(y[self.linear.size :])
        rates = self.linear.rates(t, y, trace, segment, self.period)
        change = (dv - self.growth * v for dv, v in zip(rates.trace_change(self.transmission), trace, strict=True))
        return Slopes(jnp.vstack([*rates.change, *change, jnp.zeros_like(t)]))

    def steady_change(self, x: Rows, trace: Rows) -> Rows:
        """Return the rate at which a trace changes, where nothing varies."""
        timeline = self.period.timeline
        last = timeline.with_constants(jax.tree.map(lambda a: a[-1], timeline.segments))
        return self.field(last.start, jnp.vstack([x, trace]), last, None, None).change[self.linear.size : -1]

    def image(self, x: Rows, trace: Rows, steps: PerLane) -> tuple[Rows, PerLane]:
        """Return the trace after one period, and the logarithm of the factor that it lacks."""
        linear, nothing = self.linear, jnp.zeros_like(steps)
        equations: Equations = self
        if linear.is_steady:
            equations, x = _SteadyTrace(jax.linearize(functools.partial(self.steady_change, x), trace)[1]), x[:0]
        first = State(jnp.vstack([x, trace, nothing]))
        y = cross_period(equations, linear, self.period, first, steps, jnp.ones(()), invasion.Normalising(len(x))).y
        return y[len(x) : -1], y[-1]


@dataclass(frozen=True, eq=False)
class _SteadyTrace(Equations):
    """The rows are a trace and the logarithm of a factor. Its `change` is linearised once, which halves the mixing."""

    change: Callable[[Rows], Rows]

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        return Slopes(jnp.vstack([self.change(y[:-1]), jnp.zeros_like(t)]))

    def jump(self, state: State, segment: Segment) -> State:
        return state


def _turnover(linear: Linearised, orbit: Root) -> PerLane:
    """Return a rate a year at which the infected typically move on."""
    return jnp.maximum(linear.system.resolved(Means(*orbit.outputs).turnover / linear.system.groups), 1e-3)


def _arguments(linear: Linearised, x: Rows, period: ForcingPeriod, turnover: PerLane, is_growth: object) -> _Arguments:
    if linear.is_steady:
        segments, factor = period.timeline.segments, lax.stop_gradient(_STAYS / turnover / period.length)
        timeline = period.timeline._replace(segments=segments._replace(length=segments.length * factor))
        period = period._replace(timeline=timeline, length=period.length * factor)
    return _Arguments(x, period, turnover, jnp.broadcast_to(jnp.asarray(is_growth), turnover.shape))


def _invasion(linear: Linearised, vectors: int = 30) -> Map:
    """The number is the logarithm of what divides transmission, or else a rate of growth in units of the turnover."""

    def image(number: PerLane, trace: Rows, steps: PerLane, given: _Arguments) -> tuple[Rows, PerLane]:
        transmission, growth = jnp.exp(-number * ~given.is_growth), number * given.is_growth * given.turnover
        return TraceEquations(linear, given.period, transmission, growth).image(given.x, trace, steps)

    return Map(image, vectors=vectors)


def _as_root(found: Trial, converged: LaneMask, value: PerLane) -> Root:
    status = status_of(converged)
    return Root(found.number[None], jnp.vstack([value, found.vector]), found.slope[None, None], found.steps, status)


def _as_trial(root: Root) -> Trial:
    return Trial(root.x[0], root.outputs[1:], root.steps_per_year, root.jacobian[0, 0])


def _search(
    linear: Linearised, of: Map, orbit: Root, period: ForcingPeriod, is_growth: Array, wanted: LaneMask
) -> Root:
    means, turnover = Means(*orbit.outputs), _turnover(linear, orbit)
    given = _arguments(linear, orbit.x, period, turnover, is_growth)
    reproduction = means.infections / jnp.maximum(means.removals, 1e-3 * means.turnover) + 1e-300
    # The trace's shape settles at the infected's own rates, and faster by the root of their reproduction number.
    faster = jnp.where(is_growth, jnp.sqrt(jnp.maximum(reproduction, 1)), 1)
    first = Trial(
        jnp.where(is_growth, (faster - 1) / 2, jnp.log(reproduction)),
        jnp.full((linear.infected_size, len(turnover)), 1 / linear.infected_size),
        jnp.maximum(turnover * faster, 0 if linear.is_steady else orbit.steps_per_year),
        -given.period.length * turnover / jnp.where(is_growth, 1, 2.5),
    )
    most = period.most_steps_per_year * (wanted & orbit.ok & (is_growth | (means.infections > 0)))
    found, converged = unit_radius(of, given, first, period.tolerance, most, _LOWEST)
    return _as_root(found, converged, found.number * is_growth * turnover * period.length)


def find(linear: Linearised, period: ForcingPeriod, skip_above: PerLane | float) -> tuple[Root, Root, Root]:
    """Find the orbit, the multiplier and log r0, as `disease_free.find` and `invasion.find` do."""
    orbit = accelerated.accurate_orbit(linear, period)
    if not linear.system.model.memory.is_empty:  # Its power method forms no matrix either.
        return orbit, *invasion.find(linear, orbit, period, apart=False, skip_above=skip_above)

    def one(skipped: LaneMask, is_growth: Array) -> tuple[LaneMask, Root]:
        root = _search(linear, _invasion(linear), orbit, period, is_growth, ~skipped)
        return jnp.where(root.ok, jnp.exp(root.x[0]), 0.0) > skip_above, root

    both = lax.scan(one, period.length < 0, jnp.array([False, True]))[1]
    return orbit, jax.tree.map(lambda a: a[1], both), jax.tree.map(lambda a: a[0], both)


def measured(
    linear: Linearised, orbit: Root, multiplier: Root, r0: Root, period: ForcingPeriod
) -> tuple[Unknowns, Means, Scalar, Scalar]:
    """Return one lane's first state, its means, the log multiplier and r0, with their first derivatives in `period`."""
    forwards, linear = linear, replace(linear, reversible=True)
    lane, steps = lanes.one_lane((period, orbit.steps_per_year))
    x = accelerated.with_derivative(linear, orbit.x[:, None], lane, steps)
    lane = lane._replace(start=lax.stop_gradient(lane.start))
    averaged = extrapolate(lambda finer: disease_free.one_period(linear, 2, x, lane, steps, finer)[1])[0]
    doses, susceptible = averaged[:, 0]
    means, turnover = Means(*orbit.outputs)._replace(doses=doses, susceptible=susceptible), _turnover(linear, orbit)
    if not linear.system.model.memory.is_empty:
        log_multiplier = invasion.measured_multiplier(forwards, multiplier, x[:, 0], period)
        return x[:, 0], means, log_multiplier, invasion.measured_r0(forwards, r0, x[:, 0], period)

    def number(root: Root, *, is_growth: bool) -> Scalar:
        given = _arguments(linear, x[:, 0], period, turnover, is_growth)
        return first_order_only(with_derivative(given, _as_trial(root), of=_invasion(linear)))

    log_r0 = number(r0, is_growth=False)
    log_multiplier = number(multiplier, is_growth=True) * turnover * period.length
    return x[:, 0], means, log_multiplier, jnp.where(log_r0 < _LOWEST, 0, jnp.exp(log_r0))


def _extremes(linear: Linearised) -> Map:
    """The vector holds the levels of the entries, and then the infected as the period begins.

    In place of `is_growth`, the arguments say whether the lowest z(t) is sought. Half of the vector is added to its
    image, which leaves one dominant eigenvalue where hosts and vectors would give two.
    """
    entries = len(entry_rows(linear))

    def one_period(vector: Rows, steps: PerLane, given: _Arguments) -> State:
        equations = ResponseEquations(linear, given.period, vector[:entries])
        unseen = jnp.full_like(equations.held, jnp.inf)
        first = State(jnp.vstack([given.x, vector[entries:]]), watched=(-unseen, unseen))
        return cross_period(
            equations, linear, given.period, first, steps, jnp.ones(()), Extremes(equations, jumps=True)
        )

    def image(number: PerLane, vector: Rows, steps: PerLane, given: _Arguments) -> tuple[Rows, PerLane]:
        end = one_period(vector, steps, given)
        extreme = jnp.where(steps > 0, jnp.where(given.is_growth, end.watched[1], end.watched[0]), 0)
        return (2 * jnp.vstack([extreme * jnp.exp(-number), end.y[linear.size :]]) + vector) / 3, jnp.zeros_like(number)

    def reference(number: PerLane, vector: Rows, steps: PerLane, given: _Arguments) -> Rows:
        return vector.at[entries:].set(one_period(vector, steps, given).y[linear.size :])

    return Map(image, reference)


def find_bounds(linear: Linearised, orbit: Root, r0: Root, period: ForcingPeriod) -> Root:
    """Find the logarithms of r0_sup and r0_inf, as the two lanes of a root. The search for each begins at r0."""
    orbit, r0, period = lanes.tile(lanes.one_lane((orbit, r0, period)), 2)
    turnover, trace = _turnover(linear, orbit), r0.outputs[1:]
    steps = jnp.maximum(turnover, orbit.steps_per_year)
    first = Trial(r0.x[0], jnp.vstack([trace[entry_rows(linear)], trace]) / 2, steps, jnp.full(2, -2 / 3))
    given, most = _Arguments(orbit.x, period, turnover, jnp.array([False, True])), period.most_steps_per_year * r0.ok
    found, converged = unit_radius(_extremes(linear), given, first, 10 * period.tolerance, most, _LOWEST)
    return _as_root(found, converged, found.number)


def measured_bounds(linear: Linearised, found: Root, x: Unknowns, period: ForcingPeriod) -> list[Scalar]:
    """Return r0_sup and r0_inf, with their first derivatives in the orbit's first state `x` and in `period`."""
    of, bounds = _extremes(replace(linear, reversible=True)), []
    for lane in range(2):
        root = jax.tree.map(functools.partial(jnp.take, indices=lane, axis=-1), found)
        given = _Arguments(x, period, jnp.ones(()), jnp.array(lane == 1))
        bounds.append(jnp.exp(first_order_only(with_derivative(given, _as_trial(root), of=of))))
    return bounds


def own_r0(scenario: Scenario, orbit: Root, tolerance: Scalar) -> Float[Array, " place"]:
    """Return the r0 that each place would have if nobody travelled, given the country's disease-free orbit."""
    whole, count = Linearised.of(scenario), len(scenario.places)
    linear = Linearised.of(in_place(scenario, 0))
    period = lanes.across(lambda number: ForcingPeriod.of(in_place(scenario, number), tolerance)[0])(jnp.arange(count))
    people = whole.in_people(orbit.x[:, None], lanes.one_lane(ForcingPeriod.of(scenario, tolerance)[0]))
    units = linear.system.pack(linear.in_people(jnp.ones_like(period.start), period).values())
    x = whole.system.places_as_lanes(whole.system.pack(people.values())) / units
    steps = jnp.full(count, orbit.steps_per_year)
    means = disease_free.one_period(linear, len(Means._fields), x, period, steps, jnp.ones(()))[1]
    own = Root(x, means, jnp.zeros((0, 0, count)), steps, jnp.full(count, orbit.status))
    if scenario.model.memory.is_empty:
        root = _search(linear, _invasion(linear, _FEW_VECTORS), own, period, jnp.array(False), steps > 0)
    else:
        root = invasion.find(linear, own, period, apart=True)[1]
    is_zero = own.ok & ((Means(*means).infections <= 0) | (root.x[0] < _LOWEST))
    return jnp.where(is_zero, 0, jnp.where(root.ok, jnp.exp(root.x[0]), jnp.nan))
