"""From a file or a DataFrame to `Cases`, step by step."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.errors import InputError, warn
from jaxseir.readers.cases.absent import with_absent_zeros
from jaxseir.readers.cases.checks import check_spacing, check_span, check_total
from jaxseir.readers.cases.clock import choose_clock
from jaxseir.readers.cases.cumulative import differences, is_cumulative
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.line_lists import counted
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.result import Cases
from jaxseir.readers.cases.rows import timed_rows
from jaxseir.readers.cases.select import filtered, select, shared_words
from jaxseir.readers.cases.series import in_order, read_counts, settle_negatives, settle_repeats, within
from jaxseir.readers.cases.times import read_times
from jaxseir.readers.cases.years import with_full_years
from jaxseir.readers.tables import TextTable, frame_table, read_table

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
    """Read one series of case counts from a file or a DataFrame.

    Whatever the arguments leave out is worked out from the data. Anything that had to be assumed gives an
    `InputWarning`, which names the option that settles it.

    Args:
        source: A CSV, TSV or space-separated file, a spreadsheet, or a DataFrame.
        column: The name of the column of counts.
        time: The name of the column of times, or a list of several, such as `["year", "week"]`.
        time_unit: The unit of times that are plain numbers: "days", "weeks", "months" or "years".
        where: The rows to keep, as the value that they have in some columns, such as `{"region": "London"}`.
        date_marks: Whether the date of a row is the "start" or the "end" of the interval that it covers.
        first: The earliest time to keep, as a date, a year, or a number in the file's own unit of time.
        last: The latest time to keep, in the same form. Rows at `first` and at `last` are both kept.
        **options: The other options in the manual's page on case files, such as `interval`, `cumulative` and
            `line_list`.

    Returns:
        The series in order of time. It holds the `count` of each row, and the `start` and `end` of that row's interval
            in years. A missing count is NaN.

    Raises:
        InputError: The data cannot be read, or can be read in several ways. The message names the option to set.
    """
    options |= {"column": column, "time": time, "time_unit": time_unit, "where": where}
    checked = CaseOptions.checked(options | {"date_marks": date_marks, "first": first, "last": last})
    table = table_of(source, checked)
    result = read_series(table, Reading(checked, doubts=list(table.doubts)))
    for doubt in result.warnings:
        warn(doubt)
    return result


def read_series(table: TextTable, reading: Reading) -> Cases:
    """Read one series from a table, as `reading` asks."""
    if reading.options.line_list:
        table, column = counted(filtered(table, reading.options.where or {}, reading), reading), 1
    else:
        table, column = select(table, reading)
        table = with_full_years(table, column, reading)
    options = reading.options
    clock = choose_clock(table, options, column, reading.doubts)
    if column in clock.columns:
        raise InputError(f"{table.header[column]!r} cannot be both `column` and `time`. Change one of them.")
    table = timed_rows(table, clock, column, reading)
    count = read_counts(table, column, reading)
    reading.description = " ".join([table.header[column], *shared_words(table)])
    reading.lacks_zeros = not (reading.covariate or np.any(count == 0))
    timing = replace(reading, notes=[], doubts=[])
    times = read_times(table, clock, timing)
    series = in_order(times, count)
    # Where rows share a time, one of each is as good a sample as any.
    cumulative = is_cumulative(series[~series.repeats()], table, column, reading)
    if cumulative:
        timing = replace(reading, notes=[], doubts=[], totals=True)
        times = read_times(table, clock, timing)
        series = in_order(times, count)
    reading.notes += timing.notes[bool(options.line_list) :]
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
        series = with_absent_zeros(series, times, reading)
        if reading.per_row or not reading.covariate:
            check_spacing(series, table, reading)
        check_total(count, table, reading)
    check_span(series, times.calendar, reading)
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


def table_of(source: "str | os.PathLike[str] | pd.DataFrame | TextTable", options: CaseOptions) -> TextTable:
    """Return the table of a file or of a DataFrame. A part of a table stays as it is."""
    if isinstance(source, TextTable):
        return source
    return read_table(Path(source), options) if isinstance(source, str | os.PathLike) else frame_table(source)
