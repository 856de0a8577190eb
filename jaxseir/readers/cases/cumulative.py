"""Running totals: recognise them, and turn them into the new cases between one report and the next."""

from dataclasses import replace
from pathlib import PurePath

import numpy as np

from jaxseir.errors import InputError
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.series import Series
from jaxseir.readers.cases.words import says_cumulative
from jaxseir.readers.tables import TextTable


def is_cumulative(series: Series, table: TextTable, column: int, reading: Reading) -> bool:
    """Decide whether the counts are running totals. Rising does not prove it, since an outbreak's counts rise too."""
    name, named = table.header[column], says_cumulative(reading.description)
    if reading.options.cumulative is not None or (reading.covariate and not named):
        return bool(reading.options.cumulative)
    if reading.covariate:  # A cumulative coverage is wanted as it stands.
        reading.doubts.append(
            f"{name!r} may be a running total, but was read as it stands. Set `cumulative` to true or false."
        )
        return False
    values = series.count[~np.isnan(series.count)]
    if not len(values):
        return named
    steps = np.diff(values)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if named and falls <= rises / 2:
        return True
    rising = falls <= 0.15 * len(steps) and values[-1] >= 0.8 * values.max()
    # A title speaks for every column, unless the header says which of them are meant.
    titled = says_cumulative(f"{table.title} {PurePath(table.name).stem}")
    titled = titled and not any(map(says_cumulative, table.header))
    if rising and titled:
        reading.doubts.append(
            f"{name!r} was read as a running total: it hardly ever falls, and the file's name or title says "
            "cumulative. Set `cumulative` to true or false."
        )
        return True
    if named or titled or (rising and rises >= max(5, 2 * falls)):
        reading.doubts.append(
            f"{name!r} may be a cumulative count ({rises} rises, {falls} falls, ending at {values[-1]:.12g}), "
            "but was read as new cases in each row. Set `cumulative` to true or false."
        )
    return False


def differences(series: Series, calendar: bool, reading: Reading) -> tuple[Series, int]:
    """Return the new cases since the report before, and the row of the first report, which has no known start.

    After missing reports, the next one covers all the time since the last that is known, so no case is lost.
    """
    known = np.flatnonzero(~np.isnan(series.reported))
    if not len(known):
        raise InputError("No running total is left once rows are joined or left out. Check `repeats` and `where`.")
    totals = series.reported[known]
    new_year = np.diff(np.floor(series.stamp[known])) > 0
    falls_back = totals[1:] <= totals[:-1] / 2
    yearly = calendar and np.any(new_year & (totals[:-1] > 0)) and np.all(falls_back[new_year])
    restarts = np.append(False, new_year & yearly)
    if yearly:
        reading.notes.append("The running total starts again each year.")
    if reading.options.negative == "missing":
        runs = np.split(totals, np.flatnonzero(restarts))
        lowest_ahead = np.concatenate([np.minimum.accumulate(run[::-1])[::-1] for run in runs])
        stands = totals <= lowest_ahead
        run = np.cumsum(restarts)[stands]
        known, totals, restarts = known[stands], totals[stands], np.append(False, np.diff(run) > 0)
        reading.notes.append(f"Left out {np.sum(~stands)} report(s) that a later, lower total overrules.")

    start = np.append(series.start[0], series.end[:-1])
    start[known[1:]] = series.end[known[:-1]]
    count = np.full(len(start), np.nan)
    count[known[1:]] = np.diff(totals)
    for row in known[restarts]:
        # The year's count began at the edge of a row that is nearest to New Year, or else at New Year.
        year = np.floor(series.stamp[row])
        edge = series.start[np.abs(series.start - year).argmin()]
        start[row], count[row] = edge if abs(edge - year) < 4 / 365 else year, series.reported[row]

    reading.notes.append(
        f"The counts are cumulative and end at {totals[-1]:.12g}. Each row has the rise since the report "
        f"before; the first report, {totals[0]:.12g}, has no known start and so no count."
    )
    if np.any(count < 0) and reading.options.negative is None:
        reading.doubts.append(
            f"The cumulative count falls {np.sum(count < 0)} time(s), first at {series.label[count < 0][0]}, "
            "which gives negative counts. Set `negative` to 'keep', or to 'missing' to leave out the reports "
            "that a later one overrules."
        )
    return replace(series, start=start, count=count), int(known[0])
