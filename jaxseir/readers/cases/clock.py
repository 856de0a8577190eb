"""Which columns of a table tell the time, and in what form."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases.dates import date_parts, serial_date
from jaxseir.readers.cases.numbers import formula_error, is_formula, is_missing, is_number, plain, whole_number
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.periods import period_number, period_parts
from jaxseir.readers.cases.spans import are_year_spans, date_span, year_span
from jaxseir.readers.cases.words import is_total, marks, names_counts, names_day_of_year, names_season, role
from jaxseir.readers.tables import TextTable
from jaxseir.readers.text import fold


@dataclass(frozen=True)
class Clock:
    """One way of telling the time of a row.

    The forms, with their columns: `span` (first date, last date), `dates` and `years` (both ends in one cell), `date`,
    `ymd` (year, month, day), `yday` (year, day of the year), `period` (year and period in one cell), `weeks` and
    `months` (the year first, if there is one) and `number`.
    """

    form: str
    columns: tuple[int, ...]

    @property
    def names_days(self) -> bool:
        """Whether it gives each row one day of the calendar."""
        return self.form in ("date", "ymd", "yday")


def mostly(table: TextTable, column: int, test: Callable[[str], object]) -> bool:
    """Return whether most of a column passes a test. The few cells that fail are reported when it is read."""
    stride = max(len(table.rows) // 200, 1)
    cells = (plain(cells[column]) for _, cells in table.rows[::stride])
    sample = list(islice((cell for cell in cells if not is_missing(cell) and not is_total(cell)), 30))
    return sum(bool(test(cell)) for cell in sample) > len(sample) / 2


def is_year(cell: str) -> bool:
    return 1000 <= (whole_number(cell) or 0) < 3000


def clocks(table: TextTable, skip: int | None = None) -> list[Clock]:
    """List every way in which the columns other than `skip` tell the time, the most telling first."""
    roles = {i: role(name) for i, name in enumerate(table.header) if i != skip}
    # Counts can pass for 201501 or 20150101, so bare digits need the name of a time, or to come first.
    timely = [i for i in roles if roles[i] or (i == 0 and not names_counts(table.header[0]))]
    worded = [i for i in roles if i in timely or not mostly(table, i, is_number)]
    ranges = {i: form for i in worded if (form := _form_of_ranges(table, i))}
    timely, worded = ([i for i in each if i not in ranges] for each in (timely, worded))
    dates = [i for i in worded if mostly(table, i, date_parts)]
    dates += [i for i in timely if _holds_day_numbers(table, i)]
    periods = [i for i in worded if i not in dates and _holds_periods(table, i)]
    rest = [i for i in timely if i not in dates + periods]
    years = [i for i in rest if roles[i] == "year" and mostly(table, i, is_year)]
    years.sort(key=lambda i: names_season(table.header[i]))
    weeks = [
        i for i in rest if roles[i] == "week" and mostly(table, i, lambda c: period_number(c, "weeks") is not None)
    ]
    months = [i for i in rest if roles[i] == "month" and mostly(table, i, lambda c: period_number(c, "months"))]
    numbers = [i for i in rest if roles[i] and i not in years and mostly(table, i, is_number)]
    days = [i for i in numbers if roles[i] == "day"]
    starts, ends = ([i for i in dates if marks(table.header[i]) == side] for side in ("start", "end"))

    found = [Clock("span", (starts[0], ends[0]))] if starts and ends else []
    found += [Clock(form, (i,)) for i, form in ranges.items() if form == "dates"]
    found += [Clock("date", (i,)) for i in dates if not (starts and ends and i in (starts[0], ends[0]))]
    if years and months and days:
        two_ways = dates and mostly(table, dates[0], lambda cell: "dmy" in date_parts(cell))
        found.insert(0 if two_ways else len(found), Clock("ymd", (years[0], months[0], days[0])))
    found += [Clock("yday", (years[0], i)) for i in days if years and names_day_of_year(table.header[i])]
    found += [Clock("period", (i,)) for i in periods]
    for form, columns in (("weeks", weeks), ("months", months)):
        found += [Clock(form, (*_year_for(table, years, i), i)) for i in columns]
    found += [Clock(form, (i,)) for i, form in ranges.items() if form == "years"]
    taken = {column for clock in found for column in clock.columns}
    found += [Clock("number", (i,)) for i in numbers + years if i not in taken]
    if not found and table.header[-1:] == [f"column {len(table.header)}"]:  # There is no header to say.
        found = [Clock("number", (i,)) for i in roles if _ticks(table, i)]
        found = sorted(found, key=lambda clock: not mostly(table, clock.columns[0], _is_decimal_year))[:1]
    if not found and 0 in timely and mostly(table, 0, is_number):
        unnamed = table.header[0] == "column 1" and len(table.header) == 2
        if unnamed or mostly(table, 0, _is_decimal_year):
            return [Clock("number", (0,))]
    return found


def choose_clock(table: TextTable, options: CaseOptions, skip: int | None, doubts: list[str]) -> Clock:
    """Return the clock that `time` names, or else the one that tells most rows apart."""
    found = clocks(table, skip)
    if options.time is not None:
        return _named(table, options, found)
    if not found:
        refuse_formulas(table, range(len(table.header)))
        raise InputError(
            f"{table.name}: no column holds dates, weeks, months or years. Set `time` to the column that "
            f"gives the time; the columns are {', '.join(table.header[:20])}."
        )
    distinct = {c: len({tuple(cells[i] for i in c.columns) for _, cells in table.rows}) for c in found}
    # A row number or a mistyped date must not make a calendar lose to a bare count of days.
    best = next(clock for clock in found if distinct[clock] >= 0.8 * max(distinct.values()))
    rivals = [c for c in found if c.form == best.form == "date" and distinct[c] >= 0.8 * distinct[best]]
    if len(rivals) > 1:
        names = [table.header[clock.columns[0]] for clock in rivals]
        doubts.append(f"The columns {names} all hold dates; {names[0]!r} was taken. Set `time` to choose.")
    return best


def refuse_formulas(table: TextTable, columns: Iterable[int]) -> None:
    for column in columns:
        for row, cell in enumerate(table.cells(column)):
            if cell.startswith("=") and is_formula(cell):
                raise formula_error(table.place(row, column), cell)


def _form_of_ranges(table: TextTable, column: int) -> str | None:
    """Return "dates" or "years" if each cell of a column holds both ends of a stretch of time."""
    if mostly(table, column, date_span):
        return "dates"
    if not mostly(table, column, year_span):
        return None
    cells = (plain(cell) for cell in dict.fromkeys(table.cells(column)))
    return "years" if are_year_spans(cell for cell in cells if cell[:1].isdigit()) else None


def _is_decimal_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(?:1[89]|20)\d\d(?:[.,]\d+)?", cell))


def _ticks(table: TextTable, column: int) -> bool:
    """Return whether a column's numbers go one way, mostly in even steps."""
    try:
        steps = np.diff([float(plain(cell).replace(",", ".")) for cell in table.cells(column)[:200]])
    except ValueError:
        return False
    usual = np.median(steps) if len(steps) > 1 else 0
    return bool(np.all(steps * usual > 0) and usual and np.mean(np.abs(steps / usual - 1) < 0.2) > 0.7)


