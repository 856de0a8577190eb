"""Files of places, of trips, of outlines, and of tables and campaigns by place."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from places.country import time_shares

import jaxseir as js

PLACES = "Place,Population,BETA\nKano,900000,1200\nÒyó,200000,700\n007,50000,400\n"
NAMES = ("Kano", "Òyó", "007")
SCENARIO = """model = "seir"
start = 2020
{top}
[parameters]
birth_rate = 0.03
latent_period = "8 days"
infectious_period = "5 days"
{parameters}
[places]
file = "places.csv"
{places}
"""


def load(folder, keys='mixing = { kind = "none" }', parameters="", top="", **files):
    for name, text in ({"places": PLACES} | files).items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    (folder / "s.toml").write_text(SCENARIO.format(top=top, parameters=parameters, places=keys), encoding="utf-8")
    return js.load(folder / "s.toml")


def shares_of(scenario):
    links, matrix = scenario.model.placed.places.links, np.zeros((3, 3))
    matrix[links[:2]] = links.share
    away = np.reshape(scenario.get("places.mixing.away"), (-1, 1))
    return away * matrix + (1 - away) * np.eye(3)


@given(arrays(int, (3, 3), elements=st.integers(2, 999)), st.permutations(range(3)))
def test_a_list_of_trips_and_a_matrix_in_any_order_are_the_same_shares(tmp_path_factory, counts, order):
    listed = "from,to,n\n" + "".join(f"{NAMES[i].upper()},{NAMES[j]},{counts[i, j]}\n" for i in order for j in order)
    header = ",".join(["", *(NAMES[j] for j in order)])
    matrix = "\n".join([header, *(",".join([NAMES[i], *map(str, counts[i, order])]) for i in order)])
    for text in (listed, matrix):
        scenario = load(tmp_path_factory.mktemp("trips"), 'mixing = { file = "trips.csv" }', trips=text)
        np.testing.assert_allclose(shares_of(scenario), counts / counts.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("word", ["inf", "#DIV/0!", "about 12"])
def test_a_word_among_the_first_trips_is_not_taken_for_the_header(tmp_path, word):
    trips = f"from,to,n\nKano,007,{word}\nKano,oyo,7300\noyo,Kano,730\n007,Kano,365\n"
    with pytest.raises(js.InputError, match="line 2"):
        load(tmp_path, 'mixing = { file = "trips.csv" }', trips=trips)


def test_trips_in_a_year_take_their_length_and_a_saved_scenario_needs_no_file(tmp_path):
    trips = "origin,destination,trips\nKano,007,3650\nKano,oyo,7300\noyo,Kano,730\n007,Kano,365\n"
    scenario = load(tmp_path, 'mixing = { file = "trips.csv", stay = "2 days" }', trips=trips)
    away = np.array([[60 / 9e5], [4 / 2e5], [2 / 5e4]])
    np.testing.assert_allclose(shares_of(scenario), time_shares([[0, 2, 1], [1, 0, 0], [1, 0, 0]], away))
    (elsewhere := tmp_path / "elsewhere").mkdir()
    js.save(scenario, elsewhere / "saved.toml")
    (tmp_path / "trips.csv").unlink()
    again = js.load(elsewhere / "saved.toml")
    np.testing.assert_allclose(shares_of(again), shares_of(scenario))
    assert (again.places, again.get('beta["007"]'), again.place("Òyó").get("population")) == (NAMES, 400, 2e5)


def test_tables_and_campaigns_can_be_by_place(tmp_path):
    cover = "state,year,mcv\n" + "".join(f"{n},{2020 + y},0.{i + 5}{y}\n" for i, n in enumerate(NAMES) for y in (0, 1))
    rounds = "state,date,doses\nKano,2020-07-02,90000\n007,2020-07-02,25000\nKano,2021-07-02,180000\n"
    scenario = load(
        tmp_path,
        parameters='newborn_coverage = { kind = "table", file = "cover.csv", by = "state" }',
        top='campaign = [{ file = "rounds.csv", by = "state" }]',
        cover=cover,
        rounds=rounds,
    )
    np.testing.assert_allclose(scenario.get("newborn_coverage.values"), [[0.5, 0.6, 0.7], [0.51, 0.61, 0.71]])
    np.testing.assert_allclose(scenario.get("campaign[0].coverage"), [[0.1, 0, 0.5], [0.2, 0, 0]])


def test_outlines_are_matched_by_whichever_property_has_the_names(tmp_path):
    def square(x):
        return {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]]}

    features = [{"properties": {"id": x, "NAME_1": n}, "geometry": square(x)} for x, n in enumerate(NAMES[::-1])]
    (tmp_path / "map.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    outlines = load(tmp_path, 'shapes = "map.json"\nmixing = { kind = "none" }').model.placed.places.outlines
    assert [rings[0][0][0] for rings in json.loads(outlines)] == [2, 1, 0]


@pytest.mark.parametrize(
    ("keys", "files", "message"),
    [
        (
            'mixing = "trips.csv"',
            {"trips": "from,to,n\nKanno,Lagos,5\n"},
            r"2 place.*'Kanno' \(nearest: .?Kano.*'Lagos'",
        ),
        ('mixing = "trips.csv"', {"trips": "from,to,n\nKano,007,5\nKano,007,6\n"}, "also in"),
        ('mixing = "trips.csv"', {"trips": "from,to,n\nKano,007,5000000\n"}, "away for 556%"),
        ('mixing = "trips.csv"', {"trips": "0.9,0.3,0\n0.1,0.7,0\n0,0,1\n"}, "set `transpose`"),
        ('mixing = { kind = "gravity", away = 0.1, distance_power = 2 }', {}, "latitude and longitude"),
        ('mixing = { kind = "none" }', {"places": PLACES + "Kano,5,5\n"}, "'Kano' is also in"),
        ('mixing = { kind = "none" }', {"places": PLACES + "Edo,5,\n"}, "'Edo' has no value"),
        ('mixing = { kind = "none" }', {"places": PLACES.replace("400", "-4")}, "007"),
    ],
)
def test_a_fault_in_a_file_is_named(tmp_path, keys, files, message):
    with pytest.raises(js.InputError, match=message):
        load(tmp_path, keys, **files)


@pytest.mark.parametrize(("name", "count", "words"), [("National", 3, "taken for a total"), ("Naija", 4, "twice")])
def test_a_row_for_the_whole_country_does_not_pass_in_silence(tmp_path, name, count, words):
    with pytest.warns(js.InputWarning, match=words):
        assert len(load(tmp_path, places=f"{PLACES}{name},1150000,900\n").places) == count


def test_a_header_with_a_percent_sign_makes_shares(tmp_path):
    keys = 'mixing = { kind = "none" }\ncolumns = { population = "people", newborn_coverage = "MR1 (%)" }'
    scenario = load(tmp_path, keys, "beta = 900", places="place,people,MR1 (%)\nA,1000,88\nB,500,0.5\n")
    np.testing.assert_allclose(scenario.get("newborn_coverage"), [0.88, 0.005])


def test_a_column_of_people_that_is_left_out_does_not_pass_in_silence(tmp_path):
    keys = 'mixing = { kind = "none" }\ncolumns = { beta = "BETA" }'
    with pytest.warns(js.InputWarning, match='add population = "Population"'):
        assert np.all(load(tmp_path, keys, "population = 1e6").get("population") == 1e6)
