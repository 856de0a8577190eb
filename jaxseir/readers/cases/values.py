"""The numbers of any table, whether of cases, rates, people or contacts: what a cell means, and rows that repeat."""

from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import mostly
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_number, plain, read_numbers
from jaxseir.readers.cases.words import is_total
from jaxseir.readers.tables import TextTable
from jaxseir.readers.text import fold
from jaxseir.readers.workbooks import Merged

#: A total may differ from the sum of its rounded parts by the first share, and by the second if some are unlisted.
ROUNDING, _UNLISTED = 0.005, 0.05
#: Below this, a number may well equal the sum of others by chance.
_BY_CHANCE = 20
_MOST_SERIES = 2000


def read_values(
    cells: Sequence[str], place: Callable[[int], str], table: TextTable, reading: Reading, *, adds_up: bool
) -> np.ndarray:
    """Read some cells of a table as the options say, with NaN for a missing one. A percentage becomes a share.

    `adds_up` says that the values are counts or people, so that one of them cannot stand in several rows.
    """
    options, texts = reading.options, [plain(cell) for cell in cells]
    for row in (row for row, cell in enumerate(cells) if adds_up and isinstance(cell, Merged)):
        raise InputError(
            f"{place(row)}: {cells[row][:60]!r} is merged across several rows, so it is not known how much belongs to "
            "each. Give each row its own number, or make them one row."
        )
    zeros = {"": options.empty, "-": options.dash}
    missing = {plain(text).casefold() for text in options.missing or ()}
    texts = [
        "0" if zeros.get(text) == "zero" else "" if {text.casefold(), text.removesuffix(".0")} & missing else text
        for text in texts
    ]
    is_percentage = np.array([text.endswith("%") for text in texts], bool)
    values = read_numbers(
        [text.removesuffix("%").rstrip() for text in texts],
        place,
        separator=table.separator,
        doubts=reading.doubts,
        decimal=options.decimal,
        counts=adds_up and not reading.covariate and not is_percentage.any(),
    )
    reading.in_percent = bool(is_percentage.any())
    # In a text file the sign may be written only once. In a workbook, a cell without it holds the share itself.
    return values / np.where(is_percentage | (reading.in_percent and bool(table.separator)), 100, 1)


def column_values(table: TextTable, column: int, reading: Reading, *, adds_up: bool) -> np.ndarray:
    """Read one column; see `read_values`."""
    return read_values(table.cells(column), lambda row: table.place(row, column), table, reading, adds_up=adds_up)


def numeric_columns(table: TextTable, keys: Iterable[int]) -> list[int]:
    """List the columns of numbers besides the `keys`. A first column may only number the rows, so others go first."""
    numeric = [i for i in table.besides(*keys) if mostly(table, i, is_number)]
    return [i for i in numeric if i > 0] or numeric


def chosen_column(table: TextTable, numeric: list[int], name: str | None, what: str) -> int:
    """Return the column of this `name`, or else the only `numeric` one. `what` says what it should hold."""
    if name is None and len(numeric) != 1:
        raise InputError(f"{table.name}: set `column` to the one with the {what}, among {table.header[:20]}.")
    return numeric[0] if name is None else table.find(name)


def joined(
    table: TextTable, keys: Sequence[Hashable], values: np.ndarray, read: Iterable[int], reading: Reading
) -> dict[Hashable, float]:
    """Return one value for each key, by joining the rows that share it as `repeats` says.

    `read` are the columns that the keys and the values come from.
    """
    how, rows = reading.options.repeats, dict[Hashable, list[int]]()
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    if repeated := next((own for own in rows.values() if own[1:]), None):
        others = table.besides(*read)
        if how is None:
            raise InputError(_several_rows(table, repeated, others))
        if how == "sum":
            check_for_totals(table, keys, values, others, reading)
    kept = {"sum": slice(None), "last": slice(-1, None)}.get(str(how), slice(1))
    return {key: float(values[own[kept]].sum()) for key, own in rows.items()}


