"""The scenarios that one schedule must serve."""

import itertools
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxseir.analyses.design.options import DesignOptions
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import replaced
from jaxseir.scenario.reading import value_at
from jaxseir.system.lean import for_one_period, without_settings
from jaxseir.units import quantity

MAX_SCENARIOS = 256


def as_list(scenarios: Scenario | Sequence[Scenario]) -> list[Scenario]:
    """Return what `design` was given as a list of scenarios, or refuse it."""
    found = list(scenarios) if isinstance(scenarios, Sequence) else [scenarios]
    if not found or not all(isinstance(item, Scenario) for item in found):
        raise InputError(f"design is given a {type(scenarios).__name__}. Give a Scenario, or a list of one or more.")
    return found


def varied(scenarios: list[Scenario], robust: Mapping[str, object]) -> list[Scenario]:
    """Return each scenario as it is, and with every combination of the `robust` values."""
    columns = []
    for path, values in robust.items():
        columns.append(quantity(values, resolve(scenarios[0], path).unit, f"design.robust.{path}"))
        if not columns[-1].ndim or not columns[-1].size:
            raise InputError(f"design.robust.{path} = {values!r}. Give a list of values.")
    count = len(scenarios) * math.prod(map(len, columns))
    if count > MAX_SCENARIOS:
        raise InputError(f"A robust design over {count:,} scenarios is past the limit of {MAX_SCENARIOS}. Give fewer.")
    found = []
    for scenario in scenarios:
        found.append(scenario)
        for values in itertools.product(*columns):
            changes = dict(zip(robust, values, strict=True))
            if not all(np.array_equal(value_at(scenario, path), value) for path, value in changes.items()):
                from jaxseir.analyses.origin import assumed

                found.append(assumed(scenario, changes))
    return found


def for_kernel(scenario: Scenario, options: DesignOptions | None = None) -> Scenario:
    """Drop all that the measures of these options, or else the thresholds, do not depend on.

    Scenarios can then be stacked, and share compiled kernels.
    """
    if options and options.horizon:
        lean = for_one_period(scenario) if options.has_threshold else without_settings(scenario)
        return replaced(lean, record=scenario.record)
    lean = for_one_period(scenario)
    if options and options.follows_course:
        return lean
    return replaced(lean, start=0.0, time_scales=lean.time_scales._replace(delay=0.0))


def check_alike(scenarios: list[Scenario], options: DesignOptions) -> None:
    """Refuse scenarios that differ in more than their values."""

    def outline(scenario: Scenario) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(for_kernel(scenario, options))
        periods = [round(float(item.period), 9) for item in scenario.periodic.values()]
        return structure, [np.shape(leaf) for leaf in leaves], periods

    for index, scenario in enumerate(scenarios):
        if outline(scenario) != outline(scenarios[0]):
            raise InputError(
                f"Scenario {index} of the robust design differs from scenario 0 in more than its values. "
                "Give all the same model, groups, kinds of schedule and forcing period."
            )
