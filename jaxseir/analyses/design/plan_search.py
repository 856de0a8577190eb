"""The search for a design: whole-number choices are tried in turn, and the optimiser makes all the others.

Intervals, and a campaign's ages and month, have no gradient to follow. Without any such choice there is one trial.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design.attempt import Attempt, attempt, lagrangian_at
from jaxseir.analyses.design.choices import choices
from jaxseir.analyses.design.goal import Terms
from jaxseir.analyses.design.judge import Served
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.plans import Plan, Plans
from jaxseir.analyses.design.problem import Problem
from jaxseir.analyses.design.robust import check_alike
from jaxseir.analyses.design.solution import Solution, checked
from jaxseir.errors import InputError
from jaxseir.numerics.newton import Vector
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import is_periodic, pinned
from jaxseir.scenario.intervals import intervals_between, is_among_periods
from jaxseir.scenario.scenario import with_events
from jaxseir.schedules import Pulse, Steps, Table
from jaxseir.xla import on_every_core

#: Up to so many ranges of age, every one is tried in one month. From there the search goes from neighbour to neighbour.
_EVERY_RANGE = 8
_MOST_INTERVALS = 12
#: The share by which the grid may miss what is minimised, past which the search is made again with more care.
_MISLED = 1e-3

#: A value for each free PATH that is an interval among other periods.
Intervals = tuple[tuple[str, float], ...]


class Trial(NamedTuple):
    """The whole-number choices, of which the `plan` is None for no new campaign, and the search under them."""

    intervals: Intervals
    plan: Plan | None
    run: Attempt


class Answer(NamedTuple):
    """The accurate solution, the trial that it comes from, and the best trial at each interval."""

    solution: Solution
    best: Trial
    trials: list[Trial]


class PlanSearch:
    """One answer for all the scenarios. `fineness` multiplies the steps in which the infection is followed."""

    def __init__(
        self, scenarios: list[Scenario], options: DesignOptions, served: Served | None, fineness: int = 1
    ) -> None:
        self._scenarios = scenarios = list(map(pinned, scenarios))  # A plan acts from the start, and leaves beta alone.
        self._given, first = (scenarios, options, served), scenarios[0]
        self.plans = None if options.campaign is None else Plans.read(first, options.campaign, options.barred)
        self.intervals = _intervals(first, options)
        free = {path: bounds for path, bounds in options.free.items() if path not in dict(self.intervals[0])}
        self.options, self._fineness = dataclasses.replace(options, free=free), fineness
        check_alike(under := self._under(self.intervals[0], None), options)
        plans = [self.plans.first(every) for every in self.plans.every] if self.plans else [None]
        variants = [self._under(*each)[0] for each in itertools.product(self.intervals, plans)]
        coverage = self.plans.coverage if self.plans else None
        self._choices = {each: choices(self._under(each, None)[0], self.options, coverage) for each in self.intervals}
        #: The problem under the first whole-number choices, whose kernel serves all the others.
        self.first = Problem(under, self._choices[self.intervals[0]], self.options, served, variants, fineness)

    def problem(self, intervals: Intervals, plan: Plan | None) -> Problem:
        """Return the problem under some whole-number choices. No new campaign is one that covers nobody."""
        if self.plans is None and not intervals:
            return self.first
        found = self._choices[intervals]
        return self.first.under(self._under(intervals, plan), found if plan or not self.plans else found.uncovered())

    def answer(
        self, terms: Terms, first: Vector | None = None, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> Answer:
        """Return the best plan within the limits, or else the closest. One start is at the `first` choices, if given.

        The grid can mislead by steps that are too long, or by a cycle that the initial state does not lead to. The
        search is then made again, from the initial state at every plan, and then in finer steps.
        """
        found = self._answer(terms, first, progress)
        if self.options.follows_course and _is_misled(found) and not self.options.horizon and self.first.follows_cycle:
            self.first.follows_cycle = False
            found = min(found, self._answer(terms, first, progress), key=lambda each: each.solution.rank)
        if self.options.follows_course and _is_misled(found) and self._fineness < 16 and _has_settled(found.solution):
            finer = PlanSearch(*self._given, 4 * self._fineness)
            finer.first.follows_cycle = self.first.follows_cycle
            return min(finer.answer(terms, found.solution.x, progress), found, key=lambda each: each.solution.rank)
        return found

    def _answer(self, terms: Terms, first: Vector | None, progress: Callable[[int, int], None]) -> Answer:
        everies = (None, *self.plans.every) if self.plans else (None,)
        tasks, done = list(itertools.product(self.intervals, everies)), itertools.count(1)

        def best(task: tuple[Intervals, float | None]) -> Trial:
            intervals, every = task
            if every is None:
                trial = Trial(intervals, None, attempt(self.problem(intervals, None), terms, first))
            else:
                trial = self._best_campaign(terms, intervals, every)
            if tasks[1:]:
                progress(next(done), len(tasks) + 1)
            return trial

        # The first trial compiles the kernel. The longest intervals take longest, and so begin next.
        trials = [best(tasks[0]), *on_every_core(best, tasks[:0:-1])[::-1]]
        # A campaign that has come down to no coverage is none.
        chosen = min(trials, key=lambda each: (each.run.rank[0], each.run.rank[1] * (1 + 1e-7 * bool(each.plan))))
        return Answer(checked(chosen.run), chosen, trials)

    def _best_campaign(self, terms: Terms, intervals: Intervals, every: float) -> Trial:
        """Go from plan to plan at one interval, by turns in the month and in the ages, until none is better."""
        plans = self.plans
        assert plans is not None
        ranges, solved, promised = list(plans.age_ranges()), dict[Plan, Attempt](), dict[tuple[Plan, Plan], float]()

        def rank(plan: Plan) -> tuple[float, float]:
            if plan not in solved:
                nearest = min(solved.values(), key=lambda run: run.rank).x if solved else None
                solved[plan] = attempt(self.problem(intervals, plan), terms, nearest)
            return solved[plan].rank

        def promise(plan: Plan, known: Plan) -> float:
            if (plan, known) not in promised:
                promised[plan, known] = lagrangian_at(self.problem(intervals, plan), solved[known])
            return promised[plan, known]

        def best_month(known: Plan, months: tuple[int, ...]) -> Plan:
            """Take the most promising of some months, and go on from there to a neighbour while that is more so."""
            dated = known
            while True:
                others = [dated, *(known._replace(month=month) for month in months)]
                before, dated = dated, min(others, key=lambda plan: promise(plan, known))
                at = plans.months.index(dated.month)
                near = plans.months[at - 1], plans.months[(at + 1) % len(plans.months)]
                if dated == before and months == near:
                    return dated
                months = near

        near = [Plan(every, *ages, plans.months[len(plans.months) // 2]) for ages in ranges]
        if len(ranges) > _EVERY_RANGE:
            rank(middle := near[len(near) // 2])
            near = [middle, min(near, key=lambda plan: promise(plan, middle))]
        best, months = min(near, key=rank), plans.months[:: max(len(plans.months) // 4, 1)]
        while True:
            dated, months = best_month(best, months) if plans.months[1:] else best, ()
            better = min(plans.neighbours(dated), key=rank)
            if not rank(better) < rank(best):
                return Trial(intervals, best, solved[best])
            best = better

    def planned(self, answer: Answer, scenarios: list[Scenario]) -> list[Scenario]:
        """Return other scenarios with an answer filled in."""
        values = answer.solution.run.problem.choices.values(answer.solution.x)
        return [each.set(values) for each in self._under(*answer.best[:2], list(map(pinned, scenarios)))]

    def _under(self, intervals: Intervals, plan: Plan | None, others: list[Scenario] | None = None) -> list[Scenario]:
        changes = {**({} if self.plans is None else {"campaign": []}), **dict(intervals)}
        found = [_prepared(each.set(changes) if changes else each, self.options) for each in others or self._scenarios]
        if self.plans is None:
            return found
        campaign = self.plans.campaign(plan or self.plans.first(self.plans.every[0]), 0.0, found[0].start)
        return [each.set({"campaign": [campaign]}) for each in found]


def _intervals(scenario: Scenario, options: DesignOptions) -> list[Intervals]:
    """List the combinations of free intervals that keep their place in the seasons. Without any there is one."""
    for path in options.free:
        if options.campaign is not None and resolve(scenario, path).campaign is not None:
            raise InputError(
                f"design.free.{path}: design.campaign replaces the scenario's campaigns. Remove one of the two."
            )
    paths = [path for path in options.free if is_among_periods(scenario, path)]
    values = [intervals_between(scenario, path, *options.free[path]) for path in paths]
    has_others = len(paths) < len(options.free) or options.steps or options.pulses or options.campaign is not None
    if not 0 < (count := math.prod(map(len, values))) <= _MOST_INTERVALS or not has_others:
        raise InputError(
            f"design.free.{paths[0]} holds {count} intervals that fit the other periods. Give 1 to "
            f"{_MOST_INTERVALS}, and free the coverage too, or choose the campaign with [design.campaign]."
        )
    return [tuple(zip(paths, each, strict=True)) for each in itertools.product(*values)]


def _is_misled(found: Answer) -> bool:
    run, solution = found.best.run, found.solution
    if run.closest or not solution.feasible:
        return run.closest == solution.feasible
    return not abs(solution.minimised - run.value) <= _MISLED * max(abs(solution.minimised), run.scale)


def _has_settled(solution: Solution) -> bool:
    """Return whether every scenario is followed over a horizon or on a cycle, so that the grid ought to agree."""
    problem = solution.run.problem
    return all(problem.judge.course(each).periods != 0 for each in problem.applied(solution.x))


def _prepared(scenario: Scenario, options: DesignOptions) -> Scenario:
    """Return the scenario with empty steps and pulses of the kind to be chosen, in place of its own."""
    reach, own = (1.0, None) if scenario.pulse is None else (scenario.pulse.reach, float(scenario.pulse.period))
    if options.steps:
        scenario = scenario.set({options.rate: 0})
    if options.pulses:
        scenario = with_events(scenario, None, scenario.campaigns)
    period, rates = options.period or float(scenario.forcing_period if is_periodic(scenario) else 1), options.steps
    if rates and options.horizon and not (options.period or options.has_threshold):
        times = scenario.start + np.arange(rates) / rates * options.horizon
        scenario = scenario.set({options.rate: Table(tuple(times), np.zeros((rates, *scenario.grid)))})
    elif rates:  # A threshold is that of the plan repeated for ever.
        repeat = options.period or options.horizon or period
        scenario = scenario.set({options.rate: Steps(np.zeros((rates, *scenario.grid)), repeat)})
    if options.pulses:
        nothing = np.zeros(options.pulses)
        scenario = with_events(
            scenario, Pulse(nothing, options.period or own or period, nothing, reach), scenario.campaigns
        )
    return scenario
