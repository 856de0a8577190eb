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

from jaxseir.arrays import Scalar, Value
from jaxseir.models.flows import balance
from jaxseir.periodic import monodromy
from jaxseir.periodic.forcing import row_units
from jaxseir.scenario import Scenario
from jaxseir.system.fractions import growth_rates
from jaxseir.system.layout import Totals
from jaxseir.system.system import System
from jaxseir.xla import compiled

#: The degree of the polynomial that stands for those who wait out a delay, by their time since infection.
_DEGREE = 40

Shares = Float[np.ndarray, " row"]
_Shares = Float[Array, " row"]


class _Values(NamedTuple):
    """The parameters, and the people or the amount of a reservoir that 1 stands for in each row."""

    parameters: dict[str, Value]
    scale: Value


class _Rates(NamedTuple):
    """The rate of change of `x`, the growth rate of each row's population, and the flow that a delay remembers."""

    change: _Shares
    growth: _Shares
    remembered: Scalar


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
        if (
            delay := system.model.delay
        ) is not None:  # Of its infinitely many, keep those that the polynomial resolves.
            values = values[np.abs(values) * self._values.parameters[delay.by] < _DEGREE / 2]
        return np.sort_complex(values)[::-1]


@functools.partial(compiled, static=(0,), effort="least")
def _at_rest(system: System, unknowns: Float[Array, " row_and_transmission"], values: _Values) -> tuple[_Shares, Array]:
    def change(unknowns: Float[Array, " row_and_transmission"]) -> _Shares:
        x, transmission, delay = unknowns[:-1], unknowns[-1], system.model.delay
        rates = _rates(system, x, transmission, None, values)
        if delay is None:
            return rates.change
        # At rest the delayed flow is today's, of a population that has since grown. Those waiting are its survivors.
        waiting, length = system.rows([str(system.structure.waiting)]), values.parameters[delay.by]
        growth = rates.growth[waiting.argmax()]
        change = _rates(system, x, transmission, rates.remembered * jnp.exp(-growth * length), values).change
        decay = (system.model.delay_loss(values.parameters) + growth) * length
        small = jnp.abs(decay) < 1e-6
        survival = jnp.where(small, 1 - decay / 2, -jnp.expm1(-decay) / jnp.where(small, 1, decay))
        return jnp.where(waiting, rates.remembered * survival - x / length, change)

    return change(unknowns), jax.jacfwd(change)(unknowns)


def _rates(system: System, x: _Shares, transmission: Scalar | float, delayed: Scalar | None, values: _Values) -> _Rates:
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
    remembered = jnp.zeros(()) if model.delay is None else transmission * flows[model.delay.flow].rate / population
    return _Rates(jnp.where(system.tallies, -x, change - x * growth), growth, remembered)


@functools.partial(compiled, static=(0,), effort="least")
def _linearised(system: System, x: _Shares, values: _Values) -> tuple[Float[Array, "mode mode"], _Shares]:
    """Return the Jacobian at an equilibrium, with a delay as ordinary equations, and the growth of each row.

    Those who wait move along their time since infection. The Legendre moments of that profile, of which the
    compartment itself is the first, obey linear equations whose slow eigenvalues converge exponentially.
    """
    rates = _rates(system, x, 1.0, None, values)
    if (delay := system.model.delay) is None:
        return jax.jacfwd(lambda x: _rates(system, x, 1.0, None, values).change)(x), rates.growth
    length, loss, k = values.parameters[delay.by], system.model.delay_loss(values.parameters), np.arange(_DEGREE + 1)
    transport = 2 * (2 * k + 1) * ((k[:, None] > k) & ((k[:, None] - k) % 2 == 1)) - (2 * k + 1)
    waiting = int(system.rows([str(system.structure.waiting)]).argmax())

    def change(point: Float[Array, " mode"]) -> Float[Array, " mode"]:
        moments = jnp.append(point[waiting], point[len(x) :])
        rates = _rates(
            system, point[: len(x)], 1.0, jnp.dot(2 * k + 1, moments) / length * jnp.exp(loss * length), values
        )
        moving = rates.remembered * (-1) ** k + transport @ moments / length - (loss + rates.growth[waiting]) * moments
        return jnp.append(rates.change, moving[1:])

    decay = (loss + rates.growth[waiting]) * np.eye(len(k)) - transport / length
    at_rest = jnp.linalg.solve(decay, rates.remembered * (-1) ** k)
    return jax.jacfwd(change)(jnp.append(x, at_rest[1:])), rates.growth
