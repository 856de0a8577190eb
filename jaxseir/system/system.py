"""A scenario's equations: the vector field between jumps, and what its events do to the state."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxseir.arrays import Block, PerGroup, PerLane, RowMask, Scalar, Value, along_rows
from jaxseir.core.integrate import Stepper
from jaxseir.core.past import Channels, Past, still_waiting
from jaxseir.core.solvers import Solver, is_implicit
from jaxseir.core.steppers import DelayStepper, OrdinaryStepper
from jaxseir.core.timeline import Move, Parameters, present
from jaxseir.errors import InputError
from jaxseir.models.flows import TIME, Flow, Operand, balance, dense, departures
from jaxseir.models.structure import Names
from jaxseir.models.transfers import CAMPAIGN_DOSES, DOSES_GIVEN, ROUTINE_DOSES, Transfer
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import all_events
from jaxseir.scenario.solvers import solver_of
from jaxseir.schedules import Schedule
from jaxseir.system.layout import TINY, Layout
from jaxseir.xla import Zero, lanes

#: An implicit solver begins with steps that follow rates up to this, a stay of two days. Error control does the rest.
FASTEST_RESOLVED = 182.5
#: A ring has room for this many steps a year, if the delay is a power of two, and for half as many at worst.
_STEPS_PER_YEAR = 8192
_LEAST_RING, _LARGEST_RING = 128, 8192


@dataclass(frozen=True)
class System(Layout):
    """A model, its groups, what its events do, and any Diffrax `solver` that takes the place of the default.

    It holds no values, so one kernel serves every such scenario.
    """

    solver: "Solver | None" = None

    @classmethod
    def of(cls, scenario: Scenario) -> "System":
        transfers = tuple(transfer for event in all_events(scenario) for transfer in event.transfers)
        system = cls(scenario.model, scenario.shape, transfers, solver_of(scenario))
        for transfer in transfers if system.structure.waiting else ():
            if transfer.action == "move" and system.structure.waiting in (transfer.source, transfer.target):
                raise InputError(
                    f"{transfer.name} moves people to or from {system.structure.waiting}, where they wait out a fixed "
                    "delay. Give the model's campaigns other compartments."
                )
        return system

    def stepper(self, *, rolled: bool = False) -> Stepper:
        """Return the deterministic stepper of the whole model. For `rolled`, see `RK4`."""
        if self.model.imported and self.model.imported.crossings:
            raise InputError(
                f"{self.model.name} has an event that the state sets off, which only simulate can follow. Give the "
                "event a time, such as t-5 or mod(t,1)-0.5."
            )
        delay = self.model.memory.by
        return OrdinaryStepper(self.solver, rolled) if delay is None else DelayStepper(delay, self.solver)

    def resolved(self, rate: Array) -> Array:
        """Return as much of a rate a year as the steps must follow. An implicit solver is stable for any rate."""
        return jnp.minimum(rate, FASTEST_RESOLVED) if is_implicit(self.solver) else rate

    @property
    def total_names(self) -> tuple[str, ...]:
        """The flows and the transfers whose people can be added up, other than the doses that are given."""
        flows = filter(self.model.is_reported, self.structure.flows)
        names = dict.fromkeys((*flows, *(each.name for each in self.transfers if each.action != "assign")))
        return tuple(name for name in names if name not in DOSES_GIVEN)

    @property
    def immunising(self) -> tuple[str, ...]:
        """The flows and the transfers in which a dose takes effect."""
        flows = (name for name, flow in self.structure.flows.items() if flow.doses)
        return tuple(dict.fromkeys((*flows, *(transfer.name for transfer in self.transfers if transfer.doses))))

    @property
    def infection_flows(self) -> tuple[str, ...]:
        """The flows that count new infections of individuals."""
        return self.structure.infections

    @property
    def host_infection_flows(self) -> tuple[str, ...]:
        """Those of them that infect the hosts."""
        return tuple(name for name in self.infection_flows if self.structure.flows[name].target in self.hosts)

    @property
    def newly_infected(self) -> RowMask:
        """Mark which of the infected rows new infections enter. After a delay they may come out in any."""
        targets = [str(flow.target) for flow in self.structure.flows.values() if self.model.is_infection(flow)]
        return self.rows(targets if self.model.memory.is_empty else self.model.infected)[self.infected]

    def flows(
        self, t: Scalar | float, state: Mapping[str, Operand], parameters: Parameters, delayed: Operand = None
    ) -> Mapping[str, Flow]:
        """Return the flows of one lane. `delayed` is the delayed flow one delay ago."""
        return self.model.evaluate(state, present(t, parameters), delayed)

    def rate(self, flow: Flow) -> PerGroup:
        """Return a flow's rate as an array over the groups that people leave."""
        return dense(departures(flow), self.shape)

    def loss_in_delay(self, parameters: Mapping[str, Operand]) -> PerGroup:
        """Return the rate at which each group leaves a delay early, at the present values of one lane."""
        loss = self.model.memory.loss_rate(parameters)
        return dense(self.model.placed.by_row(loss) if self.model.placed else loss, self.shape)

    def waiting(self, past: Past, t: PerLane, parameters: Parameters, dilution: Block | float = 0.0) -> Channels:
        """Count those who are within the delay, in each channel of the `past`. A `dilution` adds to their loss."""
        loss = lanes.across(lambda t, p: self.loss_in_delay(present(t, p)))(t, parameters) + dilution
        by_channel = jnp.tile(loss, (past.cubic.shape[2] // self.groups, 1))
        return still_waiting(past, t, self.model.memory.length(parameters), by_channel)

    def field(self, t: Scalar | float, y: Float[Array, " row"], parameters: Parameters) -> Float[Array, " row"]:
        """Return the rate of change of one lane's state."""
        flows = self.flows(t, self.unpack(y), parameters)
        return self.pack(balance(flows.values(), self.model.compartments, self.shape))

    def outputs(self, t: Scalar, y: Float[Array, " row"], parameters: Parameters) -> dict[str, Array]:
        """Return the model's outputs at one lane's true state."""
        return self.model.measure(self.unpack(y), present(t, parameters))

    def fastest_exit(self, t: Scalar, y: Float[Array, " row"], parameters: Parameters, among: Names = ()) -> Scalar:
        """Return the highest rate per head out of any compartment, or any `among` some, as far as it is `resolved`."""

        def outflows(y: Float[Array, " row"]) -> Float[Array, " row"]:
            flows = self.flows(t, self.unpack(y), parameters).values()
            leaving = [Flow(None, flow.source, departures(flow)) for flow in flows]
            return self.pack(balance(leaving, self.model.compartments, self.shape))

        def own_slope(rows: Float[Array, " row"]) -> Float[Array, " row"]:
            return jnp.where(rows > 0, jax.jvp(outflows, (y,), (rows,))[1], 0)

        slopes = jax.vmap(own_slope)(jnp.array([1.0 * self.rows([name]) for name in among or self.model.compartments]))
        return self.resolved(jnp.max(jnp.nan_to_num(jnp.abs(slopes), posinf=0)))

    def doses_given(
        self, t: Scalar, state: Mapping[str, PerGroup], parameters: Parameters, delayed: Operand = None
    ) -> dict[str, PerGroup]:
        """Return the routine and the campaign doses a year that the flows of one lane take.

        Doses at birth or on reaching an age are routine. Nobody can tell who needs a dose, so it is given to everyone
        at the highest rate per head at which any uninfected compartment is vaccinated.
        """
        sources = {flow.source for flow in self.structure.flows.values() if flow.doses and flow.source}
        sources -= set(self.model.infected)
        everyone = {name: sum(state[other] for other in self.population_of(name)) for name in sources}
        # An empty compartment has a rate per head too.
        state = {**state, **{name: state[name] + 1e-14 * everyone[name] + TINY**0.5 for name in sources}}
        totals = dict.fromkeys(DOSES_GIVEN, jnp.zeros(self.shape))
        offered: dict[tuple[str, Names], dict[str, PerGroup]] = {}
        for flow in self.flows(t, state, parameters, delayed).values():
            if not flow.doses or isinstance(flow.rate, Zero):
                continue
            kind = ROUTINE_DOSES if flow.source is None or flow.shift else CAMPAIGN_DOSES
            if flow.given is not None or flow.source not in sources:
                totals[kind] += self.rate(flow) if flow.given is None else dense(flow.given, self.shape)
            else:
                rates = offered.setdefault((kind, self.population_of(source := str(flow.source))), {})
                rates[source] = rates.get(source, 0) + self.rate(flow) / state[source] * everyone[source]
        for (kind, _), rates in offered.items():
            totals[kind] += functools.reduce(jnp.maximum, rates.values())
        return totals

    def move(self, state: Mapping[str, Block], moves: Sequence[Move]) -> tuple[dict[str, Block], list[Block]]:
        """Apply the transfers in turn, and return the new state and the people whom each concerned.

        `state` may hold only some compartments. People who move to another one are then lost from it.
        """
        after, concerned = dict(state), []
        for transfer, move in zip(self.transfers, moves, strict=True):
            names = [transfer.source] if transfer.action == "move" else self.population_of(transfer.source)
            taken = {name: move.share * after[name] for name in names if name in after}
            concerned.append(sum(taken.values(), jnp.zeros_like(move.share)))
            after = self.transferred(after, transfer, taken, kept=1 - move.share)
        return after, concerned

    def transferred(
        self, state: Mapping[str, Block], transfer: Transfer, taken: Mapping[str, Block], kept: Block | None = None
    ) -> dict[str, Block]:
        """Return the state once a transfer has `taken` so many of each compartment.

        If the share that is `kept` is known, what is left keeps its relative accuracy.
        """
        after, target = dict(state), str(transfer.target)
        for name, people in taken.items() if transfer.action in ("move", "age") else ():
            after[name] = after[name] - people if kept is None else kept * after[name]
            if transfer.action == "age":
                after[name] += jnp.concatenate([jnp.zeros_like(people[:1]), people[:-1]])
            elif target in after:
                after[target] = after[target] + people
        if transfer.action == "birth" and target in after:
            if self.model.placed:
                in_place = self.over_each_place(sum(taken.values(), jnp.zeros(())))
                is_youngest = np.arange(self.groups) % (self.groups // self.places) == 0
                return after | {target: after[target] + along_rows(is_youngest, in_place) * in_place}
            born = sum(jnp.sum(people, axis=0, keepdims=True) for people in taken.values())
            after[target] = jnp.concatenate([after[target][:1] + born, after[target][1:]])
        return after

    def seeds_infection(self, transfer: Transfer) -> bool:
        """Return whether a transfer infects people from outside, as imports do."""
        return transfer.target in self.model.infected and transfer.source not in self.model.infected

    @property
    def moving_infected(self) -> list[str]:
        """The transfers that take people from an infected compartment."""
        return [each.name for each in self.transfers if each.action == "move" and each.source in self.model.infected]

    def may_import(self, parameters: Parameters) -> bool:
        """Return False if it is known while tracing that there are no imports."""
        return any(not isinstance(parameters.get(name, Zero()), Zero) for name in self.model.import_parameters)

    def has_imports(self, t: Scalar, parameters: Parameters) -> Bool[Array, ""]:
        """Return whether infection comes in from outside at `t`, in one lane."""
        values = present(t, {name: parameters[name] for name in self.model.import_parameters if name in parameters})
        return jnp.any(jnp.array([False, *(jnp.any(v > 0) for v in values.values() if not isinstance(v, Zero))]))


def ring_size(scenario: Scenario) -> int:
    """Return the steps of the past that a sweep keeps, or 0 for a model without a delay."""
    size = int(min(max(_STEPS_PER_YEAR * scenario.time_scales.delay, _LEAST_RING), _LARGEST_RING))
    return 0 if scenario.model.memory.is_empty else size


def vector_field(t: Scalar | float, y: Mapping[str, Value], args: Scenario) -> dict[str, Array]:
    """Return the rate of change of each compartment, in the form that `diffrax.ODETerm` takes.

    Use it to solve a scenario with your own solver. Start from `scenario.initial_state()` at `scenario.start`, and give
    `jump_times` to the step-size controller. Pulses, campaigns and the monthly births and ageing of the model
    `programme` change the state all at once, so they are not part of the vector field.

    Args:
        t: The calendar time, in years.
        y: The size of each compartment, as a dict by name.
        args: The scenario.

    Returns:
        The rate of change a year of each compartment, as a dict by name.

    Raises:
        InputError: The model has a fixed delay, so its rates depend on the past as well as on `y`.
    """
    model = args.model
    model.memory.refuse("its state has no vector field. Use simulate.")
    values = {name: v(t) if isinstance(v, Schedule) else v for name, v in args.parameters.items()} | {TIME: t}
    change = balance(model.evaluate(y, values).values(), model.compartments, args.shape)
    return dict(zip(model.compartments, change, strict=True))
