"""What a schedule costs."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxseir.analyses.design.goal import Measure
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.measures.counting import effort_of_rounds, rounds_a_year
from jaxseir.analyses.prices import Prices
from jaxseir.analyses.thresholds.curves import curves
from jaxseir.arrays import Scalar, Value
from jaxseir.core.timeline import Segment, Timeline, present
from jaxseir.models.flows import dense
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import by_row
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Schedule
from jaxseir.system.cutting import one_period
from jaxseir.system.system import System
from jaxseir.xla import compiled


class Costing(NamedTuple):
    """How spending is counted.

    Attributes:
        rate: The parameter that is the vaccination rate, or "" if there is none.
        priced: The measure to which the prices of PATHs are added.
        prices: Each such PATH with its price, and the value at which it costs nothing.
        dose_prices: Those of `[costs]`.
    """

    rate: str
    priced: Measure
    prices: tuple[tuple[str, float, float], ...]
    dose_prices: Prices

    @classmethod
    def of(cls, scenario: Scenario, options: DesignOptions) -> "Costing":
        dose_prices = Prices.of_scenario(scenario) if options.names("cost") else Prices.of({})
        prices = ((path, price, options.free[path][1] if price < 0 else 0.0) for path, price in options.prices.items())
        return cls(options.rate, options.objective, tuple(prices), dose_prices)

    def of_doses(self, measure: Measure, scenario: Scenario, given: Sequence[Value] | Value) -> Value:
        """Return `doses_given` or `cost`, from the routine doses of a year and then those of campaigns."""
        prices = self.dose_prices if measure == "cost" else Prices.of({})
        return prices.cost(given[0], given[1], rounds_a_year(scenario) if prices.campaign_round else 0.0)

    def extras(self, measure: Measure, scenario: Scenario) -> Scalar | float:
        """Return what the priced PATHs add to a measure."""
        prices = self.prices if measure == self.priced else ()
        return sum(price * (value_at(scenario, path) - free).sum() for path, price, free in prices)


def group_shares(scenario: Scenario) -> Float[np.ndarray, " *group"]:
    """Return each group's mean share of the population without infection. Ageing may take it far from the start."""
    if not scenario.groups:
        return scenario.parameters["population"] / scenario.parameters["population"].sum()
    orbit, hosts = curves(scenario, by_group=False, by_place=False), System.of(scenario).hosts
    people = np.sum([orbit[name].integrate("time") for name in hosts if name in orbit], axis=0).ravel()
    return people / people.sum()


def effort(scenario: Scenario, segments: Segment, shares: Value, rate: str, measure: Measure) -> Scalar:
    """Return the mean over time and people of the vaccination rate, or for `effort_squared` of its square."""
    level = scenario.parameters[rate] if rate in scenario.parameters else scenario.get(rate) if rate else np.zeros(())
    power = 1 + (measure != "effort")
    if isinstance(level, Schedule):
        shared = {} if level.shared() is None else {rate: level.shared()}

        def at(t: Scalar, segment: Segment) -> Scalar:
            piece = Timeline(segments, shared).with_constants(segment).parameters[rate]
            return jnp.sum(shares * by_row(scenario, present(t, {rate: piece})[rate]) ** power)

        def simpson(segment: Segment) -> Scalar:
            first, middle, last = (at(segment.start + u * segment.length, segment) for u in (0, 0.5, 1))
            return segment.length * (first + 4 * middle + last) / 6

        total = jnp.sum(jax.vmap(simpson)(segments)) / scenario.forcing_period
    else:
        total = jnp.sum(shares * dense(by_row(scenario, level), scenario.shape) ** power)
    return total + effort_of_rounds(scenario, shares)


@functools.partial(compiled, static=(2, 3))
def accurate_effort(scenario: Scenario, shares: Value, rate: str, measure: Measure) -> Scalar:
    """Return `effort` apart from the optimiser's grid."""
    cut = one_period(scenario, jnp.arange(1, 1024) / 1024 * scenario.forcing_period, echoes=False)
    return effort(scenario, cut.timeline.segments, shares, rate, measure)
