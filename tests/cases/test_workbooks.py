"""One table in each kind of workbook."""

import datetime
import re
import zipfile

import odf.table
import odf.text
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxseir as js
from jaxseir.errors import InputError

DATES = [datetime.date(2020, 1, day) for day in (6, 13, 20)]


def xlsx(path, rows, *, from_1904=False):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904 if from_1904 else book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)


def xls(path, rows, *, from_1904=False):
    book = xlwt.Workbook()
    book.dates_1904, sheet = from_1904, book.add_sheet("Sheet")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str="YYYY-MM-DD" if value in DATES else "General"))
    book.save(path)


def ods(path, rows):
    pd.DataFrame(rows).to_excel(path, engine="odf", header=False, index=False, sheet_name="Sheet")


@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_each_kind_gives_the_same_series(read, tmp_path, save):
    rows = [["Weekly measles"], [], ["week starting", "cases"], *zip(DATES, (5, 1.234, 0), strict=True)]
    save(path := tmp_path / f"book.{save.__name__}", rows)
    series = read(path, sheet="sheet")
    assert (series.labels, series.count.tolist()) == (tuple(map(str, DATES)), [5, 1.234, 0])
    with pytest.raises(InputError, match="no sheet 'other'"):
        read(path, sheet="other")
    with pytest.raises(InputError, match="not a readable"):
        read(path.read_bytes()[:600])


@pytest.mark.parametrize("save", [xlsx, xls])
def test_day_numbers_count_from_the_workbooks_own_day(read, tmp_path, save):
    numbers = [(date - datetime.date(1904, 1, 1)).days for date in DATES]
    save(path := tmp_path / "book", [["date", "cases"], *((number, 5) for number in numbers)], from_1904=True)
    assert read(path).labels == tuple(map(str, DATES))


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([[date, 1, "=B2*2"] for date in DATES], "row 2, column 'cases'"),
        ([[DATES[0], 1, 2], ["=A2+7", 1, 2], ["=A3+7", 1, 2]], "row 3, column 'date'"),
    ],
)
def test_a_formula_without_a_value_is_not_an_empty_cell(read, tmp_path, rows, place):
    xlsx(path := tmp_path / "book.xlsx", [["date", "deaths", "cases"], *rows])
    with pytest.raises(InputError, match=f"{place}: '=.*formula.*save it again"):
        read(path)


def book_with(kind, path, rows, *, merged=(), hidden=(), percent=()):
    """Write rows in a kind of workbook. `merged` has a column with its first and last row, all counted from 0."""
    if kind == "xlsx":
        sheet = (book := openpyxl.Workbook()).active
        for row in rows:
            sheet.append(row)
        for column, first, last in merged:
            sheet.merge_cells(start_row=first + 1, end_row=last + 1, start_column=column + 1, end_column=column + 1)
        for row in hidden:
            sheet.row_dimensions[row + 1].hidden = True
        for row, column in percent:
            sheet.cell(row + 1, column + 1).number_format = "0%"
    elif kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("Sheet", cell_overwrite_ok=True)
        for i, row in enumerate(rows):
            sheet.row(i).hidden = i in hidden
            for j, value in enumerate(row):
                sheet.write(i, j, value, xlwt.easyxf(num_format_str="0%" if (i, j) in percent else "General"))
        for column, first, last in merged:
            sheet.write_merge(first, last, column, column, rows[first][column])
    else:
        (book := OpenDocumentSpreadsheet()).spreadsheet.addElement(sheet := odf.table.Table(name="Sheet"))
        spans = {(first, column): last - first + 1 for column, first, last in merged}
        for i, row in enumerate(rows):
            sheet.addElement(line := odf.table.TableRow(visibility="filter" if i in hidden else "visible"))
            for j, value in enumerate(row):
                number = {"valuetype": "percentage" if (i, j) in percent else "float", "value": value}
                keys = {} if isinstance(value, str | None) else number
                line.addElement(cell := odf.table.TableCell(numberrowsspanned=spans.get((i, j), 1), **keys))
                cell.addElement(odf.text.P(text=value or ""))
    book.save(str(path))
    return path


