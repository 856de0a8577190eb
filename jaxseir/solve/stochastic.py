"""Stochastic steps, in whole people, over the same flows and events as the deterministic steppers.

Each flow is read as a random event at its rate. The state must hold whole numbers, a `key` and a `status`. A value of
the timeline that all lanes share may have just one lane.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.arrays import Block, LaneMask, PerGroup, PerLane, Rows, Scalar
from jaxseir.core.control import steps_in
from jaxseir.core.integrate import Control, Equations, Integrator, State, Stepper
from jaxseir.core.status import failing
from jaxseir.core.timeline import Parameters, Segment
from jaxseir.models.flows import Flow, arrivals, balance, dense, shape_of_rate
from jaxseir.solve.draws import PerFlow, Stream, euler_multinomial
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.status import Status
from jaxseir.system.system import System
from jaxseir.xla import MOST_FUSED_ROWS, Zero, fuse, lanes

Flows = dict[str, PerFlow]

#: The default steps divide the shortest stay into so many.
STEPS_PER_STAY = 6
#: The time in which a case infects one person counts as this many times shorter, since an error in it compounds.
_COMPOUNDING = 2
#: A rate that is no further below 0 than this, in people a year, is 0 but for rounding.
_ROUNDING = 1e-6


def noise_key(flow: str) -> str:
    """Name the intensity of a flow's noise among a timeline's constants. With a space, it is no parameter's name."""
    return f"noise {flow}"


class _Moment(NamedTuple):
    """The people at one stage of a step, and the rates of some flows there."""

    people: dict[str, Block]
    rates: Flows


