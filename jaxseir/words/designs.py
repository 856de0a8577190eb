"""What a design sought and why its plan is the best, in words, from its summary."""

import math
from collections.abc import Sequence
from itertools import pairwise

from jaxseir.summaries import Summary
from jaxseir.words.plans import alternative_rows
from jaxseir.words.text import amount, in_years, listed

_WORDS = {
    "doses": "people immunised",
    "doses_given": "doses",
    "dalys": "DALYs",
    "outcome_cost": "cost of outcomes",
    "effort_squared": "squared effort",
    "peak_infected": "the peak of the infected",
    "outbreak_probability": "the chance of an outbreak",
}
#: The measures that are yearly counts, and so can be prevented.
_COUNTS = ("infections", "deaths")
_YEARLY = (*_COUNTS, "doses", "doses_given", "cost", "dalys", "outcome_cost")
_NOT_COUNTED = ("r0", "r0_sup", "effort", "effort_squared", "peak_infected", "outbreak_probability", "custom")
_MOST_STRETCHES = 8


def measure_words(name: str) -> str:
    """Say what a measure is. An outcome or a model's own keeps its name, and must not pass for a total."""
    if name in _YEARLY or name in _NOT_COUNTED:
        return _WORDS.get(name, name) + " a year" * (name in _YEARLY)
    return f"{name} (yearly mean)"


def minimised_words(weights: Summary) -> str:
    """Say what is minimised, given the weight of each measure."""
    return " + ".join(
        ("" if weight == 1 else f"{amount(weight, 6)} x ") + measure_words(name) for name, weight in weights.items()
    )


def describe_goal(asked: Summary) -> str:
    """Put `minimise`, `subject_to`, `horizon` and `statistics` in a phrase."""
    horizon = asked["horizon"]
    when = f"over {in_years(f'{horizon:.4g}')}" if horizon else "in the long run"
    limits = listed(
        [f"{measure_words(name)} at most {amount(limit, 7)}" for name, limit in asked["subject_to"].items()]
    )
    statistics = [
        f"the {how if isinstance(how, str) else f'{how:.4g} quantile'} of {name}"
        for name, how in asked["statistics"].items()
    ]
    text = f"the least {minimised_words(asked['minimise']).removeprefix('the ')} {when}"
    return text + (f", with {limits}" if limits else "") + (f", taking {listed(statistics)}" if statistics else "")


def measure_rows(summary: Summary) -> list[list[str]]:
    """Return the table of the measures, under the plan, the best constant plan and none."""
    columns = {"the plan": summary["measures"], "limit": summary["subject_to"]}
    columns |= {"best constant plan": (summary["constant_plan"] or {}).get("measures")}
    columns |= {"no plan": summary["measures_without"]}
    columns = {title: figures for title, figures in columns.items() if figures}
    rows = [
        [measure_words(name), *(_figure(each.get(name)) for each in columns.values())] for name in summary["measures"]
    ]
    return [["", *columns], *rows]


def _figure(value: float | None) -> str:
    return amount(None if value is None else float(f"{value:.6g}"), 6)


def describe_timing(edges: Sequence[float], rates: Sequence[Sequence[float]], groups: Sequence[str]) -> list[str]:
    """Say on which days each group is vaccinated, given the years between the steps and a rate for each step and group.

    Nothing is said of a plan that has too many stretches to read, or that vaccinates all the time.
    """
    least, groups_by_days = 0.01 * max(map(max, rates)), dict[tuple[int, ...], list[str]]()
    for group, own in zip(groups or ["everyone"], zip(*rates, strict=True), strict=True):
        is_on = [False, *(rate > least for rate in own), False]
        turns = (edge for edge, (before, after) in zip(edges, pairwise(is_on), strict=True) if before != after)
        if days := tuple(round(365 * (edge - edges[0])) for edge in turns):
            groups_by_days.setdefault(days, []).append(group)
    if not 0 < sum(map(len, groups_by_days)) <= 2 * _MOST_STRETCHES or min(map(min, rates)) > least:
        return []
    parts = []
    for days, names in groups_by_days.items():
        stretches = [f"{first + 1} to {last}" for first, last in zip(days[::2], days[1::2], strict=True)]
        parts.append(f"{listed(names)} on days {listed(stretches)}")
    return [f"Vaccinate {'; '.join(parts)}."]


