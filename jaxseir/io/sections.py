"""The sections of a scenario file that belong to commands."""

import importlib
from collections.abc import Mapping

from jaxseir.errors import InputError
from jaxseir.options import Options


def options_of(command: str) -> type[Options]:
    """Return a command's options. They are imported only when a file has that command's section."""
    if command == "costs":
        return importlib.import_module("jaxseir.analyses.prices").Prices
    if command == "outcomes":
        return importlib.import_module("jaxseir.analyses.outcomes").OutcomeSection
    package = "periodic" if command == "thresholds" else f"analyses.{command}"
    return getattr(importlib.import_module(f"jaxseir.{package}.options"), f"{command.title()}Options")


def check_section(command: str, section: object) -> None:
    """Check the keys of a section and the types of its values."""
    if not isinstance(section, Mapping):
        raise InputError(f"{command} = {section!r} must be a section. Write [{command}] above its keys.")
    options_of(command).check_section(section)
