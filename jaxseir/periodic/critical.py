"""The least vaccination that brings a threshold down to a given level."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxseir.periodic.thresholds import one_threshold
from jaxseir.scenario import Scenario
from jaxseir.schedules import Function, Schedule

#: The parameter that a model must have for there to be a critical coverage.
COVERAGE = "newborn_coverage"


def critical_coverage(scenarios: Sequence[Scenario], measure: str = "r0", level: float = 1.0) -> float | None:
    """Return the least constant newborn coverage that keeps `measure` at or below `level` in every scenario.

    It is 0 if none is needed. It is None if none is enough, or if the model has no such parameter.
    """
    if COVERAGE not in scenarios[0].model.parameters:
        return None

    def excess(scenario: Scenario, coverage: float) -> float:
        return float(one_threshold(held_constant(scenario, COVERAGE, coverage), measure)) - level

    return least_value([functools.partial(excess, scenario) for scenario in scenarios], tops=[1])


def least_value(excesses: Sequence[Callable[[float], float]], tops: Sequence[float]) -> float | None:
    """Return the least value at which none of some falling functions is above 0, or None if there is none.

    The increasing `tops` are tried in turn as the upper end of the search, which begins at 0.
    """
    from scipy.optimize import brentq

    value = 0.0
    for excess in map(functools.cache, excesses):
        if (above := excess(value)) <= 0:
            continue
        top = next((top for top in tops if top > value and excess(top) <= 0), None)
        if top is None or np.isnan(above):
            return None
        # These functions are nearly linear, so the first trial is often the root, and needs no others to confirm it.
        value = brentq(_rounded, value, top, (excess, 1e-10 * above), xtol=1e-11, rtol=1e-10, disp=False)
        if not abs(excess(value)) <= 1e-4 * above + 1e-6:  # The sign changes at a jump, as where nobody is born.
            return None
    return value


def _rounded(value: float, function: Callable[[float], float], nothing: float) -> float:
    return 0.0 if abs(function(value)) <= nothing else function(value)


def held_constant(scenario: Scenario, name: str, value: float | np.ndarray) -> Scenario:
    """Hold a parameter at one value. A schedule keeps its kind, so that nothing is compiled again."""
    present = scenario.get(name)
    if isinstance(present, Function):
        return scenario.set({name: value})
    if not isinstance(present, Schedule):
        return scenario.set({name: value + np.zeros_like(present)})
    fields = {}
    for key, (unit, _) in present.fields.items():
        if key == "amplitude":
            fields[key] = np.zeros_like(getattr(present, key))
        elif unit == "level":  # A spline takes logarithms, so its values must be above 0.
            fields[key] = np.maximum(value, 1e-30 * (present.kind == "spline")) + np.zeros_like(getattr(present, key))
    return scenario.set({name: dataclasses.replace(present, **fields)})
