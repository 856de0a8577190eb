"""Tables that a scenario names: a covariate over calendar time, and a contact matrix."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jaxseir.errors import InputError, InputWarning
from jaxseir.readers.cases.clock import choose_clock
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import read_numbers
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.rows import timed_rows
from jaxseir.readers.cases.times import read_times
from jaxseir.readers.tables import TextTable, read_grid, read_table
from jaxseir.readers.text import fold, printable


def read_covariate(path: Path | str, column: str, *, time: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Ascending times in decimal years, and the value of `column` that holds from each."""
    table = read_table(Path(path))
    index = table.find(column)
    options = CaseOptions.checked({"time": time, "date_marks": "start", "interval": "1 day"})
    reading = Reading(options, doubts=[*table.doubts])
    clock = choose_clock(table, options, index, reading.doubts)
    table = timed_rows(table, clock, index, reading)
    start = read_times(table, clock, reading).start
    place = partial(table.place, column=index)
    values = read_numbers(table.cells(index), place, separator=table.separator, doubts=reading.doubts)
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise InputError(
            f"{place(row)}: the value is missing ({table.cells(index)[row]!r}). "
            "Fill it in, or remove the row so that the value before it holds on."
        )
    order = np.argsort(start, kind="stable")
    if len(repeated := np.flatnonzero(np.diff(start[order]) == 0)):
        earlier, later = order[repeated[0] : repeated[0] + 2]
        raise InputError(
            f"{table.place(later)}: the time is the same as in line {table.rows[earlier][0]}. "
            "Keep one row for each time."
        )
    _warn(table, reading.doubts)
    return start[order], values[order]


def read_matrix(path: Path | str) -> tuple[tuple[str, ...], np.ndarray]:
    """Group labels, in the order of the rows, and the square matrix with its columns in that order too."""
    grid = read_grid(Path(path))
    width = max(sum(map(bool, grid.rows[-1][1])) - 1, 1)
    # The header is the first row, below any titles, that is wide enough and holds the last row's label.
    wide = [i for i, (_, cells) in enumerate(grid.rows) if sum(map(bool, cells)) >= width]
    last = fold(grid.rows[-1][1][0])
    top = next((i for i in wide[:-1] if last in map(fold, grid.rows[i][1])), wide[0])
    table = replace(grid, rows=grid.rows[top + 1 :])
    rows = [_trimmed(cells) for _, cells in table.rows]
    labels, header = tuple(printable(cells[0]) for cells in rows), _trimmed(grid.rows[top][1])
    if rows and (len(header) == max(map(len, rows)) or not header[0]):
        header = header[1:]  # The corner, which R leaves out.
    if len(header) != len(rows):
        raise InputError(
            f"{grid.name}: {len(rows)} rows and {len(header)} columns do not make a square. "
            "Put the groups' labels in the first row and in the first column."
        )
    keys, columns = [fold(cells[0]) for cells in rows], [fold(name) for name in header]
    for row, cells in enumerate(rows):
        if keys.index(keys[row]) != row or not keys[row]:
            raise InputError(f"{table.place(row)}: the label {cells[0]!r} is empty or repeated. Correct it.")
        if keys[row] not in columns:
            raise InputError(
                f"{table.place(row)}: the group {cells[0]!r} has no column among {header}. "
                "Put the same labels in the first row and in the first column."
            )
        if len(cells) != len(rows) + 1:
            raise InputError(f"{table.place(row)}: {len(cells) - 1} values for {len(rows)} groups. Give one each.")

    def place(cell: int) -> str:
        return f"{table.place(cell // len(rows))}, column {header[cell % len(rows)]!r}"

    cells, doubts = [cell for row in rows for cell in row[1:]], list(grid.doubts)
    values = read_numbers(cells, place, separator=grid.separator, doubts=doubts)
    if not np.all(values >= 0):
        cell = int(np.argmin(values >= 0))
        raise InputError(f"{place(cell)}: {cells[cell]!r} is not a contact rate. Write a number, 0 or more.")
    _warn(table, doubts)
    return labels, values.reshape(len(rows), -1)[:, [columns.index(key) for key in keys]]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _warn(table: TextTable, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        # These tables take none of the options of case files, so that advice is left off.
        text = doubt.partition(" Set `")[0]
        warnings.warn(text if table.name in text else f"{table.name}: {text}", InputWarning, stacklevel=3)
