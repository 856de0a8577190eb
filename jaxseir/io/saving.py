"""Write a scenario as a TOML file."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tomli_w

from jaxseir.errors import InputError
from jaxseir.io.atomic import write_whole
from jaxseir.io.document import FORMAT
from jaxseir.io.outputs import Outputs
from jaxseir.io.sections import options_of
from jaxseir.models.builtin import BUILT_IN
from jaxseir.scenario import Scenario
from jaxseir.scenario.cohorts import RECORD
from jaxseir.scenario.data import default_start
from jaxseir.scenario.initial import EXACT, starts_as_given
from jaxseir.scenario.scenario import with_past
from jaxseir.scenario.settings import SECTIONS
from jaxseir.scenario.values import fields_of
from jaxseir.schedules import Fields, Function, Given


def save(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    """Write a scenario to a TOML file, from which `load` reads back the same numbers.

    Tables and contact matrices are written out in full, so the new file does not need the files that they came from.

    Args:
        scenario: The scenario to write.
        path: The file to write. If it exists, it is replaced.

    Raises:
        InputError: The model is neither built in nor loaded from a model file, so a scenario file cannot name it.
            Or `path` is a file that the scenario needs, such as its model file or its case file.
        OSError: The file cannot be written. An earlier file of that name is left whole.
    """
    path = Path(path)
    if BUILT_IN.get(scenario.model.name) != scenario.model.in_one_place() and not scenario.model.source:
        raise InputError(
            f"Model {scenario.model.name!r} was not loaded from a file, so a scenario file cannot name it. "
            'Put it in one, and load a scenario with model = "file.py:name".'
        )
    for name, value in scenario.parameters.items():
        default = scenario.model.parameters[name].default
        if isinstance(value, Function) and value.skeleton != getattr(default, "skeleton", None):
            raise InputError(
                f"{name} is a Python function, which a scenario file cannot hold. Make it the default of that "
                "parameter in a model file. Its weights can then be saved."
            )
    needed = [scenario.model.source.rpartition(":")[0]]
    for command in filter(SECTIONS.__contains__, scenario.settings):
        options_of(command).with_files(scenario.settings[command], lambda file: needed.append(file) or file)  # type: ignore[func-returns-value]
    Outputs(overwrite=True, inputs=filter(None, needed)).claim([path])
    write_whole({path: as_toml(scenario, path.parent).encode()})


def as_toml(scenario: Scenario, folder: Path) -> str:
    """Return the text of a scenario file that is to lie in `folder`."""
    file, _, name = scenario.model.source.rpartition(":")
    document = {
        "format": FORMAT,
        "model": f"{_relative(file, folder)}:{name}" if file else scenario.model.name,
    }
    if imported := scenario.model.imported:
        document["model"] = {"file": _relative(file, folder), **dict(imported.keys)}
        document["model"] |= {"begins": imported.begins} if scenario.start else {}  # type: ignore[operator]
    optional = {"groups": list(scenario.groups), "start": scenario.start, "pulse": scenario.pulse}
    document |= {key: value for key, value in optional.items() if value or (key == "start" and default_start(scenario))}
    declared = scenario.model.in_one_place().parameters
    given = scenario.parameters.keys() - ({"population"} if starts_as_given(scenario) else set())
    values = scenario.parameters | {"population": scenario.get("population")}
    document["parameters"] = {name: values[name] for name in declared if name in given}
    document["initial"] = {
        name: scenario.get(f"initial.{name}") for name in scenario.model.compartments if name in scenario.initial
    }
    if scenario.places:
        from jaxseir.io.place_keys import as_section

        document["places"] = as_section(scenario, lambda file: _relative(file, folder))
    if scenario.exact_start and not starts_as_given(scenario):
        document["initial"][EXACT] = True  # type: ignore[index]
    if scenario.record is not None:
        document["initial"][RECORD] = with_past(scenario).record.shares  # type: ignore[union-attr,index]
    if scenario.campaigns:
        document["campaign"] = scenario.campaigns
    if chance := scenario.chance.section():
        document["chance"] = chance
    for command in filter(SECTIONS.__contains__, scenario.settings):
        document[command] = options_of(command).with_files(scenario.settings[command], lambda f: _relative(f, folder))
    return tomli_w.dumps(_plain(document))


def _relative(file: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # On another Windows drive.
        return file


def _plain(value: Given) -> Given:
    if isinstance(value, Fields):
        return _plain({key: item for key, item in fields_of(value).items() if key != "skeleton"})
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
