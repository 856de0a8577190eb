"""What a refusal or a warning tells the user to do settles it."""

import datetime
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxseir as js
from jaxseir.dates import decimal_year
from jaxseir.figures import fonts

SPARSE = "date,cases\n2023-05-01,1\n2023-05-02,2\n2023-05-03,1\n2023-05-06,4\n2023-05-07,1\n"
TWO_PLACES = "place;year;cases\nA;2000;1\nA;2001;2\nB;2000;3\nB;2001;4\nCounts are provisional; see the notes\n"
WITH_A_WHOLE = "place,year,cases\n" + "".join(
    f"{place},{2000 + year},{size + year * size}\n"
    for place, size in (("A", 10), ("B", 15), ("Ruritania", 25))
    for year in range(3)
)


def said_by(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return action(), " ".join(str(each.message) for each in caught)
        except js.InputError as error:
            return None, str(error)


@pytest.mark.parametrize(
    ("text", "options", "remedy", "counts"),
    [
        (SPARSE, {}, {"empty": "zero"}, [1, 2, 1, 0, 0, 4, 1]),
        (SPARSE, {}, {"empty": "missing"}, [1, 2, 1, 4, 1]),
        (TWO_PLACES, {}, {"where": "place=B"}, [3, 4]),
        (WITH_A_WHOLE, {"repeats": "sum"}, {"where": "place=Ruritania"}, [25, 50, 75]),
        ("year,cases\n2000,5\n2001,not held\n2002,7\n", {}, {"missing": "not held"}, [5, np.nan, 7]),
        ("season,cases\n2015/16,5\n2016/17,6\n", {}, {"year_starts": "September"}, [5, 6]),
    ],
)
def test_in_a_series(write, text, options, remedy, counts):
    assert f"`{next(iter(remedy))}`" in said_by(lambda: js.cases(write(text), **options))[1]
    series, said = said_by(lambda: js.cases(write(text), **options, **remedy))
    assert said == ""
    assert series.count == pytest.approx(counts, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "text", "keys", "remedy", "values"),
    [
        ("newborn_coverage", "year,dtp\n2001,95\n2002,104\n", {"scale": 0.01}, {"at_most": 0.99}, [0.95, 0.99]),
        ("newborn_coverage", "year,dtp\n2001,0.9\n2002,0.8\n2003,n.r.\n", {}, {"missing": "n.r."}, [0.9, 0.8]),
        ("population", "age,people\n0-4,892.100\n5+,901.250\n", {}, {"decimal": ","}, [892_100, 901_250]),
        ("population", "age,people\n0-4,10\n5+,20\n5+,30\n", {}, {"repeats": "sum"}, [10, 50]),
        (
            "population",
            "age,people,year\n0-4,1,2000\n5+,2,2000\n0-4,3,2001\n5+,4,2001\n",
            {},
            {"where": "year=2001"},
            [3, 4],
        ),
        ("death_rate", "age,mx\n0,20\n5,10\n", {}, {"scale": 0.001}, [0.02, 0.01]),
        ("death_rate", "age,nqx,nmx\n0,0.1,0.02\n5,1,0.01\n", {"column": "nqx"}, {"column": "nmx"}, [0.02, 0.01]),
        ("contact_matrix", "age,0-4,5+\n0-4,1,2\n5+,2,-\n", {"kind": "model"}, {"dash": "zero"}, [1, 2, 2, 0]),
    ],
)
def test_in_a_scenario(write, name, text, keys, remedy, values):
    write(text)
    file = write('model = "age_seir"\nages = [0, 5]\n[initial]\nI = [1, 1]', "s.toml")
    parameters = {"beta": 100, "latent_period": 0.02, "infectious_period": 0.02, "population": [100, 900]}
    parameters["contact_matrix"] = {"values": [[1, 1], [1, 1]], "kind": "model"}
    keys = {"file": "data.csv", **keys} | ({"kind": "table"} if name == "newborn_coverage" else {})
    assert f"`{next(iter(remedy))}`" in said_by(lambda: js.load(file, changes=parameters | {name: keys}))[1]
    scenario, said = said_by(lambda: js.load(file, changes=parameters | {name: keys | remedy}))
    assert said == ""
    found = scenario.get(name)
    assert np.ravel(found.values * found.scale if name == "newborn_coverage" else found) == pytest.approx(values)


@pytest.mark.parametrize(
    ("text", "options", "start"),
    [
        ("season,cases\n2015/16,5\n2016/17,6\n", {"year_starts": 9}, (2015, 9, 1)),
        ("period,cases\n2022SunW1,5\n2022SunW2,6\n", {}, (2022, 1, 2)),
        ("period,cases\n2022WedW1,5\n2022WedW2,6\n", {}, (2021, 12, 29)),
        ("CDC week,cases\n2026-W01,5\n2026-W02,6\n", {}, (2026, 1, 4)),
    ],
)
def test_a_time_that_says_when_it_begins_needs_no_remedy(write, text, options, start):
    series, said = said_by(lambda: js.cases(write(text), **options))
    assert (said, series.start[0]) == ("", pytest.approx(decimal_year(datetime.date(*start).toordinal()), abs=1e-9))


def test_a_script_that_no_font_has_is_named(monkeypatch):
    monkeypatch.setattr(fonts, "_file_with", lambda _: None)
    (figure := Figure()).suptitle("乙県")
    with pytest.warns(js.InputWarning, match="'乙県'.*Noto Sans CJK"):
        fonts.cover_scripts(figure)
    figure.suptitle("São Brás, Αθήνα")
    assert said_by(lambda: fonts.cover_scripts(figure))[1] == ""
