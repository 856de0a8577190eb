"""A comparison of options, and which to choose, in words."""

import math

from jaxseir.summaries import Summary
from jaxseir.words.text import amount

#: With more options than this, a comparison has a row for each, and not a column.
_MOST_COLUMNS = 4
_ONE_AND_MANY = {"dalys": ("DALY", "DALYs"), "deaths": ("death", "deaths"), "infections": ("infection", "infections")}


def harm_words(harm: str) -> tuple[str, str]:
    """Return the words for one unit of a harm, and for several."""
    name = harm.replace("_", " ")
    return _ONE_AND_MANY.get(harm, (f"case of {name}", f"cases of {name}"))


def comparison_rows(summary: Summary) -> list[list[str]]:
    """Return the table of a comparison, with a column for each option, or a row if there are many."""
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
            spans = ([None if end is None else end / divisor for end in each["intervals"][key]] for each in options)
            rows.append(["  in 95% of draws", *(" to ".join(dict.fromkeys(map(amount, span))) for span in spans)])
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
    return rows if len(options) <= _MOST_COLUMNS else [list(column) for column in zip(*rows, strict=True)]


def _with_outcomes(option: Summary) -> Summary:
    return option | {f"outcome_{name}": total for name, total in option.get("outcomes", {}).items()}


def describe_choice(summary: Summary) -> list[str]:
    """Say which option to choose, what it averts and costs, how sure that is, and what would change the choice."""
    if not (value := summary.get("value")):
        return []
    options, (one, many) = summary["options"], harm_words(harm := value["harm"])
    chosen, willing = next(each for each in options if each["name"] == value["choice"]), value["willingness_to_pay"]
    if willing is None:
        lines = [
            f'"{chosen["name"]}" has the fewest {many}. Set compare.willingness_to_pay to weigh that against cost.'
        ]
    else:
        lines = [f'Choose "{chosen["name"]}", if each {one} averted is worth {amount(willing)}.']
    if chosen is not options[0]:
        averted, extra = chosen["outcomes_averted"].get(harm, chosen.get(f"{harm}_averted")), chosen["extra_cost"]
        lines.append(
            f'Against "{options[0]["name"]}" it {"averts" if averted >= 0 else "adds"} {amount(abs(averted))} {many}, '
            f"and {'costs' if extra >= 0 else 'saves'} {amount(abs(extra))}{' more' * (extra >= 0)}."
        )
    lines += _other_prices(options, chosen, one)
    if (chance := chosen.get("chance_best")) is not None:
        lines.append(f"It is the best in {chance:.0%} of the draws.")
    if len(spans := value["by_horizon"]) > 1:
        before = spans[-2]
        years = " to ".join(dict.fromkeys(map(str, (before["from"], before["to"]))))
        lines.append(
            f'The choice depends on the horizon: over {years} year{"s" * (years != "1")} it is "{before["choice"]}".'
        )
    return lines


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
