"""The simple policies that a design is set beside: a constant rate, and newborn vaccination alone."""

import functools

import numpy as np

from jaxseir.analyses.design.judge import level_of
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.problem import Problem
from jaxseir.analyses.measures.counting import OUTBREAKS
from jaxseir.campaigns import campaign_name
from jaxseir.periodic.critical import critical_coverage, held_constant, least_value
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Window

#: The constant rates, a year, that are tried in turn as the upper end of a search.
_RATES = (0.25, 1, 4, 16, 64, 256)


def with_constant_rate(scenario: Scenario, options: DesignOptions, rate: float) -> Scenario:
    """Put one rate all year, in every group that may be vaccinated, in place of the chosen campaign."""
    free = [resolve(scenario, path) for path in options.free]
    if options.pulses or any(path.is_event for path in free):
        scenario = _without_pulses(scenario)
    name = options.rate
    if isinstance(window := scenario.get(name), Window) and resolve(scenario, f"{name}.amplitude") in free:
        # The campaign lasts all year, so that a price or a user's objective charges for it as for the design's.
        # It ends just short of the period, where a length taken modulo the period would be 0.
        fields = {"amplitude": rate, "baseline": 0, "start": 0, "end": (1 - 1e-12) * window.period}
        return scenario.set({f"{name}.{key}": v + np.zeros_like(getattr(window, key)) for key, v in fields.items()})
    return held_constant(scenario, name, rate * (options.max_rate > 0) if options.steps else rate)


def constant_rate(problem: Problem, options: DesignOptions) -> float | None:
    """Return the lowest constant rate that does what is asked of the design, or the one that spends the budget."""
    if not options.rate:
        return None
    if (budget := options.budget) is not None:

        def unspent(rate: float) -> float:
            steady = [with_constant_rate(scenario, options, rate) for scenario in problem.scenarios]
            return budget - problem.judge.figure(steady, options.objective)

        return least_value([unspent], _RATES)

    def excess(scenario: Scenario, rate: float) -> float:
        level = level_of(with_constant_rate(scenario, options, rate), options.constraint)
        return 1 - options.limit / max(level, 1e-12)  # Nearly linear in the rate.

    rate = least_value([functools.partial(excess, scenario) for scenario in problem.scenarios], _RATES)
    if rate is None or not options.eliminate:
        return rate
    from jaxseir.analyses.design.elimination import is_safe, least_safe

    def safe(rate: float) -> bool:
        return is_safe([with_constant_rate(scenario, options, rate) for scenario in problem.scenarios])

    if safe(rate):
        return rate
    top = next((top for top in _RATES if top > rate and safe(top)), None)
    return None if top is None else rate + least_safe(lambda more: safe(rate + more), top - rate)


def coverage(problem: Problem, options: DesignOptions, measure: str, level: float) -> float | None:
    """Return the lowest newborn coverage that, with no other vaccination, keeps `measure` at `level`."""
    if measure == OUTBREAKS:
        return None
    bare = [_without_pulses(held_constant(s, options.rate, 0.0) if options.rate else s) for s in problem.scenarios]
    return critical_coverage(bare, measure, level)


def _without_pulses(scenario: Scenario) -> Scenario:
    paths = ["pulse.fraction"] if scenario.pulse is not None else []
    paths += [f"{campaign_name(number)}.coverage" for number in range(len(scenario.campaigns))]
    return scenario.set({path: np.zeros_like(value_at(scenario, path)) for path in paths})
