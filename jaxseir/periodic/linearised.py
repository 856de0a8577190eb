"""A model without infection, and its infected equations linearised there. Both are read off its flows.

Throughout this package `x` holds the uninfected compartments as shares of the scenario's population, or in the units
of `own_units`. A `trace` is an infection so small that its equations are linear.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxseir.arrays import Block, PerGroup, PerLane, Rows, Scalar
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import KEEP_NOTHING, Equations, Observer, State, integrate
from jaxseir.core.steppers import OrdinaryStepper
from jaxseir.core.timeline import Move, Parameters, Segment
from jaxseir.models.flows import Flow, balance
from jaxseir.models.transfers import DOSES_GIVEN, Transfer
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.scenario import Scenario
from jaxseir.schedules import Steps
from jaxseir.system.fractions import growth_rates
from jaxseir.system.system import System, ring_size
from jaxseir.xla import known_zero, lanes, tuned_for_gpu


class LinearRates(NamedTuple):
    """Each list holds one block for each compartment, to be stacked once by whoever builds a field from them.

    Attributes:
        change: The rate of change of `x`.
        doses: The people who are immunised a year, as a share of the population.
        new: The new infections that the trace makes.
        moves: Every other change in the trace, including its dilution in a population that grows.
        growth: For a delay model, the growth rate of the population of those who wait out the delay, as a mean over
            any groups. For any other, at least that of each population that can be infected.
        excess_growth: For a delay model with groups, the amount by which the growth of each is above that mean.
    """

    change: list[Block]
    doses: PerLane
    new: list[Block]
    moves: list[Block]
    growth: PerLane
    excess_growth: Block | None = None

    def trace_change(self, transmission: PerLane) -> list[Block]:
        """Return the trace's rate of change, with all new infections multiplied by `transmission`."""
        return [new * transmission + moves for new, moves in zip(self.new, self.moves, strict=True)]


class Moved(NamedTuple):
    """What a segment's events do without infection.

    Attributes:
        x: The state after them.
        immunised: The share of the population that their doses made immune.
        given: The routine and the campaign doses that they gave, as shares of the population.
        dilution: The factor by which births shrank every share, or with places the shares in each row.
    """

    x: Rows
    immunised: PerLane
    given: list[PerLane]
    dilution: Block | float


