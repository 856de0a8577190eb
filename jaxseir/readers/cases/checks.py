"""Check a reading against itself and against the file: its spacing, its span and its total."""

import datetime

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.series import Series
from jaxseir.readers.tables import TextTable

#: No series of counts is older than this, and none off the calendar lasts longer than so many years.
_EARLIEST, _LONGEST = 1500, 300


def check_spacing(series: Series, table: TextTable, reading: Reading) -> None:
    gaps = np.where(series.repeats()[1:], 0, series.start[1:] - series.end[:-1])
    if np.any(gaps < -1e-9):
        later = int(np.argmax(gaps < -1e-9)) + 1
        raise InputError(
            f"{table.place(series.row[later])}: the interval of {series.label[later]} overlaps that of line "
            f"{table.rows[series.row[later - 1]][0]}. Correct the times or `interval`, or choose rows with `where`."
        )
    if np.any(gaps > 1e-9):
        reading.notes.append(
            f"The series has {np.sum(gaps > 1e-9)} gap(s), the first after {series.label[np.argmax(gaps > 1e-9)]}. "
            "A time without a row is unknown: not zero, and not part of the next row."
        )


def check_span(series: Series, calendar: bool, reading: Reading) -> None:
    """Doubt times that no count can have, and a `year` that did not put the series on the calendar."""
    first, last, span = series.start.min(), series.end.max(), f"from {series.label[0]} to {series.label[-1]}"
    if calendar and not reading.covariate and (first < _EARLIEST or last > datetime.date.today().year + 2):
        reading.doubts.append(f"The counts were read as running {span}. Check `time`, `year` and `where`.")
    if not calendar and last > _LONGEST:
        reading.doubts.append(
            f"The times {span} were read as ending {last:,.0f} years after their origin. Check `time` and `time_unit`."
        )
    if not calendar and reading.options.year is not None:
        reading.doubts.append(
            f"`year` was not used: the times {span} count from an origin, not on the calendar. Give the file dates."
        )


def check_total(count: np.ndarray, table: TextTable, reading: Reading) -> None:
    """Compare the counts with any total that the file itself gives."""
    total, stated = np.nansum(count), reading.stated_totals
    if any(np.isclose(total, each, rtol=1e-6) for each in stated):
        reading.notes.append("The counts add up to the file's own total.")
    elif stated and not reading.covariate:
        reading.doubts.append(
            f"The counts add up to {total:.12g}, but {table.name} gives a total of {stated[0]:.12g}. "
            "Check `column` and `where`, and whether some cases have no time."
        )
