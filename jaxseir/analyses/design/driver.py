"""`design`: the cheapest vaccination that keeps infection out, or the best that a budget buys."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxseir.analyses.design import compare
from jaxseir.analyses.design.choices import barred_within, choices, prepared, values_of
from jaxseir.analyses.design.elimination import eliminating
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.problem import CHECK_TOLERANCE, Problem
from jaxseir.analyses.design.result import Design, InfeasibleError
from jaxseir.analyses.design.robust import check_alike, listed, varied
from jaxseir.analyses.design.solution import Solution, cheapest, lowest
from jaxseir.analyses.thresholds.guarantee import Guarantee, guarantee
from jaxseir.arrays import Scalar
from jaxseir.errors import ComputationError, InputError, InputWarning
from jaxseir.periodic.thresholds import prepare, thresholds, without_multiplier
from jaxseir.scenario import Scenario, resolve
from jaxseir.system.system import System
from jaxseir.xla import while_waiting

if TYPE_CHECKING:
    import optax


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
) -> Design:
    """Find the cheapest periodic vaccination that keeps a threshold at or below `limit`.

    With a `budget`, find the lowest threshold that it buys. One answer serves every scenario of a list, and the options
    are then those of the first. If nothing within the bounds will do, the `ComputationError` has the nearest design as
    `closest`.
    """
    call, scenarios = dict(locals()), listed(scenario)
    if limit is not None and budget is not None:
        raise InputError(f"design is given both limit = {limit} and budget = {budget}. Give one.")
    asked = DesignOptions.asked(scenarios[0], call)
    if limit is not None:
        asked.pop("budget", None)
    options = DesignOptions.for_scenario(scenarios[0], asked)
    scenarios = [prepared(each, options) for each in varied(scenarios, options.robust)]
    check_alike(scenarios)
    chosen = choices(scenarios[0], options)
    _check_purpose(scenarios[0], options, [slot.path for slot in chosen.slots])

    problem = Problem(scenarios, chosen, options)
    if not scenarios[0].model.is_built_in and (cause := thresholds(scenarios[0]).why_not_ok()):
        raise ComputationError(f"The thresholds could not be computed: {cause}")
    with while_waiting([lambda: prepare(problem.applied(chosen.starts[0])[0])]):
        solution, feasible = (
            cheapest(problem, options.limit) if options.budget is None else lowest(problem, options.budget)
        )
    safe = True
    if options.eliminate and feasible:
        solution, safe = eliminating(problem, solution, options.limit)
    result = _report(problem, options, solution, safe)
    if result.feasible and result.guarantee == "refuted":
        message = f"The design is not safe. {result.guarantee_reason} Set design.eliminate = true for one that is."
        warnings.warn(message, InputWarning, stacklevel=2)
    if result.feasible:
        return result
    if feasible and safe:
        raise ComputationError("The design did not pass its last check. Try another design.seed.")
    error = InfeasibleError(_shortfall(result))
    error.closest = result
    raise error


def _check_purpose(scenario: Scenario, options: DesignOptions, paths: list[str]) -> None:
    """Refuse or question options that are each valid, but make no sense together."""
    for path in options.robust:
        if any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths):
            raise InputError(f"design.robust.{path} varies a value that the design chooses. Remove one of the two.")
    for index, path in enumerate(paths):
        if any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths[:index]):
            raise InputError(f"design.free.{path} is chosen twice. Name each value once.")
    if options.budget is None and options.limit >= 1:
        message = f"design.limit = {options.limit:g} is not below 1, so the design need not keep infection out."
        warnings.warn(message, InputWarning, stacklevel=3)
    if callable(options.objective):
        shape = getattr(jax.eval_shape(options.objective, scenario), "shape", "none")
        if shape != ():
            raise InputError(f"design.objective returns a value of shape {shape}. Return one number.")
    elif options.objective == "doses":
        flows = System.of(scenario).structure.flows
        if scenario.pulse is None and not any(flow.doses for flow in flows.values()):
            raise InputError(
                f'design.objective = "doses", but model {scenario.model.name!r} counts none. '
                "Give its vaccination flows doses=True."
            )
    elif not (options.rate or options.prices or scenario.pulse):
        raise InputError(
            f"Model {scenario.model.name!r} has no vaccination_rate, so nothing takes effort. "
            "Set design.rate to the parameter that is the vaccination rate."
        )
    else:
        for path in options.free:
            place = resolve(scenario, path)
            if place.head not in (options.rate, "pulse") and place.unit != "time" and path not in options.prices:
                message = f"{path} takes no effort, so it is free of charge. Give it a price under [design.prices]."
                warnings.warn(message, InputWarning, stacklevel=3)


def _report(problem: Problem, options: DesignOptions, solution: Solution, safe: bool) -> Design:
    values, first = values_of(problem.choices.slots, solution.x), problem.scenarios[0]
    if options.pulses:
        dates = values["pulse.at"] % first.get("pulse.period")
        values |= {"pulse.fraction": values["pulse.fraction"][np.argsort(dates)], "pulse.at": np.sort(dates)}
    values = {path: np.asarray(value) for path, value in values.items()}
    scenarios = [scenario.set(values) for scenario in problem.scenarios]
    found = [without_multiplier(scenario, CHECK_TOLERANCE) for scenario in scenarios]
    levels, cost = np.array([getattr(each, options.constraint) for each in found]), problem.cost(scenarios)
    level = options.limit if options.budget is None else float(levels.max())

    if not np.isfinite(levels).all():
        raise ComputationError(
            f"The design could not be checked: {next(filter(None, (each.why_not_ok() for each in found)))}"
        )
    standing = _worst_guarantee(scenarios)
    rate = compare.constant_rate(problem, options)
    steady = [] if rate is None else [compare.with_constant_rate(s, options, rate) for s in problem.scenarios]
    return Design(
        objective=options.objective if isinstance(options.objective, str) else "custom",
        constraint=options.constraint,
        limit=options.limit if options.budget is None else None,
        budget=options.budget,
        feasible=bool(safe and levels.max() <= level and cost <= (options.budget or np.inf)),
        converged=solution.converged,
        eliminate=options.eliminate,
        guarantee=standing.status,
        guarantee_reason=standing.reason,
        cost=cost,
        r0_sup=None if found[0].r0_sup is None else float(np.max(np.array([each.r0_sup for each in found]))),
        r0=float(np.max([each.r0 for each in found])),
        doses_per_year=float(np.mean([each.doses_per_year for each in found])),
        constant_rate=rate,
        constant_rate_cost=problem.cost(steady) if steady else None,
        constant_rate_level=float(problem.levels(steady).max()) if steady else None,
        critical_coverage=compare.coverage(problem, options, "r0", 1.0),
        matching_coverage=compare.coverage(problem, options, options.constraint, level),
        starts=len(problem.choices.starts),
        agreeing_starts=solution.agreeing,
        blocking_bounds=solution.blocks,
        levels=levels,
        values=values,
        scenarios=scenarios,
        rate=options.rate,
        _barred=barred_within(options.barred, float(scenarios[0].forcing_period)),
    )


def _worst_guarantee(scenarios: list[Scenario]) -> Guarantee:
    found = []
    for scenario in scenarios:
        found.append(guarantee(scenario))
        if found[-1].status == "refuted":
            break
    return max(found, key=lambda each: ("holds", "unknown", "refuted").index(each.status))


def _shortfall(closest: Design) -> str:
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
