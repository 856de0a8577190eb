"""The sheets of an xlsx, xls or ods workbook, as rows of text.

A formula whose value was never stored is given as its own text, so that it cannot pass for an empty cell.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from jaxseir.errors import InputError, suggest
from jaxseir.readers.text import fold

#: The day that a spreadsheet numbers 0, and the one in a workbook that counts from 1904.
DAY_ZERO, _DAY_ZERO_1904 = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("table", "office", "text")
)
#: No spreadsheet has more columns, so a longer repeat only pads a row.
_WIDEST = 20_000

Values = Iterator[list[object]]


class _Book(NamedTuple):
    sheets: dict[str, Callable[[], Values]]
    day_zero: datetime.date


class Workbook(NamedTuple):
    """The numbered rows of each sheet, and the date of the day number 0."""

    sheets: dict[str, list[tuple[int, list[str]]]]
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
            book = _xls(data) if data.startswith(_OLD_OFFICE) else _zipped(data, name, most_bytes)
            sheets: dict[str, list[tuple[int, list[str]]]] = {}
            for title in (title for title in book.sheets if sheet is None or fold(title) == fold(sheet)):
                sheets[title] = []
                for number, values in enumerate(book.sheets[title](), 1):
                    check_size(number, max(len(values), 1))
                    sheets[title].append((number, list(map(cell_text, values))))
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


def _zipped(data: bytes, name: str, most_bytes: int) -> _Book:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > most_bytes:
            raise InputError(
                f"{name} is too large: the limit is {most_bytes:,} bytes once unpacked. "
                "Save the sheet that is needed as CSV."
            )
        if "content.xml" in archive.namelist():
            return _ods(ElementTree.fromstring(archive.read("content.xml")))
        pages = (archive.read(member) for member in archive.namelist() if "worksheets/" in member)
        return _xlsx(data, has_formulas=any(re.search(rb"<(?:\w+:)?f[ >]", page) for page in pages))


def _xlsx(data: bytes, *, has_formulas: bool) -> _Book:
    import openpyxl

    stored = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    written = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None

    def values(title: str) -> Values:
        pages = [book[title] for book in (stored, written) if book]
        for page in pages:
            page.reset_dimensions()  # Some programs record a wrong size, which would cut the sheet short.
        for row, *formulas in zip(*(page.iter_rows() for page in pages), strict=True):
            # A formula that gave empty text is stored with the type of text.
            unstored = [cell.value is None and cell.data_type == "n" for cell in row]
            cells = zip(row, formulas[0] if formulas else row, unstored, strict=True)
            yield [getattr(other.value, "text", other.value) if absent else cell.value for cell, other, absent in cells]

    sheets = {page.title: lambda title=page.title: values(title) for page in stored.worksheets}
    return _Book(sheets, stored.epoch.date())  # type: ignore[arg-type]


def _xls(data: bytes) -> _Book:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    sheets = {page.name: lambda page=page: (list(map(value, row)) for row in page.get_rows()) for page in book.sheets()}
    return _Book(sheets, _DAY_ZERO_1904 if book.datemode else DAY_ZERO)  # type: ignore[arg-type]


def _ods(content: ElementTree.Element) -> _Book:
    def value(cell: ElementTree.Element) -> object:
        if number := cell.get(f"{_OFFICE}value"):
            return float(number)
        text = " ".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
        formula = "" if cell.get(f"{_OFFICE}value-type") or len(cell) else cell.get(f"{_TABLE}formula", "")
        return cell.get(f"{_OFFICE}date-value", "")[:10] or text or formula.removeprefix("of:")

    def values(page: ElementTree.Element) -> Values:
        blank = 0  # A sheet ends in a million empty rows, so these are given only if something follows.
        for row in page.iter(f"{_TABLE}table-row"):
            cells: list[object] = []
            for cell in row:
                cells += [value(cell)] * min(int(cell.get(f"{_TABLE}number-columns-repeated", 1)), _WIDEST)
                del cells[_WIDEST + 1 :]
            while cells and cells[-1] == "":
                cells.pop()
            repeats = int(row.get(f"{_TABLE}number-rows-repeated", 1))
            if cells:
                yield from ([] for _ in range(blank))
                yield from (cells for _ in range(repeats))
            blank = 0 if cells else blank + repeats

    for space in content.iter(f"{_TEXT}s"):
        space.text = " "
    sheets = {page.get(f"{_TABLE}name", ""): lambda page=page: values(page) for page in content.iter(f"{_TABLE}table")}
    zeros = [each.get(f"{_TABLE}date-value") for each in content.iter(f"{_TABLE}null-date")]
    return _Book(sheets, datetime.date.fromisoformat(zeros[0][:10]) if zeros and zeros[0] else DAY_ZERO)  # type: ignore[arg-type]
