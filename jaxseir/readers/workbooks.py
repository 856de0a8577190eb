"""The sheets of an xlsx, xls or ods workbook, as the rows of text that a reader of them would see.

A merged cell is repeated in each of its rows, and a percentage is written as it is shown. A formula that was never
calculated is given as its own text, so that it cannot pass for an empty cell or for 0.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from jaxseir.errors import InputError, suggest
from jaxseir.readers.text import fold

#: The day that a spreadsheet numbers 0, and the one in a workbook that counts from 1904.
DAY_ZERO, _DAY_ZERO_1904 = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TABLE, _OFFICE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("table", "office", "text", "style")
)
#: No spreadsheet has more columns, so a longer repeat only pads a row.
_WIDEST = 20_000
#: Strict Open XML is the usual kind under other names for its namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


class Merged(str):
    """The text of a merged cell, in a row below its first."""


class _Row(NamedTuple):
    """`spans` gives the number of rows of each merged cell that begins in this row, by column."""

    number: int
    values: list[object]
    is_hidden: bool
    spans: dict[int, int]


class _Book(NamedTuple):
    sheets: dict[str, Callable[[], Iterable[_Row]]]
    hidden: set[str]
    day_zero: datetime.date


class Sheet(NamedTuple):
    """The numbered rows that hold anything, the numbers of those that are hidden, and whether the sheet itself is."""

    rows: list[tuple[int, list[str]]]
    hidden_rows: set[int]
    is_hidden: bool


class Workbook(NamedTuple):
    """The sheets by name, and the date of the day number 0."""

    sheets: dict[str, Sheet]
    day_zero: datetime.date


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_workbook(
    data: bytes, name: str, sheet: str | None, most_bytes: int, check_size: Callable[[int, int], None]
) -> Workbook:
    """Read one `sheet`, or all of them. `check_size` is told the rows and columns as they grow."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and other things that hold no data.
            book = _xls(data) if data.startswith(_OLD_OFFICE) else _zipped(data, name, most_bytes, check_size)
            titles = [title for title in book.sheets if sheet is None or fold(title) == fold(sheet)]
            sheets = {title: _sheet(book.sheets[title](), check_size, title in book.hidden) for title in titles}
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the libraries that read it.
        raise InputError(
            f"{name} is not a readable xlsx, xls or ods workbook. Save it again, without a password, or as CSV."
        ) from error
    if not sheets:
        raise InputError(f"{name} has no sheet {sheet or 'of cells'!r}. {suggest(sheet, book.sheets)}")
    return Workbook(sheets, book.day_zero)


def cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(float(value))
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 might pass for 1234.
    return "" if value is None else str(value).strip()


def _sheet(rows: Iterable[_Row], check_size: Callable[[int, int], None], is_hidden: bool) -> Sheet:
    found, merged = Sheet([], set(), is_hidden), dict[int, tuple[int, Merged]]()
    for number, values, row_is_hidden, spans in rows:
        cells = list(map(cell_text, values))
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            continue
        merged = {column: (end, text) for column, (end, text) in merged.items() if number < end}
        cells += [""] * (max(merged, default=0) + 1 - len(cells))
        for column, (_, text) in merged.items():
            cells[column] = text
        merged |= {i: (number + span, Merged(cells[i])) for i, span in spans.items() if i < len(cells) and cells[i]}
        found.rows.append((number, cells))
        found.hidden_rows.update([number] if row_is_hidden else [])
        check_size(len(found.rows), len(cells))
    return found


def _as_shown(value: object, number_format: str | None) -> object:
    """Write a number as a percentage if its format does. A sign in quotes, or after a backslash, is only a label."""
    is_percentage = "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")
    if is_percentage and isinstance(value, int | float):
        return f"{cell_text(float(f'{100 * value:.14g}'))}%"
    return value


