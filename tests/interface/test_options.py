"""Each command's options are declared once. Its keywords, its flags and the manual's table are held to that."""

import importlib
import inspect
import re

import pytest
from samples import ROOT, constant, measles

import jaxseir as js
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.io.sections import options_of
from jaxseir.scenario import resolve
from jaxseir.scenario.settings import COMMANDS
from jaxseir.solve.past import ring_size

PAGES = {"simulate": "results.md"}
#: Arguments that a file cannot give, because they are data, objects or places.
NOT_OPTIONS = {"scenario", "times", "progress", "device", "client", "checkpoints", "scheduler", "flags", "draws"}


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


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_lists_each_option_with_its_default(name):
    table = (ROOT / "docs" / PAGES.get(name, f"{name}.md")).read_text().partition("| key | default | meaning |\n")[2]
    listed = {}
    for row in table.partition("\n\n")[0].splitlines()[1:]:
        keys, default = (cell.strip() for cell in row.split("|")[1:3])
        listed |= dict.fromkeys(re.findall(r"`\[?(?:\w+\.)?(\w+)\]?`", keys), default.strip('`"'))
    declared = options_of(name).declared()
    assert sorted(listed) == sorted(declared)
    for key, option in declared.items():
        if isinstance(option.default, bool | str):
            assert listed[key] == str(option.default).lower(), key
        elif isinstance(option.default, int | float):
            assert float(listed[key]) == option.default, key


@pytest.mark.parametrize(
    ("name", "key", "meant"),
    [("design", "limt", "limit"), ("sweep", "sample", "samples"), ("simulate", "evry", "every"),
     ("orbits", "stp", "stop"), ("fit", "colum", "column")],
)  # fmt: skip
def test_a_misspelt_setting_is_refused_by_its_command(name, key, meant):
    scenario = js.Scenario(js.models.seir, disease="measles", settings={name: {key: 0.5}})
    with pytest.raises(js.InputError, match=f"{name}.{key}. Did you mean '{meant}'"):
        getattr(js, name)(scenario)


def test_every_spelling_of_a_path_is_one_path():
    assert resolve(measles(), "parameters.beta.holidays[0][1]") == resolve(measles(), "beta.holidays.0.1")
    delayed = constant(js.models.delay_seir)
    rings = [
        ring_size(make_grid(delayed, {path: [0.01, 0.3]}, 1).blocks(2)[0][0])
        for path in ("latent_period", "parameters.latent_period")
    ]
    assert rings[0] == rings[1] > ring_size(delayed)
