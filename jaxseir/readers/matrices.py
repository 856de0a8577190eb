"""A square matrix between groups: with labels or without, or as a list of from, to and value."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.errors import InputError
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_missing, is_number, whole_number
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.select import filtered
from jaxseir.readers.cases.values import chosen_column, column_values, joined, numeric_columns, read_values
from jaxseir.readers.cases.words import words
from jaxseir.readers.tables import TextTable, read_grid, table_in
from jaxseir.readers.text import fold, printable
from jaxseir.readers.workbooks import cell_text

#: In a list, a column whose name has one of these words gives the matrix's column, even if it comes first.
_CONTACTED = {"to", "contact", "contactee", "contacted", "cnt", "column", "col", "alter"}


class Matrix(NamedTuple):
    """The groups' labels if the file has any, the values with rows and columns in that order, and what was assumed."""

    labels: tuple[str, ...] | None
    values: Float[np.ndarray, "group group"]
    doubts: list[str]


class _Cells(NamedTuple):
    """The labels, the text of each value row by row, and where each of those lies in the file."""

    labels: list[str] | None
    texts: list[str]
    place: Callable[[int], str]


def read_matrix(path: Path, options: CaseOptions) -> Matrix:
    grid = read_grid(path, options)
    reading = Reading(options, doubts=list(grid.doubts), covariate=True)
    if options.where:
        table = filtered(table_in(grid), options.where, reading)
        # A column from which several values are kept still tells rows apart.
        chosen = [fold(name) for name, values in options.where.items() if len(values) == 1]
        table = table.only([i for i, name in enumerate(table.header) if fold(name) not in chosen])
        grid = replace(grid, rows=[(0, table.header), *table.rows])
    if (cells := _listed(grid, reading)) is None:
        grid = _without_totals(grid)
        cells = _unlabelled_rows(grid) or _labelled(grid)
    texts = cells.texts
    values = read_values(texts, cells.place, grid, reading, adds_up=False)
    if not np.all(values >= 0):
        cell = int(np.argmin(values >= 0))
        raise InputError(
            f"{cells.place(cell)}: {texts[cell]!r} is not a contact rate. Write a number, 0 or more, or set `empty` "
            "or `dash` to 'zero' if that is what such a cell means."
        )
    labels = None if cells.labels is None or _are_counted(cells.labels) else tuple(map(printable, cells.labels))
    return Matrix(labels, values.reshape(2 * [round(len(values) ** 0.5)]), reading.doubts)


def _are_counted(labels: list[str]) -> bool:
    """Return whether labels only number the groups, as R's V1, V2, ... do."""
    return all(re.fullmatch(rf"[VX]\.?{i}", label) for i, label in enumerate(labels, 1))


def _listed(grid: TextTable, reading: Reading) -> _Cells | None:
    """Read a list with a row for each pair of groups, or return None if the file is not one."""
    try:
        table = table_in(grid)
    except InputError:
        return None
    columns = [table.cells(i) for i in range(len(table.header))]
    few = [i for i, cells in enumerate(columns) if 1 < len(set(cells)) <= (len(cells) + 1) / 2]
    pair = next((two for two in combinations(few[:20], 2) if set(columns[two[0]]) == set(columns[two[1]])), None)
    if pair is None or len(table.header) < 3 or len(table.rows) < len(table.header) + 1 - (len(table.rows) == 4):
        return None
    first, second = sorted(pair, key=lambda i: bool(words(table.header[i]) & _CONTACTED))
    pairs = list(zip(columns[first], columns[second], strict=True))
    numeric, options = numeric_columns(table, pair), reading.options
    column = chosen_column(table, numeric, options.column, "contacts")
    if len(set(pairs)) < len(pairs):
        sums = joined(table, pairs, column_values(table, column, reading, adds_up=False), [*pair, *numeric], reading)
        columns[column] = [cell_text(sums[each]).replace(".", options.decimal or ".") for each in pairs]
    groups, rows = list(dict.fromkeys(columns[first])), {pair: row for row, pair in enumerate(pairs)}
    wanted = [(a, b) for a in groups for b in groups]

    def place(cell: int) -> str:
        absent = f"{table.name}, from {wanted[cell][0]!r} to {wanted[cell][1]!r}"
        return table.place(rows[wanted[cell]], column) if wanted[cell] in rows else absent

    return _Cells(groups, [columns[column][rows[each]] if each in rows else "" for each in wanted], place)


