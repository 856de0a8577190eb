"""The options of a programme: yearly infections and deaths, and what has been spent so far."""

import json
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.analyses.compare.value import outcomes_among, variable_of
from jaxseir.analyses.draws import BAND
from jaxseir.dates import is_calendar
from jaxseir.figures.fitting import legend_above
from jaxseir.figures.immunity import draw_effective_r, draw_shares, panels_in
from jaxseir.figures.labels import told_apart
from jaxseir.figures.style import from_zero, line_style
from jaxseir.figures.ticks import as_whole_numbers
from jaxseir.words import capitalised

_SERIES = {"infections": "Infections a year", "deaths": "Deaths a year"}
_MOST_OUTCOMES = 2
#: The most options that a legend names, and the most that get a row each.
_MOST_NAMED, _MOST_ROWS = 15, 5
#: The most letters of a name that has a row to itself, and of one that shares it.
_LONG, _SHORT = 90, 36


def draw(result: Dataset, figure: Figure) -> None:
    own = {
        variable_of(name): f"{name.replace('_', ' ')} a year" for name in outcomes_among(list(result))[:_MOST_OUTCOMES]
    }
    known = _SERIES | own | {"dalys": "DALYs a year", "cost": "Cost so far"}
    series = {name: capitalised(words) for name, words in known.items() if name in result and result[name].values.any()}
    series = series or {"infections": _SERIES["infections"]}
    edges, styles = np.append(result["year"], result["year"][-1] + 1), _styles(result)
    monthly = [each["monthly"] for each in json.loads(result.attrs.get("immunity", "{}")).values()]
    extra = panels_in(monthly[0]) if monthly else 0
    figure.set_figheight(1.4 + 1.7 * max(len(series), 2) + 1.4 * extra)
    panels = figure.subplots(len(series) + extra, sharex=True, squeeze=False)[:, 0]
    for number, style in styles.items() if monthly else ():
        own, axes = monthly[number], panels[len(series)]
        draw_effective_r(axes, own["time"], own, style, banded=_has_band(result, number))
    for axes in panels[len(series) + 1 :]:
        draw_shares(axes, monthly[0]["time"], monthly[0], ",\nunder the first option")
    for axes, (name, words) in zip(panels, series.items(), strict=False):
        for number, style in styles.items():
            values = result[name].values[number]
            if "draw" in result.dims and name != "cost" and _has_band(result, number):
                low, high = np.quantile(result[f"{name}_by_draw"].values[:, number], BAND, axis=0)
                axes.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=0.15, linewidth=0)
            if name == "cost":
                axes.plot(edges, np.append(0, np.cumsum(values)), **style)
            else:
                axes.stairs(values, edges, baseline=None, linewidth=1.3, **style)
        axes.set_ylabel(words + (", for each person" if result.attrs.get("in_fractions") else ""))
        from_zero(axes)
    if "draw" in result.dims:
        panels[0].fill_between([], [], color="black", alpha=0.15, linewidth=0, label="95% of the draws")
    legend_above(panels[0])
    panels[-1].set(xlabel="Year" if is_calendar(edges[0]) else "Time, years", xlim=(edges[0], edges[-1]))
    as_whole_numbers(panels[-1].xaxis)


def _has_band(result: Dataset, number: int) -> bool:
    """Of many options only the first and the choice have a band, since more would hide one another."""
    return result.sizes["option"] <= 3 or number == 0 or result["option"].values[number] == result.attrs.get("choice")


def _styles(result: Dataset) -> dict[int, dict[str, Any]]:
    """Return each option's look by its number. Of many, the first is named, with those of the fewest infections."""
    count = result.sizes["option"]
    ranked = [0, *(1 + np.argsort(result["infections"].values[1:].sum(axis=1), kind="stable")).tolist()]
    named, others = (ranked, []) if count <= _MOST_NAMED + 1 else (ranked[:_MOST_NAMED], ranked[_MOST_NAMED:])
    names = told_apart(result["option"].values, _LONG if count <= _MOST_ROWS else _SHORT)
    styles = {number: line_style(place) | {"label": f" {names[number]}"} for place, number in enumerate(sorted(named))}
    for place, number in enumerate(others):
        label = None if place else f"{len(others)} others, with more infections"
        styles[number] = {"color": "lightgrey", "zorder": 0.5, "label": label}
    return styles
