"""A covariate over calendar time, such as births or coverage. The case reader reads it, with any of its options."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.errors import InputError
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.read import read_series
from jaxseir.readers.tables import TextTable, read_table

PerRow = Float[np.ndarray, " row"]


class Covariate(NamedTuple):
    """The rows of a covariate that have a value, in order of time.

    Attributes:
        times: The decimal years from which each holds.
        lengths: The years that each covers.
        values: The numbers, divided by those of `per` if that was given.
        labels: The time of each, as text.
        in_percent: Whether the file wrote percentages, which have become shares.
        description: The name of their column, and any words that all their rows share.
        doubts: What had to be assumed.
        doubts_about_lengths: What had to be assumed of the `lengths` alone.
    """

    times: PerRow
    lengths: PerRow
    values: PerRow
    labels: list[str]
    in_percent: bool
    description: str
    doubts: list[str]
    doubts_about_lengths: list[str]


def read_covariate(path: Path | TextTable, options: CaseOptions, per: str | None, *, per_row: bool) -> Covariate:
    """Read the series that `options` choose. Rows without a value are left out, so the value before them holds on.

    With `per_row`, each value counts what happened within its row.
    """
    table = read_table(path, options)
    reading = Reading(options, doubts=list(table.doubts), covariate=True, per_row=per_row)
    series = read_series(table, reading)
    known = np.flatnonzero(~np.isnan(series.count))
    if not len(known):
        raise InputError(f"{table.name}: no value of {series.column!r} lies between `first` and `last`. Widen them.")
    times, values, doubts = series.start[known], series.count[known], list(series.warnings)
    if len(inside := known[0] + np.flatnonzero(np.isnan(series.count[known[0] : known[-1]]))):
        doubts.append(
            f"{len(inside)} value(s) of {series.column!r} are missing, the first at {series.labels[inside[0]]}, and "
            "their rows were left out. Fill them in, or set `empty` to 'zero' if that is what they are."
        )
    if per is not None:
        values = values / _divisors(table, reading, per, times, doubts)
    about_lengths = [doubt for doubt in doubts if "Set `interval`" in doubt]
    others = [doubt for doubt in dict.fromkeys(doubts) if doubt not in about_lengths]
    lengths, labels = (series.end - series.start)[known], [series.labels[row] for row in known]
    return Covariate(times, lengths, values, labels, reading.in_percent, reading.description, others, about_lengths)


def _divisors(table: TextTable, reading: Reading, per: str, times: PerRow, doubts: list[str]) -> PerRow:
    """Read the column `per` at some times. A population is often given less often than its births."""
    options = reading.options.model_copy(update={"column": per, "cumulative": None, "empty": "missing"})
    series = read_series(table, replace(reading, options=options, doubts=[]))
    known = ~np.isnan(series.count)
    if not known.any() or (series.count == 0).any():
        row = int(np.argmax(series.count == 0))
        raise InputError(
            f"{table.name}: {per!r} is 0 or missing at {series.labels[row]}, so it cannot divide. Correct it."
        )
    doubts += series.warnings
    if not reading.options.cumulative and not np.isin(times, series.start[known]).all():
        doubts.append(f"{per!r} has no value in some rows, and was interpolated there. Fill them in to be sure.")
    return np.interp(times, series.start[known], series.count[known])
