"""Cells as numbers: decimal marks, thousands separators and placeholders for a missing value."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from jaxseir.errors import InputError

_PLACEHOLDERS = frozenset(
    ["", "-", "--", "---", ".", "..", "...", "?", "*", ":", "x", "u", "n", "nn", "np", "nr", "nd", "n.d."]
) | {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "unknown", "no data", "\\n"}
_SIGNS = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    whole = rf"(?:\d+|{grouped})"
    return re.compile(rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d{{1,3}})?", re.ASCII)


_NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_OTHER = {".": ",", ",": "."}


def plain(cell: str) -> str:
    """Return a cell with ordinary digits, spaces and minus signs, and without a spreadsheet's guard on text."""
    if not cell.isascii():
        # A superscript marks a footnote, and must not turn into a digit.
        cell = "".join(c if c.isdigit() and not c.isdecimal() else unicodedata.normalize("NFKC", c) for c in cell)
        cell = cell.translate(_SIGNS).replace("\u200b", "").strip()
    return cell[2:-1] if cell.startswith('="') else cell.removeprefix("'")


def is_missing(cell: str) -> bool:
    return plain(cell).casefold() in _PLACEHOLDERS


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(plain(cell).removesuffix("%").rstrip()) for pattern in _NUMBER.values())


def may_be_thousands(cells: Sequence[str]) -> str | None:
    """Return a cell such as 892.100, if every point in some cells could stand between thousands."""
    marked = [cell for cell in cells if "." in cell]
    return marked[0] if marked and all(map(_TWO_WAYS.fullmatch, marked)) else None


def is_formula(cell: str) -> bool:
    """Return whether a cell is a spreadsheet's formula, which stands where its value was not stored."""
    return plain(cell).startswith("=")


def formula_error(place: str, cell: str) -> InputError:
    return InputError(
        f"{place}: {cell[:60]!r} is a formula whose value was not stored. Open the file in a spreadsheet program, "
        "and save it again."
    )


def whole_number(cell: str) -> int | None:
    """Read a year, a week or the like, however a spreadsheet has formatted it: 2015.0, 2,015, 2.015E+03."""
    cell = cell.removesuffix("年")
    if re.fullmatch(r"[12][., '][0-9]{3}", cell) and not cell.endswith("000"):
        return int(cell[0] + cell[2:])
    if re.fullmatch(r"\+?[0-9]{1,5}(?:[.,][0-9]*)?(?:[eE]\+?0*[0-4])?", cell):
        value = float(cell.replace(",", "."))
        return int(value) if value.is_integer() else None
    return None


def read_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    *,
    separator: str,
    doubts: list[str],
    decimal: str | None,
    counts: bool = False,
) -> np.ndarray:
    """Read one column of cells as floats, NaN where missing. `counts` says that whole numbers are expected."""
    texts = ["" if is_missing(cell) else plain(cell) for cell in cells]
    for row, text in enumerate(texts):
        if is_formula(text):
            raise formula_error(place(row), text)
        if text and not is_number(text):
            raise InputError(
                f"{place(row)}: {cells[row][:60]!r} is not a number. Add it to `missing` if it stands for no data, or "
                "else correct it."
            )
    mark = decimal or _decimal_mark(texts, place, separator, doubts, counts)
    strip = str.maketrans({_OTHER[mark]: None, " ": None, "'": None, mark: "."})
    values = np.full(len(texts), np.nan)
    for row, text in enumerate(texts):
        if not text:
            continue
        if not _NUMBER[mark].fullmatch(text):
            raise InputError(
                f"{place(row)}: {text!r} is not a number where {mark!r} is the decimal mark. "
                "Check `decimal`, and write all numbers of the column in one way."
            )
        values[row] = float(text.translate(strip))
        if not math.fabs(values[row]) < 1e15:
            raise InputError(f"{place(row)}: {text[:60]!r} is too large to be data. Correct it.")
    return values


def _decimal_mark(
    texts: list[str], place: Callable[[int], str], separator: str, doubts: list[str], counts: bool
) -> str:
    for text in texts:
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(fitting) == 1:
            return fitting[0]
    marked = [row for row, text in enumerate(texts) if _TWO_WAYS.fullmatch(text)]
    if not marked:
        return "."

    # Every mark has three digits after it, so 1.234 may be about one or about a thousand.
    text = texts[marked[0]]
    mark = text[-4]
    as_decimal, as_thousands = text.replace(",", "."), text.replace(mark, "")
    bare = [text for text in texts if text.isdigit()]
    customary = {",": ".", "": ".", ";": ","}.get(separator)
    remedy = "Set `decimal` to '.' or ','."
    if any(texts[row][-4] != mark for row in marked):
        choice = None
    elif customary == "." == _OTHER[mark]:
        return "."
    elif any(len(text) > 3 for text in bare):  # Thousands go unmarked elsewhere in the column.
        choice = mark
    elif counts and bare:
        choice = None if customary == mark else _OTHER[mark]
    elif customary == "." or (not counts and mark == "." and customary is None):
        return "."
    else:
        choice = customary
    if choice is None:
        raise InputError(f"{place(marked[0])}: {text!r} may be {as_decimal} or {as_thousands}. {remedy}")
    read, other = (as_decimal, as_thousands) if choice == mark else (as_thousands, as_decimal)
    doubts.append(f"{place(marked[0])}: {text!r} was read as {read}, not {other}. {remedy}")
    return choice
