"""A time series: the susceptibles, the infected on a logarithmic scale, and incidence."""

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.errors import InputError, suggest
from jaxseir.figures.style import GREY, label, legend_above, plot_groups, with_role


def draw(result: Dataset, figure: Figure) -> None:
    """Each output, and each infected compartment that is not people, gets a panel of its own."""
    time = result["time"].values + result.attrs.get("start", 0)
    people = result[result.attrs["susceptible"]].attrs.get("units", "people")
    infected = [name for name in with_role(result, "log10") if result[name].attrs["units"] == f"log10 {people}"]
    others = [name for name in (*with_role(result, "log10"), *with_role(result, "output")) if name not in infected]
    first = result.attrs.get("variable", result.attrs["susceptible"])
    if "variable" not in result.attrs and len(kinds := result.attrs.get("susceptibles", "").split()) > 1:
        total = (
            result[kinds]
            .to_dataarray()
            .sum([dim for dim in ("variable", "group") if dim in ("variable", *result.dims)])
        )
        result, first = result.assign({"all susceptibles": total.assign_attrs(units=people)}), "all susceptibles"
    if first not in result:
        raise InputError(f"variable = {first!r} is not in this result. {suggest(first, map(str, result))}")
    others = [name for name in others if name != first]
    figure.set_figheight(5.6 + 1.5 * len(others))
    top, middle, bottom, *rest = figure.subplots(3 + len(others), sharex=True)
    for axes, name in zip((top, *rest), (first, *others), strict=True):
        series = result[name]
        if "group" in series.dims:
            plot_groups(axes, time, series)
            if axes is top:
                legend_above(axes)
        else:
            axes.plot(time, series)
        axes.set_ylabel(label(series).replace(" (", "\n(" if len(label(series)) > 24 else " ("))

    for name in infected:
        logs = result[name].values.reshape(len(time), -1) * np.log(10)
        middle.plot(time, np.logaddexp.reduce(logs, axis=1) / np.log(10), label=name.removeprefix("log10_"))
    if people == "people":
        middle.axhline(0, color=GREY, linestyle=":", label="one person")
    middle.set_ylabel("infected (log10 people)" if people == "people" else "infected (log10 share)")
    legend_above(middle)

    flows = result.attrs["infections"].split()
    for name in flows:  # They may be of hosts and of vectors, so they are not added up.
        infections = result[name].values.reshape(len(time), -1).sum(1)
        bottom.plot(time, np.append(np.nan, infections[1:] / np.diff(time)), drawstyle="steps-pre", label=f" {name}")
    if len(flows) > 1:
        legend_above(bottom)
    bottom.set_ylabel("infections (per year)")
    (bottom, *rest)[-1].set(xlabel="time (years)", xlim=(time[0], time[-1]))
    figure.align_ylabels()
