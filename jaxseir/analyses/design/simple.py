"""The best simple plans beside an optimum whose rate changes at every step: one campaign, and two.

A campaign here is one rate over some consecutive steps. So a simple plan keeps to the same bounds as the optimum, and
the optimum's compiled function serves for it too. Its edges are first moved freely, and then rounded to whole steps.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.design.choices import values_of
from jaxseir.analyses.design.merit import Goal
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.problem import Problem
from jaxseir.analyses.design.solution import MARGIN
from jaxseir.numerics.newton import Vector
from jaxseir.numerics.sqp import Slopes
from jaxseir.summaries import Summary

#: Where each campaign begins and ends, in steps. They are in order, and may run on into the next period.
Edges = Float[np.ndarray, "campaign 2"]

_ITERATIONS = 30
#: Two campaigns are listed only if they do better than one by this share.
_WORTH_IT = 1e-4


class _Shape(NamedTuple):
    """Campaigns, their `heights` as shares of the highest rate, and the problem's `others` with the level last."""

    edges: Edges
    heights: Vector
    others: Vector


def simple_plans(problem: Problem, options: DesignOptions, optimum: Vector, cost: float, level: float) -> list[Summary]:
    """Return the best plan that was found with one campaign, and with two, for an optimum of this `cost` and `level`."""
    plans: list[Summary] = []
    family = _Family(problem, options, optimum, cost, level)
    for count in (1, 2):
        found = [plan for edges in family.first_edges(count) if (plan := family.best_from(edges))]
        score = "cost" if options.budget is None else "level"
        best = min(found, key=lambda plan: plan[score], default=None)
        if best and (not plans or (len(best["campaigns"]) > 1 and best[score] < (1 - _WORTH_IT) * plans[0][score])):
            plans.append(best | {"extra_cost": best["cost"] / cost - 1})
    return plans


