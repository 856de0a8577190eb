import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import constant, measles
from scipy.interpolate import CubicSpline

import jaxseir as js
from jaxseir.schedules import Cosine, Spline, Steps, Table, TermTime, Window
from jaxseir.units import quantity

MIDDLES = (np.arange(3650) + 0.5) / 3650


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("9.49 days", "time", 9.49 / 365),
        ("2 weeks", "time", 14 / 365),
        ("2/3", "time", 2 / 3),
        ("1/3 Year", "time", 1 / 3),
        ("6 months", "time", 0.5),
        ("1.7 / day", "rate", 1.7 * 365),
        ("1/5 per day", "rate", 73),
        ("2e-2/yr", "rate", 0.02),
        ("90%", "fraction", 0.9),
        ("60_000", "people", 60_000),
    ],
)
def test_units(text, unit, value):
    assert quantity(text, unit, "x") == pytest.approx(value, rel=1e-15)


@given(st.text("0123456789./ -e_%perdaysn", max_size=12), st.sampled_from(["time", "rate", "fraction", "people"]))
def test_any_text_is_a_valid_quantity_or_an_input_error(text, unit):
    try:
        value = quantity(text, unit, "place")
    except js.InputError as error:
        assert "place" in str(error)
    else:
        assert 0 <= value < np.inf


def test_cosine_is_accurate_to_rounding():
    t = np.linspace(-3, 7, 2001)
    expected = 5 * (1 + 0.3 * np.cos(2 * np.pi * (t - 0.2) / 2))
    np.testing.assert_allclose(Cosine(5.0, 0.3, peak=0.2, period=2.0)(t), expected, rtol=3e-15)


def test_term_time_keeps_its_mean_with_a_holiday_across_the_year_end():
    values = TermTime(1200.0, 0.3, np.array([[356, 7], [199, 252]]) / 365)(MIDDLES)
    assert values.mean() == pytest.approx(1200)
    assert values[0] == values[-1] == values[2000] == pytest.approx(840)
    assert values[1000] == pytest.approx(1200 * (1 + 0.3 * 69 / 296))


@pytest.mark.parametrize(
    ("start", "end", "inside"),
    [
        (0.25, 0.5, [0, 1, 0, 0]),
        (0.75, 0.25, [1, 0, 0, 1]),
        (0.75, 1.25, [1, 0, 0, 1]),
        (0, 1, [1] * 4),
        (0.5, 0.5, [0] * 4),
    ],
)
def test_window_holds_its_start_and_not_its_end(start, end, inside):
    values = Window(2.0, start, end, baseline=1.0)(3 + np.arange(4) / 4)
    np.testing.assert_array_equal(values, 1 + 2 * np.array(inside))


def test_steps_and_table():
    np.testing.assert_array_equal(
        Steps(np.array([1.0, 2, 3]), period=3.0)([0, 0.9, 1, 2.5, 3, -0.5]), [1, 1, 2, 3, 1, 3]
    )
    np.testing.assert_array_equal(
        Table((1950, 1952), np.array([1.0, 4]), 2.0)([1950, 1951.9, 1952, 1960]), [2, 2, 8, 8]
    )


@pytest.mark.parametrize("values", [[2.0, 9], [3.0, 1, 4, 1, 5]])
def test_spline_matches_scipy(values):
    logs = CubicSpline(np.linspace(0, 2, len(values) + 1), np.log([*values, values[0]]), bc_type="periodic")
    np.testing.assert_allclose(Spline(np.array(values), period=2.0)(5 * MIDDLES), np.exp(logs(5 * MIDDLES)), rtol=1e-12)


@pytest.mark.parametrize(("period", "forcing"), [(3, 3), ("1/2", 1), (1.5, 3), ("2/3", 2), ("1 week", 7)])
def test_forcing_period_is_the_least_common_multiple(period, forcing):
    scenario = measles({"vaccination_rate.period": period, "vaccination_rate.end": 0.01})
    assert scenario.forcing_period == pytest.approx(forcing)


def test_forcing_period_without_schedules_is_a_year():
    assert constant().forcing_period == 1


def test_jump_times():
    np.testing.assert_allclose(js.jump_times(measles(), 1.5), [1 / 3, 2 / 3, 1, 4 / 3])
