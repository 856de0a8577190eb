"""From the optimiser's nearly feasible point on its grid to an answer that passes a fresh check."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design.merit import Goal
from jaxseir.analyses.design.problem import Problem
from jaxseir.errors import ComputationError
from jaxseir.numerics.constrained import Search, Weights, minimise
from jaxseir.numerics.descent import Box
from jaxseir.numerics.sqp import minimise_smooth
from jaxseir.units import TIE

#: The share by which an answer keeps within its limit or budget: above the error of any later `thresholds`.
MARGIN = 2e-7
_PENALTY = 10.0
_LOG_LEVELS = (-12.0, 12.0)


class Solution(NamedTuple):
    """`agreeing` starts reached this optimum. `blocks` names the bounds that stop it from being better."""

    x: np.ndarray
    converged: bool
    agreeing: int
    blocks: list[str]


class _Attempt(NamedTuple):
    goal: Goal
    box: Box
    search: Search

    @property
    def x(self) -> np.ndarray:
        """The best point. A variable that is within the search's tolerance of a bound is put on that bound."""
        x, low, high = (values[self.search.best] for values in (self.search.x, self.box.low, self.box.high))
        largest = np.max((x - low)[:-1] / np.maximum(high - low, 1e-300)[:-1])
        near = np.clip(1e-4 * largest, 1e-8, 1e-5) * (high - low) * ~self.box.circular
        return np.where(np.abs(x - low) < near, low, np.where(np.abs(high - x) < near, high, x))


def cheapest(problem: Problem, limit: float) -> tuple[Solution, bool]:
    """Return the cheapest schedule within the limit and True, or else the one that comes closest and False."""
    target = limit * (1 - MARGIN)

    def excess(x: np.ndarray) -> float:
        return float(np.max(problem.levels(problem.applied(x)))) / target - 1

    def tighter(run: _Attempt, by: float) -> _Attempt:
        low, high = run.box.low.copy(), run.box.high.copy()
        low[:, -1] = high[:, -1] = math.log(target) - by
        return _resume(problem, run._replace(box=Box(low, high, run.box.circular)))

    levels = (math.log(target), math.log(target))
    run = _start(problem, Goal(False, np.inf, _scale(problem)), levels)
    if (x := _restore(run, excess, tighter)) is not None:
        return _solution(problem, run, x), True
    floor = _start(problem, run.goal._replace(lowest=True), _LOG_LEVELS)
    if not excess(floor.x) <= 0:
        return _solution(problem, floor, floor.x), False
    # The limit can be met, though no start found how. Begin again from where it is met.
    again = _start(problem, run.goal, levels, floor, 100 * _PENALTY)
    x = _restore(again, excess, tighter)
    return _solution(problem, again, floor.x if x is None else x, optimal=x is not None), True


def lowest(problem: Problem, budget: float) -> tuple[Solution, bool]:
    """Return the schedule with the lowest level within the budget and True, or else the cheapest and False."""
    target, scale = budget * (1 - MARGIN / 100), _scale(problem)

    def excess(x: np.ndarray) -> float:
        return (problem.cost(problem.applied(x)) - target) / scale

    def tighter(run: _Attempt, by: float) -> _Attempt:
        return _resume(problem, run._replace(goal=run.goal._replace(budget=target - by * scale)))

    run = _start(problem, Goal(True, target, scale), _LOG_LEVELS)
    if (x := _restore(run, excess, tighter)) is not None:
        return _solution(problem, run, x), True
    least = _start(problem, Goal(False, np.inf, scale), (_LOG_LEVELS[1], _LOG_LEVELS[1]))
    affordable = excess(least.x) <= 0
    return _solution(problem, least, least.x, optimal=not affordable), affordable


def strongest(problem: Problem) -> Solution:
    """Return the schedule with the lowest level, whatever it costs."""
    run = _start(problem, Goal(True, np.inf, _scale(problem)), _LOG_LEVELS)
    return _solution(problem, run, run.x)


def _scale(problem: Problem) -> float:
    """Return a unit for the cost: how much it would rise if every chosen amount were doubled.

    The cost itself would be too large a unit, since the doses change far less than their total.
    """
    starts = problem.choices.starts
    x = np.column_stack([starts, np.full(len(starts), _LOG_LEVELS[1])])
    weights = Weights(np.zeros((len(x), problem.constraints)), np.ones(len(x)))
    if problem.smooth:
        values, jacobians = map(np.array, zip(*map(problem.slopes(Goal(False, np.inf, 1)), x), strict=True))
        value, cost, gradient = values.max(axis=1), values[:, 0], jacobians[:, 0]
    else:
        value, gradient, (cost, _) = problem.loss(Goal(False, np.inf, 1), weights).evaluate(x, np.ones(len(x), bool))
    usable = np.isfinite(value + gradient.sum(axis=1))
    if not usable.any():
        raise ComputationError(
            "The cost or the thresholds are not finite at any start. Check that the objective is differentiable "
            "within the bounds, and that `thresholds` can solve the scenario."
        )
    first = np.argmax(usable)
    change = np.sum(np.abs(gradient * x)[first, :-1], where=~problem.choices.timing)
    return float(max(change, 1e-3 * abs(cost[first])) if change else abs(cost[first]) or 1)


