"""A schedule that leaves no endemic attractor, for a model in which r0 < 1 is not enough.

An attractor that may vanish has no gradient to follow. So the limit is lowered until the best schedule within it
leaves none, and the last step is found by bisection between two such schedules.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxseir.analyses.design.goal import minimising, with_limit
from jaxseir.analyses.design.plan_search import Answer, PlanSearch
from jaxseir.analyses.thresholds.guarantee import leaves_no_attractor
from jaxseir.numerics.newton import Vector
from jaxseir.scenario import Scenario

_LIMITS_TRIED, _BISECTIONS = 4, 11


def is_safe(scenarios: list[Scenario]) -> bool:
    return all(map(leaves_no_attractor, scenarios))


def eliminating(search: PlanSearch, first: Answer) -> tuple[Answer, bool]:
    """Strengthen the `first` answer until it is safe. Return it and True, or else the strongest and False."""
    terms, threshold = search.options.terms, search.options.term(search.options.constraint)

    def moved(answer: Answer, x: Vector) -> Answer:
        problem = answer.solution.run.problem
        figures = problem.judge.figures(problem.applied(x), terms)
        return answer._replace(solution=answer.solution._replace(x=x, figures=figures))

    def safe(answer: Answer) -> bool:
        x, _, _, figures, run = answer.solution
        return all(figures[term.name] <= term.limit for term in terms) and is_safe(run.problem.applied(x))

    if safe(first):
        return first, True
    weak, strong = first, search.answer(minimising(terms, threshold))
    choices = strong.solution.run.problem.choices
    # The threshold may not depend on the schedule at all, as where r0 is 0.
    if not safe(strong):
        strong = moved(strong, np.where(choices.timing, strong.solution.x, choices.box.high[0]))
        if not safe(strong):
            return strong, False
    low, high = (each.solution.figures[threshold.name] for each in (strong, weak))
    for _ in range(_LIMITS_TRIED if 0 < 1.01 * low < high else 0):
        between = search.answer(with_limit(terms, threshold.name, level := math.sqrt(low * high)))
        if between.solution.feasible and safe(between):
            strong, low = between, level
        else:
            weak, high = between if between.solution.feasible else weak, level
    # Dates stay those of the safe schedule, since a date halfway between two good ones may be a bad one.
    end = strong.solution.x
    start = np.where(choices.timing, end, weak.solution.x)
    kept = weak if weak.best[:2] == strong.best[:2] else strong
    share = least_safe(lambda share: safe(moved(kept, start + share * (end - start))), 1.0)
    return moved(kept, start + share * (end - start)), True


def least_safe(safe: Callable[[float], bool], top: float) -> float:
    """Return about the least value from 0 to `top` that is `safe`, given that `top` is."""
    low = 0.0
    for _ in range(_BISECTIONS):
        low, top = (low, middle) if safe(middle := (low + top) / 2) else (middle, top)
    return top
