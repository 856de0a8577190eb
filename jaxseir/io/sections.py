"""The keys of each command's section in a scenario file. The command itself checks their values."""

import importlib
from collections.abc import Mapping
from typing import Any

import pydantic

from jaxseir.errors import InputError, suggest


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class SimulateSection(Section):
    duration: Any = None
    every: Any = None
    tolerance: float | None = None


class SweepSection(Section):
    vary: dict[str, Any] | None = None
    transient: int | None = None
    samples: int | None = None
    tolerance: float | None = None
    early_stop: bool | None = None
    starts: int | None = None
    seed: int | None = None
    block: int | None = None
    lanes: int | None = None
    periods_per_launch: int | None = None


#: Each section's model, as "module:class" so that it loads only when a file has that section.
SECTIONS = {
    "simulate": "jaxseir.io.sections:SimulateSection",
    "sweep": "jaxseir.io.sections:SweepSection",
    "orbits": "jaxseir.io.orbits_section:OrbitsSection",
    "fit": "jaxseir.io.fit_section:FitSection",
    "design": "jaxseir.io.design_section:DesignSection",
}
#: Keys that name a file, relative to the scenario.
FILE_KEYS = {"fit": ("data",), "orbits": ("sweep",)}


def check_section(command: str, section: Any) -> None:
    if not isinstance(section, Mapping):
        raise InputError(f"{command} = {section!r} must be a section. Write [{command}] above its keys.")
    module, _, name = SECTIONS[command].partition(":")
    model = getattr(importlib.import_module(module), name)
    try:
        model.model_validate(dict(section))
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0] if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            raise InputError(f"Unknown key {command}.{key}. {suggest(key, model.model_fields)}") from None
        if first["type"] == "missing":
            raise InputError(f"{command}.{key} is missing. Add it under [{command}].") from None
        raise InputError(f"{command}.{key} = {first['input']!r} is not valid. {first['msg']}.") from None
