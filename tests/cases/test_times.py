"""Every row gets the right start and end."""

import datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxseir.errors import InputError

QUICK = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def years(*dates):
    days = [datetime.date.fromisoformat(str(date)) for date in dates]
    lengths = [datetime.date(day.year, 12, 31).timetuple().tm_yday for day in days]
    return [day.year + (day.timetuple().tm_yday - 1) / n for day, n in zip(days, lengths, strict=True)]


def table(header, times):
    return f"{header},cases\n" + "".join(f"{time},{7 - i % 2}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    ("header", "times", "options", "start", "end"),
    [
        ("date", ["1950-01-06", "1950-01-13"], {"date_marks": "end"}, "1949-12-31", "1950-01-07"),
        ("week_ending", ["1950-01-06", "1950-01-13"], {}, "1949-12-31", "1950-01-07"),
        ("WeekStart", ["1950-01-06", "1950-01-13"], {}, "1950-01-06", "1950-01-13"),
        ("date", ["2020-02-29", "2020-03-01"], {}, "2020-02-29", "2020-03-01"),
        ("date", ["2020-02-29", "2020-03-01"], {"date_marks": "end"}, "2020-02-29", "2020-03-01"),
        ("date", ["2020-02-01", "2020-03-01"], {}, "2020-02-01", "2020-03-01"),
        ("date", ["2020-02-29", "2020-03-31"], {}, "2020-02-01", "2020-03-01"),
        ("date", ["2020-02-15", "2020-03-15"], {"date_marks": "end"}, "2020-01-16", "2020-02-16"),
        ("date", ["2020-01-01", "2020-04-01"], {}, "2020-01-01", "2020-04-01"),
        ("date", ["2020-01-01", "2021-01-01"], {}, "2020-01-01", "2021-01-01"),
        (
            "date",
            ["2020-01-06", "2020-01-20"],
            {"interval": "1 week", "date_marks": "start"},
            "2020-01-06",
            "2020-01-13",
        ),
        ("date", ["1/12/2020", "1/13/2020"], {}, "2020-01-12", "2020-01-13"),
        ("date", ["12/01/44", "13/01/44"], {"year": 1944}, "1944-01-12", "1944-01-13"),
        ("date", ["01/02/2020", "02/02/2020"], {"date_order": "dmy"}, "2020-02-01", "2020-02-02"),
        ("date", ["20200112", "20200113"], {}, "2020-01-12", "2020-01-13"),
        ("date", ['"Sunday, January 12th, 2020"', "13-Jan-2020"], {}, "2020-01-12", "2020-01-13"),
        ("date", ["2020-01-12T00:00:00Z", "2020-01-13 12:00"], {}, "2020-01-12", "2020-01-13"),
        ("year,month,day", ["2020,1,12", "2020,Jan,13"], {}, "2020-01-12", "2020-01-13"),
        ("from,to", ["2020-01-06,2020-01-08", "2020-01-09,2020-01-20"], {}, "2020-01-06", "2020-01-09"),
        ("start,end", ["2020-01-06,2020-01-09", "2020-01-09,2020-01-20"], {}, "2020-01-06", "2020-01-09"),
        ("year,day_of_year", ["2020,366", "2021,1"], {}, "2020-12-31", "2021-01-01"),
        (
            "date,day,month,year",
            ["01/02/2020,1,2,2020", "02/02/2020,2,2,2020"],
            {},
            "2020-02-01",
            "2020-02-02",
        ),
        ("Rok", [2018, 2019], {}, "2018-01-01", "2019-01-01"),
        ("date,week", ["2020-01-11,2", "2020-01-18,3"], {}, "2020-01-05", "2020-01-12"),
        ("week", ["2015-W01", "2015-W02"], {}, "2014-12-29", "2015-01-05"),
        ("epiweek", ["201501", "201502"], {"week_system": "MMWR"}, "2015-01-04", "2015-01-11"),
        ("year_week", ["2015-53", "2016-01"], {}, "2015-12-28", "2016-01-04"),
        ("year,week", ["2014,53", "2015,1"], {}, "2014-12-28", "2015-01-04"),
        ("year,week", ["2014,53", "2015,1"], {"time": "week"}, "2014-12-28", "2015-01-04"),
        ("year,week", ["2.014E+03,53.0", "2015.0,1"], {}, "2014-12-28", "2015-01-04"),
        (
            "a,b",
            ["2014,53", "2015,1"],
            {"time": ["a", "b"], "time_unit": "weeks"},
            "2014-12-28",
            "2015-01-04",
        ),
        ("MMWR Year,MMWR Week", ["2015,1", "2015,2"], {}, "2015-01-04", "2015-01-11"),
        ("week", [52, 53, 1, 2], {"year": 2015}, "2015-12-21", "2015-12-28"),
        ("week", [2, 1, 53, 52], {"year": 2015}, "2015-12-21", "2015-12-28"),
        ("month", ["2020-02", "2020-03"], {}, "2020-02-01", "2020-03-01"),
        ("period", ["2020M02", "2020M03"], {}, "2020-02-01", "2020-03-01"),
        ("month", ["Feb-44", "Mar-44"], {"year": 1900}, "1944-02-01", "1944-03-01"),
        ("année,mois", ["2020,février", "2020,mars"], {}, "2020-02-01", "2020-03-01"),
        ("quarter", ["2020-Q2", "2020-Q3"], {}, "2020-04-01", "2020-07-01"),
        ("year", [2018, 2020], {}, "2018-01-01", "2019-01-01"),
    ],
)
def test_first_interval(read, header, times, options, start, end):
    series = read(table(header, times), **options)
    assert [series.start[0], series.end[0]] == pytest.approx(years(start, end), abs=1e-12, rel=0)
    assert series.calendar
    assert series.warnings == ()


