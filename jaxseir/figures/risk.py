"""Stochastic runs: bands for the cases, fade-out and outbreak size, or else the chances over what was varied."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from xarray import DataArray, Dataset

from jaxseir.analyses.risk.summary import even_chance, varied
from jaxseir.arrays import evenly_spread
from jaxseir.figures.fitting import legend_above, legend_on_top
from jaxseir.figures.labels import path_label, shortened
from jaxseir.figures.style import BLUE, COLOURS, GREY, ORANGE, clock
from jaxseir.numerics.sampling_error import wilson
from jaxseir.units import DAYS_PER_YEAR
from jaxseir.words import amount, in_years

_MOST_LINES = 8


def draw(result: Dataset, figure: Figure) -> None:
    result = result.isel({path: 0 for path in varied(result) if result.sizes[path] == 1})
    if paths := varied(result):
        _over_values(result.sortby(paths), paths, figure)
        return
    panels = figure.subplot_mosaic([["cases", "cases"], ["fade", "size"]], height_ratios=[1.3, 1])
    _bands(result, panels["cases"])
    _fade_out(result, panels["fade"])
    _sizes(result, panels["size"])


def _clock(result: Dataset) -> tuple[np.ndarray, str]:
    """Return the start and the end of each interval, with the words for their axis."""
    return clock(np.append(0, result["time"].values), result.attrs["start"])


def _bands(result: Dataset, axes: Axes) -> None:
    (edges, words), cases, lengths = _clock(result), result["cases"].values, np.diff(result["time"].values, prepend=0)
    # A last interval that is cut short would look like a fall, and after the last case there is nothing to see.
    whole = len(lengths) - (lengths[-1] < 0.999 * lengths[0])
    shown = slice(min(whole, int(1.1 * np.max(np.flatnonzero(cases[-1]), initial=0)) + 3) if cases.any() else whole)
    time, marker = edges[1:][shown], "." if whole == 1 else ""
    for i, alpha, name in ((0, 0.18, "95% of runs"), (1, 0.35, "half of runs")):
        axes.fill_between(time, cases[i, shown], cases[-1 - i, shown], color=BLUE, alpha=alpha, linewidth=0, label=name)
    axes.plot(time, cases[2, shown], color=BLUE, marker=marker, label="median")
    axes.plot(time, result["mean_cases"][shown], color=ORANGE, linestyle="--", marker=marker, label="mean")
    counted = shortened(result.attrs["observe"], 28)
    axes.set(xlabel=words, ylabel=f"Cases in {lengths[0] * DAYS_PER_YEAR:.3g} days ({counted})", ylim=(0, None))
    axes.margins(x=0.01)
    legend_above(axes)


def _with_interval(axes: Axes, x: object, result: Dataset, name: str, colour: str, **style: object) -> None:
    axes.fill_between(x, result[f"{name}_low"], result[f"{name}_high"], color=colour, alpha=0.25, linewidth=0)  # type: ignore[arg-type]
    axes.plot(x, result[name], color=colour, **style)  # type: ignore[arg-type]
    _as_chances(axes)


def _as_chances(axes: Axes) -> None:
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _fade_out(result: Dataset, axes: Axes) -> None:
    edges, words = _clock(result)
    _with_interval(axes, edges[1:], result, "fade_out_probability", BLUE, label="at this time")
    if (result["first_fade_out_probability"] > result["fade_out_probability"] + 1e-9).any():
        _with_interval(axes, edges[1:], result, "first_fade_out_probability", ORANGE, label="at least once so far")
        legend_above(axes, share=0.5)
    axes.set(xlabel=words, ylabel="Chance that nobody is infected")


def _sizes(result: Dataset, axes: Axes) -> None:
    infections = np.sort(result["infections"].values)
    sizes = np.unique(np.append(0, np.quantile(infections, np.linspace(0, 1, 1001), method="inverted_cdf")))
    above = 1 - np.searchsorted(infections, sizes, side="right") / len(infections)
    axes.fill_between(sizes, *wilson(above, len(infections)), step="post", color=BLUE, alpha=0.25, linewidth=0)
    axes.step(sizes, above, where="post", color=BLUE)
    asked = result["large_outbreak_probability"].where(result["size"] <= sizes[-1], drop=True)
    axes.plot(asked["size"], asked, "o", color=ORANGE, markersize=4, label="size asked about")
    legend_above(axes, axes.lines[-1:] if asked.size else [], share=0.5)
    axes.set(xlabel="Infections in a whole run", ylabel="Chance of more infections than this")
    _as_chances(axes)


def _over_values(result: Dataset, paths: list[str], figure: Figure) -> None:
    """The PATH with the most values runs along the axis, and each combination of the others is a line."""
    along, years = max(paths, key=lambda path: result.sizes[path]), float(result["time"][-1])
    others, end = [path for path in paths if path != along], result.isel(time=-1, size=-1)
    combinations = list(np.ndindex(*(result.sizes[path] for path in others)))
    chosen = evenly_spread(len(combinations), _MOST_LINES)
    fade, outbreak, size = figure.subplots(3, sharex=True)
    for colour, number in zip(COLOURS, chosen, strict=False):
        line = end.isel(dict(zip(others, combinations[number], strict=True)))
        name = ", ".join(amount(float(line[path]), 4) for path in others)
        _with_interval(fade, line[along], line, "fade_out_probability", colour, marker=".", label=f" {name}")
        _with_interval(outbreak, line[along], line, "large_outbreak_probability", colour, marker=".")
        low, middle, high = np.quantile(line["infections"], [0.025, 0.5, 0.975], axis=-1)
        size.fill_between(line[along], low, high, color=colour, alpha=0.18, linewidth=0)
        size.plot(line[along], middle, color=colour, marker=".")
    if others:
        title = "; ".join(path_label(result, path) for path in others)
        title += f". These are {len(chosen)} of {len(combinations)} lines" if len(chosen) < len(combinations) else ""
        legend_on_top(figure, fade.get_legend_handles_labels()[0], f"{title}:")
    elif even := even_chance(result):
        fade.axvline(even["value"], color=GREY, linestyle=":", linewidth=0.8, label="fade-out is as likely as not")
        legend_above(fade, fade.lines[-1:])
    fade.set_ylabel(f"Chance of fade-out in {in_years(f'{years:.4g}')}")
    outbreak.set_ylabel(f"Chance of over {float(end['size']):,.10g} infections")
    size.set(xlabel=path_label(result, along), ylabel="Infections: median and 95% of runs", ylim=(0, None))
    _scale(size, result[along])


def _scale(axes: Axes, values: DataArray) -> None:
    steps = np.diff(values.values)
    if values[0] > 0 and values[-1] > 10 * values[0] and steps[-1] > 3 * steps[0]:
        axes.set_xscale("log")
