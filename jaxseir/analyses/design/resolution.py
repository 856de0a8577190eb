"""How finely the optimiser must step through time, for any plan within the bounds."""

import math

import numpy as np

from jaxseir.analyses.design.choices import Choices, values_of
from jaxseir.errors import InputError
from jaxseir.models.survey import rates_per_head
from jaxseir.periodic.forcing import row_units
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.limits import cause_of_speed, fastest_exit, has_implicit_solver
from jaxseir.system.system import FASTEST_RESOLVED, System

#: The most steps in one forcing period, and over a horizon.
MAX_POINTS, MAX_STEPS = 20_000, 200_000


def extreme(scenario: Scenario, choices: Choices, *, longest: bool = True) -> Scenario:
    """Return the scenario with high rates and short stays, and with any chosen period at its `longest` or shortest."""
    low, high = (values_of(choices.slots, x) for x in (choices.box.low[0], choices.box.high[0]))
    places = {path: resolve(scenario, path) for path in high}
    changes = {
        path: low[path] if place.unit == "time" and (place.key is None or not longest) else high[path]
        for path, place in places.items()
        if place.unit != "time" or place.key is None or place.is_period
    }
    return scenario.set(changes)


def generation_time(scenario: Scenario) -> float:
    """Estimate the years for which someone stays infected. It turns a growth rate into about the logarithm of r0."""
    exits = _exit_rates(scenario, by_infection=False)
    return float(sum(1 / max(np.mean(exits[name]), 0.01) for name in scenario.model.infected))


def fastest_rate(scenario: Scenario, *, by_infection: bool = False) -> float:
    """Estimate the fastest rate a year that the steps must follow. Leaving `by_infection` counts in an outbreak."""
    fastest = max(float(np.max(rate)) for rate in _exit_rates(scenario, by_infection=by_infection).values())
    return min(fastest, FASTEST_RESOLVED) if has_implicit_solver(scenario) else fastest


def steps_needed(scenario: Scenario, fastest: float, horizon: float | None = None) -> float:
    """Count the steps of a forcing period or a horizon, for the fastest rate and the shape of each schedule."""
    span, most = horizon or float(scenario.forcing_period), MAX_STEPS if horizon else MAX_POINTS
    shortest = min((float(item.period) for item in scenario.periodic.values()), default=span)
    needed = max(2 * fastest * span, 208, 24 * span / shortest)
    if needed > most:
        raise InputError(
            f"Rates up to {fastest:.4g} a year over a {'horizon' if horizon else 'forcing period'} of {span:.4g} years "
            f"need {needed:,.0f} time steps, past the limit of {most:,}. Lower design.max_rate, or shorten the "
            f"{'horizon' if horizon else 'periods'}. With {cause_of_speed(scenario)}, {fastest_exit(scenario)}."
        )
    return needed


def in_whole_steps(needed: float, steps: int) -> int:
    """Round up, so that every one of a schedule's `steps` is treated alike and z's peaks between jumps are seen."""
    unit = steps or 52
    return max(math.ceil(needed / unit - 0.01), 2) * unit


def _exit_rates(scenario: Scenario, *, by_infection: bool) -> dict[str, np.ndarray]:
    """Estimate the fastest rate at which people leave each compartment, when all hold equally many."""
    model, system, p = scenario.model, System.of(scenario), highest_values(scenario)
    units = system.unpack(row_units(scenario))
    people = {name: unit * p["population"] / len(model.compartments) for name, unit in units.items()}
    found, flows = {name: np.zeros(scenario.shape) for name in model.compartments}, system.structure.flows
    for name, rate in rates_per_head(model, people, p).items():
        if by_infection or not model.is_infection(flows[name]):
            found[str(flows[name].source)] = found[str(flows[name].source)] + rate
    if (waiting := system.structure.waiting) is not None:
        found[waiting] = np.asarray(1 / model.memory.length(p))
    return found