@pytest.mark.parametrize(
    ("header", "times", "remedy", "first"),
    [
        ("date", ["2020-01-06", "2020-01-13"], "`date_marks`", "2020-01-06"),
        ("year,week", ["2016,1", "2016,2"], "`week_system`", "2016-W01"),
        (
            "date",
            [f"01/{m:02}/{y}" for y in (2019, 2020) for m in range(2, 13)],
            "`date_order`",
            "2019-02-01",
        ),
        ("date", ["12/01/15", "13/01/15"], "`year`", "2015-01-12"),
        ("date", ["2020-01-01", "2020-01-02", "2020-01-05", "2020-01-11"], "`interval`", "2020-01-01"),
        ("date", [43831, 43832], "spreadsheet", "2020-01-01"),
        ("week", [1, 2], "`year`", "1"),
        ("time", [1950.25, 1950.5], "`date_marks`", "1950.25"),
        ("onset,report", ["2020-01-01,2020-01-03", "2020-01-02,2020-01-04"], "`time`", "2020-01-01"),
    ],
)
def test_assumptions_name_their_option(read, header, times, remedy, first):
    series = read(table(header, times))
    assert remedy in " ".join(series.warnings)
    assert series.labels[0] == first


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", ["01/02/2020", "01/03/2020"], "line 2.*`date_order`"),
        ("date", ["13/01/2020", "14/01/2020", "01/15/2020"], "line 4.*day/month/year"),
        ("date", ["2021-02-28", "2021-02-29"], "line 3.*'2021-02-29' is not a date"),
        ("year,week", ["2016,52", "2016,53"], "line 3.*2016 has no week 53"),
        ("year,month", ["2016,12", "2016,13"], "line 3.*no month 13"),
        ("year,week", [f"2016,{week}" for week in (50, 51, 52, 1, 2, 3)], "line 5.*season"),
        ("week", [51, 52, 1, 2], "line 4.*`year`"),
        ("year,week", ["2016,0", "2016,1"], "line 2.*no week 0"),
        ("year,day", ["2020,365", "2020,366", "2021,1"], "starts again"),
        ("date", ["1020-01-06", "2020-01-13"], "century"),
        ("t", [1, 2], "`time_unit`"),
        ("start,end", ["2020-01-06,2020-01-15", "2020-01-09,2020-01-20"], "line 3.*overlaps"),
    ],
)
def test_refusals(read, header, times, message):
    with pytest.raises(InputError, match=message):
        read(table(header, times))


def test_an_empty_week_53_is_padding_where_the_year_has_none(read):
    series = read("week,2015,2016\n51,1,4\n52,2,5\n53,3,\n")
    assert series.labels == ("2015-W51", "2015-W52", "2015-W53", "2016-W51", "2016-W52")