def _start(
    problem: Problem, goal: Goal, levels: tuple[float, float], near: _Attempt | None = None, penalty: float = _PENALTY
) -> _Attempt:
    """Search from the problem's starts, or from where the run `near` ended."""
    given, count = problem.choices.box, len(problem.choices.starts)
    low, high = (np.column_stack([ends, np.full(count, level)]) for ends, level in zip(given[:2], levels, strict=True))
    box = Box(low, high, np.append(given.circular, False))
    x = np.column_stack([problem.choices.starts if near is None else near.search.x[:, :-1], (low + high)[:, -1] / 2])

    def afresh(box: Box, x: np.ndarray) -> _Attempt:
        return _search(problem, goal, box, x, Weights(np.zeros((count, problem.constraints)), np.full(count, penalty)))

    run = afresh(box, x)
    # The best date is often at a jump in contact, where there is no derivative. So search again with jumps as bounds.
    if any(map(len, problem.choices.walls)):
        run = afresh(_walled(box, run.search.x, problem.choices.walls), run.search.x)
    if not run.search.converged[run.search.best] and 0 < np.mean(problem.choices.timing) < 1:
        # The dates did not converge. Hold them where they are, and finish optimising the other values.
        timing, x = np.append(problem.choices.timing, False), run.search.x
        held = afresh(Box(np.where(timing, x, low), np.where(timing, x, high), box.circular), x)
        return held._replace(search=held.search._replace(converged=np.zeros(count, bool)))
    return run


def _walled(box: Box, x: np.ndarray, walls: list[np.ndarray]) -> Box:
    """Narrow the bounds of each date to the jumps of other schedules on either side of it."""
    low, high, circular = (values.copy() for values in box)
    for i, dates in enumerate(walls):
        if len(dates):
            turns = 0 if not circular[i] else np.floor(x[:, i] / (high - low)[:, i]) * (high - low)[:, i]
            after = np.searchsorted(dates, x[:, i] - turns - 20 * TIE).clip(1, len(dates) - 1)
            first, last = turns + dates[after - 1] + 100 * TIE, turns + dates[after] - 100 * TIE
            if not circular[i]:
                first, last = np.clip([first, last], low[:, i], high[:, i])
            low[:, i], high[:, i], circular[i] = first, last, False
    return Box(low, high, circular)


def _resume(problem: Problem, run: _Attempt) -> _Attempt:
    """Take up a search again from its best start, under its present goal and box."""
    search = run.search
    rows = np.full(len(search.x), search.best)
    box = Box(run.box.low[rows], run.box.high[rows], run.box.circular)
    return _search(problem, run.goal, box, search.x[rows], Weights(*(values[rows] for values in search.weights)))


def _search(problem: Problem, goal: Goal, box: Box, x: np.ndarray, weights: Weights) -> _Attempt:
    search = minimise_smooth(problem.slopes(goal), box, x, weights) if problem.smooth else None
    search = search or minimise(functools.partial(problem.loss, goal), box, x, weights, problem.optimiser)
    return _Attempt(goal, box, search)


def _restore(
    run: _Attempt, excess: Callable[[np.ndarray], float], tighter: Callable[[_Attempt, float], _Attempt]
) -> np.ndarray | None:
    """Return a point that passes the check, on the line from the optimum to that of a slightly tighter problem."""
    if run.search.violation[run.search.best] > 1e-3:
        return None
    outside, over, shift = run.x, excess(run.x), 0.0
    if over < -2e-5 < run.search.violation[run.search.best]:  # The grid was too strict: take up the slack.
        strict, shift = outside, over
        outside = (run := tighter(run, shift)).x
        if np.isnan(over := excess(outside)):
            return strict
    if not over > 0:
        return outside if over <= 0 else None
    for attempt in range(3):
        inside = tighter(run, shift + (2 * over + 1e-4) * 5**attempt).x
        if (under := excess(inside)) <= 0:
            share = min(1.0, (over + MARGIN / 10) / (over - under))
            for part in (share, 0.9 * share + 0.1, 0.5 * share + 0.5):
                if excess(x := outside + part * (inside - outside)) <= 0:
                    return x
            return inside
    return None


def _solution(problem: Problem, run: _Attempt, x: np.ndarray, *, optimal: bool = True) -> Solution:
    search, best, box = run.search, run.search.best, problem.choices.box
    same = (np.abs(search.objective - search.objective[best]) < 1e-3) & (search.violation < 1e-3)
    low, high, slope = box.low[best], box.high[best], search.evaluation.gradient[best, :-1]
    near, chosen = 1e-3 * (high - low), x[:-1]
    # Starts lie inside the bounds, so a value that ends on one was pressed there. Only a fixed value needs its slope.
    sides = (
        (chosen <= low + near) & ((high > low) | (slope > 1e-9)),
        (chosen >= high - near) & ((high > low) | (slope < -1e-9)),
    )
    pressed = np.stack(sides, axis=1)
    names = np.array(problem.choices.bounds)[pressed & ~box.circular[:, None]]
    blocks = list(dict.fromkeys(filter(None, names.tolist())))
    return Solution(chosen, optimal and bool(search.converged[best]), int(same.sum()), blocks)
