"""A scenario with nothing in it that would make a kernel compile again, or do needless arithmetic."""

from collections.abc import Iterable

import numpy as np

from jaxseir.arrays import traced
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import pinned, repeats, replaced
from jaxseir.scenario.settings import Settings
from jaxseir.scenario.solvers import solver_of
from jaxseir.scenario.timing import PeriodScale
from jaxseir.schedules import Function, Schedule
from jaxseir.xla import Zero, known_zero


def without_settings(scenario: Scenario) -> Scenario:
    """Drop the commands' sections and the origin of its values, which no kernel reads."""
    return replaced(pinned(scenario), settings=Settings({}))


def for_one_period(scenario: Scenario) -> Scenario:
    """Drop the settings and the scale of each period. An analysis of one forcing period needs only their ratios."""
    periods = tuple(PeriodScale(name, count, 1.0) for name, count in repeats(scenario).items())
    return replaced(without_settings(scenario), time_scales=scenario.time_scales._replace(periods=periods), record=None)


def zero_parameters(scenario: Scenario) -> set[str]:
    """Name the parameters that are known to be the one number 0."""
    return {
        name
        for name, value in scenario.parameters.items()
        if not isinstance(value, Schedule | Zero) and not traced(value) and np.ndim(value) == 0 and value == 0
    }


def without_zeros(scenario: Scenario, varied: Iterable[str] = ()) -> Scenario:
    """Drop the settings, and the terms of each parameter that is 0 and is not among the `varied` PATHs."""
    unused = zero_parameters(scenario) - {resolve(scenario, path).head for path in varied}
    return replaced(without_settings(scenario), parameters=scenario.parameters | dict.fromkeys(unused, known_zero()))


def is_fusable(scenario: Scenario) -> bool:
    """Return whether a step may be one loop over the lanes, as it cannot with a Diffrax solver or a network."""
    networks = (isinstance(value, Function) and value.weights is not None for value in scenario.parameters.values())
    return solver_of(scenario) is None and not any(networks)


def without_imports(scenario: Scenario) -> Scenario:
    """Set every parameter that brings infection in from outside to 0."""
    return pinned(scenario).set(dict.fromkeys(scenario.model.import_parameters, 0))