def _holds_day_numbers(table: TextTable, column: int) -> bool:
    """Return whether a column holds a spreadsheet's numbers for dates. Under "week", 20211 is the first of 2021."""
    name = table.header[column]
    least = "1" if role(name) == "date" or marks(name) else "21"
    timed = role(name) in ("date", "day", "week", "month")
    return timed and mostly(table, column, lambda cell: serial_date(cell) and cell >= least)


def _holds_periods(table: TextTable, column: int) -> bool:
    if mostly(table, column, lambda cell: re.fullmatch(r"\d{4}[.,]\d+", cell)):  # 2015.01: or a decimal year?
        named = role(table.header[column]) in ("week", "month")
        return named and not any(re.search(r"[.,]\d{3}", cell) for cell in table.cells(column))
    return mostly(table, column, period_parts)


def _year_for(table: TextTable, years: list[int], column: int) -> list[int]:
    """Return the year column that goes with a week: `iso_year` for `iso_week`, though there is also `year`."""
    name = fold(table.header[column])
    if "week" not in name:
        return years[:1]
    twins = [i for i in years if name != "week" and fold(table.header[i]) == name.replace("week", "year")]
    return (twins or [i for i in years if re.search("iso|epi|mmwr", fold(table.header[i]))] or years)[:1]


def _named(table: TextTable, options: CaseOptions, found: list[Clock]) -> Clock:
    time = str(options.time)
    whole = any(fold(name) == fold(time) for name in table.header)
    columns = tuple(table.find(name.strip()) for name in ([time] if whole else re.split(r"[,+]", time)))
    for clock in found:
        # A week or a month brings its year, and a day its month.
        if set(clock.columns) == set(columns) or (clock.form != "span" and columns == clock.columns[-1:]):
            return clock
    for clock in found:
        if clock.form in ("weeks", "months") and columns == clock.columns[:1] and options.repeats is None:
            return clock
    unit = options.time_unit or f"{role(table.header[columns[-1]])}s"
    if len(columns) == 1:
        if mostly(table, columns[0], date_parts):
            return Clock("date", columns)
        if _holds_periods(table, columns[0]):
            return Clock("period", columns)
        names = mostly(table, columns[0], lambda cell: not is_number(cell) and period_number(cell, "months"))
        return Clock("months" if names else "number", columns)
    if len(columns) == 2 and all(mostly(table, column, date_parts) for column in columns):
        return Clock("span", columns)
    if len(columns) == 3 or (len(columns) == 2 and unit in ("weeks", "months")):
        return Clock("ymd" if len(columns) == 3 else unit, columns)
    raise InputError(
        f"`time` cannot be {time!r}. Name one column; or a first and a last date; or year, month and day; "
        "or a year and a week or month, with `time_unit` saying which."
    )
