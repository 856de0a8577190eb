"""Whether a population that ages keeps the pyramid that it was given."""

from collections.abc import Mapping

import numpy as np

from jaxseir.arrays import Value
from jaxseir.errors import warn
from jaxseir.models.model import Model
from jaxseir.scenario import Scenario
from jaxseir.system.system import System

#: A pyramid is far from another if this share of its people would have to change their band to make them alike.
_FAR = 0.05
HELD_RATES = ("birth_rate", "death_rate", "immigration_rate")
_HOLD = (
    "Any R0 that you gave is for your pyramid, and does not hold in that one. To keep yours, write "
    "population = { values = [...], hold = true }, or add hold = true beside its file"
)


def can_hold(model: Model) -> bool:
    """Return whether a model has the rates for each person by which `population.hold` keeps a pyramid as it is."""
    return all(name in model.parameters and model.parameters[name].most is not None for name in HELD_RATES)


def has_ageing(scenario: Scenario) -> bool:
    """Return whether people pass from each group to the next, in cohorts or by a flow."""
    flows = System.of(scenario).structure.flows.values()
    return scenario.model.cohorts is not None or any(flow.shift for flow in flows)


def check_pyramid(scenario: Scenario, state: Mapping[str, Value], subject: str) -> None:
    """Warn if the groups of a `state` are far from their given shares. `subject` begins the warning's sentence."""
    system, model = System.of(scenario), scenario.model
    if not has_ageing(scenario):
        return
    people = np.sum([state[name] for name in system.hosts if name in state], axis=0)
    by_age = (np.reshape(each, (system.places, -1)).sum(0) for each in (scenario.parameters["population"], people))
    given, found = (each / each.sum() for each in by_age)
    if np.abs(found - given).sum() / 2 > _FAR:
        worst = int(np.argmax(np.abs(found - given)))
        remedy = _HOLD if can_hold(model) else "Match them"
        warn(
            f"{subject} a pyramid far from the one given: group {scenario.groups[worst]} has {found[worst]:.1%} of the "
            f"people, and not {given[worst]:.1%}. The rates of birth, ageing and death lead there. {remedy}."
        )
