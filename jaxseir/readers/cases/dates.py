"""Dates as people write them, and the decimal years that they stand for."""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxseir.dates import decimal_year
from jaxseir.errors import InputError
from jaxseir.readers.cases.words import month_number
from jaxseir.readers.workbooks import DAY_ZERO

Parts = dict[str, tuple[str, str, str]]  # Year, month and day, by each order in which a date can be read.

_CLOCK = re.compile(r"(?:T|,? +)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|[-+][\d:]+)?$", re.I)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b[., ]*", re.I)
_NUMERIC = re.compile(r"(\d{1,4})(?:[-/. ]|\. |年)(\d{1,2})(?:[-/. ]|\. |月)(\d{1,4})[.日]?", re.ASCII)
_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


def decimal_years(days: np.ndarray) -> np.ndarray:
    return np.array([decimal_year(int(day)) for day in days])


def month_counts(dates: Iterable[datetime.date]) -> np.ndarray:
    """Return the month of each date, counted as `month_start` takes it."""
    return np.array([12 * date.year + date.month - 1 for date in dates], int)


def month_start(month: int) -> int:
    """Return the ordinal of the first day of a month that is counted as 12 * year + month - 1."""
    return datetime.date(month // 12, month % 12 + 1, 1).toordinal()


def date_parts(cell: str) -> Parts:
    """List the ways in which a cell has the shape of a date. There may be none."""
    text = _WEEKDAY.sub("", _CLOCK.sub("", cell[:60]))
    if match := re.fullmatch(r"((?:1[5-9]|2[01])\d\d)([01]\d)([0-3]\d)", text, re.ASCII):
        return {"": (match[1], match[2], match[3])}
    if re.fullmatch(r"[12]\d{3}-?W\d\d-?[1-7]", text, re.ASCII):
        with contextlib.suppress(ValueError):
            date = datetime.date.fromisoformat(text)
            return {"": (str(date.year), str(date.month), str(date.day))}
    if match := _NUMERIC.fullmatch(text):
        a, b, c = match.groups()
        if len(a) == 4 and len(c) <= 2:
            return {"": (a, b, c)}
        if len(a) > 2 or len(c) not in (2, 4) or (" " in text and "." not in text):
            return {}
        return {"dmy": (c, b, a), "mdy": (c, a, b)} | ({"ymd": (a, b, c)} if len(c) == 2 == len(a) else {})
    pieces = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b", " ", text))
    numbers = [piece for piece in pieces if piece.isascii() and piece.isdigit()]
    names = [piece for piece in pieces if piece not in numbers]
    if len(numbers) == 2 and len(names) == 1 and (month := month_number(names[0])):
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        if len(day) <= 2 and len(year) in (2, 4):
            return {"": (year, str(month), day)}
    return {}


def serial_date(cell: str, day_zero: datetime.date = DAY_ZERO) -> datetime.date | None:
    """Return the date behind a spreadsheet's day number, which shows when a cell loses its format."""
    if not re.fullmatch(r"[1-6][0-9]{4}(?:[.,][0-9]*)?", cell):
        return None
    return day_zero + datetime.timedelta(int(cell[:5]))


def full_year(text: str, first_year: int | None) -> int:
    """A year of two digits lies in the century from `first_year`, or else in the one that ends next year."""
    earliest = first_year or datetime.date.today().year - 98
    return int(text) if len(text) > 2 else earliest + (int(text) - earliest) % 100


def century_doubt(text: str) -> str:
    return f"The year {text!r} was read as {full_year(text, None)}. Set `year` to the file's first year."


def read_dates(
    cells: Sequence[str], place: Callable[[int], str], order: str | None, year: int | None, doubts: list[str]
) -> np.ndarray:
    """Read a column of dates as ordinals. One order of day and month holds for the whole column."""
    parts = {cell: date_parts(cell) for cell in dict.fromkeys(cells)}
    orders = [order] if order else list(_ORDERS)
    readings = {o: {cell: _ordinal(p.get("") or p.get(o), year) for cell, p in parts.items()} for o in orders}
    valid = {o: days for o, days in readings.items() if all(days.values())}
    if not valid:
        best = max(orders, key=lambda o: sum(map(bool, readings[o].values())))
        row = next(row for row, cell in enumerate(cells) if not readings[best][cell])
        reading = f" when read as {_ORDERS[best]}" if best in parts[cells[row]] else ""
        raise InputError(
            f"{place(row)}: {cells[row][:60]!r} is not a date{reading}. Correct it, best as year-month-day."
        )
    chosen = _choose_order(valid, cells, place, doubts)
    years = [(p.get("") or p[chosen])[0] for p in parts.values()]
    if year is None and (short := [text for text in years if len(text) == 2]):
        doubts.append(century_doubt(short[0]))
    return np.array([valid[chosen][cell] for cell in cells])


def _ordinal(parts: tuple[str, str, str] | None, first_year: int | None) -> int:
    """Return the ordinal of a date, or 0 if there is no such date."""
    if parts is None or not 1000 <= (year := full_year(parts[0], first_year)) < 3000:
        return 0
    try:
        return datetime.date(year, int(parts[1]), int(parts[2])).toordinal()
    except ValueError:
        return 0


def _choose_order(
    valid: dict[str, dict[str, int]], cells: Sequence[str], place: Callable[[int], str], doubts: list[str]
) -> str:
    orders = list(valid)
    if len(orders) > 1 and "ymd" in orders and "-" not in cells[0]:
        orders.remove("ymd")
    if "dmy" in orders and all("." in cell for cell in cells):  # Nobody puts the month first with points.
        return "dmy"
    differing = (row for row, cell in enumerate(cells) if len({valid[o][cell] for o in orders}) > 1)
    row = next(differing, None)
    if row is None:
        return orders[0]
    coverage = {order: _coverage(list(valid[order].values())) for order in orders}
    best, second = sorted(orders, key=coverage.__getitem__, reverse=True)[:2]
    remedy = f"Set `date_order` to {' or '.join(map(repr, orders))}."
    if len(valid[best]) < 4 or coverage[best] < 0.8 or coverage[second] > 0.5:
        ways = " or ".join(_ORDERS[order] for order in orders)
        raise InputError(f"{place(row)}: {cells[row]!r} may be {ways}, and no date settles it. {remedy}")
    doubts.append(f"Dates such as {cells[row]!r} were read as {_ORDERS[best]}, which spaces them evenly. {remedy}")
    return best


def _coverage(days: list[int]) -> float:
    """Return a measure that is near 1 for evenly spaced days, and near 0 for days that come in clumps."""
    gaps = np.diff(np.unique(days))
    return float(np.median(gaps) / gaps.mean()) if len(gaps) else 0.0
