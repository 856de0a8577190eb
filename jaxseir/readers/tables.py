"""Find the table in a delimited file, a workbook or a DataFrame. Cells stay text; nothing is interpreted."""

import csv
import datetime
import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.errors import InputError, suggest
from jaxseir.readers.headers import (
    VALUE,
    Row,
    has_row_names,
    header_row,
    join_header,
    usual_width,
    without_repeated_headers,
)
from jaxseir.readers.text import decode, fold, printable, read_bytes
from jaxseir.readers.workbooks import DAY_ZERO, cell_text, is_workbook, read_workbook

if TYPE_CHECKING:
    import pandas as pd

    from jaxseir.readers.cases.options import CaseOptions

MAX_BYTES = 32_000_000
MAX_CELLS = 5_000_000
MAX_COLUMNS = 20_000

_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|##+\s*(?:[,;\t]|$))|//|%)")
_FOOTNOTE = re.compile(
    r"[*†‡©]|[(\[](?![\d.]+ ?,)|(?:sources?|(?:foot)?notes?|quelle|fuente|fonte)\b|[^\d:]+:( |$)", re.IGNORECASE
)
_SPACED = {" ": re.compile(r'"([^"]*)"|(\S+)'), "  ": re.compile(r'"([^"]*)"|(\S+(?: \S+)*)')}


@dataclass(frozen=True)
class TextTable:
    """Rows of text under a header, all of one width."""

    name: str
    header: list[str]
    rows: list[Row]
    title: str = ""
    separator: str = ""  # Empty for a workbook or a DataFrame.
    doubts: tuple[str, ...] = ()
    day_zero: datetime.date = DAY_ZERO  # Where a spreadsheet's day numbers count from.

    def cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def place(self, row: int, column: int | None = None) -> str:
        """Say where a row or a cell is, for the start of a message."""
        place = f"{self.name}, {'line' if self.separator else 'row'} {self.rows[row][0]}"
        return place if column is None else f"{place}, column {self.header[column]!r}"

    def take(self, rows: Iterable[int]) -> "TextTable":
        return replace(self, rows=[self.rows[row] for row in rows])

    def only(self, columns: list[int]) -> "TextTable":
        rows = [(line, [cells[i] for i in columns]) for line, cells in self.rows]
        return replace(self, header=[self.header[i] for i in columns], rows=rows)

    def besides(self, *columns: int) -> list[int]:
        """List all the other columns."""
        return sorted(set(range(len(self.header))).difference(columns))

    def find(self, name: str) -> int:
        """Return the one column of that name."""
        if len(found := self.find_all(name)) > 1:
            raise InputError(f"{self.name} has {len(found)} columns named {name!r}. Give each its own name.")
        return found[0]

    def find_all(self, name: str) -> list[int]:
        """Return the columns of that name; letter case and accents count only where they tell two apart."""
        found = [i for i, header in enumerate(self.header) if header == name]
        if not (found := found or [i for i, header in enumerate(self.header) if fold(header) == fold(name)]):
            raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.header)}")
        return found


def read_table(path: "Path | TextTable", options: "CaseOptions") -> TextTable:
    """Read the table in a file, without its titles, comments, empty rows and footnotes. A table stays as it is."""
    return path if isinstance(path, TextTable) else table_in(read_grid(path, options))


def table_in(grid: TextTable) -> TextTable:
    """Find the header among a file's rows, and make those below it as wide."""
    rows = grid.rows
    top = header_row(rows)
    header = list(rows[top][1]) if top >= 0 else []
    body = rows[top + 1 :]
    if top > 0 and grid.separator not in _SPACED:
        header = join_header(rows[top - 1][1], header)
    if top < 0:  # NumPy and gnuplot write the header as the last comment.
        comment = grid.header if len(grid.header) == len(rows[-1][1]) else []
        header = comment or [f"column {i + 1}" for i in range(len(rows[-1][1]))]
    else:
        body = without_repeated_headers(grid.name, rows[top][1], body)
    if not body:
        raise InputError(f"{grid.name} has a header but no rows of data. Check that it was saved whole.")
    if grid.separator in (*_SPACED, "\t") and has_row_names(header, body):
        header.insert(0, "")
    while len(header) > 1 and not header[-1]:
        header.pop()
    if not grid.separator:  # A spreadsheet's cells cannot slip into the next column.
        header += [""] * (max(len(cells) for _, cells in body) - len(header))
    check_size(grid.name, len(body), len(header))
    for line, cells in body:
        if any(cells[len(header) :]) or (grid.separator in _SPACED and len(cells) < len(header)):
            raise InputError(
                f"{grid.name}, line {line}: {len(cells)} cells, {cells[:8]}, under {len(header)} column "
                "names. Put quotes round a value that holds the separator, and write NA for a missing one."
            )
    return replace(
        grid,
        header=[printable(" ".join(name.split())) or f"column {i + 1}" for i, name in enumerate(header)],
        rows=[(line, cells[: len(header)] + [""] * (len(header) - len(cells))) for line, cells in body],
        title=" ".join([grid.title, *(cell for _, cells in rows[: max(top, 0)] for cell in cells)]),
    )


