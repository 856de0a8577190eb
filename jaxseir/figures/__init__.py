"""Figures, drawn from a result alone. Each kind of result has a module here with a `draw(result, figure)`."""

import importlib
import io
import os
import re
import warnings
from typing import TYPE_CHECKING

from jaxseir.checksums import check_source
from jaxseir.errors import InputError

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

KINDS = ("simulate", "thresholds", "sweep", "orbits", "fit", "design", "compare", "risk")
#: Matplotlib's own font has the Latin, Greek and Cyrillic letters, and the usual signs.
_OTHER_SCRIPTS = r"[^\x00-\u04ff\u2000-\u22ff]"


def plot(
    result: "xarray.Dataset | str | os.PathLike[str]",
    *,
    variable: str | None = None,
    width_mm: float | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    log: str | None = None,
    notes: bool = True,
) -> "Figure":
    """Draw a result. As the last line of a notebook's cell, it shows the picture.

    Args:
        result: What a verb such as `simulate` or `sweep` returned, or the path of a stored result.nc.
        variable: The compartment or output to show in a bifurcation diagram, or at the top of a time series. With
            places it may be any variable that has one number for each, which is then the one that is mapped.
        width_mm: The width in millimetres, such as 85 for one column of a journal. By default it is 183.
        xlabel: The label of the first panel's horizontal axis. It may hold math between dollar signs.
        ylabel: The same for its vertical axis.
        xlim: The lowest and highest value on that horizontal axis.
        ylim: The same for the vertical axis.
        log: Which of those axes are logarithmic: "x", "y" or "xy".
        notes: Whether to keep the sentences that explain a map or a portrait.

    Returns:
        A Matplotlib figure, which `savefig` writes to a file.

    Raises:
        InputError: The result is not one that can be drawn, it does not hold the variable, or an option is not
            valid.
    """
    import matplotlib
    from matplotlib.text import Text

    from jaxseir.figures.choices import Choices
    from jaxseir.figures.finish import ResultFigure, finish
    from jaxseir.io.results import open_result

    choices = Choices(width_mm, xlabel, ylabel, xlim, ylim, log)
    if isinstance(result, str | os.PathLike):
        with open_result(result) as stored:
            return plot(stored, variable=variable, notes=notes, **vars(choices))
    check_source(result)
    if hasattr(result, "to_xarray"):
        result = result.to_xarray()
    kind = getattr(result, "attrs", {}).get("kind")
    if kind is None and "r0" in getattr(result, "data_vars", ()):
        kind = "thresholds"  # Its drawing says how to get the curves.
    if kind not in KINDS:
        raise InputError(f"This dataset's kind is {kind!r}. Give a result of one of: {', '.join(KINDS)}.")
    with matplotlib.rc_context(choices.style):
        # One warning names the font that is needed, in place of one for each letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = ResultFigure(layout="constrained")
        draw = importlib.import_module(f"jaxseir.figures.{'projection' if 'all_infected_low' in result else kind}").draw
        by_place, mapped = result, list[str]()
        if "place" in result.dims:
            from jaxseir.analyses.groups import figures_by_place
            from jaxseir.figures import places

            mapped, result = figures_by_place(result), places.whole_country(result)
            mapped, variable = ([variable], None) if variable in mapped else (mapped[:1], variable)
        asked = {"variable": variable, "xlim": xlim, "ylim": ylim, "notes": notes}
        draw(result.assign_attrs({key: value for key, value in asked.items() if value is not None}), figure)
        choices.apply(figure)
        if mapped:
            places.make_room(figure)
            places.draw_strip(figure, by_place, mapped[0])
        if any(re.search(_OTHER_SCRIPTS, text.get_text()) for text in figure.findobj(Text)):
            from jaxseir.figures.fonts import cover_scripts

            figure.borrows_fonts = cover_scripts(figure)
        finish(figure)
    return figure


def picture(figure: "Figure", ending: str = "png") -> bytes:
    """Return the content of a figure's file."""
    figure.savefig(buffer := io.BytesIO(), format=ending)
    return buffer.getvalue()
