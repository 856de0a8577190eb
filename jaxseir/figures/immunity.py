"""The effective R over time, and the susceptibles by age."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from xarray import Dataset

from jaxseir.figures.fitting import legend_above
from jaxseir.figures.style import BLUE, GREY, from_zero


def panels_in(result: Dataset) -> int:
    """Count the panels that `draw_immunity` fills."""
    return 1 + (result.sizes["age"] > 1) if "susceptible_share" in result and "age" in result.dims else 0


def draw_immunity(panels: list[Axes], time: np.ndarray, result: Dataset) -> None:
    """Draw one run, or the median of some draws with their band."""
    panels[0].plot(time, result["effective_r"], color=BLUE)
    if "effective_r_low" in result:
        panels[0].fill_between(
            time, result["effective_r_low"], result["effective_r_high"], color=BLUE, alpha=0.2, linewidth=0
        )
    mark_threshold(panels[0])
    for axes in panels[1:]:
        draw_shares(axes, time, result["susceptible_share"].values, result["age"].values.tolist())


def mark_threshold(axes: Axes) -> None:
    axes.axhline(1, color=GREY, linestyle=":")
    axes.set_ylabel("Effective R")


def draw_shares(axes: Axes, time: np.ndarray, shares: np.ndarray, ages: list[str], under: str = "") -> None:
    for number, (age, share) in enumerate(zip(ages, shares.T, strict=True)):
        axes.plot(time, 100 * share, label=f"ages {age}", color=colormaps["viridis"](0.9 * number / (len(ages) - 1)))
    axes.set_ylabel(f"Susceptible, %{under}")
    from_zero(axes)
    legend_above(axes)
