"""A model as equations over one flat state vector."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.errors import InputError
from jaxseir.models.model import Flow, Model, dense
from jaxseir.models.survey import Structure, survey
from jaxseir.models.zero import Zero
from jaxseir.scenario import Scenario
from jaxseir.schedules import Schedule
from jaxseir.solve.timeline import TIE, present, through


@dataclass(frozen=True)
class System:
    """Compartments lie end to end along the first axis of a state. Further axes are lanes of a batch."""

    model: Model
    shape: tuple[int, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> "System":
        return cls(scenario.model, scenario.shape)

    @property
    def structure(self) -> Structure:
        return survey(self.model, self.shape)

    @property
    def size(self) -> int:
        return len(self.model.compartments) * math.prod(self.shape)

    @property
    def uninfected(self) -> tuple[str, ...]:
        return tuple(name for name in self.model.compartments if name not in self.model.infected)

    @property
    def infected(self) -> np.ndarray:
        """Which rows of a state are infected."""
        return self.rows(self.model.infected)

    @property
    def held(self) -> str:
        """The compartment in which a delay model holds people."""
        assert self.model.delay is not None
        return str(self.structure.flows[self.model.delay.flow].target)

    def rows(self, names: Iterable[str]) -> np.ndarray:
        return np.repeat(np.isin(self.model.compartments, list(names)), math.prod(self.shape))

    def unpack(self, y: Any, names: Iterable[str] | None = None) -> dict[str, Any]:
        width = math.prod(self.shape)
        names = self.model.compartments if names is None else names
        return {name: y[i * width : (i + 1) * width] if self.shape else y[i] for i, name in enumerate(names)}

    def pack(self, values: Iterable[Any]) -> Array:
        return jnp.concatenate(list(values)) if self.shape else jnp.stack(list(values))

    def flows(
        self, t: Any, state: Mapping[str, Any], parameters: Mapping[str, Any], delayed: Any = None
    ) -> Mapping[str, Flow]:
        ordered = {name: state[name] for name in self.model.compartments}
        return self.model.evaluate(ordered, present(t, parameters), delayed)

    def change(self, t: Any, state: Mapping[str, Any], parameters: Mapping[str, Any]) -> list[Array]:
        """The rate of change of each compartment."""
        return self.model.balance(self.flows(t, state, parameters).values(), self.shape)

    def field(self, t: Any, y: Array, parameters: Mapping[str, Any]) -> Array:
        return self.pack(self.change(t, self.unpack(y), parameters))

    def rate(self, flow: Flow) -> Array:
        return dense(flow.rate, self.shape)

    def true_rates(self, flows: Iterable[Flow], held: Array) -> list[Array]:
        """Rates in people a year: those that the infected drive are multiplied by `held`, to undo their depth."""
        infected = set(self.model.infected)
        return [self.rate(flow) * (held if {flow.source, flow.target} & infected else 1) for flow in flows]

    def sum(self, first: Array, *rest: Array) -> Array:
        """The sum of some compartments of one lane, over all groups."""
        total = sum(rest, first)
        return jnp.sum(total) if self.shape else total

    def pulse(self, y: Array, fraction: Array, names: Iterable[str] | None = None) -> tuple[Array, Array]:
        """The state after a pulse, and the doses given."""
        state = self.unpack(y, names)
        doses = fraction * state[self.model.susceptible]
        state[self.model.susceptible] = (1 - fraction) * state[self.model.susceptible]
        state[self.model.immune] = state[self.model.immune] + doses
        return self.pack(state.values()), doses

    def may_import(self, parameters: Mapping[str, Any]) -> bool:
        """False if it is known while tracing that there are no imports."""
        return any(
            p.imports and not isinstance(parameters.get(name), Zero) for name, p in self.model.parameters.items()
        )

    def has_imports(self, t: Any, parameters: Mapping[str, Any]) -> Array:
        """Whether infection comes in from outside at `t`."""
        names = [name for name, declared in self.model.parameters.items() if declared.imports]
        values = present(t, {name: parameters[name] for name in names if name in parameters}).values()
        return jnp.any(jnp.array([False, *(jnp.any(v > 0) for v in values if not isinstance(v, Zero))]))


def vector_field(t: Any, y: Mapping[str, Any], args: Scenario) -> dict[str, Array]:
    """The rate of change of the compartments `y` under the scenario `args`, as `diffrax.ODETerm` takes it.

    Start from `scenario.initial_state()` at `scenario.start`, and declare `jump_times` to the step-size
    controller. Pulses are jumps of the state, and so no part of the field.
    """
    if args.model.delay is not None:
        raise InputError(f"Model {args.model.name!r} has a delay, so its state has no vector field. Use simulate.")
    values = {name: v(t) if isinstance(v, Schedule) else v for name, v in args.parameters.items()}
    return dict(zip(args.model.compartments, System.of(args).change(t, y, values), strict=True))


def jump_times(scenario: Scenario, duration: float) -> np.ndarray:
    """The calendar times within `duration` years of the start at which a schedule jumps or a pulse falls."""
    times = np.sort(through(scenario, np.array([float(duration)]))[0].start)
    return times[(np.diff(times, prepend=scenario.start) > TIE) & (times < scenario.start + duration - TIE)]
