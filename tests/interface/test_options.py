"""Each command's options are declared once. Its keywords and its flags are held to that."""

import importlib
import inspect

import pytest
from samples import constant, measles

import jaxseir as js
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.io.sections import options_of
from jaxseir.scenario import resolve
from jaxseir.scenario.settings import COMMANDS
from jaxseir.system.system import ring_size

#: Arguments that a file cannot give, because they are data, objects or places.
NOT_OPTIONS = {
    "scenario",
    "times",
    "progress",
    "improved",
    "device",
    "client",
    "checkpoints",
    "scheduler",
    "flags",
    "draws",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_keywords_and_the_flags_are_options(name):
    declared, function = options_of(name).declared(), getattr(js, name)
    keywords = inspect.signature(function).parameters
    assert set(keywords) - NOT_OPTIONS - {"options"} <= set(declared)
    assert "options" in keywords or set(declared) <= set(keywords)
    assert all(keywords[key].default is None for key in declared if key in keywords)
    assert all(f"{key}: " in function.__doc__ for key in declared)
    flags = inspect.signature(getattr(importlib.import_module(f"jaxseir.cli.{name}"), name)).parameters
    assert set(flags) - NOT_OPTIONS <= set(declared)


@pytest.mark.parametrize(
    ("name", "key", "meant"),
    [("design", "limt", "limit"), ("sweep", "sample", "samples"), ("simulate", "evry", "every"),
     ("orbits", "stp", "stop"), ("fit", "colum", "column")],
)  # fmt: skip
def test_a_misspelt_setting_is_refused_by_its_command(name, key, meant):
    scenario = js.Scenario(js.models.seir, disease="measles", settings={name: {key: 0.5}})
    with pytest.raises(js.InputError, match=f"{name}.{key}. Did you mean '{meant}'"):
        getattr(js, name)(scenario)


def test_a_file_in_place_of_a_scenario_is_refused():
    with pytest.raises(js.InputError, match=r"read it with jaxseir\.load"):
        js.simulate("measles_step.toml")


def test_every_spelling_of_a_path_is_one_path():
    assert resolve(measles(), "parameters.beta.holidays[0][1]") == resolve(measles(), "beta.holidays.0.1")
    delayed = constant(js.models.delay_seir)
    rings = [
        ring_size(make_grid(delayed, {path: [0.01, 0.3]}, 1).blocks(2)[0][0])
        for path in ("latent_period", "parameters.latent_period")
    ]
    assert rings[0] == rings[1] > ring_size(delayed)
