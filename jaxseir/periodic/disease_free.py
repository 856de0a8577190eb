"""The disease-free orbit, which is the fixed point of the period map without infection.

It is solved for, because waiting for it would take centuries. The search begins with every population wholly
susceptible, and keeps each total that the model conserves. A model with feedback is left to settle first; see
`settling`.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxseir.arrays import Depth, LaneMask, PerLane, Rows, Scalar
from jaxseir.core.integrate import Equations, Slopes, State
from jaxseir.core.past import Channels
from jaxseir.core.status import failing
from jaxseir.core.timeline import Segment
from jaxseir.numerics.implicit import holding_totals
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised, cross_period
from jaxseir.periodic.roots import Evaluation, Jacobian, Outputs, Root, RootProblem, Unknowns, Verdict, implicit, search
from jaxseir.periodic.settling import settle
from jaxseir.scenario import Scenario
from jaxseir.solve.status import Status
from jaxseir.xla import compiled, lanes

#: A share below this is rounding left over from a true zero, as under full coverage.
_NOTHING = 1e-14
#: A share further below 0 than this is a root that no population has, as when one grows without bound.
_NEGATIVE = 1e-8
#: The orbit is found this much more accurately than the thresholds, which inherit its error.
_STEP_SHARE, _NEWTON_SHARE = 1e-2, 1e-3
#: The search has a lane for each row. Past so many, the means of a trace are left to a run of their own.
_MOST_ROWS_WITH_TRACE = 6
#: A run has reached an orbit if it came to rest within this distance of it.
_NEARBY = 0.05
#: From a run that did not come to rest, the search may take at most this many times its steps.
_MORE_STEPS = 200

#: Whether each infected row feeds each other, by new infections and then by other flows.
_Links = Bool[Array, "2 source target lane"]


class Means(NamedTuple):
    """Means over the orbit.

    `infections`, `removals` and `turnover` are for one individual in each infected compartment, and seed searches.
    `find` gives `infections` as 0 wherever r0 is 0. `growth` is the rate at which births dilute the infected.
    """

    doses: PerLane
    susceptible: PerLane
    infections: PerLane
    removals: PerLane
    turnover: PerLane
    growth: PerLane


@dataclass(frozen=True, eq=False)
class DiseaseFreeEquations(Equations):
    """The rows are the change in `x` since `origin`, and then the integrals of the first few `Means`.

    The change keeps its relative accuracy however slow the rates are, which `x` itself would not.
    """

    linear: Linearised
    period: ForcingPeriod
    origin: Rows
    means: int = len(Means._fields)

    def begin(self) -> State:
        """Return the state at `origin`."""
        return State(jnp.zeros((self.linear.size + self.means, self.origin.shape[1])))

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        linear, x = self.linear, self.origin + y[: self.linear.size]
        ones = linear.blocks(jnp.ones((linear.infected_size, y.shape[1])))
        change, doses, new, moves, growth, _ = linear.rates(t, x, ones, segment, self.period)
        sums = lanes.add_up(new), -lanes.add_up(moves), lanes.add_up(map(jnp.abs, moves))
        return Slopes(jnp.vstack([*change, *Means(doses, linear.susceptible(x), *sums, growth)[: self.means]]))

    def jump(self, state: State, segment: Segment) -> State:
        if not self.linear.system.transfers:
            return state
        size = self.linear.size
        x = self.origin + state.y[:size]
        moved = self.linear.moved(x, segment)
        y = state.y.at[:size].add(moved.x - x)
        y = y.at[size].add(moved.immunised) if self.means else y
        dilution = jnp.min(moved.dilution, axis=0) if jnp.ndim(moved.dilution) > 1 else moved.dilution
        return state._replace(y=y.at[-1].add(-jnp.log(dilution)) if self.means == len(Means._fields) else y)


def find(linear: Linearised, period: ForcingPeriod) -> Root:
    """Find the orbit's state at the start of the period, before any event. The outputs are its `Means`."""
    # On a constant orbit any step looks exact, so the first iteration starts off the orbit and sets the steps.
    steps = period.least_steps_per_year, period.most_steps_per_year
    means_in_search = len(Means._fields) if linear.size <= _MOST_ROWS_WITH_TRACE else 2
    problem = _problem(linear, means_in_search)
    if linear.system.structure.feedback:
        orbit = _after_settling(linear, problem, period, means_in_search)
    else:
        orbit = search(problem, period.start, period, *steps, means_in_search)
    if means_in_search < len(Means._fields):
        _, outputs = one_period(linear, len(Means._fields), orbit.x, period, orbit.steps_per_year, jnp.ones(()))
        orbit = orbit._replace(outputs=outputs.at[:means_in_search].set(orbit.outputs))
    # Where the infected equations have no derivative at 0, nothing further can be solved.
    linear_at_zero = jnp.all(jnp.isfinite(orbit.outputs), axis=0)
    means = Means(*orbit.outputs)
    if _may_be_cut(linear):
        # Anyone may be there at some time of the year, except susceptibles of whom there are none on average.
        shares = {name: share + 1e-3 for name, share in linear.shares(orbit.x).items()}
        for name in linear.system.susceptibles:
            shares[name] *= means.susceptible > _NOTHING
        closes = _closes(linear, linear.system.pack(shares.values()), period)
        means = means._replace(infections=means.infections * closes)
    status = failing(orbit.status, ~linear_at_zero, Status.NOT_PROPORTIONAL)
    return orbit._replace(outputs=jnp.stack(means), status=status)


@compiled
def of_scenario(scenario: Scenario, tolerance: Scalar) -> Root:
    """Find the orbit of one scenario, without derivatives."""
    return lanes.first_lane(find(Linearised.of(scenario), lanes.one_lane(ForcingPeriod.of(scenario, tolerance)[0])))


