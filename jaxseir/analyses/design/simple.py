"""The best simple plans beside an optimum whose rate changes at every step: one campaign, and two.

A campaign here is one rate over some consecutive steps. So a simple plan keeps to the same bounds as the optimum, and
the optimum's compiled function serves for it too. The cost and the constraints are nearly linear in the rates. Their
linearisation therefore ranks every placing of one campaign at once, and the best is then tried. Where that fails, the
campaign may move only half as far, as in a trust-region method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.design.attempt import MARGIN
from jaxseir.analyses.design.choices import values_of
from jaxseir.analyses.design.merit import Goal
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.problem import Problem
from jaxseir.numerics.newton import Vector
from jaxseir.numerics.sqp import Slopes
from jaxseir.summaries import Summary
from jaxseir.xla import on_every_core

#: A campaign begins and ends at one of so many places in the period, or fewer if there are many constraints.
_PLACES, _MOST_WORK = 52, 2e6
#: As one campaign moves, the other's rate is tried at these multiples of what it is.
_FACTORS = (0.25, 0.5, 0.7, 0.85, 0.94, 0.98, 1, 1.02, 1.06, 1.2, 1.5)
#: A move must gain the first share of the cost, and a second campaign the second.
_GAIN, _WORTH_IT = 1e-5, 1e-3
_MOST_MOVES, _CORRECTIONS = 16, 4


class _Campaign(NamedTuple):
    """The number of a placing, and the rate as a share of the highest."""

    placing: int
    height: float


class _Tried(NamedTuple):
    """Campaigns that meet the limit or the budget, their cost or excess, and the linearisation at a `profile`."""

    campaigns: tuple[_Campaign, ...]
    score: float
    linear: Slopes
    profile: Float[np.ndarray, " step"]


def simple_plans(problem: Problem, options: DesignOptions, optimum: Vector, cost: float, level: float) -> list[Summary]:
    """Return the best plan found with one campaign, and with two, beside an optimum of this `cost` and `level`.

    Anything else that the design chose stays as it is in the optimum.
    """
    family = _Family(problem, options, optimum, cost, level)

    def best(starts: list[_Tried | None]) -> _Tried | None:
        return min(
            on_every_core(family.improved, list(filter(None, starts))), key=lambda each: each.score, default=None
        )

    one = best([family.tried((), placing) for placing in family.first_placings()])
    halves = ([family.peak_of_optimum()] if len(family.edges) else []) + ([one] if one else [])
    two = best([family.moved(half, 1, family.steps) for half in halves])
    plans = list(filter(None, [one, None if one and two and two.score > one.score - _WORTH_IT else two]))
    return [plan | {"extra_cost": plan["cost"] / cost - 1} for plan in filter(None, map(family.checked, plans))]


class _Family:
    """The schedules that one or two campaigns can make. Each shares its rate among the groups as the optimum does."""

    def __init__(self, problem: Problem, options: DesignOptions, optimum: Vector, cost: float, level: float) -> None:
        self.problem, self.options, self.steps = problem, options, options.steps
        size = self.steps * options.max_rate.size
        rates = optimum[:size].reshape(self.steps, -1)
        self.highest = rates.sum(axis=0) / np.max(rates.sum(axis=0) / np.maximum(options.max_rate.ravel(), 1e-300))
        self.optimum, self.others = rates.sum(axis=1) / self.highest.sum(), optimum[size:]
        # The objective is the cost as a share of the optimum's, and the only constraints hold the threshold's level.
        is_cost = np.array([not term.is_threshold for term in options.terms])
        sizes, no_slope = np.where(is_cost, cost, level), np.zeros(problem.variables)
        self.slopes = problem.slopes(
            Goal(is_cost / cost, no_slope, sizes, sizes, np.zeros(2, bool), np.arange(len(optimum)))
        )
        self.budget = None if options.budget is None else options.budget / cost

        places = int(min(self.steps, _PLACES, max((_MOST_WORK / problem.constraints) ** 0.5, 4)))
        edges = np.unique(np.arange(2 * places + 1) * self.steps // places)
        first, end = np.array([(a, b) for a in edges[:places] for b in edges if a < b < a + self.steps + (a == 0)]).T
        covers = (np.arange(self.steps) - first[:, None]) % self.steps < (end - first)[:, None]
        allowed = problem.choices.box.high[0, :size].reshape(rates.shape).any(axis=1)
        fits = ~(covers & ~allowed).any(axis=1)
        #: The step at which each placing begins and that at which it ends, and the steps that it covers.
        self.edges: Int[np.ndarray, "placing 2"] = np.column_stack([first, end])[fits]
        self.covers: Bool[np.ndarray, "placing step"] = covers[fits]

    def first_placings(self) -> list[int]:
        """Return the placing that is nearest to the optimum by least squares, and the longest."""
        lengths = self.covers.sum(axis=1)
        if not len(lengths):
            return []
        return list({int(np.argmax((self.covers @ self.optimum) ** 2 / lengths)), int(np.argmax(lengths))})

    def peak_of_optimum(self) -> _Tried:
        """Return the campaign that is nearest to where the optimum is above its mean, as half of a plan."""
        lengths, above = self.covers.sum(axis=1), np.maximum(self.optimum - self.optimum.mean(), 0)
        placing = int(np.argmax((self.covers @ above) ** 2 / lengths))
        campaign = _Campaign(placing, float(self.covers[placing] @ self.optimum / lengths[placing]))
        return self._at((campaign,), self.optimum)._replace(score=np.inf)

    def improved(self, best: _Tried) -> _Tried:
        """Move each campaign in turn, for as long as that helps."""
        reach = [self.steps // 2] * len(best.campaigns)
        for move in range(_MOST_MOVES * len(reach)):
            if not reach[which := move % len(reach)]:
                continue
            found = self.moved(best, which, reach[which])
            if found and found.score < best.score - _GAIN:
                best, reach = found, [max(each, 1) for each in reach]
            else:
                reach[which] //= 4 if reach[which] > 4 else 2
        return best

    def moved(self, now: _Tried, which: int, reach: int) -> _Tried | None:
        """Try the placing of one campaign, within `reach` steps of its own, that the linearisation ranks best."""
        kept, near = now.campaigns[:which] + now.campaigns[which + 1 :], np.arange(len(self.edges))
        if which < len(now.campaigns):
            apart = (self.edges - self.edges[now.campaigns[which].placing]) % self.steps
            near = near[(np.minimum(apart, self.steps - apart) <= reach).all(axis=1)]
        effects, choices = self.covers[near] @ now.linear.jacobian.T, []
        for factor in _FACTORS if kept else (1,):
            others = tuple(each._replace(height=min(factor * each.height, 1)) for each in kept)
            scores = self._needed(now, others, near, effects)[1]
            choices.append((scores.min(), others, int(near[scores.argmin()])))
        score, others, placing = min(choices)
        found = self.tried(others, placing, now) if score < now.score - _GAIN else None
        return found and found._replace(campaigns=(*others[:which], found.campaigns[-1], *others[which:]))

    def tried(self, others: tuple[_Campaign, ...], placing: int, near: _Tried | None = None) -> _Tried | None:
        """Add a campaign to the `others`, at the rate that just meets the limit or the budget, if there is one."""
        cover = self.covers[[placing]]
        near = near or self._at((_Campaign(placing, min(self.optimum.sum() / cover.sum(), 1)),))
        for _ in range(_CORRECTIONS):
            height, score = self._needed(near, others, np.array([placing]), cover @ near.linear.jacobian.T)
            if not np.isfinite(score[0]):
                return None
            near = self._at((*others, _Campaign(placing, float(height[0]))))
            values = near.linear.values
            if abs(values[1:].max() if self.budget is None else values[0] - self.budget) < _GAIN / 2:
                return near
        return None

    def checked(self, plan: _Tried) -> Summary | None:
        """Scale the rates until `thresholds` finds the limit or the budget just met, and describe the plan."""
        problem, budget = self.problem, self.options.budget

        def point(scale: float) -> Vector:
            return self._point(np.minimum(scale * self._profile(plan.campaigns), 1))

        def excess(scale: float) -> float:
            each = problem.applied(point(scale))
            return problem.judge.figure(each, self.options.terms[1].measure) / self.options.terms[1].limit - 1

        if (scale := _just_within(excess, 1e-3 if budget is None else -1e-3)) is None:
            return None
        step = float(problem.scenarios[0].get(f"{self.options.rate}.period")) / self.steps
        campaigns = [
            {"start": first * step, "length": (end - first) * step}
            | {"rate": (min(scale * height, 1) * self.highest).reshape(self.options.max_rate.shape).tolist()}
            for (first, end), height in sorted((self.edges[placing].tolist(), h) for placing, h in plan.campaigns)
        ]
        scenarios = problem.applied(point(scale))
        return {
            "campaigns": campaigns,
            "cost": problem.judge.figure(scenarios, self.options.objective),
            "level": problem.judge.figure(scenarios, self.options.constraint),
            "values": {path: v.tolist() for path, v in values_of(problem.choices.slots, point(scale)).items()},
        }

    def _profile(self, campaigns: tuple[_Campaign, ...]) -> Float[np.ndarray, " step"]:
        return sum((height * self.covers[placing] for placing, height in campaigns), np.zeros(self.steps))

    def _point(self, profile: Float[np.ndarray, " step"]) -> Vector:
        return np.append(np.outer(profile, self.highest), self.others)

    def _at(self, campaigns: tuple[_Campaign, ...], profile: Float[np.ndarray, " step"] | None = None) -> _Tried:
        profile = self._profile(campaigns) if profile is None else profile
        x = self._point(profile)
        values, jacobian = self.slopes(np.append(x, np.zeros(self.problem.variables - len(x))))
        values, jacobian = values[values > -np.inf], jacobian[values > -np.inf, : len(x) - len(self.others)]
        by_step = jacobian.reshape(len(values), self.steps, -1) @ self.highest
        return _Tried(
            campaigns, float(values[0] if self.budget is None else values[1:].max()), Slopes(values, by_step), profile
        )

    def _needed(
        self,
        now: _Tried,
        others: tuple[_Campaign, ...],
        placings: Int[np.ndarray, " placing"],
        effects: Float[np.ndarray, "placing part"],
    ) -> tuple[Vector, Vector]:
        """Return the height that each placing needs beside the `others`, and its score, by the linearisation."""
        base = self._profile(others)
        without = now.linear.values + now.linear.jacobian @ (base - now.profile)
        room = 1 - (self.covers[placings] * base).max(axis=1)
        with np.errstate(all="ignore"):
            if self.budget is None:
                heights = np.max(np.where(effects[:, 1:] < 0, -without[1:] / effects[:, 1:], 0), axis=1)
            else:
                heights = (self.budget - without[0]) / effects[:, 0]
            values = without + heights[:, None] * effects
        excess = values[:, 1:].max(axis=1)
        valid = (heights > 0) & (heights <= room) & (self.budget is not None or excess < 1e-9)
        return heights, np.where(valid, values[:, 0] if self.budget is None else excess, np.inf)


def _just_within(excess: Callable[[float], float], step: float) -> float | None:
    """Return a scale near 1 at which `excess`, which a `step` lowers, is just below 0, or None if there is none."""
    here = excess(1.0)
    slope = (excess(1 + step) - here) / step
    for margin in (2, 20, 2000) if slope * step < 0 else ():
        if abs(change := (here + margin * MARGIN) / -slope) < 0.1 and excess(1 + change) <= -MARGIN:
            return 1 + change
    return 1.0 if here <= -MARGIN else None
