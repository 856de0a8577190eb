"""A list of campaigns, with a row for each: its dates, its ages, whether it took place, and whom it reached."""

import datetime
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxseir.ages import ages_in, read_label
from jaxseir.dates import decimal_year
from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import Clock, choose_clock, clocks, mostly
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_missing, is_number
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.select import chosen_rows
from jaxseir.readers.cases.times import read_times
from jaxseir.readers.cases.values import column_values
from jaxseir.readers.cases.words import is_total
from jaxseir.readers.tables import TextTable
from jaxseir.readers.text import fold

_COVERAGE = re.compile(r"%|per ?cent|\bpct|\bperc|coverage|couverture|cobertura")
_TARGET = re.compile(r"target|cible|\bmeta\b|eligible")
_REACHED = re.compile(r"reached|doses|vaccinated|immuni[sz]ed|vaccines|vacunados")
_AGES = re.compile(r"(?<![a-z])(ages?|edad|alter|idade)")
_COUNTRY = re.compile(r"^(country|pays|pais|iso ?3?)\b")
_PLANNED = re.compile(r"^(plan|forecast|propos|expect|schedul|tentativ|prevu)")
_CALLED_OFF = re.compile(r"^(cancel|postpon|suspend|annul|not (done|implemented))")
_IN_PART = re.compile(r"sub.?national|regional|provincial")
#: If the usual coverage in a column is above this, it is in percent.
_HIGHEST_SHARE = 2


class ListedRound(NamedTuple):
    """One row. A number that it does not give is NaN.

    Attributes:
        place: Where the row is, for messages.
        time: The middle of its dates.
        label: Its ages as they are written, or None if the file has no such column.
        ages: The age at which it begins, and any until which it goes. It is None if they cannot be read.
        is_planned: Whether it has yet to take place.
        is_in_part: Whether the row says that it was for only a part of the country.
        target: The people whom it was meant for.
        reached: The doses that it gave.
        coverage: The share of its target that it reached.
    """

    place: str
    time: float
    label: str | None
    ages: tuple[float, ...] | None
    is_planned: bool
    is_in_part: bool
    target: float
    reached: float
    coverage: float


def read_campaigns(
    path: Path | TextTable, options: CaseOptions, *, may_be_none: bool
) -> tuple[list[ListedRound], list[str]]:
    """Read the rows that `options` choose, in order of time, and say what had to be assumed. `column` is coverage."""
    table, reading = chosen_rows(path, options)
    names, texts = [fold(name) for name in table.header], [list(map(fold, cells)) for _, cells in table.rows]
    for column in (i for i, name in enumerate(names) if _COUNTRY.search(name)):
        if len(countries := list({fold(cell): cell for cell in table.cells(column) if cell}.values())) > 1:
            example = f"{table.header[column]}={countries[0]}"
            raise InputError(
                f"{table.name} lists {len(countries)} countries. Choose one with `where`, as in {example!r}."
            )
    states = [i for i, name in enumerate(names) if re.search(r"stat(us|ut)|estado|implement|done|planned", name)]
    kept = [
        row
        for row, cells in enumerate(texts)
        if not (is_total(cells[0]) or any(_CALLED_OFF.search(cells[i]) for i in states))
    ]
    times = _times(table := table.take(kept), reading)
    kept_too = np.flatnonzero(_is_within(times, options)).tolist()
    table, times, texts = table.take(kept_too), times[kept_too], [texts[kept[row]] for row in kept_too]
    if not table.rows and may_be_none:
        return [], []
    if not table.rows:
        raise InputError(f"{table.name} has no campaign that took place between `first` and `last`. Widen them.")
    target, reached, coverage = _numbers(table, reading)
    ages = max(
        (i for i, name in enumerate(names) if _AGES.search(name)), key=lambda i: mostly(table, i, _ages), default=None
    )
    rounds = [
        ListedRound(
            table.place(row),
            float(times[row]),
            None if ages is None else table.rows[row][1][ages],
            None if ages is None else _ages(table.rows[row][1][ages]),
            any(_PLANNED.search(cells[i]) for i in states),
            any(map(_IN_PART.fullmatch, cells)),
            *map(float, (target[row], reached[row], coverage[row])),
        )
        for row, cells in enumerate(texts)
    ]
    return sorted(rounds, key=lambda each: each.time), list(dict.fromkeys(reading.doubts))


