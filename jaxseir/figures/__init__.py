"""Figures, drawn from a result alone. Each kind of result has a module here with a `draw(result, figure)`."""

import importlib
import os
from typing import TYPE_CHECKING

from jaxseir.errors import InputError

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

KINDS = ("simulate", "thresholds", "sweep", "orbits", "fit", "design", "compare", "risk")


def plot(result: "xarray.Dataset | str | os.PathLike[str]", *, variable: str | None = None) -> "Figure":
    """Draw a result, or a stored result.nc. `variable` picks the compartment or output of a diagram or a series."""
    import matplotlib
    from matplotlib.figure import Figure

    from jaxseir.figures.style import STYLE
    from jaxseir.io.results import open_result

    if isinstance(result, str | os.PathLike):
        with open_result(result) as stored:
            return plot(stored, variable=variable)
    if hasattr(result, "to_xarray"):
        result = result.to_xarray()
    kind = result.attrs.get("kind")
    if kind not in KINDS:
        raise InputError(f"This dataset's kind is {kind!r}. Give a result of one of: {', '.join(KINDS)}.")
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(7.2, 5.6), dpi=200, layout="constrained")
        draw = importlib.import_module(f"jaxseir.figures.{'projection' if 'all_infected_low' in result else kind}").draw
        draw(result if variable is None else result.assign_attrs(variable=variable), figure)
        for axes in figure.axes:  # A line that is level but for rounding should look level.
            low, high = axes.get_ylim()
            if axes.get_yscale() == "linear" and 0 < high - low < 1e-5 * abs(high):
                axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    return figure
