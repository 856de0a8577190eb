"""TOML and JSON that would overwhelm a parser are refused by name, wherever they come in."""

import shutil
from pathlib import Path

import h5py
import pytest
from samples import CONFIGS, ROOT

import jaxseir as js

MAIN = CONFIGS / "measles_step.toml"
DEEP, LONG = "nested more than 20 deep", "more than 100 digits"
ABSURD = {
    "70 arrays": ("[" * 70 + "1" + "]" * 70, DEEP),
    "100,000 arrays": ("[" * 100_000, DEEP),
    "inline tables": ("{a=" * 5000 + "1" + "}" * 5000, DEEP),
    "dotted key": ("{" + 'a."b".' * 100_000 + "a=1}", DEEP),
    "dots within tables": ("{a.a.a.a.a.a.a.a.a.a=" * 10 + "1" + "}" * 10, DEEP),
    "5,000 digits": ("9" * 5000, LONG),
    "400 digits": ("9_9" * 200, LONG),
    "hexadecimal": ("0x" + "f" * 5000, LONG),
    "within text": (f'"{"9" * 5000} / day"', LONG),
}


def is_refusal(outcome, *words):
    status, _, error = outcome
    return status == 2 and len(error) < 300 and all(word in error for word in words)


@pytest.mark.parametrize(("value", "fault"), ABSURD.values(), ids=ABSURD)
def test_in_a_file_and_in_a_change(value, fault, command):
    Path("s.toml").write_text(MAIN.read_text().replace("[parameters]", f"[parameters]\nwaning_rate = {value}"))
    assert is_refusal(command("simulate", "s.toml"), "s.toml", "waning_rate", fault)
    assert is_refusal(command("simulate", MAIN, "--set", f"waning_rate={value}"), "waning_rate", fault)


@pytest.mark.parametrize(
    ("arguments", "name", "fault"),
    [
        (["risk", MAIN, "--seed", "0x" + "f" * 5000], "--seed", LONG),
        (["risk", MAIN, f"--runs={'9' * 5000}"], "--runs", LONG),
        (["cases", "c.csv", "--where", "[" * 100_000], "--where", DEEP),
        (["simulate", MAIN, "--set", f"beta.holidays[{'9' * 5000}]=1"], "beta.holidays", LONG),
        (["simulate", MAIN, "--set", f"beta{'.a' * 5000}=1"], "beta.a", DEEP),
    ],
    ids=range(5),
)
def test_in_a_flag_or_a_path(arguments, name, fault, command):
    assert is_refusal(command(*arguments), name, fault)


def test_in_changes_from_python():
    with pytest.raises(js.InputError, match=f"sweep.samples has a number of {LONG}"):
        js.load(MAIN, changes={"sweep.samples": 10**5000})


@pytest.mark.parametrize("place", ["summary.json", "scenario", "parameter_units"])
def test_in_a_stored_result(place, command):
    shutil.copy(ROOT / "tests" / "stored" / "simulate_1.nc", "result.nc")
    Path("summary.json").write_text("[" * 100_000 if place == "summary.json" else "{}")
    with h5py.File("result.nc", "a") as file:
        file.attrs[place] = "a = " + "[" * 100_000
    assert is_refusal(command("report", "."), place, DEEP)


def test_comments_and_text_may_hold_any_brackets_and_dots(tmp_path):
    noise = "[{a." * 50
    texts = [f'"\\"{noise}"', f"'{noise}'", f'"""\n{noise}""""', f"'''{noise}\n'{noise}'''"]
    (tmp_path / "s.toml").write_text(
        f"{MAIN.read_text()}\n# {noise} {'9' * 200}\n[fit]\nmissing = [{', '.join(texts)}]"
    )
    assert len(js.load(tmp_path / "s.toml").settings["fit"]["missing"]) == 4
