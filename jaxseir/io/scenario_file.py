"""Read a scenario from a TOML file, or from the arguments of `Scenario` that leave as much to be worked out."""

import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import tomli_w

from jaxseir.arrays import traced
from jaxseir.campaigns import names_a_list
from jaxseir.errors import InputError, suggest, within
from jaxseir.io.demography import Demography
from jaxseir.io.document import FORMAT, SINGLE_KEYS, TABLES, edited
from jaxseir.io.matrix_keys import GivenMatrix
from jaxseir.io.model_file import find_model, is_equation_file
from jaxseir.io.sections import check_section, options_of
from jaxseir.io.table_keys import table_fields
from jaxseir.io.worked_out import Wanted
from jaxseir.models.builtin import PRESETS
from jaxseir.models.model import Model
from jaxseir.models.places import AWAY
from jaxseir.readers.documents import check_digits, check_value, read_toml
from jaxseir.readers.text import read_text
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import in_place
from jaxseir.scenario.settings import SECTIONS, checked_settings
from jaxseir.scenario.values import fields_of
from jaxseir.schedules import Function, Given, Schedule, Table

MAX_BYTES = 4_000_000

Meanwhile = Callable[[Scenario], object] | None


class Loaded(NamedTuple):
    """The scenario of a file, the same before any `freeze`, and what it left to be worked out."""

    scenario: Scenario
    unfrozen: Scenario
    wanted: Wanted


def load(path: str | os.PathLike[str], *, changes: Mapping[str, Given] | None = None) -> Scenario:
    """Read a scenario from a TOML file, or make one of the values in an XPPAUT or SBML file.

    If the file names a model in a Python file, that Python file is run. So load only scenarios that you trust.

    Args:
        path: The scenario file. The names of any other files within it are relative to its folder.
        changes: Values to use in place of the file's, as `--set` gives them on the command line. Each key is a PATH,
            such as "beta.amplitude", or another key of the file, such as "sweep.transient".

    Returns:
        The scenario, with all its values checked.

    Raises:
        InputError: The file, or one that it names, cannot be read or holds a key or a value that is not valid.
        ComputationError: The file asks for an initial state to be worked out, and the model could not be solved.
    """
    return read_scenario(Path(path), changes or {}).scenario


def read_scenario(path: Path, changes: Mapping[str, Given], meanwhile: Meanwhile = None) -> Loaded:
    """Read a file. If its initial state must be worked out, `meanwhile` may begin to compile for the rest of it."""
    is_alone = is_equation_file(path.name)
    text = tomli_w.dumps({"model": {"file": path.name}}) if is_alone else read_text(path, limit=MAX_BYTES)
    for key, value in changes.items():
        check_digits(key, key)
        check_value(key, value)
    try:
        return _build(read_toml(text), path.parent, changes, meanwhile, is_alone)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_quote(text, str(error))}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _quote(text: str, message: str) -> str:
    number = message.rpartition("at line ")[2].partition(",")[0]
    if not number.isdecimal():
        return ""
    line = text.split("\n")[int(number) - 1].strip()[:120]
    return f' The line is: {line}  (Text needs straight quotes, as in "9.49 days" or "2/3"; decimals need a point.)'


def _build(
    document: dict[str, Given], folder: Path, changes: Mapping[str, Given], meanwhile: Meanwhile, is_alone: bool
) -> Loaded:
    later = edited(document, changes, folder)
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(f"format = {document['format']!r}, but this jaxseir reads format {FORMAT}. Upgrade jaxseir.")
    model = read = None
    if isinstance(document.get("model"), dict):
        from jaxseir.io.equation_file import read_model

        model = (read := read_model(document["model"], folder, document.get("start"), is_alone=is_alone)).model
    elif "model" in document:
        model = find_model(document["model"], folder)
    for key, value in document.items():
        if key in SECTIONS:
            check_section(key, value)
        elif key in TABLES and not isinstance(value, dict) and key not in ("pulse", "campaign"):
            raise InputError(f"{key} = {value!r} must be a section. Write [{key}] above its keys.")
        elif key not in (*SINGLE_KEYS, *TABLES):
            misplaced = model is not None and key in model.parameters
            remedy = "Move it under [parameters]." if misplaced else suggest(key, (*SINGLE_KEYS, *TABLES, *SECTIONS))
            raise InputError(f"Unknown key {key!r}. {remedy}")
    if read is not None:
        read.complete(document)
    return _completed(model or find_model(None, folder), document, folder, later, meanwhile, changes)