def _zipped(data: bytes, name: str, most_bytes: int, check_size: Callable[[int, int], None]) -> _Book:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > most_bytes:
            raise InputError(
                f"{name} is too large: the limit is {most_bytes:,} bytes once unpacked. "
                "Save the sheet that is needed as CSV."
            )
        if "content.xml" in archive.namelist():
            return _ods(ElementTree.fromstring(archive.read("content.xml")))
        parts = {member: archive.read(member) for member in archive.namelist()}
    return _xlsx(
        {member: _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", part) for member, part in parts.items()},
        check_size,
    )


def _xlsx(parts: dict[str, bytes], check_size: Callable[[int, int], None]) -> _Book:
    import openpyxl
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(whole := io.BytesIO(), "w") as archive:
        for member, part in parts.items():
            archive.writestr(member, re.sub(rb' conformance="strict"', b"", part))
    stored = openpyxl.load_workbook(whole, read_only=True, data_only=True)
    has_formulas = any(
        re.search(rb"<(?:\w+:)?f[ >]", part) for member, part in parts.items() if "worksheets/" in member
    )
    written = openpyxl.load_workbook(whole, read_only=True) if has_formulas else stored
    # A program that cannot calculate stores 0 for each formula, and asks for the whole workbook to be calculated.
    is_stale = any(
        re.search(rb'fullCalcOnLoad="(?:1|true)"', part) for name, part in parts.items() if "workbook" in name
    )

    def rows(title: str) -> Iterator[_Row]:
        # Reading row by row, openpyxl gives neither merged cells nor hidden rows.
        xml, spans = parts[stored[title]._worksheet_path.lstrip("/")], dict[int, dict[int, int]]()  # noqa: SLF001
        for cells in re.findall(rb'<(?:\w+:)?mergeCell [^>]*?ref="(\w+:\w+)"', xml):
            column, first, _, last = range_boundaries(cells.decode())
            spans.setdefault(first, {})[column - 1] = last - first + 1
        tags = re.findall(rb'<(?:\w+:)?row [^>]*?hidden="(?:1|true)"[^>]*>', xml)
        hidden = {int(found[1]) for tag in tags if (found := re.search(rb'\br="(\d+)"', tag))}
        calculated = re.search(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^>]*/>)\s*<(?:\w+:)?v>(?!0?<)", xml)
        unknown, scanned = (None, 0) if is_stale and not calculated else (None,), 0
        for page in (stored[title], written[title]):
            page.reset_dimensions()  # Some programs record a wrong size, which would cut the sheet short.
        formulas = written[title].iter_rows() if has_formulas else None
        for number, row in enumerate(stored[title].iter_rows(), 1):
            values, scanned = [], scanned + len(row)
            check_size(scanned // 10, 1)
            for cell, other in zip(row, next(formulas) if formulas else row, strict=True):
                is_unknown = cell.value in unknown or _is_day_0(cell.value, unknown)
                # A formula that gave empty text is stored with the type of text.
                if other.data_type == "f" and cell.data_type in "nd" and is_unknown:
                    values.append(getattr(other.value, "text", other.value))
                else:
                    values.append(None if cell.value is None else _as_shown(cell.value, cell.number_format))
            if values:
                yield _Row(number, values, number in hidden, spans.get(number, {}))

    sheets = {page.title: lambda title=page.title: rows(title) for page in stored.worksheets}
    hidden = {page.title for page in stored.worksheets if page.sheet_state != "visible"}
    return _Book(sheets, hidden, stored.epoch.date())  # type: ignore[arg-type]


def _is_day_0(value: object, unknown: tuple[object, ...]) -> bool:
    """In the format of a date, a stored 0 is read as midnight."""
    return 0 in unknown and value == datetime.time()


def _xls(data: bytes) -> _Book:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _as_shown(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(page: xlrd.sheet.Sheet) -> Iterator[_Row]:
        spans = dict[int, dict[int, int]]()
        for first, end, column, _ in page.merged_cells:
            spans.setdefault(first, {})[column] = end - first
        for i, row in enumerate(page.get_rows()):
            is_hidden = i in page.rowinfo_map and bool(page.rowinfo_map[i].hidden)
            yield _Row(i + 1, list(map(value, row)), is_hidden, spans.get(i, {}))

    sheets = {page.name: lambda page=page: rows(page) for page in book.sheets()}
    hidden = {page.name for page in book.sheets() if page.visibility}
    return _Book(sheets, hidden, _DAY_ZERO_1904 if book.datemode else DAY_ZERO)  # type: ignore[arg-type]


def _ods(content: ElementTree.Element) -> _Book:
    def value(cell: ElementTree.Element) -> object:
        if number := cell.get(f"{_OFFICE}value"):
            return _as_shown(float(number), "%" if cell.get(f"{_OFFICE}value-type") == "percentage" else None)
        text = " ".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
        formula = "" if cell.get(f"{_OFFICE}value-type") or len(cell) else cell.get(f"{_TABLE}formula", "")
        return cell.get(f"{_OFFICE}date-value", "")[:10] or text or formula.removeprefix("of:")

    def rows(page: ElementTree.Element) -> Iterator[_Row]:
        number = 1
        for row in page.iter(f"{_TABLE}table-row"):
            cells, spans = list[object](), dict[int, int]()
            for cell in row:
                spans[len(cells)] = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
                cells += [value(cell)] * min(int(cell.get(f"{_TABLE}number-columns-repeated", 1)), _WIDEST)
                del cells[_WIDEST + 1 :]
            while cells and cells[-1] == "":
                cells.pop()
            repeats = int(row.get(f"{_TABLE}number-rows-repeated", 1))
            is_hidden = row.get(f"{_TABLE}visibility", "visible") != "visible"
            for again in range(repeats if cells else 0):  # A sheet ends in a million empty rows.
                yield _Row(number + again, cells, is_hidden, spans)
            number += repeats

    for space in content.iter(f"{_TEXT}s"):
        space.text = " "
    pages = {page.get(f"{_TABLE}name", ""): page for page in content.iter(f"{_TABLE}table")}
    unshown = {
        style.get(f"{_STYLE}name")
        for style in content.iter(f"{_STYLE}style")
        if any(part.get(f"{_TABLE}display") == "false" for part in style)
    }
    hidden = {title for title, page in pages.items() if page.get(f"{_TABLE}style-name", "") in unshown}
    zeros = [each.get(f"{_TABLE}date-value") for each in content.iter(f"{_TABLE}null-date")]
    day_zero = datetime.date.fromisoformat(zeros[0][:10]) if zeros and zeros[0] else DAY_ZERO
    return _Book({title: lambda page=page: rows(page) for title, page in pages.items()}, hidden, day_zero)  # type: ignore[misc]
