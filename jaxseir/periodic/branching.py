"""The chance that the line of one infected person never ends, by the date of the year (Bacaer and Ait Dads 2014).

While they are few, the infected form a branching process on the disease-free orbit. For each infected row that chance
p obeys -p' = (1 - p) B p + M p, where B and M are the transposes of the rates at which one person adds to the infected,
and at which that person moves or leaves. They are `per_person`, so p does not depend on how r0 counts generations.
The largest periodic solution attracts backwards in time, so the period is crossed backwards, again and again, from
p = 1. Newton's method would need a lane for each row, and can fall to the solution p = 0.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import Block, Depth, LaneMask, PerLane, Rows, Scalar
from jaxseir.core.control import FixedSteps, adjusted, extrapolate
from jaxseir.core.integrate import EveryEnd, Observer, Slopes, State, cross_segment, integrate
from jaxseir.core.past import Channels
from jaxseir.core.timeline import Segment
from jaxseir.numerics.newton import Progress, newton
from jaxseir.periodic.disease_free import DiseaseFreeEquations
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised
from jaxseir.periodic.roots import Outputs, Root, RootProblem, Unknowns, implicit, status_of
from jaxseir.system.system import System

#: The chance for a new case in each group, just after the events at the start of each segment, and at its end.
BySegment = Float[Array, "segment 2 *group"]

_MAX_PERIODS = 600
#: Each segment carries the orbit at its end under this key, since the orbit repels backwards in time.
_ORBIT = "orbit at the end"
#: Slow convergence is extrapolated after every so many periods, by at most this factor.
_BETWEEN_LEAPS, _LONGEST_LEAP = 4, 10.0


class Arguments(NamedTuple):
    """The orbit's first state, a period that is cut finely, and the steps that follow the orbit."""

    x: Rows
    period: ForcingPeriod
    orbit_steps: PerLane


class _Iterate(NamedTuple):
    """The chances at the end of the period, the outputs over it, their last change, and the periods so far."""

    root: Root
    change: PerLane
    periods: Int[Array, " lane"]


def why_undefined(linear: Linearised) -> str | None:
    """Say why a model's infected do not form such a branching process, if they do not."""
    system = linear.system
    if not system.model.memory.is_empty:
        return "the model has a fixed delay"
    if system.is_large:
        return "it would take too long for so many places, and `risk` estimates it"
    for name in set(system.structure.reservoirs) & set(system.model.infected):
        return f"{name} is a reservoir, and not individuals"
    return None if system.host_infection_flows else "no flow infects the hosts"


def entries(system: System) -> list[str]:
    """Name the compartments in which an imported case may begin: those by which hosts enter the first strain."""
    targets = [str(system.structure.flows[name].target) for name in system.host_infection_flows]
    strain = next(each.compartments for each in system.structure.strains if targets[0] in each.compartments)
    return [name for name in strain if name in targets]


def _of_new_case(linear: Linearised, period: ForcingPeriod, segment: Segment, x: Rows, p: Rows) -> Block:
    """Return the chance for a newly infected host in each group.

    The case belongs to each population of hosts in proportion to its size. Within one, it begins in each of the
    `entries` in proportion to the new infections that enter there.
    """
    system, names = linear.system, entries(linear.system)
    chances = system.unpack(p, system.infected_names)
    if len(names) == 1:
        return chances[names[0]]
    new = linear.rates(segment.middle, x, linear.blocks(jnp.ones_like(p)), _own(segment), period).new
    inflows = {name: rate + 1e-100 for name, rate in zip(system.infected_names, new, strict=True)}
    people, weights = linear.shares(x), {}
    for name in names:
        population = system.population_of(name)
        size = sum(people[other] for other in population if other in people) + 1e-100
        weights[name] = size * inflows[name] / sum(inflows[other] for other in names if other in population)
    return sum(weights[name] * chances[name] for name in names) / sum(weights.values())  # type: ignore[return-value]


def _own(segment: Segment) -> Segment:
    return segment._replace(parameters={key: value for key, value in segment.parameters.items() if key != _ORBIT})


@dataclass(frozen=True, eq=False)
class _Backwards(AlongOrbit):
    """The rows are `x` and p. Within each segment, time runs from its end to its start."""

    @classmethod
    def of(cls, linear: Linearised, period: ForcingPeriod) -> "_Backwards":
        return cls(replace(linear, per_person=True), period)

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        linear, p, own = self.linear, y[self.linear.size :], _own(segment)

        def rates(trace: Rows) -> tuple[tuple[Rows, Rows], Rows]:
            found = linear.rates(segment.start + segment.end - t, y, linear.blocks(trace), own, self.period)
            return (jnp.vstack(found.new), jnp.vstack(found.moves)), jnp.vstack(found.change)

        _, transposed, change = jax.vjp(rates, jnp.zeros_like(p), has_aux=True)
        return Slopes(jnp.vstack([-change, (1 - p) * transposed((p, 0 * p))[0] + transposed((0 * p, p))[0]]))

    def jump(self, state: State, segment: Segment) -> State:
        y = state.y.at[: self.linear.size].set(segment.parameters[_ORBIT])
        return state._replace(y=y, watched=y[self.linear.size :])


