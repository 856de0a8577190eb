"""Regime and period over two PATHs; basins of attraction where both are initial states."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from xarray import Dataset

from jaxseir.analyses.sweep import reading
from jaxseir.analyses.sweep.summary import basin_names
from jaxseir.arrays import evenly_spread
from jaxseir.figures.finish import MAP
from jaxseir.figures.fitting import legend_on_top
from jaxseir.figures.labels import THRESHOLDS, composed, is_yearly, path_label, path_words
from jaxseir.figures.style import BLUE, FULL_WIDTH, GREY, ORANGE, PURPLE, RED, SKY, THRESHOLD_STYLES, YELLOW
from jaxseir.figures.ticks import as_whole_numbers
from jaxseir.words import amount, listed

_PERIODS = ("#C6DBEF", SKY, BLUE, YELLOW, ORANGE, PURPLE, "#6A3D9A")
_OTHERS = {
    "chaotic": RED,
    "oscillating": "#8C510A",
    "quasiperiodic": "#F4CAE4",
    "extinct": "#7FCEB9",
    "unresolved": "#BBBBBB",
    "failed": "#000000",
}
_MOST_PANELS = 9


def is_logarithmic(x: np.ndarray) -> bool:
    return bool(len(x) > 2 and x[0] > 0 and x[-1] > 20 * x[0] and np.allclose(x[1:] / x[:-1], x[1] / x[0]))


def cell_edges(x: np.ndarray) -> np.ndarray:
    if is_logarithmic(x):
        return np.exp(cell_edges(np.log(x) - np.log(x[0])) + np.log(x[0]))
    return np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])


def draw(result: Dataset, figure: Figure) -> None:
    first, second, *rest = reading.varied(result)
    slices = list(itertools.product(*(range(result.sizes[path]) for path in rest)))
    unit = "years" if is_yearly(result) else "forcing periods"
    note = f"The period is the number of {unit} after which epidemics repeat." if (result["period"] > 0).any() else ""
    note += f" The panels differ in {listed(rest)}." if rest else ""
    if len(slices) > _MOST_PANELS:
        note += f" These are {_MOST_PANELS} of the {len(slices)} that the result holds."
        slices = [slices[i] for i in evenly_spread(len(slices), _MOST_PANELS)]
    counting = "attractors" in result and not rest
    columns = math.ceil(math.sqrt(len(slices) + counting))
    rows = math.ceil((len(slices) + counting) / columns)
    figure.set_figheight(
        1.2 + 4.8 * figure.get_figwidth() / FULL_WIDTH * rows / columns + 0.3 * rows * (len(rest) + counting)
    )
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False, subplot_kw={"gid": MAP}).ravel()
    x, y = result[first].values, result[second].values
    result = result.drop_dims("sample")
    kinds, names, colours = _kinds(result)
    result = result.assign(kind=kinds)
    handles: dict[int, Any] = {}

    for axes, indices in zip(panels, slices, strict=False):
        part = result.isel(dict(zip(rest, indices, strict=True))).isel(start=0, missing_dims="ignore")
        shades = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
        axes.pcolormesh(cell_edges(x), cell_edges(y), part["kind"].values.T, rasterized=True, **shades)
        handles |= {kind: Patch(color=colours[kind], label=names[kind]) for kind in np.unique(part["kind"])}
        if (lost := reading.fades_out(part)).any() and "attractor_reached" not in part:
            hatched = axes.contourf(
                x, y, 1.0 * lost.T, levels=[0.5, 2], colors="none", hatches=["////"], rasterized=True
            )
            hatched.set(edgecolor="#333333", linewidth=0)
            handles[100] = Patch(facecolor="none", edgecolor="#333333", hatch="////", label="trough below one person")
        for number, (name, style) in enumerate(THRESHOLD_STYLES.items()):
            if name in part and (part[name] < 1).any() and (part[name] > 1).any():
                axes.contour(
                    x, y, part[name].values.T, [1], colors="black", linestyles=style["linestyle"], linewidths=1.3
                )
                handles[101 + number] = Line2D([], [], **style, label=f"{THRESHOLDS[name]} = 1")
        title = "\n".join(_setting(part, path) for path in rest)
        axes.set_title(title or ("From the scenario's initial state" if counting else ""), fontsize=8)
    if counting:
        count = result["attractors"].values
        shades = {"cmap": ListedColormap(np.linspace([1, 1, 1], [0.1, 0.1, 0.3], count.max() + 1)), "vmin": -0.5}
        mesh = panels[1].pcolormesh(cell_edges(x), cell_edges(y), count.T, vmax=count.max() + 0.5, **shades)
        as_whole_numbers(figure.colorbar(mesh, label="Attractors found").ax.yaxis)
        panels[1].set_title("From all initial states", fontsize=8)
    for axes in panels[len(slices) + counting :]:
        axes.set_axis_off()
    for axes in panels[max(len(slices) + counting - columns, 0) :]:
        axes.tick_params(labelbottom=True)
    panels[0].set(xscale="log" if is_logarithmic(x) else "linear", yscale="log" if is_logarithmic(y) else "linear")
    if len(panels) == 1:
        panels[0].set(xlabel=path_label(result, first), ylabel=path_label(result, second))
    else:
        figure.supxlabel(path_label(result, first))
        figure.supylabel(path_label(result, second))
    legend_on_top(figure, [handles[key] for key in sorted(handles)], note if result.attrs.get("notes", True) else "")


def _setting(part: Dataset, path: str) -> str:
    """Say which value of a PATH one panel has."""
    return f"{composed(path_words(part, path), part[path].attrs.get('units', ''))}: {amount(part[path].item(), 4)}"


def _kinds(result: Dataset) -> tuple[Any, list[str], list[str]]:
    """Return a number for each run, with each number's name and colour."""
    regime, period = result["regime"], result["period"].values
    if "attractor_reached" in result and "attractors" not in result:
        palette = [_PERIODS[0], RED, BLUE, ORANGE, PURPLE, YELLOW, SKY, _PERIODS[-1]]
        names = basin_names(result)[: len(palette)]
        reached = result["attractor_reached"].values
        kinds = np.where(reached < 0, len(names) + 1, np.minimum(reached, len(names)))
        return (regime.dims, kinds), [*names, "others", "unresolved"], [*palette[: len(names)], "#000000", GREY]
    kinds, names, colours = regime_kinds(regime.values, period)
    return (regime.dims, kinds), names, colours


def regime_kinds(regime: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, list[str], list[str]]:
    """Return a number for each regime and period, with each number's name and colour."""
    longest = len(_PERIODS)
    others = [longest + i for i in range(len(_OTHERS))]
    kinds = np.select([regime == name for name in _OTHERS], others, np.minimum(period, longest) - 1)
    names = [f"period {length}" for length in range(1, longest)]
    return kinds, [*names, f"period {longest} or more", *_OTHERS], [*_PERIODS, *_OTHERS.values()]
