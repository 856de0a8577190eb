"""A search's answer as a `Design`: its plan, its accurate measures, and what it is set beside."""

from typing import NamedTuple

import numpy as np

from jaxseir.analyses.design import compare, optimality
from jaxseir.analyses.design.choices import COVERAGE, barred_within, without_plan
from jaxseir.analyses.design.goal import minimised, name_of
from jaxseir.analyses.design.judge import Judge, level_of
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.plan_search import Answer, PlanSearch, Trial
from jaxseir.analyses.design.result import Design
from jaxseir.analyses.design.simple import simple_plans
from jaxseir.analyses.design.solution import Solution
from jaxseir.analyses.measures.counting import OUTBREAKS
from jaxseir.analyses.thresholds.guarantee import guarantee
from jaxseir.errors import ComputationError, warn
from jaxseir.periodic.thresholds import without_multiplier
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.summaries import Summary
from jaxseir.system.system import System
from jaxseir.words.designs import describe_goal

#: A plan is said to postpone the epidemic if more than this share of what it prevents comes later.
_POSTPONES = 0.5


class Searched(NamedTuple):
    """A search and its answer, the best `constant` plan if one was sought, and whether `eliminate` succeeded."""

    search: PlanSearch
    answer: Answer
    constant: Solution | None
    is_safe: bool

    @property
    def solution(self) -> Solution:
        return self.answer.solution

    def planned(self, scenarios: list[Scenario]) -> list[Scenario]:
        return self.search.planned(self.answer, scenarios)


def design_of(searched: Searched) -> Design:
    """Return all that is reported of a search."""
    search, answer, solution, options = searched.search, searched.answer, searched.solution, searched.search.options
    problem, terms, figures = solution.run.problem, options.terms, solution.figures
    if not np.isfinite(list(figures.values())).all():
        cause = without_multiplier(problem.applied(solution.x)[0]).why_not_ok() if options.has_threshold else None
        raise ComputationError(f"The design could not be checked: {cause or 'simulate cannot solve its plan.'}")
    values, scenarios = _plan(answer, options)
    feasible = searched.is_safe and all(figures[term.name] <= term.limit for term in terms)
    asked: Summary = {
        "minimise": {term.name: term.weight for term in terms if term.weight},
        "subject_to": {term.name: term.limit for term in terms if term.is_limited},
        "horizon": options.horizon,
    }
    fields: Summary = {"guarantee": None, "guarantee_reason": None, "levels": np.zeros(0), "rate": options.rate}
    fields |= dict.fromkeys(("r0", "r0_sup", "outbreak_probability", "doses_per_year", "doses_given_per_year"))
    fields |= _thresholds(problem.judge, problem.applied(solution.x)) if options.has_threshold else {}
    fields |= _course(solution, scenarios[0]) if options.follows_course else {}
    fields |= _beside_simpler(searched, values, feasible=feasible)
    objective, threshold = options.term(options.objective), options.term(options.constraint)
    span = float(scenarios[0].forcing_period) if options.has_threshold or not options.horizon else None
    return Design(
        **fields,
        **asked,
        goal=None if options.trades_with_threshold else describe_goal(asked | {"statistics": options.statistics}),
        minimised=solution.minimised,
        measures=figures,
        objective=options.objective if isinstance(options.objective, str) else "custom",
        constraint=options.constraint if options.has_threshold else None,
        limit=threshold.limit if threshold.is_limited else None,
        budget=options.budget,
        cost=figures.get(objective.name),
        feasible=feasible,
        converged=solution.converged,
        eliminate=options.eliminate,
        optimality=optimality.residual(solution.run),
        shadow_prices={} if options.eliminate else optimality.shadow_prices(solution),
        conflicts={} if solution.feasible else optimality.conflicts(search, solution),
        curve=optimality.curve(search, solution, options.curve) if options.curve else [],
        starts=len(problem.choices.starts),
        agreeing_starts=optimality.agreeing_starts(solution.run),
        blocking_bounds=optimality.blocking_bounds(search, answer),
        campaign=None if answer.best.plan is None else _row(answer, answer.best),
        alternatives=[_row(answer, trial) for trial in answer.trials] if answer.trials[1:] else [],
        values=values,
        scenarios=[replaced(each, solver=None) for each in scenarios],
        _barred=barred_within(options.barred, span) if span and not options.follows_course else np.zeros((0, 2)),
    )


