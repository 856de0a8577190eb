"""An equilibrium of a model with a fixed delay, and the ordinary equations that stand for the delay near it.

Those who wait move along their time since infection. The Legendre moments of that profile, of which the compartment
itself is the first, obey linear equations whose slow eigenvalues converge exponentially.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import PerGroup, Value
from jaxseir.system.system import System

#: The degree of the polynomial that stands for the profile.
_DEGREE = 40

Shares = Float[Array, " row"]


class Rates(NamedTuple):
    """The rate of change of `x`, the growth rate of each row's population, and the flow that a delay remembers."""

    change: Shares
    growth: Shares
    remembered: PerGroup


#: Gives the rates at a state, and at a rate of the delayed flow one delay ago. With None that is today's.
RatesAt = Callable[[Shares, PerGroup | None], Rates]


def change_at_rest(system: System, rates_at: RatesAt, x: Shares, parameters: Mapping[str, Value]) -> Shares:
    """Return the rate of change of a state that has always been `x`."""
    rates, memory = rates_at(x, None), system.model.memory
    if memory.is_empty:
        return rates.change
    # The delayed flow is today's, of a population that has since grown. Those waiting are its survivors.
    waiting, length = _waiting_rows(system), memory.length(parameters)
    growth = rates.growth[waiting]
    change = rates_at(x, rates.remembered * jnp.exp(-growth * length)).change
    decay = (system.loss_in_delay(parameters) + growth) * length
    small = jnp.abs(decay) < 1e-6
    survival = jnp.where(small, 1 - decay / 2, -jnp.expm1(-decay) / jnp.where(small, 1, decay))
    return change.at[waiting].set(rates.remembered * survival - x[waiting] / length)


def jacobian_at_rest(
    system: System, rates_at: RatesAt, x: Shares, parameters: Mapping[str, Value]
) -> Float[Array, "mode mode"]:
    """Return the Jacobian at an equilibrium. With a delay, the higher moments follow the rows of `x`."""
    if (memory := system.model.memory).is_empty:
        return jax.jacfwd(lambda x: rates_at(x, None).change)(x)
    length, loss, k = memory.length(parameters), system.loss_in_delay(parameters), np.arange(_DEGREE + 1)
    transport = 2 * (2 * k + 1) * ((k[:, None] > k) & ((k[:, None] - k) % 2 == 1)) - (2 * k + 1)
    waiting = _waiting_rows(system)

    def entering(rates: Rates) -> Float[Array, " moment *group"]:
        return jnp.tensordot((-1.0) ** k, rates.remembered, 0)

    def change(point: Float[Array, " mode"]) -> Float[Array, " mode"]:
        moments = jnp.append(point[waiting], point[len(x) :]).reshape(len(k), *system.shape)
        rates = rates_at(point[: len(x)], jnp.dot(2 * k + 1, moments) / length * jnp.exp(loss * length))
        moving = entering(rates) + transport @ moments / length - (loss + rates.growth[waiting]) * moments
        return jnp.append(rates.change, moving[1:])

    rates = rates_at(x, None)
    decay = jnp.tensordot(loss + rates.growth[waiting], np.eye(len(k)), 0) - transport / length
    at_rest = jnp.linalg.solve(decay, entering(rates).T[..., None])[..., 0].T
    return jax.jacfwd(change)(jnp.append(x, at_rest[1:]))


def _waiting_rows(system: System) -> np.ndarray:
    """Return the numbers of the rows of those who wait, in the shape of a compartment."""
    return np.flatnonzero(system.rows([str(system.structure.waiting)])).reshape(system.shape)


def resolved(system: System, eigenvalues: np.ndarray, parameters: Mapping[str, Value]) -> np.ndarray:
    """Keep the eigenvalues that the polynomial resolves, since a delay has infinitely many."""
    return eigenvalues[~(np.abs(eigenvalues) * system.model.memory.length(parameters) >= _DEGREE / 2)]
