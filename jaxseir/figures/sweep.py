"""A bifurcation diagram above its exponents and troughs; over two or more PATHs, a map."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from xarray import DataArray, Dataset

from jaxseir.analyses.sweep import reading
from jaxseir.analyses.sweep.reading import REGIMES
from jaxseir.errors import InputError, suggest
from jaxseir.figures import regime_map
from jaxseir.figures.fitting import legend_above
from jaxseir.figures.labels import THRESHOLDS, is_log10, is_yearly, path_label, series_label
from jaxseir.figures.style import GREY, REGIME_COLOURS, THRESHOLD_STYLES, log10_total
from jaxseir.figures.ticks import as_powers, as_whole_numbers

_COLOURS = to_rgba_array([REGIME_COLOURS[name] for name in REGIMES])
#: Past this many dots, they are counted into pixels: quick, small in a PDF, and dense parts keep their structure.
_MOST_MARKERS = 60_000
#: Matplotlib answers no Ctrl-C while it draws one line, and takes about a tenth of a second over this many dots.
_DOTS_IN_A_LINE = 250_000
_PIXELS = (620, 1240)
_FADE_OUT = "#F6E8C3"
#: The least range of the exponents' panel, per year. Within it an exponent is 0 but for the error of its estimate.
_LEAST_EXPONENTS = 0.01


def draw(result: Dataset, figure: Figure) -> None:
    result = reading.tidy(result)
    if len(paths := reading.varied(result)) > 1:
        regime_map.draw(result, figure)
        return
    several = "attractors" in result
    figure.set_figheight(6.6 + several)
    panels = figure.subplots(3 + several, sharex=True, height_ratios=[3, 1.2, 1.1, 0.8][: 3 + several])
    x, codes = result[paths[0]].values, reading.regime_codes(result["regime"])
    variable = result.attrs.get("variable", result.attrs["susceptible"])
    handles: list[Artist] = [*diagram(panels[0], result, variable)]

    alive = result["regime"].values != "extinct"
    trough = np.where(alive, result["log10_trough"].values, np.nan)
    for axes, values, name in (
        (panels[1], result["lyapunov"].values, "Lyapunov exponent, per year (chaos above 0)"),
        (panels[2], trough, f"Fewest infected, {'share' if reading.in_fractions(result) else 'people'} (log scale)"),
    ):
        every = slice(None, None, max(len(x) // 20_000, 1))
        _markers(axes, x[every], values[every].reshape(len(x[every]), -1, 1), codes[every].reshape(len(x[every]), -1))
        if axes is panels[1] or not reading.in_fractions(result):
            axes.axhline(0, color=GREY, linewidth=0.6)
        axes.set_ylabel(name)
    if np.ptp(panels[1].get_ylim()) < _LEAST_EXPONENTS:
        panels[1].set_ylim(-_LEAST_EXPONENTS, _LEAST_EXPONENTS)
    as_powers(panels[2].yaxis)
    lost: Any = reading.fades_out(result).reshape(len(x), -1).any(1)
    if lost.any():
        bottom = panels[2].get_ylim()[0]
        panels[2].axhspan(bottom, 0, color=_FADE_OUT, zorder=0, linewidth=0)
        panels[2].set_ylim(bottom=bottom)
        edges = regime_map.cell_edges(x)
        spans = [(edges[a], edges[b + 1] - edges[a]) for a, b in reading.stretches(lost) if lost[a]]
        strip = panels[0].get_xaxis_transform()
        panels[0].broken_barh(spans, (0, 0.025), transform=strip, facecolor="#D8B365", linewidth=0)
        handles.append(Patch(color="#D8B365", label="trough below one person"))
    if several:
        panels[3].plot(x, result["attractors"], color="black", drawstyle="steps-mid", linewidth=0.8)
        panels[3].set(ylabel="Attractors found", ylim=(0, None))
        as_whole_numbers(panels[3].yaxis)

    for name, style in THRESHOLD_STYLES.items():
        for axes in panels:
            lines = [
                axes.axvline(found["value"], **style, label=f"{THRESHOLDS[name]} = 1")
                for found in reading.crossings(result, name)
            ]
        handles += lines[:1]
    legend_above(panels[0], handles)
    label_sections(panels[0], result, variable)
    panels[-1].set_xlabel(path_label(result, paths[0]))


def label_sections(axes: Axes, result: Dataset, variable: str) -> None:
    """Label the axis of a variable that is read once in each forcing period."""
    when = "read once a year" if is_yearly(result) else "read once a forcing period"
    when += ", in each group" * _is_kept_apart(result[variable])
    axes.set_ylabel(series_label(result, variable, when))
    if is_log10(variable):
        as_powers(axes.yaxis)


def sections_of(result: Dataset, variable: str) -> DataArray:
    """Return a variable that is read once in each forcing period, and refuse any other."""
    choices = [str(name) for name in result if "sample" in result[name].dims]
    if variable not in choices:
        raise InputError(f"variable = {variable!r} has no sections in this result. {suggest(variable, choices)}")
    return result[variable]


def _is_kept_apart(sections: DataArray) -> bool:
    """An output may be a share or a rate, so its groups cannot be added up."""
    return "group" in sections.dims and sections.attrs.get("role") == "output"


def over_all_groups(sections: DataArray) -> np.ndarray:
    """Add up the groups of some sections, if they have any that are not kept apart."""
    if "group" not in sections.dims or _is_kept_apart(sections):
        return sections.values
    return log10_total(sections.values, -1) if is_log10(str(sections.name)) else sections.values.sum(-1)


def diagram(axes: Axes, result: Dataset, variable: str) -> list[Line2D]:
    """Draw the sections of `variable` along a sweep's one PATH, coloured by regime. Return the legend's handles."""
    result = reading.tidy(result)
    sections, x = sections_of(result, variable), result[reading.varied(result)[0]].values
    codes = reading.regime_codes(result["regime"]).reshape(len(x), -1)

    # The logarithm of an extinct infection falls without end, and would flatten all else.
    extinct = codes == REGIMES.index("extinct")
    hidden = extinct & (is_log10(variable) and not extinct.all())

    def read(rows: slice) -> np.ndarray:
        values = over_all_groups(sections[rows])
        values = values.reshape(len(values), codes.shape[1], -1)
        return np.where(hidden[rows, :, None], np.nan, values) if hidden.any() else values

    if regime_map.is_logarithmic(x):
        axes.set_xscale("log")
    if sections.size <= _MOST_MARKERS or len(x) < _PIXELS[1] or regime_map.is_logarithmic(x):
        every = slice(None, None, max(len(x) // 10_000, 1))
        _markers(axes, x[every], read(every), codes[every])
    else:
        _pixels(axes, x, read, list(reading.slabs(sections)), codes)
    axes.margins(x=0.01)
    present = [name for name in REGIME_COLOURS if (codes == REGIMES.index(name)).any()]
    return [
        Line2D([], [], marker="o", linestyle="", markersize=4, color=REGIME_COLOURS[name], label=name)
        for name in present
    ]


def _markers(axes: Axes, x: np.ndarray, values: np.ndarray, codes: np.ndarray) -> None:
    size = float(np.clip(30 / np.sqrt(len(x) * np.sqrt(codes.shape[1])), 0.9, 4))
    # Cycles go on top: they are few dots, and a cloud would bury them.
    for code in sorted(np.unique(codes), key=lambda code: REGIMES[code] == "periodic"):
        point, start = np.nonzero(codes == code)
        xs, ys = np.repeat(x[point], values.shape[2]), values[point, start].ravel()
        style: Any = {"markersize": size, "markeredgewidth": 0, "color": _COLOURS[code], "rasterized": len(xs) > 5000}
        for first in range(0, len(xs), _DOTS_IN_A_LINE):
            axes.plot(xs[first : first + _DOTS_IN_A_LINE], ys[first : first + _DOTS_IN_A_LINE], "o", **style)


def _pixels(
    axes: Axes, x: np.ndarray, read: Callable[[slice], np.ndarray], slabs: list[slice], codes: np.ndarray
) -> None:
    ends = [(finite.min(), finite.max()) for rows in slabs if len(finite := (v := read(rows))[np.isfinite(v)])]
    if not ends:
        return
    low, high = min(end[0] for end in ends), max(end[1] for end in ends)
    pad = 0.05 * (high - low) or 0.05 * abs(high) or 1
    low, high, (height, width) = low - pad, high + pad, _PIXELS
    column = np.minimum(((x - x[0]) / (x[-1] - x[0] or 1) * width).astype(int), width - 1)
    counts: Any = np.zeros(len(REGIMES) * height * width)
    for rows in slabs:
        values = read(rows)
        shown = np.isfinite(values)
        row = ((np.where(shown, values, low) - low) / (high - low) * height).astype(int)
        cell = (codes[rows, :, None] * height + row) * width + column[rows, None, None]
        counts += np.bincount(cell[shown], minlength=len(counts))
    counts = counts.reshape(-1, height, width)
    counts[:, 1:] += counts[:, :-1].copy()  # Two pixels tall, so that a branch survives printing.
    if len(x) < 2 * width:  # And two wide where few points share a column.
        counts[:, :, 1:] += counts[:, :, :-1].copy()
    total = counts.sum(0)
    # A pixel that holds a fiftieth of its column is solid; a lone dot stays visible.
    weight = np.clip(np.sqrt(50 * total / np.maximum(total.sum(0), 1)), 0.15, 1) * (total > 0)
    image = _COLOURS[counts.argmax(0)]
    image[..., 3] = weight
    extent = (x[0], x[-1], low, high)
    axes.imshow((255 * image).astype(np.uint8), extent=extent, origin="lower", aspect="auto", interpolation="none")
    axes.use_sticky_edges = False
    axes.set_ylim(low, high)