each_kind = pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
BY_PLACE = [["place", "year", "cases"], ["A", 2000, 5], [None, 2001, 6], ["B", 2000, 7], [None, 2001, 8]]


@each_kind
def test_a_merged_name_covers_its_rows_and_a_merged_count_is_refused(read, tmp_path, kind):
    path = book_with(kind, tmp_path / f"a.{kind}", BY_PLACE, merged=[(0, 1, 2), (0, 3, 4)])
    assert read(path, where="place=B").count.tolist() == [7, 8]
    path = book_with(kind, path, [["year", "cases"], [2000, 5], [2001, None], [2002, 3]], merged=[(1, 1, 2)])
    with pytest.raises(InputError, match=r"row 3.*merged across"):
        read(path)


@each_kind
def test_hidden_rows_are_mentioned_until_an_option_settles_them(read, tmp_path, kind):
    path = book_with(kind, tmp_path / f"a.{kind}", [["year", "cases"], [2000, 5], [2001, 6], [2002, 7]], hidden=[3])
    assert "hidden, as by a filter, the first at row 4" in read(path).warnings[0]
    for hidden, counts in (("read", [5, 6, 7]), ("skip", [5, 6])):
        assert ((series := read(path, hidden=hidden)).count.tolist(), list(series.warnings)) == (counts, [])


@each_kind
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scale", "factor"), [({}, 1), ({"scale": 0.01}, 1), ({"scale": 0.9}, 0.9)])
def test_a_cell_that_shows_a_percentage_is_scaled_once(write, tmp_path, kind, scale, factor):
    rows = [["year", "coverage"], [2000, 0.78], [2001, 0.81]]
    book_with(kind, tmp_path / f"a.{kind}", rows, percent=[(1, 1), (2, 1)])
    file = write('model = "SEIR"\ndisease = "measles"\n[initial]\nS = 1000\nI = 1', "s.toml")
    keys = {"kind": "table", "file": f"a.{kind}", **scale}
    table = js.load(file, changes={"newborn_coverage": keys}).get("newborn_coverage")
    assert table.values * table.scale == pytest.approx([0.78 * factor, 0.81 * factor])


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: change(archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return path


def test_a_stored_zero_counts_only_if_the_workbook_was_calculated(read, tmp_path):
    xlsx(path := tmp_path / "a.xlsx", [["year", "cases"], [2000, 5], [2001, "=B2*2"], [2002, 7]])
    rewritten(path, lambda part: re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", part))
    with pytest.raises(InputError, match=r"row 3.*formula"):
        read(path)
    assert read(rewritten(path, lambda part: part.replace(b' fullCalcOnLoad="1"', b""))).count.tolist() == [5, 0, 7]


def test_strict_open_xml(read, tmp_path):
    def strict(part):
        usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
        return re.sub(usual, rb"http://purl.oclc.org/ooxml/\1/", part)

    xlsx(path := tmp_path / "a.xlsx", [["year", "cases"], [2000, 5], [2001, 6]])
    assert read(rewritten(path, strict)).count.tolist() == [5, 6]


def test_a_hidden_sheet_and_a_far_empty_cell_are_passed_over(read, tmp_path):
    book = openpyxl.Workbook()
    for sheet, count in ((book.active, 1), (book.create_sheet("shown"), 2)):
        for row in [["year", "cases"], *([year, count] for year in range(2000, 2004))]:
            sheet.append(row)
    book.active, book.worksheets[0].sheet_state = 1, "hidden"
    book["shown"]["XFD1048576"].number_format = "0.00"
    book.save(path := tmp_path / "a.xlsx")
    assert (read(path).count.tolist(), list(read(path).warnings)) == ([2] * 4, [])
    assert read(path, sheet="Sheet").count.tolist() == [1] * 4
