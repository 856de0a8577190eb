"""From a file or a DataFrame to `Cases`, step by step."""

import datetime
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.errors import InputError, InputWarning
from jaxseir.readers.cases.clock import choose_clock
from jaxseir.readers.cases.cumulative import differences, is_cumulative
from jaxseir.readers.cases.frames import frame_table
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.result import Cases
from jaxseir.readers.cases.rows import timed_rows
from jaxseir.readers.cases.select import select
from jaxseir.readers.cases.series import Series, in_order, read_counts, settle_negatives, settle_repeats, within
from jaxseir.readers.cases.times import read_times
from jaxseir.readers.tables import TextTable, read_table

if TYPE_CHECKING:
    import pandas as pd


def cases(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    column: str | None = None,
    time: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    where: Mapping[str, object] | Sequence[str] | None = None,
    date_marks: str | None = None,
    first: datetime.date | str | float | None = None,
    last: datetime.date | str | float | None = None,
    **options: object,
) -> Cases:
    """Read one series of case counts from a CSV, TSV, space-separated or xlsx file, or from a DataFrame.

    Whatever had to be assumed gives an `InputWarning`, and what cannot be read an `InputError`. Both name
    the option that settles the matter.

    Args:
        source: The file or the DataFrame.
        column: The column of counts.
        time: The column of times, or several, such as `["year", "week"]`.
        time_unit: What bare numbers count: "days", "weeks", "months" or "years".
        where: The rows to keep, as in `{"region": "London"}`.
        date_marks: Whether a date is the "start" or the "end" of its row's interval.
        first, last: The span to keep, both included: dates, years, or numbers like the file's.
        **options: The other options in the manual's page on case files, such as `interval` and `cumulative`.
    """
    options |= {"column": column, "time": time, "time_unit": time_unit, "where": where}
    checked = CaseOptions.checked(options | {"date_marks": date_marks, "first": first, "last": last})
    if isinstance(source, str | os.PathLike):
        table = read_table(Path(source), sheet=checked.sheet, encoding=checked.encoding)
    else:
        table = frame_table(source)
    result = _read(table, checked)
    for doubt in result.warnings:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return result


def _read(table: TextTable, options: CaseOptions) -> Cases:
    reading = Reading(options, doubts=list(table.doubts))
    table, column = select(table, reading)
    clock = choose_clock(table, options, column, reading.doubts)
    if column in clock.columns:
        raise InputError(f"{table.header[column]!r} cannot be both `column` and `time`. Change one of them.")
    table = timed_rows(table, clock, column, reading)
    count = read_counts(table, column, reading)
    timing = Reading(options)
    times = read_times(table, clock, timing)
    series = in_order(times, count)
    # Where rows share a time, one of each is as good a sample as any.
    cumulative = is_cumulative(series[~series.repeats()], table, column, reading)
    if cumulative:
        timing = Reading(options, totals=True)
        times = read_times(table, clock, timing)
        series = in_order(times, count)
    reading.notes += timing.notes
    reading.doubts += timing.doubts

    opening = 0.0
    if cumulative:
        series = settle_repeats(series, table, column, clock, reading)
        series = settle_negatives(series[~series.repeats()], table, column, reading)
        series, opener = differences(series, times.calendar, reading)
        keep = within(series, times, reading)
        opening = float(series.reported[opener]) if keep[opener] else 0.0
        series = series[keep]
    else:
        series = settle_repeats(series[within(series, times, reading)], table, column, clock, reading)
        series = settle_negatives(series, table, column, reading)
        _check_spacing(series, table, reading)
    return Cases(
        series.start,
        series.end,
        series.instant,
        series.count,
        series.reported,
        tuple(series.label.tolist()),
        times.calendar,
        cumulative,
        table.header[column],
        tuple(reading.notes),
        tuple(dict.fromkeys(reading.doubts)),
        opening,
    )


def _check_spacing(series: Series, table: TextTable, reading: Reading) -> None:
    gaps = np.where(series.repeats()[1:], 0, series.start[1:] - series.end[:-1])
    if np.any(gaps < -1e-9):
        later = int(np.argmax(gaps < -1e-9)) + 1
        raise InputError(
            f"{table.place(series.row[later])}: the interval of {series.label[later]} overlaps that of line "
            f"{table.rows[series.row[later - 1]][0]}. Correct the times or `interval`, "
            "or choose rows with `where`."
        )
    if np.any(gaps > 1e-9):
        reading.notes.append(
            f"The series has {np.sum(gaps > 1e-9)} gap(s), "
            f"the first after {series.label[np.argmax(gaps > 1e-9)]}. "
            "A time without a row is unknown: not zero, and not part of the next row."
        )
