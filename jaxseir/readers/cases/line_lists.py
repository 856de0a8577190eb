"""Line lists, in which each row is one case: recognise them, and count their rows."""

import datetime
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxseir.dates import day_number
from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import Clock, choose_clock, clocks
from jaxseir.readers.cases.dates import month_counts, month_start
from jaxseir.readers.cases.intervals import Reading, Times, whole_length
from jaxseir.readers.cases.numbers import whole_number
from jaxseir.readers.cases.options import parse_length
from jaxseir.readers.cases.rows import MAX_ROWS, timed_rows
from jaxseir.readers.cases.times import read_times
from jaxseir.readers.cases.words import names_counts, words
from jaxseir.readers.cases.years import with_full_years
from jaxseir.readers.tables import TextTable

ADVICE = "If each row is one case, set `line_list`."

_AGES = {"age", "alter", "edad", "idade", "eta", "leeftijd"}
_IDENTIFIERS = {"id", "ids", "identifier", "uid", "caseid", "patientid"}
_NUMBERED = {"case", "patient", "person", "record", "serial", "no", "nr", "num", "number"}
#: About how many days each unit has.
_DAYS = {"days": 1, "weeks": 7, "months": 30.44, "years": 365.25}


def describes_a_case(table: TextTable, column: int) -> bool:
    """Return whether a column of numbers holds something about one person, such as an age or an identifier."""
    name = table.header[column]
    said = words(name)
    if said & _AGES and not names_counts(name) and not re.search(r"\d|\ball\b", name.lower()):
        return True
    if not said & _IDENTIFIERS and not (said and said <= _NUMBERED):
        return False
    cells = table.cells(column)
    if said & _IDENTIFIERS:
        return len(set(cells)) > 0.9 * len(cells)
    # "Case" or "No." may head counts too, but counts do not number the rows.
    numbers = [whole_number(cell) or 0 for cell in cells]
    return len(set(numbers)) == len(numbers) > 4 and max(numbers) - min(numbers) < 1.2 * len(numbers)


def counted(table: TextTable, reading: Reading) -> TextTable:
    """Return the cases in each interval, zeros included, as a table. `reading` gets the options for that table."""
    options = reading.options
    if options.column is not None or options.cumulative or options.interval == "between":
        raise InputError(
            "`line_list` counts rows, so leave out `column` and `cumulative`, and give `interval` as a length."
        )
    table = with_full_years(table, None, reading)
    clock = _clock(table, reading)
    table = timed_rows(table, clock, None, reading)
    if clock.names_days and options.time_unit and not options.interval:
        reading.options = options = options.model_copy(update={"interval": f"1 {options.time_unit}"})
    interval = "1 day" if clock.names_days else None
    timing = Reading(options.model_copy(update={"interval": interval, "date_marks": "start"}))
    times = read_times(table, clock, timing)
    reading.notes.append(f"{timing.notes[0]} Each of the {len(table.rows):,} rows is one case.")
    reading.doubts += [doubt for doubt in timing.doubts if "`interval`" not in doubt]
    labels, bins, interval = _calendar_bins(times, reading) if times.calendar else _numbered_bins(times, reading)

    counts = Counter(bins.tolist())
    _check_for_strays(table, times, reading)
    unit = None if times.calendar else next(unit for unit, days in _DAYS.items() if days > 364 * times.unit)
    settled = {"interval": interval, "date_marks": "start" if times.calendar else options.date_marks, "time_unit": unit}
    reading.options = options.model_copy(update=settled | {"time": "time", "cumulative": False, "year": None})
    rows = [(i + 1, [label, str(counts[i])]) for i, label in enumerate(labels)]
    return replace(table, header=["time", "cases"], rows=rows)


def _clock(table: TextTable, reading: Reading) -> Clock:
    """Choose the date of each case: that of onset if there is one, and never that of birth unless it is asked for."""
    found = [clock for clock in clocks(table) if clock.form in ("date", "span")]
    dates = [i for clock in found for i in clock.columns if not words(table.header[i]) & {"birth", "dob", "birthdate"}]
    if reading.options.time is not None or not dates:
        return choose_clock(table, reading.options, None, reading.doubts)
    chosen = min(dates, key=lambda i: ("onset" not in words(table.header[i]), i))
    if len(dates) > 1:
        names = [table.header[i] for i in sorted(dates)]
        reading.doubts.append(
            f"The columns {names} all hold dates; {table.header[chosen]!r} was taken. Set `time` to choose."
        )
    return Clock("date", (chosen,))


def _calendar_bins(times: Times, reading: Reading) -> tuple[list[str], np.ndarray, str]:
    """Return the first date of each interval, the interval of each case, and their length."""
    starts, ends = (np.array([day_number(each) for each in edges]) for edges in (times.start, times.end))
    own = int(np.median(ends - starts))
    native = f"{own} days" if own < 28 else f"{round(own / _DAYS['months'])} months"
    interval = reading.options.interval or native
    (length, unit), middles = parse_length(interval), (starts + ends - 1) // 2
    if length * _DAYS[unit] < 0.9 * own:
        raise InputError(f"`interval` cannot be {interval!r}: the file gives each case's time only to {native}.")
    if unit in ("months", "years"):
        size = whole_length(length * (12 if unit == "years" else 1), "months", reading)
        bins = month_counts(map(datetime.date.fromordinal, middles)) // size
        firsts = [month_start(size * number) for number in range(bins.min(), bins.max() + 1)]
    else:
        size, origin = whole_length(length * _DAYS[unit], "days", reading), int(starts.min())
        if size % 7 == 0 and own == 1:  # Day 1 was a Monday.
            origin -= (origin - (reading.options.week_system != "mmwr")) % 7
        bins = (middles - origin) // size
        firsts = list(range(origin, origin + size * _checked(bins.max() + 1), size))
    return [datetime.date.fromordinal(day).isoformat() for day in firsts], bins - bins.min(), interval


def _numbered_bins(times: Times, reading: Reading) -> tuple[list[str], np.ndarray, None]:
    """Do the same for cases that are timed by the number of a day or a week."""
    if reading.options.interval is not None:
        raise InputError("`interval` needs times on the calendar. Give the line list dates, or set `year`.")
    numbers = np.floor(times.instant / times.unit + 1e-9).astype(int)
    labels = [str(numbers.min() + i) for i in range(_checked(np.ptp(numbers) + 1))]
    return labels, numbers - numbers.min(), None


def _checked(intervals: int) -> int:
    if intervals > MAX_ROWS:
        raise InputError(f"The cases span {intervals:,} intervals; the limit is {MAX_ROWS:,}. Check their times.")
    return intervals


def _check_for_strays(table: TextTable, times: Times, reading: Reading) -> None:
    """One mistyped year would add years of zeros, which a fit would take for data."""
    order = np.argsort(times.start)
    gaps = np.diff(times.start[order])
    if len(gaps) and gaps.max() > max(0.9, 0.5 * gaps.sum()):
        widest = int(gaps.argmax())
        before, after = order[widest : widest + 2]
        reading.doubts.append(
            f"{table.place(before if widest < len(gaps) / 2 else after)}: there is no case between "
            f"{times.labels[before]} and {times.labels[after]}, and all that time was counted as zeros. "
            "Correct the date if it is wrong, or set `first` or `last`."
        )
