"""A comparison of options, and which to choose, in words."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxseir.summaries import Summary
from jaxseir.words.immunity import describe_due, describe_next
from jaxseir.words.text import amount, in_years, listed, span, with_span

#: The most options side by side, as a page can print them, and the most that are set out in several such tables.
_MOST_COLUMNS, _MOST_IN_COLUMNS = 3, 12
_BAND = "  in 95% of draws"
_DALY = "A DALY is a year of healthy life that is lost."
_ONE_AND_MANY = {"dalys": ("DALY", "DALYs"), "deaths": ("death", "deaths"), "infections": ("infection", "infections")}


def harm_words(harm: str) -> tuple[str, str]:
    """Return the words for one unit of a harm, and for several."""
    name = harm.replace("_", " ")
    return _ONE_AND_MANY.get(harm, (f"case of {name}", f"cases of {name}"))


def comparison_tables(summary: Summary) -> list[list[list[str]]]:
    """Return the tables of a comparison, with a column for each option, or one with a row each if there are many."""
    rows, count = _rows(summary), len(summary["options"])
    if count > _MOST_IN_COLUMNS:
        return [[list(column) for column in zip(*(row for row in rows if row[0] != _BAND), strict=True)]]
    width = math.ceil(count / math.ceil(count / (_MOST_COLUMNS + ("draws" not in summary))))
    return [[[row[0], *row[first : first + width]] for row in rows] for first in range(1, count + 1, width)]


def _rows(summary: Summary) -> list[list[str]]:
    options, years = list(map(_with_outcomes, summary["options"])), summary["duration"]
    outcomes, one = options[0].get("outcomes", ()), harm_words(summary.get("value", {}).get("harm", ""))[0]
    rows = [["", *(option["name"] for option in options)]]
    for key, name, divisor in (
        ("infections", "infections a year", years),
        ("deaths", "deaths a year", years),
        *((f"outcome_{name}", f"{name.replace('_', ' ')} a year", years) for name in outcomes),
        ("dalys", "DALYs a year", years),
        ("doses_given", "doses given a year", years),
        ("immunised", "people immunised a year", years),
        ("cost", "cost a year", years),
        ("outcome_cost", "cost of outcomes a year", years),
        ("infections_averted", "infections averted, in all", 1),
        ("deaths_averted", "deaths averted, in all", 1),
        ("dalys_averted", "DALYs averted, in all", 1),
        ("extra_cost", "extra cost, in all", 1),
        ("cost_per_death_averted", "cost per death averted", 1),
        ("r0", "r0", 1),
    ):
        if "death" in key and outcomes and not any(each.get("deaths") for each in options):
            continue
        if key in options[0]:
            rows.append([name, *(amount(None if each[key] is None else each[key] / divisor) for each in options)])
        if key in options[0].get("intervals", ()):
            ranges = ([None if end is None else end / divisor for end in each["intervals"][key]] for each in options)
            rows.append([_BAND, *(span(map(amount, ends)) for ends in ranges)])
    if "value" in summary:
        cells = (amount(each["incremental_ratio"]) for each in options)
        words = ("cheapest" if each["standing"] == "on the frontier" else each["standing"] for each in options)
        rows.append(
            [f"cost per further {one} averted", *(w if c == "-" else c for c, w in zip(cells, words, strict=True))]
        )
    if "chance_best" in options[0]:
        rows.append(["probability that it is the best", *(f"{each['chance_best']:.1%}" for each in options)])
    if "probability_r0_below_1" in options[0]:
        shares = (each["probability_r0_below_1"] for each in options)
        rows.append(["probability that r0 is below 1", *("-" if share is None else f"{share:.1%}" for share in shares)])
    return rows


def _with_outcomes(option: Summary) -> Summary:
    own = {f"outcome_{name}": total for name, total in option.get("outcomes", {}).items()}
    return option | own | {f"outcome_{name}_averted": n for name, n in option.get("outcomes_averted", {}).items()}


class Recommendation(NamedTuple):
    """The sentences that answer each of an adviser's questions. A part that has nothing to say is empty."""

    choice: list[str]
    prevents: list[str]
    costs: list[str]
    how_sure: list[str]
    would_change: list[str]
    next_campaign: list[str]

    @classmethod
    def of(cls, summary: Summary, in_words: Callable[[str], str]) -> "Recommendation | None":
        """Take a summary, unless it is from a release that made no choice. `in_words` says what an unknown is."""
        if not (value := summary.get("value")):
            return None
        options, (one, many), willing = summary["options"], harm_words(value["harm"]), value["willingness_to_pay"]
        first, chosen = options[0], next(each for each in options if each["name"] == value["choice"])
        if willing is None:
            choice = (
                f'"{chosen["name"]}" has the fewest {many}. Set compare.willingness_to_pay to weigh that against cost.'
            )
        else:
            choice = f'Choose "{chosen["name"]}", if each {one} averted is worth {amount(willing)}.'
        return cls(
            [choice],
            _prevents(summary, _with_outcomes(chosen)),
            _costs(summary, chosen, one),
            _how_sure(summary, chosen, in_words),
            _would_change(summary, in_words) + _other_prices(options, chosen, one) + _other_horizons(value),
            describe_due(first.get("immunity"), first["name"])
            + describe_next(None if chosen is first else chosen.get("immunity"), chosen["name"]),
        )


