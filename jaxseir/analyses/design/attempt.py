"""One search on the optimiser's grid: its goal in numbers of the order of 1, and where its starts end."""

import functools
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design.goal import Terms
from jaxseir.analyses.design.merit import BY_LEVEL, Goal
from jaxseir.analyses.design.problem import Problem
from jaxseir.errors import ComputationError
from jaxseir.numerics.constrained import Search, Weights, minimise
from jaxseir.numerics.descent import Box, Points
from jaxseir.numerics.newton import Vector
from jaxseir.numerics.sqp import minimise_smooth
from jaxseir.units import TIE

#: The share by which an answer keeps within a limit: above the error of any later `thresholds` or `measure`.
MARGIN = 2e-7
_PENALTY = 10.0
#: The logarithm of a level, or of the factor that relaxes all limits, lies within this of 0.
_LOG_RANGE = 12.0
#: Limits that must be relaxed by less than this share count as met, until the accurate check.
_AS_GOOD_AS_MET = 1e-5


class Attempt(NamedTuple):
    """A search under some `terms`. If it is for the `closest` plan, the limits could not be met.

    `scale` is what one unit of the optimiser's objective is worth, or 0 if that objective is a logarithm.
    """

    problem: Problem
    terms: Terms
    goal: Goal
    box: Box
    search: Search
    scale: float
    closest: bool = False

    @property
    def point(self) -> Vector:
        """The best start's variables."""
        return self.search.x[self.search.best]

    @property
    def x(self) -> Vector:
        """Its choices. One that is within the search's tolerance of a bound is put on that bound."""
        count = len(self.goal.source)
        x, low, high = (values[self.search.best, :count] for values in (self.search.x, self.box.low, self.box.high))
        largest = np.max((x - low) / np.maximum(high - low, 1e-300))
        near = np.where(self.box.circular[:count], 0, np.clip(1e-4 * largest, 1e-8, 1e-5) * (high - low))
        return np.where(np.abs(x - low) < near, low, np.where(np.abs(high - x) < near, high, x))[self.goal.source]

    @property
    def levels(self) -> slice:
        """Where the terms' log levels lie among the variables."""
        return slice(-1 - len(self.terms), -1)

    @property
    def pressure(self) -> Vector:
        """By how much the objective would fall if the logarithm of each limit were 1 higher."""
        slope = self.search.evaluation.gradient[self.search.best, self.levels]
        return np.where(self.goal.limited, np.maximum(-slope, 0), 0)

    @property
    def value(self) -> float:
        """What is minimised, as the grid has it."""
        objective = float(self.search.objective[self.search.best])
        weighted = sum(term.weight * size for term, size in zip(self.terms, self.goal.sizes, strict=True))
        return objective * self.scale if self.scale else weighted * float(np.exp(objective))

    @property
    def rank(self) -> tuple[float, float]:
        """Orders attempts, first by how far they are from the limits."""
        violation = float(self.search.violation[self.search.best])
        if self.closest or violation > _AS_GOOD_AS_MET:
            return float(self.point[-1]) + max(violation, 0), 0.0
        return 0.0, self.value


def attempt(problem: Problem, terms: Terms, first: Vector | None = None, *, constant: bool = False) -> Attempt:
    """Search for the best plan, or the best `constant` one. The first start is at the `first` choices, if given."""
    source, bounds = (constant and problem.choices.constant) or (None, problem.choices.box)
    starts = problem.choices.starts.copy()
    starts[0] = starts[0] if first is None else first
    x = np.pad(np.clip(starts, bounds.low, bounds.high), ((0, 0), (0, problem.variables - starts.shape[1])))
    goal, box = _unweighted(problem, terms, x, source), _box(problem, terms, bounds)
    # A quadratic programme does not say soon that limits cannot be met, and harm has no scale where they are not met.
    if goal.limited.any() and (problem.smooth or problem.outline.course):
        within = closest(problem, terms, goal, box, x, least=0.0)
        if within.point[-1] > _AS_GOOD_AS_MET:
            return within
        is_within = within.search.x[:, -1] <= _AS_GOOD_AS_MET
        x = np.where(is_within[:, None], within.search.x, within.point)
    goal, scale = _weighted(problem, terms, goal, np.clip(x, box.low, box.high))
    return Attempt(problem, terms, goal, *_search(problem, goal, box, x), scale)


