"""Which of some options to choose, in words."""

import numpy as np

from jaxseir.summaries import Summary
from jaxseir.words.text import amount

_ONE_AND_MANY = {"dalys": ("DALY", "DALYs"), "deaths": ("death", "deaths"), "infections": ("infection", "infections")}


def harm_words(harm: str) -> tuple[str, str]:
    """Return the words for one unit of a harm, and for several."""
    name = harm.replace("_", " ")
    return _ONE_AND_MANY.get(harm, (f"case of {name}", f"cases of {name}"))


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
    frontier.sort(key=lambda each: np.nan_to_num(np.array(each["incremental_ratio"], float), nan=-1).item())
    place, parts = frontier.index(chosen), []
    if place:
        cheaper, ratio = frontier[place - 1]["name"], amount(chosen["incremental_ratio"])
        parts.append(f'"{cheaper}" if each {one} averted were worth under {ratio}')
    for dearer in frontier[place + 1 : place + 2]:
        worth = "it" if parts else f"each {one} averted"
        parts.append(f'"{dearer["name"]}" if {worth} were worth over {amount(dearer["incremental_ratio"])}')
    return [f"The choice would be {', and '.join(parts)}."] if parts else []
