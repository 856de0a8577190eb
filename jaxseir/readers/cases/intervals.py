"""Give each row its own start and end, so that an absent row leaves a gap and lengthens no other."""

import datetime
from dataclasses import dataclass, field

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases.dates import decimal_years, month_counts, month_start
from jaxseir.readers.cases.options import CaseOptions, parse_length

YEARS = {"days": 1 / 365, "weeks": 7 / 365, "months": 1 / 12, "years": 1.0}


@dataclass
class Reading:
    """The options, and what has been learnt so far.

    Attributes:
        options: How to read.
        notes: Facts to tell the user.
        doubts: Assumptions to tell the user, each with the option that settles it.
        totals: Whether the counts are running totals. Each stands at the end of its date, however uneven those are.
        covariate: Whether the values are a covariate's. They need not be counts, and hold from their time.
        per_row: Whether a covariate's values count their rows, so that a month's last day names that month.
        stated_totals: What the file says that the counts add up to. There may be several ways to read that.
        description: The name of the column, and the words that all the chosen rows share.
        in_percent: Whether the values were written as percentages, and have become shares.
        lacks_zeros: Whether no count is 0, as where a file lists only the times that have cases.
    """

    options: CaseOptions
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    totals: bool = False
    covariate: bool = False
    per_row: bool = False
    stated_totals: list[float] = field(default_factory=list)
    description: str = ""
    in_percent: bool = False
    lacks_zeros: bool = False

    @property
    def absent_are_zero(self) -> bool:
        """Whether a time without a row had no cases."""
        return self.lacks_zeros and self.options.empty == "zero" and not self.totals


@dataclass(frozen=True)
class Times:
    """The time of each row of a table, in years and in the table's order."""

    start: np.ndarray
    end: np.ndarray
    instant: np.ndarray  # When a prevalence was read.
    stamp: np.ndarray  # What `first` and `last` are compared with.
    labels: list[str]
    calendar: bool = True
    unit: float = 1.0  # The file's unit of time, in years.