def read_grid(path: Path, options: "CaseOptions") -> TextTable:
    """Read a file's rows, ragged and with titles and header still among them. `header` is its last comment."""
    data, name = read_bytes(path, limit=MAX_BYTES), printable(str(path))
    if is_workbook(data):
        grid = _workbook(data, name, options)
    elif options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {options.sheet!r}. Remove `sheet`.")
    else:
        grid = _delimited(decode(data, name, options.encoding), name)
    rows, comments = [], []
    for line, cells in grid.rows:
        if any(cells) and not _COMMENT.match(cells[0]):
            rows.append((line, cells))
        elif any(cells) and not any(VALUE.match(cell) for _, above in rows[-1:] for cell in above):
            comments.append([cells[0].lstrip("#/% "), *cells[1:]])
    if not any(VALUE.match(cell) for _, cells in rows for cell in cells):
        raise InputError(f"{name} holds no rows of numbers. It should have a header with data below it.")
    width = usual_width(rows)
    del rows[_first_footnote(rows, width, grid.separator) :]
    last = comments[-1] if comments else []
    title = " ".join(cell for cells in comments for cell in cells)
    return replace(grid, header=last[1:] if len(last) > width and not last[0] else last, rows=rows, title=title)


def frame_table(frame: "pd.DataFrame | pd.Series") -> TextTable:
    """Turn a DataFrame into a table. An index that is more than row numbers gives columns too."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(f"Expected a path or a pandas DataFrame, not a {type(frame).__name__}.")
    frame = pd.DataFrame(frame)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    check_size("the DataFrame", *frame.shape)
    if frame.empty:
        raise InputError("The DataFrame is empty. Check the filter that made it.")
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [(i, [cell_text(value) for value in row]) for i, row in enumerate(values, 1)]
    header = [printable(cell_text(name)) for name in frame.columns]
    return TextTable("the DataFrame", header, [row for row in rows if any(row[1])])


def check_size(name: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS or columns > MAX_COLUMNS:
        raise InputError(
            f"{name} is too large: the limit is {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns. "
            "Keep only the part that is needed."
        )


def _workbook(data: bytes, name: str, options: "CaseOptions") -> TextTable:
    """Take the first sheet that holds a table, and a hidden one only if no other does."""
    sheets, day_zero = read_workbook(data, name, options.sheet, MAX_BYTES, functools.partial(check_size, name))
    size = {title: sum(_count_values(cells) > 1 for _, cells in sheet.rows) for title, sheet in sheets.items()}
    shown = [title for title, sheet in sheets.items() if not sheet.is_hidden]
    has_values = any(VALUE.match(cell) for title in shown for _, cells in sheets[title].rows[2:] for cell in cells)
    among = shown if has_values or (shown and not any(size.values())) else list(sheets)
    tables = [title for title in among if size[title] >= min(3, max(map(size.__getitem__, among)))]
    (rows, hidden, is_hidden), doubts = sheets[tables[0]], []
    if options.sheet is None and (len(tables) > 1 or is_hidden):
        sheet = "the hidden sheet" if is_hidden else "sheet"
        doubts.append(f"Read {sheet} {tables[0]!r}, the first of {tables}. Set `sheet` to choose.")
    if hidden and options.hidden is None:
        doubts.append(
            f"{len(hidden):,} row(s) are hidden, as by a filter, the first at row {min(hidden)}. They were read like "
            "the rest. Set `hidden` to 'skip' or 'read'."
        )
    rows = [row for row in rows if options.hidden != "skip" or row[0] not in hidden]
    return TextTable(name, [], rows, doubts=tuple(doubts), day_zero=day_zero)


def _delimited(text: str, name: str) -> TextTable:
    if re.match(r"\s*(?:<[?!a-zA-Z]|\{\s*\"|\[\s*[{\[])", text):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table. Download it as CSV or xlsx.")
    check_size(name, max(text.count(mark) for mark in ",;\t|\n"), 1)
    lines = text.split("\n")
    declared = re.match(r'"?sep=([,;\t|])', lines[0])
    if declared:
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    rows, size = [], 0
    try:
        for row in _split(lines, separator):
            rows.append(row)
            size += len(row[1])
            check_size(name, size, 1)
    except csv.Error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{name}, line {line}: a quote is not closed, or a cell is too long.") from None
    return TextTable(name, [], rows, separator=separator)


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    if separator in _SPACED:
        for number, line in enumerate(lines, 1):
            yield number, [quoted.strip() or bare for quoted, bare in _SPACED[separator].findall(line)]
        return
    # A quote in a comment must not swallow the lines below it.
    plain = (line.replace('"', "") if _COMMENT.match(line) else line for line in lines)
    reader = csv.reader((line + "\n" for line in plain), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        if reader.line_num > number and any(_swallows_rows(cell, separator) for cell in cells):
            raise csv.Error
        yield number, [cell.strip() for cell in cells]
        number = reader.line_num + 1


def _swallows_rows(cell: str, separator: str) -> bool:
    rows = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(_count_values(piece.strip('"') for piece in row) > 1 for row in rows)


def _count_values(cells: Iterable[str]) -> int:
    return sum(bool(VALUE.match(cell)) for cell in cells)


def _separator(lines: list[str]) -> str:
    """Find the separator that gives most lines one width. A comma must beat the others, as it marks decimals."""
    sample = [line[:20_000] for line in islice((x for x in lines if x.strip() and not _COMMENT.match(x)), 200)]

    def agreement(separator: str) -> float:
        try:
            rows = [cells for line in sample for _, cells in _split([line], separator)]
        except csv.Error:
            return 0
        if separator in _SPACED:
            rows = [row for row in rows if not any(re.search(r"[;|]|^,|,$|,.*,|\D,|,\D", c) for c in row)]
        [(width, count)] = Counter(len(row) for row in rows if len(row) > 1).most_common(1) or [(0, 0)]
        short = separator in (*_SPACED, "\t") and any(len(row) == width - 1 > 1 for row in rows[:1])
        return count + short  # R writes no name above its row names.

    aligned = ["  "] if 2 * sum("  " in line.strip() for line in sample) > len(sample) else []
    best = max(["\t", ";", "|", ",", *aligned, " "], key=agreement)
    # Between tabs, spaces are part of the names and the dates, though a title may make more lines agree on them.
    tabs = Counter(line.strip().count("\t") for line in sample)
    first = next((line.strip() for line in sample if "\t" in line.strip()), "")
    has_header = not all(map(VALUE.match, first.split("\t")[1:])) and 2 * tabs[first.count("\t")] > len(sample)
    return "\t" if best in _SPACED and has_header else best


def _first_footnote(rows: list[Row], width: int, separator: str) -> int:
    """Return where the notes below a table begin. One may hold anything, the separator too, if no data follow it."""
    first = len(rows)
    for index in range(len(rows) - 1, 1, -1):
        cells = rows[index][1]
        values = _count_values(cells)
        is_prose = len(cells) != width and not values and len(" ".join(cells).split()) > 3
        is_data = values > 1 or (values and len(cells) >= width - 1)
        if _is_footnote(cells, width, separator) or is_prose:
            first = index
        elif is_data or first < len(rows) or len(rows) - index > 20:
            break
    return first


def _is_footnote(cells: list[str], width: int, separator: str) -> bool:
    filled = [cell for cell in cells if cell]
    if _count_values(filled) > 1 and len(cells) == width:
        return False
    if len(cells) == 1 < width - 1 and not VALUE.match(cells[0]):
        return True
    words = len(" ".join(filled).split())
    prose = not VALUE.match(filled[0]) and words > 3 and (len(filled) == 1 or separator in _SPACED)
    return bool(_FOOTNOTE.match(filled[0])) or (prose and (len(filled) == 1 or len(cells) != width))
