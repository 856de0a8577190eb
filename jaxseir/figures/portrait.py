"""Curves of bifurcations in two PATHs, over the map of regimes and the regions in which attractors coexist."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from xarray import Dataset

from jaxseir.analyses.sweep.reading import stretches
from jaxseir.figures.finish import MAP
from jaxseir.figures.fitting import legend_on_top
from jaxseir.figures.labels import composed
from jaxseir.figures.regime_map import cell_edges, regime_kinds
from jaxseir.figures.style import BLUE, GREEN, GREY, PURPLE

_COLOURS = {"period doubling": BLUE, "fold": "#000000", "torus": "#B2182B", "Hopf": "#B2182B", "r0 = 1": GREEN}
_MARKERS = "o^sDvP*Xph<>d8H"
_MARK: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "color": "black", "markerfacecolor": "white", "mew": 0.8}
_STYLES: dict[bool, dict[str, Any]] = {True: {"linewidth": 1.1}, False: {"linewidth": 0.6, "linestyle": (0, (3, 2))}}
#: How much of a regime's colour is left, so that the curves stand out.
_PALE = 0.38
#: A curve that is shorter than this share of the ranges has no room for its number.
_LABELLED = 0.06


def draw(result: Dataset, figure: Figure) -> None:
    figure.set_figheight(6.4)
    axes = figure.subplots(subplot_kw={"gid": MAP})
    ranges = np.sort([result.attrs["range"], result.attrs["second_range"]])
    regimes = _regimes(axes, result, ranges) if "map_regime" in result else []
    handles = _curves(axes, result, ranges)
    for name, marker in zip(np.unique(result["special_name"].values), _MARKERS, strict=False):
        here = result["special_name"].values == name
        x, y = result["special_first"].values[here], result["special_second"].values[here]
        handles += axes.plot(x, y, marker=marker, label=name, zorder=5, clip_on=False, **_MARK)
    for axis, name, path in zip((axes.xaxis, axes.yaxis), ("first", "second"), ("vary", "second"), strict=True):
        attrs = result[f"curve_{name}"].attrs
        axis.set_label_text(composed(attrs["long_name"], attrs["units"], result.attrs[path]))
    axes.set(xlim=ranges[0], ylim=ranges[1])
    notes = ["The number on a curve is the period of the cycle that changes there."] * bool(axes.texts)
    notes += ["Each cell shows what most starts reach."] * bool(regimes)
    if handles + regimes:
        legend_on_top(figure, handles + regimes, " ".join(notes))
    if not result.sizes["curve"]:
        axes.set_title("No bifurcation was found.")


def _curves(axes: Axes, result: Dataset, ranges: np.ndarray) -> list[Artist]:
    xy = np.column_stack([result["curve_first"], result["curve_second"]])
    shares, stable = (xy - ranges[:, 0]) / np.ptp(ranges, axis=1), result["curve_stable"].values
    periods, taken = result["curve_period"].values, np.full((1, 2), 9.0)
    for number, name in enumerate(result["curve_name"].values):
        points, colour = np.flatnonzero(result["on_curve"].values == number), _COLOURS.get(name, PURPLE)
        steps = stable[points][1:] & stable[points][:-1]
        for first, last in stretches(steps):
            axes.plot(*xy[points[first : last + 2]].T, color=colour, **_STYLES[bool(steps[first])])
        if periods.max() > 1 and np.hypot(*np.ptp(shares[points], axis=0)) > _LABELLED:
            # The number goes where it is furthest from the other curves, the other numbers and the edges.
            own, others = shares[points], np.vstack([np.delete(shares, points, 0), [9, 9]])
            clear = [np.linalg.norm(own[:, None] - near, axis=-1).min(1) for near in (others, taken)]
            best = points[np.min([clear[0] + 0.02, clear[1], 0.5 - np.abs(own - 0.5).max(1)], axis=0).argmax()]
            box = {"boxstyle": "circle,pad=0.12", "facecolor": "white", "edgecolor": "none"}
            style: dict[str, Any] = {"color": colour, "fontsize": 6.5, "ha": "center", "va": "center", "bbox": box}
            axes.text(xy[best, 0], xy[best, 1], str(periods[best]), **style)
            taken = np.vstack([taken, shares[best]])
    names = dict.fromkeys(result["curve_name"].values)
    handles: list[Artist] = [Line2D([], [], color=_COLOURS.get(name, PURPLE), label=name) for name in names]
    if not stable.all():
        handles.append(Line2D([], [], color=GREY, label="of a cycle that is unstable anyway", **_STYLES[False]))
    return handles


def _regimes(axes: Axes, result: Dataset, ranges: np.ndarray) -> list[Artist]:
    x, y = (
        np.r_[low, cell_edges(result[dim].values)[1:-1], high]
        for dim, (low, high) in zip(("map_first", "map_second"), ranges, strict=True)
    )
    kinds, names, colours = regime_kinds(result["map_regime"].values, result["map_period"].values)
    pale = [1 - _PALE * (1 - np.array(to_rgb(colour))) for colour in colours]
    axes.pcolormesh(x, y, kinds.T, cmap=ListedColormap(pale), vmin=-0.5, vmax=len(pale) - 0.5, rasterized=True)
    handles: list[Artist] = [Patch(color=pale[kind], label=names[kind]) for kind in np.unique(kinds)]
    if "map_attractors" in result and (several := result["map_attractors"].values > 1).any():
        hatch: dict[str, Any] = {"facecolor": "none", "edgecolor": "#888888", "hatch": "////", "linewidth": 0}
        axes.pcolor(x, y, np.ma.masked_where(~several, several).T, cmap=ListedColormap(["none"]), **hatch)
        handles.append(Patch(label="coexisting attractors found", **hatch))
    return handles
