"""A series of case counts, as it was understood."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.display import Card, Rows
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import pandas as pd

#: How many rows are shown at each end of a long series.
_ENDS = 3


@dataclass(frozen=True, eq=False)
class Cases:
    """One series in order of time. The arrays are read-only, and times are in years.

    Attributes:
        start: When each row's interval begins. Row i counts the cases from `start[i]` until just before `end[i]`.
        end: When each row's interval ends. An absent row leaves a gap before the next start.
        time: The instant that each row stands for, if it is a reading of prevalence.
        count: The cases in each row. It is NaN where nothing is known.
        reported: The numbers in the file. They differ from `count` only where they are running totals.
        labels: Each row's time as text, such as 1950-01-06, 2015-W01, 2011-03 or 14.
        calendar: Whether times are decimal years of the calendar, and not time since an origin.
        cumulative: Whether the file holds running totals.
        column: The column that the counts come from.
        notes: What was understood about the file, in words.
        warnings: What had to be assumed, each with the option that settles it.
    """

    start: np.ndarray = field(repr=False)
    end: np.ndarray = field(repr=False)
    time: np.ndarray = field(repr=False)
    count: np.ndarray = field(repr=False)
    reported: np.ndarray = field(repr=False)
    labels: tuple[str, ...] = field(repr=False)
    calendar: bool
    cumulative: bool
    column: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _opening: float = field(default=0.0, repr=False)  # The first running total, which no interval holds.

    def __post_init__(self) -> None:
        for array in (self.start, self.end, self.time, self.count, self.reported):
            array.setflags(write=False)

    def __len__(self) -> int:
        return len(self.count)

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        found = self.summary()
        title = f"Cases in the column {self.column}: {found['total']:,} in {len(self):,} rows"
        gaps = [f"{found[name]:,} {name}" for name in ("missing", "absent", "repeated", "negative") if found[name]]
        sentences = [f"Of the rows, there are {', '.join(gaps)}."] if gaps else []
        sentences += [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        return Card(title, {"The first and last rows": end_rows(self)}, sentences)

    def summary(self) -> Summary:
        """Return the main figures, fit for strict JSON."""
        lengths, gaps = self.end - self.start, self.start[1:] - np.maximum.accumulate(self.end)[:-1]
        return {
            "observations": len(self),
            "missing": int(np.isnan(self.reported).sum()),
            "total": _number(np.nansum(self.count) + self._opening),
            "first": _label(self.labels[0]),
            "last": _label(self.labels[-1]),
            "absent": int(np.round(gaps.clip(0) / np.median(lengths)).sum()),
            "repeated": int(np.sum((np.diff(self.start) == 0) & (np.diff(self.end) == 0))),
            "negative": int(np.sum(self.count < 0)),
            "start": float(self.start.min()),
            "end": float(self.end.max()),
            "calendar": self.calendar,
            "cumulative": self.cumulative,
            "column": self.column,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def to_dataframe(self) -> "pd.DataFrame":
        """Return one row per observation: `label`, `start`, `end`, `time`, `count` and `reported`."""
        import pandas as pd

        names = ("start", "end", "time", "count", "reported")
        return pd.DataFrame({"label": self.labels} | {name: getattr(self, name) for name in names})


def end_rows(series: Cases) -> Rows:
    """Return a table of the first rows and the last."""
    size = len(series)
    rows = [
        [
            series.labels[i],
            f"{series.start[i]:.5f}",
            f"{series.end[i]:.5f}",
            f"{series.count[i]:.10g}".replace("nan", "missing"),
        ]
        for i in (range(size) if size <= 2 * _ENDS + 1 else (*range(_ENDS), *range(size - _ENDS, size)))
    ]
    rows[_ENDS:_ENDS] = [["...", "", "", ""]] if len(rows) < size else []
    return [["row", "start (years)", "end (years)", "count"], *rows]


def _number(value: float) -> int | float:
    return int(value) if value % 1 == 0 else float(value)


def _label(text: str) -> str | float:
    try:
        return _number(float(text))
    except ValueError:
        return text