@dataclass(frozen=True)
class EulerMultinomial(Stepper):
    """The scheme of Breto, He, Ionides and King (2009), which lengthens each stay by about half a step.

    Over a step h, the people who leave a compartment are binomial with the chance 1 - exp(-h x total rate per person),
    and are shared among its flows in proportion. Flows from outside are Poisson. The rate of each `noisy` flow is
    multiplied by a gamma variable of mean 1 and variance s^2 / h, for which s is a constant of the timeline.
    """

    noisy: tuple[str, ...] = ()

    def step(self, equations: Equations, state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        assert isinstance(equations, ModelEquations) and state.key is not None and state.status is not None
        system, stream, h = equations.system, Stream(state.key), jnp.maximum(h, 0)
        spans = dict.fromkeys(system.structure.flows, h)
        for name in self.noisy:
            shape = jnp.where(h > 0, h, 1) / jnp.maximum(segment.parameters[noise_key(name)] ** 2, 1e-30)
            spans[name] = h * stream.gamma(shape, shape_of_rate(system.structure.flows[name], system.shape))
        stages = _Stages(equations, stream, t + h / 2, segment.parameters, spans)
        y = self.advance(stages, state.y)
        lowest = functools.reduce(jnp.minimum, stages.lowest, jnp.zeros_like(y[0]))
        status = failing(state.status, (h > 0) & jnp.isnan(lowest), Status.NOT_FINITE)
        status = failing(status, (h > 0) & (lowest < -_ROUNDING), Status.NEGATIVE_RATE)
        # A lane that has failed stays where it did so, which shows the cause.
        return state._replace(y=jnp.where(status == 0, y, state.y), key=stream.after(h > 0), status=status)

    def advance(self, stages: "_Stages", y: Rows) -> Rows:
        """Return the rows after a step."""
        return stages.moved(y, stages.at(y, stages.spans), 1.0)[0]

    def jump(self, equations: Equations, state: State, segment: Segment) -> State:
        assert isinstance(equations, ModelEquations)
        if not segment.moves:
            return state
        happens = functools.reduce(jnp.logical_or, (lanes.add_up([move.share]) > 0 for move in segment.moves))
        return lax.cond(happens.any(), functools.partial(_jump, equations, segment, happens), lambda at: at, state)


@dataclass(frozen=True)
class SplitSteps(EulerMultinomial):
    """A scheme whose error falls with the square of the step, and in which counts stay whole and never negative.

    It is Strang's splitting: half a step of the other flows, a whole one of infection, and the second half. Each is
    made of Euler-multinomial halves. A second half makes up for what the first left out, as in the trapezoidal method
    of Anderson and Mattingly (2011): the change in each rate per head, and the exits of those who had just arrived.
    """

    def advance(self, stages: "_Stages", y: Rows) -> Rows:
        system = stages.equations.system
        infection = system.infection_flows
        others = [name for name in system.structure.flows if name not in infection]

        start = stages.at(y, others)
        y, early = stages.moved(y, start, 0.5)
        before_infection = stages.at(y, stages.spans)
        y, first = stages.moved(y, _Moment(before_infection.people, _only(before_infection.rates, infection)), 0.5)
        middle = stages.at(y, infection)
        y, _ = stages.moved(y, _made_up(system, middle, before_infection, middle, first), 0.5)
        return stages.moved(y, _made_up(system, stages.at(y, others), start, before_infection, early), 0.5)[0]


class _Stages:
    """The parts of one step. `spans` is the time for which each flow acts in the whole of it, noise included."""

    def __init__(
        self, equations: ModelEquations, stream: Stream, t: PerLane, parameters: Parameters, spans: Mapping[str, Array]
    ) -> None:
        self.equations, self.stream, self.t, self.parameters, self.spans = equations, stream, t, parameters, spans
        #: The lowest rate of each flow that has been used, which must be a number and not negative.
        self.lowest: list[PerLane] = []

    def at(self, y: Rows, names: Collection[str]) -> _Moment:
        """Evaluate the named flows. Nobody leaves an empty compartment, whatever its rates say."""
        system = self.equations.system
        people, rates = system.unpack(y), _only(flow_rates(system, self.t, y, self.parameters), names)
        for name, rate in rates.items():
            if (source := system.structure.flows[name].source) is not None:
                rate = jnp.where(_beside(people[source], rate) > 0, rate, 0)
            self.lowest.append(jnp.min(rate + 0 * rate, axis=tuple(range(rate.ndim - 1))))
            rates[name] = jnp.maximum(rate, 0)
        return _Moment(people, rates)

    def moved(self, y: Rows, moment: _Moment, share: float) -> tuple[Rows, Flows]:
        """Let the flows of a moment act for a `share` of the step. Return the new rows, and who took each flow."""
        system = self.equations.system
        expected = {name: rate * (share * self.spans[name]) for name, rate in moment.rates.items()}
        sources = {name: flow.source for name, flow in system.structure.flows.items()}
        moved = euler_multinomial(self.stream, moment.people, sources, expected)

        def change(moved: Mapping[str, PerGroup]) -> Array:
            flows = _as_flows(system, moved)
            totals = [system.rate(flows[n]) if n in flows else jnp.zeros(system.shape) for n in self.equations.counted]
            return system.pack(balance(flows.values(), system.model.compartments, system.shape) + totals)

        return y + lanes.across(change)(moved) if moved else y, moved


def _made_up(system: System, now: _Moment, before: _Moment, after: _Moment, moved: Flows) -> _Moment:
    """Return the rates for a second half step, corrected for what the first half left out.

    That half `moved` these people between the moments `before` and `after`. The correction allows for the change in
    each rate per head over it, and for the exits of those who arrived during it.
    """

    def arrived(moved: Mapping[str, PerGroup]) -> dict[str, PerGroup]:
        found: dict[str, PerGroup] = {}
        for flow in _as_flows(system, moved).values():
            if flow.target is not None:
                found[flow.target] = found.get(flow.target, 0) + arrivals(flow)
        return found

    newcomers, rates = lanes.across(arrived)(moved) if moved else {}, {}
    for name, rate in now.rates.items():
        if (source := system.structure.flows[name].source) is None:
            rates[name] = jnp.maximum(rate + after.rates[name] - before.rates[name], 0)
            continue
        present, first, last = (_beside(each.people[source], rate) for each in (now, before, after))
        drift = after.rates[name] / jnp.maximum(last, 1) - before.rates[name] / jnp.maximum(first, 1)
        per_head = rate / jnp.maximum(present, 1) + jnp.where((first > 0) & (last > 0), drift, 0)
        at_risk = present + _beside(newcomers[source], rate) if source in newcomers else present
        rates[name] = jnp.maximum(per_head, 0) * at_risk
    return _Moment(now.people, rates)


class RateSteps(Control):
    """Each lane's next step is a fixed share of the shortest time scale in its present state.

    A step is chosen before its draws and is never rejected, so the choice biases nothing. `longest` is in years, and
    a lane that needs more than the `most` steps a year fails.
    """

    refinement: Scalar
    longest: Scalar
    most: Scalar

    def cross(self, integrator: Integrator, state: State, segment: Segment) -> State:
        assert isinstance(integrator.equations, ModelEquations)
        system = integrator.equations.system

        def one(carry: tuple[State, PerLane]) -> tuple[State, PerLane]:
            state, left = carry
            assert state.status is not None
            t = segment.end - left
            wanted = STEPS_PER_STAY * fastest_rate(system, t, state.y, segment.parameters)
            wanted = self.refinement * jnp.maximum(wanted, 1 / self.longest)
            status = failing(state.status, (left > 0) & (wanted > self.most), Status.TOO_FAST)
            count = jnp.where(status == 0, steps_in(left, wanted), 1)
            state = integrator.step(state._replace(status=status), t, left / count, segment)
            return state, jnp.where(count > 1, left - left / count, 0)

        left = jnp.broadcast_to(segment.length, state.y.shape[1:])
        return lax.while_loop(lambda carry: jnp.any(carry[1] > 0), one, (state, left))[0]


def fastest_rate(system: System, t: PerLane, y: Rows, parameters: Parameters) -> PerLane:
    """Return the highest rate per head at which a compartment empties, or at which the infected infect.

    Each compartment is given one more person, so that an empty one has a rate too.
    """
    y = y[: system.size] + 1
    people, rates, flows = system.unpack(y), flow_rates(system, t, y, parameters), system.structure.flows
    leaving = {name: rate.sum(axis=1) if flows[name].matrix else rate for name, rate in rates.items()}
    nobody = jnp.zeros_like(y[0])
    found = [
        _COMPOUNDING
        * lanes.add_up([nobody, *_only(leaving, system.infection_flows).values()])
        / system.total(y, system.infected_people)
    ]
    for source, count in people.items():
        per_head = sum(rate for name, rate in leaving.items() if flows[name].source == source) / count
        found.append(per_head.max(axis=0) if system.shape else per_head)
    return jnp.nan_to_num(functools.reduce(jnp.maximum, found))


def flow_rates(system: System, t: PerLane, y: Rows, parameters: Parameters) -> Flows:
    """Return the rate of each flow in each lane, less those that are known to be 0."""

    def rates(t: Scalar, y: Array, parameters: Parameters) -> dict[str, Array]:
        flows = system.flows(t, system.unpack(y), parameters).items()
        return {n: dense(f.rate, shape_of_rate(f, system.shape)) for n, f in flows if not isinstance(f.rate, Zero)}

    evaluate = lanes.across_sharing(rates)
    if system.size <= MOST_FUSED_ROWS:  # Powers and logarithms then vectorise.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, t, y, parameters))
        evaluate = (
            functools.partial(fuse(lambda _, *given: lanes.across_sharing(rates)(*given)), blank) if blank else evaluate
        )
    found = evaluate(t, y, parameters)
    return {name: found[name] for name in system.structure.flows if name in found}


def _jump(equations: ModelEquations, segment: Segment, happens: LaneMask, state: State) -> State:
    assert state.key is not None
    system, stream = equations.system, Stream(state.key)
    people, totals = system.unpack(state.y), system.unpack(equations.totals(state.y), equations.counted)
    for transfer, move in zip(system.transfers, segment.moves, strict=True):
        if transfer.action == "count" and transfer.name not in totals:
            continue
        names = [transfer.source] if transfer.action == "move" else system.population_of(transfer.source)
        taken = dict(zip(names, stream.binomials([(people[name], move.share) for name in names]), strict=True))
        people = system.transferred(people, transfer, taken)
        if transfer.name in totals:
            totals[transfer.name] += sum(taken.values())
    return state._replace(y=system.pack([*people.values(), *totals.values()]), key=stream.after(happens))


def _as_flows(system: System, moved: Mapping[str, PerGroup]) -> dict[str, Flow]:
    return {name: replace(system.structure.flows[name], rate=people) for name, people in moved.items()}


def _only(flows: Flows, names: Collection[str]) -> Flows:
    return {name: rate for name, rate in flows.items() if name in names}


def _beside(people: Block, rate: PerFlow) -> Array:
    """Shape a compartment to broadcast against a flow that leaves it, which may be a matrix."""
    return people[:, None] if rate.ndim > people.ndim else people
