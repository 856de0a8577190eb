import pytest

from jaxseir.errors import InputError
from jaxseir.io.scenario_file import load
from jaxseir.readers.covariates import read_covariate, read_matrix

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("year,births,coverage\n1960,9,0.9\n1950,8,0.125\n", [1950, 1960]),
        ("Jahr;Coverage\n1950;0,125\n1960;0,9\n", [1950, 1960]),
        ("time coverage\n1950.5 0.125\n1951.25 0.9\n", [1950.5, 1951.25]),
        ("date,coverage\n1950-02-01,0.125\n1953-01-11,0.9\n", [1950 + 31 / 365, 1953 + 10 / 365]),
    ],
)
def test_covariate(write, text, times):
    start, values = read_covariate(write(text), "coverage")
    assert (start.tolist(), values.tolist()) == (times, [0.125, 0.9])


def test_a_single_value(write):
    assert [array.tolist() for array in read_covariate(write("date,v\n1950-01-01,3\n"), "v")] == [[1950], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,births\n1950,1\n1951,NA\n", "line 3, column 'births': the value is missing"),
        ("year,births\n1950,1\n1950,2\n", "line 3: the time is the same as in line 2"),
        ("year,birth\n1950,1\n", "Did you mean 'birth'"),
    ],
)
def test_bad_covariate(write, text, message):
    with pytest.raises(InputError, match=message):
        read_covariate(write(text), "births")


@pytest.mark.parametrize(
    "text",
    [
        ",0-4,5+\n0-4,1.125,2\n5+,3,4\n",
        "Contacts, per day\nage,5+,0-4\n0-4,2,1.125\n5+,4,3\n",
        '"0-4" "5+"\n"0-4" 1.125 2\n"5+" 3 4\n',
        ";0-4;5+\n0-4;1,1250;2\n5+;3;4\n",
    ],
)
def test_matrix(write, text):
    labels, matrix = read_matrix(write(text))
    assert (labels, matrix.tolist()) == (("0-4", "5+"), [[1.125, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,c\na,1,2,3\nb,4,5,6\n", "2 rows and 3 columns"),
        (",a,c\na,1,2\nb,3,4\n", "line 3: the group 'b' has no column"),
        (",a,a\na,1,2\na,3,4\n", "line 3: the label 'a' is empty or repeated"),
        (",a,b\na,1,-2\nb,3,4\n", "line 2, column 'b': '-2'"),
        (",a,b\na,1,2\nb,NA,4\n", "line 3, column 'a': 'NA'"),
        (",a,b\na,1,2\nb,3\n", "line 3: 1 values for 2 groups"),
        ("1,2\n3,4\n", "labels"),
    ],
)
def test_bad_matrix(write, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(write(text))


@pytest.mark.parametrize(
    ("key", "message"), [("per = 1000", "use birth_rate.scale"), ("time = true", "`time` cannot be")]
)
def test_a_tables_columns_must_be_named_by_text(tmp_path, key, message):
    (tmp_path / "births.csv").write_text("year,births\n1950,20\n1951,30\n")
    table = f'birth_rate = {{ kind = "table", file = "births.csv", column = "births", {key} }}'
    (tmp_path / "s.toml").write_text(f'model = "seir"\ndisease = "measles"\n[parameters]\n{table}')
    with pytest.raises(InputError, match=message):
        load(tmp_path / "s.toml")
