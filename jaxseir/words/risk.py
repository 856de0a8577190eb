"""The chance of fade-out and of outbreaks in words."""

import functools
import itertools
import math
import operator
from typing import Any

from jaxseir.summaries import Summary
from jaxseir.words.text import amount, chance, in_years

#: The most points in the table of a `risk`.
_MOST_POINTS = 40
#: The refinement at which the bias of the time steps was lost in the sampling error of the runs that measured it.
_FINE = 3


def describe_outbreaks(chances: Summary) -> str:
    """Put the chance that one imported case starts an outbreak in words."""
    text = f"Once infection is absent, one imported case starts an outbreak with a chance of {chances['mean']:.1%}"
    if chances["highest"] - chances["lowest"] < 5e-4:
        return f"{text}."
    lowest, highest = (
        f"{chances[key]:.1%} on day {365 * chances[f'{key}_time'] + 1:.0f}" for key in ("lowest", "highest")
    )
    return f"{text} on average: from {lowest} of the cycle to {highest}."


def describe_risk(summary: Summary) -> list[str]:
    """Put the result of `risk` in sentences."""
    each = " at each point" if summary["vary"] else ""
    begun = ", starting on the deterministic attractor" if summary["transient"] else ""
    begun += ", going on from the end of the data" if "draws" in summary else ""
    years = in_years(f"{summary['duration']:.4g}")
    lines = [f"There were {summary['runs']:,} runs of {years}{each}{begun}. Brackets hold the 95% sampling interval."]
    if summary["scheme"] == "second_order" and summary.get("refinement", 1) < _FINE:  # Older summaries have none.
        lines[0] += f" The time steps can move infections by a further 1%, which chance.refinement = {_FINE} reduces."
    if even := summary["even_chance"]:
        is_size = even["path"].endswith("population")
        name = "The critical community size, at which" if is_size else f"The {even['path']} at which"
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
    are_many = math.prod(map(len, axes.values())) > _MOST_POINTS
    kept = max(int(_MOST_POINTS ** (1 / len(axes))), 2) if are_many else _MOST_POINTS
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
