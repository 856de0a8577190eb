"""A designed schedule against contact, with the infection that it leads to or the threshold that it holds down."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.figures.fitting import legend_above
from jaxseir.figures.labels import (
    CYCLE_TIME,
    OUTBREAK_CHANCE,
    R_T,
    SHARE_SUSCEPTIBLE,
    THRESHOLDS,
    Z_T,
    composed,
    path_label,
)
from jaxseir.figures.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    clock,
    from_zero,
    has_rounds,
    panels_and_feet,
    plot_draws,
    plot_groups,
    plot_rounds,
    with_role,
)
from jaxseir.words import amount, capitalised
from jaxseir.words.designs import measure_words

#: What each objective counts. Prices on chosen values are added to it.
_COSTS = {
    "effort": " (effort: the mean vaccination rate a year)",
    "doses": " (people immunised a year)",
    "doses_given": " (doses given a year)",
    "cost": " a year",
}


def draw(result: Dataset, figure: Figure) -> None:
    axis_words = CYCLE_TIME
    if "horizon" in result:
        result, axis_words = _on_clock(result)
    time, rate = result["time"].values, result.attrs["rate"]
    schedules = with_role(result, "schedule")
    others, pulsed = [name for name in schedules if name != rate], has_rounds(result)
    count = len(schedules) + pulsed + 1 + ("R_t" in result) + ("outbreak_t" in result)
    every, feet = panels_and_feet(figure, count, ("curve_budget" in result) + ("unseen_levels" in result))
    if "curve_budget" in result:
        _curve(feet[0], result)
    if "unseen_levels" in result:
        name = result.attrs.get("unseen_measure") or result.attrs["constraint"]
        words = f"{capitalised(THRESHOLDS.get(name, measure_words(name)))}, in the draws that the design had not seen"
        plot_draws(feet[-1], result["unseen_levels"], words, is_threshold=name in THRESHOLDS)
    panels = iter(every)
    for name in others:
        _schedule(next(panels), result, name, GREY)
    if rate in schedules:
        _schedule(axes := next(panels), result, rate, GREEN, label="best schedule")
        if "simple_rate" in result and "group" not in result["simple_rate"].dims:
            axes.plot(time, result["simple_rate"], color=PURPLE, linewidth=1.4, label="best simple plan")
        if "constant_rate" in result:
            label = f"best constant rate, {float(result['constant_rate']):.4g}"
            axes.axhline(float(result["constant_rate"]), color="black", linestyle="--", linewidth=0.8, label=label)
        from_zero(axes)
        _barred(axes, result)
    if pulsed:
        plot_rounds(axes := next(panels), result)
        _barred(axes, result)
    axes = next(panels)
    if "infected" in result:
        name = "harm" if "harm" in result else "infected"
        axes.plot(time, result[f"{name}_without"], color=GREY, linestyle="--", label="without the plan")
        axes.plot(time, result[name], color=RED, linewidth=1.6, label="under the plan")
        axes.set_ylabel(composed(result[name].attrs.get("measure", name), result[name].attrs.get("units", "")))
        from_zero(axes)
    else:
        axes.plot(time, result["s_t"], color=BLUE)
        axes.set_ylabel(SHARE_SUSCEPTIBLE)
    if "R_t" in result:
        _reproduction(next(panels), result)
    if "outbreak_t" in result:
        (axes := next(panels)).plot(time, result["outbreak_t"], color=PURPLE)
        axes.set(ylabel=OUTBREAK_CHANCE, ylim=(0, None))
    for axes in every:
        legend_above(axes)
    axes.set(xlabel=axis_words, xlim=(time[0], time[-1]))
    figure.suptitle(_title(result))


def _on_clock(result: Dataset) -> tuple[Dataset, str]:
    """Count a horizon's times in days or in calendar years, and return the words for their axis too."""
    years = result["time"].values
    time, words = clock(years, result.attrs["start"])
    if "campaign_time" in result:
        result = result.assign(campaign_time=("round", np.interp(result["campaign_time"], years, time)))
    return result.assign_coords(time=time), words


def _curve(axes: Axes, result: Dataset) -> None:
    budgets = result["curve_budget"]
    axes.plot(budgets, result["curve_minimised"], color=BLUE, marker="o", markersize=3, label="the best at each limit")
    axes.plot(result["curve_own_budget"], result["minimised"], "o", color=GREEN, label="the plan above")
    axes.set(xlabel=capitalised(budgets.attrs["long_name"]), ylabel=capitalised(result.attrs["minimised_words"]))
    legend_above(axes)


def _title(result: Dataset) -> str:
    if "goal" in result.attrs:
        title = f"{capitalised(result.attrs['goal'])}. The plan gives {amount(float(result['minimised']), 4)}."
    else:
        name, cost = result.attrs["constraint"], amount(float(result["cost"]), 4)
        words = _COSTS.get(result.attrs["objective"], "")
        title = f"Cost {cost}{words}. The {THRESHOLDS[name]} is {float(result[name]):.4g}."
    if result.attrs.get("guarantee") == "refuted":
        title = f"Not safe: an established infection lasts. {title}"
    return title if result["feasible"] else f"Not feasible. {title}"


def _schedule(axes: Axes, result: Dataset, name: str, colour: str, label: str | None = None) -> None:
    values = result[name]
    if "group" in values.dims:
        plot_groups(axes, values["time"].values, values)
    else:
        axes.plot(values["time"], values, color=colour, label=label)
        axes.fill_between(values["time"], values, color=colour, alpha=0.2, linewidth=0)
    axes.set_ylabel(path_label(result, name))
    from_zero(axes)


def _barred(axes: Axes, result: Dataset) -> None:
    for index, (start, end) in enumerate(np.asarray(result.get("barred", []))):
        axes.axvspan(start, end, color=RED, alpha=0.12, linewidth=0, label=None if index else "no vaccination allowed")


def _reproduction(axes: Axes, result: Dataset) -> None:
    time = result["time"]
    axes.plot(time, result["R_t"], color=ORANGE, label=R_T)
    if not result["z_t"].equals(result["R_t"]):  # With a delay they are one curve.
        axes.plot(time, result["z_t"], color=RED, linewidth=1.6, label=f"{Z_T}; its peak is r0_sup")
    if "highest_t" in result:
        over = "the hardest draws" if "unseen_levels" in result else f"{result.sizes['scenario']} scenarios"
        label = f"range of z(t) over {over}"
        axes.fill_between(time, result["lowest_t"], result["highest_t"], color=RED, alpha=0.2, linewidth=0, label=label)
    label = f"{'highest ' if 'highest_t' in result else ''}r0 = {float(result['r0']):.4g}"
    axes.axhline(float(result["r0"]), color=BLUE, linestyle="--", linewidth=0.8, label=label)
    if "limit" in result and "outbreak_t" not in result:
        label = f"limit on {result.attrs['constraint']}, {float(result['limit']):g}"
        axes.axhline(float(result["limit"]), color="black", linestyle=":", label=label)
    axes.set_ylabel("Reproduction number")