class _Family:
    """The schedules that some campaigns make. Each has the optimum's proportions among the groups."""

    def __init__(self, problem: Problem, options: DesignOptions, optimum: Vector, cost: float, level: float) -> None:
        self.problem, self.options, self.steps = problem, options, options.steps
        box, size = problem.choices.box, options.steps * options.max_rate.size
        rates = optimum[:size].reshape(self.steps, -1)
        self.allowed, self.profile = box.high[0, :size].reshape(rates.shape).any(axis=1), rates.sum(axis=1)
        self.highest = rates.sum(axis=0) / np.max(rates.sum(axis=0) / np.maximum(options.max_rate.ravel(), 1e-300))
        levels = np.log([level, level] if options.budget is None else [level / 2, level * 100])
        self.others = np.append(optimum[size:], np.log(level))
        self.bounds = list(zip([*box.low[0, size:], levels[0]], [*box.high[0, size:], levels[1]], strict=True))
        self.slopes = problem.slopes(Goal(options.budget is not None, options.budget or np.inf, cost))

    def first_edges(self, count: int) -> list[Edges]:
        """Return the campaigns that are nearest to the optimum by least squares, and others to start from."""
        best = self._nearest(self.allowed)
        assert best is not None
        second = self._nearest(self.allowed & (self._cover(np.array([best]))[0] == 0))
        if count == 1:
            return [np.array([each]) for each in filter(None, [best, second])]
        middle = (best[0] + best[1]) // 2
        halves = [np.array([[best[0], middle], [middle, best[1]]])] if best[1] - best[0] > 1 else []
        shift = 0 if second is None else self.steps * np.ceil((best[1] - second[0]) / self.steps)
        return halves + ([] if second is None else [np.array([best, np.add(second, shift)])])

    def best_from(self, edges: Edges) -> Summary | None:
        """Return the best plan near some campaigns, checked afresh, or None if none meets what was asked."""
        cover = self._cover(edges)
        heights = np.clip(cover @ self.profile / cover.sum(axis=1) / self.highest.sum(), 0, 1)
        free = self._improved(_Shape(edges, heights, self.others), [self._room(pair) for pair in edges])
        outward = np.column_stack([np.floor(free.edges[:, 0] + 1e-6), np.ceil(free.edges[:, 1] - 1e-6)])
        for whole in (free.edges.round(), outward):
            if self._cover(whole).sum(axis=0).max() <= 1 and (
                plan := self._checked(self._improved(free._replace(edges=whole), None))
            ):
                return plan
        return None

    def _nearest(self, open_steps: np.ndarray) -> tuple[int, int] | None:
        sums, closed = (np.append(0, np.cumsum(np.tile(each, 2))) for each in (self.profile, ~open_steps))
        first, length = np.arange(self.steps)[:, None], np.arange(1, self.steps + 1)[None]
        gain = (sums[first + length] - sums[first]) ** 2 / length * (closed[first + length] == closed[first])
        begin, more = np.unravel_index(np.argmax(gain), gain.shape)
        return (int(begin), int(begin + more + 1)) if gain.max() > 0 else None

    def _room(self, pair: Vector) -> tuple[float, float]:
        """Return the edges of the steps that are allowed on either side of a campaign."""
        barred = np.add.outer(self.steps * np.arange(-1, 4), np.flatnonzero(~self.allowed)).ravel()
        before, after = barred[barred < pair[0]] + 1, barred[barred >= pair[1]]
        return before.max(initial=pair[0] - self.steps), after.min(initial=pair[1] + self.steps)

    def _cover(self, edges: Edges) -> Float[np.ndarray, "campaign step"]:
        since = edges[:, :, None] - np.arange(self.steps)
        return np.diff(since // self.steps + np.minimum(since % self.steps, 1), axis=1)[:, 0]

    def _point(self, shape: _Shape) -> Vector:
        return np.append(np.outer(shape.heights @ self._cover(shape.edges), self.highest), shape.others)

    def _improved(self, first: _Shape, rooms: list[tuple[float, float]] | None) -> _Shape:
        """Search from a shape. Its edges move within their `rooms`, or else stay where they are."""
        from scipy import optimize

        count, unit = len(first.heights), self.steps / 4

        def shape_at(z: Vector) -> _Shape:
            return _Shape(unit * z[: 2 * count].reshape(-1, 2), z[2 * count : 3 * count], z[3 * count :])

        @functools.lru_cache(2)
        def slopes(key: bytes) -> Slopes:
            shape = shape_at(np.frombuffer(key))
            values, jacobian = self.slopes(self._point(shape))
            limited, size = (
                np.isfinite(values) | (np.arange(len(values)) < len(values) - 1),
                jacobian.shape[1] - len(shape.others),
            )
            by_step = jacobian[limited, :size].reshape(-1, self.steps, len(self.highest)) @ self.highest
            by_edge = by_step[:, np.floor(shape.edges).astype(int) % self.steps] * np.outer(
                shape.heights, [-unit, unit]
            )
            parts = by_edge.reshape(len(by_step), -1), by_step @ self._cover(shape.edges).T, jacobian[limited, size:]
            return Slopes(np.nan_to_num(values[limited], nan=1e3), np.nan_to_num(np.hstack(parts)))

        z = np.concatenate([first.edges.ravel() / unit, first.heights, first.others])
        edges = (
            [(e, e) for e in z[: 2 * count]]
            if rooms is None
            else [np.divide(room, unit) for room in rooms for _ in range(2)]
        )
        order = np.diff(np.eye(len(z))[[*range(2 * count), 0]], axis=0)
        least = np.append(np.tile([1 / unit, 0], count)[:-1], -self.steps / unit)
        constraints = [
            {
                "type": "ineq",
                "fun": lambda z: -slopes(z.tobytes()).values[1:],
                "jac": lambda z: -slopes(z.tobytes()).jacobian[1:],
            }
        ]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # It clips its own steps to the bounds.
            found = optimize.minimize(
                lambda z: (slopes(z.tobytes()).values[0], slopes(z.tobytes()).jacobian[0]),
                z,
                jac=True,
                bounds=[*edges, *[(0, 1)] * count, *self.bounds],
                constraints=constraints
                + [{"type": "ineq", "fun": lambda z: order @ z - least, "jac": lambda z: order}] * (rooms is not None),
                method="SLSQP",
                options={"maxiter": _ITERATIONS, "ftol": 1e-5 if rooms else 1e-8},
            )
        return shape_at(found.x)._replace(**{} if rooms else {"edges": first.edges})

    def _checked(self, shape: _Shape) -> Summary | None:
        """Scale the rates until `thresholds` finds the limit or the budget just met."""
        problem, limit, budget = self.problem, self.options.limit, self.options.budget

        def point(scale: float) -> Vector:
            return self._point(shape._replace(heights=np.clip(scale * shape.heights, 0, 1)))[:-1]

        def excess(scale: float) -> float:
            scenarios = problem.applied(point(scale))
            return (
                float(problem.levels(scenarios).max() / limit if budget is None else problem.cost(scenarios) / budget)
                - 1
            )

        if (scale := _just_within(excess, 1e-3 if budget is None else -1e-3)) is None:
            return None
        scenarios, period = (
            problem.applied(point(scale)),
            float(problem.scenarios[0].get(f"{self.options.rate}.period")),
        )
        campaigns = [
            {
                "start": float(first % self.steps) / self.steps * period,
                "length": float(end - first) / self.steps * period,
            }
            | {"rate": (min(scale * height, 1) * self.highest).reshape(self.options.max_rate.shape).tolist()}
            for (first, end), height in zip(shape.edges, shape.heights, strict=True)
            if end > first and height > 1e-6
        ]
        return {
            "campaigns": sorted(campaigns, key=lambda campaign: campaign["start"]),  # type: ignore[arg-type, return-value]
            "cost": problem.cost(scenarios),
            "level": float(problem.levels(scenarios).max()),
            "values": {path: v.tolist() for path, v in values_of(problem.choices.slots, point(scale)).items()},
        }


def _just_within(excess: Callable[[float], float], step: float) -> float | None:
    """Return a scale near 1 at which `excess`, which a `step` lowers, is just below 0, or None if there is none."""
    here = excess(1.0)
    slope = (excess(1 + step) - here) / step
    if not slope * step < 0:
        return 1.0 if here <= -MARGIN else None
    for margin in (2, 20, 2000):
        if abs(change := (here + margin * MARGIN) / -slope) < 0.1 and excess(1 + change) <= -MARGIN:
            return 1 + change
    return 1.0 if here <= -MARGIN else None
