"""Why a plan is the optimum, what holds it back, and what other limits would buy."""

import numpy as np

from jaxseir.analyses.design.attempt import Attempt, lagrangian_at
from jaxseir.analyses.design.goal import Term, Terms, minimising, with_limit
from jaxseir.analyses.design.plan_search import Answer, PlanSearch
from jaxseir.analyses.design.solution import Solution
from jaxseir.errors import InputError
from jaxseir.summaries import Summary

#: A limit binds if relaxing it by a factor of e would gain more than this share of the objective's scale.
_BINDS = 1e-7
_NUDGE = 1e-4


def residual(run: Attempt) -> float:
    """Return the residual of the Karush-Kuhn-Tucker conditions, as a share of the slopes that must cancel in them.

    It is the largest part of the Lagrangian's gradient that no bound holds, with each variable in a unit of its size.
    """
    best, count = run.search.best, len(run.goal.source)
    x, low, high, slope = run.point, run.box.low[best], run.box.high[best], run.search.evaluation.gradient[best]
    unit = np.where(np.arange(len(x)) < count, np.clip(np.abs(x), 0.1 * (high - low), high - low), high > low)
    of_objective = run.problem.evaluate(run.goal, x[None]).gradient[0]
    size = max(1 / count, *(np.abs(part * unit)[:count].max() for part in (of_objective, slope - of_objective)))
    step = -slope * unit**2 / size
    step = np.where(run.box.circular, step, np.clip(step, low - x, high - x))
    return float(max(np.max(np.abs(step) / np.where(unit > 0, unit, 1)), run.search.violation[best]))


def shadow_prices(solution: Solution) -> dict[str, float]:
    """Return by how much the minimum falls for each unit by which each limit is raised. It is 0 unless that binds."""
    run = solution.run
    if run.closest or not solution.feasible:
        return {}
    worth = np.where(run.pressure > _BINDS, run.pressure, 0) * (run.scale or solution.minimised)
    if run.problem.outline.ranges is not None:  # A screening has only a rough slope in a limit on r0.
        is_r0 = np.array([term.measure == "r0" for term in run.terms])
        goals = run.goal, run.goal._replace(sizes=run.goal.sizes * np.exp(_NUDGE * is_r0))
        before, after = (lagrangian_at(run.problem, run._replace(goal=goal)) for goal in goals)
        worth = np.where(is_r0 & (worth > 0), (before - after) / _NUDGE * (run.scale or solution.minimised), worth)
    return {term.name: float(each / term.limit) for term, each in zip(run.terms, worth, strict=True) if term.is_limited}


def agreeing_starts(run: Attempt) -> int:
    """Count the starts that came within about 0.1% of the best."""
    search = run.search
    return int(np.sum((np.abs(search.objective - search.objective[search.best]) < 1e-3) & (search.violation < 1e-3)))


def blocking_bounds(search: PlanSearch, answer: Answer) -> list[str]:
    """Name the bounds that stop the answer from being better."""
    run, x, plan = answer.solution.run, answer.solution.x, answer.best.plan
    box, best = run.problem.choices.box, run.search.best
    low, high, slope = box.low[best], box.high[best], run.search.evaluation.gradient[best, : len(x)]
    near = 1e-3 * (high - low)
    # Starts lie inside the bounds, so a value that ends on one was pressed there. Only a fixed value needs its slope.
    sides = (x <= low + near) & ((high > low) | (slope > 1e-9)), (x >= high - near) & ((high > low) | (slope < -1e-9))
    names = np.array(run.problem.choices.bounds)[np.stack(sides, axis=1) & ~box.circular[:, None]].tolist()
    for key in ("until_age", "every") if plan is not None else ():
        if len(allowed := getattr(search.plans, key)) > 1 and getattr(plan, key) == allowed[-1]:
            names.append(f"the largest design.campaign.{key}, {allowed[-1]:g}")
    return list(dict.fromkeys(filter(None, names)))


def conflicts(search: PlanSearch, closest: Solution) -> dict[str, float | None]:
    """Name the limits that cannot all be met, each with the least that it can be while the others hold, if they can."""
    terms, found = closest.run.terms, dict[str, float | None]()
    limited = [term for term, pressure in zip(terms, closest.run.pressure, strict=True) if pressure > _BINDS]
    limited = limited or [term for term in terms if closest.figures[term.name] > term.limit]
    if len(limited) == 1:
        return {limited[0].name: closest.figures[limited[0].name]}
    for term in limited:
        least = search.answer(minimising(terms, term), closest.x).solution
        found[term.name] = least.figures[term.name] if least.feasible else None
    return found


def budget_of(terms: Terms) -> Term:
    """Return the limit that a curve varies: the first on spending, or else the first of all."""
    limited = sorted((term for term in terms if term.is_limited), key=lambda term: not term.is_spending)
    if not limited:
        raise InputError("design.curve varies a budget, but nothing is limited. Give one under [design.subject_to].")
    return limited[0]


def curve(search: PlanSearch, own: Solution, budgets: int | list[float]) -> list[Summary]:
    """Solve at each budget from the lowest up, with one start at the plan before. The design's `own` is among them."""
    terms, rows, before = own.run.terms, list[Summary](), None
    budget = budget_of(terms)
    budgets = (2 * budget.limit * np.arange(1, budgets + 1) / budgets).tolist() if isinstance(budgets, int) else budgets
    for limit in sorted([budget.limit, *(each for each in budgets if not np.isclose(each, budget.limit, 1e-9, 0))]):
        found = own if limit == budget.limit else search.answer(with_limit(terms, budget.name, limit), before).solution
        before, chosen = found.x, found.run.problem.choices.values(found.x)
        rows.append(
            {"measure": budget.name, "budget": limit, "feasible": found.feasible, "converged": found.converged}
            | {"minimised": found.minimised, "shadow_price": shadow_prices(found).get(budget.name)}
            | {"measures": found.figures, "values": {path: value.tolist() for path, value in chosen.items()}}
        )
    return rows
