"""Pick one series out of a table: its rows, its column, and times that run along the header."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxseir.errors import InputError, suggest
from jaxseir.readers.cases.clock import clocks, is_year, mostly
from jaxseir.readers.cases.dates import date_parts
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.line_lists import ADVICE, describes_a_case
from jaxseir.readers.cases.numbers import is_formula, is_missing, is_number, plain, whole_number
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.periods import period_number, period_parts, season_start
from jaxseir.readers.cases.rows import stated_totals
from jaxseir.readers.cases.spans import are_year_spans, date_span, year_span
from jaxseir.readers.cases.words import is_total, month_number, names_counts, role, says_cumulative, words
from jaxseir.readers.tables import TextTable, read_table
from jaxseir.readers.text import fold, printable

_WHOLE_YEARS = ("year", "season", "span")
#: A year as the World Bank's DataBank writes it in a header, or as R does.
_DRESSED_YEAR = re.compile(r"^(?:X|YR)?((?:1[89]|2[01])\d\d)(?: \[YR\d{4}])?$")
#: How to know each part of a time in a header, in the order in which they are tried.
_TIMES: dict[str, Callable[[str], object]] = {
    "span": lambda name: year_span(name) and not season_start(name),
    "season": season_start,
    "date": lambda name: date_parts(name) or date_span(name),
    "period": period_parts,
    "month": month_number,
    "year": lambda name: name.removesuffix("年").isdigit() and is_year(name),
    "week": lambda name: period_number(name, "weeks"),
}


def select(table: TextTable, reading: Reading) -> tuple[TextTable, int]:
    """Return a table with one row for each reported time, and the index of its column of counts."""
    name, where = reading.options.column, reading.options.where or {}
    known, original = {fold(header) for header in table.header}, table
    table = replace(table, header=[_DRESSED_YEAR.sub(r"\1", header) for header in table.header])
    if (paired := _one_measure(table, reading)) is not None:
        table, name = paired, None
    part, across = _times_across(table, reading)
    table = _with_years_named(table, part, across)
    named = [i for i, header in enumerate(table.header) if name and fold(header) == fold(name)]
    if not across or (named and named[0] not in across):
        table = filtered(original, where, reading)
        return table, _count_column(table, reading)

    table = filtered(table, {key: values for key, values in where.items() if fold(key) in known}, reading)
    if named and part not in _WHOLE_YEARS:
        raise InputError(
            f"{table.name}: the column {name!r} is one {part} of a series that runs along each row. "
            "Leave out `column`, and choose the rows with `where`."
        )
    if name and not named and not names_counts(name):
        holder = _holder(table, name)
        table = table if holder is None else filtered(table, {table.header[holder]: [name]}, reading)
        if holder is None:
            table.find(name)
    totals = [i for i, header in enumerate(table.header) if is_total(header) and i not in across]
    if totals and not named and known >= set(map(fold, where)):
        reading.stated_totals += stated_totals(table, totals[0], reading)
    across = named or across
    reading.notes.append(f"The columns {table.header[across[0]]!r} to {table.header[across[-1]]!r} are {part}s.")
    others = [i for i in table.besides(*across) if not mostly(table, i, is_number) or role(table.header[i]) or i == 0]
    places = [(row, column) for row in table.rows for column in across]
    if part in _WHOLE_YEARS:  # Time runs down each column, and then on to the next.
        places.sort(key=lambda place: place[1])
    rows = [(line, [*(cells[i] for i in others), table.header[at], cells[at]]) for (line, cells), at in places]
    values = "value" if reading.covariate else "cases"
    table = replace(table, header=[*(table.header[i] for i in others), part, values], rows=rows)
    return filtered(table, {k: values for k, values in where.items() if fold(k) not in known}, reading), len(others) + 1


def _times_across(table: TextTable, reading: Reading) -> tuple[str, list[int]]:
    """Return the columns that are headed by a time, and which part of a time that is."""
    header = table.header
    for part, test in _TIMES.items():
        across = [i for i, name in enumerate(header) if test(plain(name))]
        if len(across) < (2 if part in _WHOLE_YEARS else 3):
            continue
        if part == "span" and not are_year_spans(plain(header[i]) for i in across):
            continue
        down = table.take(range(min(len(table.rows), 200))).only(table.besides(*across))
        found = clocks(down)
        if part in _WHOLE_YEARS:
            fits = all(clock.form in ("weeks", "months") and len(clock.columns) == 1 for clock in found)
        else:  # Below a full date, numbers in the header are ages or districts.
            fits = all(c.form == "number" and role(down.header[c.columns[0]]) == "year" for c in found)
            fits = fits or all(mostly(down, c.columns[0], season_start) for c in found)
        if not fits:
            break
        if part == "week" and all(header[i].isdigit() for i in across):
            unit = reading.options.time_unit or {12: "months", 52: "weeks", 53: "weeks"}.get(len(across))
            if unit is None:
                raise InputError(
                    f"{table.name}: the columns {header[across[0]]} to {header[across[-1]]} may be days, "
                    "weeks or months. Set `time_unit` to say which."
                )
            part = unit[:-1]
        return part, across
    return "", []


def _one_measure(table: TextTable, reading: Reading) -> TextTable | None:
    """Where each time in the header has several columns, such as a count and a rate, keep those of one of them."""
    wanted, measures = reading.options.column, dict[str, dict[int, str]]()
    if wanted is not None and fold(wanted) in map(fold, table.header):
        return None
    for column, name in enumerate(table.header):
        words = name.split(" ")
        halves = ((" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(1, min(len(words), 8)))
        for time, measure in (pair for both in halves for pair in (both, both[::-1])):
            if not _is_time(name) and not _is_time(measure) and (_is_time(time) or is_total(time)):
                measures.setdefault(measure, {})[column] = time
                break
    # A few bare numbers are more likely doses or districts than weeks.
    measures = {
        measure: times
        for measure, times in measures.items()
        if len(times) >= (12 if any(time.isdigit() and len(time) < 3 for time in times.values()) else 2)
    }
    chosen = [each for each in measures if (fold(each) == fold(wanted) if wanted else names_counts(each))]
    if not (first := (chosen or list(measures))[:1]):
        return None
    others = {column for measure, times in measures.items() if measure != first[0] for column in times}
    named = replace(table, header=[measures[first[0]].get(i, name) for i, name in enumerate(table.header)])
    named = named.only(table.besides(*others))
    if not _times_across(named, reading)[1]:
        return None
    if len(chosen) != 1 and (wanted or len(measures) > 1):
        raise InputError(
            f"{table.name} has several columns for each time. Set `column` to one of: {', '.join(measures)}."
        )
    reading.notes.append(f"Under each time, {first[0]!r} was read.")
    return named


def _is_time(name: str) -> bool:
    return any(test(plain(name)) for test in _TIMES.values())


def _with_years_named(table: TextTable, part: str, across: list[int]) -> TextTable:
    """Name the first column of a grid of weeks or months, if it has no name and its numbers run on as years do."""
    if not across or part in (*_WHOLE_YEARS, "date", "period") or table.header[0] != "column 1":
        return table
    cells = [plain(cell) for cell in table.cells(0) if not is_total(cell)]
    years = np.array([-1 if (year := whole_number(cell)) is None else year for cell in cells])
    run_on = np.all(years >= 0) and np.all(np.isin(np.diff(years) % 100, (1, 99)))
    # Row numbers run on too, but they have one digit at first.
    return (
        replace(table, header=["year", *table.header[1:]]) if run_on and min(map(len, cells), default=0) > 1 else table
    )


def shared_words(table: TextTable) -> list[str]:
    """Return the cells that every row has, such as the indicator that `where` chose."""
    return [cell for i, cell in enumerate(table.rows[0][1]) if all(cells[i] == cell for _, cells in table.rows)]


def chosen_rows(path: Path | TextTable, options: CaseOptions) -> tuple[TextTable, Reading]:
    """Return the rows that `where` names in a table of anything but cases, and the reading so far."""
    table = read_table(path, options)
    reading = Reading(options, doubts=list(table.doubts), covariate=True)
    return filtered(table, options.where or {}, reading), reading


def filtered(table: TextTable, where: Mapping[str, Sequence[str]], reading: Reading) -> TextTable:
    """Keep the rows that `where` names.

    Columns of one name hold nested places, such as a region and its districts. There the row that has a value most
    often is the place itself, and not one of its parts.
    """
    for name, values in where.items():
        columns = [table.cells(column) for column in table.find_all(name)]
        spellings = {cell: _spelling(cell) for cells in columns for cell in dict.fromkeys(cells)}
        wanted = set[int]()
        for value in values:
            near = [cell for cell in spellings if _alike(cell, value)]
            found = [cell for cell in spellings if spellings[cell] == _spelling(value)] or near
            if not found:
                choices = [printable(cell[:60]) for cell in list(spellings)[:2000] if cell]
                remedy = suggest(value, choices) if choices else "The column is empty."
                raise InputError(f"{table.name}: no row has {value!r} in {name!r}. {remedy}")
            if others := [cell for cell in near if cell not in found and cell not in values]:
                reading.doubts.append(
                    f"Rows with {others[0]!r} in {name!r} were left out. Add it to `where` if it means {value!r}."
                )
            matches = np.sum([[cell in found for cell in cells] for cells in columns], axis=0)
            wanted.update(np.flatnonzero(matches == matches.max()).tolist())
        table = table.take(sorted(wanted))
    return table


def _spelling(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _alike(cell: str, value: str) -> bool:
    """Equal as numbers, or but for accents and stray marks."""
    try:
        return float(cell) == float(value)
    except ValueError:
        return fold(cell).strip(" .,;:*'\"") == fold(value).strip(" .,;:*'\"")


def _holder(table: TextTable, value: str) -> int | None:
    """Return the column in which a name that is not a column's occurs as a value."""
    wanted = fold(value)
    for column in range(len(table.header)):
        if not mostly(table, column, is_number) and wanted in map(fold, set(table.cells(column))):
            return column
    return None