def _plan(answer: Answer, options: DesignOptions) -> tuple[dict[str, np.ndarray], list[Scenario]]:
    """Return what was chosen, by PATH, and the scenarios with it filled in."""
    problem, plan = answer.solution.run.problem, answer.best.plan
    values = problem.choices.values(answer.solution.x)
    if options.pulses:
        dates = values["pulse.at"] if options.horizon else values["pulse.at"] % problem.scenarios[0].get("pulse.period")
        values |= {"pulse.fraction": values["pulse.fraction"][np.argsort(dates)], "pulse.at": np.sort(dates)}
    scenarios = [each.set(values) for each in problem.scenarios]
    if plan is not None:
        keys = ["every", "first", "coverage", *(["ages"] if plan.from_age is not None else [])]
        values |= {f"campaign[0].{key}": scenarios[0].get(f"campaign[0].{key}") for key in keys}
    elif options.campaign is not None:
        del values[COVERAGE]
        scenarios = [each.set({"campaign": []}) for each in scenarios]
    return {path: np.asarray(value) for path, value in (values | dict(answer.best.intervals)).items()}, scenarios


def _thresholds(judge: Judge, scenarios: list[Scenario]) -> Summary:
    """Return the fields that `thresholds` and the guarantee give. Where r0_sup is slow, it must be named."""
    options = judge.options
    is_slow = scenarios[0].model.cohorts is not None or System.of(scenarios[0]).is_large
    by_group = not is_slow or options.names("r0_sup")
    found = [without_multiplier(each, judge.tolerance, by_group=by_group) for each in scenarios]
    chances = [level_of(each, OUTBREAKS) for each in scenarios if options.names(OUTBREAKS)]
    levels = chances if options.constraint == OUTBREAKS else [getattr(each, options.constraint) for each in found]
    standings = []
    for scenario in scenarios:
        standings.append(guarantee(scenario))
        if standings[-1].status == "refuted":
            break
    worst = max(standings, key=lambda each: ("holds", "unknown", "refuted").index(each.status))
    return {
        "guarantee": worst.status,
        "guarantee_reason": worst.reason,
        "r0_sup": None if found[0].r0_sup is None else float(np.max(np.array([each.r0_sup for each in found]))),
        "r0": float(np.max([each.r0 for each in found])),
        "doses_per_year": float(np.mean([each.doses_per_year for each in found])),
        "doses_given_per_year": float(np.mean(np.array([each.doses_given_per_year for each in found]))),
        "outbreak_probability": max(chances, default=None),
        "levels": np.array(levels, float),
    }


def _course(solution: Solution, shown: Scenario) -> Summary:
    """Return the fields that need the course of the infection, and warn where its measures could mislead."""
    from jaxseir.analyses.design.outlook import Outlook
    from jaxseir.system.pyramid import has_ageing

    problem, judge, terms = solution.run.problem, solution.run.problem.judge, solution.run.terms
    planned, harms = problem.applied(solution.x)[0], [term for term in terms if term.is_harm]
    choices = problem.choices if judge.options.campaign is None else problem.choices.uncovered()
    without = [without_plan(each, judge.options, choices) for each in problem.scenarios]
    course, outlook = judge.course(planned), Outlook.of(judge, planned, without[0])
    fields: Summary = {"measures_without": judge.figures(without, harms), "_outlook": outlook}
    aims = [term for term in terms if term.weight]
    if has_ageing(planned) and np.isfinite(course.peak):
        from jaxseir.analyses.blurring import check_blur

        check_blur(planned, [term.name for term in harms], judge.options.horizon)
    if solution.feasible and all(term.is_harm for term in aims):
        unplanned = minimised(aims, fields["measures_without"])
        if 0 < unplanned * (1 - 1e-6) <= solution.minimised:
            warn("The plan does no better than none. Either nothing chosen can help, or design.starts is too low.")
    if judge.options.horizon:
        share, years = outlook.postponed() if harms else (0.0, 0.0)
        if share > _POSTPONES:
            warn(
                f"The plan pushes the epidemic past the horizon: {min(share, 1):.0%} of the infection that it prevents "
                f"comes in the {years:g} years after it ends. Lengthen design.horizon, or leave it out."
            )
        return fields | {"postponed": share}
    if not course.periods:
        error = np.max(course.errors / np.maximum(np.abs(course.totals), 1e-300), initial=0)
        warn(
            "Under this plan the infection settles on no stable cycle, so its measures are long averages, with a "
            f"standard error of up to {error:.2%}. The search followed an unstable cycle, and a better plan may exist."
        )
    elif all(
        value < 1e-9 * float(np.sum(shown.parameters["population"])) for value in fields["measures_without"].values()
    ):
        warn("In the long run the infection dies out even without a plan. For an outbreak, give design.horizon.")
    return fields | {"cycle_periods": int(course.periods or 0)}


