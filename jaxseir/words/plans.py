"""Campaigns and plans in words."""

from collections.abc import Sequence

from jaxseir.summaries import Summary
from jaxseir.words.text import amount, span

#: A campaign's dates are all named if there are no more than this.
_MOST_DATES = 8


def describe_rounds(rounds: Sequence[Summary]) -> list[str]:
    """Put the rounds of each campaign in a line."""
    lines = []
    for name in dict.fromkeys(each["name"] for each in rounds):
        own = [each for each in rounds if each["name"] == name]
        dates = [each["date"] or f"year {each['time']:.6g}" for each in own]
        when = (
            ", ".join(dates) if len(dates) <= _MOST_DATES else f"{len(dates):,} times, from {dates[0]} to {dates[-1]}"
        )
        covered = span(f"{100 * pick(each['coverage'] for each in own):.4g}%" for pick in (min, max))
        title = "A campaign" if name.startswith("campaign[") else name
        whom = f"ages {own[0]['ages']}" if own[0]["ages"] else ", ".join(own[0]["groups"] or ["all ages"])
        if correlation := own[0].get("correlation"):
            whom += f", with a correlation of {correlation:g} with routine doses"
        lines.append(f"{title}, for {covered}{'' if name == 'pulse' else f' of {whom}'}: {when}.")
    return lines


def _every(years: float) -> str:
    return {1: "every year", 0.5: "twice a year"}.get(years, f"every {years:.4g} years")


def describe_campaign(plan: Summary) -> str:
    """Put a campaign that a design chose in words."""
    whom = f"ages {plan['ages']}" if plan["ages"] else "everyone"
    month = f"{'in' if plan['every'] % 1 == 0 else 'from'} {plan['month']}"
    shared = ", shared unevenly among the places" * plan.get("by_place", False)
    return f"a campaign for {plan['coverage']:.1%} of {whom}, {_every(plan['every'])}, {month}{shared}"


def alternative_rows(alternatives: Sequence[Summary], minimised: str | None) -> list[list[str]]:
    """Return the table of the best plan at each interval. It has their cost, unless something else is `minimised`."""
    figure = "minimised" if minimised else "cost"
    cheapest = min((each[figure] for each in alternatives if each["feasible"]), default=0.0)
    columns = [key for key in ("ages", "month", "coverage") if any(each.get(key) for each in alternatives)]
    paths = [path for path, value in alternatives[0]["values"].items() if not isinstance(value, list)]
    rows = [["campaign", *columns, *(path.replace("_", " ") for path in paths), minimised or "cost a year", "extra"]]
    for each in alternatives:
        cells = [amount(each[key]) if isinstance(each[key], float) else each[key] or "-" for key in columns]
        extra = "not enough" if not each["feasible"] else f"{each[figure] / cheapest - 1:+.1%}" if cheapest else "-"
        name = "none" if each["every"] is None else _every(each["every"])
        rows.append(
            [name, *cells, *(amount(each["values"].get(path)) for path in paths), amount(each[figure], 4), extra]
        )
    return rows


def describe_simple_plan(plan: Summary, constraint: str, *, budgeted: bool) -> str:
    """Put a simple plan in words, with what it loses against the optimum."""
    parts = []
    for each in plan["campaigns"]:
        is_by_group = isinstance(each["rate"], list)
        rate = f"rates up to {max(each['rate']):.4g}" if is_by_group else f"a rate of {each['rate']:.4g}"
        parts.append(f"{rate} a year for {365 * each['length']:.0f} days from day {365 * each['start'] + 1:.0f}")
    loss = (
        f"giving {constraint} = {plan['level']:.5g}" if budgeted else f"costing {max(plan['extra_cost'], 0):.2%} more"
    )
    return f"{'One campaign' if len(parts) == 1 else 'Two campaigns'} {loss}: {', and '.join(parts)}."