def _unlabelled_rows(grid: TextTable) -> _Cells | None:
    """Read a square of numbers under a header or none, or return None if the rows begin with labels."""
    size = len(grid.rows[-1][1])

    def holds_values(cells: list[str]) -> bool:
        return len(cells) == size and 2 * sum(map(is_number, cells)) >= size

    block = list(takewhile(holds_values, (cells for _, cells in reversed(grid.rows))))[::-1]
    if len(block) not in (size, size + 1) or not is_number(block[-1][0]):
        return None
    if not is_number(block[0][0]) and {cells[0] for cells in block[1:]} == set(block[0][1:]):  # Labels can be numbers.
        return None
    body = replace(grid, rows=grid.rows[-size:])
    header = next((cells for _, cells in grid.rows[:-size][::-1] if not all(map(is_missing, cells))), [])
    ages = np.array(list(map(whole_number, header)), float)
    if header and all(map(is_number, header)) and not all(np.diff(ages) > 0):
        return None  # It is one more row of values, and not the ages at which the groups begin.
    labels = header if len(header) == size == len(set(header)) else None
    texts = [cell for _, cells in body.rows for cell in cells]
    return _Cells(labels, texts, lambda cell: f"{body.place(cell // size)}, column {cell % size + 1}")


def _without_totals(grid: TextTable) -> TextTable:
    """Trim each row, and leave out a last row and a last column of totals."""
    rows = [(line, _trimmed(cells)) for line, cells in grid.rows]
    if fold(rows[-1][1][0]).startswith("total"):
        rows = rows[:-1] or rows
    if len(rows[-1][1]) > 2 and any(fold(cells[-1]).startswith("total") for _, cells in rows[:3] if len(cells) > 2):
        rows = [(line, cells[:-1] or cells) for line, cells in rows]
    return replace(grid, rows=rows)


def _labelled(grid: TextTable) -> _Cells:
    """Read rows that begin with their labels. The columns are matched to them by the header, if there is one."""
    width, last = max(len(grid.rows[-1][1]) - 1, 1), fold(grid.rows[-1][1][0])
    # The header is the first row, below any titles, that is wide enough and holds the last row's label.
    wide = [i for i, (_, cells) in enumerate(grid.rows) if sum(map(bool, cells)) >= width] or [0]
    top = next(
        (i for i in wide[:-1] if last in map(fold, grid.rows[i][1]) and len(wide) - wide.index(i) > width), wide[0]
    )
    table, header = replace(grid, rows=grid.rows[top + 1 :]), grid.rows[top][1]
    if len(wide) == width and not is_number(last) and all(map(is_number, header[1:])) and last not in header:
        table, header = replace(grid, rows=grid.rows[top:]), ["", *(cells[0] for _, cells in grid.rows[top:])]
    rows = [cells for _, cells in table.rows]
    if rows and (len(header) == max(map(len, rows)) or not header[0]):
        header = header[1:]  # The corner, which R leaves out.
    if len(header) != len(rows):
        raise InputError(
            f"{grid.name}: {len(rows)} rows and {len(header)} columns do not make a square. Give a square of numbers, "
            "with or without labels, or a list of from, to and value. Choose among several with `where`."
        )
    keys = [fold(cells[0]) for cells in rows]
    columns = keys if _are_counted(header) else [fold(name) for name in header]
    for row, cells in enumerate(rows):
        if keys.index(keys[row]) != row or not keys[row]:
            raise InputError(f"{table.place(row)}: the label {cells[0]!r} is empty or repeated. Correct it.")
        if keys[row] not in columns:
            raise InputError(
                f"{table.place(row)}: the group {cells[0]!r} has no column among {header}. "
                "Put the same labels in the first row and in the first column."
            )
        if len(cells) > len(rows) + 1:
            raise InputError(f"{table.place(row)}: {len(cells) - 1} values for {len(rows)} groups. Give one each.")
    order = [columns.index(key) for key in keys]

    def place(cell: int) -> str:
        return f"{table.place(cell // len(rows))}, column {header[order[cell % len(rows)]]!r}"

    texts = [cells[1 + i] if 1 + i < len(cells) else "" for cells in rows for i in order]
    numbered = _are_counted(header) and all(key.isdigit() for key in keys)
    return _Cells(None if numbered else [cells[0] for cells in rows], texts, place)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i for i, cell in enumerate(cells) if cell), default=0) + 1]
