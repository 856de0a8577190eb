"""The keys of a scenario file, and changes that are made to its document before a scenario is built from it."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from jaxseir.errors import InputError
from jaxseir.io.demography import KEYS as AGE_KEYS
from jaxseir.io.model_file import find_model
from jaxseir.models.places import AWAY
from jaxseir.scenario.settings import SECTIONS
from jaxseir.schedules import Given

FORMAT = 1
SINGLE_KEYS = ("format", "model", "disease", "groups", "start", "freeze", *AGE_KEYS)
TABLES = ("parameters", "initial", "pulse", "campaign", "chance", "places")
#: The keys that a model of the user's may have as names of parameters too.
_NOT_RESERVED = ("campaign", "chance", "compare", "costs", "outcomes", "places", "risk", "thresholds", *AGE_KEYS)


def edited(document: dict[str, Given], changes: Mapping[str, Given], folder: Path) -> dict[str, Given]:
    """Make those changes that the file's own terms allow, and return the rest, which need `Scenario.set`."""
    shared = {re.split(r"[.\[]", path.removeprefix("parameters."))[0] for path in changes} & set(_NOT_RESERVED)
    reference = changes.get("model", document.get("model"))
    is_python = not isinstance(reference, dict)
    own_names = shared.intersection(find_model(reference, folder).parameters if shared and is_python else ())
    return {path: value for path, value in changes.items() if not _edit(document, path, value, own_names)}


def _edit(document: dict[str, Given], path: str, value: Given, own_names: Collection[str]) -> bool:
    """Make a change in the file's own terms, so that it can supply or mend a value. False if it needs `set`.

    The `own_names` of the model's parameters go before keys of the file that they share.
    """
    keys = path.removeprefix("parameters.").split(".", 4 if path.startswith("fit.series.") else 2)
    if keys[:2] == ["compare", "options"] and len(keys) == 3:
        keys[2:] = _within_option(document, keys[2], value)
    head = keys[0].partition("[")[0]
    if head == "campaign" and head not in own_names and path != head:
        return _edit_campaign(document.get("campaign", []), path, value)
    if head in own_names or keys[0] not in (*SINGLE_KEYS, *TABLES, *SECTIONS):
        keys = ["parameters", *keys]
    if keys[0] not in (*SECTIONS, "chance", "places") or path.startswith(f"{AWAY}["):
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


def _within_option(document: dict[str, Given], path: str, value: Given) -> list[str]:
    """Split a path into the name of an option to compare and a PATH in it, if it has one. Both may contain dots."""
    section = document.get("compare")
    options = section.get("options") if isinstance(section, dict) else None
    names = [name for name in options if f"{path}.".startswith(f"{name}.")] if isinstance(options, dict) else []
    name = max(names, key=len, default=path if isinstance(value, dict) else path.partition(".")[0])
    return [name] if name == path else [name, path.removeprefix(f"{name}.")]


def _edit_campaign(campaigns: Given, path: str, value: Given) -> bool:
    """Change a whole key of one campaign, whose number may be left out if it is the only one."""
    listed = campaigns if isinstance(campaigns, list) else [campaigns]
    match = re.fullmatch(r"campaign(?:\[(\d+)\]|\.(\d+))?\.([a-z_]+)", path)
    if match is None or (len(listed) > 1 and not (match[1] or match[2])):
        return False
    number = int(match[1] or match[2] or 0)
    if found := number < len(listed) and isinstance(listed[number], dict):
        listed[number][match[3]] = value
    return found
