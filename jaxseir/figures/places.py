"""A result by place: the country as a whole for its usual figure, and below that a map beside a ranking."""

import json

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from xarray import DataArray, Dataset

from jaxseir.figures.finish import STRIP
from jaxseir.figures.fitting import POINTS_PER_INCH, wrapped
from jaxseir.figures.labels import is_log10, told_apart
from jaxseir.figures.style import log10_total
from jaxseir.words import capitalised

#: The height of the strip in inches, the places that it ranks, and the letters of each name.
_HEIGHT, _RANKED, _LETTERS = 3.3, 14, 18
#: Up to so many places without groups each have a line of their own.
_MOST_LINES = 8


def whole_country(result: Dataset) -> Dataset:
    """Add up the places. What is not people, such as a rate or an output, becomes a mean over them."""
    own = [name for name, each in result.variables.items() if each.dims == ("place",) and name != "place"]
    result = result.drop_vars(own).assign_coords(place=result["place"].values)
    if "group" not in result.dims and result.sizes["place"] <= _MOST_LINES:
        return result.rename(place="group")

    def together(each: DataArray) -> DataArray:
        if "place" not in each.dims:
            return each
        if is_log10(str(each.name).removeprefix("sweep_")):
            return each.reduce(log10_total, "place")
        if each.attrs.get("role") in ("output", "schedule"):
            words = f"{each.attrs.get('long_name', each.name)}, mean over places"
            if "group" in each.dims and (each == each.isel(group=0, drop=True)).all():
                each = each.isel(group=0, drop=True)
            return each.mean("place", skipna=False).assign_attrs(each.attrs, long_name=words)
        return each.sum("place", skipna=False)

    with np.errstate(invalid="ignore"):
        summed = {name: together(each) for name, each in result.data_vars.items() if "place" in each.dims}
    return result.drop_dims("place").assign({k: v.assign_attrs(result[k].attrs | v.attrs) for k, v in summed.items()})


def make_room(figure: Figure) -> None:
    """Lengthen a figure, and keep what is drawn in it above the strip."""
    figure.set_figheight(height := figure.get_figheight() + _HEIGHT)
    figure.get_layout_engine().set(rect=(0, _HEIGHT / height, 1, 1 - _HEIGHT / height))  # type: ignore[union-attr,call-arg]


def draw_strip(figure: Figure, result: Dataset, name: str) -> None:
    """Map one number of each place, if it is known where they are, and rank the highest."""
    values, share = result[name].values.astype(float), _HEIGHT / figure.get_figheight()
    low, high = np.nan_to_num(
        [np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)], posinf=0, neginf=0
    )
    if name.endswith("r0") and low < 1 < high:  # Blue is below the threshold, and red above.
        colours = ScalarMappable(TwoSlopeNorm(1, low, high), "coolwarm")
    else:
        colours = ScalarMappable(Normalize(low if low < high else min(low, 0), high or 1), "YlOrRd")
    has_map = "outlines" in result.attrs or "latitude" in result.coords
    left = 0.71 if has_map else 0.22
    axes = figure.add_axes((left, 0.17 * share, 0.97 - left, 0.76 * share), label=STRIP)
    top = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:_RANKED]
    axes.barh(-np.arange(len(top)), values[top], color=colours.to_rgba(values[top]), edgecolor="0.4", linewidth=0.3)
    axes.set_yticks(-np.arange(len(top)), told_apart(result["place"].values[top], _LETTERS), fontsize=7)
    axes.set_title(f"The highest {len(top)} of {len(values):,}" if len(values) > len(top) else "By place", fontsize=8)
    words = capitalised(result[name].attrs.get("long_name", name))
    room = POINTS_PER_INCH * (0.97 - left) * figure.get_figwidth() + 20
    axes.set_xlabel("\n".join(wrapped(words, room, 8)), fontsize=8)
    axes.locator_params(axis="x", nbins=4)
    axes.grid(visible=False, axis="y")
    if has_map:
        _map(figure.add_axes((0.02, 0.04 * share, 0.44, 0.92 * share), label=STRIP), result, values, colours)
        bar = figure.add_axes((0.47, 0.17 * share, 0.015, 0.76 * share), label=STRIP)
        figure.colorbar(colours, bar).ax.tick_params(labelsize=7)


def _map(axes: Axes, result: Dataset, values: np.ndarray, colours: ScalarMappable) -> None:
    if "outlines" in result.attrs:
        outlines = json.loads(result.attrs["outlines"])
        rings = [(np.array(ring), value) for own, value in zip(outlines, values, strict=False) for ring in own]
        rings.sort(key=lambda each: -np.ptp(each[0], axis=0).prod())  # An enclave is drawn over what surrounds it.
        faces = colours.to_rgba(np.array([value for _, value in rings]))
        axes.add_collection(
            PolyCollection([ring for ring, _ in rings], facecolors=faces, edgecolors="0.35", linewidths=0.25)
        )
        axes.autoscale_view()
    else:
        order, size = np.argsort(values), np.clip(6000 / len(values), 2, 120)
        east, north = (result[name].values[order] for name in ("longitude", "latitude"))
        axes.scatter(east, north, size, colours.to_rgba(values[order]), edgecolors="0.35", linewidths=0.25)
        axes.margins(0.08)
        if len(values) <= _RANKED:
            for name, *at in zip(told_apart(result["place"].values[order], _LETTERS), east, north, strict=True):
                axes.annotate(name, (at[0], at[1]), (0, 7), textcoords="offset points", ha="center", fontsize=7)
    axes.set_aspect(1 / max(np.cos(np.radians(np.mean(axes.get_ylim()))), 0.1))
    axes.set_axis_off()
