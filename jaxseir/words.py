"""Numbers, tables and campaigns in words, as both the terminal and a report give them."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

from jaxseir.dates import describe_time
from jaxseir.summaries import Summary

#: A campaign's dates are all named if there are no more than this.
_MOST_DATES = 8
_MOST_COLUMNS = 4
_MOST_POINTS = 40
#: What each parameter of the built-in models is.
MEANINGS = {
    "population": "population", "beta": "transmission rate", "beta_latent": "transmission rate while incubating",
    "latent_period": "time until infectious", "infectious_period": "time for which infectious",
    "birth_rate": "births a head", "death_rate": "deaths a head, from other causes",
    "immigration_rate": "immigration a head", "ageing_rate": "rate of ageing", "imports": "infectious visitors",
    "disease_death_rate": "death rate while infectious", "fatality": "cases that are fatal",
    "newborn_coverage": "newborns vaccinated", "vaccination_rate": "vaccination rate",
    "waning_rate": "rate at which immunity wanes", "treated_fraction": "cases treated before they are infectious",
    "contact_matrix": "contact between groups", "born_protected": "infants born with antibodies",
    "maternal_period": "age until which antibodies protect", "unreached": "children whom no dose reaches",
    "dose1_age": "age at the first dose", "dose1_coverage": "coverage of the first dose",
    "dose1_efficacy": "efficacy of the first dose", "dose2_age": "age at the second dose",
    "dose2_coverage": "coverage of the second dose", "dose2_efficacy": "efficacy of the second dose",
}  # fmt: skip


def amount(value: float | None, digits: int = 3) -> str:
    """Write a number to so many significant digits, in full with commas. One that does not exist is a dash."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    text = f"{round(value, places):,.{max(places, 0)}f}"
    return (
        text.rstrip("0").rstrip(".")
        if "." in text and float(text.replace(",", "")) == round(value, places + 6)
        else text
    )


