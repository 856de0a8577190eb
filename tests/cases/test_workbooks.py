"""One table in each kind of workbook."""

import datetime

import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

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
