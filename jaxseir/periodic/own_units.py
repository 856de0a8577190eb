"""A unit for each compartment that is not counted in people, so that its rows are about as large as the others.

States without infection are stored as shares of the population. Bacteria by the billion, or an attitude between 0 and
1, would then be far too large or too small for Newton's method. A row times its unit is such a share.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.arrays import PerGroup, Scalar
from jaxseir.core.timeline import Segment, Timeline
from jaxseir.models.flows import balance
from jaxseir.models.structure import Names
from jaxseir.scenario import Scenario
from jaxseir.schedules import Schedule
from jaxseir.system.system import System

#: The levels that are tried. None is a round number, at which rounding could make two kernels choose differently.
_LEVELS = 2 ** (np.arange(-80, 100) / 2 + 0.123)
#: The share of the population that is infected while a level is sought, since some variables follow infection.
_PREVALENCE = 0.01


def units(scenario: Scenario, people: dict[str, PerGroup], timeline: Timeline) -> dict[str, Scalar]:
    """Return the unit of each compartment that has one of its own, given the state without infection."""
    system, population = System.of(scenario), jnp.sum(scenario.parameters["population"])
    found = _of_reservoirs(system, people, timeline)
    for names, filled, _ in system.populations_in_own_units:
        found |= dict.fromkeys(names, _usual_level(scenario, people, names, filled) / population)
    return found


def _usual_level(scenario: Scenario, people: dict[str, PerGroup], names: Names, filled: str) -> Scalar:
    """Return the first level, from its initial one up, at which a population stops growing.

    It depends on the scenario alone and not on a timeline, because kernels hand each other states in these units.
    """
    system, model = System.of(scenario), scenario.model
    times = (np.arange(8) + 0.318) / 8 * scenario.forcing_period
    values = {
        name: jnp.max(jax.vmap(value)(times), axis=0) if isinstance(value, Schedule) else value
        for name, value in scenario.with_clock.items()
    } | dict.fromkeys(model.import_parameters, jnp.zeros(()))
    infected = {name: _PREVALENCE * people[model.susceptible] for name in model.infected if name in system.hosts}

    def grows(level: Scalar) -> Array:
        flows = model.evaluate(people | infected | {filled: jnp.full(system.shape, level)}, values)
        return jnp.mean(sum(balance(flows.values(), names, system.shape), jnp.zeros(system.shape))) > 1e-6 * level

    initial, growing = jnp.mean(people[filled]), jax.vmap(grows)(jnp.asarray(_LEVELS))
    stops = ~growing & (initial <= _LEVELS)
    is_known = stops.any() & ((initial > 0) | growing[0])
    return jnp.where(is_known, jnp.asarray(_LEVELS)[jnp.argmax(stops)], jnp.where(initial > 0, initial, 1.0))


def _of_reservoirs(system: System, people: dict[str, PerGroup], timeline: Timeline) -> dict[str, Array]:
    """Measure each reservoir by the level at which its losses would balance what one infected individual adds."""
    reservoirs = [name for name in system.structure.reservoirs if name in system.model.infected]

    def slopes(segment: Segment, trace: dict[str, Array | float], name: str) -> Array:
        def change(state: dict[str, PerGroup]) -> PerGroup:
            flows = system.flows(segment.middle, state, timeline.with_constants(segment).parameters)
            return balance(flows.values(), [name], system.shape)[0]

        tangent = {key: jnp.full(system.shape, trace.get(key, 0.0)) for key in people}
        return jnp.max(jnp.abs(jax.jvp(change, (people,), (tangent,))[1]))

    def highest(trace: dict[str, Array | float], name: str) -> Array:
        return jnp.max(jax.vmap(lambda segment: slopes(segment, trace, name))(timeline.segments))

    units: dict[str, Array] = {}
    individuals = dict.fromkeys(set(system.model.infected) - set(reservoirs), 1.0)
    for _ in reservoirs:  # One reservoir may be fed through another.
        for name in reservoirs:
            gain = highest({**individuals, **units, name: 0.0}, name)
            units[name] = gain / (1 + highest({name: 1.0}, name))
    return {name: jnp.where(unit > 0, unit, 1.0) for name, unit in units.items()}
