"""Numbered weeks, months and quarters as spans of days."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from epiweeks import Week, Year

from jaxseir.errors import InputError
from jaxseir.readers.cases.dates import month_start
from jaxseir.readers.cases.intervals import Reading, Times, from_periods
from jaxseir.readers.cases.numbers import whole_number
from jaxseir.readers.cases.words import month_number

Period = tuple[str, str, int]  # The unit ("" if the cell does not say), the year as written, the number.

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_NAMES = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}
_LETTERS = {
    "w": "weeks",
    "kw": "weeks",
    "wk": "weeks",
    "week": "weeks",
    "m": "months",
    "q": "quarters",
    "": "",
}
_YEAR = r"(?P<year>(?:1[5-9]|2[01])\d\d)"
_NUMBER = r"(?P<unit>w|kw|wk|week|m|q|)[ .]?(?P<number>\d\d?)"
_SHAPES = [
    re.compile(shape, re.ASCII | re.IGNORECASE)
    for shape in (rf"{_YEAR}[-/_ ]*{_NUMBER}", rf"{_NUMBER}[-/., ]+{_YEAR}", rf"{_YEAR}\.(?=\d\d){_NUMBER}")
]


def period_parts(cell: str) -> Period | None:
    """Read a year and a period from one cell: 2015-W01, 201501, 2015-01, 2015M01, 2015-Q1, Jan 2015."""
    if re.fullmatch(r"\d{5}", cell):
        return None
    for shape in _SHAPES:
        if match := shape.fullmatch(cell):
            return _LETTERS[match["unit"].lower()], match["year"], int(match["number"])
    match = re.fullmatch(r"(?P<name>[^\W\d]+)[-/., ]*(?P<year>[12][0-9]{3}|[0-9]{2})", cell)
    match = match or re.fullmatch(r"(?P<year>[12][0-9]{3})[-/., ]*(?P<name>[^\W\d]+)\.?", cell)
    if match and (month := month_number(match["name"])):
        return "months", match["year"], month
    return None


def period_number(cell: str, unit: str) -> int | None:
    """Read a week or a month without its year: 7, W07, Week 7, July."""
    letters = "w|kw|wk|week|semana|semaine|se" if unit == "weeks" else "m|month"
    if match := re.fullmatch(rf"(?:{letters})?[ ._]?([0-9]{{1,2}})[週月]?", cell, re.IGNORECASE):
        return int(match[1])
    if (number := whole_number(cell)) is not None:
        return number if number < 100 else None
    return month_number(cell) if unit == "months" else None


def weeks_in(year: int, system: str) -> int:
    return Year(year, _SYSTEMS[system]).totalweeks()


def running_years(numbers: Sequence[int], first_year: int, size: int) -> list[int]:
    """Return the years of weeks or months that are listed in order, either way, and start again at New Year."""
    jumps = np.diff(numbers)
    forwards = np.sum(jumps == 1) >= np.sum(jumps == -1)
    ordered = np.array(numbers if forwards else numbers[::-1])
    years = first_year + np.cumsum(np.append(0, np.diff(ordered) < -size / 2))
    shuffled = np.sum(np.abs(jumps) == 1) < len(jumps) / 2 and len(set(numbers)) == len(numbers)
    return [first_year] * len(numbers) if shuffled else (years if forwards else years[::-1]).tolist()


def check_years(years: Sequence[int], numbers: Sequence[int], place: Callable[[int], str], size: int) -> None:
    """Refuse a column of years that names seasons, whose spring would otherwise come before their autumn."""
    jumps = np.abs(np.diff(numbers))
    wraps = np.flatnonzero((jumps >= max(size - 2, 11)) & (np.diff(years) == 0))
    one_series = len(set(zip(years, numbers, strict=True))) == len(numbers)
    if len(wraps) and one_series and np.sum(jumps == 1) > 0.7 * len(jumps):
        row = int(wraps[0]) + 1
        raise InputError(
            f"{place(row)}: {numbers[row]} follows {numbers[row - 1]}, but the year stays {years[row]}. "
            "Give each row its own year, not that of its season, or sort the rows."
        )


def from_months(years: Sequence[int], numbers: Sequence[int], place: Callable[[int], str], *, size: int = 1) -> Times:
    """Calendar months, or quarters where `size` is 3."""
    for row, number in enumerate(numbers):
        if not 1 <= number <= 12 // size:
            raise InputError(
                f"{place(row)}: there is no {'month' if size == 1 else 'quarter'} {number}. "
                "Correct it, or set `time_unit` to 'weeks' if these are weeks."
            )
    pairs = list(zip(years, numbers, strict=True))
    months = [12 * year + (number - 1) * size for year, number in pairs]
    times = from_periods(
        np.array([month_start(month) for month in months]),
        np.array([month_start(month + size) for month in months]),
        [f"{year}-{number:02}" if size == 1 else f"{year}-Q{number}" for year, number in pairs],
    )
    return replace(times, stamp=times.start)


def from_weeks(
    years: Sequence[int], numbers: Sequence[int], place: Callable[[int], str], hint: str, reading: Reading
) -> Times:
    """ISO or MMWR weeks. `hint` is text of the file that may name the system."""
    pairs = list(zip(years, numbers, strict=True))
    given = reading.options.week_system
    systems = [given] if given else list(_SYSTEMS)
    lengths = {(s, year): weeks_in(year, s) for s in systems for year in set(years)}
    misfits = {s: [i for i, (y, week) in enumerate(pairs) if not 1 <= week <= lengths[s, y]] for s in systems}
    possible = [system for system in systems if not misfits[system]]
    if not possible:
        system = min(systems, key=lambda s: len(misfits[s]))
        row = misfits[system][0]
        raise InputError(
            f"{place(row)}: {years[row]} has no week {numbers[row]} in {_NAMES[system]}. Check the week and "
            "`week_system`; if the file counts weeks in another way, give it a column of dates."
        )
    named = [system for system in possible if re.search(rf"(?<![a-z]){system}(?![a-vxz0-9])", hint.lower())]
    system = (named or possible)[0]
    if len(possible) > 1 and len(named) != 1:
        reading.doubts.append(
            f"The file does not say how its weeks are counted; {_NAMES[system]}, were taken. "
            "Set `week_system` to 'iso' or 'mmwr'."
        )
    else:
        reason = ", as the years with a week 53 show" if len(possible) < len(systems) else ""
        reading.notes.append(f"Weeks are {_NAMES[system]}{reason}.")
    days = {pair: Week(*pair, _SYSTEMS[system]).startdate().toordinal() for pair in set(pairs)}
    start = np.array([days[pair] for pair in pairs])
    return from_periods(start, start + 7, [f"{year}-W{week:02}" for year, week in pairs])


def marks_from_weeks(days: np.ndarray, weeks: Sequence[int | None]) -> str | None:
    """Return whether dates start or end their weeks, where week numbers beside them settle it."""
    dates = [datetime.date.fromordinal(day) for day in days]
    sides = set()
    for system in _SYSTEMS.values():
        found = [Week.fromdate(date, system) for date in dates]
        if [week.week for week in found] == list(weeks):
            sides |= {"start"} if [week.startdate() for week in found] == dates else set()
            sides |= {"end"} if [week.enddate() for week in found] == dates else set()
    return sides.pop() if len(sides) == 1 else None
