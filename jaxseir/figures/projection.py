"""A projection from a fit: the median of its draws, with the limits of 95% of them."""

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.errors import InputError, suggest
from jaxseir.figures.fitting import legend_above
from jaxseir.figures.immunity import draw_immunity, panels_in
from jaxseir.figures.labels import composed, is_log10, series_label
from jaxseir.figures.style import BLUE, clock, plot_groups, time_unit
from jaxseir.figures.ticks import as_powers


def draw(result: Dataset, figure: Figure) -> None:
    start, first = result.attrs["start"], result.attrs.get("variable", result.attrs["susceptible"])
    if f"{first}_low" not in result:
        series = [str(name) for name in result if f"{name}_low" in result]
        raise InputError(f"variable = {first!r} is not in this result. {suggest(first, series)}")
    time, time_words = clock(result["time"].values, start)
    extra = panels_in(result)
    figure.set_figheight(5.6 + 1.5 * extra)
    panels = list(figure.subplots(3 + extra, sharex=True))
    if extra:
        draw_immunity([panels.pop(1) for _ in range(extra)], time, result)
    unit = time_unit(result["time"].values)
    shown = (
        (first, series_label(result, first), 1),
        ("all_infected", composed("infected", result["all_infected"].attrs["units"]), 1),
        ("all_infections", f"New infections, per {unit}", np.append(np.nan, 1 / np.diff(time))),
    )
    for axes, (name, words, scale) in zip(panels, shown, strict=True):
        if "group" in result[name].dims:
            plot_groups(axes, time, result[name])
        else:
            low, middle, high = (scale * result[name + part].values for part in ("_low", "", "_high"))
            axes.plot(time, middle, color=BLUE, label="median")
            axes.fill_between(time, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% of the fit's draws")
        axes.set_ylabel(words)
        if is_log10(name):
            as_powers(axes.yaxis)
    for axes in panels[: 1 + ("group" in result[first].dims)]:
        legend_above(axes)
    panels[-1].set(xlabel=time_words, xlim=(time[0], time[-1]))
