"""`design`: the cheapest vaccination that keeps infection out, or the best that a budget buys."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxseir.analyses.causes import explained
from jaxseir.analyses.design import compare
from jaxseir.analyses.design.assurance import assured
from jaxseir.analyses.design.choices import barred_within, choices, prepared, values_of
from jaxseir.analyses.design.elimination import eliminating
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.problem import CHECK_TOLERANCE, Problem
from jaxseir.analyses.design.programme import design_programme
from jaxseir.analyses.design.result import Design, InfeasibleError, checked_fields
from jaxseir.analyses.design.robust import as_list, check_alike, varied
from jaxseir.analyses.design.simple import simple_plans
from jaxseir.analyses.design.solution import Solution, cheapest, lowest
from jaxseir.analyses.draws import Draws
from jaxseir.arrays import Scalar
from jaxseir.core.solvers import Solver
from jaxseir.errors import ComputationError, InputError, warn
from jaxseir.periodic.thresholds import check_infections_are_known, prepare, thresholds
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.intervals import intervals_between, is_among_periods
from jaxseir.scenario.settings import warn_of_caveats
from jaxseir.scenario.solvers import with_solver
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.xla import while_waiting

if TYPE_CHECKING:
    import optax

    from jaxseir.analyses.draws import FitResult

#: Each interval is a design of its own, with its own kernels.
_MOST_INTERVALS = 12


@untraceable("jaxseir.measure")
@explained
@DesignOptions.documents
def design(
    scenario: Scenario | Sequence[Scenario],
    *,
    objective: str | Callable[[Scenario], Scalar] | None = None,
    constraint: str | None = None,
    limit: float | None = None,
    budget: float | None = None,
    eliminate: bool | None = None,
    steps: int | None = None,
    max_rate: object = None,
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
    safe_share: float | None = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> Design:
    """Find the cheapest periodic vaccination schedule that keeps a reproduction number at or below a limit.

    With a `budget`, it finds instead the schedule that brings the reproduction number lowest at that cost. By default
    it chooses a vaccination rate for each of 52 equal parts of the forcing period. It can also choose pulses, a
    campaign, or any other values of the scenario. The answer is checked with `thresholds` before it is returned.

    Args:
        scenario: A periodic scenario, or a list of scenarios that differ only in their values. One schedule must then
            meet the limit in all of them, and the `[design]` section is that of the first.
        draws: What `jaxseir.fit` returned, or the dataset in the `result.nc` of a fit. The schedule is then made to
            meet the limit in the share `safe_share` of half of the fit's draws, and is checked on the other half.
        progress: A function that is called with the work that is done and its total. It is called only by searches that
            try several intervals or several sets of draws in turn.

    Returns:
        The design. Its `values` are what was chosen, by PATH, and its `scenario` has them filled in. It also holds the
            `cost`, the `r0` that is reached, and the `guarantee`, which says whether the schedule eliminates an
            infection that is already established.

    Raises:
        InputError: An option is not valid or contradicts another, or the scenario is not periodic.
        ComputationError: No schedule within the bounds meets the limit or the budget, in which case the error's
            attribute `closest` is the design that comes nearest. It is also raised if the thresholds cannot be
            computed.
    """
    call, scenarios = dict(locals()), as_list(scenario)
    if limit is not None and budget is not None:
        raise InputError(f"design is given both limit = {limit} and budget = {budget}. Give one.")
    warn_of_caveats(scenarios[0].settings["fit"].get("caveats", ()))
    asked = DesignOptions.asked(scenarios[0], call)
    if limit is not None:
        asked.pop("budget", None)
    options = DesignOptions.for_scenario(scenarios[0], asked)
    scenarios = [with_solver(each, options.solver, others=varied(scenarios, options.robust)) for each in scenarios]
    check_infections_are_known(scenarios[0])
    report = progress or (lambda done, total: None)
    if draws is None:
        if safe_share is not None:
            raise InputError("design is given a safe_share, but no draws for it to be a share of. Give draws too.")
        result = _search(varied(scenarios, options.robust), options, report)
    elif scenarios[1:]:
        raise InputError("design is given both draws and a list of scenarios. Give the fitted scenario alone.")
    else:

        def search(some: list[Scenario]) -> Design:
            return _search(varied(some, options.robust), options, lambda done, total: None)

        result = assured(scenarios[0], Draws.of(draws, scenarios[0]), options, search, report)
    if result.feasible and result.guarantee == "refuted":
        warn(f"The design is not safe. {result.guarantee_reason} Set design.eliminate = true for one that is.")
    if result.feasible:
        return result
    error = InfeasibleError(_shortfall(result))
    error.closest = result
    raise error


def _search(scenarios: list[Scenario], options: DesignOptions, progress: Callable[[int, int], None]) -> Design:
    """Return the best design, or the one that comes closest."""
    for path in options.free:
        if is_among_periods(scenarios[0], path):
            return _at_best_interval(scenarios, options, path, progress)
    if options.for_programme(scenarios[0]):
        check_alike(scenarios if options.campaign is None else [each.set({"campaign": []}) for each in scenarios])
        _check_purpose(scenarios[0], options, list(options.free))
        return design_programme(scenarios, options, progress)
    scenarios = [prepared(each, options) for each in scenarios]
    check_alike(scenarios)
    chosen = choices(scenarios[0], options)
    _check_purpose(scenarios[0], options, [slot.path for slot in chosen.slots])

    problem = Problem(scenarios, chosen, options)
    if not scenarios[0].model.is_proved and (cause := thresholds(scenarios[0]).why_not_ok()):
        raise ComputationError(f"The thresholds could not be computed: {cause}")
    with while_waiting([lambda: prepare(problem.applied(chosen.starts[0])[0])]):
        solution, feasible = (
            cheapest(problem, options.limit) if options.budget is None else lowest(problem, options.budget)
        )
    safe = True
    if options.eliminate and feasible:
        solution, safe = eliminating(problem, solution, options.limit)
    result = _report(problem, options, solution, safe)
    if feasible and safe and not result.feasible:
        raise ComputationError("The design did not pass its last check. Try another design.seed.")
    return result


def _at_best_interval(
    scenarios: list[Scenario], options: DesignOptions, path: str, progress: Callable[[int, int], None]
) -> Design:
    """Design at each interval that keeps its place in the seasons, and return the best."""
    intervals, others = intervals_between(scenarios[0], path, *options.free[path]), dict(options.free)
    del others[path]
    if not 0 < len(intervals) <= _MOST_INTERVALS or not (others or options.steps):
        raise InputError(
            f"design.free.{path} holds {len(intervals)} intervals that fit the other periods. Give 1 to "
            f"{_MOST_INTERVALS}, and free the coverage too, or choose the campaign with [design.campaign]."
        )
    found, rest = [], dataclasses.replace(options, free=others, simple=False)
    for interval in intervals:
        each = _search([scenario.set({path: interval}) for scenario in scenarios], rest, lambda done, total: None)
        found.append(dataclasses.replace(each, values=each.values | {path: np.asarray(interval)}))
        progress(len(found), len(intervals))
    alternatives = [
        {"every": every, "values": {key: each.values[key].tolist() for key in others}}
        | {"cost": each.cost, "level": float(each.levels.max()), "feasible": each.feasible}
        for every, each in zip(intervals, found, strict=True)
    ]

    def rank(each: Design) -> tuple[bool, float]:
        return not each.feasible, each.cost if each.feasible == (options.budget is None) else each.levels.max()

    return dataclasses.replace(min(found, key=rank), alternatives=alternatives)


def _check_purpose(scenario: Scenario, options: DesignOptions, paths: list[str]) -> None:
    """Refuse or question options that are each valid, but make no sense together."""
    for path in options.robust:
        if any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths):
            raise InputError(f"design.robust.{path} varies a value that the design chooses. Remove one of the two.")
    for index, path in enumerate(paths):
        if any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths[:index]):
            raise InputError(f"design.free.{path} is chosen twice. Name each value once.")
    if options.budget is None and options.limit >= 1:
        warn(f"design.limit = {options.limit:g} is not below 1, so the design need not keep infection out.")
    if callable(options.objective):
        shape = getattr(jax.eval_shape(options.objective, scenario), "shape", "none")
        if shape != ():
            raise InputError(f"design.objective returns a value of shape {shape}. Return one number.")
    elif options.objective != "effort":
        if options.campaign is None and not System.of(scenario).immunising:
            raise InputError(
                f'design.objective = "{options.objective}", but model {scenario.model.name!r} counts no doses. '
                "Give its vaccination flows doses=True."
            )
    elif not (options.rate or options.prices or scenario.pulse or scenario.campaigns or options.campaign is not None):
        raise InputError(
            f"Model {scenario.model.name!r} has no vaccination_rate, so nothing takes effort. "
            "Set design.rate to the parameter that is the vaccination rate."
        )
    else:
        for path in options.free:
            place = resolve(scenario, path)
            if (
                place.head != options.rate
                and not place.is_event
                and place.unit != "time"
                and path not in options.prices
            ):
                warn(f"{path} takes no effort, so it is free of charge. Give it a price under [design.prices].")


def _report(problem: Problem, options: DesignOptions, solution: Solution, safe: bool) -> Design:
    values, first = values_of(problem.choices.slots, solution.x), problem.scenarios[0]
    if options.pulses:
        dates = values["pulse.at"] % first.get("pulse.period")
        values |= {"pulse.fraction": values["pulse.fraction"][np.argsort(dates)], "pulse.at": np.sort(dates)}
    values = {path: np.asarray(value) for path, value in values.items()}
    scenarios = [scenario.set(values) for scenario in problem.scenarios]
    found, cost = checked_fields(scenarios, options.constraint, CHECK_TOLERANCE), problem.cost(scenarios)
    level = options.limit if options.budget is None else float(found["levels"].max())
    feasible = bool(safe and found["levels"].max() <= level and cost <= (options.budget or np.inf))
    rate = compare.constant_rate(problem, options)
    steady = [] if rate is None else [compare.with_constant_rate(s, options, rate) for s in problem.scenarios]
    # Two steps are a simple plan already. A plan that only meets the limit is no answer to `eliminate`.
    simplify = options.simple and options.steps > 2 and problem.smooth and feasible and not options.eliminate
    simplify = simplify and level > 0 and values[f"{options.rate}.values"].any()
    return Design(
        **found,
        objective=options.objective if isinstance(options.objective, str) else "custom",
        constraint=options.constraint,
        limit=options.limit if options.budget is None else None,
        budget=options.budget,
        feasible=feasible,
        converged=solution.converged,
        eliminate=options.eliminate,
        cost=cost,
        constant_rate=rate,
        constant_rate_cost=problem.cost(steady) if steady else None,
        constant_rate_level=float(problem.levels(steady).max()) if steady else None,
        critical_coverage=compare.coverage(problem, options, "r0", 1.0),
        matching_coverage=compare.coverage(problem, options, options.constraint, level),
        starts=len(problem.choices.starts),
        agreeing_starts=solution.agreeing,
        blocking_bounds=solution.blocks,
        simple_plans=simple_plans(problem, options, solution.x, cost, level) if simplify else [],
        values=values,
        rate=options.rate,
        _barred=barred_within(options.barred, float(scenarios[0].forcing_period)),
    )


def _shortfall(closest: Design) -> str:
    """Say by how much the closest design fails, and what might help."""
    blocks = f"It is blocked by: {'; '.join(closest.blocking_bounds)}." if closest.blocking_bounds else ""
    reached = "that can be reached" if closest.converged else "found (the search did not converge)"
    if closest.budget is not None:
        found = f"costs {closest.budget:,.7g} or less. The lowest cost {reached} is {closest.cost:,.7g}."
        remedy = "Widen the bounds, or raise the budget."
    elif closest.eliminate and closest.levels.max() <= (closest.limit or 0):
        found = (
            f"was found that leaves no endemic attractor, even at {closest.constraint} = {closest.levels.max():.7g}."
        )
        remedy = "Widen the bounds, or choose something stronger."
    else:
        found = (
            f"keeps {closest.constraint} at or below {closest.limit:g}. "
            f"The lowest {closest.constraint} {reached} is {closest.levels.max():.7g}."
        )
        remedy = "Widen the bounds, or raise the limit." if blocks else "No bound blocks it: choose something stronger."
    return " ".join(filter(None, ["No schedule within the bounds", found, blocks, remedy]))
