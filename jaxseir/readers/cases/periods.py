"""Numbered weeks, months and quarters as spans of days."""

import calendar
import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases.dates import month_start
from jaxseir.readers.cases.intervals import Reading, Times, from_periods
from jaxseir.readers.cases.numbers import whole_number
from jaxseir.readers.cases.words import month_number

Period = tuple[str, str, int]  # The unit ("" if the cell does not say), the year as written, the number.

#: The day on which the weeks of each system begin. In all of them, week 1 is the one that holds 4 January.
_DAYS = ("iso", "tue", "wed", "thu", "fri", "sat", "mmwr")
_SYSTEMS = ("iso", "mmwr")
_NAMES = {day: f"weeks from {calendar.day_name[i]}" for i, day in enumerate(_DAYS)}
_NAMES |= {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}
_WEEKDAY = re.compile(r"(?<![a-z])(mon|tue|wed|thu|fri|sat|sun)(?=w|[^a-z]|$)", re.IGNORECASE)
#: How a header or a title names each system, and how it names weeks that may be of either.
_NAMED = {
    "iso": r"(?<![a-z])iso(?![a-vxz0-9])",
    "mmwr": r"(?<![a-z])(?:mmwr(?![a-vxz0-9])|cdc[ _.]?(?:epi[ _.]?)?(?:week|wk|year))"
    r"|(?:start|beginn)ing sun|ending sat",
}
_EITHER = r"(?<![a-z])epi"
_LETTERS = dict.fromkeys(("w", "kw", "wk", "week"), "weeks") | {"m": "months", "q": "quarters", "": ""}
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
    if _WEEKDAY.search(cell) and len(years := set(re.findall(r"\d{4}", cell))) == 1:  # As in 2022SunW1.
        week = re.fullmatch(r"w(?:eek)? ?(\d\d?)", _WEEKDAY.sub("", re.sub(r"\d{4}", "", cell)).strip(" -"), re.I)
        return ("weeks", years.pop(), int(week[1])) if week else None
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
    before, after = ("w|kw|wk|week|semana|semaine|se|第", "[週周]") if unit == "weeks" else ("m|month", "月")
    if match := re.fullmatch(rf"(?:{before})?[ ._]?([0-9]{{1,2}}){after}?", cell, re.IGNORECASE):
        return int(match[1])
    if (number := whole_number(cell)) is not None:
        return number if number < 100 else None
    return month_number(cell) if unit == "months" else None


def weeks_in(year: int, system: str) -> int:
    return (_week_start(year + 1, 1, system) - _week_start(year, 1, system)) // 7


def _week_start(year: int, week: int, system: str) -> int:
    fourth = datetime.date(year, 1, 4)
    return fourth.toordinal() - (fourth.weekday() - _DAYS.index(system)) % 7 + 7 * (week - 1)


def system_of(cell: str, hint: str) -> str | None:
    """Return the system that a week's own cell shows: by its first day, or by ISO's form unless `hint` casts doubt."""
    if day := _WEEKDAY.search(cell):
        return {"mon": "iso", "sun": "mmwr"}.get(day[1].lower(), day[1].lower())
    return "iso" if "-w" in cell.lower() and not re.search(f"{_NAMED['mmwr']}|{_EITHER}", hint.lower()) else None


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
    years: Sequence[int],
    numbers: Sequence[int],
    place: Callable[[int], str],
    hint: str,
    reading: Reading,
    shown: str | None = None,
) -> Times:
    """Numbered weeks. `hint` is text of the file that may name their system, which the cells may have `shown`."""
    pairs = list(zip(years, numbers, strict=True))
    given = reading.options.week_system or (None if shown in _SYSTEMS else shown)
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
    named = [each for each in possible if (each == shown if shown else re.search(_NAMED.get(each, "$^"), hint.lower()))]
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
    start = np.array([_week_start(*pair, system) for pair in pairs])
    return from_periods(start, start + 7, [f"{year}-W{week:02}" for year, week in pairs])


def marks_from_weeks(days: np.ndarray, weeks: Sequence[int | None]) -> str | None:
    """Return whether dates start or end their weeks, where week numbers beside them settle it."""
    sides = set()
    for system, (side, since) in itertools.product(_SYSTEMS, (("start", 0), ("end", 6))):
        years = [datetime.date.fromordinal(day - since + 3).year for day in days]
        if all(
            week and _week_start(year, week, system) == day - since
            for year, week, day in zip(years, weeks, days, strict=True)
        ):
            sides.add(side)
    return sides.pop() if len(sides) == 1 else None
