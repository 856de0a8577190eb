"""One look for every figure: a journal's full width, and colours that survive colour blindness."""

from typing import Any

from cycler import cycler
from matplotlib.axes import Axes
from xarray import DataArray, Dataset

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
GREY = "#777777"
REGIME_COLOURS = {
    "periodic": BLUE,
    "chaotic": RED,
    "oscillating": ORANGE,
    "quasiperiodic": PURPLE,
    "extinct": GREEN,
    "unresolved": GREY,
    "failed": "#000000",
}
THRESHOLD_STYLES: dict[str, dict[str, Any]] = {
    "r0": {"color": "black", "linestyle": "--", "linewidth": 0.8},
    "r0_sup": {"color": "black", "linestyle": ":", "linewidth": 1.0},
}

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, RED, GREEN, PURPLE, SKY, GREY, "#000000"]),
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "lines.linewidth": 1.1,
    "hatch.linewidth": 0.3,
    # Names and labels come from users' files, and a dollar sign in one is just a dollar sign.
    "text.parse_math": False,
}


def label(variable: DataArray) -> str:
    """Return a variable's name with its units."""
    units = variable.attrs.get("units", "")
    if not units or str(variable.name).endswith(f".{units}"):
        return str(variable.name)
    return f"{variable.name} ({'years' if units == 'year' else units})"


def with_role(result: Dataset, role: str) -> list[str]:
    return [str(name) for name, variable in result.data_vars.items() if variable.attrs.get("role") == role]


def legend_above(axes: Axes, **options: object) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2, **({"ncols": 6} | options))
