"""One look for every figure: a journal's full width, and colours that survive colour blindness."""

from typing import Any

import numpy as np
from cycler import cycler
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import DataArray, Dataset

from jaxseir.arrays import evenly_spread
from jaxseir.dates import is_calendar
from jaxseir.figures.labels import told_apart
from jaxseir.units import DAYS_PER_YEAR

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW, GREY = "#CC79A7", "#56B4E9", "#F0E442", "#777777"
COLOURS = (BLUE, ORANGE, RED, GREEN, PURPLE, SKY, GREY, "#000000")
#: The most groups that a legend names, and the most letters of each name.
_MOST_NAMED, _LETTERS = 6, 22
REGIME_COLOURS = {
    "periodic": BLUE,
    "chaotic": RED,
    "oscillating": ORANGE,
    "quasiperiodic": PURPLE,
    "extinct": GREEN,
    "unresolved": GREY,
    "failed": "#000000",
}
THRESHOLD_STYLES: dict[str, dict[str, Any]] = {
    "r0": {"color": "black", "linestyle": "--", "linewidth": 0.8},
    "r0_sup": {"color": "black", "linestyle": ":", "linewidth": 1.0},
}

#: In inches.
FULL_WIDTH = 7.2
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "figure.titlesize": 9,
    "figure.labelsize": 9,
    "legend.fontsize": 8,
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "lines.linewidth": 1.1,
    "hatch.linewidth": 0.3,
    # Names and labels come from users' files, and a dollar sign in one is just a dollar sign.
    "text.parse_math": False,
}


def time_unit(years: np.ndarray) -> str:
    """Name the unit in which a reader would count these years since a start."""
    return "day" if years[-1] <= 1 else "year"


def clock(years: np.ndarray, start: float) -> tuple[np.ndarray, str]:
    """Return the years since a `start` in their `time_unit`, with the words for their axis."""
    if time_unit(years) == "day":
        return years * DAYS_PER_YEAR, "Days from the start"
    return years + start, "Year" if is_calendar(start) else "Time, years" if start else "Years from the start"


def plot_groups(axes: Axes, time: np.ndarray, series: DataArray) -> None:
    """Draw a line for each group. Many groups go from dark to light, and the legend names only some of them."""
    count = series.sizes["group"]
    named = evenly_spread(count, _MOST_NAMED)
    names = dict(zip(named.tolist(), told_apart(series["group"].values[named], _LETTERS), strict=True))
    if many := count > _MOST_NAMED:
        axes.plot([], [], " ", label=f"{count} groups, dark to light:")
    for number, values in enumerate(series.values.T):
        colour = colormaps["viridis"](0.92 * number / (count - 1)) if many else COLOURS[number]
        # Matplotlib hides a label that begins with "_".
        axes.plot(time, values, color=colour, label=f" {names[number]}" if number in names else None)


def line_style(number: int) -> dict[str, Any]:
    """Return a colour and a dash, which together differ for the first 24 lines."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": ("-", "--", "-.")[number % 3]}


def from_zero(axes: Axes) -> None:
    """Begin a panel just below 0, so that a line at 0 shows."""
    top = 1.05 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1
    axes.set_ylim(-0.03 * top, top)


def plot_rounds(axes: Axes, result: Dataset) -> None:
    """Draw the pulses and the campaigns of one forcing period."""
    for time, share in (("pulse_time", "pulse_fraction"), ("campaign_time", "campaign_coverage")):
        if time in result:
            axes.vlines(result[time], 0, result[share], color=GREEN, linewidth=3, clip_on=False)
    words = "Campaign coverage" if "campaign_time" in result else "Susceptibles immunised by a pulse"
    axes.set(ylabel=f"{words}, as a fraction", ylim=(0, None))


def panels_and_feet(figure: Figure, count: int, feet: int) -> tuple[list[Axes], list[Axes]]:
    """Return so many panels that share a time axis, and so many `feet` under them, with axes of their own."""
    heights = [1.2 + 1.5 * count, *[1.9] * feet]
    figure.set_figheight(sum(heights))
    top, *bottom = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0] if feet else [figure]
    return list(top.subplots(count, sharex=True, squeeze=False)[:, 0]), [part.subplots() for part in bottom]


def plot_draws(axes: Axes, draws: DataArray, name: str, *, is_threshold: bool = True) -> None:
    """Draw the histogram of a measure over some draws."""
    axes.hist(draws.values, 30, range=(0.999 * float(draws.min()), 1.001 * float(draws.max())), color=BLUE, alpha=0.6)
    if is_threshold and 0.5 < float(draws.median()) < 2:
        axes.axvline(1, color="black", linestyle=":")
    axes.set(xlabel=name, ylabel="Draws")


def has_rounds(result: Dataset) -> bool:
    return "pulse_time" in result or "campaign_time" in result


def log10_total(logs: np.ndarray, axis: int) -> np.ndarray:
    """Add up numbers that are given by their base-10 logarithms, and return the logarithm of their total."""
    with np.errstate(invalid="ignore"):  # A run that failed ends in NaN.
        return np.logaddexp.reduce(logs * np.log(10), axis) / np.log(10)


def with_role(result: Dataset, role: str) -> list[str]:
    return [str(name) for name, variable in result.data_vars.items() if variable.attrs.get("role") == role]