def describe_optimum(summary: Summary) -> list[str]:
    """Say when the plan acts, what it gains over a constant one, what each limit costs, and what it leads to."""
    lines, what = list(filter(None, [summary.get("timing")])), minimised_words(summary["minimise"])
    if (gain := summary["gain_over_constant"]) is not None and summary["goal"]:
        change = f"lowers {what} by {gain:.2%}" if gain > 0 else f"raises {what} by {-gain:.2%}"
        lines.append(f"Against the best constant plan, it {change if abs(gain) >= 5e-5 else 'gains nothing'}.")
    for name, price in summary["shadow_prices"].items():
        lines.append(_describe_price(summary, name, price))
    if summary["cycle_periods"] and summary["measures_without"] and _is_eliminated(summary):
        lines.append(
            "Under this plan the infection dies out. Others may end it too: minimise a cost to find the cheapest."
        )
    elif (periods := summary["cycle_periods"]) is not None:
        cycle = f"a cycle of {periods} forcing periods" if periods > 1 else "the same course in every forcing period"
        lines.append(f"The infection settles on {cycle if periods else 'no stable cycle, and is averaged'}.")
    return lines


def _is_eliminated(summary: Summary) -> bool:
    return all(abs(summary["measures"][name]) < 1e-9 * without for name, without in summary["measures_without"].items())


def _describe_price(summary: Summary, name: str, price: float) -> str:
    """Put a shadow price in words, for a round step that is small beside the limit."""
    if not price:
        return f"The limit on {measure_words(name)} does not bind: raising it would gain nothing."
    step, weights = 10.0 ** math.floor(math.log10(summary["subject_to"][name] / 10)), summary["minimise"]
    what, gain = minimised_words(weights), amount(price * step)
    is_count = len(weights) == 1 and what in map(measure_words, _COUNTS)
    effect = f"prevent {gain} {what}" if is_count else f"lower {what} by {gain}"
    if name in ("doses", "doses_given"):
        return f"At the margin, {amount(step)} more {measure_words(name)} would {effect}."
    return f"At the margin, a limit on {measure_words(name)} that is {amount(step)} higher would {effect}."


def describe_conflicts(summary: Summary) -> str:
    """Name the limits that cannot be met together, and the nearest that can be had."""
    limits, reached, conflicts = summary["subject_to"], summary["measures"], summary["conflicts"]
    wanted = listed([f"{name} at or below {amount(limits[name], 7)}" for name in conflicts])
    nearest = listed([f"{name} = {amount(reached[name], 7)}" for name in conflicts])
    sentences = [f"No plan within the bounds keeps {wanted}{' together' if len(conflicts) > 1 else ''}."]
    sentences.append(
        f"The nearest {'has' if summary['converged'] else 'that an unfinished search found has'} {nearest}."
    )
    for name, least in conflicts.items() if len(conflicts) > 1 else ():
        if least is not None:
            sentences.append(f"With the other limits kept, {name} can come down to {amount(least, 7)}.")
    return " ".join(sentences)


def design_tables(summary: Summary) -> dict[str, list[list[str]]]:
    """Return, by caption, the tables of the best plan at each interval and of the minimum at each budget."""
    tables = {}
    if alternatives := summary.get("alternatives"):
        is_cost = not summary.get("goal") and summary["budget"] is None
        words = None if is_cost or "minimise" not in summary else minimised_words(summary["minimise"])
        tables["The best plan at each interval"] = alternative_rows(alternatives, words)
    return tables | ({"The best plan at each budget": _curve_rows(summary)} if summary.get("curve") else {})


def _curve_rows(summary: Summary) -> list[list[str]]:
    curve = summary["curve"]
    rows = [[f"limit on {measure_words(curve[0]['measure'])}", minimised_words(summary["minimise"]), "fall per unit"]]
    for each in curve:
        found = amount(each["minimised"], 6) if each["feasible"] else "cannot be met"
        rows.append([amount(each["budget"], 5), found, amount(each["shadow_price"])])
    return rows
