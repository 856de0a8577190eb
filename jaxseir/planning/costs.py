"""What a schedule costs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.models.model import dense
from jaxseir.planning.options import one_cycle
from jaxseir.scenario import Scenario
from jaxseir.schedules import Schedule
from jaxseir.solve.compiling import quick_jit
from jaxseir.solve.timeline import Segments, one_period, present
from jaxseir.stability.curves import threshold_curves
from jaxseir.stability.threshold import thresholds


class Costing(NamedTuple):
    """The objective, the parameter that is the vaccination rate ("" if there is none), and the priced PATHs."""

    objective: str | Callable[[Scenario], Any]
    rate: str
    prices: tuple[tuple[str, float], ...]

    def extras(self, scenario: Scenario) -> Any:
        return sum(price * scenario.get(path).sum() for path, price in self.prices)

    def exact(self, scenario: Scenario, shares: np.ndarray, tolerance: float) -> float:
        """The cost apart from the optimiser's grid."""
        if callable(self.objective):
            cost = self.objective(scenario)
        elif self.objective == "doses":
            cost = thresholds(scenario, tolerance=tolerance).doses_per_year
        else:
            cost = _effort(one_cycle(scenario), shares, self.rate)
        return float(cost + self.extras(scenario))


def group_shares(scenario: Scenario) -> np.ndarray:
    """Each group's mean share of the population without infection, which ageing may take far from the initial one."""
    if not scenario.groups:
        return np.ones(())
    curves = threshold_curves(scenario)
    people = np.sum([curves[name].integrate("time") for name in scenario.model.compartments if name in curves], axis=0)
    return people / people.sum()


def effort(scenario: Scenario, segments: Segments, shares: Array, rate: str) -> Array:
    """The mean vaccination rate over time and people.

    A pulse of fraction f is the limit of a short campaign, whose rate adds up to -log(1 - f).
    """
    level = scenario.parameters.get(rate, scenario.get(rate) if rate else 0.0)
    if isinstance(level, Schedule):

        def at(t: Array, pieces: Any) -> Array:
            return jnp.sum(shares * present(t, pieces)[rate])

        def simpson(segment: Segments) -> Array:
            first, middle, last = (at(segment.start + u * segment.length, segment.pieces) for u in (0, 0.5, 1))
            return segment.length * (first + 4 * middle + last) / 6

        total = jnp.sum(jax.vmap(simpson)(segments)) / scenario.forcing_period
    else:
        total = jnp.sum(shares * dense(level, scenario.shape))
    if scenario.pulse is None:
        return total
    reached = jnp.multiply.outer(scenario.pulse.each()[0], dense(scenario.pulse.reach, scenario.shape))
    return total - jnp.sum(jnp.log1p(-reached) * shares[None]) / scenario.pulse.period


@functools.partial(quick_jit, static=(2,))
def _effort(scenario: Scenario, shares: Array, rate: str) -> Array:
    segments = one_period(scenario, jnp.arange(1, 1024) / 1024 * scenario.forcing_period)[0]
    return effort(scenario, segments, shares, rate)