@dataclass(frozen=True)
class _BeforeEvents(Observer):
    """Records a new case's chance at both ends of a segment, and then takes p back across the events at its start."""

    equations: _Backwards

    def after_segment(self, state: State, segment: Segment) -> tuple[State, Array]:
        linear, forwards = self.equations.linear, AlongOrbit.jump
        x, p = state.y[: linear.size], state.y[linear.size :]

        def after_events(trace: Rows) -> Rows:
            return forwards(self.equations, State(jnp.vstack([x, trace])), segment).y[linear.size :]

        ends = (x, p), (segment.parameters[_ORBIT], state.watched)
        both = [_of_new_case(linear, self.equations.period, segment, *end) for end in ends]
        return state._replace(y=jnp.vstack([x, *jax.vjp(after_events, p)[1](p)])), jnp.stack(both)


def find(linear: Linearised, arguments: Arguments, steps_per_year: PerLane, may_invade: LaneMask) -> Root:
    """Find p at the end of the period. It is 0 unless infection `may_invade`. The outputs are a flat `BySegment`."""
    period, width = arguments.period, len(may_invade)
    outputs = len(period.timeline.segments.start) * 2 * linear.system.groups

    def correct(progress: Progress[_Iterate]) -> Progress[_Iterate]:
        root, last_change, periods = progress.iterate
        (moved, chances), (_, error) = extrapolate(
            functools.partial(_run, linear, root.x, arguments, root.steps_per_year)
        )
        excess = jnp.max(jnp.abs(error), axis=0) / period.tolerance
        change, accurate = jnp.max(jnp.abs(chances - root.outputs), axis=0), excess <= 1
        # The changes fall geometrically, so their ratio tells how far there is to go.
        ratio = change / (last_change + 1e-300)
        ahead = jnp.where(ratio < 1, ratio / (1 - ratio), jnp.inf)
        after = jnp.clip(root.x + moved, 1e-300, 1)
        leaps = ((periods + 1) % _BETWEEN_LEAPS == 0) & (ratio > 0.3) & (ratio < 1)
        factor = jnp.clip((after / root.x) ** jnp.where(leaps, ahead, 0), 1 / _LONGEST_LEAP, _LONGEST_LEAP)
        is_geometric = periods % _BETWEEN_LEAPS >= 2  # Just after a leap, the ratio says nothing.
        close = is_geometric & (change * jnp.maximum(ahead, 1) <= period.tolerance) | (change < 1e-15)
        steps = jnp.where(accurate, root.steps_per_year, adjusted(root.steps_per_year, excess))
        x, chances = jnp.where(accurate, jnp.minimum(after * factor, 1), root.x), jnp.where(accurate, chances, 2.0)
        iterate = _Iterate(root._replace(x=x, outputs=chances, steps_per_year=steps), change, (periods + 1) * accurate)
        return Progress(iterate, accurate & close, steps > period.most_steps_per_year)

    ones, none = jnp.ones((linear.infected_size, width)), jnp.zeros(width, int)
    first = Root(
        ones * may_invade, jnp.full((outputs, width), 2.0) * may_invade, jnp.zeros((0, 0, width)), steps_per_year, none
    )
    last = newton(correct, Progress(_Iterate(first, 0.0 * none, none), ~may_invade, none > 0), _MAX_PERIODS)
    root, status = last.iterate.root, status_of(last.converged)
    lasts = jnp.max(root.outputs, axis=0) > 10 * period.tolerance  # Otherwise the iteration was on its way to 0.
    return root._replace(x=root.x * lasts, outputs=root.outputs * lasts, status=status)


def measured(linear: Linearised, root: Root, arguments: Arguments) -> BySegment:
    """Return one lane's chances, with their derivatives in the `arguments`. They are NaN if they were not found."""
    chances = implicit(RootProblem(functools.partial(_run, linear), None, jnp.linalg.solve, 0.0), root, arguments)[1]
    chances += lax.stop_gradient(jnp.clip(chances, 0, 1) - chances)
    return (chances * jnp.where(root.ok, 1.0, jnp.nan)).reshape(-1, 2, *linear.system.shape)


def one_step_back(linear: Linearised, period: ForcingPeriod, segment: Segment, x: Rows, p: Rows) -> tuple[Rows, Array]:
    """Take p in one step from the end of each lane's segment, where the orbit is `x`, to before its events.

    Also return a new case's chance at both ends of the segment.
    """
    equations, segment = _Backwards.of(linear, period), segment._replace(parameters=segment.parameters | {_ORBIT: x})
    first = State(jnp.vstack([x, p]), watched=p)
    last, chances = cross_segment(
        equations, linear.stepper(rolled=False), FixedSteps(1), first, segment, _BeforeEvents(equations)
    )
    return last.y[linear.size :], chances


def _run(
    linear: Linearised, p: Unknowns, arguments: Arguments, steps_per_year: PerLane, refinement: Scalar
) -> tuple[Unknowns, Outputs]:
    (x, period, orbit_steps), stepper = arguments, linear.stepper()
    timeline, forwards = period.timeline, DiseaseFreeEquations(linear, period, jnp.zeros_like(x), means=0)
    ends = integrate(forwards, stepper, linear.control(orbit_steps, refinement), State(x), timeline, EveryEnd())[1]
    segments = timeline.segments._replace(parameters=timeline.segments.parameters | {_ORBIT: ends})
    backwards = timeline._replace(segments=jax.tree.map(lambda a: a[::-1], segments))
    equations = _Backwards.of(linear, period)
    first, control = State(jnp.vstack([x, p]), watched=p), linear.control(steps_per_year, refinement)
    last, chances = integrate(equations, stepper, control, first, backwards, _BeforeEvents(equations))
    return last.y[linear.size :] - p, chances[::-1].reshape(-1, p.shape[1])
