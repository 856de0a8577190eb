"""One period of the disease-free orbit: the schedules, s(t), R(t) with z(t), and the outbreak probability."""

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.errors import InputError
from jaxseir.figures.fitting import legend_above
from jaxseir.figures.labels import CYCLE_TIME, OUTBREAK_CHANCE, R_T, SHARE_SUSCEPTIBLE, THRESHOLDS, Z_T, path_label
from jaxseir.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    from_zero,
    has_rounds,
    panels_and_feet,
    plot_draws,
    plot_groups,
    plot_rounds,
    with_role,
)

#: A share that varies by less than this is constant.
_LEVEL = 1e-6


def draw(result: Dataset, figure: Figure) -> None:
    if "time" not in result:
        raise InputError("These thresholds hold no curves to draw. Draw jaxseir.threshold_curves(scenario).")
    time, schedules = result["time"].values, with_role(result, "schedule")
    outbreaks = "outbreak_probability" in result and bool((result["outbreak_probability"] > 0).any())
    count = len(schedules) + has_rounds(result) + 1 + ("z_t" in result) + outbreaks
    every, feet = panels_and_feet(figure, count, "r0_by_draw" in result)
    for foot in feet:
        plot_draws(foot, result["r0_by_draw"], "Reproduction number (r0)")
    panels = iter(every)
    for name in schedules:
        axes, values = next(panels), result[name]
        if "group" in values.dims:
            plot_groups(axes, time, values)
            legend_above(axes)
        else:
            axes.plot(time, values, color=GREY)
        axes.set_ylabel(path_label(result, name))
        from_zero(axes)
    if has_rounds(result):
        plot_rounds(next(panels), result)

    axes = next(panels)
    axes.plot(time, result["s_t"], color=BLUE)
    axes.set_ylabel(SHARE_SUSCEPTIBLE)
    if np.ptp(result["s_t"].values) < _LEVEL:
        axes.set_ylim(0, 1.05)
    if "z_t" in result:
        axes = next(panels)
        mean, peak = (float(result[name]) for name in ("r0_mean", "r0_sup"))
        axes.plot(time, result["R_t"], color=ORANGE, label=f"{R_T}; mean {mean:.4g}")
        axes.plot(time, result["z_t"], color=RED, linewidth=1.6, label=f"{Z_T}; its peak r0_sup is {peak:.4g}")
        axes.axhline(float(result["r0"]), color=BLUE, linestyle="--", label=f"r0 = {float(result['r0']):.4g}")
        axes.axhline(1, color="black", linestyle=":", label="threshold, 1")
        axes.set_ylabel("Reproduction number")
        legend_above(axes)
    r0 = float(result["r0"])
    outcome = "infection cannot invade" if r0 < 1 else "infection can invade"
    if r0 < 1 and result.attrs.get("guarantee") == "refuted":
        outcome += ", but an established infection can last"
    figure.suptitle(
        f"One cycle without infection. The {THRESHOLDS['r0']} is {r0:.{4 if abs(r0 - 1) > 1e-3 else 7}g}, so {outcome}."
    )
    if outbreaks:
        axes = next(panels)
        axes.plot(time, result["outbreak_probability"], color=PURPLE)
        axes.set(ylabel=OUTBREAK_CHANCE, ylim=(0, 1.1 * float(result["outbreak_probability"].max())))
    axes.set_xlabel(CYCLE_TIME)
    axes.set_xlim(-0.005 * time[-1], 1.005 * time[-1])
