"""Read the columns of a clock into the start and end of every row."""

import calendar
import datetime
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases import periods, spans
from jaxseir.readers.cases.clock import Clock, clocks, is_year
from jaxseir.readers.cases.dates import century_doubt, decimal_years, full_year, read_dates, serial_date
from jaxseir.readers.cases.intervals import Reading, Times, from_dates, from_numbers, from_periods
from jaxseir.readers.cases.numbers import is_number, plain, read_numbers, whole_number
from jaxseir.readers.cases.words import marks, role
from jaxseir.readers.cases.years import SIZES, check_years, running_years
from jaxseir.readers.tables import TextTable

T = TypeVar("T")

_EVENING = {f"T{hour}" for hour in range(12, 24)}


def read_times(table: TextTable, clock: Clock, reading: Reading) -> Times:
    """Return the interval of every row, in the order of the table."""
    reading.notes.append(f"Time comes from {' and '.join(repr(table.header[i]) for i in clock.columns)}.")
    read = {"span": _span, "date": _date, "ymd": _ymd, "yday": _yday, "period": _period, "number": _number}
    read |= {"years": _year_spans, "dates": _date_spans}
    return read.get(clock.form, _numbered)(table, clock, reading)


def _each(table: TextTable, column: int, parse: Callable[[str], T | None], what: str) -> list[T]:
    values = []
    for row, cell in enumerate(table.cells(column)):
        value = parse(plain(cell))
        if value is None:
            raise InputError(f"{table.place(row, column)}: {cell[:60]!r} is not {what}. Correct it.")
        values.append(value)
    return values


def _days(table: TextTable, column: int, reading: Reading) -> np.ndarray:
    cells, options = [plain(cell) for cell in table.cells(column)], reading.options
    if serial_date(cells[0]):
        dates = _each(
            table, column, partial(serial_date, day_zero=table.day_zero), "a spreadsheet's day number like the first"
        )
        reading.doubts.append(
            f"{cells[0]} was read as a spreadsheet's number for {dates[0]}. Format the column as dates to be sure."
        )
        return np.array([date.toordinal() for date in dates])
    if late := next((cell for cell in cells if cell.endswith("Z") and cell[10:13] in _EVENING), None):
        reading.doubts.append(
            f"{late!r} was read as its date in UTC. If it is midnight elsewhere, write the local dates."
        )
    return read_dates(cells, partial(table.place, column=column), options.date_order, options.year, reading.doubts)


def _years(table: TextTable, column: int) -> list[int]:
    """A year that is written once, as in merged cells, holds for the rows below it."""
    above: int | None = None

    def parse(cell: str) -> int | None:
        nonlocal above
        above = above if not cell else whole_number(cell) if is_year(cell) else None
        return above

    return _each(table, column, parse, "a year of four digits")


def _span(table: TextTable, clock: Clock, reading: Reading) -> Times:
    first, last = (_days(table, column, reading) for column in clock.columns)
    return _between(table, first, last, reading)


def _year_spans(table: TextTable, clock: Clock, reading: Reading) -> Times:
    found = _each(table, clock.columns[0], spans.year_span, "a span of years, such as 1990-1994")
    return spans.from_year_spans(found, [plain(cell) for cell in table.cells(clock.columns[0])], reading)


def _date_spans(table: TextTable, clock: Clock, reading: Reading) -> Times:
    options, place = reading.options, partial(table.place, column=clock.columns[0])
    found = _each(table, clock.columns[0], spans.date_span, "two dates, such as 2021-12-06/2021-12-12")
    cells = [first for first, _ in found] + [last if isinstance(last, str) else first for first, last in found]
    days = read_dates(cells, lambda i: place(i % len(found)), options.date_order, options.year, reading.doubts)
    first, last = np.split(days, 2)
    return _between(table, first, last + [0 if isinstance(end, str) else end - 1 for _, end in found], reading)


def _between(table: TextTable, first: np.ndarray, last: np.ndarray, reading: Reading) -> Times:
    # Where one row ends on the date on which the next starts, that day belongs to the later row.
    exclusive = np.all(last > first) and np.isin(last, first).sum() > np.isin(last + 1, first).sum()
    end = last + (not exclusive)
    if np.any(end <= first):
        raise InputError(f"{table.place(int(np.argmax(end <= first)))}: the row ends before it starts. Correct it.")
    reading.notes.append(f"The last date of a row is {'not ' if exclusive else ''}part of its interval.")
    times = from_periods(first, end, [datetime.date.fromordinal(day).isoformat() for day in first])
    return replace(times, stamp=decimal_years(first))


def _date(table: TextTable, clock: Clock, reading: Reading) -> Times:
    column = clock.columns[0]
    days, side = _days(table, column, reading), marks(table.header[column])
    weekdays = {cell[-1] if "W" in cell[4:6] else "" for cell in table.cells(column)}  # As in 2023-W01-1.
    side = side or {"1": "start", "7": "end"}.get("".join(weekdays))
    for other in clocks(table):
        if other.form == "weeks" and side is None:
            weeks = [periods.period_number(plain(cell), "weeks") for cell in table.cells(other.columns[-1])]
            side = periods.marks_from_weeks(days, weeks)
    return from_dates(days, side, reading)


def _ymd(table: TextTable, clock: Clock, reading: Reading) -> Times:
    year, month, day = clock.columns
    months = _each(table, month, partial(periods.period_number, unit="months"), "a month")
    days = _each(table, day, partial(periods.period_number, unit="weeks"), "a day of the month")
    cells = [f"{y}-{m:02}-{d:02}" for y, m, d in zip(_years(table, year), months, days, strict=True)]
    return from_dates(read_dates(cells, table.place, None, None, reading.doubts), None, reading)


