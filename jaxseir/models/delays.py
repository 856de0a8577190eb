"""A fixed delay: how a model declares one, and what follows from it for every command.

Each layer keeps its part of the mathematics in a module of this name. All other code asks `model.memory`, which has an
answer for a model without a delay too.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.errors import InputError, suggest
from jaxseir.models.flows import Flow, Operand
from jaxseir.models.parameters import Parameter
from jaxseir.xla import Zero


@dataclass(frozen=True)
class Delay:
    """A stay of a fixed length, such as a latent period that is the same for everyone.

    The model reads the rate at which the survivors finish their stay as `y.matured`, and gives the flows for both ways
    out of the compartment. With groups or places the stay is as long in each, and people end it in the group in which
    they began it.

    Attributes:
        flow: The name of the flow whose people stay in its target.
        by: The name of the parameter that holds the length of the stay.
        loss: The name of the parameter for the rate at which people leave early, as by death. None if nobody does.
    """

    flow: str
    by: str
    loss: str | None = None


@dataclass(frozen=True)
class Memory:
    """What the model of this `name` remembers of its past. Without a delay that is nothing, and its length is 0.

    Attributes:
        name: The model's name.
        flow: The name of the flow that is remembered.
        by: The parameter that holds the length of the delay.
        loss: The parameter for the rate at which people leave the delay early.
        alias: The parameter that `loss` defaults to, where a scenario leaves it out.
    """

    name: str
    flow: str | None = None
    by: str | None = None
    loss: str | None = None
    alias: str | None = None

    @classmethod
    def of(cls, name: str, delay: Delay | None, parameters: Mapping[str, Parameter]) -> "Memory":
        """Check a model's declaration."""
        if delay is None:
            return cls(name)
        for given, unit in ((delay.by, "time"), (delay.loss, "rate")):
            fitting = [key for key, parameter in parameters.items() if parameter.unit == unit]
            if given is not None and given not in fitting:
                raise InputError(f"Model {name!r}: its delay's {given!r} is not a {unit}. {suggest(given, fitting)}")
        if isinstance(other := parameters[delay.by].default, str):
            raise InputError(f"Model {name!r}: its delay {delay.by!r} defaults to {other!r}. Give by={other!r}.")
        alias = None if delay.loss is None else parameters[delay.loss].default
        return cls(name, delay.flow, delay.by, delay.loss, alias if isinstance(alias, str) else None)

    @property
    def is_empty(self) -> bool:
        """Whether the state is one vector. Only then does a period map have a matrix, and a step a reverse pass."""
        return self.by is None

    @property
    def tolerance_factor(self) -> float:
        """How much looser an accurate run is held. A delay has only RK4, where others have a pair of higher order."""
        return 1.0 if self.is_empty else 100.0

    @property
    def outbreak_scale(self) -> float:
        """The factor on the size of a trial outbreak, whose history must fit in the population too."""
        return 1.0 if self.is_empty else 0.01

    def length(self, parameters: Mapping[str, Operand]) -> Operand:
        """Return the years that are remembered."""
        return 0.0 if self.by is None else parameters[self.by]

    def loss_rate(self, parameters: Mapping[str, Operand]) -> Operand:
        """Return the rate at which people who are waiting out the delay leave early."""
        loss = Zero() if self.loss is None else parameters[self.loss if self.loss in parameters else str(self.alias)]
        return 0.0 if isinstance(loss, Zero) else loss

    def steps(
        self, steps_per_year: Array, parameters: Mapping[str, Operand], least: float, most: float = np.inf
    ) -> Array:
        """Bring a number of steps a year to between `least` and `most` in one delay."""
        if self.by is None:
            return steps_per_year
        enough = jnp.maximum(steps_per_year, least / parameters[self.by])
        return enough if most == np.inf else jnp.minimum(enough, most / parameters[self.by])

    def remembered(self, flows: Mapping[str, Flow]) -> list[Flow]:
        """Pick out the flow whose past is needed, if there is one."""
        return [flow for name, flow in flows.items() if name == self.flow]

    def refuse(self, consequence: str) -> None:
        """Refuse a model with a delay, saying what follows from it and what to do."""
        if not self.is_empty:
            raise InputError(f"Model {self.name!r} has a delay, so {consequence}")
