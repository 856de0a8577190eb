"""The counts of one series in order of time: placeholders, repeated times and the span that is wanted."""

import datetime
from dataclasses import dataclass, fields, replace

import numpy as np

from jaxseir.dates import decimal_year
from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import Clock, mostly
from jaxseir.readers.cases.intervals import Reading, Times
from jaxseir.readers.cases.line_lists import ADVICE
from jaxseir.readers.cases.numbers import is_number, plain
from jaxseir.readers.cases.values import check_for_totals, column_values
from jaxseir.readers.cases.words import names_counts
from jaxseir.readers.tables import TextTable


@dataclass(frozen=True)
class Series:
    """Arrays of one length, in order of time and, at one time, in the order of the file."""

    row: np.ndarray  # In the table.
    label: np.ndarray
    start: np.ndarray
    end: np.ndarray
    instant: np.ndarray
    stamp: np.ndarray
    reported: np.ndarray  # As the file has it.
    count: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Series":
        return Series(*(getattr(self, field.name)[index] for field in fields(self)))

    def repeats(self) -> np.ndarray:
        """Mark the rows that have the time of the row before."""
        return np.append(False, (np.diff(self.start) == 0) & (np.diff(self.end) == 0))


def read_counts(table: TextTable, column: int, reading: Reading) -> np.ndarray:
    options, cells = reading.options, [plain(cell) for cell in table.cells(column)]
    count = column_values(table, column, reading, adds_up=reading.per_row or not reading.covariate)
    if np.isnan(count).all():
        raise InputError(
            f"{table.name}: every value of {table.header[column]!r} is missing. Check `column` and `where`, "
            "or set `empty` or `dash` to 'zero' if such cells mean no cases."
        )
    # Some agencies never write a zero. Where counts come near zero and none is, that may be why.
    if not reading.covariate and np.any(count <= 2) and not np.any(count == 0):
        for mark, option, kind in (("", "empty", "empty"), ("-", "dash", "a dash")):
            if getattr(options, option) is None and (number := cells.count(mark)) > len(cells) / 20:
                reading.doubts.append(
                    f"{number} cells are {kind} and none is 0; they were taken as missing. "
                    f"Set `{option}` to 'zero' if they mean no cases, or else to 'missing'."
                )
    return count


def in_order(times: Times, count: np.ndarray) -> Series:
    rows, labels = np.arange(len(count)), np.array(times.labels)
    series = Series(rows, labels, times.start, times.end, times.instant, times.stamp, count, count)
    return series[np.lexsort((times.end, times.start))]


def within(series: Series, times: Times, reading: Reading) -> np.ndarray:
    """Mark the rows that lie from `first` to `last`, both included."""
    first, last = reading.options.first, reading.options.last
    keep = np.ones(len(series.row), bool)
    for name, limit in (("first", first), ("last", last)):
        if limit is None:
            continue
        if isinstance(limit, datetime.date):
            if not times.calendar:
                raise InputError(
                    f"`{name}` is the date {limit}, but the file's times ({series.label[0]} to "
                    f"{series.label[-1]}) are not on the calendar. Give a number like them."
                )
            low, length = decimal_year(limit.toordinal()), 1 / 366
        else:
            low, length = limit * times.unit, float(times.calendar and limit % 1 == 0)
        if name == "first":
            keep &= series.stamp >= low - 1e-9
        else:
            keep &= series.stamp < low + (length - 1e-9 if length else 1e-9)
    if not keep.any():
        raise InputError(
            f"No row lies between `first` ({first}) and `last` ({last}): the series runs from "
            f"{series.label[0]} to {series.label[-1]}. Widen them."
        )
    return keep


