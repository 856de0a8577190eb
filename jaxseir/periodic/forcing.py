"""One forcing period of a scenario, with all that an analysis of it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import ArrayT, Value
from jaxseir.core.solvers import is_implicit
from jaxseir.core.timeline import Timeline
from jaxseir.periodic import own_units
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import without_infection
from jaxseir.system.cutting import longest_step, one_period
from jaxseir.system.lean import for_one_period
from jaxseir.system.system import System
from jaxseir.xla import compiled

#: The steps in one forcing period past which an analysis gives up. An implicit step costs tens of explicit ones.
_MOST_STEPS, _MOST_IMPLICIT_STEPS = 2_000_000, 400_000


class ForcingPeriod(NamedTuple):
    """In a batch, each array has the lanes along its last axis.

    Attributes:
        timeline: The segments of the period.
        length: In years.
        population: The scenario's `population`, over all groups. States are stored as shares of it.
        start: The uninfected rows from which the disease-free orbit is sought; see `uninfected_start`.
        units: What a row is multiplied by to give a share of the population, where that is not 1; see `own_units`.
        least_steps_per_year: The steps that resolve the smooth schedules.
        most_steps_per_year: The steps past which an analysis gives up.
        tolerance: The relative error that is allowed.
    """

    timeline: Timeline
    length: Float[Array, " *lane"]
    population: Float[Array, " *lane"]
    start: Float[Array, " row *lane"]
    units: dict[str, Float[Array, " *lane"]]
    least_steps_per_year: Float[Array, " *lane"]
    most_steps_per_year: Float[Array, " *lane"]
    tolerance: Float[Array, " *lane"]

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        tolerance: Value | float,
        stops: Float[Array, " stop"] | None = None,
        *,
        echoes: bool = True,
    ) -> tuple["ForcingPeriod", Int[Array, " stop"]]:
        """Return the period as `one_period` cuts it, and the segment that ends at each stop."""
        system, cut = System.of(scenario), one_period(scenario, stops, echoes=echoes)
        population, people = jnp.sum(scenario.parameters["population"]), uninfected_start(scenario)
        everyone = jax.tree.map(jnp.asarray, without_infection(scenario))
        units = lax.stop_gradient(own_units.units(scenario, everyone, cut.timeline))
        start = system.pack(people[name] / units.get(name, 1.0) for name in system.uninfected_names) / population
        length = jnp.asarray(scenario.forcing_period)
        period = cls(
            timeline=cut.timeline,
            length=length,
            population=population,
            start=disturbed(start) if system.structure.feedback else start,
            units=units,
            least_steps_per_year=2 / longest_step(scenario),
            most_steps_per_year=(_MOST_IMPLICIT_STEPS if is_implicit(system.solver) else _MOST_STEPS) / length,
            tolerance=jnp.asarray(tolerance),
        )
        return period, cut.stops


def uninfected_start(scenario: Scenario) -> dict[str, Value]:
    """Return every compartment when each population has its initial size and is wholly susceptible.

    Where a compartment has feedback, its initial value can decide which orbit is reached. So it keeps that value,
    unless only infection can fill it.
    """
    system, state = System.of(scenario), without_infection(scenario)
    found, infected = system.structure, scenario.model.infected
    filled = {flow.target for flow in found.flows.values() if flow.source not in infected}
    filled |= {transfer.target for transfer in system.transfers}
    for names, susceptible, _ in found.populations:
        for name in (name for name in names if name in found.feedback and name != susceptible):
            if name in filled or name not in system.hosts:
                state[name] = scenario.initial_state()[name]
                state[susceptible] = state[susceptible] - state[name]
    return state


def disturbed(start: ArrayT) -> ArrayT:
    """Move a start a little away from 0 and from its other limits, where it could rest on an unstable state."""
    return start * (1 - 1e-9) + 1e-12


def row_units(scenario: Scenario) -> Float[np.ndarray, " row"]:
    """Return a unit for each row of a state: 1 for people, and for the others their `ForcingPeriod.units`."""
    system = System.of(scenario)
    has_units = system.structure.reservoirs or system.populations_in_own_units
    units = _first_period(for_one_period(scenario)).units if has_units else {}
    return np.repeat([float(units.get(name, 1)) for name in system.model.compartments], system.groups)


_first_period = compiled(lambda scenario: ForcingPeriod.of(scenario, 0.0)[0], effort="least")
