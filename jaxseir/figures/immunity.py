"""The effective R over time, and the susceptibles by age."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxseir.figures.fitting import legend_above
from jaxseir.figures.style import BLUE, GREY, from_zero

_SHARE = "susceptible_share_"

#: A result, or else a dict, that has the series of immunity by name.
Series = Mapping[Any, Any]


def panels_in(series: Series) -> int:
    """Count the panels that `draw_immunity` can fill."""
    return 1 + bool(_ages(series)) if "effective_r" in series else 0


def draw_immunity(panels: list[Axes], time: np.ndarray, series: Series) -> None:
    """Draw one run, or the median of some draws with their band."""
    draw_effective_r(panels[0], time, series, {"color": BLUE}, banded=True)
    for axes in panels[1:]:
        draw_shares(axes, time, series)


def draw_effective_r(axes: Axes, time: np.ndarray, series: Series, style: dict[str, Any], *, banded: bool) -> None:
    axes.plot(time, series["effective_r"], **style)
    if banded and "effective_r_low" in series:
        ends = series["effective_r_low"], series["effective_r_high"]
        axes.fill_between(time, *ends, color=style["color"], alpha=0.15, linewidth=0)
    axes.axhline(1, color=GREY, linestyle=":")
    axes.set_ylabel("Effective R")


def draw_shares(axes: Axes, time: np.ndarray, series: Series, under: str = "") -> None:
    for number, age in enumerate(ages := _ages(series)):
        colour = colormaps["viridis"](0.9 * number / (len(ages) - 1))
        axes.plot(time, 100 * np.asarray(series[_SHARE + age]), label=f"ages {age}", color=colour)
    axes.set_ylabel(f"Susceptible, %{under}")
    from_zero(axes)
    legend_above(axes)


def _ages(series: Series) -> list[str]:
    return [name.removeprefix(_SHARE) for name in series if re.match(rf"{_SHARE}[\d\[]", name)]
