"""From the optimiser's nearly feasible point on its grid to an answer that passes a fresh check."""

from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design.attempt import MARGIN, Attempt, attempt, closest, from_within, margins, tightened
from jaxseir.analyses.design.goal import Terms, minimised
from jaxseir.analyses.design.problem import Problem
from jaxseir.numerics.newton import Vector


class Solution(NamedTuple):
    """The choices `x`, whether they meet the limits, the accurate figure of each term, and the search behind them."""

    x: Vector
    feasible: bool
    converged: bool
    figures: dict[str, float]
    run: Attempt

    @property
    def minimised(self) -> float:
        return minimised(self.run.terms, self.figures)

    @property
    def rank(self) -> tuple[float, float]:
        """Orders solutions, first by how far they are from the limits."""
        over = (self.figures[term.name] / term.limit - 1 for term in self.run.terms if term.is_limited)
        return 0.0 if self.feasible else max(over, default=np.inf), np.nan_to_num(self.minimised, nan=np.inf)


def solve(problem: Problem, terms: Terms, first: Vector | None = None, *, constant: bool = False) -> Solution:
    """Return the best plan within the limits, or else the one that comes closest; see `attempt`."""
    return checked(attempt(problem, terms, first, constant=constant))


def checked(run: Attempt) -> Solution:
    """Move the end of a search until its limits hold accurately, or find the plan that comes closest to them."""
    if not run.closest and (x := _restored(run)) is not None:
        return _solution(run, x, feasible=True)
    floor = run if run.closest else closest(run.problem, run.terms, run.goal, run.box, run.search.x)
    if not np.all(_excess(floor, floor.x) <= 0):
        return _solution(floor, floor.x, feasible=False)
    # The limits can be met, though no start found how. Begin again from where they are met.
    x = _restored(again := from_within(floor))
    found = _solution(again, floor.x if x is None else x, feasible=True)
    return found._replace(converged=found.converged and x is not None)


def _solution(run: Attempt, x: Vector, *, feasible: bool) -> Solution:
    figures = run.problem.judge.figures(run.problem.applied(x), run.terms)
    return Solution(x, feasible, bool(run.search.converged[run.search.best]), figures, run)


def _excess(run: Attempt, x: Vector) -> Vector:
    """Return the share by which each term is above its limit less the margin. It is -1 for a term without one."""
    figures = run.problem.judge.figures(run.problem.applied(x), [term for term in run.terms if term.is_limited])
    return np.array([figures.get(term.name, 0) / term.limit for term in run.terms]) / (1 - margins(run.terms)) - 1


def _restored(run: Attempt) -> Vector | None:
    """Return a point that passes the check, on the line from the optimum to that of a slightly tighter problem."""
    if run.search.violation[run.search.best] > 1e-3:
        return None
    outside, over = run.x, _excess(run, run.x)
    if np.any(is_slack := (over < -2e-5) & (run.pressure > 0)):  # The grid was too strict: take up the slack.
        strict, was_within = outside, np.all(over <= 0)
        outside = (run := tightened(run, np.where(is_slack, over, 0))).x
        if np.isnan(over := _excess(run, outside)).any():
            return strict if was_within else None
    if not np.any(over > 0):
        return outside if np.all(over <= 0) else None
    for factor in (1, 5, 25):
        inside = tightened(run, np.where(over > -1e-4, factor * np.log1p(2 * np.maximum(over, 0) + 1e-4), 0)).x
        if np.all((under := _excess(run, inside)) <= 0):
            share = min(1.0, np.max((over[over > 0] + MARGIN / 10) / (over - under)[over > 0]))
            for part in (share, 0.9 * share + 0.1, 0.5 * share + 0.5):
                if np.all(_excess(run, x := outside + part * (inside - outside)) <= 0):
                    return x
            return inside
    return None
