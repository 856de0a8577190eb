"""A schedule that leaves no endemic attractor, for a model in which r0 < 1 is not enough.

An attractor that may vanish has no gradient to follow. So the limit is lowered until the cheapest schedule within it
leaves none, and the last step is found by bisection between two such schedules.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxseir.analyses.design.problem import Problem
from jaxseir.analyses.design.solution import Solution, cheapest, strongest
from jaxseir.analyses.thresholds.guarantee import leaves_no_attractor
from jaxseir.scenario import Scenario

_LIMITS_TRIED, _BISECTIONS = 4, 11


def is_safe(scenarios: list[Scenario]) -> bool:
    return all(map(leaves_no_attractor, scenarios))


def eliminating(problem: Problem, first: Solution, limit: float) -> tuple[Solution, bool]:
    """Strengthen the `first` solution until it is safe. Return it and True, or else the strongest and False."""

    def safe(x: np.ndarray) -> bool:
        scenarios = problem.applied(x)
        return bool(problem.levels(scenarios).max() <= limit) and is_safe(scenarios)

    if safe(first.x):
        return first, True
    weak, strong = first, strongest(problem)
    if not safe(strong.x):  # The threshold may not depend on the schedule at all, as where r0 is 0.
        choices = problem.choices
        most = np.where(choices.timing, strong.x, choices.box.high[0])
        strong = strong._replace(x=most, blocks=list(dict.fromkeys(upper for _, upper in choices.bounds if upper)))
        if not safe(strong.x):
            return strong, False
    low, high = (float(problem.levels(problem.applied(each.x)).max()) for each in (strong, weak))
    for _ in range(_LIMITS_TRIED if 0 < 1.01 * low < high else 0):
        between, feasible = cheapest(problem, level := math.sqrt(low * high))
        if feasible and safe(between.x):
            strong, low = between, level
        else:
            weak, high = between if feasible else weak, level
    # Dates stay those of the safe schedule, since a date halfway between two good ones may be a bad one.
    start = np.where(problem.choices.timing, strong.x, weak.x)
    share = least_safe(lambda share: safe(start + share * (strong.x - start)), 1.0)
    return weak._replace(x=start + share * (strong.x - start)), True


def least_safe(safe: Callable[[float], bool], top: float) -> float:
    """Return about the least value from 0 to `top` that is `safe`, given that `top` is."""
    low = 0.0
    for _ in range(_BISECTIONS):
        low, top = (low, middle) if safe(middle := (low + top) / 2) else (middle, top)
    return top
