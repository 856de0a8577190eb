"""One period of the disease-free orbit: the schedules, s(t), R(t) with z(t), and the outbreak probability."""

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.errors import InputError
from jaxseir.figures.style import (
    BLUE,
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
    if "time" not in result:
        raise InputError("These thresholds hold no curves to draw. Draw jaxseir.threshold_curves(scenario).")
    time, schedules = result["time"].values, with_role(result, "schedule")
    outbreaks = "outbreak_probability" in result and bool((result["outbreak_probability"] > 0).any())
    count = len(schedules) + has_rounds(result) + 1 + ("z_t" in result) + outbreaks
    panels = iter(panels_over_draws(figure, count, result.get("r0_by_draw"), "r0"))
    for name in schedules:
        axes, values = next(panels), result[name]
        if "group" in values.dims:
            plot_groups(axes, time, values)
            legend_above(axes)
        else:
            axes.plot(time, values, color=GREY)
        axes.set_ylabel(f"{name}\n({values.attrs['units']})" if values.attrs["units"] else name)
        axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
    if has_rounds(result):
        plot_rounds(next(panels), result)

    axes = next(panels)
    axes.plot(time, result["s_t"], color=BLUE)
    axes.set_ylabel("s(t)\n(share susceptible)")
    if np.ptp(result["s_t"].values) < 1e-9:
        axes.set_ylim(0, 1.05)
    if "z_t" in result:
        axes = next(panels)
        axes.plot(time, result["R_t"], color=ORANGE, label=f"R(t), mean {float(result['r0_mean']):.4g}")
        span = f"{float(result['r0_inf']):.4g} to {float(result['r0_sup']):.4g}"
        axes.plot(time, result["z_t"], color=RED, linewidth=1.6, label=f"z(t), from {span}")
        axes.axhline(float(result["r0"]), color=BLUE, linestyle="--", label=f"r0 = {float(result['r0']):.4g}")
        axes.axhline(1, color="black", linestyle=":", label="threshold")
        axes.set_ylabel("reproduction\nnumber")
        legend_above(axes)
    else:
        figure.suptitle(f"r0 = {float(result['r0']):.4g}", fontsize=9)
    if outbreaks:
        axes = next(panels)
        axes.plot(time, result["outbreak_probability"], color=PURPLE)
        axes.set(
            ylabel="chance that one case\nstarts an outbreak",
            ylim=(0, 1.1 * float(result["outbreak_probability"].max())),
        )
    axes.set_xlabel("time in the forcing period (years)")
    axes.set_xlim(-0.005 * time[-1], 1.005 * time[-1])
    figure.align_ylabels()