def _count_column(table: TextTable, reading: Reading) -> int:
    name, may_be_listed = reading.options.column, reading.options.line_list is None and not reading.covariate
    if name is not None:
        if fold(name) not in map(fold, table.header) and (holder := _holder(table, name)) is not None:
            raise InputError(
                f"{table.name}: {name!r} is a value in {table.header[holder]!r}, not a column. "
                f"Set `where` to {table.header[holder]}={printable(name)}, and `column` to that of the counts."
            )
        if may_be_listed and describes_a_case(table, table.find(name)):
            reading.doubts.append(f"{name!r} was read as counts, but seems to describe single cases. {ADVICE}")
        return table.find(name)
    timing = {column for clock in clocks(table) for column in clock.columns}
    timing |= {i for i, header in enumerate(table.header) if role(header) in ("year", "month")}
    time = reading.options.time or ""
    timing |= {i for i, header in enumerate(table.header) if fold(header) in map(fold, [time, *time.split(",")])}
    if table.header[0] in ("column 1", "index") and len(table.header) - len(timing | {0}) > 0:
        timing.add(0)  # Row numbers.
    free = table.besides(*timing)
    of_cases = [i for i in free if may_be_listed and describes_a_case(table, i)]
    numeric = [i for i in free if mostly(table, i, _is_value)]
    named = [i for i in free if names_counts(table.header[i]) and not words(table.header[i]) & {"per", "id"}]
    # An empty column of cases must be reported, and not passed over for the deaths beside it.
    named = [i for i in named if any(map(_is_value, table.cells(i))) or all(map(is_missing, table.cells(i)))]
    named = [i for i in named if i not in of_cases]
    counts = [i for i in named if not says_cumulative(table.header[i])] or named
    numeric = numeric or [i for i in free if any(map(is_number, table.cells(i)))]
    choices = counts if len(counts) == 1 else numeric
    advice = f" {ADVICE}" if of_cases or not choices else ""
    if set(choices) <= set(of_cases):
        raise InputError(
            f"{table.name}: none of the columns {table.header[:20]} seems to hold counts beside the time.{advice} "
            "Otherwise set `column`."
        )
    if len(choices) == 1:
        if not counts and any(1 < len(set(table.cells(i))) == len(table.rows) for i in of_cases):
            reading.doubts.append(
                f"{table.header[choices[0]]!r} was read as counts, but each row seems to be one person.{advice}"
            )
        return choices[0]
    raise InputError(
        f"{table.name} has {len(choices)} columns of numbers. Set `column` to the one with the counts: "
        f"{', '.join(table.header[i] for i in choices[:30])}{', ...' if len(choices) > 30 else '.'}{advice}"
    )


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_formula(cell)
