"""One look for every figure: a journal's full width, and colours that survive colour blindness."""

from typing import Any

import numpy as np
from cycler import cycler
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from xarray import DataArray, Dataset

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
GREY = "#777777"
COLOURS = (BLUE, ORANGE, RED, GREEN, PURPLE, SKY, GREY, "#000000")
_MOST_NAMED = 6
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

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "lines.linewidth": 1.1,
    "hatch.linewidth": 0.3,
    # Names and labels come from users' files, and a dollar sign in one is just a dollar sign.
    "text.parse_math": False,
}


def label(variable: DataArray) -> str:
    """Return a variable's name with its units."""
    units = variable.attrs.get("units", "")
    if not units or str(variable.name).endswith(f".{units}"):
        return str(variable.name)
    return f"{variable.name} ({'years' if units == 'year' else units})"


def shortened(text: object, most: int = 48) -> str:
    """Return a user's label on one line, cut to a length that a legend has room for."""
    words = " ".join(str(text).split())
    return words if len(words) <= most else f"{words[: most - 3]}..."


def plain_numbers(axis: Axis) -> None:
    """Write an axis's numbers in full, with commas."""
    axis.set_major_formatter(lambda value, _: f"{value:,.12g}")


def plot_groups(axes: Axes, time: object, series: DataArray) -> None:
    """Draw a line for each group. Many groups go from dark to light, and the legend names only some of them."""
    groups = series["group"].values
    named = np.linspace(0, len(groups) - 1, min(len(groups), _MOST_NAMED)).round()
    for number, (group, values) in enumerate(zip(groups, series.values.T, strict=True)):
        colour = COLOURS[number] if len(groups) <= _MOST_NAMED else colormaps["viridis"](0.92 * number / len(groups))
        # Matplotlib hides a label that begins with "_".
        axes.plot(time, values, color=colour, label=f" {shortened(group, 16)}" if number in named else None)  # type: ignore[arg-type]


def plot_rounds(axes: Axes, result: Dataset) -> None:
    """Draw the pulses and the campaigns of one forcing period."""
    for time, share in (("pulse_time", "pulse_fraction"), ("campaign_time", "campaign_coverage")):
        if time in result:
            axes.vlines(result[time], 0, result[share], color=GREEN, linewidth=3, clip_on=False)
    axes.set(ylabel="campaign\n(coverage)" if "campaign_time" in result else "pulse\n(fraction of S)", ylim=(0, None))


def panels_over_draws(figure: Figure, count: int, draws: DataArray | None, name: str) -> list[Axes]:
    """Return so many panels that share a time axis. Under them goes a histogram of a threshold's `draws`, if any."""
    heights = [1.2 + 1.4 * count, *[1.7] * (draws is not None)]
    figure.set_figheight(sum(heights))
    if draws is None:
        return list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    axes = bottom.subplots()
    axes.hist(draws.values, 30, range=(0.999 * float(draws.min()), 1.001 * float(draws.max())), color=BLUE, alpha=0.6)
    if 0.5 < float(draws.median()) < 2:
        axes.axvline(1, color="black", linestyle=":")
    axes.set(xlabel=name, ylabel="draws of the fit")
    return list(top.subplots(count, sharex=True, squeeze=False)[:, 0])


def has_rounds(result: Dataset) -> bool:
    return "pulse_time" in result or "campaign_time" in result


def with_role(result: Dataset, role: str) -> list[str]:
    return [str(name) for name, variable in result.data_vars.items() if variable.attrs.get("role") == role]


def legend_above(axes: Axes, **options: object) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2, **({"ncols": 6} | options))
