"""A designed schedule against contact, and the curve that it holds at the limit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import DataArray, Dataset

from jaxseir.figures.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    has_rounds,
    legend_above,
    panels_over_draws,
    plot_groups,
    plot_rounds,
    with_role,
)


def draw(result: Dataset, figure: Figure) -> None:
    time, rate = result["time"].values, result.attrs["rate"]
    schedules = with_role(result, "schedule")
    others, pulsed = [name for name in schedules if name != rate], has_rounds(result)
    count = len(schedules) + pulsed + 1 + ("R_t" in result) + ("outbreak_t" in result)
    unseen = f"{result.attrs.get('constraint')} in the draws that the design had not seen"
    every = panels_over_draws(figure, count, result.get("unseen_levels"), unseen)
    panels = iter(every)
    for name in others:
        _schedule(next(panels), result[name], GREY)
    if rate in schedules:
        _schedule(axes := next(panels), result[rate], GREEN)
        if "simple_rate" in result and "group" not in result["simple_rate"].dims:
            axes.plot(time, result["simple_rate"], color=PURPLE, linewidth=1.4, label="best simple plan")
        if "constant_rate" in result:
            label = f"best constant rate, {float(result['constant_rate']):.4g}"
            axes.axhline(float(result["constant_rate"]), color="black", linestyle="--", linewidth=0.8, label=label)
        _barred(axes, result)
    if pulsed:
        plot_rounds(axes := next(panels), result)
        _barred(axes, result)
    axes = next(panels)
    axes.plot(time, result["s_t"], color=BLUE)
    axes.set_ylabel("s(t)\n(share susceptible)")
    if "R_t" in result:
        _reproduction(next(panels), result)
    if "outbreak_t" in result:
        (axes := next(panels)).plot(time, result["outbreak_t"], color=PURPLE)
        axes.set(ylabel="chance that one case\nstarts an outbreak", ylim=(0, None))
    for axes in every:
        if axes.get_legend_handles_labels()[0]:
            legend_above(axes)
    axes.set(xlabel="time in the forcing period (years)", xlim=(0, time[-1]))
    name = result.attrs["constraint"]
    title = f"Cost {float(result['cost']):,.7g} ({result.attrs['objective']}), {name} = {float(result[name]):.4g}"
    if result.attrs.get("guarantee") == "refuted":
        title = f"Not safe: an established infection lasts. {title}"
    figure.suptitle(title if result["feasible"] else f"Not feasible. {title}", x=0.01, ha="left")
    figure.align_ylabels()


def _schedule(axes: Axes, values: DataArray, colour: str) -> None:
    if "group" in values.dims:
        plot_groups(axes, values["time"], values)
    else:
        axes.plot(values["time"], values, color=colour)
        axes.fill_between(values["time"], values, color=colour, alpha=0.2, linewidth=0)
    axes.set_ylabel(f"{values.name}\n({values.attrs['units']})" if values.attrs["units"] else str(values.name))
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()


def _barred(axes: Axes, result: Dataset) -> None:
    for index, (start, end) in enumerate(np.asarray(result.get("barred", []))):
        axes.axvspan(start, end, color=RED, alpha=0.12, linewidth=0, label=None if index else "barred")


def _reproduction(axes: Axes, result: Dataset) -> None:
    time = result["time"]
    axes.plot(time, result["R_t"], color=ORANGE, label="R(t)")
    if not result["z_t"].equals(result["R_t"]):  # With a delay they are one curve.
        axes.plot(time, result["z_t"], color=RED, linewidth=1.6, label="z(t)")
    if "highest_t" in result:
        label = f"range of {result.sizes['scenario']} scenarios"
        axes.fill_between(time, result["lowest_t"], result["highest_t"], color=RED, alpha=0.2, linewidth=0, label=label)
    axes.axhline(
        float(result["r0"]), color=BLUE, linestyle="--", linewidth=0.8, label=f"r0 = {float(result['r0']):.4g}"
    )
    if "limit" in result and "outbreak_t" not in result:
        label = f"limit of {result.attrs['constraint']}, {float(result['limit']):g}"
        axes.axhline(float(result["limit"]), color="black", linestyle=":", label=label)
    axes.set_ylabel("reproduction\nnumber")
