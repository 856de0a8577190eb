"""The data with the fit and its predictive band, the residuals, the seasons, and any profiles or posteriors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from xarray import Dataset

from jaxseir.figures.style import BLUE, GREY, ORANGE, RED, legend_above, shortened
from jaxseir.units import DAYS_PER_YEAR, LABELS

_ACROSS = 3
#: The most values whose posteriors are drawn, and the fewest rows that are joined by a line.
_MOST_SMALL, _FEW_ROWS = 18, 5


def draw(result: Dataset, figure: Figure) -> None:
    schedules = list(result["schedule"].values) if "season" in result else []
    names = list(dict.fromkeys(result["series"].values)) if "series" in result.coords else []
    profiled, sampled = [], result.attrs.get("draws_from") == "posterior"
    if "profile_drop" in result:
        profiled = list(result["parameter"].values[result["profile_drop"].notnull().any("point").values])
    small = list(result["parameter"].values[:_MOST_SMALL]) if sampled else profiled
    across = 1 if len(names) <= 3 else 2 if len(names) <= 8 else _ACROSS
    first = 0.4 + 1.7 * -(-len(names) // across) if names else 3.9 + 0.9 * ("effective_sample_size" in result)
    heights = [first] + [1.6] * bool(schedules) + [1.4 * -(-len(small) // _ACROSS)] * bool(small)
    figure.set_figheight(sum(heights))
    parts = iter(figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    if names:
        _several(result, names, across, next(parts))
    else:
        _one(result, next(parts))
    if schedules:
        for name, axes in zip(schedules, next(parts).subplots(1, len(schedules), squeeze=False)[0], strict=True):
            _season(result.sel(schedule=name), axes)
    for part in parts:
        for i, name in enumerate(small):
            axes = part.add_subplot(-(-len(small) // _ACROSS), _ACROSS, i + 1)
            (_posterior if sampled else _profile)(result.sel(parameter=name), axes)
            axes.set_xlabel(shortened(name, 28))
            axes.locator_params(axis="x", nbins=3)


def _clock(result: Dataset) -> tuple[np.ndarray, str]:
    """Return each row's time, in days if the data span under a year, with the words for that axis."""
    time, first = result["time"].values, int(np.argmin(result["start"].values))
    if np.ptp(time) >= 1:
        return time, "year" if result.attrs["calendar"] else "time (years)"
    origin = float(result["start"][first]) if result.attrs["calendar"] else 0
    words = f"days from the first row ({result['label'].values[first]})" if origin else "time (days)"
    return (time - origin) * DAYS_PER_YEAR, words


def _one(result: Dataset, figure: SubFigure) -> None:
    (time, words), by_chance = _clock(result), "effective_sample_size" in result
    top, bottom, *rest = figure.subplots(2 + by_chance, sharex=True, height_ratios=[2.4, 1, *[0.9] * by_chance])
    name = "predicted from the rows before" if by_chance else f"fit ({shortened(result.attrs['observe'], 24)})"
    _counts(result, time, top, name, result.attrs["column"])
    legend_above(top, columnspacing=1.2)
    bottom.axhline(0, color=GREY, linewidth=0.6)
    bottom.scatter(time, result["residual"], s=_dot(time), color=RED, linewidths=0)
    kind = "quantile" if by_chance else "standardised" if result.attrs["likelihood"] == "least_squares" else "deviance"
    bottom.set_ylabel(f"{kind}\nresidual")
    for axes in rest:
        axes.scatter(time, result["effective_sample_size"], s=_dot(time), color=GREY, linewidths=0)
        axes.set(yscale="log", ylabel="effective\nparticles", ylim=(0.8, None))
    (bottom, *rest)[-1].set_xlabel(words)
    for axes in (top, bottom, *rest):
        axes.margins(x=0.015)


def _several(result: Dataset, names: list[str], across: int, figure: SubFigure) -> None:
    (time, words), down = _clock(result), -(-len(names) // across)
    panels = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    for number, (name, axes) in enumerate(zip(names, panels, strict=False)):
        own = result["series"].values == name
        _counts(result.isel(time=own), time[own], axes, "fit", name)
        if number >= len(names) - across:
            axes.set_xlabel(words if across < _ACROSS else words.partition(" (")[0], visible=True)
            axes.tick_params(labelbottom=True)
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=5)


def _counts(result: Dataset, time: np.ndarray, axes: Axes, fit: str, name: str) -> None:
    """Draw one series. A survey is drawn as the share who were positive, and each of a few rows gets a bar."""
    survey, held = "tested" in result and bool(result["tested"].notnull().any()), result["held_out"].values
    count, fitted, low, high = (
        result[key].values / (result["tested"].values if survey else 1)
        for key in ("count", "fitted", "predicted_low", "predicted_high")
    )
    axes.scatter(
        time, count, s=_dot(time), color="black", linewidths=0, label="data", zorder=4 if len(time) < _FEW_ROWS else 2
    )
    if len(time) < _FEW_ROWS:
        axes.plot(time, fitted, "_", color=BLUE, markersize=12, label=fit)
        axes.vlines(time, low, high, color=BLUE, alpha=0.2, linewidth=12, label="95% predictive band")
    else:
        axes.plot(time, fitted, color=BLUE, label=fit, zorder=3)
        axes.fill_between(time, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% predictive band")
    if held.any() and not survey:
        axes.plot(time[held], result["seasonal_average"][held], color=ORANGE, label="seasonal average")
        axes.axvspan(time[held][0], time[-1], color=GREY, alpha=0.12, linewidth=0, label="held out")
    highest = max(np.nanmax(count), np.nanmax(fitted))
    axes.set_ylim(0, 1.04 * min(max(np.nanmax(high), highest), 2 * highest) or 1)
    axes.set_ylabel(shortened(name, 24) + "\n(share positive)" * survey)


def _dot(time: np.ndarray) -> float:
    return float(np.clip(1500 / len(time), 2, 14))


def _season(result: Dataset, axes: Axes) -> None:
    days, unit = result["phase"].values * DAYS_PER_YEAR, LABELS[result["schedule_unit"].item()]
    axes.fill_between(days, result["season_low"], result["season_high"], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(days, result["season"], color=BLUE)
    axes.set(xlabel="day of the period", ylabel=result["schedule"].item() + (f"\n({unit})" if unit else ""))
    axes.margins(x=0.01)


def _profile(result: Dataset, axes: Axes) -> None:
    axes.plot(
        result["profile_value"],
        -result["profile_drop"],
        color=BLUE,
        marker=".",
        markersize=3,
    )
    axes.axvspan(float(result["low"]), float(result["high"]), color=BLUE, alpha=0.12, linewidth=0)
    axes.set_ylabel("log-likelihood\nless the best")


def _posterior(result: Dataset, axes: Axes) -> None:
    axes.hist(result["draws"], 25, color=BLUE, alpha=0.6)
    axes.axvspan(float(result["low"]), float(result["high"]), color=BLUE, alpha=0.12, linewidth=0)
    axes.set(ylabel="posterior", yticks=[])
