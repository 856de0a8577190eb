"""The search for the cheapest plan of a programme.

Ages, intervals and months come in whole steps, and the forcing period changes with the interval, so there is no
gradient to follow among plans. For each interval they are tried one by one, and SciPy's SLSQP chooses the coverages of
each. Every trial is `screen`ed in one compiled kernel, whatever its interval.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxseir.analyses.design.choices import Slot, values_of
from jaxseir.analyses.design.costs import Costing, rounds_a_year
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.plans import Plan, Plans
from jaxseir.analyses.design.problem import generation_time
from jaxseir.arrays import PerLane, Rows, Scalar, Value
from jaxseir.campaigns import Campaign
from jaxseir.errors import ComputationError
from jaxseir.numerics.newton import Vector
from jaxseir.numerics.sqp import Slopes
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.screening import Screened, screen
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.system.alike import periodic_alike
from jaxseir.system.lean import for_one_period
from jaxseir.xla import compiled, lanes, on_every_core

#: Up to so many ranges of age, every one is tried. Past that the search goes from neighbour to neighbour.
EVERY_RANGE = 8
#: The finite difference, as a share of each variable's range, and the excess that counts as none.
_NUDGE, _FEASIBLE = 1e-5, 1e-7
_ITERATIONS = 25
#: A trial whose steps prove too long is screened again in so many times as many.
_REFINEMENTS = (1.0, 3.0, 9.0)


class Trial(NamedTuple):
    """A plan, or None for no new campaign, with its best values: the campaign's coverage, and then the free PATHs.

    `excess` is about the logarithm of r0 over the limit. If that cannot be brought to 0, the values make it least.
    """

    plan: Plan | None
    x: Vector
    cost: float
    excess: float
    converged: bool

    @property
    def feasible(self) -> bool:
        return self.excess <= _FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        return (0.0 if self.feasible else self.excess), self.cost


class PlanSearch:
    """One answer for all the scenarios. Without `plans`, each keeps its own campaigns."""

    def __init__(
        self, scenarios: list[Scenario], plans: Plans | None, options: DesignOptions, costing: Costing
    ) -> None:
        self.scenarios, self.plans, self.costing, self.divisor = scenarios, plans, costing, options.limit
        self.slots = tuple(Slot(path, np.shape(scenarios[0].get(path)), 0.0) for path in options.free)
        bounds = [options.free[slot.path] for slot in self.slots for _ in range(math.prod(slot.shape))]
        self.low, self.high = np.array([plans.coverage if plans else (0, 0), *bounds], float).T
        self._generation = generation_time(scenarios[0])
        self._width = 1 + int(np.sum(self.high > self.low))
        self._members: dict[float | None, list[Scenario]] = {None: list(map(for_one_period, scenarios))}
        if plans is not None:
            ages = next(plans.age_ranges())
            each = [s for every in plans.every for s in self.applied(Plan(every, *ages, 1), self.low)]
            alike, count = periodic_alike(each), len(scenarios)
            self._members = {every: alike[i * count : (i + 1) * count] for i, every in enumerate(plans.every)}

    def applied(self, plan: Plan | None, x: Vector) -> list[Scenario]:
        """Return the scenarios with a plan and its values filled in."""
        changes: dict[str, object] = {**values_of(self.slots, x[1:])}
        if self.plans is not None:
            changes["campaign"] = [] if plan is None else [self.plans.campaign(plan, x[0], self.scenarios[0].start)]
        return [scenario.set(changes) for scenario in self.scenarios]

    def best_of_each_interval(self, report: Callable[[int, int], None]) -> list[Trial]:
        """Return the best trial without a new campaign, and then that of each interval."""
        found = [self.solve(None)]
        intervals, done = self.plans.every if self.plans else (), iter(range(1, 10**6))

        def best(every: float) -> Trial:
            trial = self._best_at(every)
            report(next(done), len(intervals) + 1)
            return trial

        return found + on_every_core(best, intervals[::-1])[::-1]

    def _best_at(self, every: float) -> Trial:
        assert self.plans is not None
        ranges, months, solve = list(self.plans.age_ranges()), self.plans.months, functools.cache(self.solve)
        plans = [Plan(every, *ages, months[len(months) // 2]) for ages in ranges]
        if len(ranges) > EVERY_RANGE:  # Begin with the cheapest that is enough at full strength, or else the strongest.
            values = self._evaluate([(plan, self._strongest) for plan in plans])
            plans = [plans[np.lexsort((values[:, 0], np.maximum(values[:, 1:].max(axis=1), 0)))[0]]]
        best = min(map(solve, plans), key=lambda trial: trial.rank)
        while True:
            assert best.plan is not None
            # The month changes the cost next to nothing, so the best is the one that leaves least excess.
            dated = [best.plan._replace(month=month) for month in months]
            plan = dated[int(np.argmin(self._evaluate([(each, best.x) for each in dated])[:, 1:].max(axis=1)))]
            near = (
                self.plans.neighbours(plan)
                if len(ranges) > EVERY_RANGE
                else [Plan(every, *ages, plan.month) for ages in ranges]
            )
            better = min(map(solve, near), key=lambda trial: trial.rank)
            if not better.rank < best.rank:
                return best
            best = better

    @functools.cached_property
    def _strongest(self) -> Vector:
        """The corner of the bounds towards which r0 falls from their centre."""
        slope = self._slopes(None, (self.low + self.high) / 2, self.high > self.low).jacobian[1:].sum(axis=0)
        corner = self.high.copy()
        corner[self.high > self.low] = np.where(slope > 0, self.low[self.high > self.low], corner[self.high > self.low])
        return corner

    def solve(self, plan: Plan | None) -> Trial:
        """Return the cheapest values with which a plan keeps r0 within the `divisor`, or else the closest."""
        from scipy import optimize

        moving, x = (
            (self.high > self.low) & ((np.arange(len(self.low)) > 0) | (plan is not None)),
            self._strongest.copy(),
        )
        low, span = self.low[moving], (self.high - self.low)[moving]

        def point(z: Vector) -> Vector:
            x[moving] = low + span * np.clip(z, 0, 1)
            return x.copy()

        slopes = functools.cache(lambda z: self._slopes(plan, point(np.frombuffer(z)), moving))

        def at(z: Vector) -> Slopes:
            return slopes(np.asarray(z, float).tobytes())

        def worst(z: Vector) -> tuple[float, Vector]:
            row = 1 + int(np.argmax(at(z).values[1:]))
            return float(at(z).values[row]), at(z).jacobian[row]

        z, converged, box = (x[moving] - low) / span, True, [(0, 1)] * len(low)
        if len(z) and worst(z)[0] > 0:  # It ends at once where the strongest values are at that corner.
            z = optimize.minimize(worst, z, jac=True, bounds=box, method="L-BFGS-B", options={"maxfun": _ITERATIONS}).x
        if len(z) and worst(z)[0] <= 0:
            unit = np.abs(at(z).jacobian[0]).sum() or 1.0
            with warnings.catch_warnings(
                action="ignore", category=RuntimeWarning
            ):  # It clips its own steps to the bounds.
                found = optimize.minimize(
                    lambda z: (at(z).values[0] / unit, at(z).jacobian[0] / unit),
                    z,
                    jac=True,
                    bounds=box,
                    constraints={
                        "type": "ineq",
                        "fun": lambda z: -at(z).values[1:],
                        "jac": lambda z: -at(z).jacobian[1:],
                    },
                    method="SLSQP",
                    options={"maxiter": _ITERATIONS, "ftol": _FEASIBLE / 2},
                )
            converged, z = bool(found.success), found.x if worst(found.x)[0] <= _FEASIBLE else z
        return Trial(
            plan,
            point(np.where(np.abs(z - z.round()) < 1e-9, z.round(), z)),
            float(at(z).values[0]),
            worst(z)[0],
            converged,
        )

    def _slopes(self, plan: Plan | None, x: Vector, moving: np.ndarray) -> Slopes:
        """Return the cost and each scenario's excess, with their slopes in the `moving` values over their ranges."""
        steps = np.where(x > (self.low + self.high) / 2, -_NUDGE, _NUDGE)
        points = [x, *(x + steps * (self.high - self.low) * row for row in np.eye(len(x))[moving])]
        values = self._evaluate([(plan, each) for each in points])
        return Slopes(values[0], (values[1:] - values[0]).T / steps[moving])

    def _evaluate(self, trials: Sequence[tuple[Plan | None, Vector]]) -> Float[np.ndarray, "trial part"]:
        """Return the mean cost of each trial, followed by its excess in each scenario."""
        padded = [*trials, *[trials[-1]] * (-len(trials) % self._width)]
        found = np.zeros((len(padded), 1 + len(self.scenarios)))
        for first in range(0, len(padded), self._width):
            chunk, rows = padded[first : first + self._width], slice(first, first + self._width)
            x = np.stack([values[1:] for _, values in chunk], axis=-1)
            for number in range(len(self.scenarios)):
                stacked = jax.tree.map(
                    lambda *leaves: np.stack(leaves, -1), *(self._member(*each, number) for each in chunk)
                )
                for refinement in _REFINEMENTS:
                    given = stacked, x, np.full(self._width, self.divisor), np.asarray(refinement)
                    growth, cost = jax.device_get(_screened(self.slots, self.costing, *given))
                    if np.isfinite(growth).all():
                        break
                found[rows, 0] += cost / len(self.scenarios)
                found[rows, 1 + number] = growth * self._generation
        if not np.isfinite(found).all():
            raise ComputationError(
                "The disease-free state of a plan could not be found. Check that `thresholds` can solve the scenario "
                "at the bounds of design.free."
            )
        return found[: len(trials)]

    def _member(self, plan: Plan | None, x: Vector, number: int) -> Scenario:
        """Return one scenario as the kernel takes it, with a plan's campaign in place."""
        if self.plans is None:
            return replaced(self._members[None][number], start=0.0)
        member = self._members[self.plans.every[0] if plan is None else plan.every][number]
        own, clock = member.campaigns
        if plan is not None:
            given = self.plans.campaign(plan, x[0], 0.0)
            share = Campaign(x[0], ages=given["ages"]).reach(member.groups)
            own = dataclasses.replace(own, first=np.asarray(given["first"]), share=np.asarray(share))
        coverage = np.asarray(0.0 if plan is None else x[0])
        return replaced(member, start=0.0, campaigns=(dataclasses.replace(own, coverage=coverage), clock))


@functools.partial(compiled, static=(0, 1), effort="full")
def _screened(
    slots: tuple[Slot, ...], costing: Costing, scenarios: Scenario, x: Rows, divisor: PerLane, refinement: Scalar
) -> tuple[PerLane, Value]:
    """Return the growth of a trace and the cost, for a scenario and the values of the free PATHs in each lane."""
    scenarios = lanes.across(lambda scenario, x: scenario.set(values_of(slots, x)))(scenarios, x)
    period = lanes.across(lambda scenario: ForcingPeriod.of(scenario, 0.0)[0])(scenarios)
    found = screen(Linearised.of(scenarios), period, divisor, refinement)

    def cost(scenario: Scenario, found: Screened) -> Value:
        return costing.of_doses(found.immunised, found.given, rounds_a_year(scenario)) + costing.extras(scenario)

    return found.growth, lanes.across(cost)(scenarios, found)