def listed(names: Sequence[str]) -> str:
    """Join some names as a sentence does."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def in_words(path: str) -> str:
    """Say what a PATH is, as far as that is known."""
    head, _, field = path.partition(".")
    name = "campaign" if head == "campaign[0]" else MEANINGS.get(head, head)
    return f"{name}, {field}" if field else name


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay a table out as lines, with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def comparison_rows(summary: Summary) -> list[list[str]]:
    """Return the table of a comparison, with a column for each option, or a row if there are many."""
    options, years = summary["options"], summary["duration"]
    rows = [["", *(option["name"] for option in options)]]
    for key, name, divisor in (
        ("infections", "infections a year", years),
        ("deaths", "deaths a year", years),
        ("doses_given", "doses given a year", years),
        ("immunised", "people immunised a year", years),
        ("cost", "cost a year", years),
        ("infections_averted", "infections averted, in all", 1),
        ("deaths_averted", "deaths averted, in all", 1),
        ("extra_cost", "extra cost, in all", 1),
        ("cost_per_death_averted", "cost per death averted", 1),
        ("r0", "r0", 1),
    ):
        if key in options[0]:
            rows.append([name, *(amount(None if each[key] is None else each[key] / divisor) for each in options)])
        if key in options[0].get("intervals", ()):
            spans = ([None if end is None else end / divisor for end in each["intervals"][key]] for each in options)
            rows.append(["  in 95% of draws", *(" to ".join(dict.fromkeys(map(amount, span))) for span in spans)])
    if "probability_r0_below_1" in options[0]:
        shares = (each["probability_r0_below_1"] for each in options)
        rows.append(["probability that r0 is below 1", *("-" if share is None else f"{share:.1%}" for share in shares)])
    return rows if len(options) <= _MOST_COLUMNS else [list(column) for column in zip(*rows, strict=True)]


def describe_rounds(rounds: Sequence[Summary]) -> list[str]:
    """Put the rounds of each campaign in a line."""
    lines = []
    for name in dict.fromkeys(each["name"] for each in rounds):
        own = [each for each in rounds if each["name"] == name]
        dates = [each["date"] or f"year {each['time']:.6g}" for each in own]
        when = (
            ", ".join(dates) if len(dates) <= _MOST_DATES else f"{len(dates):,} times, from {dates[0]} to {dates[-1]}"
        )
        covered = " to ".join(dict.fromkeys(f"{100 * pick(e['coverage'] for e in own):.4g}%" for pick in (min, max)))
        title = "A campaign" if name.startswith("campaign[") else name
        whom = f"ages {own[0]['ages']}" if own[0]["ages"] else ", ".join(own[0]["groups"] or ["all ages"])
        lines.append(f"{title}, for {covered}{'' if name == 'pulse' else f' of {whom}'}: {when}.")
    return lines


def _every(years: float) -> str:
    return {1: "every year", 0.5: "twice a year"}.get(years, f"every {years:.4g} years")


def describe_campaign(plan: Summary) -> str:
    """Put a campaign that a design chose in words."""
    whom = f"ages {plan['ages']}" if plan["ages"] else "everyone"
    month = f"{'in' if plan['every'] % 1 == 0 else 'from'} {plan['month']}"
    return f"a campaign for {plan['coverage']:.1%} of {whom}, {_every(plan['every'])}, {month}"


def alternative_rows(alternatives: Sequence[Summary]) -> list[list[str]]:
    """Return the table of the best plan at each interval."""
    cheapest = min((each["cost"] for each in alternatives if each["feasible"]), default=0.0)
    columns = [key for key in ("ages", "month", "coverage") if any(each.get(key) for each in alternatives)]
    paths = [path for path, value in alternatives[0]["values"].items() if not isinstance(value, list)]
    rows = [["campaign", *columns, *(path.replace("_", " ") for path in paths), "cost a year", "extra"]]
    for each in alternatives:
        cells = [amount(each[key]) if isinstance(each[key], float) else each[key] or "-" for key in columns]
        extra = "not enough" if not each["feasible"] else f"{each['cost'] / cheapest - 1:+.1%}" if cheapest else "-"
        name = "none" if each["every"] is None else _every(each["every"])
        rows.append(
            [name, *cells, *(amount(each["values"].get(path)) for path in paths), amount(each["cost"], 4), extra]
        )
    return rows


def describe_simple_plan(plan: Summary, constraint: str, *, budgeted: bool) -> str:
    """Put a simple plan in words, with what it loses against the optimum."""
    parts = []
    for each in plan["campaigns"]:
        rate = (
            f"rates up to {max(each['rate']):.4g}"
            if isinstance(each["rate"], list)
            else f"a rate of {each['rate']:.4g}"
        )
        parts.append(f"{rate} a year for {365 * each['length']:.0f} days from day {365 * each['start'] + 1:.0f}")
    loss = (
        f"giving {constraint} = {plan['level']:.5g}" if budgeted else f"costing {max(plan['extra_cost'], 0):.2%} more"
    )
    return f"{'One campaign' if len(parts) == 1 else 'Two campaigns'} {loss}: {', and '.join(parts)}."


def describe_outbreaks(chances: Summary) -> str:
    """Put the chance that one imported case starts an outbreak in words."""
    text = f"Once infection is absent, one imported case starts an outbreak with a chance of {chances['mean']:.1%}"
    if chances["highest"] - chances["lowest"] < 5e-4:
        return f"{text}."
    lowest, highest = (
        f"{chances[key]:.1%} on day {365 * chances[f'{key}_time'] + 1:.0f}" for key in ("lowest", "highest")
    )
    return f"{text} on average: from {lowest} of the cycle to {highest}."


def chance(share: float, interval: Sequence[float]) -> str:
    """Write a probability that was counted in runs, with its 95% interval."""
    places = 1 if interval[1] - interval[0] > 0.004 else 2 if interval[1] - interval[0] > 0.0002 else 4
    low, high, middle = (f"{100 * value:.{places}f}" for value in (*interval, share))
    return f"{middle}% ({low} to {high})"


def describe_risk(summary: Summary) -> list[str]:
    """Put the result of `risk` in sentences."""
    each = " at each point" * bool(summary["vary"])
    begun = ", starting on the deterministic attractor" * bool(summary["transient"])
    begun += ", going on from the end of the data" * ("draws" in summary)
    years = f"{summary['duration']:.4g} year{'s' * bool(summary['duration'] != 1)}"
    lines = [f"There were {summary['runs']:,} runs of {years}{each}{begun}. Brackets hold the 95% sampling interval."]
    if even := summary["even_chance"]:
        name = (
            "The critical community size, at which"
            if even["path"].endswith("population")
            else f"The {even['path']} at which"
        )
        within = f" ({' to '.join(map(amount, even['interval']))})" if even["interval"] else ""
        lines.append(f"{name} fade-out in that time is as likely as not, is about {amount(even['value'])}{within}.")
    if summary["vary"]:
        return lines
    low, middle, high = (summary["infections_quantiles"][level] for level in ("0.025", "0.5", "0.975"))
    return [
        *lines,
        "The chance that nobody is infected at the end is "
        f"{chance(summary['fade_out_probability'], summary['fade_out_probability_interval'])}.",
        *(
            f"The chance of more than {large['size']:,.10g} infections is "
            f"{chance(large['probability'], large['probability_interval'])}."
            for large in summary["large_outbreaks"]
        ),
        f"A run has {amount(summary['mean_infections'], 4)} infections on average, with a standard error of "
        f"{amount(summary['mean_infections_error'], 2)}. The median is {middle:,.0f}, and 95% of runs have "
        f"{low:,.0f} to {high:,.0f}.",
    ]


def risk_rows(summary: Summary) -> list[list[str]]:
    """Return the table of a `risk` over varied values. Of many points, it shows some that are evenly spread."""
    axes, large = summary["vary"], summary["large_outbreaks"][-1]
    rows = [[*axes, "fade-out", f"over {large['size']:,.10g} infections", "mean infections"]]
    kept = (
        max(int(_MOST_POINTS ** (1 / len(axes))), 2)
        if math.prod(map(len, axes.values())) > _MOST_POINTS
        else _MOST_POINTS
    )
    for place in itertools.product(*(range(0, len(values), math.ceil(len(values) / kept)) for values in axes.values())):

        def at(source: Summary, key: str, place: tuple[int, ...] = place) -> Any:  # noqa: ANN401 (a number or a pair)
            return functools.reduce(operator.getitem, place, source[key])

        rows.append(
            [
                *(amount(values[i], 4) for values, i in zip(axes.values(), place, strict=True)),
                chance(at(summary, "fade_out_probability"), at(summary, "fade_out_probability_interval")),
                chance(at(large, "probability"), at(large, "probability_interval")),
                amount(at(summary, "mean_infections")),
            ]
        )
    return rows


def describe_draws(summary: Summary) -> list[str]:
    """Put in sentences what a command found over the draws of a fit, and what those draws leave out."""
    if not (draws := summary.get("draws")):
        return []

    def spread(found: Summary) -> str:
        return f"{amount(found['median'], 4)} ({' to '.join(amount(end, 4) for end in found['interval'])})"

    lines = []
    if "infections" in draws:
        lines.append(
            f"The projection goes on from {describe_time(summary['start'])}. It has "
            f"{spread(draws['infections'])} infections and a peak of {spread(draws['peak_infected'])} infected. "
            "Those are medians, with the limits of 95% of the draws."
        )
    for name in (name for name in ("r0", "r0_sup") if name in draws):
        below = chance(draws[f"probability_{name}_below_1"], draws[f"probability_{name}_below_1_interval"])
        lines.append(f"Over the draws, {name} is {spread(draws[name])}. The probability that it is below 1 is {below}.")
    if draws.get("critical_r0_interval"):
        ends = " to ".join(amount(end, 4) for end in draws["critical_r0_interval"])
        lines.append(f"In 95% of the draws, r0 is 1 where {summary['critical_search']['path']} is from {ends}.")
    if "share_safe" in draws:
        lines.append(
            f"The design was made to serve {draws['safe_share']:.1%} of the fit's draws. "
            f"Of {draws['checked_on']} that it had not seen, it serves "
            f"{chance(draws['share_safe'], draws['share_safe_interval'])}. "
            f"Their {summary['constraint']} is {spread(draws['level'])}."
        )
    return [*lines, draws["statement"]]
