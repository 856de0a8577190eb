"""`jaxseir design`."""

import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, Flags, Outcome, fit_in, run
from jaxseir.cli.progress import Report
from jaxseir.cli.thresholds import r0_sup_meaning
from jaxseir.words import aligned, alternative_rows, describe_campaign, describe_simple_plan

if TYPE_CHECKING:
    from jaxseir.analyses.design.result import Design
    from jaxseir.scenario import Scenario

_UNITS = {
    "effort": "mean vaccination rate, per year",
    "doses": "people immunised a year",
    "doses_given": "doses given a year",
    "cost": "the cost a year, by [costs]",
}


def design(scenario: Path, /, *, draws: Path | None = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """The cheapest periodic vaccination that keeps infection out, or the best that a budget buys.

    Args:
        scenario: A scenario file; [design] says what may be chosen. By default, 52 steps of the vaccination rate.
        draws: The result.nc of a fit. The schedule then serves design.safe_share of its draws.
    """
    run("design", scenario, flags, functools.partial(_compute, draws), writes_scenario=True)


def _compute(draws: Path | None, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.design import driver
    from jaxseir.analyses.design.result import InfeasibleError

    try:
        found, failure = driver.design(scenario, draws=fit_in(draws), progress=report), None
    except InfeasibleError as error:
        found, failure = error.closest, str(error)
    if not found.converged:
        print("warning: the search did not converge, so a better schedule may exist.", file=sys.stderr)
    result = found.to_xarray()
    columns = {name: name.removeprefix("choice_") for name in map(str, result) if name.startswith("choice_")}
    table = result[list(columns)].to_dataframe().rename(columns=columns)
    summary = found.summary()
    return Outcome(result, table, summary, _lines(found), found.scenario, failure)


def _lines(found: "Design") -> list[str]:
    from jaxseir.analyses.thresholds.guarantee import PROVED

    name, count = found.constraint, len(found.scenarios)
    if not found.feasible:
        title = "NOT FEASIBLE. The schedule that comes closest"
    elif found.guarantee == "refuted":
        title = f"NOT SAFE. This schedule keeps {name} at {found.levels.max():.4g}, but an established infection lasts"
    elif found.eliminate:
        title = f"The cheapest schedule found with {name} <= {found.limit:g} and no endemic attractor"
    elif found.budget is None:
        title = f"The cheapest schedule with {name} <= {found.limit:g}"
    else:
        title = f"The lowest {name} for a budget of {found.budget:,.7g}"
    worst = f", the highest of {count} scenarios" if count > 1 else ""
    rows = [
        ("cost", found.cost, f"{found.objective}: {_UNITS[found.objective]}, with any prices"),
        ("r0_sup", found.r0_sup, f"{r0_sup_meaning(found.guarantee)}{worst}"),
        ("r0", found.r0, f"below 1, infection cannot invade{worst}"),
        ("outbreak_probability", found.outbreak_probability, f"the mean chance that a case starts one{worst}"),
        ("doses_per_year", found.doses_per_year, "people whom a dose makes immune, without infection"),
        ("doses_given_per_year", found.doses_given_per_year, "doses that this takes, given to the immune as well"),
    ]
    lines = [f"{title}:", *(f"  {key:20} {value:>12,.7g}  {note}" for key, value, note in rows if value is not None)]
    if found.campaign:
        lines.append(f"  Hold {describe_campaign(found.campaign)}.")
    for path, values in found.values.items():
        if found.campaign and path.startswith("campaign[0]"):
            continue
        shown = ", ".join(f"{value:.5g}" for value in values.ravel())
        span = f"{values.size} values from {values.min():.4g} to {values.max():.4g}"
        lines.append(f"  {path} = {shown if values.size <= 8 else span}")
    if found.guarantee_reason != PROVED.reason:
        lines.append(f"Guarantee: {found.guarantee}. {found.guarantee_reason}")
    agreement = f"; {found.agreeing_starts} of {found.starts} starts agree" if found.starts > 1 else ""
    lines.append(f"The search {'converged' if found.converged else 'did not converge'}{agreement}.")
    if found.feasible and found.blocking_bounds:
        lines.append(f"It is held back by: {'; '.join(found.blocking_bounds)}.")
    if found.alternatives:
        lines += ["The best plan at each interval:", *aligned(alternative_rows(found.alternatives))]
    if found.simple_plans:
        lines.append("The best simple plans that were found:")
        lines += [
            f"  {describe_simple_plan(plan, name, budgeted=found.budget is not None)}" for plan in found.simple_plans
        ]
    if found.rate:
        lines.append(_beside_constant(found))
    if "newborn_coverage" in found.scenario.model.parameters and (found.rate or not found.alternatives):
        lines.append(_beside_coverage(found))
    return lines


def _beside_constant(found: "Design") -> str:
    from jaxseir.scenario import resolve

    if found.constant_rate is None or found.constant_rate_cost is None:
        return f"Best constant rate: none {'meets the limit' if found.budget is None else 'spends the budget'}."
    start = f"Best constant rate: {found.constant_rate:.6g} a year"
    if others := [
        path
        for path in found.values
        if (place := resolve(found.scenario, path)).head != found.rate and not place.is_event
    ]:
        start += f" (leaving {', '.join(others)} as in the scenario)"
    if found.budget is not None:
        return f"{start}, with {found.constraint} = {found.constant_rate_level:.7g}."
    start += f", at a cost of {found.constant_rate_cost:,.7g}."
    if not found.feasible or not found.constant_rate_cost:
        return start
    saving = 100 * (1 - found.cost / found.constant_rate_cost)
    if abs(saving) < 0.005:
        return f"{start} The design costs the same."
    return f"{start} The design {f'saves {saving:.2f}%' if saving > 0 else f'costs {-saving:.2f}% more'}."


def _beside_coverage(found: "Design") -> str:
    if found.critical_coverage is None:
        return "Critical newborn coverage: none. Vaccinating newborns alone cannot bring r0 to 1."
    if found.outbreak_probability is not None:
        return f"Critical newborn coverage, with no campaign: {found.critical_coverage:.4f} for r0 = 1."
    level = found.levels.max() if found.limit is None else found.limit
    needs = "cannot be reached" if found.matching_coverage is None else f"takes {found.matching_coverage:.4f}"
    return (
        f"Critical newborn coverage, with no campaign: {found.critical_coverage:.4f} for r0 = 1; "
        f"{found.constraint} = {level:.4g} {needs}."
    )