def _yday(table: TextTable, clock: Clock, reading: Reading) -> Times:
    years = _years(table, clock.columns[0])
    numbers = _each(table, clock.columns[1], whole_number, "a day of the year")
    for row, (year, number) in enumerate(zip(years, numbers, strict=True)):
        if not 1 <= number <= 365 + calendar.isleap(year):
            raise InputError(f"{table.place(row)}: {year} has no day {number}. Count from 1 on 1 January.")
    new_years = np.array([datetime.date(year, 1, 1).toordinal() for year in years])
    return from_dates(new_years + np.array(numbers) - 1, None, reading)


def _period(table: TextTable, clock: Clock, reading: Reading) -> Times:
    column, options = clock.columns[0], reading.options
    parts = _each(table, column, periods.period_parts, "a year with its week or month, such as 2015-W01")
    units, written, numbers = zip(*parts, strict=True)
    for row, unit in enumerate(units):
        if unit != units[0]:
            raise InputError(
                f"{table.place(row, column)}: {table.cells(column)[row]!r} is not of the same kind as "
                f"{table.cells(column)[0]!r}. Write all times in one way."
            )
    years = [full_year(text, options.year) for text in written]
    if options.year is None and len(written[0]) == 2:
        reading.doubts.append(century_doubt(written[0]))
    name, example = table.header[column], table.cells(column)[0]
    unit = units[0] or options.time_unit or f"{role(name)}s"
    if unit not in ("weeks", "months", "quarters"):
        unit = "weeks" if sum(number > 12 for number in numbers) > len(numbers) / 10 else "months"
        if unit == "months" and len(set(years)) == 1:
            reading.doubts.append(f"{example!r} was read as a month, not a week. Set `time_unit` to choose.")
    place = partial(table.place, column=column)
    if unit == "weeks":
        hint = f"{name} {table.title}"
        return periods.from_weeks(years, numbers, place, hint, reading, periods.system_of(example, hint))
    return periods.from_months(years, numbers, place, size=3 if unit == "quarters" else 1)


def _numbered(table: TextTable, clock: Clock, reading: Reading) -> Times:
    """Weeks or months, with the year in a column, in the options, or nowhere."""
    unit, column, year = clock.form, clock.columns[-1], reading.options.year
    size = SIZES[unit]
    if len(clock.columns) == 1 and year is None and all(map(is_number, table.cells(column))):
        values = _values(table, column, reading)
        if values.min() < 1 or values.max() > size or np.any(values % 1):  # Counted from the study's start.
            return _number(table, clock, reading)
    numbers = _each(table, column, partial(periods.period_number, unit=unit), f"a {unit[:-1]}")
    place = partial(table.place, column=column)
    if clock.columns[1:]:
        years = _years(table, clock.columns[0])
    else:
        years = [(year or 0) + later for later in running_years(table, numbers, size)]
    if clock.columns[1:] or year:
        check_years(years, numbers, place, size)
        if unit == "months":
            return periods.from_months(years, numbers, place)
        hint = " ".join([table.title, *(table.header[i] for i in clock.columns)])
        return periods.from_weeks(years, numbers, place, hint, reading)
    if max(years) > 0:
        row = next(row for row, later in enumerate(years) if later != years[0])
        raise InputError(
            f"{place(row)}: the {unit} start again, and the file gives no year. "
            "Set `year` to the first one, or `where` if the file holds several series."
        )
    if reading.options.time_unit is None:
        reading.doubts.append(
            f"The file numbers its {unit} but gives no year, so its times are not on the calendar. Set `year`."
        )
    return from_numbers(np.array(numbers, float), reading.options.time_unit or unit, reading)


def _values(table: TextTable, column: int, reading: Reading) -> np.ndarray:
    _each(table, column, lambda cell: is_number(cell) or None, "a time that can be read")
    cells, place = table.cells(column), partial(table.place, column=column)
    return read_numbers(cells, place, separator=table.separator, doubts=reading.doubts, decimal=reading.options.decimal)


def _number(table: TextTable, clock: Clock, reading: Reading) -> Times:
    column = clock.columns[0]
    name, values = table.header[column], _values(table, column, reading)
    unit: str | None = reading.options.time_unit
    whole = not np.any(values % 1)
    for other in (i for i, header in enumerate(table.header) if role(header) == "year" and i != column):
        years = np.array([whole_number(plain(cell)) or 0 for cell in table.cells(other)])
        if years.min() >= 1000 and np.any(np.diff(years[np.lexsort((years, values))]) < 0):
            raise InputError(
                f"{table.name}: {name!r} starts again with each {table.header[other]!r}, so it does not put the "
                "rows in order. Give the file a column of dates, or choose one year with `where`."
            )
    named = f"{role(name)}s" if role(name) in ("day", "week", "month", "year") else None
    decimal = values.min() >= 1500 and values.max() < 2200 and (not whole or named is None)
    unit = unit or ("years" if decimal else named)
    if unit is None and whole:
        raise InputError(
            f"{table.place(0, column)}: {table.cells(column)[0]!r} is a time without a unit. "
            "Set `time_unit` to 'days', 'weeks', 'months' or 'years'."
        )
    if unit is None:
        reading.doubts.append(f"The times in {name!r} were taken to be years. Set `time_unit` to say.")
    are_years = unit == "years" and whole and values.min() >= 1000
    if are_years and reading.options.interval is None and not reading.covariate:
        # A year's number names the whole year, however many years are absent.
        yearly = Reading(reading.options.model_copy(update={"interval": "1 year", "date_marks": "start"}))
        times = from_numbers(values, "years", yearly)
        return replace(times, instant=values + 0.5)
    return from_numbers(values, unit or "years", reading, marks(name))
