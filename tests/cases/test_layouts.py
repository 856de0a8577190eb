"""The same counts, however the table is laid out and saved."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxseir.errors import InputError
from jaxseir.readers import tables

PLAIN = "date,cases\n2020-01-06,5\n2020-01-13,1200\n2020-01-20,0\n"
LONG = "date,place,cases\n2020-01-06,A,1\n2020-01-06,B,10\n2020-01-13,A,2\n2020-01-13,B,20\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", " ", "   ", ", ")),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Weekly measles\n\n" + PLAIN,
        "Measles, weekly\nSource:,Ministry\nYear,2020\n,\n" + PLAIN,
        "Measles in town\n" + PLAIN.replace(",", " ") + "Source: the ministry, 2021\n",
        '# a "comment\n' + PLAIN + "# another\n",
        "# " + PLAIN.replace(",", " "),
        PLAIN + "Total,1205\n\nSource: Ministry, 2021\n* provisional\n",
        PLAIN + "Downloaded on 3 May 2021 from the ministry\n",
        PLAIN.replace("\n", ",,\n"),
        "".join(f",{line}\n" for line in PLAIN.splitlines()),
        PLAIN.replace("date,cases\n", ""),
        PLAIN.replace("2020-01-20", "date,cases\n2020-01-20"),
        PLAIN.replace("cases\n", "cases\nyyyy-mm-dd,people\n"),
        "DATE,Cases\n2020-01-20,0\n2020-01-13,1200\n2020-01-06,5\n",
        ",date,cases\n0,2020-01-06,5\n1,2020-01-13,1200\n2,2020-01-20,0\n",
        '"date" "cases"\n"1" 2020-01-06 5\n"2" 2020-01-13 1200\n"3" 2020-01-20 0\n',
        "week starting  new cases\n6 Jan 2020     5\n13 Jan 2020    1200\n20 Jan 2020    0\n",
        "date,cases,deaths\n2020-01-06,5,0\n2020-01-13,1200,1\n2020-01-20,0\n",
        "place,1/6/2020,1/13/2020,1/20/2020\nA,5,1200,0\n",
        PLAIN.replace("1200", '"1,200"'),
        PLAIN.replace("1200", "1\u202f200"),
        PLAIN.replace("1200", "1'200"),
        PLAIN.replace("1200", "1.2e3"),
        "Datum;Fälle\n06.01.2020;5\n13.01.2020;1.200\n20.01.2020;0\n",
        "Datum;Fälle\n06.01.2020;5,0\n13.01.2020;1.200,0\n20.01.2020;0,0\n",
    ],
)
def test_one_series_in_many_forms(read, text):
    series = read(text)
    assert series.count.tolist() == [5, 1200, 0]
    assert series.labels == ("2020-01-06", "2020-01-13", "2020-01-20")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "\u2013", ".", "#N/A", "NULL"])
def test_placeholders_are_missing_and_not_zero(read, mark):
    np.testing.assert_array_equal(read(PLAIN.replace("1200", mark)).count, [5, np.nan, 0])


def test_options_say_what_a_cell_means(read):
    text = "date,cases\n2020-01-06,1\n2020-01-13,\n2020-01-20,-\n2020-01-27,<5\n2020-02-03,-999\n"
    np.testing.assert_array_equal(read(text, empty="zero", missing=["<5", -999]).count, [1, 0, *[np.nan] * 3])
    np.testing.assert_array_equal(read(text, dash="zero", missing="<5", negative="keep").count[2:], [0, np.nan, -999])
    assert "`empty`" in read(text, missing=["<5", -999]).warnings[0]


def test_a_mark_that_can_be_read_two_ways(read):
    text = PLAIN.replace("1200", "1.200")
    with pytest.raises(InputError, match=r"line 3.*1\.200 or 1200.*`decimal`"):
        read(text)
    assert read(text, decimal=".").count[1] == 1.2
    assert read(text, decimal=",").count[1] == 1200


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLAIN.replace("1200", "1,200"), {}, "line 3: 3 cells"),
        ("date cases\n2020-01-06 1 200\n2020-01-13 1 300\n", {}, "line 2: 3 cells"),
        (PLAIN.replace("1200", "12²"), {}, "line 3, column 'cases': '12²' is not a number"),
        (PLAIN.replace("1200", "-1"), {}, "line 3.*negative"),
        (PLAIN.replace("2020-01-13", "#REF!"), {}, "line 3.*'#REF!' is not a date"),
        (PLAIN.replace("2020-01-06,5", '2020-01-06,"5'), {}, "line 2: a quote is not closed"),
        ("Measles\n" + PLAIN + "\nMumps\n" + PLAIN, {}, "2 tables stacked"),
        (
            "Measles\n" + PLAIN + "\nMumps\n" + PLAIN.replace("2020", "2021").replace("cases", "ill"),
            {},
            "line 8",
        ),
        ("<html><table>1</table></html>", {}, "HTML"),
        ("date,cases\n", {}, "no rows"),
        ("date,a,b\n2020-01-06,1,2\n", {}, "`column`.*a, b"),
        ("date,a,a\n2020-01-06,1,2\n", {"column": "a"}, "2 columns named"),
        ("date,sex\n2020-01-06,f\n2020-01-06,m\n", {}, "one case"),
        ("place,cases\nA,1\nB,2\n", {}, "`time`"),
        (PLAIN, {"column": "csaes"}, "Did you mean 'cases'"),
        (PLAIN, {"colum": "cases"}, "Did you mean 'column'"),
        (PLAIN, {"first": "soon"}, "`first` cannot be 'soon'"),
        (PLAIN, {"where": ["London"]}, "COLUMN=VALUE"),
        (PLAIN, {"encoding": "klingon"}, "Unknown encoding"),
        (LONG, {}, "several series.*'place'.*`where`"),
        (LONG.replace("A", "7").replace("B", "8"), {}, "several series.*'place'"),
        (LONG, {"where": {"place": "C"}}, "no row has 'C'.*A, B"),
        (LONG, {"column": "B"}, "`where` to place=B"),
        (LONG.replace("B", "Total"), {"repeats": "sum"}, "count twice"),
        (PLAIN + "2020-01-13,7\n", {}, "line 5.*'7' here and '1200' in line 3.*`repeats`"),
    ],
)
def test_refusals_name_place_and_remedy(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_long_tables(read):
    assert read(LONG, where={"Place": "b"}).count.tolist() == [10, 20]
    assert read(LONG, where=["place=A", "place=B"], repeats="sum").count.tolist() == [11, 22]
    assert np.isnan(read(LONG.replace(",20\n", ",\n"), repeats="sum").count[1])
    assert "'A.'" in read(LONG.replace("A,2", "A.,2"), where={"place": "A"}).warnings[0]


def test_repeated_rows(read):
    copied = read(PLAIN + "2020-01-13,1200\n", date_marks="start")
    assert (copied.summary()["repeated"], copied.summary()["total"]) == (1, 2405)
    assert "3 rows, totalling 1205" in copied.warnings[0]
    for how, count in {"first": 1200, "last": 7, "sum": 1207}.items():
        assert read(PLAIN + "2020-01-13,7\n", repeats=how).count.tolist() == [5, count, 0]


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        ("Year,Jan,Feb,Mar,Total\n2019,1,2,3,6\n2020,4,5,6,15\nTotal,5,7,9,21\n", {}, ("2019-01", "2020-03")),
        (
            "Land;Jahr;Jan;Feb;März\nA;2019;1;2;3\nA;2020;4;5;6\nB;2019;7;7;7\n",
            {"column": "A"},
            ("2019-01", "2020-03"),
        ),
        ("Measles\nmonth,2019,2020\nJan,1,4\nFeb,2,5\nMar,3,6\n", {}, ("2019-01", "2020-03")),
        ("week,2019,2020\n1,1,4\n2,2,5\n3,3,6\n", {}, ("2019-W01", "2020-W03")),
        ("year,W1,W2,W3\n2019,1,2,3\n2020,4,5,6\n", {}, ("2019-W01", "2020-W03")),
        ("year,1,2,3\n2019,1,2,3\n2020,4,5,6\n", {"time_unit": "months"}, ("2019-01", "2020-03")),
        ("year,month,n\n2019,1,1\n,2,2\n,3,3\n2020,1,4\n,2,5\n,3,6\n", {}, ("2019-01", "2020-03")),
        (
            "place,2015,2016,2017,2018,2019,2020\nA,1,2,3,4,5,6\nB,0,0,0,0,0,0\n",
            {"where": "place=A"},
            ("2015", "2020"),
        ),
    ],
)
def test_wide_tables(read, text, options, labels):
    series = read(text, **options)
    assert series.count.tolist() == [1, 2, 3, 4, 5, 6]
    assert (series.labels[0], series.labels[-1]) == labels


def test_headers_in_two_lines_and_numbers_as_names(read):
    text = "date,North,,South,\n,cases,deaths,cases,deaths\n2020-01-06,1,2,3,4\n2020-01-13,5,6,7,8\n"
    assert read(text, column="South cases").count.tolist() == [3, 7]
    assert read("date,1,2,3\n2020-01-06,1,2,3\n2020-01-13,5,6,7\n", column="2").count.tolist() == [2, 6]


def test_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    for title, scale in (("Measles", 1), ("Mumps", 2)):
        sheet = book.create_sheet(title)
        for row in [["Weekly cases"], [], [None, "date", "cases"]]:
            sheet.append(row)
        for day, count in ((6, 5), (13, 1.234), (20, 0)):
            sheet.append([None, datetime.datetime(2020, 1, day), scale * count])
    book.save(path := tmp_path / "book.xlsx")
    assert read(path).count.tolist() == [5, 1.234, 0]
    assert "`sheet`" in read(path).warnings[0]
    assert read(path, sheet="mumps").count.tolist() == [10, 2.468, 0]
    with pytest.raises(InputError, match="not a readable xlsx"):
        read(path.read_bytes()[:500])


def test_dataframe(read):
    frame = pd.DataFrame({"date": pd.date_range("2020-01-06", periods=3, freq="7D"), "cases": [5, None, 1.234]})
    for source in (frame, frame.set_index("date"), frame.set_index("date")["cases"], frame.convert_dtypes()):
        table = read(source).to_dataframe()
        np.testing.assert_array_equal(table["count"], [5, np.nan, 1.234])
        assert table["label"][0] == "2020-01-06"
    with pytest.raises(InputError, match="not a list"):
        read([1, 2])


def test_size_limits(read, write):
    path = write("")
    with path.open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(InputError, match="32,000,000"):
        read(path)
    with pytest.raises(InputError, match="5,000,000 cells"):
        read("," * (tables.MAX_CELLS + 1))
