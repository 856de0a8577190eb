"""A scenario's equations: the vector field between jumps, and what its events do to the state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxseir.arrays import Block, PerGroup, Scalar, Value
from jaxseir.errors import InputError
from jaxseir.models.model import Flow, Operand, balance, dense, departures
from jaxseir.scenario import Scenario
from jaxseir.scenario.scenario import all_events
from jaxseir.schedules import Schedule
from jaxseir.system.layout import EventEnds, Layout
from jaxseir.system.timeline import Move, Parameters, present
from jaxseir.xla import Zero


@dataclass(frozen=True)
class System(Layout):
    """A model, its groups and its events. It holds no values, so one compiled kernel serves every such scenario."""

    @classmethod
    def of(cls, scenario: Scenario) -> "System":
        ends = (EventEnds(event.total_name, event.source, event.target, event.doses) for event in all_events(scenario))
        system = cls(scenario.model, scenario.shape, tuple(ends))
        for event in system.events:
            if system.structure.waiting in (event.source, event.target):
                raise InputError(
                    f"The event {event.name!r} moves people to or from {system.structure.waiting}, where they wait "
                    "out a fixed delay. Give it other compartments."
                )
        return system

    @property
    def infection_flows(self) -> tuple[str, ...]:
        """The flows that count new infections of individuals."""
        flows, others = self.structure.flows.items(), self.structure.not_people
        return tuple(name for name, flow in flows if self.model.is_infection(flow) and flow.target not in others)

    def flows(
        self, t: Scalar | float, state: Mapping[str, Operand], parameters: Parameters, delayed: Operand = None
    ) -> Mapping[str, Flow]:
        """Return the flows of one lane. `delayed` is the delayed flow one delay ago."""
        return self.model.evaluate(state, present(t, parameters), delayed)

    def rate(self, flow: Flow) -> PerGroup:
        """Return a flow's rate as an array over the groups that people leave."""
        return dense(departures(flow), self.shape)

    def field(self, t: Scalar | float, y: Float[Array, " row"], parameters: Parameters) -> Float[Array, " row"]:
        """Return the rate of change of one lane's state."""
        flows = self.flows(t, self.unpack(y), parameters)
        return self.pack(balance(flows.values(), self.model.compartments, self.shape))

    def outputs(self, t: Scalar, y: Float[Array, " row"], parameters: Parameters) -> dict[str, Array]:
        """Return the model's outputs at one lane's true state."""
        return self.model.measure(self.unpack(y), present(t, parameters))

    def fastest_exit(self, t: Scalar, y: Float[Array, " row"], parameters: Parameters) -> Scalar:
        """Return the highest rate per head at which any compartment empties, which limits an explicit step."""

        def outflows(y: Float[Array, " row"]) -> Float[Array, " row"]:
            flows = self.flows(t, self.unpack(y), parameters).values()
            leaving = [Flow(None, flow.source, departures(flow)) for flow in flows]
            return self.pack(balance(leaving, self.model.compartments, self.shape))

        def own_slope(rows: Float[Array, " row"]) -> Float[Array, " row"]:
            return jnp.where(rows > 0, jax.jvp(outflows, (y,), (rows,))[1], 0)

        slopes = jax.vmap(own_slope)(jnp.array([1.0 * self.rows([name]) for name in self.model.compartments]))
        return jnp.max(jnp.nan_to_num(jnp.abs(slopes), posinf=0))

    def move(self, state: Mapping[str, Block], moves: Sequence[Move]) -> tuple[dict[str, Block], dict[str, Block]]:
        """Apply the events in turn, and return the new state and the people whom each event moved.

        `state` may hold only some compartments. People who move to another one are then lost from it.
        """
        after, moved = dict(state), {}
        for event, move in zip(self.events, moves, strict=True):
            if event.source in after:
                moved[event.name] = move.share * after[event.source]
                after[event.source] = (1 - move.share) * after[event.source]
                if event.target in after:
                    after[event.target] = after[event.target] + moved[event.name]
        return after, moved

    def seeds_infection(self, event: EventEnds) -> bool:
        """Return whether an event infects people from outside, as imports do."""
        return event.target in self.model.infected and event.source not in self.model.infected

    def may_import(self, parameters: Parameters) -> bool:
        """Return False if it is known while tracing that there are no imports."""
        return any(not isinstance(parameters.get(name, Zero()), Zero) for name in self.model.import_parameters)

    def has_imports(self, t: Scalar, parameters: Parameters) -> Bool[Array, ""]:
        """Return whether infection comes in from outside at `t`, in one lane."""
        values = present(t, {name: parameters[name] for name in self.model.import_parameters if name in parameters})
        return jnp.any(jnp.array([False, *(jnp.any(v > 0) for v in values.values() if not isinstance(v, Zero))]))


def vector_field(t: Scalar | float, y: Mapping[str, Value], args: Scenario) -> dict[str, Array]:
    """Return the rate of change of the compartments `y` under the scenario `args`, as `diffrax.ODETerm` takes it.

    Start from `scenario.initial_state()` at `scenario.start`, and declare `jump_times` to the step-size controller.
    Pulses are jumps of the state, and so are no part of the field.
    """
    model = args.model
    if model.delay is not None:
        raise InputError(f"Model {model.name!r} has a delay, so its state has no vector field. Use simulate.")
    values = {name: v(t) if isinstance(v, Schedule) else v for name, v in args.parameters.items()}
    change = balance(model.evaluate(y, values).values(), model.compartments, args.shape)
    return dict(zip(model.compartments, change, strict=True))
