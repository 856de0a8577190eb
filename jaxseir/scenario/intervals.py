"""The intervals at which a campaign keeps its place in the seasons."""

import math

from jaxseir.scenario.paths import resolve
from jaxseir.scenario.scenario import Scenario
from jaxseir.scenario.timing import common_period
from jaxseir.units import TIE

#: An interval shorter than the seasons' period divides it into so many parts.
_PARTS = (4, 3, 2)


def is_among_periods(scenario: Scenario, path: str) -> bool:
    """Return whether a PATH is the interval of a pulse or a campaign, in a scenario where something else repeats."""
    place = resolve(scenario, path)
    return place.is_period and place.is_event and len(scenario.periodic) > 1


def intervals_between(scenario: Scenario, path: str, low: float, high: float) -> list[float]:
    """Return the whole multiples of the period of all else, and its simple parts, that lie from `low` to `high`."""
    head = resolve(scenario, path).head
    period = common_period({name: float(item.period) for name, item in scenario.periodic.items() if name != head})
    period *= max(round(1 / period), 1) if abs(1 / period - round(1 / period)) < TIE else 1  # Months count as years.
    values = [period / parts for parts in _PARTS] + [period * k for k in range(1, math.floor(high / period + TIE) + 1)]
    return [value for value in values if low - TIE <= value <= high + TIE]