def _several_rows(table: TextTable, rows: list[int], others: list[int]) -> str:
    some, lines = table.take(rows), [table.rows[row][0] for row in rows[:2]]
    differing = [i for i in others if len(set(some.cells(i))) > 1]
    start = f"{table.name} has {len(rows)} rows for the same thing, more than once from line {lines[0]} to {lines[1]}."
    if not differing:
        return f"{start} Set `repeats` to 'first', 'last' or 'sum'."
    column = min(differing, key=lambda i: len(set(table.cells(i))))
    example = f"{table.header[column]}={some.cells(column)[0]}"
    return f"{start} Choose one {table.header[column]!r} with `where`, as in {example!r}, or set `repeats` to 'sum'."


def check_for_totals(
    table: TextTable, keys: Sequence[Hashable], values: np.ndarray, columns: Iterable[int], reading: Reading
) -> None:
    """Refuse to add up the rows of each key if, by one of the `columns`, some are the total of others.

    A total is known by its name or by its numbers. It only draws a warning if it is not exact, or if `where` names it.
    """
    at = np.unique(list(map(repr, keys)), return_inverse=True)[1]
    chosen = set(map(fold, reading.options.where or ()))
    for column in columns:
        number = {label: i for i, label in enumerate(dict.fromkeys(table.cells(column)))}
        own = np.array([number[label] for label in table.cells(column)])
        if not 1 < len(number) <= _MOST_SERIES or len(set(zip(own, at, strict=True))) == at.max() + 1:
            continue
        if len(number) * (at.max() + 1) > 20 * len(keys):  # It is no list of series, which would share their keys.
            continue
        np.add.at(series := np.zeros((len(number), at.max() + 1)), (own, at), np.nan_to_num(values))
        name, labels = table.header[column], list(number)
        named = next((label for label in labels if is_total(label)), None)
        found, is_exact = (labels.index(named), True) if named else _total_among(series)
        if found is None:
            continue
        text = f"{labels[found]!r} in {name!r} {'is' if is_exact else 'is nearly'} the total of other rows, so a sum"
        remedy = f"Choose the rows with `where`, as in {f'{name}={labels[found]}'!r}."
        if is_exact and (named or fold(name) not in chosen):
            raise InputError(f"{table.name}: {text} would count twice. {remedy}")
        reading.doubts.append(f"{text} may count twice. {remedy}")


def _total_among(series: Float[np.ndarray, "series key"]) -> tuple[int | None, bool]:
    """Find a series that is the sum of all the others, or of several next to it, and say whether it is exactly so."""
    sizes, running = series.sum(axis=1), np.vstack([0 * series[0], np.cumsum(series, axis=0)])
    largest, ends = int(sizes.argmax()), running.sum(axis=1)
    if np.count_nonzero(sizes) < 3 or sizes[largest] < _BY_CHANCE:
        return None, False
    others = running[-1] - series[largest]
    levels = max(round(others.sum() / sizes[largest]), 1)  # The others may be regions, and their districts again.
    error = np.abs(others / levels - series[largest]).sum() / sizes[largest]
    is_largest_by_far = np.sort(sizes)[-2] < (1 - _UNLISTED) * sizes[largest]
    if error <= ROUNDING and (levels == 1 or is_largest_by_far):
        return largest, True
    for one in np.flatnonzero(sizes >= _BY_CHANCE) if series.shape[1] > 2 else ():
        for edge in (one, one + 1):
            for far in np.flatnonzero(np.abs(np.abs(ends - ends[edge]) - sizes[one]) < 1e-9 * sizes[one]):
                is_a_run = far < one - 1 if edge == one else far > one + 2
                parts = sizes[min(far, edge) : max(far, edge)]
                if (
                    is_a_run
                    and np.count_nonzero(parts) > 1
                    and np.allclose(np.abs(running[far] - running[edge]), series[one])
                ):
                    return int(one), True
    return (largest, False) if error <= _UNLISTED and levels == 1 else (None, False)