@dataclass(frozen=True)
class Linearised:
    """A system on and next to its states without infection. Imports, and events that seed infection, are left out.

    `ring` is the number of steps that a sweep of this scenario remembers of a delay. For `fused` and `reversible`, see
    `EqualSteps`. If many scenarios are `batched`, their steps are written out, which compiles more slowly and runs
    thrice as fast.

    A trace is in shares of its population, unless it is `per_person`. Then births do not dilute it, and everyone who
    joins the infected is new, however r0 counts generations. A model with places `is_steady` if nothing in it varies.
    """

    system: System
    ring: int = 0
    fused: bool = False
    batched: bool = False
    per_person: bool = False
    reversible: bool = False
    is_steady: bool = False

    @classmethod
    def of(cls, scenario: Scenario) -> "Linearised":
        varies = (not (isinstance(item, Steps) and len(item.values) == 1) for item in scenario.periodic.values())
        system = System.of(scenario)
        return cls(
            system, ring_size(scenario), is_steady=bool(scenario.places) and not (system.transfers or any(varies))
        )

    @property
    def size(self) -> int:
        """The number of rows in `x`."""
        return len(self.system.uninfected_names) * self.system.groups

    @property
    def infected_size(self) -> int:
        """The number of rows in a trace."""
        return len(self.system.infected_names) * self.system.groups

    @property
    def waiting_block(self) -> int:
        """In a delay model, the number of the block of a trace that holds those who wait out the delay."""
        return self.system.infected_names.index(str(self.system.structure.waiting))

    @property
    def waiting_rows(self) -> slice:
        return slice(self.waiting_block * self.system.groups, (self.waiting_block + 1) * self.system.groups)

    @property
    def entries(self) -> list[str]:
        """The compartments that new infections enter."""
        flows = self.system.structure.flows.values()
        return sorted({str(flow.target) for flow in flows if self.system.model.is_infection(flow)})

    def stepper(self, *, rolled: bool = True) -> OrdinaryStepper:
        """Return the stepper of equations along the orbit. They are ordinary even in a model with a delay."""
        return OrdinaryStepper(self.system.solver, rolled)

    def control(self, steps_per_year: PerLane, refinement: Scalar | float) -> EqualSteps:
        return EqualSteps(steps_per_year, refinement, self.fused, self.reversible)

    def no_curve(self) -> str | None:
        """Say why this model has no one curve R(t), and so no z(t) and no r0_mean, if it has none."""
        entries = self.entries
        if len(entries) > 1:
            return f"new infections enter several compartments ({', '.join(entries)})"
        if entries and self.system.shape:
            part = "place" if self.system.model.placed else "group"
            return f"new infections enter several compartments ({entries[0]} in each {part})"
        return self.no_bounds()

    def no_bounds(self) -> str | None:
        """Say why r0_sup and r0_inf are not defined for this model, if they are not."""
        model, entries = self.system.model, self.entries
        several = len(entries) > 1 or bool(self.system.shape)
        if not entries:
            return "it is not known what is a new infection"
        if several and not model.memory.is_empty:
            return "new infections enter several compartments, and some wait out a fixed delay"
        if self.system.structure.waiting_transmit:
            return f"people transmit while the delay holds them in {entries[0]}"
        for name, flow in self.system.structure.flows.items():
            is_immigration = several and flow.source is None
            if flow.target in entries and not (flow.source in entries or model.is_infection(flow) or is_immigration):
                return f"flow {name!r} leads back into {flow.target}, which new infections enter"
        for name in self.system.moving_infected:
            return f"{name} moves infected people"
        return None

    def shares(self, x: Rows) -> dict[str, Block]:
        """Split the first rows of a state among the uninfected compartments."""
        return self.system.unpack(x, self.system.uninfected_names)

    def in_people(self, x: Rows, period: ForcingPeriod) -> dict[str, Block]:
        """Return the uninfected compartments as the model's function takes them."""
        return _in_people(self.shares(x), period.population, period.units)

    def blocks(self, trace: Rows) -> list[Block]:
        """Split the rows of a trace into one block for each infected compartment."""
        return list(self.system.unpack(trace, self.system.infected_names).values())

    def susceptible(self, x: Rows) -> PerLane:
        """Return the share that is in the model's susceptible compartments."""
        return lanes.add_up(self.shares(x)[name] for name in self.system.susceptibles)

    def rates(
        self,
        t: PerLane,
        x: Rows,
        trace: list[Block],
        segment: Segment,
        period: ForcingPeriod,
        delayed: Block | None = None,
    ) -> LinearRates:
        """Evaluate the equations. `delayed` is the trace's delayed flow one delay ago."""
        parameters = segment.parameters | dict.fromkeys(self.system.model.import_parameters)
        return _rates(self, t, self.shares(x), (trace, delayed), parameters, period.population, period.units)

    def moved(self, x: Rows, segment: Segment) -> Moved:
        """Apply a segment's events to `x`."""
        system, before, nobody = self.system, self.shares(x), jnp.zeros_like(x[0])
        moves = [
            Move(0 * move.share) if system.seeds_infection(transfer) else move
            for transfer, move in zip(system.transfers, segment.moves, strict=True)
        ]
        after, concerned = system.move(before, moves)

        def total(wanted: Callable[[Transfer], bool]) -> PerLane:
            chosen = (people for transfer, people in zip(system.transfers, concerned, strict=True) if wanted(transfer))
            return lanes.add_up([nobody, *chosen])

        given = [total(lambda transfer, name=name: transfer.name == name) for name in DOSES_GIVEN]  # type: ignore[misc]
        dilution: Block | float = 1.0
        if system.model.cohorts:
            dilution = jnp.divide(*(sum(map(system.over_each_place, each.values())) for each in (before, after)))
        return Moved(_diluted(system, after, dilution), total(lambda transfer: transfer.doses), given, dilution)


@dataclass(frozen=True, eq=False)
class AlongOrbit(Equations):
    """Equations whose rows are `x`, then one for each infected row, and then any others."""

    linear: Linearised
    period: ForcingPeriod

    def jump(self, state: State, segment: Segment) -> State:
        system, first = self.linear.system, self.linear.size
        if not system.transfers:
            return state
        last = first + self.linear.infected_size
        trace, _ = system.move(system.unpack(state.y[first:last], system.infected_names), segment.moves)
        moved = self.linear.moved(state.y, segment)
        diluted = _diluted(system, trace, 1.0 if self.linear.per_person else moved.dilution)
        return state._replace(y=jnp.vstack([moved.x, diluted, state.y[last:]]))


