"""Leave out the rows of a table that are no observations: totals, remarks and padding."""

from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import Clock, is_year, refuse_formulas
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_missing, is_number, read_numbers, whole_number
from jaxseir.readers.cases.periods import period_number, weeks_in
from jaxseir.readers.cases.words import is_total
from jaxseir.readers.tables import TextTable

MAX_ROWS = 250_000


def timed_rows(table: TextTable, clock: Clock, column: int | None, reading: Reading) -> TextTable:
    """Return the table without totals, and without rows that have no time. A line list has no `column` of counts."""
    if len(table.rows) > MAX_ROWS and column is not None:
        raise InputError(
            f"{table.name}: {len(table.rows):,} rows are too many for one series; the limit is {MAX_ROWS:,}. "
            "Choose one series with `where`."
        )
    refuse_formulas(table, clock.columns)
    kept: list[int] = []
    totals, worded, undated = [], [], []
    for row, (_, cells) in enumerate(table.rows):
        time, value = [cells[i] for i in clock.columns], "1" if column is None else cells[column]
        timeless = not any(c.isdigit() for c in "".join(time)) and not period_number(time[-1], "months")
        if any(map(is_total, time)) or (not time[-1] and any(map(is_total, cells))):
            totals.append(row)
        elif is_missing(time[-1]) and is_number(value):
            undated.append(row)
        elif not (timeless and not is_number(value)):
            kept.append(row)
        elif not is_missing(value):
            worded.append(row)
    if inside := [row for row in worded if kept and kept[0] < row < kept[-1]]:
        raise InputError(
            f"{table.place(inside[0])}: {table.rows[inside[0]][1][:6]} looks like the header of another table. "
            "Save the table that you need as a file of its own."
        )
    time_name = table.header[clock.columns[-1]]
    if not kept or (column is not None and len(undated) >= len(kept)):
        raise InputError(f"{table.name}: most rows have no time in {time_name!r}. Fill them in, or set `time`.")
    if totals:
        reading.notes.append(f"Left out {len(totals)} row(s) of totals, the first at line {table.rows[totals[0]][0]}.")
        reading.stated_totals += [] if column is None else stated_totals(table.take(totals), column, reading)
    if undated:
        reading.doubts.append(
            f"{table.place(undated[0])}: there is no time in {time_name!r}. "
            f"{len(undated):,} such row(s) were left out; give them their times to count them."
        )
    table = table.take(kept)
    return _without_padding(table, clock, column, reading) if clock.form == "weeks" and column is not None else table


def stated_totals(table: TextTable, column: int, reading: Reading) -> list[float]:
    """Return what a column of totals may say that the whole is: their sum, or the last of them."""
    cells = [cell for cell in table.cells(column) if is_number(cell)]
    try:
        values = read_numbers(
            cells, str, separator=table.separator, doubts=[], decimal=reading.options.decimal, counts=True
        )
    except InputError:
        return []
    return [values.sum(), values[-1]] if cells else []


def _without_padding(table: TextTable, clock: Clock, column: int, reading: Reading) -> TextTable:
    """Leave out the empty week 53 that a grid of weeks by years has in the years without such a week."""
    if len(clock.columns) == 1:
        return table
    year, week = clock.columns
    years = {
        row: whole_number(cells[year]) or 0
        for row, (_, cells) in enumerate(table.rows)
        if period_number(cells[week], "weeks") == 53 and is_year(cells[year])
    }
    blank = {row for row in years if is_missing(table.rows[row][1][column])}
    systems = [reading.options.week_system] if reading.options.week_system else ["iso", "mmwr"]
    misfits = [{row for row in years if weeks_in(years[row], system) < 53} for system in systems]
    padding = min((rows for rows in misfits if rows <= blank), key=len, default=set())
    if padding and all(rows <= blank for rows in misfits):
        padding = set().union(*misfits)  # Empty cells must not pass for evidence of either system.
    return table.take([row for row in range(len(table.rows)) if row not in padding] or [0])
