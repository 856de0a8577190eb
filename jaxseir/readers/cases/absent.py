"""Times without a row, in a file that lists only those with cases."""

import datetime
from dataclasses import fields

import numpy as np

from jaxseir.dates import day_number
from jaxseir.errors import InputError
from jaxseir.readers.cases.dates import decimal_years, month_counts, month_start
from jaxseir.readers.cases.intervals import Reading, Times
from jaxseir.readers.cases.rows import MAX_ROWS
from jaxseir.readers.cases.series import Series

#: Counts that come down to this, and never to 0, suggest that the zeros were left out.
_FEW = 2


def with_absent_zeros(series: Series, times: Times, reading: Reading) -> Series:
    """Fill the gaps of a series that has no 0 with rows of no cases, if `empty` says so. Otherwise ask whether to."""
    length = float(np.median(series.end - series.start))
    absent = np.round((series.start[1:] - series.end[:-1]).clip(0) / length).astype(int)
    if not (reading.lacks_zeros and absent.any()):
        return series
    if not reading.absent_are_zero:
        if reading.options.empty is None and np.any(series.count <= _FEW):
            reading.doubts.append(
                f"{absent.sum():,} time(s) have no row and no count is 0, so the file may list only those with cases. "
                "They were taken as unknown, and a fit leaves them out. Set `empty` to 'zero', or else to 'missing'."
            )
        return series
    if absent.sum() + len(absent) > MAX_ROWS:
        raise InputError(f"With its zeros the series would have more than {MAX_ROWS:,} rows. Check its times.")
    reading.notes.append(f"{absent.sum():,} time(s) without a row were given no cases.")
    parts = [series]
    for before in np.flatnonzero(absent):
        edges = _edges(series.end[before], series.start[before + 1], absent[before], length, times)
        like, start = series[np.full(absent[before], before)], edges[:-1]
        instant, stamp = (start + each - like.start for each in (like.instant, like.stamp))
        labels = [
            _date(each).isoformat() if times.calendar else f"{at / times.unit:.10g}"
            for each, at in zip(start, instant, strict=True)
        ]
        parts.append(Series(like.row, np.array(labels), start, edges[1:], instant, stamp, 0 * start, 0 * start))
    whole = Series(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Series)))
    return whole[np.argsort(whole.start, kind="stable")]


def _date(time: float) -> datetime.date:
    return datetime.date.fromordinal(day_number(time))


def _edges(first: float, last: float, count: int, length: float, times: Times) -> np.ndarray:
    """Divide a gap into whole days, or whole months if it begins with one and rows are that long."""
    edges = np.linspace(first, last, count + 1)
    if times.calendar and length > 27 / 365 and _date(first).day == 1:
        months = month_counts(map(_date, edges[1:-1] + 0.03))
        edges[1:-1] = decimal_years(np.array(list(map(month_start, months))))
    elif times.calendar and length > 0.9 / 365:
        edges[1:-1] = decimal_years(np.linspace(day_number(first), day_number(last), count + 1).round()[1:-1])
    return edges
