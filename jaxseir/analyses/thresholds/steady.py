"""The equations of a scenario with constant parameters, at rest and linearised there. Imports are left out.

A state `x` holds every row, as a share of the scenario's population and in its own unit, so that no result depends on
the units of a reservoir. A population that grows or shrinks is followed in fractions. Tallies stay at 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.analyses.thresholds import delays
from jaxseir.arrays import PerGroup, Scalar, Value
from jaxseir.models.flows import balance
from jaxseir.numerics.perron import offspring
from jaxseir.periodic import monodromy
from jaxseir.periodic.forcing import row_units
from jaxseir.scenario import Scenario
from jaxseir.system.fractions import growth_rates
from jaxseir.system.layout import Totals
from jaxseir.system.system import System
from jaxseir.xla import compiled

Shares = Float[np.ndarray, " row"]
_Shares = Float[Array, " row"]
_Infected = Float[Array, " infected"]


class _Values(NamedTuple):
    """The parameters, and the people or the amount of a reservoir that 1 stands for in each row."""

    parameters: dict[str, Value]
    scale: Value


class SteadyEquations:
    """The equations of one scenario, for Newton's method on the host."""

    def __init__(self, scenario: Scenario, units: Value | None = None) -> None:
        self.system, imports = System.of(scenario), scenario.model.import_parameters
        self.population: Any = scenario.parameters["population"].sum()
        self.scale: Any = self.population * (row_units(scenario) if units is None else units)
        parameters = {name: value * (name not in imports) for name, value in scenario.parameters.items()}
        self._values = _Values(parameters, self.scale)

    def __call__(
        self, x: Shares, transmission: float = 1.0
    ) -> tuple[Shares, Float[np.ndarray, "row row_and_transmission"]]:
        """Return the rate of change with new infections multiplied by `transmission`, and its Jacobian in both."""
        return jax.device_get(_at_rest(self.system, np.append(x, transmission), self._values))

    def with_values_of(self, scenario: Scenario) -> "SteadyEquations":
        """Return these equations with the values of a scenario that is being traced."""
        return SteadyEquations(scenario, self.scale / self.population)

    def change(self, x: _Shares) -> _Shares:
        """Return the rate of change, as a JAX function."""
        return _at_rest(self.system, jnp.append(x, 1.0), self._values)[0]

    def jacobian(self, x: _Shares) -> Float[Array, "mode mode"]:
        """Return the matrix that has the `eigenvalues`, and one more for each tally and neutral total."""
        return _linearised(self.system, x, self._values)[0]

    def lasts(self, x: Shares) -> bool:
        """Return whether constant fractions stay an equilibrium: each population is steady, or its size is free."""
        free = self.system.totals.scaled[self.system.totals.free].any(0)
        growth = np.asarray(_linearised(self.system, x, self._values)[1])
        return bool(np.all(free | (np.abs(growth) < 1e-9)))

    def eigenvalues(self, x: Shares) -> np.ndarray:
        """Return the eigenvalues at an equilibrium, from the largest real part down, without the neutral totals."""
        system, jacobian = self.system, np.asarray(_linearised(self.system, x, self._values)[0])
        extra = len(jacobian) - len(x)
        kept, units = np.pad(~system.tallies, (0, extra), constant_values=True), np.ones(len(jacobian))
        counted, scaled = (
            np.pad(masks, ((0, 0), (0, extra))) for masks in (system.totals.counted, system.totals.scaled)
        )
        totals, jacobian = Totals(counted, scaled, system.totals.free).within(kept), jacobian[np.ix_(kept, kept)]
        # A total that settles by itself, as under a fixed number of births, takes part in every mode.
        neutral = monodromy.conserved(jacobian, totals, units[kept], 0.0, 1e-11)
        # The neutral totals are left null vectors, so any direction that changes them will do.
        directions = np.asarray(totals.counted.any(0), float)
        values = monodromy.eigenvalues(
            monodromy.without_totals(jacobian, totals, units[kept], directions, neutral), neutral.sum()
        )
        return np.sort_complex(delays.resolved(system, values, self._values.parameters))[::-1]


@functools.partial(compiled, static=(0,), effort="least")
def _at_rest(system: System, unknowns: Float[Array, " row_and_transmission"], values: _Values) -> tuple[_Shares, Array]:
    def change(unknowns: Float[Array, " row_and_transmission"]) -> _Shares:
        rates_at = functools.partial(_rates, system, values, unknowns[-1])
        return delays.change_at_rest(system, rates_at, unknowns[:-1], values.parameters)

    return change(unknowns), jax.jacfwd(change)(unknowns)


def change_of_infected(
    system: System, people: _Shares, parameters: dict[str, Value], infected: _Infected, transmission: Scalar | float
) -> _Infected:
    """Return how some shares of `infected` change among the uninfected `people`, with `transmission` multiplied."""
    population, rows = jnp.sum(parameters["population"]), np.flatnonzero(system.infected)
    rates_at = functools.partial(_rates, system, _Values(parameters, population), transmission)
    return delays.change_at_rest(system, rates_at, (people / population).at[rows].set(infected), parameters)[rows]


def reproduction_number(system: System, people: _Shares, parameters: dict[str, Value]) -> Scalar:
    """Return the cases that one case causes among so many uninfected `people`, at constant values without imports."""
    change, nobody = functools.partial(change_of_infected, system, people, parameters), jnp.zeros(system.infected.sum())
    moves, both = jax.vmap(jax.jacfwd(change), (None, 0))(nobody, jnp.array([0.0, 1.0]))
    return offspring((both - moves)[system.newly_infected], moves, system.newly_infected)


def _rates(
    system: System, values: _Values, transmission: Scalar | float, x: _Shares, delayed: PerGroup | None
) -> delays.Rates:
    model, names, people = system.model, system.model.compartments, system.unpack(x * values.scale)
    population = jnp.sum(values.parameters["population"])
    flows = system.flows(0.0, people, values.parameters, None if delayed is None else delayed * population)
    new, other = (
        system.pack(balance([flow for flow in flows.values() if model.is_infection(flow) == kind], names, system.shape))
        for kind in (True, False)
    )
    change = (transmission * new + other) / values.scale
    by_name = growth_rates(system, system.unpack(x), system.unpack(change))
    growth = system.pack(jnp.broadcast_to(by_name.get(name, 0.0), system.shape) for name in names)
    remembered = transmission * sum(map(system.rate, model.memory.remembered(flows))) / population
    return delays.Rates(jnp.where(system.tallies, -x, change - x * growth), growth, remembered)


@functools.partial(compiled, static=(0,), effort="least")
def _linearised(system: System, x: _Shares, values: _Values) -> tuple[Float[Array, "mode mode"], _Shares]:
    """Return the Jacobian at an equilibrium, and the growth of each row."""
    rates_at = functools.partial(_rates, system, values, 1.0)
    return delays.jacobian_at_rest(system, rates_at, x, values.parameters), rates_at(x, None).growth
