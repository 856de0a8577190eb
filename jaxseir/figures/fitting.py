"""Legends, labels and titles made to fit the room that they have, whatever the user's words are."""

import functools
import math
import re
from collections.abc import Sequence

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from jaxseir.figures.labels import shortened

POINTS_PER_INCH = 72
#: In points: what a panel's labels take of a figure's width, what its edges take, and the least room for a legend.
_MARGIN, _EDGES, _LEAST_ROOM = 90, 10, 80
#: The sizes of a label, each with the most lines that it may have before the next is tried.
_SIZES = ((9, 3), (8, 3), (7, 5))
#: Where a line may break, from the best place to the worst.
_PIECES = (r"(?<=[,.:;] )|(?= \()", r"(?<= )", r"(?<=[._])", r"(?<=.)")
#: Drawn text is a little wider than it measures, since its letters are set on whole pixels.
_SLACK = 1.03


@functools.lru_cache(maxsize=4096)
def width_of(text: str, size: float) -> float:
    """Return the width of one line, in points."""
    return _SLACK * text_to_path.get_text_width_height_descent(text, FontProperties(size=size), ismath=False)[0]


def legend_above(axes: Axes, handles: Sequence[Artist] | None = None, *, share: float = 1) -> None:
    """Put a legend over a panel that has this `share` of the figure's width. The figure grows to hold it."""
    if handles := list(axes.get_legend_handles_labels()[0] if handles is None else handles):
        figure = axes.figure.figure
        columns = _make_room(figure, handles, share * POINTS_PER_INCH * figure.get_figwidth() - _MARGIN)
        axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2, ncols=columns)


def legend_on_top(part: Figure | SubFigure, handles: Sequence[Artist], title: str = "") -> None:
    """Put one legend over all the panels."""
    figure = part.figure
    room = POINTS_PER_INCH * figure.get_figwidth() - _EDGES
    title = "\n".join(wrapped(title, room, size := rcParams["legend.fontsize"]))
    columns = _make_room(figure, handles, room)
    part.legend(handles=handles, loc="outside upper center", ncols=columns, title=title or None, title_fontsize=size)


def _make_room(figure: Figure, handles: Sequence[Artist], room: float) -> int:
    """Return the columns that give the fewest rows, and heighten the figure by all rows but the first."""
    room, size = max(room, _LEAST_ROOM), rcParams["legend.fontsize"]
    mark = 4 * size  # This is the width of an entry's mark and its gaps.
    for handle in handles:
        while width_of(label := str(handle.get_label()), size) + mark > room:
            handle.set_label(f" {shortened(label, len(label) - 4)}")
    widths = [width_of(str(handle.get_label()), size) + mark for handle in handles]

    def total(columns: int) -> float:
        rows, longer = divmod(len(widths), columns)
        edges = [column * rows + min(column, longer) for column in range(columns + 1)]
        return sum(max(widths[edges[column] : edges[column + 1]]) for column in range(columns))

    rows = next(rows for rows in range(1, len(widths) + 1) if total(math.ceil(len(widths) / rows)) <= room)
    figure.set_figheight(figure.get_figheight() + (rows - 1) * 1.4 * size / POINTS_PER_INCH)
    return math.ceil(len(widths) / rows)


def wrapped(text: str, room: float, size: float) -> list[str]:
    """Break text into lines of at most `room` points: between phrases, or else words, or else within a word."""

    def broken(part: str, level: int) -> list[str]:
        if width_of(part.strip(), size) <= room or level == len(_PIECES):
            return [part]
        lines = [""]
        for piece in filter(None, re.split(_PIECES[level], part)):
            if width_of((lines[-1] + piece).strip(), size) <= room:
                lines[-1] += piece
            else:
                lines += broken(piece, level + 1)
        return lines

    def tidy(level: int) -> list[str]:
        return [line.strip() for paragraph in text.splitlines() for line in broken(paragraph, level) if line.strip()]

    by_phrase, by_word = tidy(0), tidy(1)
    return by_phrase if len(by_phrase) <= max(len(by_word), _SIZES[0][1]) else by_word


def fit_text(label: Text, room: float) -> None:
    """Wrap a label to `room` points, in smaller type if it must be. Past that, its middle lines are left out."""
    if "$" in (text := label.get_text()) and label.get_parse_math():
        return
    for size, most in ((min(size, float(label.get_fontsize())), most) for size, most in _SIZES):
        lines = wrapped(text, room, size)
        if len(lines) <= most and all(width_of(word, size) <= room for word in text.split()):
            break
    if len(lines) > most:
        lines = [*lines[: most - 3], "\N{HORIZONTAL ELLIPSIS}", *lines[-2:]]
    label.set(text="\n".join(lines), fontsize=size)
