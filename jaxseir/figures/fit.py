"""The data with the fit and its predictive band, the residuals, the seasonal schedules and any profiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import Dataset

from jaxseir.figures.style import BLUE, GREY, ORANGE, RED, legend_above
from jaxseir.units import DAYS_PER_YEAR, LABELS

_ACROSS = 3


def draw(result: Dataset, figure: Figure) -> None:
    schedules = list(result["schedule"].values) if "season" in result else []
    profiled = []
    if "profile_drop" in result:
        profiled = list(result["parameter"].values[result["profile_drop"].notnull().any("point").values])
    heights = [3.9] + [1.6] * bool(schedules) + [1.4 * -(-len(profiled) // _ACROSS)] * bool(profiled)
    figure.set_figheight(sum(heights))
    parts = iter(figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    _series(result, *next(parts).subplots(2, sharex=True, height_ratios=[2.4, 1]))
    if schedules:
        for name, axes in zip(schedules, next(parts).subplots(1, len(schedules), squeeze=False)[0], strict=True):
            _season(result.sel(schedule=name), axes)
    if profiled:
        part = next(parts)
        for i, name in enumerate(profiled):
            _profile(result.sel(parameter=name), part.add_subplot(-(-len(profiled) // _ACROSS), _ACROSS, i + 1))


def _series(result: Dataset, top: Axes, bottom: Axes) -> None:
    time, label = result["time"].values, "year" if result.attrs["calendar"] else "time (years)"
    if time[-1] - time[0] < 1:
        origin = float(result["start"][0]) if result.attrs["calendar"] else 0
        time = (time - origin) * DAYS_PER_YEAR
        label = f"days from the first row ({result['label'].values[0]})" if origin else "time (days)"
    size = float(np.clip(1500 / len(time), 2, 14))
    low, high, held = result["predicted_low"], result["predicted_high"], result["held_out"].values
    top.scatter(time, result["count"], s=size, color="black", linewidths=0, label="data", zorder=2)
    top.plot(time, result["fitted"], color=BLUE, label=f"fit ({result.attrs['observe']})", zorder=3)
    top.fill_between(time, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% predictive band")
    if held.any():
        top.plot(time[held], result["seasonal_average"][held], color=ORANGE, label="seasonal average")
        top.axvspan(time[held][0], time[-1], color=GREY, alpha=0.12, linewidth=0, label="held out")
    highest = max(float(result["count"].max()), float(result["fitted"].max()))
    top.set_ylim(0, 1.04 * min(max(float(high.max()), highest), 2 * highest))
    top.set_ylabel(result.attrs["column"])
    legend_above(top, columnspacing=1.2)
    bottom.axhline(0, color=GREY, linewidth=0.6)
    bottom.scatter(time, result["residual"], s=size, color=RED, linewidths=0)
    kind = "standardised" if result.attrs["likelihood"] == "least_squares" else "deviance"
    bottom.set(xlabel=label, ylabel=f"{kind}\nresidual")
    for axes in (top, bottom):
        axes.margins(x=0.015)


def _season(result: Dataset, axes: Axes) -> None:
    days, unit = result["phase"].values * DAYS_PER_YEAR, LABELS[result["schedule_unit"].item()]
    axes.fill_between(days, result["season_low"], result["season_high"], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(days, result["season"], color=BLUE)
    axes.set(xlabel="day of the period", ylabel=result["schedule"].item() + (f"\n({unit})" if unit else ""))
    axes.margins(x=0.01)


def _profile(result: Dataset, axes: Axes) -> None:
    axes.plot(result["profile_value"], -result["profile_drop"], color=BLUE, marker=".", markersize=3)
    axes.axvspan(float(result["low"]), float(result["high"]), color=BLUE, alpha=0.12, linewidth=0)
    axes.set(xlabel=result["parameter"].item(), ylabel="log-likelihood\nless the best")
    axes.locator_params(axis="x", nbins=3)
