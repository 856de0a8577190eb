"""What the start of one outbreak measures: how fast it grows, and how many others each case infects."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.models.flows import balance
from jaxseir.scenario import Scenario
from jaxseir.schedules import Schedule
from jaxseir.system.lean import without_settings
from jaxseir.system.system import System
from jaxseir.units import TIE
from jaxseir.xla import compiled

Matrix = Float[np.ndarray, "row row"]


def effective_reproduction_number(scenario: Scenario) -> float:
    """Return the cases that one case causes among the susceptibles of the initial state, at the rates of the start."""
    new, moves = _matrices(scenario)
    try:
        return float(np.max(np.abs(np.linalg.eigvals(np.linalg.solve(-moves.T, new.T)))))
    except np.linalg.LinAlgError:
        return np.nan


def growth_rate(scenario: Scenario) -> float:
    """Return the rate a year at which a few cases would multiply there."""
    from scipy.optimize import brentq

    (new, moves), lag = _matrices(scenario), float(scenario.model.memory.length(scenario.parameters))
    if not np.isfinite(new + moves).all():
        return np.nan

    def excess(rate: float) -> float:
        return float(np.max(np.linalg.eigvals(moves + new * np.exp(min(-rate * lag, 300))).real)) - rate

    # A delay slows both growth and decline, so the rate lies between 0 and the one without it.
    return float(brentq(excess, 0, at_once)) if (at_once := excess(0)) and lag and new.any() else at_once


def _matrices(scenario: Scenario) -> tuple[Matrix, Matrix]:
    return jax.device_get(_linearised(without_settings(scenario)))


@functools.partial(compiled, effort="least")
def _linearised(scenario: Scenario) -> tuple[Array, Array]:
    """Return how the infected change with their own numbers, through new infections and in all other ways.

    Those who wait out a delay are left out, and their infection counts as it ends.
    """
    system, model = System.of(scenario), scenario.model
    names = [name for name in system.infected_names if name != system.structure.waiting]
    values = {k: v(scenario.start + 2 * TIE) if isinstance(v, Schedule) else v for k, v in scenario.parameters.items()}
    values |= dict.fromkeys(model.import_parameters, jnp.zeros(()))
    state = scenario.initial_state() | dict.fromkeys(system.infected_names, jnp.zeros(system.shape))

    def change(infected: Float[Array, " row"]) -> tuple[Array, Array]:
        y = state | system.unpack(infected, names)
        others = [
            flow for flow in model.evaluate(y, values, jnp.zeros(system.shape)).values() if not model.is_infection(flow)
        ]
        moves = system.pack(balance(others, names, system.shape))
        return system.pack(balance(model.evaluate(y, values).values(), names, system.shape)) - moves, moves

    new, moves = jax.jacfwd(change)(jnp.zeros(len(names) * system.groups))
    return new * (jnp.nan if system.structure.waiting_transmit else 1), moves