def _beside_simpler(searched: Searched, values: dict[str, np.ndarray], *, feasible: bool) -> Summary:
    """Return the fields that set the answer beside a constant plan, newborn vaccination alone and simple plans."""
    search, solution, options = searched.search, searched.solution, searched.search.options
    problem, fields = solution.run.problem, Summary()
    if (constant := searched.constant) is not None and constant.feasible:
        chosen = constant.run.problem.choices.values(constant.x, spare=True)
        plan = {"minimised": constant.minimised, "measures": constant.figures}
        fields["constant_plan"] = plan | {"values": {path: value.tolist() for path, value in chosen.items()}}
    if feasible and np.any(problem.choices.places >= 0) and (searched.answer.best.plan or not search.plans):
        from jaxseir.analyses.design.allocation import beside_rules

        return fields | {"allocation": beside_rules(solution)}
    if not options.trades_with_threshold or problem.scenarios[0].places:
        return fields
    if search.plans or problem.scenarios[0].model.cohorts:  # Each search for a constant would take as long again.
        return {"rate": options.rate if options.steps else ""}
    cost, reached = (solution.figures[name_of(each)] for each in (options.objective, options.constraint))
    level = options.limit if options.budget is None else reached
    fields["critical_coverage"] = compare.coverage(problem, options, "r0", 1.0)
    fields["matching_coverage"] = compare.coverage(problem, options, options.constraint, level)
    if (rate := compare.constant_rate(problem, options)) is not None:
        steady = [compare.with_constant_rate(each, options, rate) for each in problem.scenarios]
        figures = problem.judge.figures(steady, options.terms)
        fields |= {"constant_rate": rate, "constant_rate_cost": figures[name_of(options.objective)]}
        fields["constant_rate_level"] = figures[options.constraint]
        fields["constant_plan"] = {"minimised": figures[options.terms[0].name], "measures": figures}
        fields["constant_plan"]["values"] = {options.rate: rate}
    # Two steps are a simple plan already. A plan that only meets the limit is no answer to `eliminate`.
    simplify = options.simple and options.steps > 2 and problem.smooth and feasible and not options.eliminate
    simplify = simplify and not (problem.outline.entries or searched.answer.best.intervals)
    if simplify and level > 0 and values[f"{options.rate}.values"].any():
        fields["simple_plans"] = simple_plans(problem, options, solution.x, cost, level)
    return fields


def _row(answer: Answer, trial: Trial) -> Summary:
    """Describe the best plan under some whole-number choices. Only the answer's own numbers have been checked."""
    is_best, problem, options = trial is answer.best, trial.run.problem, trial.run.problem.options
    x = answer.solution.x if is_best else trial.run.x
    values = {path: value.tolist() for path, value in problem.choices.values(x).items()}
    row = dict.fromkeys(("every", "month", "ages")) if trial.plan is None else trial.plan.describe()
    feasible = answer.solution.feasible if is_best else not trial.run.rank[0]
    figures = answer.solution.figures if is_best else problem.figures(trial.run.goal, trial.run.point)
    if options.campaign is not None:
        people = problem.scenarios[0].parameters["population"].reshape(np.size(values[COVERAGE]), -1).sum(axis=1)
        each = np.ravel(values.pop(COVERAGE))
        coverage, row = float(each @ (people / people.sum())), row | ({"by_place": True} if np.ptp(each) > 5e-4 else {})
        row["coverage"], values = None if trial.plan is None else coverage, values | dict(trial.intervals)
    else:
        row = Summary(every=trial.intervals[0][1])
        row["level"] = problem.judge.figure(problem.applied(x), options.constraint) if options.has_threshold else None
    cost, least = figures.get(name_of(options.objective)), minimised(options.terms, figures)
    return row | {"values": values, "cost": cost, "minimised": least, "feasible": feasible}
