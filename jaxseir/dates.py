"""Dates, and the calendar times in years that they stand for."""

import calendar
import contextlib
import datetime
import re
from typing import Any, SupportsFloat

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def decimal_year(day: int) -> float:
    """Return the start of a day, given as an ordinal: year + (day of year - 1) / days in that year."""
    year = datetime.date.fromordinal(day).year
    return year + (day - datetime.date(year, 1, 1).toordinal()) / (365 + calendar.isleap(year))


def day_number(time: float) -> int:
    """Return the ordinal of the day in which a decimal year falls."""
    year = int(time)
    return datetime.date(year, 1, 1).toordinal() + int((time - year) * (365 + calendar.isleap(year)) + 1e-6)


def undated(value: Any) -> Any:  # noqa: ANN401 (it passes on whatever the user gave)
    """Turn a date, its ISO text, or each such item of a list into a calendar time in years. Leave all else alone."""
    if isinstance(value, list | tuple):
        return [undated(item) for item in value]
    if getattr(getattr(value, "dtype", None), "kind", None) == "M":  # NumPy's dates, without importing it.
        return undated(value.astype("datetime64[D]").tolist())
    if isinstance(value, str) and _ISO_DATE.fullmatch(value.strip()):
        with contextlib.suppress(ValueError):
            value = datetime.date.fromisoformat(value.strip())
    return decimal_year(value.toordinal()) if isinstance(value, datetime.date) else value


def is_calendar(time: SupportsFloat) -> bool:
    """Return whether a time is a year of the calendar, and not one that counts from a start at 0."""
    return bool(1000 <= float(time) < 9999)


def date_of(time: SupportsFloat) -> str | None:
    """Return the day that begins nearest to a calendar time, or None if the time counts from 0."""
    return datetime.date.fromordinal(day_number(float(time) + 0.49 / 366)).isoformat() if is_calendar(time) else None


def describe_time(time: SupportsFloat) -> str:
    """Write a time as a date, or else in years."""
    return date_of(time) or f"year {round(float(time), 9) + 0:.6g}"
