"""Campaigns from a list, and death rates from a life table."""

import datetime

import numpy as np
import pytest

import jaxseir as js
from jaxseir.dates import decimal_year

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*takes in the band")

BY_COUNTRY = """Country,Year,Start date,End date,Age group,Extent,Status,Target population,Reached population,% Reached
Varnia,2026,2026-03-01,2026-03-11,12-35 M,National,done,55000,49500,90
Varnia,2027,2027-03-01,2027-03-11,1-9 Y,National,done,215000,236500,110
Varnia,2028,2028-03-01,2028-03-11,12-35 M,Sub-national,done,11000,8800,80
Varnia,2029,2029-03-01,2029-03-11,12-35 M,National,planned,55000,,
Varnia,2029,2029-09-01,2029-09-11,12-35 M,National,cancelled,55000,,
Oskland,2026,2026-05-01,2026-05-11,9 M-14 Y,National,done,1000,900,90
"""
SETTLED = {"where": "Country=Varnia", "planned": False, "at_most": 0.9}


@pytest.fixture
def listed(small, tmp_path):
    def load(text, **keys):
        (tmp_path / "list.csv").write_text(text)
        return small(campaign=[{"file": "list.csv", **keys}])

    return load


def rounds(scenario):
    return [
        (np.ravel(each.ages).tolist(), np.floor(each.dates).tolist(), np.ravel(each.coverage).round(6).tolist())
        for each in scenario.campaigns
    ]


def test_rows_become_shares_of_the_scenarios_people(listed):
    scenario = listed(BY_COUNTRY, **SETTLED)
    assert rounds(scenario) == [([1, 3], [2026, 2028], [0.9, 8800 / 55_000]), ([1, 10], [2027], [0.9])]
    middle = decimal_year(datetime.date(2026, 3, 6).toordinal()) + 0.5 / 365
    assert scenario.campaigns[0].dates[0] == pytest.approx(middle, abs=1e-9)


def test_what_a_list_leaves_open_is_said(listed):
    with pytest.raises(js.InputError, match=r"2 countries.*`where`"):
        listed(BY_COUNTRY)
    with pytest.warns(js.InputWarning, match=r"up to 110%, and were cut to 96%.*`at_most`"):
        assert rounds(listed(BY_COUNTRY, where="Country=Varnia", planned=False))[1][2] == [0.96]
    with pytest.warns(js.InputWarning, match=r"1 planned.*`planned`"):
        listed(BY_COUNTRY, where="Country=Varnia", at_most=0.9)
    with pytest.raises(js.InputError, match=r"line 5 gives neither.*`coverage`"):
        listed(BY_COUNTRY, **SETTLED | {"planned": True})
    assert rounds(listed(BY_COUNTRY, **SETTLED | {"planned": True, "coverage": 0.7}))[0][2] == [0.9, 0.16, 0.7]


def test_the_doses_of_provinces_add_up_to_one_round(listed):
    rows = [("north", "2026-03-01", 11_000), ("south", "2026-04-01", 33_000), ("north", "2028-03-01", 5500)]
    text = "state,date,age_group,doses\n" + "".join(f"{place},{day},1Y-2Y,{doses}\n" for place, day, doses in rows)
    scenario = listed(text)
    assert rounds(scenario) == [([1, 3], [2026, 2028], [0.8, 0.1])]
    assert scenario.campaigns[0].dates[0] == pytest.approx(2026 + (59.5 + 0.75 * 31) / 365)


def test_a_life_table_keeps_the_life_that_is_left_in_the_last_band(small, tmp_path):
    (tmp_path / "life.csv").write_text(
        "Age,mx,qx,ex\n0,0.05,0.05,60\n1,0.004,0.03,62\n10,0.005,0.2,55\n60+,0.08,1,12\n"
    )
    scenario = small(death_rate={"file": "life.csv"})
    left = (1 - np.exp(-0.25)) / 0.005 + np.exp(-0.25) / 0.08
    assert np.asarray(scenario.get("death_rate"))[[0, -2, -1]] == pytest.approx([0.05, 0.004, 1 / left])