def closest(problem: Problem, terms: Terms, goal: Goal, box: Box, x: Points, least: float = -_LOG_RANGE) -> Attempt:
    """Search for the plan that needs the limits relaxed by the smallest factor, down to the exponential of `least`."""
    low, high = box.low.copy(), box.high.copy()
    low[:, -1], high[:, -1] = least, _LOG_RANGE
    goal = goal._replace(weights=0 * goal.weights, slope=1.0 * (np.arange(problem.variables) == problem.variables - 1))
    return Attempt(problem, terms, goal, *_search(problem, goal, Box(low, high, box.circular), x), 1.0, closest=True)


def from_within(near: Attempt) -> Attempt:
    """Search for the best plan from where a search for the `closest` has met the limits."""
    problem, terms, x = near.problem, near.terms, near.search.x
    low, high = (np.column_stack([ends[:, :-1], np.zeros(len(x))]) for ends in near.box[:2])
    box = Box(low, high, near.box.circular)
    goal, scale = _weighted(problem, terms, near.goal, np.clip(x, box.low, box.high))
    return Attempt(problem, terms, goal, *_search(problem, goal, box, x, 100 * _PENALTY), scale)


def tightened(run: Attempt, by: Vector) -> Attempt:
    """Take up a search again from its best start, with each term's limit lowered `by` a logarithm."""
    search, rows = run.search, np.full(len(run.search.x), run.search.best)
    low, high = run.box.low[rows], run.box.high[rows]
    is_held, high[:, run.levels] = low == high, high[:, run.levels] - by
    box = Box(np.where(is_held, high, low), high, run.box.circular)
    weights = Weights(*(v[rows] for v in search.weights))
    return run._replace(box=box, search=_minimised(run.problem, run.goal, box, search.x[rows], weights, is_near=True))


def lagrangian_at(problem: Problem, run: Attempt) -> float:
    """Return a problem's Lagrangian at the end of a search. For a problem near its own, that estimates the minimum."""
    objective, constraints = (values[0] for values in problem.evaluate(run.goal, run.point[None]).details)
    is_used = constraints > -np.inf
    pressed = run.search.weights.multipliers[run.search.best, is_used] @ constraints[is_used]
    # Where no limit binds, the plan that leaves most room is the best.
    return float(np.nan_to_num(objective + pressed + 1e-9 * constraints.max(initial=-1), nan=np.inf))


def margins(terms: Terms) -> Vector:
    """Return the share by which each limit is kept. Spending is known a hundred times more exactly."""
    return np.array([MARGIN / 100 if term.is_spending else MARGIN for term in terms])


def _box(problem: Problem, terms: Terms, bounds: Box) -> Box:
    low, high = np.full(problem.variables, -_LOG_RANGE), np.full(problem.variables, _LOG_RANGE)
    low[-1] = high[-1] = 0.0
    for number, (term, margin) in enumerate(zip(terms, margins(terms), strict=True)):
        is_mean, place = problem.outline.means[number], number - 1 - len(terms)
        if term.is_limited or is_mean:
            high[place] = -2 * margin
        if is_mean or not term.weight:
            low[place] = high[place]
    count, starts = bounds.low.shape[1], len(bounds.low)
    ends = (
        np.hstack([own, np.tile(more[count:], (starts, 1))]) for own, more in zip(bounds[:2], (low, high), strict=True)
    )
    return Box(next(ends), next(ends), np.pad(bounds.circular, (0, problem.variables - count)))


def _unweighted(problem: Problem, terms: Terms, x: Points, source: np.ndarray | None) -> Goal:
    """Return a goal without an objective, whose constraints are of the order of 1."""
    limited, means = np.array([term.is_limited for term in terms]), problem.outline.means
    source = np.arange(len(problem.choices.timing)) if source is None else source
    unknown = [
        term
        for term, is_mean in zip(terms, means, strict=True)
        if not (term.is_limited or term.is_threshold) and (term.measure in BY_LEVEL or not is_mean)
    ]
    present = problem.judge.figures(problem.applied(x[0, source]), unknown) if unknown else {}
    sizes = np.array([term.limit if term.is_limited else abs(present.get(term.name, 1.0)) or 1.0 for term in terms])
    goal = Goal(np.zeros(len(terms)), np.zeros(problem.variables), sizes, sizes.copy(), limited, source)
    for number, term in enumerate(terms):
        if term.is_limited and term.is_spending and means[number]:
            change = _change(problem, goal._replace(weights=np.eye(len(terms))[number]), x)
            goal.units[number] = np.clip(change, 1e-3 * term.limit, term.limit)
    return goal