def from_periods(start: np.ndarray, end: np.ndarray, labels: list[str]) -> Times:
    """Named weeks, months or years, from the ordinals of their first days and of the days after them."""
    begins, ends = decimal_years(start), decimal_years(end)
    middle = decimal_years((start + end) // 2)  # A week belongs to the year that holds its fourth day.
    return Times(begins, ends, (begins + ends) / 2, middle, labels)


def from_dates(days: np.ndarray, marks: str | None, reading: Reading) -> Times:
    """Dated rows. A date is a whole day: a week that ends on a date includes it."""
    distinct, index = np.unique(days, return_inverse=True)
    if len(wide := np.flatnonzero(np.diff(distinct) > 36_525)):
        before, after = (datetime.date.fromordinal(day) for day in distinct[wide[0] : wide[0] + 2])
        raise InputError(f"More than a century lies between {before} and the next date, {after}. Correct one.")
    dates = [datetime.date.fromordinal(day) for day in distinct]
    months = month_counts(dates)
    interval = reading.options.interval
    length, unit = parse_length(interval) if interval not in (None, "between") else (None, "")
    monthly = len(set(months)) == len(months) > 1 and _fall_monthly(dates, distinct)
    marks = reading.options.date_marks or marks
    if reading.covariate and not reading.totals and not (monthly and reading.per_row):
        marks = marks or "start"
    if reading.totals and not monthly:
        marks, interval = marks or "end", interval or "between"
    if unit in ("months", "years") or (monthly and interval is None):
        size = None if length is None else length * (12 if unit == "years" else 1)
        start, end = _month_bounds(dates, months, size, marks, reading)
    else:
        size = None if length is None else length * (7 if unit == "weeks" else 1)
        step = whole_length(size, "days", reading) if size else round(_step(distinct, "days", reading))
        if marks is None and (step > 1 or interval == "between"):
            reading.doubts.append(
                f"Each date, such as {dates[0]:%A %Y-%m-%d}, was taken as the first day of its interval. "
                "Set `date_marks` to 'start' or 'end'."
            )
        start, end = _bounds(distinct + (marks == "end"), step, marks or "start", interval, reading)
        if interval != "between":
            side = "end" if marks == "end" else "start"
            covers = "the day of" if step == 1 else f"the {step} days that {side} with"
            reading.notes.append(f"Each row covers {covers} its date.")
    instant = decimal_years(distinct)[index]
    labels = [dates[i].isoformat() for i in index]
    return Times(decimal_years(start)[index], decimal_years(end)[index], instant, instant, labels)


def from_numbers(values: np.ndarray, unit: str, reading: Reading, marks: str | None = None) -> Times:
    """Decimal years, or a count of days, weeks, months or years from some origin."""
    distinct, index = np.unique(values, return_inverse=True)
    calendar = unit == "years" and distinct[0] >= 1000 and distinct[-1] < 3000
    interval, scale = reading.options.interval, YEARS[unit]
    if interval in (None, "between"):
        step = _step(distinct, unit, reading)
    else:
        length, length_unit = parse_length(str(interval))
        step = length * YEARS[length_unit] / scale
    marks = reading.options.date_marks or marks or ("end" if reading.totals else "start" if reading.covariate else None)
    if marks is None:
        # Day 1 is the first day, and so ends at 1; a series that begins at 0 or at New Year counts starts.
        marks = "start" if distinct[0] == 0 or (calendar and distinct[0] % 1 < step / 4) else "end"
        if calendar and np.any(distinct % 1):
            reading.doubts.append(
                f"Each time, such as {distinct[0]:.10g}, was taken as the {marks} of its interval. "
                "Set `date_marks` to 'start' or 'end'."
            )
    reading.notes.append(f"Times are in {unit}, {step:.4g} apart; each is the {marks} of its row's interval.")
    start, end = _bounds(distinct, step, marks, interval, reading)
    labels = [f"{value:.10g}" for value in values]
    instant = values * scale
    return Times(start[index] * scale, end[index] * scale, instant, instant, labels, bool(calendar), scale)


def whole_length(size: float, unit: str, reading: Reading) -> int:
    if size % 1 or size > (3660 if unit == "days" else 120):
        raise InputError(
            f"`interval` cannot be {reading.options.interval!r}: dated rows cover a whole number of {unit}, "
            "and ten years at most."
        )
    return int(size)


def _fall_monthly(dates: list[datetime.date], days: np.ndarray) -> bool:
    after = {datetime.date.fromordinal(day + 1).day for day in days}
    return len({date.day for date in dates}) == 1 or after == {1}


def _month_bounds(
    dates: list[datetime.date], months: np.ndarray, size: float | None, marks: str | None, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    step = whole_length(size, "months", reading) if size else round(_step(np.unique(months), "months", reading))
    on_first = all(date.day == 1 for date in dates)
    on_last = all((date + datetime.timedelta(1)).day == 1 for date in dates)
    if marks is None and not (on_first or on_last):
        reading.doubts.append(
            f"Each date, such as {dates[0]}, was taken to name its calendar month. "
            "Set `date_marks` if it is the 'start' or the 'end' of its interval."
        )
    side = marks or ("end" if on_last else "start")
    reading.notes.append(f"Each row covers {'one month' if step == 1 else f'{step} months'}.")
    if marks is None or (on_last and side == "end"):
        edges, shifts = months + (side == "end"), [0] * len(dates)
    else:
        edges, shifts = months, [date.day - (side == "start") for date in dates]

    def days(edges: np.ndarray) -> np.ndarray:
        pairs = zip(edges.tolist(), shifts, strict=True)
        return np.array([min(month_start(edge) + shift, month_start(edge + 1)) for edge, shift in pairs])

    return (days(edges), days(edges + step)) if side == "start" else (days(edges - step), days(edges))


def _step(times: np.ndarray, unit: str, reading: Reading) -> float:
    """Return the length of a row's interval, from the spacing of ascending times."""
    gaps = np.diff(times)
    remedy = "Set `interval` to a length such as '7 days', or to 'between' if each row runs up to the next."
    if not len(gaps):
        reading.doubts.append(f"A single time does not show its interval; 1 {unit[:-1]} was taken. {remedy}")
        return 1.0
    if reading.absent_are_zero and not np.any(gaps % gaps.min()):
        return float(gaps.min())
    # Decimal years are rounded, and years of 52 and 53 weeks differ, so near enough is equal.
    shortest = gaps[gaps < 1.3 * gaps.min()]
    step = float(np.median(shortest))
    if len(shortest) < 0.1 * len(gaps) and not (unit == "days" and np.all(gaps % 7 == 0)):
        step = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    elif unit == "days" and np.median(gaps) == 7:
        step = 7.0
    multiples = gaps / step
    slack = 0.02 if np.all(gaps % 1 == 0) else 0.25
    uneven = np.any(np.abs(multiples - np.maximum(multiples.round(), 1)) > slack * multiples.clip(1))
    settled = reading.options.interval is not None or reading.totals
    if not settled and (uneven or np.mean(multiples < 1.5) < 0.75):
        reading.doubts.append(
            f"The times are unevenly spaced, from {gaps.min():.4g} to {gaps.max():.4g} {unit} apart. "
            f"Each row was taken to cover about {step:.4g}, and the rest to have no data. {remedy}"
        )
    elif not settled and (longer := _other_rhythm(multiples)):
        reading.doubts.append(
            f"The rows are {step:.4g} {unit} apart in one stretch, and {longer * step:.4g} in another. Each was taken "
            f"to cover {step:.4g}, and the rest to have no data. {remedy}"
        )
    return step


def _other_rhythm(multiples: np.ndarray) -> float | None:
    """Find several like gaps in a row, which absent rows seldom leave. Two of a week among days will do."""
    for length, wanted in ((3, multiples > 1.5), (2, multiples == 7)):
        if len(multiples) >= length:
            runs, chosen = (np.lib.stride_tricks.sliding_window_view(each, length) for each in (multiples, wanted))
            if (alike := chosen.all(1) & (runs.max(1) < 1.3 * runs.min(1))).any():
                return float(np.median(runs[alike]))
    return None


def _bounds(
    edges: np.ndarray, step: float, marks: str, interval: str | None, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Return intervals that have one end at `edges`. The other meets the neighbour, unless a row is absent between."""
    gaps = np.diff(edges)
    if interval not in (None, "between") and not reading.totals and (short := gaps < 0.9 * step).any():
        problem = f"With `interval` {interval!r}, {short.sum()} of {len(edges)} rows overlap their neighbours"
        if short.mean() > 0.5:
            raise InputError(
                f"{problem}, so a case would count twice. Correct `interval`, or if the counts are rolling sums, keep "
                "only rows that do not overlap."
            )
        reading.doubts.append(f"{problem}, and were cut short to meet them. Check the times and `interval`.")
    # A stated length is stretched only by rounding, and never overlaps the neighbour.
    meets = gaps < {None: 1.5, "between": np.inf}.get(interval, 1.05) * step
    if marks == "start":
        return edges, np.append(np.where(meets, edges[1:], edges[:-1] + step), edges[-1] + step)
    return np.append(edges[0] - step, np.where(meets, edges[:-1], edges[1:] - step)), edges
