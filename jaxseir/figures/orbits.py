"""Branches of periodic orbits, over a sweep's dots if there are any, above their largest multipliers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from xarray import Dataset

from jaxseir.analyses.sweep.reading import stretches
from jaxseir.figures.fitting import legend_above
from jaxseir.figures.labels import path_label
from jaxseir.figures.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY
from jaxseir.figures.sweep import diagram, label_sections, over_all_groups, sections_of

_COLOURS = ("#000000", BLUE, ORANGE, PURPLE, SKY, RED, GREY)
_MARKERS = {"period doubling": "o", "fold": "s", "torus": "^", "Hopf": "v", "transcritical": "D"}
_MARK: dict[str, Any] = {"linestyle": "", "markersize": 4, "color": "black", "markerfacecolor": "white", "mew": 0.8}
_STABLE: dict[bool, dict[str, Any]] = {True: {"linewidth": 1.3}, False: {"linewidth": 0.8, "linestyle": (0, (3, 2))}}


def draw(result: Dataset, figure: Figure) -> None:
    if "second" in result.attrs and "variable" not in result.attrs:
        from jaxseir.figures import portrait

        return portrait.draw(result, figure)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[0.57 * figure.get_figheight(), 1])
    path, variable = result.attrs["vary"], result.attrs.get("variable", result.attrs["susceptible"])
    sections = over_all_groups(sections_of(result, variable))
    sections = np.where(np.isfinite(sections), sections, np.nan)
    dots = _sweep(upper, result, variable) if f"sweep_{variable}" in result else []
    x, radius = result[path].values, result["largest_multiplier"].values

    periods, free = result["branch_period"].values, result["branch_disease_free"].values
    colours = {f"period {p}": _COLOURS[i % len(_COLOURS)] for i, p in enumerate(np.unique(periods[~free]))}
    colours |= {"disease-free": GREEN} if free.any() else {}
    for number, period in enumerate(periods):
        points = np.flatnonzero(result["on_branch"].values == number)
        colour = colours["disease-free" if free[number] else f"period {period}"]
        # A bifurcation is not itself stable, so a step is stable if either of its ends is.
        stable = result["stable"].values[points]
        steps = stable[1:] | stable[:-1] if len(points) > 1 else stable
        for first, last in stretches(steps):
            part, style = points[first : last + 2], _STABLE[bool(steps[first])]
            upper.plot(x[part], sections[part, :period].reshape(len(part), -1), color=colour, **style)
            lower.plot(x[part], radius[part], color=colour, **style)

    handles = [Line2D([], [], color=colour, label=name) for name, colour in colours.items()]
    handles += [Line2D([], [], color=GREY, label="stable" if key else "unstable", **_STABLE[key]) for key in _STABLE]
    names = np.char.replace(result.get("kind_name", result["kind"]).values.astype(str), "_", " ")
    for name, marker in _MARKERS.items():
        if (here := names == name).any():
            upper.plot(np.repeat(x[here], sections[0].size), sections[here].ravel(), marker=marker, **_MARK)
            handles += lower.plot(x[here], radius[here], marker=marker, label=name, **_MARK)
    legend_above(upper, handles + dots)
    label_sections(upper, result, variable)
    lower.axhline(1, color=GREY, linewidth=0.6, zorder=0)
    lower.set(xlabel=path_label(result, path), ylabel="Largest multiplier (stable below 1)")
    least, most = min(radius.min(), 1), np.clip(radius.max(), 1, 3)
    lower.set_ylim(max(least - (margin := 0.08 * (most - least) + 0.002), 0), most + margin)
    low, high = sorted(result.attrs["range"])
    lower.set_xlim((low - 0.01 * (high - low), high + 0.01 * (high - low)) if lower.get_xscale() == "linear" else None)


def _sweep(axes: Axes, result: Dataset, variable: str) -> list[Line2D]:
    """Draw the sweep's diagram, paler so that the branches stand out."""
    sweep = result[[f"sweep_{variable}", "sweep_regime"]]
    sweep = sweep.rename({f"sweep_{variable}": variable, "sweep_regime": "regime", "sweep_sample": "sample"})
    handles = diagram(axes, sweep.assign_attrs(paths="sweep_value"), variable)
    for line in (*axes.lines, *handles):  # Not by opacity: many dots lie on one another.
        line.set_color(0.7 + 0.3 * np.array(to_rgb(line.get_color())))
    for image in axes.images:
        image.set_alpha(0.55)
    for handle in handles:
        handle.set_label(f"sweep: {handle.get_label()}")
    low, high = axes.get_ylim()
    axes.update_datalim([(sweep["sweep_value"].values[0], y) for y in (low, high)] if axes.images else [])
    axes.set_autoscaley_on(True)
    return handles