def measured(linear: Linearised, orbit: Root, period: ForcingPeriod) -> tuple[Unknowns, Means]:
    """Return one lane's first state and means, with their derivatives in `period`."""
    x, outputs = implicit(_problem(linear), orbit, period)
    return following_totals(x, period), Means(*outputs)


def solve_keeping_totals(jacobian: Jacobian, residual: Unknowns) -> Unknowns:
    """Apply the inverse of the Jacobian of the period map's residual, changing no total that the map conserves."""
    frozen = jnp.nan_to_num(lax.stop_gradient(jacobian))
    return jnp.linalg.solve(jacobian + holding_totals(frozen), residual)


def _after_settling(linear: Linearised, problem: RootProblem, period: ForcingPeriod, means: int) -> Root:
    """Solve for the orbit from where the model settles. An orbit that it does not go to is a failure."""
    near, at_rest = settle(lambda x, *steps: one_period(linear, 0, x, period, *steps)[0], period)
    most = jnp.where(at_rest, period.most_steps_per_year, _MORE_STEPS * near.steps_per_year * ~near.ran_away)
    orbit = search(problem, near.x, period, near.steps_per_year, jnp.minimum(most, period.most_steps_per_year), means)
    # Differences give too rough a Jacobian to overrule a run that came to rest just here.
    reached = at_rest & (jnp.max(jnp.abs(orbit.x - near.x) / (1 + near.x), axis=0) < _NEARBY)
    unstable = ~reached & lanes.across_with_solves(_is_unstable, linear.size)(orbit.jacobian)
    status = jnp.where(unstable, Status.UNSETTLED.value, orbit.status)
    status = jnp.where(near.ran_away, Status.NO_CONVERGENCE.value, status)
    return orbit._replace(status=status, steps_per_year=jnp.where(unstable, 0, orbit.steps_per_year))


def _is_unstable(jacobian: Jacobian) -> Array:
    multipliers = 1 + jnp.linalg.eigvals(jnp.nan_to_num(jacobian, posinf=0, neginf=0))
    return jnp.max(jnp.abs(multipliers)) > 1 + 1e-6


def _problem(linear: Linearised, means: int = len(Means._fields)) -> RootProblem:
    return RootProblem(functools.partial(one_period, linear, means), _judge, solve_keeping_totals, 2.0**-10)


def following_totals(x: Unknowns, period: ForcingPeriod) -> Unknowns:
    """Return `x` unchanged, but with the derivative of the initial totals, which Newton's steps leave out."""
    return x + (period.start - lax.stop_gradient(period.start))


def one_period(
    linear: Linearised, means: int, x: Rows, period: ForcingPeriod, steps_per_year: PerLane, refinement: Scalar
) -> tuple[Unknowns, Outputs]:
    """Return the change in `x` over one period, and so many of its `Means`."""
    equations = DiseaseFreeEquations(linear, period, following_totals(x, period), means)
    y = cross_period(equations, linear, period, equations.begin(), steps_per_year, refinement).y
    return y[: linear.size], y[linear.size :] / period.length


def _judge(found: Evaluation, period: ForcingPeriod) -> Verdict:
    step = -solve_keeping_totals(found.jacobian, found.residual)
    after = jnp.where(found.x + step < _NOTHING, 0.0, found.x + step)
    close = jnp.all(jnp.abs(after - found.x) <= _NEWTON_SHARE * period.tolerance * after + 1e-15)
    close &= jnp.all(found.x + step > -_NEGATIVE)
    errors = jnp.concatenate([found.residual_error, found.output_error[:2]])
    sizes = jnp.abs(jnp.concatenate([jnp.maximum(found.x + found.residual, after), found.outputs[:2]]))
    return Verdict(after, close, jnp.max(errors / (_STEP_SHARE * period.tolerance * sizes + 1e-15)))


def _may_be_cut(linear: Linearised) -> bool:
    """Return whether the model's cycle has several steps, all of which `_closes` can see."""
    system = linear.system
    return len(linear.entries) > 1 and system.model.memory.is_empty and not system.moving_infected


def _closes(linear: Linearised, x: Rows, period: ForcingPeriod) -> LaneMask:
    """Return whether any new infection leads back to its own source, at the uninfected state `x`.

    With hosts and vectors, or a reservoir, one step of the cycle may be cut while the others still make new infections.
    Then r0 is 0, and a search for it would end only at its limits.
    """
    size, width = linear.infected_size, x.shape[1]

    def with_segment(known: _Links, segment: Segment) -> tuple[_Links, None]:
        def fed_by(row: Array, share: Array) -> Bool[Array, "2 target lane"]:
            t, trace = segment.start + share * segment.length, linear.blocks(jnp.tile(row[:, None], width))
            rates = linear.rates(t, x, trace, period.timeline.with_constants(segment), period)
            return jnp.stack([linear.system.pack(rates.new), linear.system.pack(rates.moves)]) > 0

        # A smooth schedule is not 0 at both of these shares of a segment unless it is 0 throughout.
        links = jax.vmap(jax.vmap(fed_by, (0, None), 1), (None, 0))(jnp.eye(size), jnp.array([0.318, 0.707]))
        return known | links.any(axis=0), None

    new, moves = lax.scan(with_segment, jnp.zeros((2, size, size, width), bool), period.timeline.segments)[0]
    reaches = new | moves | jnp.eye(size, dtype=bool)[:, :, None]
    for _ in range(math.ceil(math.log2(size))):
        reaches = jnp.einsum("ijl,jkl->ikl", 1.0 * reaches, 1.0 * reaches) > 0
    return jnp.any(new & reaches.swapaxes(0, 1), axis=(0, 1))
