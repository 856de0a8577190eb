"""A model in an XPPAUT or SBML file, as a scenario names it. Such a file is data: nothing in it is run."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxseir.errors import InputError, check_keys, install, warn, within
from jaxseir.models.formulas import limited_work
from jaxseir.models.model import Model
from jaxseir.readers.equations.build import ROLES, build
from jaxseir.readers.equations.description import Description
from jaxseir.readers.text import read_text
from jaxseir.schedules import Given
from jaxseir.units import DAYS_PER_YEAR, calendar_time, check_range, scalar

MOST_BYTES = {".ode": 1_000_000, ".xml": 10_000_000, ".sbml": 10_000_000}
#: The most reports that a run has by default.
_MOST_REPORTS = 2000


class Read(NamedTuple):
    """A model, with the length of its file's own run and the time between its reports, in years."""

    model: Model
    duration: float
    every: float

    def complete(self, document: dict[str, Given]) -> None:
        """Put a scenario's document in the model's own names, and fill in its [simulate]."""
        model, given = self.model, document.get("simulate", {})
        if "disease" in document or "from" in document.get("initial", {}):
            key = "disease" if "disease" in document else "initial.from"
            raise InputError(f"{key} cannot be used with {model.name}, which has its own values. Remove it.")
        document["parameters"] = {
            model.spelt(k, model.parameters): v for k, v in document.get("parameters", {}).items()
        }
        duration = scalar(given["duration"], "time", "simulate.duration") if "duration" in given else self.duration
        every = self.every * max(math.ceil(duration / self.every / _MOST_REPORTS - 1e-9), 1)
        document["simulate"] = {"duration": self.duration, "every": every, **given}


def read_model(reference: Mapping[str, Given], folder: Path, start: Given = None, *, is_alone: bool = False) -> Read:
    """Read the model that a table names. A file that `is_alone`, with no scenario, need not have a unit of time."""
    check_keys("model", reference, ("file", "time_unit", "begins", "rates", *ROLES))
    keys, file = {key: value for key, value in reference.items() if key != "file"}, reference.get("file")
    if not isinstance(file, str) or Path(file).suffix.lower() not in MOST_BYTES:
        raise InputError(
            f'model.file = {file!r}. Name an .ode, .xml or .sbml file. A model in Python is model = "file.py:name".'
        )
    path = (folder / file).resolve()
    text = read_text(path, limit=MOST_BYTES[suffix := Path(file).suffix.lower()])
    begins = calendar_time(keys.get("begins", start or 0), "model.begins" if "begins" in keys else "start")
    with within("" if is_alone else path.name), limited_work():
        found = _description(text, suffix)
        if "time_unit" not in keys and found.years is None:
            if not is_alone:
                raise InputError('it has no unit of time. Give the model one, such as time_unit = "day".')
            warn(f"{path.name} has no unit of time, so it is taken to be a year. If not, --set model.time_unit=day.")
            keys["time_unit"] = "year"
        years = _years(keys["time_unit"]) if "time_unit" in keys else found.years
        assert years is not None
        if found.years is not None and abs(years / found.years - 1) > 0.01:
            days = found.years * DAYS_PER_YEAR
            warn(f"{path.name} says that its unit of time is {days:.6g} day(s), but model.time_unit is used instead.")
        model = build(found, path.name, keys | ({"begins": begins} if begins else {}), years, begins)
    object.__setattr__(model, "source", f"{path}:{path.stem.replace(':', '')}")
    duration = found.duration * years if found.duration else min(20, DAYS_PER_YEAR * years)
    return Read(model, duration, found.every * years if found.every else min(years, 1 / 52))


def _description(text: str, suffix: str) -> Description:
    if suffix == ".ode":
        from jaxseir.readers.equations.xpp import read_ode

        return read_ode(text)
    try:
        from jaxseir.readers.equations.sbml import read_sbml
    except ModuleNotFoundError as error:
        if error.name != "libsbml":
            raise
        raise InputError(f"reading SBML needs libSBML. {install('sbml')}") from None
    return read_sbml(text)


def _years(unit: Given) -> float:
    """Read a unit of time, such as "day" or "2 weeks"."""
    try:
        years = scalar(f"1 {unit}" if isinstance(unit, str) and unit.strip().isalpha() else unit, "time", "")
    except InputError:
        raise InputError(f'model.time_unit = {unit!r}. Give "year", "month", "week", "day" or "2 weeks".') from None
    check_range(years, "model.time_unit", 1e-9, 1e3, "years", 'Give a unit such as "day".')
    return years
