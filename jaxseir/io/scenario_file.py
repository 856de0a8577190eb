"""Scenario files: TOML in, TOML out."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w

from jaxseir.errors import InputError, suggest
from jaxseir.io.atomic import write_whole
from jaxseir.io.matrix_keys import GivenMatrix
from jaxseir.io.model_file import find_model
from jaxseir.io.sections import check_section, options_of
from jaxseir.io.table_keys import table_fields
from jaxseir.models.builtin import BUILT_IN
from jaxseir.models.model import Model
from jaxseir.readers.text import read_text
from jaxseir.scenario import Scenario
from jaxseir.scenario.settings import COMMANDS
from jaxseir.scenario.values import fields_of
from jaxseir.schedules import Given, Pulse, Schedule

FORMAT = 1
MAX_BYTES = 4_000_000
_SINGLE_KEYS = ("format", "model", "disease", "groups", "start", "freeze")
_TABLES = ("parameters", "initial", "pulse")


class Loaded(NamedTuple):
    """The scenario of a file, and the same before any `freeze`."""

    scenario: Scenario
    unfrozen: Scenario


def load(path: str | os.PathLike[str], *, changes: Mapping[str, Given] | None = None) -> Scenario:
    """Read a scenario file. One that names a model file runs that file's code.

    `changes` acts as `--set` does: it maps PATHs, or other keys of the file such as "sweep.transient", to values.
    """
    return read_scenario(Path(path), changes or {}).scenario


def read_scenario(path: Path, changes: Mapping[str, Given]) -> Loaded:
    text = read_text(path, limit=MAX_BYTES)
    try:
        return _build(tomllib.loads(text), path.parent, changes)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_quote(text, str(error))}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    """Write a scenario file that `load` reads back to the same numbers. Tables are written into it."""
    path = Path(path)
    if BUILT_IN.get(scenario.model.name) != scenario.model and not scenario.model.source:
        raise InputError(
            f"Model {scenario.model.name!r} was not loaded from a file, so a scenario file cannot name it. "
            'Put it in one, and load a scenario with model = "file.py:name".'
        )
    write_whole({path: lambda target: target.write_text(as_toml(scenario, path.parent), encoding="utf-8")})


def as_toml(scenario: Scenario, folder: Path) -> str:
    """Return the text of a scenario file that is to lie in `folder`."""
    file, _, name = scenario.model.source.rpartition(":")
    document = {
        "format": FORMAT,
        "model": f"{_relative(file, folder)}:{name}" if file else scenario.model.name,
    }
    optional = {"groups": list(scenario.groups), "start": scenario.start, "pulse": scenario.pulse}
    tables = any(getattr(value, "kind", "") == "table" for value in scenario.parameters.values())
    document |= {key: value for key, value in optional.items() if value or (key == "start" and tables)}
    declared = scenario.model.parameters
    document["parameters"] = {name: scenario.parameters[name] for name in declared if name in scenario.parameters}
    document["initial"] = {
        name: scenario.initial[name] for name in scenario.model.compartments if name in scenario.initial
    }
    for command in filter(COMMANDS.__contains__, scenario.settings):
        section = scenario.settings[command]
        files = {key: _relative(section[key], folder) for key in options_of(command).file_keys() if key in section}
        document[command] = section | files
    return tomli_w.dumps(_plain(document))


def _relative(file: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # On another Windows drive.
        return file


def _plain(value: Given) -> Given:
    if isinstance(value, Schedule | Pulse):
        return _plain(fields_of(value))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _quote(text: str, message: str) -> str:
    number = message.rpartition("at line ")[2].partition(",")[0]
    if not number.isdecimal():
        return ""
    line = text.split("\n")[int(number) - 1].strip()[:120]
    return f' The line is: {line}  (Text needs straight quotes, as in "9.49 days" or "2/3"; decimals need a point.)'


def _build(document: dict[str, Given], folder: Path, changes: Mapping[str, Given]) -> Loaded:
    later = {path: value for path, value in changes.items() if not _edit(document, path, value)}
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(f"format = {document['format']!r}, but this jaxseir reads format {FORMAT}. Upgrade jaxseir.")
    model = find_model(document.get("model"), folder) if "model" in document else None
    for key, value in document.items():
        if key in COMMANDS:
            check_section(key, value)
        elif key in _TABLES and not isinstance(value, dict) and key != "pulse":
            raise InputError(f"{key} = {value!r} must be a section. Write [{key}] above its keys.")
        elif key not in (*_SINGLE_KEYS, *_TABLES):
            misplaced = model is not None and key in model.parameters
            remedy = "Move it under [parameters]." if misplaced else suggest(key, (*_SINGLE_KEYS, *_TABLES, *COMMANDS))
            raise InputError(f"Unknown key {key!r}. {remedy}")
    model = model or find_model(None, folder)
    settings = {command: document[command] for command in COMMANDS if command in document}
    for command, section in settings.items():
        section |= {
            key: str((folder / section[key]).resolve()) for key in options_of(command).file_keys() if key in section
        }
    parameters, groups, matrices = _read_files(
        model, document.get("parameters", {}), document.get("groups", []), folder
    )
    scenario = Scenario(
        model,
        parameters=parameters,
        groups=groups,
        settings=settings,
        **{key: document.get(key) for key in ("initial", "disease", "pulse", "start")},
    )
    # A survey is converted for the final population, and a change to one of its entries is a change to the result.
    scenario = scenario.set({path: value for path, value in later.items() if path.startswith("population")})
    scenario = scenario.set({matrix.name: matrix.for_model(scenario) for matrix in matrices}).set(later)
    return Loaded(scenario.freeze(document["freeze"]) if "freeze" in document else scenario, scenario)


def _edit(document: dict[str, Given], path: str, value: Given) -> bool:
    """Make a change in the file's own terms, so that it can supply or mend a value. False if it needs `set`."""
    keys = path.removeprefix("parameters.").split(".", 2)
    if keys[0] not in (*_SINGLE_KEYS, *_TABLES, *COMMANDS):
        keys = ["parameters", *keys]
    if keys[0] not in COMMANDS:
        inside_constant = len(keys) > 2 and not isinstance(document.get(keys[0], {}).get(keys[1]), dict)
        chooses_rows = len(keys) == 4 and keys[2] == "where"
        if inside_constant or (not chooses_rows and ("[" in path or len(keys) > 3 or keys[-1].isdecimal())):
            return False
    for key in keys[:-1]:
        document = document.setdefault(key, {})
        if not isinstance(document, dict):
            raise InputError(f"Cannot set {path}: {key} = {document!r} has no keys. Set {key} as a whole.")
    document[keys[-1]] = value
    return True


def _read_files(
    model: Model, given: dict[str, Given], groups: Given, folder: Path
) -> tuple[dict[str, Given], list[str], list[GivenMatrix]]:
    """Return the parameters with what their files hold, the groups, and the matrices that may need converting."""
    if not isinstance(groups, list):
        raise InputError(f'groups = {groups!r}. Give a list of labels, such as ["0-4", "5+"].')
    parameters, groups, matrices = dict(given), list(map(str, groups)), []
    for name, value in given.items():
        if name not in model.parameters:
            continue
        if model.parameters[name].matrix and isinstance(value, str | dict):
            matrices.append(matrix := GivenMatrix.read(name, value, groups, folder))
            parameters[name], groups = matrix.values, matrix.groups
        elif isinstance(value, dict) and value.get("kind") == "table":
            parameters[name] = table_fields(name, value, model.parameters[name].unit, folder)
    return parameters, groups, matrices