def _ages(cell: str) -> tuple[float, ...] | None:
    """Read ages in completed months or years, so that 9-59 M ends on the fifth birthday. One age alone is unclear."""
    if (label := read_label(cell)) is None or label.high is None or (ages := ages_in(cell)) is None:
        return None
    return ages[:1] if ages[1] == math.inf else ages


def _times(table: TextTable, reading: Reading) -> np.ndarray:
    """Return the middle of each row's time, by the most exact of the clocks for which it has every cell."""
    options, times = reading.options, np.full(len(table.rows), np.nan)
    found = clocks(table) if options.time is None else []
    found = found or [choose_clock(table, options, None, reading.doubts)]
    found[1:1] = [Clock("date", found[0].columns[:1])] if found[0].form == "span" else []
    for clock in found:
        cells = zip(*(table.cells(column) for column in clock.columns), strict=True)
        if rows := [row for row, own in enumerate(cells) if np.isnan(times[row]) and not any(map(is_missing, own))]:
            one_day = {"interval": "1 day", "date_marks": "start"} if clock.names_days else {}
            timing = Reading(options.model_copy(update=one_day))
            read = read_times(table.take(rows), clock, timing)
            times[rows] = (read.start + read.end) / 2 if read.calendar else np.nan
            reading.doubts += [doubt for doubt in timing.doubts if "`interval`" not in doubt]
            if clock.form == "number" and read.calendar:
                reading.doubts.append(
                    f"{table.place(rows[0])}: {len(rows)} row(s) have only a year, and were put in its middle. Give "
                    "them dates if the season matters."
                )
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise InputError(f"{table.place(row)}: the campaign has no date. Give it one, or leave it out with `where`.")
    return times


def _is_within(times: np.ndarray, options: CaseOptions) -> np.ndarray:
    def ends(limit: datetime.date | float | None, otherwise: float) -> tuple[float, float]:
        if isinstance(limit, datetime.date):
            return decimal_year(limit.toordinal()), decimal_year(limit.toordinal() + 1)
        return (otherwise, otherwise) if limit is None else (limit, limit + (limit % 1 == 0))

    return (times >= ends(options.first, -np.inf)[0]) & (times < ends(options.last, np.inf)[1])


def _numbers(table: TextTable, reading: Reading) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the target, the doses and the coverage of each row. Any two of them give the third."""
    names = {i: fold(name) for i, name in enumerate(table.header) if any(map(is_number, table.cells(i)))}
    shares = [i for i, name in names.items() if _COVERAGE.search(name)]
    names = {i: name for i, name in names.items() if i not in shares}
    shares = sorted(shares, key=lambda i: "survey" in fold(table.header[i]))
    shares = shares if reading.options.column is None else [table.find(reading.options.column)]

    def first_of(columns: list[int]) -> np.ndarray:
        values = (
            column_values(table, columns[0], reading, adds_up=False) if columns else np.full(len(table.rows), np.nan)
        )
        for row in np.flatnonzero(values < 0)[:1]:
            raise InputError(
                f"{table.place(row, columns[0])}: it is below 0. Add it to `missing` if it stands for no data."
            )
        return values

    target = first_of([i for i, name in names.items() if _TARGET.search(name)])
    reached = first_of([i for i, name in names.items() if _REACHED.search(name) and not _TARGET.search(name)])
    reading.in_percent = False
    coverage, target = first_of(shares), np.where(target > 0, target, np.nan)
    if not reading.in_percent and np.any(coverage > 0) and np.median(coverage[coverage > 0]) > _HIGHEST_SHARE:
        coverage = coverage / 100
    coverage = np.where(np.isnan(coverage), reached / target, coverage)
    known = np.where(coverage > 0, coverage, np.nan)
    return (
        np.where(np.isnan(target), reached / known, target),
        np.where(np.isnan(reached), coverage * target, reached),
        coverage,
    )
