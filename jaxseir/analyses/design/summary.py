"""A design in words, as the terminal and a notebook give it."""

from typing import TYPE_CHECKING

from jaxseir.analyses.glossary import Glossary
from jaxseir.analyses.thresholds.guarantee import PROVED
from jaxseir.display import Card, Rows
from jaxseir.periodic.meanings import meanings
from jaxseir.scenario import resolve
from jaxseir.words import aligned, capitalised, describe_campaign, describe_simple_plan
from jaxseir.words.designs import describe_optimum, design_tables, measure_rows

if TYPE_CHECKING:
    from jaxseir.analyses.design.result import Design

_COSTS = {
    "effort": "the effort, which is the mean vaccination rate per year",
    "doses": "the people immunised a year",
    "doses_given": "the doses given a year",
    "cost": "the cost a year, by [costs]",
    "custom": "the value of your own objective",
}
#: The most values of one PATH that are listed one by one.
_MOST_LISTED = 8


def design_lines(found: "Design") -> list[str]:
    """Return what the terminal prints."""
    lines = [f"{_title(found)}:", *(aligned(measure_rows(found.summary())) if found.goal else [])]
    lines += [f"  {key:20} {value:>12}  {note}" for key, value, note in _numbers(found)]
    lines += [f"  Hold {describe_campaign(found.campaign)}."] if found.campaign else []
    lines += [f"  {path} = {value}  ({words})" for path, value, _, words in _chosen(found)] + _search(found)
    for caption, rows in _tables(found).items():
        lines += [f"{caption}:", *aligned(rows)]
    if plans := _simple_plans(found):
        lines += ["The best simple plans that were found:", *(f"  {plan}" for plan in plans)]
    return lines + _comparisons(found)


def design_card(found: "Design") -> Card:
    """Return what a notebook shows."""
    tables = {"The measures": measure_rows(found.summary())} if found.goal else {}
    tables |= {"The numbers": [["name", "value", "meaning"], *numbers]} if (numbers := _numbers(found)) else {}
    tables |= {"What was chosen": [["PATH", "value", "unit", "meaning"], *_chosen(found)]} | _tables(found)
    sentences = [f"Hold {describe_campaign(found.campaign)}."] if found.campaign else []
    sentences += [*_search(found), *(f"A simpler plan. {plan}" for plan in _simple_plans(found)), *_comparisons(found)]
    if found.allocation:
        from jaxseir.words.places import describe_places

        sentences += describe_places({"allocation": found.allocation})
    return Card(_title(found), tables, sentences)


def _tables(found: "Design") -> dict[str, Rows]:
    return design_tables(found.summary()) if found.alternatives or found.curve else {}


def _title(found: "Design") -> str:
    name = found.constraint
    if not found.feasible:
        return "NOT FEASIBLE. The schedule that comes closest"
    if found.guarantee == "refuted":
        return f"NOT SAFE. This schedule keeps {name} at {found.levels.max():.4g}, but an established infection lasts"
    if found.goal:
        return capitalised(found.goal)
    if found.eliminate:
        return f"The cheapest schedule found with {name} <= {found.limit:g} under which no infection lasts"
    if found.budget is None:
        return f"The cheapest schedule with {name} <= {found.limit:g}"
    return f"The lowest {name} for a budget of {found.budget:,.7g}"


def _numbers(found: "Design") -> Rows:
    words, count = meanings(found.guarantee or "unknown"), len(found.scenarios)
    worst = f" (the highest of {count} scenarios)" if count > 1 else ""
    notes = {
        "cost": f"{_COSTS.get(found.objective, found.objective)}, plus any of [design.prices]",
        "r0_sup": words["r0_sup"] + worst,
        "r0": words["r0"] + worst,
        "outbreak_probability": f"the mean chance that one case starts an outbreak{worst}",
        "doses_per_year": words["doses_per_year"],
        "doses_given_per_year": words["doses_given_per_year"],
    }
    if found.goal:  # The table of measures has these, and takes the doses on the course of the infection.
        notes = {key: note for key, note in notes.items() if key.startswith("r0") and key not in found.measures}
    return [[key, f"{value:,.7g}", note] for key, note in notes.items() if (value := getattr(found, key)) is not None]


def _chosen(found: "Design") -> Rows:
    rows, glossary = [], Glossary.of(found.scenario)
    for path, values in found.values.items():
        if not (found.campaign and path.startswith("campaign[0]")):
            shown = ", ".join(f"{value:.5g}" for value in values.ravel())
            span = f"{values.size} values from {values.min():.4g} to {values.max():.4g}"
            rows.append(
                [path, shown if values.size <= _MOST_LISTED else span, glossary.unit(path), glossary.path(path)]
            )
    return rows


def _search(found: "Design") -> list[str]:
    is_usual = found.guarantee_reason in (None, PROVED.reason)
    lines = [] if is_usual else [f"Guarantee: {found.guarantee}. {found.guarantee_reason}"]
    text = f"The search {'converged' if found.converged else 'did not converge'}"
    text += f"; {found.agreeing_starts} of {found.starts} starts agree." if found.starts > 1 else "."
    if found.optimality is not None and not found.eliminate:
        text += f" The conditions for an optimum hold to {max(found.optimality, 1e-12):.0e}."
    lines += [text, *describe_optimum(found.summary())]
    if found.feasible and found.blocking_bounds:
        lines.append(f"Looser bounds would give a better plan. It is held back by: {'; '.join(found.blocking_bounds)}.")
    return lines


def _simple_plans(found: "Design") -> list[str]:
    return [
        describe_simple_plan(plan, str(found.constraint), budgeted=found.budget is not None)
        for plan in found.simple_plans
    ]


def _comparisons(found: "Design") -> list[str]:
    chose_campaign = any("coverage" in row for row in found.alternatives)
    if found.goal or found.scenario.model.cohorts or found.scenario.places or chose_campaign:
        return []
    lines = [_beside_constant(found)] if found.rate else []
    if "newborn_coverage" in found.scenario.model.parameters:
        lines.append(_beside_coverage(found))
    return lines


def _beside_constant(found: "Design") -> str:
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
    if not found.feasible or not found.constant_rate_cost or found.cost is None:
        return start
    saving = 100 * (1 - found.cost / found.constant_rate_cost)
    if abs(saving) < 0.005:
        return f"{start} The design costs the same."
    return f"{start} The design {f'saves {saving:.2f}%' if saving > 0 else f'costs {-saving:.2f}% more'}."


def _beside_coverage(found: "Design") -> str:
    if found.critical_coverage is None:
        return "Critical newborn coverage: none. Vaccinating newborns alone cannot bring r0 to 1."
    start = f"Critical newborn coverage: with no campaign, r0 = 1 takes {found.critical_coverage:.4f}"
    if found.outbreak_probability is not None:
        return f"{start}."
    level = found.levels.max() if found.limit is None else found.limit
    needs = "cannot be reached that way" if found.matching_coverage is None else f"takes {found.matching_coverage:.4f}"
    return f"{start}, and {found.constraint} = {level:.4g} {needs}."