def settle_repeats(series: Series, table: TextTable, column: int, clock: Clock, reading: Reading) -> Series:
    """Join the rows that share a time, as `repeats` says. Without it, only exact copies may share a time."""
    again, how = series.repeats(), reading.options.repeats
    if not again.any():
        return series
    heads = np.flatnonzero(~again)
    splitter, sizes = _splitter(series, table, {column, *clock.columns}), np.diff(heads, append=len(again))
    # Series share their times evenly, and the cases of a line list do not.
    may_be_listed = bool(np.ptp(sizes)) and not reading.covariate and reading.options.line_list is None
    advice = f" {ADVICE}" if may_be_listed and not names_counts(table.header[column]) else ""
    if how == "sum":
        if advice and again.mean() > 0.1:
            reading.doubts.append(f"The values of {table.header[column]!r} were added up as counts.{advice}")
        others = table.besides(column, *clock.columns)
        check_for_totals(table.take(series.row), series.start.tolist(), series.count, others, reading)
        if splitter is not None and sizes.min() < sizes.max():
            reading.doubts.append(
                f"Each sum has from {sizes.min()} to {sizes.max()} rows, so some lack a value of "
                f"{table.header[splitter]!r}. Use `where`, `first` or `last` to compare like with like."
            )
        reading.notes.append("Rows with the same time were added; a sum with a missing part is missing.")
        total = np.add.reduceat(series.count, heads)
        return replace(series[heads], reported=total, count=total)
    if how is not None:
        reading.notes.append(f"Kept the {how} row of each time, and left out {again.sum()}.")
        if splitter is not None:
            reading.doubts.append(
                f"The rows left out differ in {table.header[splitter]!r}. Set `where` if they are other series."
            )
        return series[heads if how == "first" else np.append(heads[1:], len(again)) - 1]
    if splitter is not None:
        values = list(dict.fromkeys(table.cells(splitter)))
        raise InputError(
            f"{table.name} holds several series: rows with the same time differ in {table.header[splitter]!r} "
            f"({', '.join(map(repr, values[:8]))}{', ...' if len(values) > 8 else ''}). Choose one with `where`, "
            f"as in {f'{table.header[splitter]}={values[0]}'!r}, or set `repeats` to 'sum'.{advice}"
        )
    counts = np.nan_to_num(series.count, nan=np.inf)
    differs = again & (counts != np.roll(counts, 1))
    remedy = "Set `repeats` to 'first', 'last' or 'sum'."
    if differs.any():
        later = int(differs.argmax())
        rows = series.row[later - 1 : later + 1]
        raise InputError(
            f"{table.place(rows[1], column)}: {series.label[later]} is repeated, with "
            f"{table.rows[rows[1]][1][column]!r} here and {table.rows[rows[0]][1][column]!r} in line "
            f"{table.rows[rows[0]][0]}. {remedy}{advice}"
        )
    if reading.covariate:  # A copy of a level changes nothing.
        return series[heads]
    labels = list(dict.fromkeys(series.label[again].tolist()))
    reading.doubts.append(
        f"{again.sum()} repeated row(s) duplicate an earlier time and its count ({', '.join(labels[:8])}"
        f"{', ...' if len(labels) > 8 else ''}), and were kept. Without them there are {len(heads)} rows, "
        f"totalling {np.nansum(series.count[heads]):.12g}. {remedy}"
    )
    return series


def _splitter(series: Series, table: TextTable, skip: set[int]) -> int | None:
    """Return the column that tells apart rows with the same time, such as a place or an age group."""
    later = np.flatnonzero(series.repeats())
    pairs = [(table.rows[series.row[i - 1]][1], table.rows[series.row[i]][1]) for i in later[:2000]]
    most = np.diff(np.flatnonzero(np.append(~series.repeats(), True))).max()
    scores = {}
    for column in set(range(len(table.header))) - skip:
        if differing := sum(a[column] != b[column] for a, b in pairs):
            # Numbers tell series apart only as codes, of which there are about as many as series.
            numeric = mostly(table, column, is_number)
            few = len(later) > len(series.row) / 4 and len(set(table.cells(column))) <= 2 * most
            if few or not numeric:
                scores[column] = (not numeric, differing, "code" not in table.header[column].lower())
    return max(scores, key=scores.__getitem__, default=None)


def settle_negatives(series: Series, table: TextTable, column: int, reading: Reading) -> Series:
    negative, how = series.count < 0, reading.options.negative
    if not negative.any():
        return series
    if how is None:
        row = series.row[negative][0]
        raise InputError(
            f"{table.place(row, column)}: {table.rows[row][1][column]!r} is a negative count. "
            "Set `negative` to 'missing', or to 'keep' if it corrects earlier counts."
        )
    reading.notes.append(f"{negative.sum()} negative count(s) were {'kept' if how == 'keep' else 'left out'}.")
    count = series.count if how == "keep" else np.where(negative, np.nan, series.count)
    return replace(series, reported=count, count=count)
