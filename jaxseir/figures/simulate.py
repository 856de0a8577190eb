"""A time series: the susceptibles, the infected on a logarithmic scale, and incidence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.arrays import evenly_spread
from jaxseir.errors import InputError, suggest
from jaxseir.figures.fitting import legend_above
from jaxseir.figures.immunity import draw_immunity, panels_in
from jaxseir.figures.labels import composed, is_log10, series_label, series_words, told_apart
from jaxseir.figures.style import COLOURS, GREY, clock, from_zero, log10_total, plot_groups, time_unit, with_role
from jaxseir.figures.ticks import as_powers

#: The most infected compartments, or flows of infection, that a legend names, and the most letters of each name.
_MOST_NAMED, _LETTERS = len(COLOURS), 32
#: The most panels of outputs, or of the variables of a model without infection.
_MOST_PANELS = 8
#: The level of one person is drawn if the logarithm of the infected falls below this.
_NEAR_ONE_PERSON = 1
#: The most groups that are named beside the map of the susceptibles, and the most times that it shows.
_MOST_ROWS_NAMED, _MOST_COLUMNS = 8, 2000


def draw(result: Dataset, figure: Figure) -> None:
    """Each output, and each infected compartment that is not people, gets a panel of its own."""
    if batches := [str(dim) for dim in result.dims if str(dim).startswith("batch_")]:
        raise InputError(f"This is a batch of runs. Draw one of them, such as run.to_xarray().isel({batches[0]}=0).")
    if (chosen := result.attrs.get("variable")) is not None and chosen not in result:
        raise InputError(f"variable = {chosen!r} is not in this result. {suggest(chosen, map(str, result))}")
    time, time_words = clock(result["time"].values, result.attrs.get("start", 0))
    if with_role(result, "compartment") and not with_role(result, "log10"):
        return _without_infection(figure, time, time_words, result)
    people = result[result.attrs["susceptible"]].attrs.get("units", "people")
    infected = [name for name in with_role(result, "log10") if result[name].attrs["units"] == f"log10 {people}"]
    first = result.attrs.get("variable", result.attrs["susceptible"])
    others = [n for n in (*with_role(result, "log10"), *with_role(result, "output")) if n not in (*infected, first)]
    others = others[:_MOST_PANELS]
    kinds = [] if "variable" in result.attrs else result.attrs.get("susceptibles", "").split()
    has_map = len(kinds) > 1 and "group" in result.dims and {*kinds} <= {*result.attrs.get("hosts", "").split()}
    extra = min(panels_in(result), 2 - has_map)
    figure.set_figheight(5.6 + 1.5 * (len(others) + has_map + extra))
    panels = list(figure.subplots(3 + len(others) + has_map + extra, sharex=True))
    if extra:
        draw_immunity([panels.pop(1) for _ in range(extra)], time, result)
    if has_map:
        _share_by_group(panels.pop(1), time, result, kinds)
    top, middle, bottom, *rest = panels
    if len(kinds) > 1:
        top.plot(time, sum(result[name].values.reshape(len(time), -1).sum(1) for name in kinds))
        top.set_ylabel(composed("susceptible", people, " + ".join(kinds)))
    else:
        _series(top, time, result, first)
    for axes, name in zip(rest, others, strict=True):
        _series(axes, time, result, name)
    if grouped := [axes for axes in (top, *rest) if axes.get_legend_handles_labels()[0]]:
        legend_above(grouped[0])
    _infected(middle, time, result, infected, people)
    _incidence(bottom, time, result, time_unit(result["time"].values), people)
    (bottom, *rest)[-1].set(xlabel=time_words, xlim=(time[0], time[-1]))
    if result[result.attrs["susceptible"]].isnull().any():
        figure.suptitle("The solver gave up where the lines end. The run's why_not_ok() gives the cause.")


def _without_infection(figure: Figure, time: np.ndarray, time_words: str, result: Dataset) -> None:
    """Give the first variables and outputs of a model from a file a panel each."""
    names = [*with_role(result, "compartment"), *with_role(result, "output")]
    chosen = result.attrs.get("variable")
    shown = [chosen] if chosen else names[:_MOST_PANELS]
    figure.set_figheight(2 + 1.2 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, shown, strict=True):
        axes.plot(time, result[name])
        axes.set_ylabel(name)
    panels[-1].set(xlabel=time_words, xlim=(time[0], time[-1]))
    if len(names) > len(shown) and not chosen:
        figure.suptitle(f"The first {len(shown)} of {len(names)} series")


def _series(axes: Axes, time: np.ndarray, result: Dataset, name: str) -> None:
    if "group" in result[name].dims:
        plot_groups(axes, time, result[name])
    else:
        axes.plot(time, result[name])
    axes.set_ylabel(series_label(result, name))
    if is_log10(name):
        as_powers(axes.yaxis)


def _share_by_group(axes: Axes, time: np.ndarray, result: Dataset, kinds: list[str]) -> None:
    """Map the share of each group that is susceptible. The colours follow its square root, so that a few show."""
    shown, rows = slice(None, None, 1 + len(time) // _MOST_COLUMNS), np.arange(result.sizes["group"])
    people = result[result.attrs["hosts"].split()].isel(time=shown).to_dataarray("compartment")
    share = (100 * people.sel(compartment=kinds).sum("compartment") / people.sum("compartment")).T
    mesh = axes.pcolormesh(time[shown], rows, share, norm=PowerNorm(0.5, 0, 100), cmap="magma_r", rasterized=True)
    bar = axes.inset_axes((1.02, 0, 0.02, 1))
    axes.figure.colorbar(mesh, bar, ticks=[0, 5, 20, 50, 100], label="Susceptible, %")
    named = evenly_spread(len(rows), _MOST_ROWS_NAMED)
    axes.set_yticks(named, told_apart(result["group"].values[named], _LETTERS // 2))
    axes.set_ylabel("Group")


def _lines(axes: Axes, time: np.ndarray, series: dict[str, np.ndarray], drawstyle: str = "default") -> None:
    for number, (name, values) in enumerate(zip(told_apart(series, _LETTERS), series.values(), strict=True)):
        if number < _MOST_NAMED:
            axes.plot(time, values, label=f" {name}", drawstyle=drawstyle)
        else:
            label = f"{len(series) - number} others" if number == _MOST_NAMED else None
            axes.plot(time, values, label=label, drawstyle=drawstyle, color="lightgrey", zorder=1)


def _infected(axes: Axes, time: np.ndarray, result: Dataset, names: list[str], people: str) -> None:
    series = {}
    for name in names:
        plain = name.removeprefix("log10_")
        label = f"{words} ({plain})" if (words := series_words(result, name)) else f"compartment {plain}"
        series[label] = log10_total(result[name].values.reshape(len(time), -1), 1)
    _lines(axes, time, series)
    if people == "people" and axes.dataLim.y0 < _NEAR_ONE_PERSON:
        axes.axhline(0, color=GREY, linestyle=":", label="one person")
    axes.set_ylabel(f"Infected, {people} (log scale)")
    as_powers(axes.yaxis)
    legend_above(axes)


def _incidence(axes: Axes, time: np.ndarray, result: Dataset, unit: str, people: str) -> None:
    """The flows may be of hosts and of vectors, so they are not added up."""
    flows = {name: result[name].values.reshape(len(time), -1).sum(1) for name in result.attrs["infections"].split()}
    rates = {name.replace("_", " "): np.append(np.nan, total[1:] / np.diff(time)) for name, total in flows.items()}
    _lines(axes, time, rates, "steps-pre")
    if not any(total.any() for total in flows.values()):
        from_zero(axes)
    if len(flows) > 1:
        legend_above(axes)
    axes.set_ylabel(f"New infections{'' if people == 'people' else ' a head'}, per {unit}")
