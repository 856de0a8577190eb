"""A stretch of time in one cell: several years, a school year, or two dates as ISO 8601 writes an interval."""

import calendar
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxseir.readers.cases.dates import date_parts, month_start
from jaxseir.readers.cases.intervals import Reading, Times, from_periods

_YEARS = re.compile(r"((?:1[5-9]|2[01])\d\d) ?(?:[-/_]|to) ?(\d\d|(?:1[5-9]|2[01])\d\d)", re.ASCII)
_BETWEEN = re.compile(r" ?/ ?| ?-- ?| - | to ")
_DURATION = re.compile(r"P(\d{1,3})([DW])")
#: School years and seasons begin from April to October. Without a word on it, they are taken to begin in this month.
_USUAL_START = 7


def year_span(cell: str) -> tuple[int, int] | None:
    """Return the two years of a cell such as 1990-1994 or 2014/15."""
    if (match := _YEARS.fullmatch(cell)) is None:
        return None
    first, last = int(match[1]), int(match[2])
    last = last if last > 99 else first + (last - first) % 100
    return (first, last) if first < last <= first + 50 else None


def date_span(cell: str) -> tuple[str, str | int] | None:
    """Return the first date of a cell such as 2021-12-06/2021-12-12, and its last date or its length in days."""
    for mark in _BETWEEN.finditer(cell[:80]):
        first, last = cell[: mark.start()], cell[mark.end() :]
        if date_parts(first) and date_parts(last):
            return first, last
        if date_parts(first) and (length := _DURATION.fullmatch(last)):
            return first, int(length[1]) * (7 if length[2] == "W" else 1)
    return None


def are_year_spans(cells: Iterable[str]) -> bool:
    """Return whether cells are spans of years. 2010-11 may be a month, unless others like it are all as long."""
    spans = {cell: year_span(cell) for cell in cells}
    lengths = {span[1] - span[0] for span in spans.values() if span}
    if not spans or None in spans.values():
        return False
    may_be_weeks = all(len(cell) == 7 and int(cell[-2:]) <= 53 for cell in spans)
    return not may_be_weeks or (len(spans) > 1 and len(lengths) == 1)


def from_year_spans(spans: Sequence[tuple[int, int]], labels: list[str], reading: Reading) -> Times:
    """A span includes its last year, unless the next begins in that. One of two years running is a school year."""
    first, last = np.array(spans).T
    is_inclusive = bool(np.isin(last + 1, first).sum() > np.isin(last, first).sum())
    is_season, month = not is_inclusive and bool(np.all(last == first + 1)), reading.options.year_starts
    is_inclusive = is_inclusive or not (is_season or np.isin(last, first).any())
    if is_season and month is None:
        month = _USUAL_START
        reading.doubts.append(
            f"Each year such as {labels[0]} was taken to begin on 1 {calendar.month_name[month]}. Set `year_starts` "
            "to the month in which it does."
        )
    elif not is_season:
        reading.notes.append(f"A span such as {labels[0]} {'includes' if is_inclusive else 'ends in'} its last year.")
    start, end = ([month_start(12 * year + (month or 1) - 1) for year in each] for each in (first, last + is_inclusive))
    times = from_periods(np.array(start), np.array(end), labels)
    return replace(times, stamp=times.start)
