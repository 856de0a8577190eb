"""One forcing period of a scenario, with all that an analysis of it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import PerGroup, Value
from jaxseir.models.model import balance
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import without_infection
from jaxseir.system.cutting import longest_step, one_period
from jaxseir.system.lean import for_one_period
from jaxseir.system.system import System
from jaxseir.system.timeline import Segment, Timeline
from jaxseir.xla import compiled

#: The steps in one forcing period, past which a scenario is too stiff for an explicit method.
MAX_STEPS = 2_000_000


class ForcingPeriod(NamedTuple):
    """In a batch, each array has the lanes along its last axis.

    Attributes:
        timeline: The segments of the period.
        length: In years.
        population: The scenario's `population`, over all groups. States are stored as shares of it.
        all_susceptible: The uninfected rows when every population has its initial size and is wholly susceptible.
        reservoir_units: For each reservoir, about how much of it one infected individual keeps up.
        least_steps_per_year: The steps that resolve the smooth schedules.
        tolerance: The relative error that is allowed.
    """

    timeline: Timeline
    length: Float[Array, " *lane"]
    population: Float[Array, " *lane"]
    all_susceptible: Float[Array, " row *lane"]
    reservoir_units: dict[str, Float[Array, " *lane"]]
    least_steps_per_year: Float[Array, " *lane"]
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
        population, people = (
            jnp.sum(scenario.parameters["population"]),
            jax.tree.map(jnp.asarray, without_infection(scenario)),
        )
        period = cls(
            timeline=cut.timeline,
            length=jnp.asarray(scenario.forcing_period),
            population=population,
            all_susceptible=system.pack(people[name] for name in system.uninfected_names) / population,
            reservoir_units=lax.stop_gradient(_reservoir_units(system, people, cut.timeline)),
            least_steps_per_year=2 / longest_step(scenario),
            tolerance=jnp.asarray(tolerance),
        )
        return period, cut.stops

    @property
    def most_steps_per_year(self) -> Float[Array, " *lane"]:
        return MAX_STEPS / self.length


def reservoir_units(scenario: Scenario) -> Float[np.ndarray, " row"]:
    """Return a unit for each row of a state: 1 for people, and for a reservoir its `ForcingPeriod.reservoir_units`."""
    system = System.of(scenario)
    units = _first_period(for_one_period(scenario)).reservoir_units if system.structure.reservoirs else {}
    return np.repeat([float(units.get(name, 1)) for name in system.model.compartments], system.groups)


_first_period = compiled(lambda scenario: ForcingPeriod.of(scenario, 0.0)[0], effort="least")


def _reservoir_units(system: System, people: dict[str, PerGroup], timeline: Timeline) -> dict[str, Array]:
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
