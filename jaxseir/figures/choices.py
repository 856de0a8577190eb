"""What a user may choose about a figure, such as for a journal."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.errors import InputError
from jaxseir.figures.finish import MAP
from jaxseir.figures.style import FULL_WIDTH, STYLE
from jaxseir.figures.ticks import holds_logs

_MM_PER_INCH = 25.4
#: In millimetres: the least and the greatest width, and the width below which the type is smaller.
_LEAST, _MOST, _NARROW = 80, 500, 130
_SMALLER = {"font.size": 8, "figure.titlesize": 8, "figure.labelsize": 8, "legend.fontsize": 6.5}


@dataclass(frozen=True)
class Choices:
    """The keywords of `plot`, checked."""

    width_mm: float | None
    xlabel: str | None
    ylabel: str | None
    xlim: tuple[float, float] | None
    ylim: tuple[float, float] | None
    log: str | None

    def __post_init__(self) -> None:
        if (width := self.width_mm) is not None and not (_is_number(width) and _LEAST <= width <= _MOST):
            raise InputError(f"width_mm = {width!r}. Give a width in millimetres, from {_LEAST} to {_MOST}.")
        if self.log not in (None, "x", "y", "xy"):
            raise InputError(f"log = {self.log!r}. Give 'x', 'y' or 'xy'.")
        for name, ends in (("xlim", self.xlim), ("ylim", self.ylim)):
            is_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2 and all(map(_is_number, ends))
            if ends is not None and not (is_pair and ends[0] < ends[1]):
                raise InputError(f"{name} = {ends!r}. Give two numbers, with the lower one first.")

    @property
    def style(self) -> dict[Any, Any]:
        """Matplotlib's settings. A narrow figure has smaller type, and as many pixels across as a wide one."""
        width = self.width_mm / _MM_PER_INCH if self.width_mm else FULL_WIDTH
        share = width / FULL_WIDTH
        size = {"figure.figsize": (width, 5.6 * math.sqrt(share)), "figure.dpi": round(200 / min(share, 1))}
        return STYLE | size | (_SMALLER if width * _MM_PER_INCH < _NARROW else {})

    def apply(self, figure: Figure) -> None:
        """Change the first panel, and those that share its axes."""
        for side, label, ends in (("x", self.xlabel, self.xlim), ("y", self.ylabel, self.ylim)):
            if label is not None:
                _label(figure, side, str(label))
            _scale(figure.axes[0], side, ends, is_log=side in (self.log or ""))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _label(figure: Figure, side: str, words: str) -> None:
    if getattr(figure, f"get_sup{side}label")():
        label = getattr(figure, f"sup{side}label")(words)
    else:
        sharing = getattr(figure.axes[0], f"get_shared_{side}_axes")().get_siblings(figure.axes[0])
        labels = [getattr(axes, f"{side}axis").label for axes in figure.axes if axes in sharing]
        label = next((each for each in labels if each.get_text()), labels[-1])
    label.set(text=words, parse_math=True)
    try:
        label.get_window_extent()
    except ValueError:
        raise InputError(
            f"{side}label = {words!r} has math that cannot be drawn. Check its spelling, or write \\$ for a dollar."
        ) from None


def _scale(axes: Axes, side: str, ends: tuple[float, float] | None, *, is_log: bool) -> None:
    axis = getattr(axes, f"{side}axis")
    if is_log and not holds_logs(axis) and ends is None and min(axis.get_view_interval()) <= 0:
        ends = tuple(axis.get_data_interval() * [1 / 1.1, 1.1])
    if ends is not None:
        if ends[0] <= 0 and (is_log or holds_logs(axis) or axis.get_scale() == "log"):
            raise InputError(f"The {side} axis is logarithmic, and cannot reach 0. Set {side}lim above 0.")
        axes.set(**{f"{side}lim": np.log10(ends) if holds_logs(axis) else ends})
        axes.set_gid(MAP if side == "y" else axes.get_gid())
    if is_log and not holds_logs(axis):
        axes.set(**{f"{side}scale": "log"})
