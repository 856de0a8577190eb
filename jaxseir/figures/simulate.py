"""A time series: the susceptibles, the infected on a logarithmic scale, and incidence."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.figures.style import GREY, legend_above, with_role


def draw(result: Dataset, figure: Figure) -> None:
    top, middle, bottom = figure.subplots(3, sharex=True)
    time = result["time"].values + result.attrs.get("start", 0)
    susceptible = result[result.attrs["susceptible"]]
    if "group" in result.dims:
        for group, values in zip(result["group"].values, susceptible.values.T, strict=True):
            top.plot(time, values, label=f" {group}")  # Matplotlib hides a label that begins with "_".
        legend_above(top)
    else:
        top.plot(time, susceptible)
    top.set_ylabel(f"{susceptible.name} (people)")

    for name in with_role(result, "log10"):
        logs = result[name].values.reshape(len(time), -1) * np.log(10)
        middle.plot(time, np.logaddexp.reduce(logs, axis=1) / np.log(10), label=name.removeprefix("log10_"))
    middle.axhline(0, color=GREY, linestyle=":", label="one person")
    middle.set_ylabel("infected (log10 people)")
    legend_above(middle)

    infections: Any = sum(
        result[name].values.reshape(len(time), -1).sum(1) for name in result.attrs["infections"].split()
    )
    bottom.plot(time, np.append(np.nan, infections[1:] / np.diff(time)), drawstyle="steps-pre")
    bottom.set(ylabel="infections (per year)", xlabel="time (years)", xlim=(time[0], time[-1]))
