"""The initial state: what the user gave, and the rest of the population."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError, suggest
from jaxseir.models.model import Model
from jaxseir.models.structure import structure
from jaxseir.scenario.values import check_shape
from jaxseir.units import quantity

if TYPE_CHECKING:
    from jaxseir.scenario.scenario import Scenario


def initial_values(model: Model, given: Mapping[str, object], shape: tuple[int, ...]) -> dict[str, Value]:
    """Read what the user gave. A compartment that is left out is 0, except the immune one, which stays absent."""
    state: dict[str, Value] = {name: np.zeros(shape) for name in model.compartments if name != model.immune}
    for name, value in given.items():
        if name not in model.compartments:
            raise InputError(f"Unknown compartment initial.{name}. {suggest(name, model.compartments)}")
        state[name] = quantity(value, "people", f"initial.{name}")
        check_shape(state[name], [shape], f"initial.{name}")
    return state


def unassigned(scenario: "Scenario") -> Value:
    """Return how many of the population the initial state leaves out. It is negative if the state holds too many."""
    return scenario.parameters["population"] - sum(scenario.initial.values())


def completed(scenario: "Scenario") -> dict[str, Value]:
    """Return every compartment at the start. Whoever the initial state leaves out is immune."""
    rest, state, immune = unassigned(scenario), dict(scenario.initial), scenario.model.immune
    state[immune] = state.get(immune, 0) + rest * (rest >= 0)
    return {name: state[name] for name in scenario.model.compartments}


def check_initial(scenario: "Scenario") -> None:
    """Refuse an initial state that does not fit the population. Traced values are passed over."""
    model, initial, population = scenario.model, scenario.initial, scenario.parameters["population"]
    if traced((population, initial)):
        return
    waiting = structure(model, scenario.shape).waiting
    if waiting is not None and initial[waiting] > 0:
        raise InputError(
            f"initial.{waiting} = {initial[waiting]:.10g}, but in model {model.name!r} {waiting} follows from the "
            "history of the other compartments. Leave it out."
        )
    total = sum(initial.values())
    named = " + ".join(f"initial.{name}" for name, value in initial.items() if value.any())
    found = f"{named} = {np.asarray(total).tolist()} people"
    if np.any(total > population * (1 + 1e-12)):
        raise InputError(f"{found}, more than population = {population.tolist()}. Lower them, or raise the population.")
    if model.immune in initial and np.any(total < population * (1 - 1e-9)):
        raise InputError(
            f"{found}, fewer than population = {population.tolist()}. "
            f"Leave out initial.{model.immune}: it is the rest of the population."
        )