def _weighted(problem: Problem, terms: Terms, goal: Goal, x: Points) -> tuple[Goal, float]:
    """Give a goal its objective, and return the scale of that. One level alone is minimised by its logarithm."""
    weights, slope = np.array([term.weight for term in terms]), np.zeros(problem.variables)
    if np.count_nonzero(weights) == 1 and not problem.outline.means[number := int(weights.argmax())]:
        slope[number - 1 - len(terms)] = 1
        return goal._replace(weights=0 * weights, slope=slope), 0.0
    scale = _change(problem, goal._replace(weights=weights, slope=slope), x)
    return goal._replace(weights=weights / scale, slope=slope), scale


def _change(problem: Problem, goal: Goal, x: Points) -> float:
    """Return a unit for an objective: how much it would change if every chosen amount and every level were doubled.

    Its own size would be too large a unit, since doses and infections may change far less than their total.
    """
    value, gradient, (_, constraints) = problem.evaluate(goal, x)
    usable = np.isfinite(value + gradient.sum(axis=1)) & ~np.isnan(constraints).any(axis=1)
    if not usable.any():
        raise ComputationError(
            "The measures are not finite at any start. Check that any function of yours is differentiable within the "
            "bounds, and that `thresholds` and `simulate` can solve the scenario."
        )
    amounts = np.where(problem.choices.timing, 0, x[:, goal.source])
    amounts = np.pad(amounts, ((0, 0), (0, problem.variables - amounts.shape[1])), constant_values=1)
    change = np.sum(np.abs(gradient * amounts), axis=1)
    units = np.where(change > 0, np.maximum(change, 1e-3 * np.abs(value)), np.abs(value))[usable]
    return float(units.max() if problem.outline.course else units[0]) or 1.0


def _search(problem: Problem, goal: Goal, box: Box, x: Points, penalty: float = _PENALTY) -> tuple[Box, Search]:
    """Search from each row of `x`, and return the box in which the search ended too."""
    count = len(x)

    def afresh(box: Box, x: Points) -> tuple[Box, Search]:
        weights = Weights(np.zeros((count, problem.constraints)), np.full(count, penalty))
        return box, _minimised(problem, goal, box, x, weights)

    narrow, search = afresh(box, x)
    # The best date is often at a jump in contact, where there is no derivative. So search again with jumps as bounds.
    if any(map(len, problem.choices.walls)):
        narrow, search = afresh(_walled(box, search.x, problem.choices.walls), search.x)
    if not search.converged[search.best] and 0 < np.mean(problem.choices.timing) < 1:
        # The dates did not converge. Hold them where they are, and finish optimising the other values.
        timing, x = np.pad(problem.choices.timing, (0, problem.variables - len(goal.source))), search.x
        narrow, search = afresh(Box(np.where(timing, x, box.low), np.where(timing, x, box.high), box.circular), x)
        return narrow, search._replace(converged=np.zeros(count, bool))
    return narrow, search


def _walled(box: Box, x: Points, walls: list[np.ndarray]) -> Box:
    """Narrow the bounds of each date to the jumps of other schedules on either side of it."""
    low, high, circular = (values.copy() for values in box)
    for i, dates in enumerate(walls):
        if len(dates) and np.any(high[:, i] > low[:, i]):
            turns = 0 if not circular[i] else np.floor(x[:, i] / (high - low)[:, i]) * (high - low)[:, i]
            after = np.searchsorted(dates, x[:, i] - turns - 20 * TIE).clip(1, len(dates) - 1)
            first, last = turns + dates[after - 1] + 100 * TIE, turns + dates[after] - 100 * TIE
            if not circular[i]:
                first, last = np.clip([first, last], low[:, i], high[:, i])
            low[:, i], high[:, i], circular[i] = first, last, False
    return Box(low, high, circular)


def _minimised(problem: Problem, goal: Goal, box: Box, x: Points, weights: Weights, *, is_near: bool = False) -> Search:
    """Minimise by quadratic programming if that arrives, and otherwise by the augmented Lagrangian.

    A start that `is_near` its optimum needs no polishing, and a screening is too noisy for it.
    """
    if problem.smooth:
        polish, alone = not is_near and problem.outline.ranges is None, problem.values_alone(goal)
        search = minimise_smooth(problem.slopes(goal), box, x, weights, polish=polish, values_alone=alone)
        # On an attractor the best plan is often at a bifurcation, where no method finds a slope of 0.
        is_at_kink = problem.options.follows_course and search.violation[search.best] <= _AS_GOOD_AS_MET
        if search.converged[search.best] or is_at_kink:
            return search
    return minimise(functools.partial(problem.loss, goal), box, x, weights, problem.options.optimiser)
