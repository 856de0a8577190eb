"""Pyramids and matrices as supplied, R0 in place of beta, and initial states that are worked out."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import CONFIGS

import jaxseir as js
from jaxseir.ages import Bands
from jaxseir.readers.cases import CaseOptions
from jaxseir.readers.pyramids import Pyramid, read_by_age

AGES = f"""
model = "age_seir"
ages = [0, 2, 10, 25, 65]
[parameters]
R0 = 15
latent_period = "8 days"
infectious_period = "5 days"
population = {{ file = '{CONFIGS / "programme_pyramid.csv"}', hold = true }}
contact_matrix = {{ file = '{CONFIGS / "programme_contacts.csv"}', kind = "survey" }}
"""


@pytest.fixture
def ages(tmp_path):
    (tmp_path / "ages.toml").write_text(AGES)
    return lambda **changes: js.load(tmp_path / "ages.toml", changes=changes)


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        ("0-4|5-14|15+", (0, 5, 15, np.inf)),
        ("0-5|5-15|15-20", (0, 5, 15, 20)),
        ("00 to 04|05 to 09", (0, 5, 10)),
        ("[0,5)|[5,10)|10 and over", (0, 5, 10, np.inf)),
        ("0|5|10", (0, 5, 10, np.inf)),
        ("<9 months|9-11m|Age 1|2-4 years", (0, 0.75, 1, 2, 5)),
        ("1|2|3", None),
        ("0-4|10-14", None),
        ("young|old", None),
    ],
)
def test_labels_of_ages(labels, edges):
    assert Bands.labelled(labels.split("|")) == (edges and Bands(edges))


@given(st.sets(st.integers(1, 36 * 40), min_size=1, max_size=8), st.lists(st.floats(0, 1e6), min_size=4, max_size=4))
def test_bands_read_back_and_regrouping_keeps_every_total(cuts, people):
    pyramid = Pyramid(Bands((0, 5, 15, 40, np.inf)), np.array(people))
    bands = pyramid.bands.cut_at([cut / 36 for cut in cuts])
    assert Bands.labelled(bands.labels()) == bands
    parts = pyramid.regrouped(bands, "")
    assert parts.min() > -1e-9
    np.testing.assert_allclose(np.bincount(pyramid.bands.holding(bands), parts), people, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Age,M,F\n0-4,10,20\n5-9,7,13\n10+,20,30\n", {}),
        ("age;Male;Female;Total\n10+;20;30;50\n0-4;10;20;30\n5-9;7;13;20\nTotal;37;63;100\n", {}),
        ("country,year,0-4,5-9,10+\nA,2020,1,2,3\nB,2020,30,20,50\n", {"where": {"country": "B"}}),
        ("sex,age,value\nMale,0-4,10\nFemale,0-4,20\nMale,5-9,7\nFemale,5-9,13\nMale,10+,20\nFemale,10+,30\n", {}),
        ("Time,AgeGrp,AgeGrpStart,PopTotal\n2020,0-4,0,30\n2020,5-9,5,20\n2020,10+,10,50\n", {}),
        ("age,people\n0,30\n5,20\n10,50\n", {}),
    ],
)
def test_layouts_of_a_pyramid(tmp_path, text, options):
    (tmp_path / "pyramid.csv").write_text(text)
    found = read_by_age(tmp_path / "pyramid.csv", CaseOptions.checked(options), are_people=True)
    assert (found.bands.edges, found.values.tolist()) == ((0, 5, 10, np.inf), [30, 20, 50])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("age,people\n0-4,30\n05-Sep,20\n10-14,5\n15-19,5\n20+,50\n", "line 3.*spreadsheet"),
        ("age,people\n0-4,30\n10+,50\n", "gap or overlap"),
        ("age,people\n0-4,30\n5+,\n", "not a number of people"),
        ("age,people\n0-4,30\n5-9,20\n10+,50\nTotal,120\n", "add up to 100"),
        ("age,year,people\n0-4,2020,30\n5+,2020,50\n0-4,2021,31\n5+,2021,52\n", "Choose one 'year'"),
        ("age,males\n0-4,30\n5+,50\n", "set `column`"),
    ],
)
def test_a_pyramid_is_not_misread(tmp_path, text, said):
    (tmp_path / "pyramid.csv").write_text(text)
    with pytest.raises(js.InputError, match=said):
        read_by_age(tmp_path / "pyramid.csv", CaseOptions(), are_people=True)


def test_regrouping_keeps_the_people_and_their_contacts(ages):
    scenario = ages()
    people = np.loadtxt(CONFIGS / "programme_pyramid.csv", delimiter=",", skiprows=2, usecols=(1, 2)).sum(1)
    survey = np.loadtxt(CONFIGS / "programme_contacts.csv", delimiter=",", skiprows=2, usecols=range(1, 15))
    contacts, sizes = survey * np.append(people[:13], people[13:].sum())[:, None], scenario.get("population")
    found = scenario.get("contact_matrix") * np.outer(sizes, sizes) / sizes.sum()
    assert (sizes[:2].sum(), sizes[-1]) == pytest.approx((people[:2].sum(), people[13:].sum()))
    assert (found.sum(), found[:2, 2].sum()) == pytest.approx((contacts.sum(), contacts[:2, 2:5].sum()))


def test_a_held_pyramid_has_the_r0_that_was_given_and_one_that_drifts_is_announced(ages):
    with warnings.catch_warnings(action="error"):
        assert js.thresholds(ages()).r0 == pytest.approx(15, rel=1e-6)
    with pytest.warns(js.InputWarning, match=r"pyramid far from the one given: group 65y\+"):
        js.thresholds(ages(**{"population.hold": False, "birth_rate": 0.01}))


def test_a_programme_holds_a_pyramid_with_a_bulge_as_it_grows(small):
    sizes = [30_000, 55_000, 260_000, 755_000]
    table = {"kind": "table", "times": [2000, 2026.5, 2030], "values": [0.7, 0.9, 0.9]}
    scenario = small(
        "[[campaign]]\nfirst = 2026.54\nevery = 2\nages = [1, 3]\ncoverage = 0.7\n",
        population={"values": sizes, "hold": True, "growth_rate": 0.02},
        fatality=[0] * 4,
        dose1_coverage=table,
    )
    run = js.simulate(scenario, times=[1.5])
    assert scenario.get("immigration_rate").any()
    np.testing.assert_allclose(sum(run.compartments.values())[0], scenario.get("population") * np.exp(0.03), rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"ages": [0, 5, 90]}, "cannot be divided"),
        ({"contact_matrix": {"values": [[1, 2], [2, 1]]}}, r"contact_matrix: values has the shape \(2, 2\)"),
        ({"death_rate": 0.01}, "population.hold works out death_rate"),
        ({"population.hol": True}, "Did you mean 'hold'"),
    ],
)
def test_groups_that_do_not_match_are_refused(ages, changes, said):
    with pytest.raises(js.InputError, match=said):
        ages(**changes)


def test_a_matrix_for_children_alone_is_refused(ages, tmp_path):
    (tmp_path / "school.csv").write_text(",0-4,5-9\n0-4,1,2\n5-9,2,1\n")
    with pytest.raises(js.InputError, match=r"contact_matrix: .*leave out some of the population"):
        ages(**{"contact_matrix.file": "school.csv"})


SIR = 'model = "sir"\nstart = 2000\n[parameters]\nR0 = 10\npopulation = 1e6\ninfectious_period = 0.02\n'
SIR += "birth_rate = 0.03\n"
ENDEMIC = {"S": 1e5, "I": 1e6 * 0.03 * 0.9 / 50.03}


def test_the_endemic_start_is_the_equilibrium(tmp_path):
    (tmp_path / "sir.toml").write_text(SIR + '[initial]\nfrom = "endemic"\n')
    scenario = js.load(tmp_path / "sir.toml")
    assert scenario.get("beta") == pytest.approx(500.3)
    assert scenario.initial == pytest.approx(ENDEMIC, rel=1e-9)


def test_a_history_is_a_run_from_the_endemic_state(tmp_path):
    history = 'newborn_coverage = { kind = "table", times = [1990, 1995], values = [0, 0.3] }\n'
    campaign = "[[campaign]]\nfirst = 1997.5\nevery = 4\ncoverage = 0.1\n"
    (tmp_path / "sir.toml").write_text(f'{SIR}{history}{campaign}[initial]\nfrom = "history"\n')
    scenario = js.load(tmp_path / "sir.toml")
    run = js.simulate(js.load(tmp_path / "sir.toml", changes={"initial": ENDEMIC, "start": 1990}), times=[10])
    assert scenario.initial == pytest.approx({"S": float(run.S[0]), "I": float(run.I[0])}, rel=1e-4)
    assert (scenario.start, scenario.get("newborn_coverage"), scenario.get("campaign.first")) == (2000, 0.3, 2001.5)
