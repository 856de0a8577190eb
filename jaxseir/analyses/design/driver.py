"""`design`: the plan that makes one measure least, within limits on others."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxseir.analyses.causes import explained
from jaxseir.analyses.design.checks import check_purpose, for_scenario
from jaxseir.analyses.design.findings import Searched, design_of
from jaxseir.analyses.design.goal import HIGHEST, MEAN, Measure
from jaxseir.analyses.design.judge import Served
from jaxseir.analyses.design.optimality import budget_of
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.plan_search import PlanSearch
from jaxseir.analyses.design.result import Design, InfeasibleError
from jaxseir.analyses.design.robust import as_list, varied
from jaxseir.analyses.design.solution import solve
from jaxseir.core.solvers import Solver
from jaxseir.errors import ComputationError, InputError, warn
from jaxseir.periodic.thresholds import check_infections_are_known, prepare, thresholds
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import is_periodic, pinned, replaced, without_history
from jaxseir.scenario.paths import EACH_PLACE
from jaxseir.scenario.settings import end_of_data, warn_of_caveats
from jaxseir.scenario.solvers import with_solver
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.units import calendar_time
from jaxseir.words.designs import describe_conflicts
from jaxseir.xla import while_waiting

if TYPE_CHECKING:
    import optax

    from jaxseir.analyses.draws import Draws, FitResult
    from jaxseir.analyses.ranges import Range


@untraceable("jaxseir.measure")
@explained
@DesignOptions.documents
def design(
    scenario: Scenario | Sequence[Scenario],
    *,
    minimise: Measure | Mapping[Measure, float] | None = None,
    subject_to: Mapping[Measure, float] | None = None,
    horizon: float | str | None = None,
    start: object = None,
    curve: int | Sequence[float] | None = None,
    objective: Measure | None = None,
    constraint: str | None = None,
    limit: float | None = None,
    budget: float | None = None,
    eliminate: bool | None = None,
    steps: int | None = None,
    max_rate: object = None,
    floor: object = None,
    pulses: int | None = None,
    max_fraction: float | str | None = None,
    period: float | str | None = None,
    barred: Sequence[Sequence[float | str]] | None = None,
    free: Mapping[str, Sequence[float | str]] | None = None,
    prices: Mapping[str, float] | None = None,
    robust: Mapping[str, object] | None = None,
    rate: str | None = None,
    starts: int | None = None,
    seed: int | None = None,
    optimiser: "optax.GradientTransformation | str | None" = None,
    campaign: Mapping[str, object] | None = None,
    simple: bool | None = None,
    draws: "FitResult | None" = None,
    ranges: Mapping[str, Sequence[float | str]] | None = None,
    statistics: Mapping[str, str | float] | None = None,
    safe_share: float | None = None,
    samples: int | None = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> Design:
    """Find the plan that makes a measure least, such as deaths or cost, within limits on any others.

    By default it finds the least effort that keeps r0_sup at or below 0.99, by choosing a vaccination rate for each of
    52 equal parts of the forcing period. `minimise` and `subject_to` ask any other question, over a `horizon` or in
    the long run. It can also choose pulses, a campaign and any other values of the scenario, all together. The answer
    is checked by a separate and more accurate calculation before it is returned.

    Args:
        scenario: A scenario, which must be periodic unless there is a horizon. It may be a list of scenarios that
            differ only in their values. One plan must then serve them all, and the `[design]` section is the first's.
        draws: What `jaxseir.fit` returned, or the dataset in the `result.nc` of a fit. The plan is then shaped by half
            of the fit's draws, as `statistics` and `safe_share` say, and is checked on the other half.
        progress: A function that is called with the work that is done and its total. It is called only by searches that
            try several intervals or several sets of draws in turn.

    Returns:
        The design. Its `values` are what was chosen, by PATH, and its `scenario` has them filled in. It also holds what
            was `minimised`, all the `measures` that were named, and the `shadow_prices` of their limits. Under a limit
            on r0, the `guarantee` says whether the plan eliminates an infection that is already established.

    Raises:
        InputError: An option is not valid or contradicts another, or the scenario is not periodic and must be.
        ComputationError: No plan within the bounds meets the limits, in which case the error's attribute `closest` is
            the design that comes nearest. It is also raised if the measures cannot be computed.
    """
    call, scenarios = dict(locals()), as_list(scenario)
    if limit is not None and budget is not None and minimise is None:
        raise InputError(
            f"design is given both limit = {limit} and budget = {budget}. Give one, or say what to minimise."
        )
    warn_of_caveats(scenarios[0].settings["fit"].get("caveats", ()))
    asked = DesignOptions.asked(scenarios[0], call)
    if limit is not None and "minimise" not in asked:
        asked.pop("budget", None)
    if scenarios[0].places or EACH_PLACE in str(asked.get("free")):
        from jaxseir.analyses.design.allocation import spread_out

        scenarios = spread_out(scenarios, asked)
    if asked.get("horizon") is None:
        scenarios = list(map(without_history, scenarios))
    # A design of the long run needs a later start only to be rid of the tables and the campaigns that have ended.
    is_dated = asked.get("horizon") is not None or not is_periodic(scenarios[0])
    if is_dated and draws is None and (end := end_of_data(scenarios[0].settings, scenarios[0].start)) is not None:
        asked.setdefault("start", end)
    fitted = None if draws is None else _checked_draws(draws, scenarios, is_dated)
    given, scenarios = scenarios, _begun(scenarios, fitted, asked.get("start"))
    options = for_scenario(scenarios[0], asked)
    stated, first = _ranges(given[0], scenarios[0], options), pinned(scenarios[0])
    others = varied(list(map(without_history, scenarios)), options.robust)
    others += [first.set(each.changes(first, end)) for each in stated for end in (each.low, each.high)]
    solved = functools.partial(with_solver, solver=options.solver, years=options.horizon or math.inf, others=others)
    scenarios = list(map(solved, scenarios))
    if options.has_threshold or not options.follows_course:
        check_infections_are_known(scenarios[0])
    if options.curve:
        budget_of(options.terms)
    report = progress or (lambda done, total: None)
    if draws is not None or options.ranges:
        result = _over_draws(
            [replaced(each, solver=scenarios[0].solver) for each in given], fitted, stated, options, report
        )
    elif safe_share is not None or any(term.statistic not in (MEAN, HIGHEST) for term in options.terms):
        raise InputError(
            "design is given a safe_share or a quantile, but no draws for it to be a share of. Give draws or ranges."
        )
    else:
        result = design_of(_search(varied(scenarios, options.robust), options, None, report))
    if result.feasible and result.guarantee == "refuted" and (options.trades_with_threshold or result.limit):
        warn(f"The design is not safe. {result.guarantee_reason} Set design.eliminate = true for one that is.")
    if result.feasible:
        return result
    error = InfeasibleError(_shortfall(result))
    error.closest = result
    raise error


def _checked_draws(fit: "FitResult", scenarios: list[Scenario], is_dated: bool) -> "Draws":
    from jaxseir.analyses.draws import Draws

    return Draws.of(fit, scenarios[0], projects=is_dated and scenarios[0].model.memory.is_empty)


def _begun(scenarios: list[Scenario], fitted: "Draws | None", given: object) -> list[Scenario]:
    """Return the scenarios as they are when the plan begins."""
    start = None if given is None else calendar_time(given, "design.start")
    if fitted is not None and fitted.states is not None:
        return fitted.begun(scenarios[0], [None], start, "design.start")
    if start is None:
        return scenarios
    from jaxseir.analyses.today import advanced

    return advanced(scenarios, start, "design.start")


def _ranges(given: Scenario, begun: Scenario, options: DesignOptions) -> "tuple[Range, ...]":
    if not options.ranges:
        return ()
    from jaxseir.analyses.ranges import read_ranges

    return read_ranges([given, begun], options.ranges, "design.ranges")


def _over_draws(
    scenarios: list[Scenario],
    fit: "Draws | None",
    ranges: "tuple[Range, ...]",
    options: DesignOptions,
    progress: Callable[[int, int], None],
) -> Design:
    from jaxseir.analyses.design.assurance import assured, with_ranges

    if scenarios[1:]:
        raise InputError("design is given both draws and a list of scenarios. Give one scenario alone.")
    draws = with_ranges(scenarios[0], fit, ranges, options)
    assert draws is not None

    def search(members: list[Scenario], served: Served) -> Searched:
        return _search(members, options, served, lambda done, total: None)

    searched, (record, unseen) = assured(scenarios[0], draws, options, search, progress)
    return dataclasses.replace(design_of(searched), draws=record, unseen_levels=unseen)


def _search(
    scenarios: list[Scenario], options: DesignOptions, served: Served | None, progress: Callable[[int, int], None]
) -> Searched:
    """Return the best plan, or the one that comes closest. One start is the best constant plan, if that is sought."""
    search = PlanSearch(scenarios, options, served)
    problem, constant = search.problem(search.intervals[0], None), None
    check_purpose(problem.scenarios[0], options, [slot.path for slot in problem.choices.slots])
    first = problem.applied(problem.choices.starts[0])[0]
    if options.has_threshold and not first.model.is_proved and (cause := thresholds(problem.scenarios[0]).why_not_ok()):
        raise ComputationError(f"The thresholds could not be computed: {cause}")
    by_group = not (first.model.cohorts or System.of(first).is_large)
    with while_waiting([lambda: prepare(first, by_group=by_group)] if options.has_threshold else []):
        if problem.choices.constant:
            constant = solve(problem, options.terms, constant=True)
        is_a_start = (
            constant and constant.feasible and not (problem.choices.spare or search.plans or search.intervals[1:])
        )
        answer = search.answer(options.terms, constant.x if constant and is_a_start else None, progress)
    if constant and is_a_start and constant.minimised < answer.solution.minimised - 1e-5 * abs(constant.minimised):
        # Only a search that followed an unstable cycle can end above its own start.
        answer = answer._replace(solution=constant._replace(converged=False))
    if not (options.eliminate and answer.solution.feasible):
        return Searched(search, answer, constant, is_safe=True)
    from jaxseir.analyses.design.elimination import eliminating

    answer, is_safe = eliminating(search, answer)
    return Searched(search, answer, None, is_safe)


def _shortfall(closest: Design) -> str:
    """Say by how much the closest design fails, and what might help."""
    blocks = f"It is blocked by: {'; '.join(closest.blocking_bounds)}." if closest.blocking_bounds else ""
    reached = "that can be reached" if closest.converged else "found (the search did not converge)"
    remedy = "Widen the bounds, or raise the limit." if blocks else "No bound blocks it: choose something stronger."
    if closest.eliminate and not closest.conflicts:
        found = "No schedule within the bounds was found that leaves no endemic attractor"
        found += f", even at {closest.constraint} = {closest.levels.max():.7g}."
        remedy = "Widen the bounds, or choose something stronger."
    elif closest.goal:
        found = describe_conflicts(closest.summary())
        remedy = "Raise one of these limits" + (", or widen the bounds." if blocks else ".")
    elif closest.budget is not None:
        found = f"No schedule within the bounds costs {closest.budget:,.7g} or less."
        found += f" The lowest cost {reached} is {closest.cost:,.7g}."
        remedy = "Widen the bounds, or raise the budget."
    else:
        found = f"No schedule within the bounds keeps {closest.constraint} at or below {closest.limit:g}."
        found += f" The lowest {closest.constraint} {reached} is {closest.levels.max():.7g}."
    return " ".join(filter(None, [found, blocks, remedy]))