def _with_interval(option: Summary, key: str) -> str:
    """Write the size of a total, with that of 95% of the draws."""
    sign = -1 if option[key] < 0 else 1
    ends = sorted(sign * end + 0.0 for end in option.get("intervals", {}).get(key, ()))
    return with_span(amount(abs(option[key])), list(map(amount, ends)))


def _prevents(summary: Summary, chosen: Summary) -> list[str]:
    first, years = summary["options"][0], in_years(summary["duration"])
    harms = [summary["value"]["harm"], "deaths", *chosen["outcomes"], "infections"]
    keys = {name: f"outcome_{name}" if name in chosen["outcomes"] else name for name in harms}
    keys = {name: key for name, key in keys.items() if chosen.get(key) or _with_outcomes(first).get(key)}
    if chosen["name"] == first["name"] or not keys:
        left = listed([f"{_with_interval(chosen, key)} {harm_words(name)[1]}" for name, key in keys.items()])
        return [f"The others are measured against it. It leaves {left or 'no infections'} in {years}."]
    changes: dict[str, list[str]] = {"averts": [], "adds": []}
    for name, key in keys.items():
        verb = "averts" if chosen[f"{key}_averted"] >= 0 else "adds"
        changes[verb].append(f"{_with_interval(chosen, f'{key}_averted')} {harm_words(name)[1]}")
    parts = [f"{verb} {listed(own)}" for verb, own in changes.items() if own]
    return [f'Against "{first["name"]}" it {", and ".join(parts)} in {years}.', *[_DALY] * ("dalys" in keys)]


def _costs(summary: Summary, chosen: Summary, one: str) -> list[str]:
    lines = [f"Its vaccination costs {_with_interval(chosen, 'cost')} in all."]
    if chosen is not (first := summary["options"][0]):
        if "outcome_cost" in chosen and (more := chosen["cost"] - first["cost"]):
            lines.append(f'That is {amount(abs(more))} {"more" if more > 0 else "less"} than under "{first["name"]}".')
        extra = _with_interval(chosen, "extra_cost")
        what = "With the cost of outcomes, it" if "outcome_cost" in chosen else "It"
        change = f"costs {extra} more than" if chosen["extra_cost"] >= 0 else f"saves {extra} against"
        lines.append(f'{what} {change} "{first["name"]}".')
    if (ratio := amount(chosen["incremental_ratio"])) != "-":
        lines.append(f"Each {one} that it averts beyond the next cheaper option costs {ratio}.")
    return lines


