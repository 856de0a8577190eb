"""Contact matrices in each layout, and a survey's against the next-generation matrix."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxseir as js
from jaxseir.readers.cases import CaseOptions
from jaxseir.readers.matrices import read_matrix

pytestmark = pytest.mark.filterwarnings("error")

GROUPS, SIZES = ["young", "adult", "old"], np.array([1e5, 3e5, 6e5])
SURVEY = np.array([[8, 3.3, 2.4], [1, 5, 4], [0.4, 2.1, 6]])
PER_GROUP = """
from jaxseir import Flow, Model, Parameter

def flows(y, p):
    risk = p.beta * p.contact_matrix @ (y.I / (y.S + y.I + y.R))
    return {"infection": Flow("S", "I", risk * y.S), "recovery": Flow("I", "R", y.I / p.infectious_period)}

units = {"beta": Parameter("rate"), "infectious_period": Parameter("time")}
units["contact_matrix"] = Parameter("number", matrix=True)
model = Model(flows, compartments="SIR", infected="I", parameters=units, grouped=True)
"""


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        (",0-4,5+\n0-4,1.125,2\n5+,3,4\n", {}, ("0-4", "5+")),
        ("Contacts, per day\nage,5+,0-4\n0-4,2,1.125\n5+,4,3\n", {}, ("0-4", "5+")),
        ('"0-4" "5+"\n"0-4" 1.125 2\n"5+" 3 4\n', {}, ("0-4", "5+")),
        (";0-4;5+\n0-4;1,1250;2\n5+;3;4\n", {}, ("0-4", "5+")),
        ("age,0,5\n0,1.125,2\n5,3,4\n", {}, ("0", "5")),
        ("0-4,5+\n1.125,2\n3,4\n", {}, ("0-4", "5+")),
        (",a,b,Total\na,1.125,2,3.125\nb,3,4,7\nTotal,4.125,6,10.125\n", {}, ("a", "b")),
        ("0,5\n1.125,2\n3,4\n", {}, ("0", "5")),
        ("a,1.125,2\nb,3,4\n", {}, ("a", "b")),
        ("1.125,2\n3,4\n", {}, None),
        ("# made up\n1.125e0 2\n3 4\n", {}, None),
        ("X1,X2\n1.125,2\n3,4\n", {}, None),
        ('"","V1","V2"\n"1",1.125,2\n"2",3,4\n', {}, None),
        ("from,to,value\na,a,1.125\nb,b,4\na,b,2\nb,a,3\n", {}, ("a", "b")),
        ("contact,participant,mean,sd\na,a,1.125,1\nb,a,2,1\na,b,3,1\nb,b,4,1\n", {"column": "mean"}, ("a", "b")),
        ("1,1,1.125\n1,2,2\n2,1,3\n2,2,4\n", {}, ("1", "2")),
        ("iso,from,to,n\nV,a,a,1.125\nV,a,b,2\nV,b,a,3\nV,b,b,4\nO,a,a,9\n", {"where": "iso=V"}, ("a", "b")),
        ("iso,age,a,b\nO,a,9,9\nO,b,9,9\nV,a,1.125,2\nV,b,3,4\n", {"where": "iso=V"}, ("a", "b")),
    ],
)
def test_layouts(write, text, options, labels):
    found = read_matrix(write(text), CaseOptions.checked(options))
    assert (found.labels, found.values.tolist()) == (labels, [[1.125, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,c\na,1,2,3\nb,4,5,6\n", "2 rows and 3 columns"),
        (",a,c\na,1,2\nb,3,4\n", "line 3: the group 'b' has no column"),
        (",a,a\na,1,2\na,3,4\n", "line 3: the label 'a' is empty or repeated"),
        (",a,b\na,1,-2\nb,3,4\n", "line 2, column 'b': '-2'"),
        (",a,b\na,1,2\nb,NA,4\n", "line 3, column 'a': 'NA'"),
        (",a,b\na,1,2\nb,3\n", "line 3, column 'b': ''"),
        ("1,2,3\n4,5,6\n", "square"),
        ("7.5,3\n2,5\n1.6,2.7\n", "square"),
        ("1,2,3\nNA,5,6\n7,8,9\n", "line 2, column 1: 'NA'"),
        ("from,to,n\na,a,1\na,b,2\nb,b,4\nb,c,1\nc,b,1\nc,c,1\n", "from 'a' to 'c'.*`empty`"),
        (
            "iso,from,to,n\n" + "".join(f"{c},{a},{b},1\n" for c in "VO" for a in "ab" for b in "ab"),
            "'iso' with `where`",
        ),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(js.InputError, match=message):
        read_matrix(write(text), CaseOptions())


@pytest.fixture
def load(write):
    def load(matrix, model="age_seir", changes=(), **keys):
        write("\n".join(",".join(map(str, row)) for row in matrix))
        write(PER_GROUP, "own.py")
        keys = {"contact_matrix": {"file": "data.csv", **keys}, "population": SIZES.tolist(), "groups": GROUPS}
        keys |= {"beta": 20, "infectious_period": 0.02}
        keys |= {"latent_period": 0.02, "ageing_rate": 0} if model == "age_seir" else {}
        return js.load(write(f'model = "{model}"', "s.toml"), changes=keys | dict(changes))

    return load


@pytest.mark.parametrize("model", ["age_seir", "own.py:model"])
def test_a_survey_gives_the_r0_of_its_next_generation_matrix(load, model):
    r0 = js.thresholds(load(SURVEY, model, kind="survey")).r0
    assert float(r0) == pytest.approx(20 * 0.02 * np.linalg.eigvals(SURVEY).real.max(), rel=1e-6)


def test_a_survey_may_be_made_reciprocal_for_the_population_that_is_set(load):
    scenario = load(SURVEY.T, kind="survey", reciprocal=True, transpose=True, changes={"population[0]": 1.1e5})
    matrix, sizes = scenario.get("contact_matrix"), scenario.get("population")
    np.testing.assert_allclose(matrix, matrix.T)
    assert sizes @ matrix @ sizes / sizes.sum() == pytest.approx(sizes @ SURVEY.sum(1))


def test_a_survey_that_is_not_declared_or_is_transposed_gives_a_warning(load):
    for matrix in (SURVEY, SURVEY.T):
        with pytest.warns(js.InputWarning, match='kind = "survey"'):
            load(matrix)
    with pytest.warns(js.InputWarning, match="`transpose`"):
        load(SURVEY.T, kind="survey")
    for scenario in (load(SURVEY, kind="model"), load(SURVEY, "own.py:model")):
        np.testing.assert_array_equal(scenario.get("contact_matrix"), SURVEY)
    load(SURVEY / SIZES * SIZES.sum())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "polymod"}, 'Give "survey"'),
        ({"reciprocal": True}, 'Add kind = "survey"'),
        ({"year": 2000}, "Unknown key contact_matrix.year"),
        ({"changes": {"groups": []}}, "Give a label for each row"),
    ],
)
def test_bad_keys(load, keys, message):
    with pytest.raises(js.InputError, match=message):
        load(SURVEY, **keys)


@settings(max_examples=300)
@given(
    st.lists(st.lists(st.sampled_from(["", "a", "b", "0", "1", "2.5", "NA", "Total", "V1"]), max_size=4), max_size=6)
)
def test_any_grid_gives_a_square_or_an_input_error(write, rows):
    with contextlib.suppress(js.InputError):
        found = read_matrix(write("\n".join(map(",".join, rows))), CaseOptions())
        assert found.values.shape == (len(found.labels or found.values),) * 2
        assert (found.values >= 0).all()
