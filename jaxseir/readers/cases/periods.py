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


def season_start(cell: str) -> int | None:
    """Return the first year of a season such as 2018/19 or 2018-2019."""
    match = re.fullmatch(rf"{_YEAR} ?[-/_] ?(?P<next>\d\d|\d{{4}})", cell, re.ASCII)
    return int(match["year"]) if match and str(int(match["year"]) + 1).endswith(match["next"]) else None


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
    present = set(pairs)
    straight_on = [year for year in set(years) if {(year, 52), (year + 1, 1)} <= present and (year, 53) not in present]
    skipped = {system: sum(lengths[system, year] == 53 for year in straight_on) for system in possible}
    system = min(named or possible, key=skipped.__getitem__)
    if len(possible) > 1 and len(named) != 1:
        reason = ", since the others would lack a week 53" if skipped[system] < max(skipped.values()) else ""
        reading.doubts.append(
            f"The file does not say how its weeks are counted; {_NAMES[system]}, were taken{reason}. "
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