def _how_sure(summary: Summary, chosen: Summary, in_words: Callable[[str], str]) -> list[str]:
    if "chance_best" not in chosen:
        return ["Every value was taken as exact. To learn how sure the choice is, state ranges under [compare.ranges]."]
    rival = max((each for each in summary["options"] if each is not chosen), key=lambda each: each["chance_best"])
    other = f', and "{rival["name"]}" in {rival["chance_best"]:.0%}' if rival["chance_best"] else ""
    lines = [
        f"It is the best in {chosen['chance_best']:.0%} of {summary['draws']['count']:,} draws of what is uncertain"
        f"{other}. Brackets hold 95% of the draws."
    ]
    if found := summary.get("sensitivity"):
        unknown, indices = next(iter(found["unknowns"].items()))
        if (share := indices["total"]["lead"]) > 0.05:
            words = in_words(unknown).removeprefix("the ")
            lines.append(
                f'Its lead over "{found["runner_up"]}" depends most on the {words}: {share:.0%} of the variance.'
            )
    return lines


def _would_change(summary: Summary, in_words: Callable[[str], str]) -> list[str]:
    if not (found := summary.get("sensitivity")):
        return []
    none = "No one stated value changes the choice by itself, anywhere in its range."
    if found["explained"]["lead"] < 0.5:
        none = "The draws are too few to tell whether one stated value would change the choice."
    return [
        f'The choice would be "{each["option"]}" if the {in_words(each["unknown"])} were {each["side"]} about '
        f"{amount(each['value'])}{' times what is assumed' * each['unknown'].endswith('.factor')}."
        for each in found["switches"]
    ] or [none]


def _other_horizons(value: Summary) -> list[str]:
    if len(spans := value["by_horizon"]) > 1:
        by_choice: dict[str, list[str]] = {}
        for each in (each for each in spans if each["choice"] != value["choice"]):
            by_choice.setdefault(each["choice"], []).append(span(map(str, (each["from"], each["to"]))))
        others = (f'over {in_years(listed(own))} it is "{name}"' for name, own in by_choice.items())
        return [f"The choice depends on the horizon: {'; '.join(others)}."]
    if differs := value.get("ranking_differs"):
        (better, worse), years = differs["options"], in_years(differs["years"])
        return [
            f"The choice is the same over shorter horizons, but the ranking is not: over {years} "
            f'"{worse}" is ahead of "{better}".'
        ]
    return []


def sensitivity_rows(summary: Summary, in_words: Callable[[str], str]) -> list[list[str]]:
    """Return the table of the total Sobol indices."""
    found, many = summary["sensitivity"], harm_words(summary["value"]["harm"])[1]
    rows = [["", "lead over the next best", f"{many} averted", "extra cost"]]
    rows += [
        [in_words(name), *(f"{share:.0%}" for share in own["total"].values())]
        for name, own in found["unknowns"].items()
    ]
    return [*rows, ["not explained", *(f"{1 - share:.0%}" for share in found["explained"].values())]]


def _other_prices(options: list[Summary], chosen: Summary, one: str) -> list[str]:
    frontier = [each for each in options if each["standing"] == "on the frontier"]
    frontier.sort(key=lambda each: -1 if (ratio := each["incremental_ratio"]) is None or math.isnan(ratio) else ratio)
    place, parts = frontier.index(chosen), []
    if place:
        cheaper, ratio = frontier[place - 1]["name"], amount(chosen["incremental_ratio"])
        parts.append(f'"{cheaper}" if each {one} averted were worth under {ratio}')
    for dearer in frontier[place + 1 : place + 2]:
        worth = "it" if parts else f"each {one} averted"
        parts.append(f'"{dearer["name"]}" if {worth} were worth over {amount(dearer["incremental_ratio"])}')
    return [f"The choice would be {', and '.join(parts)}."] if parts else []
