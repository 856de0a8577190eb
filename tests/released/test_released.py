"""A program written against a release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import jax
import pytest
from released import surface
from samples import constant

import jaxseir as js

RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))}
RELEASED = RELEASES["0.1.0"]

#: The keys of a scenario's sections, each with a valid value.
SECTIONS = {
    "simulate": {"duration": "5 years", "every": 0.5, "tolerance": 1e-8},
    "sweep": {
        "vary": {"beta": [1, 2]}, "transient": 0, "samples": 1, "tolerance": 1e-4, "early_stop": False, "starts": 2,
        "seed": 1, "block": 8, "lanes": 8, "periods_per_launch": 64,
    },
    "orbits": {
        "vary": "beta", "start": "2 / day", "stop": 900, "at": 800, "sweep": "result.nc", "period": 2, "attractor": 0,
        "max_period": 4, "max_step": 0.1, "max_points": 50, "transient": 100, "tolerance": 1e-6,
    },
    "fit": {
        "data": "cases.csv", "observe": ["onset"], "group": "young", "likelihood": "poisson", "reporting": "50%",
        "dispersion": 3, "start": 1950, "holdout": "2 years", "free": {"beta": [1, 2]}, "starts": 3, "seed": 1,
        "draws": 20, "profile": ["beta"], "thresholds": False, "column": "cases", "time": ["year", "week"],
        "time_unit": "weeks", "where": {"region": "London"}, "date_marks": "end", "first": 1950, "last": "1963-12-31",
        "interval": "7 days", "date_order": "dmy", "week_system": "iso", "year": 1950, "cumulative": False,
        "repeats": "sum", "negative": "missing", "empty": "zero", "dash": "zero", "missing": ["-999"], "decimal": ",",
        "sheet": "weekly", "encoding": "cp1250",
    },
    "design": {
        "objective": "doses", "constraint": "r0", "limit": 0.9, "budget": 1, "steps": 12, "max_rate": "1 / month",
        "pulses": 1, "max_fraction": "90%", "period": "2 years", "barred": [[0.1, "2/3"]],
        "free": {"newborn_coverage": [0, 1]}, "prices": {"newborn_coverage": 1}, "robust": {"beta": [1, 2]},
        "rate": "vaccination_rate", "starts": 2, "seed": 1,
    },
}  # fmt: skip

#: How closely each command's numbers must repeat: what its own tolerance, or its optimiser's, leaves open.
AGREEMENT = {"simulate": 1e-7, "thresholds": 1e-6, "sweep": 1e-4, "orbits": 1e-6, "fit": 2e-3, "design": 1e-4}
#: Fields that count a search's own work, or that its answer does not fix. They must only be there.
INCIDENTAL = {
    "agreeing_starts", "solver_error", "points", "stopped_early", "band_coverage", "vaccination_rate.values", "notes",
}  # fmt: skip


def differences(released, present, tolerance, place="summary"):
    """Where `present` lacks or changes something that `released` holds. It may add fields, and reword text."""
    if isinstance(released, dict) and isinstance(present, dict):
        for key, value in released.items():
            if key not in present:
                yield f"{place}.{key} is gone"
            elif key not in INCIDENTAL:
                yield from differences(value, present[key], tolerance, f"{place}.{key}")
    elif isinstance(released, list) and isinstance(present, list) and len(released) == len(present):
        for i, pair in enumerate(zip(released, present, strict=True)):
            yield from differences(*pair, tolerance, f"{place}[{i}]")
    elif isinstance(released, str) and " " in released:
        if not isinstance(present, str):
            yield f"{place} is no longer text"
    elif present != (pytest.approx(released, rel=tolerance, abs=1e-8) if isinstance(released, float) else released):
        yield f"{place} was {released!r} and is {present!r}"


@pytest.mark.parametrize(("release", "name"), [(key, name) for key in RELEASES for name in RELEASES[key]["library"]])
def test_a_public_name_takes_its_released_arguments(release, name):
    released, present = RELEASES[release]["library"][name], surface.library()[name]
    assert {key: present.get(key) for key in released} == released
    by_position = [key for key, argument in released.items() if argument["kind"].startswith("POSITIONAL")]
    assert list(present)[: len(by_position)] == by_position
    assert all(present[key]["default"] is not None for key in present.keys() - released.keys())


@pytest.mark.parametrize("release", RELEASES)
def test_the_built_in_models_keep_their_compartments_and_parameters(release):
    for name, released in RELEASES[release]["models"].items():
        present = surface.models()[name]
        assert present["compartments"] == released["compartments"]
        assert present["parameters"].items() >= released["parameters"].items()


@pytest.mark.parametrize("release", RELEASES)
def test_the_commands_keep_their_flags(release):
    present, released = surface.flags(), RELEASES[release]["flags"]
    assert not [flag for name, flags in released.items() for flag in flags if flag not in present[name]]


@pytest.mark.parametrize("command", SECTIONS)
def test_a_section_keeps_its_keys(command):
    changes = {f"{command}.{key}": value for key, value in SECTIONS[command].items()}
    scenario = js.load(surface.CONFIGS / "sir_pulse.toml", changes=changes)
    assert scenario.settings[command].keys() == SECTIONS[command].keys()


def test_a_scenario_keeps_its_members():
    scenario = constant(js.models.sir, pulse={"fraction": 0.5, "period": 2})
    assert (scenario.model, scenario.groups, scenario.shape, scenario.start) == (js.models.sir, (), (), 0)
    assert (scenario.forcing_period, list(scenario.periodic), scenario.pulse.fraction) == (2, ["pulse"], 0.5)
    assert (scenario.parameters["beta"], scenario.initial["S"], scenario.settings["sweep"]) == (1800, 60_000, {})
    assert scenario.initial_state() == {"S": 60_000, "I": 100, "R": 939_900}
    assert jax.tree.map(lambda value: 2 * value, scenario).get("beta") == 3600


@pytest.mark.parametrize("run", RELEASED["runs"])
def test_a_command_writes_what_it_did(run):
    released, present = RELEASED["runs"][run], surface.outputs(run)
    assert not list(differences(released["summary"], present["summary"], AGREEMENT[surface.RUNS[run][0]]))
    assert present["variables"].items() >= released["variables"].items()
    for part in ("files", "attributes", "columns"):
        assert set(present[part]) >= set(released[part])
