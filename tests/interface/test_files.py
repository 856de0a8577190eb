import codecs
import json
import shutil

import jax
import numpy as np
import pandas
import pytest
from samples import CONFIGS, ROOT

import jaxseir as js
from jaxseir.figures import KINDS
from jaxseir.io.atomic import write_whole
from jaxseir.io.results import as_json, open_result, write_csv
from jaxseir.scenario.data import pinned

MAIN = (CONFIGS / "measles_step.toml").read_text()
STORED = ROOT / "tests" / "stored"


def same(a, b):
    return jax.tree.structure(a) == jax.tree.structure(b) and jax.tree.all(jax.tree.map(np.array_equal, a, b))


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + MAIN.encode(),
        MAIN.replace("\n", "\r\n").encode(),
        MAIN.replace("\n", "\r\n").encode("utf-16"),
        MAIN.encode("utf-16-be"),
    ],
)
def test_a_scenario_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "saved.toml").write_bytes(content)
    assert same(js.load(tmp_path / "saved.toml"), js.load(CONFIGS / "measles_step.toml"))


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_bundled_scenario_survives_saving_elsewhere(path, tmp_path):
    js.save(js.load(path), tmp_path / "copy.toml")
    assert same(js.load(tmp_path / "copy.toml"), pinned(js.load(path)))  # A file keeps what was worked out as numbers.


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[sweep]", "[swep]", "Unknown key 'swep'. Did you mean 'sweep'"),
        ("transient", "transients", "Unknown key sweep.transients. Did you mean 'transient'"),
        ("samples = 100", "samples = 1.5", "sweep.samples = 1.5"),
        ('disease = "measles"', "birth_rate = 1", r"Move it under \[parameters\]"),
        ('disease = "measles"', "", "'population' is missing"),
        ('"measles"', '"measels"', "Did you mean 'measles'"),
        ('"measles"', "[1]", "disease = "),
        ('"seir"', '"sier"', "model = 'sier' is unknown"),
        ('"seir"', '"absent.py:model"', "no file"),
        ('model = "seir"', "", "model is missing"),
        ('model = "seir"', 'model = "seir"\nformat = 2', "Upgrade jaxseir"),
        ("mean = 1800", "mean = nan", "beta.mean = nan"),
        ("start = 0, end", "begin = 0, end", "Unknown key vaccination_rate.begin"),
        ('end = "2/3"', "end = 2/3", "line 9.*straight quotes"),
        ("S = 60_000", "X = 1", "initial.X"),
    ],
)
def test_a_faulty_file_names_the_key(old, new, message, tmp_path):
    (tmp_path / "bad.toml").write_text(MAIN.replace(old, new))
    with pytest.raises(js.InputError, match=f"bad.toml.*{message}"):
        js.load(tmp_path / "bad.toml")


def test_changes_reach_sections_paths_and_units():
    changes = {"sweep.samples": 7, "beta.mean": "5 / day", "beta.holidays[0][0]": 0.25, "pulse.fraction": 0.2}
    scenario = js.load(CONFIGS / "measles_step.toml", changes=changes)
    assert [scenario.get(path) for path in list(changes)[1:]] == [1825, 0.25, 0.2]
    assert scenario.settings["sweep"]["samples"] == 7


def test_a_table_is_read_beside_its_scenario_and_can_be_frozen(tmp_path):
    (tmp_path / "births.csv").write_text("year,births,population\n1950,200,10000\n1951,300,10000\n")
    table = 'birth_rate = { kind = "table", file = "births.csv", column = "births", per = "population" }'
    (tmp_path / "s.toml").write_text(MAIN.replace("[parameters]", f"[parameters]\n{table}"))
    scenario = js.load(tmp_path / "s.toml")
    np.testing.assert_allclose(scenario.get("birth_rate")([1950.5, 1951.5]), [0.02, 0.03])
    assert js.load(tmp_path / "s.toml", changes={"freeze": 1951}).get("birth_rate") == 0.03
    js.save(scenario, tmp_path / "copy.toml")
    (tmp_path / "births.csv").unlink()
    assert same(js.load(tmp_path / "copy.toml"), scenario)


def test_a_matrix_is_matched_to_groups_by_label():
    scenario = js.load(CONFIGS / "measles_ages.toml", changes={"groups": ["5 to 14", "under 5", "15 and over"]})
    np.testing.assert_array_equal(scenario.get("contact_matrix")[0], [2.5, 0.6, 0.3])


def test_a_broken_model_file_names_its_line(tmp_path):
    shutil.copy(CONFIGS / "maternal.toml", tmp_path)
    (tmp_path / "maternal.py").write_text("x = 1\ny = undefined\n")
    with pytest.raises(js.InputError, match="line 2: NameError"):
        js.load(tmp_path / "maternal.toml")


def test_no_file_appears_unless_all_are_whole(tmp_path):
    def fail(path):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_whole({tmp_path / "a": lambda path: path.write_text("new"), tmp_path / "b": fail})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_text_stays_text_in_a_csv_and_json_is_strict(tmp_path):
    write_csv(pandas.DataFrame({"group": ["=1+1", "5+"], "@x": [-1.5, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "group,'@x\n'=1+1,-1.5\n5+,2.0\n"
    assert json.loads(as_json({"a": np.array([np.nan, np.inf, 1])})) == {"a": [None, None, 1]}


def test_a_stored_scenario_of_format_1_opens_whole():
    scenario = js.load(STORED / "scenario_1.toml")
    kinds = {name: value.kind for name, value in scenario.parameters.items() if hasattr(value, "kind")}
    assert sorted(kinds.values()) == ["cosine", "spline", "steps", "table", "term_time", "window"]
    assert (scenario.start, scenario.get("pulse.at[1]"), scenario.get("latent_period")) == (1950, 0.75, 8 / 365)
    assert scenario.settings["sweep"]["vary"] == {"beta.amplitude": {"start": 0, "stop": 0.3, "points": 4}}


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_result_of_format_1_opens_and_draws(kind):
    with open_result(STORED / f"{kind}_1.nc") as result:
        assert (result.attrs["format_version"], result.attrs["kind"]) == (1, kind)
        assert "[parameters]" in result.attrs["scenario"]
        assert all(axes.has_data() for axes in js.plot(result).axes)
