import numpy as np
import pytest

TOTALS = "date,cumulative cases\n2021-01-01,10\n2021-01-03,14\n2021-01-04,\n"
TOTALS += "2021-01-09,30\n2021-01-10,28\n2021-01-12,40\n"


def test_a_rise_covers_the_time_since_the_last_report(read):
    series = read(TOTALS)
    np.testing.assert_array_equal(series.count, [np.nan, 4, np.nan, 16, -2, 12])
    assert (series.start[[1, 3]] - 2021) * 365 == pytest.approx([1, 3])
    assert (series.end[[1, 3]] - 2021) * 365 == pytest.approx([3, 9])
    assert [series.summary()[key] for key in ("missing", "total", "negative")] == [1, 40, 1]
    assert "falls 1 time(s), first at 2021-01-10" in series.warnings[0]


def test_overruled_reports_can_be_left_out(read):
    series = read(TOTALS, negative="missing")
    np.testing.assert_array_equal(series.count, [np.nan, 4, np.nan, np.nan, 14, 12])
    assert series.start[4] == series.end[1]
    assert series.summary()["total"] == 40


def test_a_span_keeps_the_rise_of_its_first_row(read):
    assert read(TOTALS, first="2021-01-09").summary()["total"] == 26


def test_totals_for_the_year_to_date(read):
    series = read("year,month,cum\n2019,10,80\n2019,11,90\n2019,12,95\n2020,1,7\n2020,2,10\n")
    np.testing.assert_array_equal(series.count, [np.nan, 10, 5, 7, 3])
    assert series.start[3] == 2020


def test_rising_counts_are_questioned_but_not_changed(read):
    text = "day,cases\n" + "".join(f"{day},{2**day}\n" for day in range(1, 9))
    assert read(text).summary()["total"] == 510
    assert "`cumulative`" in read(text).warnings[0]
    assert read(text, cumulative=False).warnings == ()
    assert read(text, cumulative=True).summary()["total"] == 256


def test_a_title_marks_a_total_that_has_stopped_rising(read):
    series = read("Cumulative counts\nday,cases\n1,3\n2,4\n3,4\n4,4\n")
    assert (series.cumulative, series.summary()["total"]) == (True, 4)
    assert "`cumulative`" in read("Cumulative counts\nday,cases\n1,3\n2,9\n3,4\n4,1\n").warnings[0]


def test_counts_that_stand_only_in_repeated_rows(read):
    assert read("day,cases\n1,\n1,4\n", repeats="last").count.tolist() == [4]
