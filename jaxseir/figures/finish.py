"""The figure that every drawing is made on, and what is done to it once it is drawn."""

import io
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.figures.fitting import POINTS_PER_INCH, fit_text
from jaxseir.figures.ticks import holds_logs, make_readable

#: A range that is narrower than this share of its values is drawn as level, with the second share on either side.
_LEVEL, _AROUND = 1e-3, 0.05
#: In points: how far a label may reach past its panel, and what the figure's own labels leave free.
_OVERHANG, _EDGE = 4, 40
_PIXELS_PER_INCH_ON_SCREEN = 100
#: A panel with more than this share of the width has none beside it.
_WIDE = 0.6
#: The id of a panel whose vertical axis is a PATH, or has the limits that the user chose.
MAP = "map"
#: The label of a panel in the strip of places, which lays itself out.
STRIP = "strip"


class ResultFigure(Figure):
    """A Matplotlib figure that a notebook shows without `%matplotlib inline`, and whose files keep text as text."""

    borrows_fonts = False

    def savefig(self, *arguments: Any, **keywords: Any) -> None:  # noqa: ANN401
        # Journals refuse Type 3 fonts, but a font that was borrowed for another script may not be TrueType.
        kind = 3 if self.borrows_fonts else 42
        with rc_context({"pdf.fonttype": kind, "ps.fonttype": kind, "svg.fonttype": "none"}):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue(), {"width": round(_PIXELS_PER_INCH_ON_SCREEN * self.get_figwidth())}


def finish(figure: Figure) -> None:
    """Give every panel a sensible range and readable ticks, and fit every label to its panel."""
    panels = [axes for axes in figure.axes if axes.get_visible() and axes.axison and not _is_in_strip(axes)]
    for axes in panels:
        _keep_level(axes)
        make_readable(axes.xaxis)
        make_readable(axes.yaxis)
    for text in figure.texts:
        fit_text(text, POINTS_PER_INCH * figure.get_size_inches()[int(text.get_rotation() == 90)] - _EDGE)
    across = [(axes, text, text.get_text()) for axes in panels for text in (axes.xaxis.label, axes.title)]
    up = [(axes, axes.yaxis.label, axes.get_ylabel()) for axes in panels]
    # Side labels that take more lines make panels narrower, which matters where they stand side by side.
    for _ in range(1 + any(axes.get_position().width < _WIDE for axes in panels)):
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        for side, labels in enumerate((across, up)):
            for axes, text, words in labels:
                text.set_text(words)
                fit_text(text, axes.bbox.size[side] * POINTS_PER_INCH / figure.dpi + _OVERHANG)
    figure.align_ylabels()
    # What the user writes in a label's place may hold math, so the dollar signs of names are escaped.
    for text in (*figure.texts, *(text for _, text, _ in across + up)):
        if not text.get_parse_math():
            text.set(text=text.get_text().replace("$", r"\$"), parse_math=True)


def _is_in_strip(axes: Axes) -> bool:
    return axes.get_label() == STRIP


def _keep_level(axes: Axes) -> None:
    """A line that is level but for the solver's error should look level. The axes of a map are the user's to choose."""
    low, high = axes.get_ylim()
    size = 1 if holds_logs(axes.yaxis) else max(abs(low), abs(high))
    if axes.get_yscale() == "linear" and axes.get_gid() != MAP and 0 < high - low < _LEVEL * size:
        axes.set_ylim(low - _AROUND * size, high + _AROUND * size)
