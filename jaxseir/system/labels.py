"""How the compartments of a scenario are named in results and in words."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxseir.arrays import Value
from jaxseir.models.survey import generic_point
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import tables
from jaxseir.summaries import Summary
from jaxseir.system.system import System
from jaxseir.units import unit_label

#: The label of a compartment that is not people, whose unit only the model's author knows.
OWN_UNITS = "own units"
#: The label of people in a model whose population is 1.
SHARES = "share of the population"


def in_fractions(scenario: Scenario) -> bool:
    """Return whether the population is 1, so that compartments are shares and one person means nothing."""
    return float(np.sum(scenario.parameters["population"])) <= 1 + 1e-9


def compartment_units(scenario: Scenario) -> dict[str, str]:
    """Return the unit of each compartment."""
    people, others = SHARES if in_fractions(scenario) else "people", System.of(scenario).structure.not_people
    return {name: OWN_UNITS if name in others else people for name in scenario.model.compartments}


def grouped_outputs(scenario: Scenario) -> list[str]:
    """Name the outputs that have a value for each group."""
    shapes = jax.eval_shape(scenario.model.measure, *generic_point(scenario.model, scenario.shape))
    return [name for name, found in shapes.items() if found.shape]


def describe_state(state: Mapping[str, Value | float | list[float]]) -> str:
    """Write a state on one line, with each compartment summed over its groups."""
    return ", ".join(f"{name} = {np.sum(value):,.7g}" for name, value in state.items())


def table_ranges(scenario: Scenario) -> dict[str, Summary]:
    """Return the lowest and highest value of each table, in its units, and the times of its first and last rows."""
    ranges = {}
    for name, table in tables(scenario).items():
        values, unit = np.asarray(table.scale * table.values), unit_label(scenario.model.parameters[name].unit)
        span = {"first": table.times[0], "last": table.times[-1]}
        ranges[name] = {"min": float(values.min()), "max": float(values.max()), "units": unit, **span}
    return ranges


def describe_tables(ranges: dict[str, Summary]) -> list[str]:
    """Put each of the `table_ranges` in a line."""
    return [
        f"Table {name}: {each['min']:.4g} to {each['max']:.4g} {each['units']}".strip()
        + f", with rows from {each['first']:.6g} to {each['last']:.6g}"
        for name, each in ranges.items()
    ]
