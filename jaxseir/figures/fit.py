"""The data with the fit and its predictive band, the residuals, the seasons, and any profiles or posteriors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from xarray import Dataset

from jaxseir.analyses.glossary import Glossary
from jaxseir.figures.fitting import legend_above, legend_on_top
from jaxseir.figures.labels import composed, shortened
from jaxseir.figures.style import BLUE, GREY, ORANGE, RED
from jaxseir.units import DAYS_PER_YEAR, LABELS

_ACROSS = 3
#: The most values whose posteriors are drawn, and the fewest rows that are joined by a line.
_MOST_SERIES, _MOST_SMALL, _FEW_ROWS = 18, 18, 5
#: A profile whose ends differ by more than this factor is drawn on a log scale.
_WIDE = 100


def draw(result: Dataset, figure: Figure) -> None:
    schedules = list(result["schedule"].values) if "season" in result else []
    names = list(dict.fromkeys(result["series"].values)) if "series" in result.coords else []
    titles = ["This fit has caveats. Read its notes before you rely on it."] if result.attrs.get("caveats") else []
    if len(names) > _MOST_SERIES:
        counts = {name: np.nansum(result["count"].values[result["series"].values == name]) for name in names}
        names = sorted(names, key=counts.__getitem__, reverse=True)[:_MOST_SERIES]
        titles.append(f"These are the {len(names)} of {len(counts)} series with the highest counts.")
    profiled, sampled = [], result.attrs.get("draws_from") == "posterior"
    if "profile_drop" in result:
        profiled = list(result["parameter"].values[result["profile_drop"].notnull().any("point").values])
    small = list(result["parameter"].values[:_MOST_SMALL]) if sampled else profiled
    across = 1 if len(names) <= 3 else 2 if len(names) <= 8 else _ACROSS
    first = 0.4 + 1.7 * -(-len(names) // across) if names else 3.9 + 0.9 * ("effective_sample_size" in result)
    heights = [first]
    heights += [each * -(-len(panels) // _ACROSS) for each, panels in ((1.7, schedules), (1.75, small)) if panels]
    figure.set_figheight(sum(heights))
    if titles:
        figure.suptitle(" ".join(titles))
    parts = iter(figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    if names:
        _several(result, names, across, next(parts))
    else:
        _one(result, next(parts))
    if schedules:
        part, across = next(parts), min(len(schedules), _ACROSS)
        for i, name in enumerate(schedules):
            _season(result.sel(schedule=name), part.add_subplot(-(-len(schedules) // across), across, i + 1))
    height = "Log-likelihood, less the best" + (", after widening" if result.attrs.get("widened_by", 1) != 1 else "")
    for part in parts:
        for i, name in enumerate(small):
            axes = part.add_subplot(-(-len(small) // _ACROSS), _ACROSS, i + 1)
            (_posterior if sampled else _profile)(own := result.sel(parameter=name), axes)
            axes.axvspan(float(own["low"]), float(own["high"]), color=BLUE, alpha=0.12, linewidth=0)
            axes.set_xlabel(_parameter_label(own))
            axes.set_ylabel("" if i % _ACROSS else "Posterior density" if sampled else height)


def _parameter_label(result: Dataset) -> str:
    """Label one free value. Results of earlier releases do not record what it is."""
    name, glossary = result["parameter"].item(), Glossary.stored(result.attrs)
    if "parameter_meaning" in result.coords:
        return composed(result["parameter_meaning"].item(), result["parameter_unit"].item(), name)
    path = result["path"].item() if "path" in result.coords else name
    return composed(glossary.path(path), glossary.unit(path), name)


def _clock(result: Dataset) -> tuple[np.ndarray, str]:
    """Return each row's time, in days if the data span under a year, with the words for that axis."""
    time, first = result["time"].values, int(np.argmin(result["start"].values))
    if np.ptp(time) >= 1:
        return time, "Year" if result.attrs["calendar"] else "Time, years"
    origin = float(result["start"][first]) if result.attrs["calendar"] else 0
    words = f"Days from the first row ({result['label'].values[first]})" if origin else "Time, days"
    return (time - origin) * DAYS_PER_YEAR, words


def _one(result: Dataset, figure: SubFigure) -> None:
    (time, words), is_stochastic = _clock(result), "effective_sample_size" in result
    top, bottom, *rest = figure.subplots(
        2 + is_stochastic, sharex=True, height_ratios=[2.4, 1, *([0.9] if is_stochastic else [])]
    )
    observed = shortened(result.attrs.get("observe"), 24)
    name = "predicted from the rows before" if is_stochastic else f"fitted model ({observed})"
    _counts(result, time, top, name, result.attrs["column"])
    legend_above(top)
    bottom.axhline(0, color=GREY, linewidth=0.6)
    bottom.scatter(time, result["residual"], s=_dot(time), color=RED, linewidths=0)
    kind = "Standardised" if result.attrs.get("likelihood") == "least_squares" else "Deviance"
    bottom.set_ylabel(f"{'Quantile' if is_stochastic else kind} residual")
    for axes in rest:
        axes.scatter(time, result["effective_sample_size"], s=_dot(time), color=GREY, linewidths=0)
        axes.set(
            yscale="log", ylabel="Effective particles", ylim=(0.8, 2 * float(result["effective_sample_size"].max()))
        )
    (bottom, *rest)[-1].set_xlabel(words)
    for axes in (top, bottom, *rest):
        axes.margins(x=0.015)


def _several(result: Dataset, names: list[str], across: int, figure: SubFigure) -> None:
    (time, words), down = _clock(result), -(-len(names) // across)
    panels = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    for number, (name, axes) in enumerate(zip(names, panels, strict=False)):
        own = result["series"].values == name
        _counts(result.isel(time=own), time[own], axes, "fitted model", name)
        if number >= len(names) - across:
            axes.set_xlabel(words if across < _ACROSS else words.partition(" (")[0], visible=True)
            axes.tick_params(labelbottom=True)
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    legend_on_top(figure, panels[0].get_legend_handles_labels()[0])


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
    axes.set_ylabel(f"{'Share positive' if survey else 'Reported count'} ({shortened(name, 36)})")


def _dot(time: np.ndarray) -> float:
    return float(np.clip(1500 / len(time), 2, 14))


def _season(result: Dataset, axes: Axes) -> None:
    days, unit = result["phase"].values * DAYS_PER_YEAR, LABELS[result["schedule_unit"].item()]
    axes.fill_between(days, result["season_low"], result["season_high"], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(days, result["season"], color=BLUE)
    name = result["schedule"].item()
    known = "schedule_meaning" in result.coords
    words = result["schedule_meaning"].item() if known else Glossary.stored(result.attrs).parameter(name)
    axes.set(xlabel="Day of the seasonal cycle", ylabel=composed(words, unit, name))
    axes.margins(x=0.01)


def _profile(result: Dataset, axes: Axes) -> None:
    axes.plot(result["profile_value"], -result["profile_drop"], color=BLUE, marker=".", markersize=3)
    if 0 < _WIDE * result["profile_value"].min() < result["profile_value"].max():
        axes.set_xscale("log")


def _posterior(result: Dataset, axes: Axes) -> None:
    axes.hist(result["draws"], 25, color=BLUE, alpha=0.6)
    axes.set_yticks([])
