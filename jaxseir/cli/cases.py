"""`jaxseir cases`: show how a case file is read."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from jaxseir.errors import InputError, InputWarning

if TYPE_CHECKING:
    from jaxseir.readers.cases import Cases

_Repeatable = Annotated[list[str] | None, Parameter(negative=(), allow_leading_hyphen=True)]


def cases(
    file: Path,
    /,
    *,
    column: str | None = None,
    time: _Repeatable = None,
    where: _Repeatable = None,
    time_unit: Literal["days", "weeks", "months", "years"] | None = None,
    date_marks: Literal["start", "end"] | None = None,
    first: str | None = None,
    last: str | None = None,
    interval: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    week_system: Literal["iso", "mmwr"] | None = None,
    year: int | None = None,
    year_starts: str | None = None,
    cumulative: Annotated[bool | None, Parameter(negative="--no-cumulative")] = None,
    line_list: Annotated[bool | None, Parameter(negative="--no-line-list")] = None,
    repeats: Literal["first", "last", "sum"] | None = None,
    negative: Literal["keep", "missing"] | None = None,
    empty: Literal["missing", "zero"] | None = None,
    dash: Literal["missing", "zero"] | None = None,
    missing: _Repeatable = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    hidden: Literal["read", "skip"] | None = None,
    encoding: str | None = None,
    json: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Check how a file of case counts is read, before a fit.

    Each option but --json is also a key of a scenario's fit section, with _ in place of -.

    Parameters
    ----------
    file
        A CSV, TSV or space-separated file, or an xlsx, xls or ods workbook.
    column
        The column of counts.
    time
        The column of times, or several: YEAR,WEEK.
    where
        Keep the rows with COLUMN=VALUE. Repeatable.
    time_unit
        What bare numbers in the time column count.
    date_marks
        Whether a date is the first or the last day of its row's interval.
    first
        The first date, year or number to keep.
    last
        The last date, year or number to keep.
    interval
        How long each row lasts, such as "7 days", or "between" for all the time up to its neighbour.
    date_order
        The order of day, month and year in dates such as 01/02/2024.
    week_system
        ISO weeks start on Monday, MMWR weeks on Sunday.
    year
        The first year, where the file gives none or only two digits.
    year_starts
        The month, by name or number, in which a year such as 2017-18 begins.
    cumulative
        Whether the counts are running totals.
    line_list
        Each row is one case. The rows are counted by day, or by --interval.
    repeats
        What to make of rows with the same time.
    negative
        What to make of a negative count, or of a running total that falls.
    empty
        What an empty cell means, and a day or week that has no row.
    dash
        What a dash means.
    missing
        A further value that stands for no data, such as -999. Repeatable.
    decimal
        The decimal mark.
    sheet
        The sheet of a workbook.
    hidden
        What to do with the rows of a workbook that are hidden, as by a filter.
    encoding
        The encoding of a text file, such as cp1250.
    json
        Print only the summary, as JSON.
    """
    options = {name: value for name, value in locals().items() if name not in ("file", "json")}

    from json import dumps

    from jaxseir.readers import cases as reader

    def flags(message: object) -> str:
        text = str(message).replace("Set `cumulative` to true or false", "Give --cumulative or --no-cumulative")
        for name in options:
            text = text.replace(f"`{name}`", f"--{name.replace('_', '-')}")
        return text

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            series = reader.cases(file, **options)
        except InputError as error:
            raise InputError(flags(error)) from None
        finally:
            for warning in caught:
                print(f"warning: {flags(warning.message)}", file=sys.stderr)
    print(dumps(series.summary(), indent=2, allow_nan=False) if json else _account(series))


def _account(series: "Cases") -> str:
    from jaxseir.readers.cases.result import end_rows

    summary = series.summary()
    lines = [f"{name:<14}{summary[name]}" for name in ("column", "observations", "missing", "total", "first", "last")]
    lines += [f"{name:<14}{summary[name]}" for name in ("absent", "repeated", "negative") if summary[name]]
    table = ["{:<14}{:>14}{:>14}{:>12}".format(*row).rstrip() for row in end_rows(series)]
    return "\n".join([*lines, "", *series.notes, "", *table])
