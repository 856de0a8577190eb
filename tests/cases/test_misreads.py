"""Files that invite a plausible wrong reading, and the checks of a reading against itself."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxseir.errors import InputError

MAY = datetime.date(2023, 5, 1)
WINTER = (50, 51, 52, 1, 2, 3)


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def day(number):
    return MAY + datetime.timedelta(number)


def said(series):
    return " ".join(series.warnings)


def places(total=0):
    rows = [("All", "All", 7), ("North", "North", 5), ("North", "Mere", 2)]
    return lines(
        "area,area,total," + ",".join(map(str, range(1, 53))), [(a, b, 52 * n + total, *[n] * 52) for a, b, n in rows]
    )


def test_places_under_a_repeated_header_are_not_years(read):
    with pytest.raises(InputError, match=r"several series.*`where`"):
        read(places(), year=2023)
    totals = [read(places(), year=2023, where={"area": name}).summary()["total"] for name in ("All", "North", "Mere")]
    assert totals == [364, 260, 104]


@pytest.mark.parametrize("names", [("A", "B"), (11, 12)])
def test_weeks_start_again_with_each_series(read, names):
    text = lines("region,week,cases", [(name, week, 3 + i) for i, name in enumerate(names) for week in WINTER])
    with pytest.raises(InputError, match="several series"):
        read(text, year=2018, column="cases")
    summed = read(text, year=2018, column="cases", repeats="sum")
    assert (summed.labels[-1], summed.count.tolist()) == ("2019-W03", [7] * 6)


def test_the_files_own_total_is_checked(read):
    options = {"year": 2023, "week_system": "iso", "where": {"area": "Mere"}}
    assert read(places(), **options).warnings == ()
    assert "add up to 104, but" in said(read(places(total=9), **options))
    assert "a total of 9" in said(read(lines("date,cases", [(day(0), 1), (day(1), 2), ("Total", 9)])))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (lines("year,cases", [(2290, 1), (2291, 5)]), {}, "running from 2290"),
        (lines("t,cases", [(44204, 1), (44211, 5)]), {"time_unit": "weeks"}, "years after their origin"),
        (lines("day,cases", [(1, 1), (2, 5)]), {"year": 2020}, "`year` was not used"),
        (lines("year,cases", [(51, 1), (52, 5)]), {}, "set `year`"),
        (lines("date,cases", [(day(i), 9 - i % 2) for i in (*range(30), 36, 43)]), {}, "`interval`"),
        (lines("date,cases", [(day(7 * i), 9 - i % 2) for i in (*range(30), 33, 38, 42)]), {}, "`interval`"),
        (lines("date,cases", [(day(i), 5) for i in (0, 7, 13, 21, 28)]), {"interval": "1 week"}, "overlap"),
    ],
)
def test_what_is_implausible_gives_a_warning(read, text, options, words):
    assert words in said(read(text, **options))


def test_rolling_sums_are_refused(read):
    with pytest.raises(InputError, match="7 of 8 rows overlap"):
        read(lines("date,cases", [(day(7 * i), 5) for i in range(8)]), interval="14 days")


@pytest.mark.parametrize(
    ("header", "times", "options", "labels"),
    [
        ("X", [51, 52], {"time": "X", "time_unit": "years", "year": 1951}, ("1951", "1952")),
        ("year", [99, "00", "01"], {"year": 1999}, ("1999", "2001")),
        ("year", [1, 2, 3], {"year": 1951}, ("1951", "1953")),
        ("yr", [51.25, 51.5], {"year": 1950}, ("1951.25", "1951.5")),
        ("year,week", ["66,7", "68,7"], {"year": 1966}, ("1966-W07", "1968-W07")),
        ("week", ["2023-W01-1", "2023-W02-1"], {}, ("2023-01-02", "2023-01-09")),
        ("week_ending", [44204, 44211], {}, ("2021-01-08", "2021-01-15")),
        ("season,week", [f"{s},{w}" for s in ("2018/19", "2021/22") for w in WINTER], {}, ("2018-W50", "2022-W03")),
        ("season,week", [f"2018-2019,{w}" for w in WINTER[::-1]], {}, ("2018-W50", "2019-W03")),
        ("season,week", [f"2018-2019,{w}" for w in sorted(WINTER)], {}, ("2018-W50", "2019-W03")),
        ("winter,week", ["2017/18,2", "2017/18,3", *(f"2018/19,{w}" for w in WINTER)], {}, ("2018-W02", "2019-W03")),
        ("season,month", ["2011/12,Nov", ",Dec", ",Jan", "2012/13,Nov"], {}, ("2011-11", "2012-11")),
        ("season,year,week", ["2018/19,2018,52", "2018/19,2019,1"], {}, ("2018-W52", "2019-W01")),
    ],
)
def test_years_however_they_are_written(read, header, times, options, labels):
    series = read(lines(f"{header},cases", [(time, 7 - i % 2) for i, time in enumerate(times)]), **options)
    assert (series.labels[0], series.labels[-1], series.calendar) == (*labels, True)


@pytest.mark.parametrize(
    "text",
    [
        lines("week,2016/17,2017/18", [(week, i, 6 + i) for i, week in enumerate(WINTER)]),
        lines("season,W50,W51,W52,W1,W2,W3", [("2016/17", *range(6)), ("2017/18", *range(6, 12))]),
    ],
)
def test_seasons_as_columns_or_rows(read, text):
    series = read(text)
    assert (series.labels[3], series.labels[-1], series.count.tolist()) == ("2017-W01", "2018-W03", list(range(12)))


@pytest.mark.parametrize(
    "text",
    [
        lines("week,2016,2017", [(week, 1, 2) for week in WINTER]),
        lines("month,2016,2017", [(month, 1, 2) for month in ("Nov", "Dec", "Jan", "Feb")]),
        lines("season,week,cases", [("2016/17", week, 1) for week in range(1, 53)]),
        lines("season,week,cases", [(2016, week, 1) for week in WINTER]),
    ],
)
def test_a_season_that_cannot_be_placed_is_refused(read, text):
    with pytest.raises(InputError, match="season"):
        read(text)


def test_a_missing_week_53_points_to_mmwr_weeks(read):
    series = read(lines("year,week,cases", [(2015, 51, 1), (2015, 52, 4), (2016, 1, 2)]))
    assert (series.summary()["absent"], "MMWR weeks" in said(series)) == (0, True)


def test_where_may_choose_running_totals(read):
    rows = [(kind, day(i), n) for kind in ("New cases", "Cumulative cases") for i, n in enumerate((3, 5, 9))]
    text = lines("indicator,date,value", rows)
    assert [read(text, where={"indicator": f"{kind} cases"}).summary()["total"] for kind in ("New", "Cumulative")] == [
        17,
        9,
    ]


@pytest.mark.parametrize("row", ["NA,4", ",4", "unknown,4"])
def test_a_row_without_a_date_is_left_out(read, row):
    series = read(lines("date,cases", [(day(0), 1), (row,), (day(1), 2), (day(2), 0)]))
    assert (series.count.tolist(), "line 3" in said(series)) == ([1, 2, 0], True)


@pytest.mark.parametrize("times", [(1920, 1920.083, 1920.167, 1920.25), (day(0), day(1), day(2), day(3))])
def test_counts_may_come_first_without_a_header(read, times):
    text = lines("", zip(("0.00E+00", "3.00E+00", "4.10E+01", 0), times, strict=True))
    assert read(text).count.tolist() == [0, 3, 41, 0]


@pytest.mark.parametrize("header", ["age", "case_id", "Case", "No.", "Alter", "PatientID"])
def test_a_line_list_is_recognised(read, header):
    text = lines(f"{header},onset,sex", [(i + 1, day(i), "f") for i in range(6)])
    with pytest.raises(InputError, match="`line_list`"):
        read(text)
    assert "`line_list`" in said(read(text, column=header))
    assert read(text, line_list=True).count.tolist() == [1] * 6


def test_a_line_list_with_other_numbers_is_not_summed_in_silence(read):
    text = lines("date,weight", [(day(i // 3 + i % 2), 50 + i) for i in range(12)])
    with pytest.raises(InputError, match="`line_list`"):
        read(text)
    assert "`line_list`" in said(read(text, repeats="sum"))
    assert "`line_list`" in said(read(lines("id,date,weight", [(f"P{i}", day(i), 50 - i % 2) for i in range(5)])))


@given(
    days=st.lists(st.integers(0, 200), min_size=1, max_size=30),
    interval=st.sampled_from([None, "1 week", "2 weeks", "1 month"]),
    system=st.sampled_from(["iso", "mmwr"]),
)
def test_each_case_of_a_line_list_falls_in_its_own_interval(read, days, interval, system):
    series = read(lines("id,date", enumerate(map(day, days))), line_list=True, interval=interval, week_system=system)
    times = 2023 + (120.5 + np.array(days)) / 365
    assert series.count.tolist() == [
        np.sum((a <= times) & (times < b)) for a, b in zip(series.start, series.end, strict=True)
    ]
    assert (series.summary()["total"], series.summary()["absent"]) == (len(days), 0)
    if interval == "1 week":
        assert datetime.date.fromisoformat(series.labels[0]).weekday() == {"iso": 0, "mmwr": 6}[system]


def test_a_line_list_with_several_dates_places_and_gaps(read):
    rows = [("1990-01-01", day(9), day(i), place) for i, place in ((0, "A"), (0, "B"), (3, "A"))] + [("", "", "", "A")]
    series = read(lines("birth_date,reported,onset,place", rows), line_list=True, where={"place": "A"})
    assert (series.count.tolist(), "'onset' was taken" in said(series), "line 5" in said(series)) == (
        [1, 0, 0, 1],
        True,
        True,
    )
    assert "no case between" in said(
        read(lines("id,date", [(1, "2013-05-01"), (2, day(0)), (3, day(1))]), line_list=True)
    )
    assert read(
        lines("year,week,sex", [(2023, 1, "f"), (2023, 3, "m"), (2023, 3, "f")]), line_list=True
    ).count.tolist() == [1, 0, 2]
    assert read(lines("day,sex", [(1, "f"), (3, "m"), (3, "f")]), line_list=True).count.tolist() == [1, 0, 2]
