"""Curves of bifurcations in two PATHs, over the map of regimes and the regions in which attractors coexist."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox, TransformedBbox
from xarray import Dataset

from jaxseir.analyses.sweep.reading import stretches
from jaxseir.figures.finish import MAP
from jaxseir.figures.fitting import legend_on_top
from jaxseir.figures.labels import composed
from jaxseir.figures.regime_map import cell_edges, regime_kinds
from jaxseir.figures.style import BLUE, FULL_WIDTH, GREEN, GREY, PURPLE

_COLOURS = {"period doubling": BLUE, "fold": "#000000", "torus": "#B2182B", "Hopf": "#B2182B", "r0 = 1": GREEN}
#: A point without forcing has the marker of its counterpart with forcing.
_MARKERS = {
    "cusp": "^",
    "1:1 resonance": "o",
    "Bogdanov-Takens": "o",
    "1:2 resonance": "s",
    "1:3 resonance": "<",
    "1:4 resonance": ">",
    "generalised flip": "D",
    "Chenciner": "p",
    "Bautin": "p",
    "fold-flip": "P",
    "fold-torus": "X",
    "zero-Hopf": "X",
    "flip-torus": "h",
    "double torus": "*",
    "double Hopf": "*",
    "degenerate threshold": "d",
    "tongue tip": "v",
}
_MARK: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "color": "black", "markerfacecolor": "white", "mew": 0.8}
_STYLES: dict[bool, dict[str, Any]] = {True: {"linewidth": 1.2}, False: {"linewidth": 0.5}}
_DASHED, _DASHES = ("subcritical", "backward"), (0, (3, 1.5))
#: The shades of periods 1 to 3. Those of a sweep's map are too alike once they are pale.
_SHORT_PERIODS = ("#FFFFFF", "#8FD0F5", "#7CB518")
#: A marker on the edge of the panel may reach this far past it, as a share of the panel.
_PAST_EDGE = 0.02
#: How much of a regime's colour is left, so that the curves stand out.
_PALE = 0.38
#: A curve that is shorter than this share of the ranges has no room for its number.
_LABELLED = 0.06


def draw(result: Dataset, figure: Figure) -> None:
    figure.set_figheight(0.4 + 6 * figure.get_figwidth() / FULL_WIDTH)
    axes = figure.subplots(subplot_kw={"gid": MAP})
    ranges = np.sort([result.attrs["range"], result.attrs["second_range"]])
    regimes = _regimes(axes, result, ranges) if "map_regime" in result else []
    view = np.array([result.attrs.get(key, whole) for key, whole in zip(("xlim", "ylim"), ranges, strict=True)])
    handles = _curves(axes, result, view)
    for name, marker in _MARKERS.items():
        if (here := result["special_name"].values == name).any():
            x, y = result["special_first"].values[here], result["special_second"].values[here]
            handles += axes.plot(x, y, marker=marker, label=name, zorder=5, in_layout=False, **_MARK)
            handles[-1].set_clip_box(TransformedBbox(Bbox.unit().padded(_PAST_EDGE), axes.transAxes))
    for axis, name, path in zip((axes.xaxis, axes.yaxis), ("first", "second"), ("vary", "second"), strict=True):
        attrs = result[f"curve_{name}"].attrs
        axis.set_label_text(composed(attrs["long_name"], attrs["units"], result.attrs[path]))
    axes.set(xlim=ranges[0], ylim=ranges[1])
    notes = ["The number on a curve is the period of the cycle that changes there."] * bool(axes.texts)
    notes += ["Each cell shows what most starts reach."] * bool(regimes)
    if handles + regimes:
        legend_on_top(figure, handles + regimes, " ".join(notes) if result.attrs.get("notes", True) else "")
    if not result.sizes["curve"]:
        axes.set_title("No bifurcation was found.")


def _curves(axes: Axes, result: Dataset, ranges: np.ndarray) -> list[Artist]:
    xy = np.column_stack([result["curve_first"], result["curve_second"]])
    shares, stable = (xy - ranges[:, 0]) / np.ptp(ranges, axis=1), result["curve_stable"].values
    periods, taken = result["curve_period"].values, np.full((1, 2), 9.0)
    criticality = result["curve_criticality"].values
    dashed, shown = np.isin(criticality, _DASHED), (np.abs(shares - 0.5) <= 0.5).all(1)
    for number, name in enumerate(result["curve_name"].values):
        points, colour = np.flatnonzero(result["on_curve"].values == number), _COLOURS.get(name, PURPLE)
        # A curve's last point may have no criticality, so a step is dashed if either of its ends is.
        thick, broken = stable[points][1:] & stable[points][:-1], dashed[points][1:] | dashed[points][:-1]
        for first, last in stretches(thick + 2 * broken):
            line: dict[str, Any] = _STYLES[bool(thick[first])] | {"linestyle": _DASHES if broken[first] else "-"}
            axes.plot(*xy[points[first : last + 2]].T, color=colour, **line)
        points = points[shown[points]]
        if periods.max() > 1 and len(points) and np.hypot(*np.ptp(shares[points], axis=0)) > _LABELLED:
            # The number goes where it is furthest from the other curves, the other numbers and the edges.
            own, others = shares[points], np.vstack([np.delete(shares, points, 0), [9, 9]])
            clear = [np.linalg.norm(own[:, None] - near, axis=-1).min(1) for near in (others, taken)]
            best = points[np.min([clear[0] + 0.02, clear[1], 0.5 - np.abs(own - 0.5).max(1)], axis=0).argmax()]
            box = {"boxstyle": "circle,pad=0.12", "facecolor": "white", "edgecolor": "none"}
            style: dict[str, Any] = {"color": colour, "fontsize": 6.5, "ha": "center", "va": "center", "bbox": box}
            axes.annotate(str(periods[best]), tuple(xy[best]), in_layout=False, **style)
            taken = np.vstack([taken, shares[best]])
    names = dict.fromkeys(result["curve_name"].values)
    handles: list[Artist] = [Line2D([], [], color=_COLOURS.get(name, PURPLE), label=name) for name in names]
    if dashed.any():
        words = " or ".join(word for word in _DASHED if word in criticality)
        handles.append(Line2D([], [], color=GREY, label=words, linestyle=_DASHES, **_STYLES[True]))
    if not stable.all():
        handles.append(Line2D([], [], color=GREY, label="cycle unstable anyway", **_STYLES[False]))
    return handles


def _regimes(axes: Axes, result: Dataset, ranges: np.ndarray) -> list[Artist]:
    x, y = (
        np.r_[low, cell_edges(result[dim].values)[1:-1], high]
        for dim, (low, high) in zip(("map_first", "map_second"), ranges, strict=True)
    )
    kinds, names, colours = regime_kinds(result["map_regime"].values, result["map_period"].values)
    pale = [1 - _PALE * (1 - np.array(to_rgb(colour))) for colour in (*_SHORT_PERIODS, *colours[3:])]
    axes.pcolormesh(x, y, kinds.T, cmap=ListedColormap(pale), vmin=-0.5, vmax=len(pale) - 0.5, rasterized=True)
    handles: list[Artist] = [
        Patch(facecolor=pale[kind], edgecolor=GREY, linewidth=0.3, label=names[kind]) for kind in np.unique(kinds)
    ]
    if "map_attractors" in result and (several := result["map_attractors"].values > 1).any():
        hatch: dict[str, Any] = {"facecolor": "none", "edgecolor": "#888888", "hatch": "////", "linewidth": 0}
        axes.pcolor(x, y, np.ma.masked_where(~several, several).T, cmap=ListedColormap(["none"]), **hatch)
        handles.append(Patch(label="several attractors found", **hatch))
    return handles
