"""A fit of a scenario with places: a series for each place, and values that each has of its own."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.series import Section
from jaxseir.analyses.fit.space import OBSERVATION
from jaxseir.errors import InputError, within
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.read import table_of
from jaxseir.readers.places import by_place, matched
from jaxseir.readers.text import fold
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import EACH_PLACE, at_place

if TYPE_CHECKING:
    import xarray

MAX_PLACES = 256


def with_places(scenario: Scenario, sections: list[Section], options: FitOptions) -> tuple[list[Section], FitOptions]:
    """Split each series that is `by` place, and write out each PATH that ends in `[*]` for the places with data."""
    if not scenario.places:
        raise InputError(f"fit.by and a PATH that ends in {EACH_PLACE} are about places, but there are no [places].")
    if options.is_stochastic:
        raise InputError(
            "A stochastic fit of places needs a block particle filter, which jaxseir does not have: an ordinary one "
            'fails once there are several places. Set process = "deterministic", or fit each place on its own.'
        )
    own = {text.removesuffix(EACH_PLACE): v for text, v in options.free.items() if text.endswith(EACH_PLACE)}
    observation = {key: own[key] for key in OBSERVATION if key in own}
    found = [part for section in sections for part in _split(scenario, section, observation)]
    if len(found) > MAX_PLACES:
        raise InputError(
            f"The data hold {len(found):,} series, past the limit of {MAX_PLACES}. Choose some with `where`."
        )
    if observation and all(section.options.by is None for section in sections):
        raise InputError(f"fit.free.{next(iter(observation))}{EACH_PLACE} needs a series for each place. Set fit.by.")
    seen = {section.options.place for section in found}
    places = [name for name in scenario.places if name in seen] or scenario.places

    def written_out(table: Mapping[str, Any], *, with_series: bool) -> dict[str, Any]:
        paths: dict[str, Any] = {}
        for text, value in table.items():
            if (whole := text.removesuffix(EACH_PLACE)) == text:
                paths[text] = value
            elif whole not in OBSERVATION:
                paths |= {at_place(whole, name): value for name in places}
            elif with_series:
                paths |= {section.key_of(whole): value for section in found if whole in section.free}
        return paths

    free, priors = written_out(options.free, with_series=False), written_out(options.priors, with_series=True)
    return found, dataclasses.replace(options, free=free, priors=priors)


def _split(scenario: Scenario, section: Section, observation: Mapping[str, object]) -> list[Section]:
    options = section.options
    if options.by is None:
        return [section]
    if options.place is not None or section.site or (section.data is None and options.data is None):
        raise InputError(f"{section.place}.by needs data, and goes with neither place nor a run of its own. Mend that.")
    with within(section.place):
        reading = CaseOptions.checked(dict(options.reading))
        table = table_of(options.data if section.data is None else section.data, reading)
        if options.by == "columns":
            known = set(map(fold, scenario.places))
            columns = [name for name in table.header if fold(name) in known] or table.header[1:]
            numbers = matched(columns, scenario.places, table.name)
            parts = {number: (table, {"column": name}) for number, name in zip(numbers, columns, strict=True)}
        else:
            rows = by_place(table, reading, options.by, scenario.places, every=False)
            parts = {number: (part, {}) for number, part in rows.items()}
    given = {**section.given, "free": {**section.free, **observation}}
    return [
        Section(
            f"{section.name} in {scenario.places[number]}" if section.name else scenario.places[number],
            dataclasses.replace(options, place=scenario.places[number], reading={**options.reading, **more}),
            part,
            given,
            "",
        )
        for number, (part, more) in sorted(parts.items())
    ]


def local_estimates(result: "xarray.Dataset", scenario: Scenario) -> "xarray.Dataset":
    """Add each value that the places have of their own as a variable over `place`. It is NaN where it is not free."""
    found: dict[str, np.ndarray] = {}
    for name, text, value in zip(*(result[key].values for key in ("parameter", "path", "estimate")), strict=True):
        if text in OBSERVATION:
            owner = str(name).rpartition(".")[0]
            whole, number = str(text), scenario.places.index(owner) if owner in scenario.places else None
        else:
            whole, number = (path := resolve(scenario, str(text))).whole, path.place
        if number is not None:
            found.setdefault(whole, np.full(len(scenario.places), np.nan))[number] = value
    return result.assign({f"estimate_{k}": ("place", v, {"long_name": f"estimate of {k}"}) for k, v in found.items()})