def from_python(model: Model, arguments: Mapping[str, Given]) -> Scenario:
    """Make a scenario from arguments of `Scenario` that leave values to be read or worked out, as a file's may."""

    def as_in_a_file(value: Given) -> Given:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, Schedule) and not isinstance(value, Function | Table):
            return as_in_a_file({key: item for key, item in fields_of(value).items() if item is not None})
        if isinstance(value, Mapping):
            return {key: as_in_a_file(item) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return list(map(as_in_a_file, value))
        return np.asarray(value).tolist() if isinstance(value, np.ndarray | jax.Array) else value

    if traced(dict(arguments)):
        raise InputError(
            "ages, R0, initial.from and files are worked out from known values, and not under jit, vmap or grad. Make "
            "the scenario outside, and change it with Scenario.set."
        )
    document = {key: as_in_a_file(value) for key, value in arguments.items() if value is not None and key != "settings"}
    for name, value in (arguments["parameters"] or {}).items():
        if getattr(model.parameters.get(name), "skeleton", None) is not None:
            document["parameters"][name] = value
    settings = {name: dict(section) for name, section in checked_settings(arguments["settings"] or {}).items()}
    return _completed(model, settings | document, Path(), {}, None).scenario


def _completed(
    model: Model,
    document: dict[str, Given],
    folder: Path,
    later: dict[str, Given],
    meanwhile: Meanwhile,
    changed: Collection[str] = (),
) -> Loaded:
    """Read the files that a document names, work out what it leaves open, and make the `later` changes.

    What was `changed` in the document goes before a column of its places.
    """
    places = None
    if "places" in document:
        from jaxseir.io.place_keys import GivenPlaces

        places = GivenPlaces.read(document["places"], model, folder, changed)
        places = places.for_model_file(model, {"parameters": {}} | document) if model.imported else places
        places.stand_in(model, document)
    names = places.names if places else []
    settings = {
        command: options_of(command).with_files(document[command], lambda file: str((folder / file).resolve()))
        for command in SECTIONS
        if command in document
    }
    holders = {"": document} | {f"{place}.": changes for place, changes in _sets_of_changes(settings)}
    lists = {place: holder["campaign"] for place, holder in holders.items() if names_a_list(holder.get("campaign"))}
    if lists:
        from jaxseir.io.campaign_keys import Setting, read_lists, written_out
    for place, given in lists.items():
        lists[place] = read_lists(given, f"{place}campaign", folder, names)
        holders[place]["campaign"] = written_out(lists[place], None)
    wanted, demography = Wanted.taken_from(model, document), Demography.read(model, document | settings, folder)
    population = document["parameters"].get("population")
    groups = document.get("groups", [] if demography is None else demography.bands.labels())
    if demography is not None:
        document["parameters"] = demography.parameters(model, document["parameters"])
        document["initial"] = demography.initial(document["initial"])
        settings |= {"outcomes": demography.outcomes(settings["outcomes"])} if "outcomes" in settings else {}
    parameters, groups, matrices = _read_files(model, document["parameters"], groups, folder, names, demography)
    known = PRESETS.get(str(document.get("disease")), {}) | parameters
    for place, campaigns in lists.items():
        growth = population.get("growth_rate", 0) if isinstance(population, Mapping) else 0
        setting = Setting.of(model, known, groups, growth, wanted)
        setting = setting._replace(sizes=places.sizes(model, known["population"])) if places else setting
        holders[place]["campaign"] = written_out(
            campaigns, setting._replace(has_history=setting.has_history and not place)
        )
    for place, changes in _sets_of_changes(settings):
        with within(place):
            changes |= _read_files(
                model, demography.by_band(model, changes) if demography else changes, groups, folder, names
            )[0]
    spread = None
    if places:
        spread, parameters[AWAY] = places.spread(model, groups, known.get("population"))
    scenario = Scenario(
        model,
        places=spread,  # type: ignore[arg-type]
        parameters=parameters,
        groups=groups,
        settings=settings,
        campaigns=document.get("campaign"),
        start=wanted.first_time(model, document.get("campaign"), groups, spread),
        **{key: document.get(key) for key in ("initial", "disease", "pulse", "chance")},
    )
    # A survey is converted for the final population, and a change to one of its entries is a change to the result.
    if not places:
        scenario = scenario.set({path: value for path, value in later.items() if path.startswith("population")})
    one = in_place(scenario, 0) if places else scenario
    scenario = scenario.set({matrix.name: matrix.for_model(one) for matrix in matrices})
    if places:
        scenario = places.applied(scenario)
        wanted = wanted._replace(basic_reproduction_number=places.R0(wanted.basic_reproduction_number))
    of_start = {path: later.pop(path) for path in list(later) if wanted.origin and path.startswith("initial")}
    scenario = wanted.with_initial_state(wanted.with_beta(scenario.set(later)), meanwhile).set(of_start)
    return Loaded(scenario.freeze(document["freeze"]) if "freeze" in document else scenario, scenario, wanted)


def _sets_of_changes(settings: Mapping[str, Given]) -> list[tuple[str, dict[str, Given]]]:
    """Return the place and the changes of each option and each series, whose values may name files as parameters do."""
    options, series = settings.get("compare", {}).get("options", {}), settings.get("fit", {}).get("series", {})
    found = {f'compare.options."{name}"': changes for name, changes in options.items()}
    found |= {f"fit.series.{name}.set": given.get("set") for name, given in series.items()}
    for place, changes in found.items():
        for key in ("contact_matrix", "population"):
            if isinstance(changes, dict) and isinstance(changes.get(key), str | dict):
                raise InputError(f"{place}.{key} cannot be read from a file here. Give its numbers, or make two runs.")
    return [(place, changes) for place, changes in found.items() if isinstance(changes, dict)]


def _read_files(
    model: Model,
    given: dict[str, Given],
    groups: Given,
    folder: Path,
    places: list[str],
    demography: Demography | None = None,
) -> tuple[dict[str, Given], list[str], list[GivenMatrix]]:
    """Return the parameters with what their files hold, the groups, and the matrices that may need converting."""
    if not isinstance(groups, list):
        raise InputError(f'groups = {groups!r}. Give a list of labels, such as ["0-4", "5+"].')
    parameters, groups, matrices = dict(given), list(map(str, groups)), []
    for name, value in given.items():
        if name not in model.parameters:
            continue
        if model.parameters[name].matrix and (
            isinstance(value, str | dict) or (demography and isinstance(value, list))
        ):
            matrices.append(matrix := GivenMatrix.read(name, value, groups, folder, demography))
            parameters[name], groups = np.ones((len(matrix.groups),) * 2), matrix.groups
        elif model.parameters[name].matrix and type(value) in (int, float) and groups:  # All groups mix alike.
            parameters[name] = np.full((len(groups),) * 2, value)
        elif isinstance(value, dict) and value.get("kind") == "table":
            parameters[name] = table_fields(name, value, model.parameters[name].unit, folder, places)
    return parameters, groups, matrices