def test_day_numbers(read):
    series = read(table("day", [1, 2, 3, 4, 5, 7]), first=2, last=7)
    assert not series.calendar
    assert series.time * 365 == pytest.approx([2, 3, 4, 5, 7])
    assert series.start * 365 == pytest.approx([1, 2, 3, 4, 6])
    assert read(table("t", [0, 1]), time_unit="weeks").end * 365 == pytest.approx([7, 14])


def test_decimal_years_meet_where_years_have_52_and_53_weeks(read):
    times = np.round(np.r_[1950 + np.arange(1, 53) / 52, 1951 + np.arange(1, 54) / 53], 5)
    series = read(table("time", times), date_marks="end")
    np.testing.assert_array_equal(series.end, times)
    np.testing.assert_array_equal(series.start[1:], times[:-1])


def test_uneven_reports_may_run_up_to_each_other(read):
    series = read(table("date", ["2020-01-01", "2020-01-02", "2020-01-09"]), interval="between", date_marks="end")
    assert series.start[2] == series.end[1] == years("2020-01-03")[0]


def test_first_and_last_are_included(read):
    text = table("date", ["2019-12-27", "2020-01-03", "2020-01-10", "2021-01-01"])
    assert read(text, first="2020-01-03", last=datetime.date(2020, 1, 10)).labels == (
        "2020-01-03",
        "2020-01-10",
    )
    assert read(text, first=2020, last=2020).labels == ("2020-01-03", "2020-01-10")
    assert read(table("week", ["2014-W52", "2015-W01"]), first=2015).labels == ("2015-W01",)
    with pytest.raises(InputError, match="runs from 2019-12-27 to 2021-01-01"):
        read(text, first=2030)


@QUICK
@given(
    first=st.dates(datetime.date(1900, 1, 1), datetime.date(2030, 1, 1)),
    absent=st.sets(st.integers(2, 29), max_size=20),
    form=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"]),
    separator=st.sampled_from(",;\t"),
    marks=st.sampled_from(["start", "end"]),
    order=st.sampled_from([1, -1]),
)
def test_an_absent_week_lengthens_no_other(read, first, absent, form, separator, marks, order):
    weeks = [week for week in range(30) if week not in absent]
    dates = [first + datetime.timedelta(weeks=week) for week in weeks]
    rows = [f"{date:{form}}{separator}{week}" for date, week in zip(dates, weeks, strict=True)]
    series = read("\n".join([f"date{separator}cases", *rows[::order]]), date_marks=marks)
    starts = [date - datetime.timedelta(6 * (marks == "end")) for date in dates]
    assert series.count.tolist() == weeks
    assert series.start.tolist() == years(*starts)
    assert series.end.tolist() == years(*(start + datetime.timedelta(7) for start in starts))
    assert series.summary()["absent"] == weeks[-1] + 1 - len(weeks)


@QUICK
@given(day=st.dates(datetime.date(1900, 1, 8), datetime.date(2100, 1, 1)))
def test_iso_weeks_agree_with_the_standard_library(read, day):
    year, week, weekday = day.isocalendar()
    series = read(f"week,cases\n{year}-W{week:02},1\n")
    assert series.start.tolist() == years(day - datetime.timedelta(weekday - 1))


CELLS = [
    "",
    "-",
    "0",
    "1",
    "53",
    "1.234",
    "1,5",
    "2020",
    "2020-01-06",
    "1/2/20",
    "2015-W53",
    "Jan",
    "x",
    '"',
    "1e9",
]
NAMES = [
    "",
    "date",
    "cases",
    "year",
    "week",
    "month",
    "day",
    "time",
    "Jan",
    "2020",
    "cumulative",
    "start",
    "end",
]


@settings(QUICK, max_examples=300)
@given(
    header=st.lists(st.sampled_from(NAMES), min_size=1, max_size=3),
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=4),
    separator=st.sampled_from(",; "),
)
def test_any_table_gives_intervals_or_an_input_error(read, header, rows, separator):
    try:
        series = read("\n".join(separator.join(row) for row in [header, *rows]))
    except InputError:
        return
    assert np.all(series.end > series.start)
    assert series.summary()["observations"] == len(series)