def _diluted(system: System, state: dict[str, Block], dilution: Block | float) -> Rows:
    if system.model.placed:
        return system.pack(block * dilution for block in state.values())
    return system.pack(state.values()) * dilution


def cross_period(
    equations: Equations,
    linear: Linearised,
    period: ForcingPeriod,
    state: State,
    steps_per_year: PerLane,
    refinement: Scalar,
    observer: Observer = KEEP_NOTHING,
) -> State:
    """Follow ordinary equations through one forcing period, in equal steps."""
    stepper = linear.stepper(rolled=not (linear.fused or linear.batched or tuned_for_gpu()))
    control = linear.control(steps_per_year, refinement)
    return integrate(equations, stepper, control, state, period.timeline, observer)[0]


@functools.partial(jax.jit, static_argnums=0)  # The four stages of a step then share one trace.
def _rates(linear: Linearised, *arguments: object) -> LinearRates:
    return lanes.across(functools.partial(_lane_rates, linear))(*arguments)


def _in_people(shares: dict[str, Block], population: PerLane, units: dict[str, PerLane]) -> dict[str, Block]:
    return {name: (population * units[name] if name in units else population) * v for name, v in shares.items()}


def _lane_rates(
    linear: Linearised,
    t: Scalar,
    shares: dict[str, PerGroup],
    seed: tuple[list[PerGroup], PerGroup | None],
    parameters: Parameters,
    population: Scalar,
    units: dict[str, Scalar],
) -> LinearRates:
    system, model, infected, per_head = linear.system, linear.system.model, linear.system.infected_names, 1 / population
    people = _in_people(shares, population, units)
    units = {name: unit for name, unit in units.items() if not (linear.per_person and name in infected)}
    people |= dict.fromkeys(system.structure.tallies, jnp.zeros(system.shape))
    parameters = {name: known_zero() if value is None else value for name, value in parameters.items()}

    def counts_as_new(flow: Flow) -> bool:
        return flow.source not in infected if linear.per_person else model.is_infection(flow)

    def parts(
        seed: tuple[list[PerGroup], PerGroup | None],
    ) -> tuple[list[list[PerGroup]], tuple[list[PerGroup], Array]]:
        trace = {name: v * units[name] if name in units else v for name, v in zip(infected, seed[0], strict=True)}
        flows = system.flows(t, people | trace, parameters, seed[1]).values()
        uninfected = [flow for flow in flows if not {flow.source, flow.target} & set(infected)]
        doses = sum((jnp.sum(system.rate(flow)) for flow in uninfected if flow.doses), jnp.zeros(()))
        new_and_moves = []
        for is_new in (True, False):
            change = balance((flow for flow in flows if counts_as_new(flow) == is_new), infected, system.shape)
            new_and_moves.append(
                [v / units[name] if name in units else v for name, v in zip(infected, change, strict=True)]
            )
        return new_and_moves, (balance(uninfected, system.uninfected_names, system.shape), doses)

    _, (new, moves), (in_people, doses) = jax.jvp(parts, (jax.tree.map(jnp.zeros_like, seed),), (seed,), has_aux=True)
    change = {name: rate * per_head for name, rate in zip(system.uninfected_names, in_people, strict=True)}
    change |= {name: change[name] / units[name] for name in units if name in change}
    growth = growth_rates(system, shares, change)
    diluting = [growth[name] for name in infected if name in growth and system.structure.waiting in (None, name)]
    # A sum bounds the highest of the groups' rates, and unlike a maximum over them it can be fused.
    bound = jnp.max if model.placed else jnp.sum
    excess = None
    if system.structure.waiting and system.shape:
        own = jnp.broadcast_to(sum(diluting, 0.0), system.shape)
        diluting, excess = [own.mean()], own - own.mean()
    diluting = [bound(jnp.maximum(rate, 0)) if rate.ndim else rate for rate in diluting]

    def diluted(name: str, rate: PerGroup, value: PerGroup) -> PerGroup:
        return rate - growth[name] * value if name in growth else rate

    return LinearRates(
        change=[diluted(name, rate, shares[name]) for name, rate in change.items()],
        doses=doses * per_head,
        new=new,
        moves=moves if linear.per_person else list(map(diluted, infected, moves, seed[0])),
        growth=functools.reduce(jnp.maximum, diluting) if diluting else jnp.zeros(()),
        excess_growth=excess,
    )
