"""Files about places: a row for each, the trips between them, and any table that has a column of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxseir.errors import InputError
from jaxseir.models.places import numbers_of
from jaxseir.readers.cases.clock import mostly
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_number
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.select import chosen_rows
from jaxseir.readers.cases.values import chosen_column, column_values, numeric_columns
from jaxseir.readers.cases.words import words
from jaxseir.readers.matrices import read_matrix
from jaxseir.readers.tables import TextTable
from jaxseir.readers.text import fold, printable

#: A file with more columns than this is a matrix, whatever its places are called.
_WIDEST_LIST = 12
_TOTALS = {"total", "grand total", "national", "national total", "nationwide", "whole country", "all", "overall"}
_ORIGIN = {"origin", "from", "source", "home", "residence", "origine", "origen"}
_DESTINATION = {"destination", "dest", "to", "target", "work", "workplace", "destino"}


class PlaceRows(NamedTuple):
    """A file's rows without their column of `names`, and how they were read."""

    names: list[str]
    table: TextTable
    reading: Reading

    def has_numbers(self, column: int) -> bool:
        return mostly(self.table, column, lambda cell: cell.lstrip("-+.")[:1].isdigit())

    def values(self, column: int) -> np.ndarray | list[str]:
        """Return the numbers of a column, or its text if that has units. A header with % makes percentages shares."""
        cells = self.table.cells(column)
        if all(cell[:1].isdigit() and not is_number(cell.rstrip("% ")) for cell in cells):
            return cells
        values = column_values(
            self.table, column, self.reading, adds_up=fold(self.table.header[column]) == "population"
        )
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(f"{self.table.place(row, column)}: {self.names[row]!r} has no value. Give each place one.")
        in_percent = "%" in self.table.header[column] and not self.reading.in_percent and values.max() > 1
        return values / 100 if in_percent else values


class Trips(NamedTuple):
    """The entries of a file of trips, by the positions of their places, and what had to be assumed."""

    origin: Int[np.ndarray, " entry"]
    destination: Int[np.ndarray, " entry"]
    count: Float[np.ndarray, " entry"]  # type: ignore[assignment]
    doubts: list[str]


def read_places(path: Path, options: CaseOptions, column: str | None) -> PlaceRows:
    """Read a file with a row for each place, whose names are in a `column`, by default `place`."""
    table, reading = chosen_rows(path, options)
    if column is None and "place" not in map(fold, table.header):
        raise InputError(
            f"{table.name} has no column `place` among {table.header[:20]}. Say which has the names, with "
            'place = "HEADER" beside `file`.'
        )
    position = table.find(column or "place")
    if totals := [row for row, cell in enumerate(table.cells(position)) if fold(cell) in _TOTALS]:
        reading.doubts.append(f"{table.place(totals[0])} was taken for a total and left out. Remove it, or rename it.")
        table = table.take(row for row in range(len(table.rows)) if row not in totals)
    names, seen = _names(table, position), dict[str, int]()
    for row, name in enumerate(names):
        if not name or seen.setdefault(name, row) != row:
            fault = f"{name!r} is also in {table.place(seen[name])}" if name else "the place has no name"
            raise InputError(f"{table.place(row, position)}: {fault}. Give each a name of its own, or set `where`.")
    return PlaceRows(names, table.only(table.besides(position)), reading)


def read_trips(path: Path, options: CaseOptions, names: Sequence[str]) -> Trips:
    """Read a list of origin, destination and count, or a matrix whose rows are the origins."""
    try:
        table, reading = chosen_rows(path, options)
        ends = _ends(table)
    except InputError:
        if options.where:
            raise
        ends = None
    if ends is None:
        labels, values, doubts = read_matrix(path, options)
        if labels is None and len(values) != len(names):
            raise InputError(f"{path} has {len(values)} rows without names, for {len(names)} places. Name them.")
        order = np.array(matched(labels or names, names, str(path), every=True))
        rows, columns = np.nonzero(values)
        return Trips(order[rows], order[columns], values[rows, columns], doubts)
    column = chosen_column(table, numeric_columns(table, ends), options.column, "trips")
    values = column_values(table, column, reading, adds_up=False)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise InputError(
            f"{table.place(row, column)}: it is not a number of trips. Write 0 or more, or remove the row."
        )
    both = np.array(matched([name for end in ends for name in _names(table, end)], names, table.name)).reshape(2, -1)
    pairs, first, entry = np.unique(both[0] * len(names) + both[1], return_index=True, return_inverse=True)
    if len(pairs) < len(values) and options.repeats != "sum":
        row = int(np.setdiff1d(np.arange(len(values)), first)[0])
        raise InputError(
            f"{table.place(row)}: that origin and destination are also in {table.place(first[entry[row]])}. Choose "
            "among them with `where`, or set `repeats` to 'sum'."
        )
    return Trips(pairs // len(names), pairs % len(names), np.bincount(entry, values), reading.doubts)


def by_place(
    path: Path | TextTable, options: CaseOptions, column: str, names: Sequence[str], *, every: bool
) -> dict[int, TextTable]:
    """Split a file by its `column` of places, which is left out of the parts. It may need to have `every` place."""
    table = chosen_rows(path, options)[0]
    position, rows = table.find(column), dict[int, list[int]]()
    for row, number in enumerate(matched(_names(table, position), names, table.name, every=every)):
        rows.setdefault(number, []).append(row)
    rest = table.only(table.besides(position))
    return {number: rest.take(rows[number]) for number in sorted(rows)}


def matched(given: Sequence[str], names: Sequence[str], where: str, *, every: bool = False) -> list[int]:
    """Return the position of each given name, whatever its letter case, accents and spacing."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(fold(name), []).append(name)
    meant = {name: own[0] for name in set(given) if len(own := spellings.get(fold(name), [])) == 1}
    numbers = numbers_of((meant.get(name, name) for name in given), names, where)
    if every and (absent := [names[number] for number in sorted(set(range(len(names))) - set(numbers))]):
        more = f" and {len(absent) - 12:,} more" if len(absent) > 12 else ""
        raise InputError(f"{where} leaves out {', '.join(map(repr, absent[:12]))}{more}. Give it every place.")
    return numbers


def _names(table: TextTable, column: int) -> list[str]:
    return [printable(" ".join(cell.split())) for cell in table.cells(column)]


def _ends(table: TextTable) -> tuple[int, int] | None:
    """Return the columns of the origin and the destination, or None if a table is not a list of trips."""
    origins, destinations = (
        [i for i, name in enumerate(table.header) if words(name) & own and not words(name) & other]
        for own, other in ((_ORIGIN, _DESTINATION), (_DESTINATION, _ORIGIN))
    )
    if origins and destinations and len(table.header) <= _WIDEST_LIST:
        return origins[0], destinations[0]
    texts = [
        i for i in range(min(len(table.header), _WIDEST_LIST)) if not mostly(table, i, lambda c: not c or is_number(c))
    ]
    return (texts[0], texts[1]) if len(texts) == 2 else None
