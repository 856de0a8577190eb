"""The year of each row, where a file writes it in two digits, names a season instead, or leaves it out."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import clocks
from jaxseir.readers.cases.dates import full_year
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_missing, plain
from jaxseir.readers.cases.periods import period_number, season_start
from jaxseir.readers.cases.words import is_total, names_season, role
from jaxseir.readers.tables import TextTable
from jaxseir.readers.text import fold

#: The most weeks, and the months, in a year.
SIZES = {"weeks": 53, "months": 12}
_SHORT_YEAR = re.compile(r"(1?\d?\d)([.,]\d+)?年?")


def with_full_years(table: TextTable, skip: int | None, reading: Reading) -> TextTable:
    """Return the table with years of four digits in place of seasons, and of two digits. `skip` holds the counts."""
    options = reading.options
    for column, name in enumerate(table.header):
        cells = [plain(cell) for cell in table.cells(column)] if column != skip else []
        written = {cell for cell in cells if not is_missing(cell) and not is_total(cell)}
        in_years = fold(name) == fold(options.time or "") and options.time_unit == "years"
        if written and all(map(season_start, written)):
            table = _from_seasons(table, column, skip, reading)
        elif written and (in_years or role(name) == "year") and not names_season(name):
            table = _from_short_years(table, column, written, reading)
    return table


def running_years(table: TextTable, numbers: Sequence[int], size: int, also: Sequence[object] = ()) -> list[int]:
    """Count the New Years before each row's week or month, within its own series and its value of `also`."""
    groups = defaultdict(list)
    for row, key in enumerate(zip(also or [0] * len(numbers), *_series_labels(table, numbers), strict=True)):
        groups[key].append(row)
    years = np.zeros(len(numbers), int)
    for rows in groups.values():
        years[rows] = _new_years([numbers[row] for row in rows], size)
    return years.tolist()


def check_years(years: Sequence[int], numbers: Sequence[int], place: Callable[[int], str], size: int) -> None:
    """Refuse years that name seasons, whose spring would otherwise come before their autumn."""
    jumps, same_year = np.abs(np.diff(numbers)), np.diff(years) == 0
    wraps = same_year & (jumps >= max(size - 2, 11))
    one_series = len(set(zip(years, numbers, strict=True))) == len(numbers)
    if wraps.any() and one_series and np.sum(same_year & (jumps == 1)) > 0.7 * np.sum(same_year & ~wraps):
        row = int(wraps.argmax()) + 1
        year = years[row]
        raise InputError(
            f"{place(row)}: {numbers[row]} follows {numbers[row - 1]}, but the year stays {year}. If that names a "
            f"season, write it as {year}/{year + 1} or {year - 1}/{year}. Otherwise sort the rows."
        )


def _new_years(numbers: list[int], size: int) -> np.ndarray:
    """Count the New Years before each week or month in a list that runs forwards or backwards in time.

    A list in no order is taken to lie within one year.
    """
    jumps = np.diff(numbers)
    step = 1 if np.sum(jumps == 1) >= np.sum(jumps == -1) else -1
    shuffled = np.sum(np.abs(jumps) == 1) < len(jumps) / 2 and len(set(numbers)) == len(numbers)
    return np.cumsum(np.append(0, np.diff(numbers[::step]) < -size / 2))[::step] * (not shuffled)


def _series_labels(table: TextTable, numbers: Sequence[int]) -> list[Sequence[object]]:
    """Return the columns that tell series apart: those whose every value begins at the same week or month."""
    columns: list[Sequence[object]] = [table.cells(i) for i, name in enumerate(table.header) if role(name) != "year"]
    labels = []
    for cells in [*columns, [line for line, _ in table.rows]]:  # Where times run along the header, a line is a series.
        firsts = dict(zip(cells[::-1], numbers[::-1], strict=True))
        if 1 < len(firsts) <= len(cells) / 2 and len(set(firsts.values())) == 1:
            labels.append(cells)
    return labels


def _from_short_years(table: TextTable, column: int, written: set[str], reading: Reading) -> TextTable:
    found, year = {cell: _SHORT_YEAR.fullmatch(cell) for cell in written}, reading.options.year
    if not all(found.values()):
        return table
    parts = {cell: (int(match[1]), match[2] or "") for cell, match in found.items() if match}
    numbers = {number for number, _ in parts.values()}
    counted = min(numbers) <= 1 and max(numbers) < 99  # From the start of a study.
    if year is None:
        if not counted:
            reading.doubts.append(
                f"The years in {table.header[column]!r}, such as {min(written)}, are not on the calendar. "
                "If they are short for years of four digits, set `year` to the first."
            )
        return table

    def full(number: int) -> int:
        return year + number - min(numbers) if counted else full_year(f"{number % 100:02}", year)

    years = {cell: f"{full(number)}{fraction}" for cell, (number, fraction) in parts.items()}
    reading.notes.append(f"The year {min(written)} is {years[min(written)]}.")
    return _with_cells(table, column, [years.get(plain(cell), cell) for cell in table.cells(column)])


def _from_seasons(table: TextTable, column: int, skip: int | None, reading: Reading) -> TextTable:
    """A season such as 2018/19 gives its first year to the rows before New Year, and the next to the rest."""
    others = [clock for clock in clocks(table, skip) if column not in clock.columns]
    if not others or others[0].form not in SIZES or len(others[0].columns) > 1:
        return table
    unit, inner, start, placed = others[0].form, others[0].columns[0], None, []
    for row, (_, cells) in enumerate(table.rows):
        start = season_start(plain(cells[column])) if cells[column] else start  # Merged cells are written once.
        if start and (number := period_number(plain(cells[inner]), unit)) is not None:
            placed.append((row, start, number))
    if not placed:
        return table
    (rows, starts, numbers), size = np.array(placed).T, SIZES[unit]
    later = np.array(running_years(table.take(rows), numbers.tolist(), size, starts.tolist()))
    wrapping = np.isin(starts, starts[later > 0])
    # A season that does not pass New Year is placed by those that do, or else by the middle of the year.
    closing = max(numbers[later > 0], default=0)
    opening = np.clip(size // 2 + 1, closing + 1, min(numbers[wrapping & (later == 0)], default=size))
    unclear = not wrapping.any() and {opening - 1, opening} <= set(numbers)
    if unclear or later.max(initial=0) > 1 or names_season(table.header[inner]):
        raise InputError(
            f"{table.name}: the {unit} of each season in {table.header[column]!r} do not show where New Year falls. "
            f"List them in order of time with the calendar's numbers, or give the file a column of years."
        )
    years = dict(
        zip(rows.tolist(), (starts + np.where(wrapping, later, numbers < opening)).astype(str).tolist(), strict=True)
    )
    reading.notes.append(f"{table.header[column]!r} names seasons; their {unit} after New Year lie in the second year.")
    header = [f"{name} year" if i == column and role(name) != "year" else name for i, name in enumerate(table.header)]
    table = _with_cells(table, column, [years.get(row, cell) for row, cell in enumerate(table.cells(column))])
    return replace(table, header=header)


def _with_cells(table: TextTable, column: int, cells: list[str]) -> TextTable:
    rows = [
        (line, [*old[:column], new, *old[column + 1 :]]) for (line, old), new in zip(table.rows, cells, strict=True)
    ]
    return replace(table, rows=rows)
