"""`[places]` in a scenario file: the places, and the values that its file gives for each."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxseir.errors import InputError, check_keys, within
from jaxseir.io.mixing_keys import read_mixing
from jaxseir.io.table_keys import warn_of
from jaxseir.models.model import Model
from jaxseir.models.places import AWAY, Places
from jaxseir.models.structure import structure
from jaxseir.readers.cases import CaseOptions
from jaxseir.readers.places import read_places
from jaxseir.readers.text import fold
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import check_may_differ, flattened, laid_out, pieces
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Given
from jaxseir.units import known_quantity

MAX_PLACES = 20_000
#: The most rows of a state, over all compartments, places and groups.
MAX_ROWS = 2_000_000
_OWN_KEYS = ("file", "place", "columns", "names", "values", "mixing", "shapes")
_COORDINATES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}


@dataclass(frozen=True)
class GivenPlaces:
    """The `names` of the places, their `coordinates`, and the `values` that differ between them, by PATH.

    A model file has no parameter for the population, so there its `people` are kept apart from the values.
    """

    keys: Mapping[str, Given]
    names: list[str]
    coordinates: np.ndarray | None
    values: dict[str, Given]
    folder: Path
    people: np.ndarray | None = None

    @classmethod
    def read(cls, keys: Given, model: Model, folder: Path, overridden: Collection[str]) -> "GivenPlaces":
        """Read the section. A PATH that is `overridden`, as on the command line, is the same in all places."""
        if not isinstance(keys, Mapping):
            raise InputError(f"places = {keys!r:.200} must be a section. Write [places] above its keys.")
        check_keys("places", keys, [*_OWN_KEYS, *CaseOptions.of_any_table()])
        for key, kind in (("file", str), ("place", str), ("shapes", str), ("columns", Mapping), ("values", Mapping)):
            if key in keys and not isinstance(keys[key], kind):
                raise InputError(f"places.{key} = {keys[key]!r:.200}. Give {'text' if kind is str else 'a table'}.")
        if ("file" in keys) == ("names" in keys):
            raise InputError('places needs either file = "...", with a row for each place, or names = [...].')
        names, values = _from_file(keys, model, folder) if "file" in keys else (_listed(keys["names"]), {})
        if len(names) > MAX_PLACES:
            raise InputError(f"There are {len(names):,} places, past the limit of {MAX_PLACES:,}. Join some.")
        values |= dict(flattened(keys.get("values", {})))
        for path, column in values.items():
            if not isinstance(column, list | np.ndarray) or len(column) != len(names):
                raise InputError(f"places.values.{path} needs a list with a value for each of {len(names):,} places.")
        coordinates = _coordinates(values, names)
        kept = {path: column for path, column in values.items() if pieces(path) not in list(map(pieces, overridden))}
        return cls(keys, names, coordinates, kept, folder)

    def for_model_file(self, model: Model, document: Mapping[str, Given]) -> "GivenPlaces":
        """Count each place's people in an XPPAUT or SBML model. A column `population` scales its initial values."""
        assert model.imported is not None
        given = {name: each.default for name, each in model.parameters.items()} | document["parameters"] | self.values
        needed = {name for _, program in model.imported.initial for name in program.names if name in model.parameters}
        typed = {model.spelt(name, model.compartments): value for name, value in document.get("initial", {}).items()}
        columns = {name: self.values[key] for name in model.compartments if (key := f"initial.{name}") in self.values}

        def numbers(values: Mapping[str, Given], prefix: str = "") -> dict[str, np.ndarray]:
            return {name: known_quantity(value, "real", prefix + name) for name, value in values.items()}

        found, parameters = structure(model, ()), numbers({name: given[name] for name in needed})
        hosts, columns = found.populations[0].compartments, numbers(columns, "places: initial.")
        if "population" not in self.values:
            state = model.imported.completed(numbers(typed, "initial.") | columns, parameters)
            return replace(self, people=sum((state[name] for name in hosts), np.zeros(len(self.names))))
        if not (scaled := next((each.scaled for each in found.proportions if each.measured == hosts), ())):
            raise InputError(
                f"places has a population, but the rates of {model.name} are not in proportion to its people, so a "
                "larger place would have another r0. Divide its incidence by the sum of the compartments, or give "
                f"columns of its own parameters and of initial.{model.susceptible} and the like."
            )
        state, people = model.imported.completed(numbers(typed, "initial."), parameters), self._people()
        state = {name: state[name] * people / sum(state[each] for each in hosts) for name in scaled} | columns
        if model.remainder in hosts and model.remainder not in columns:
            state[model.remainder] = people - sum(state[name] for name in hosts if name != model.remainder)
        values = {path: column for path, column in self.values.items() if path != "population"}
        return replace(self, values=values | {f"initial.{name}": state[name] for name in state}, people=people)

    def stand_in(self, model: Model, document: dict[str, Given]) -> None:
        """Give a document one value for each parameter that only the places give, until theirs take its place."""
        parameters = document.setdefault("parameters", {})
        for path, column in self.values.items():
            head, *rest = pieces(path)
            first = column[0] if isinstance(column[0], str) else np.asarray(column[0]).tolist()
            if head == "population" and not model.grouped:
                parameters[head] = float(np.max(self._people()))
            elif head != "population" and not rest and (head in model.parameters or head in ("R0", "r0")):
                parameters.setdefault(head, first)
            elif len(rest) == 1 and isinstance(parameters.get(head), dict) and not rest[0].isdecimal():
                parameters[head].setdefault(rest[0], first)
            elif head in ("campaign", "pulse") and rest[-1:] in (["coverage"], ["fraction"]):
                events = document.get(head)
                events = events if isinstance(events, list) else [events]
                number = int(rest[0]) if rest[0].isdecimal() else 0
                if number < len(events) and isinstance(events[number], dict):
                    events[number].setdefault(rest[-1], first)

    def sizes(self, model: Model, population: Given) -> np.ndarray:
        """Return the people of each place, given the scenario's own `population`."""
        if self.people is not None:
            return self.people
        if "population" in self.values:
            return self._people()
        people = known_quantity(1 if population is None else population, "people", "population")
        people = people.sum(axis=-1) if model.grouped and people.ndim else people
        return people if people.shape == (len(self.names),) else np.full(len(self.names), people.max())

    def _people(self) -> np.ndarray:
        people = known_quantity(self.values["population"], "people", "places: population")
        if people.ndim != 1 or not people.all():
            name = self.names[int(np.argmin(people.reshape(len(people), -1).min(axis=1)))]
            raise InputError(
                f"places: the population of {name!r} must be one number above 0. Correct it, or remove it."
            )
        return people

    def spread(self, model: Model, groups: list[str], population: Given) -> tuple[Places, np.ndarray]:
        """Return the places as a model takes them, and the share of their time that residents spend away."""
        if (rows := len(model.compartments) * len(self.names) * max(len(groups), 1)) > MAX_ROWS:
            raise InputError(
                f"The places, groups and compartments make {rows:,} rows, past the limit of {MAX_ROWS:,}. Join some."
            )
        keys = self.keys.get("mixing")
        if AWAY in self.values and isinstance(keys, Mapping):
            keys = {"away": 0} | dict(keys)
        mixing = read_mixing(keys, self.names, self.coordinates, self.sizes(model, population), self.folder)
        shapes = {"shapes": str((self.folder / self.keys["shapes"]).resolve())} if "shapes" in self.keys else {}
        outlines = ""
        if shapes:
            from jaxseir.readers.outlines import read_outlines

            with within("places.shapes"):
                outlines = read_outlines(Path(shapes["shapes"]), self.names)
        saved = {"mixing": mixing.keys} | shapes
        return Places(self.names, mixing.links, self.coordinates, saved, outlines), mixing.away

    def applied(self, scenario: Scenario) -> Scenario:
        """Give each place its own values, other than R0. People by age are scaled to each place's total."""
        changes: dict[str, Given] = {}
        if scenario.groups and "population" in self.values:
            pyramid = scenario.get("population")
            factor = (self._people() / pyramid.sum(axis=1))[:, None]
            changes = {f"initial.{name}": scenario.get(f"initial.{name}") * factor for name in scenario.initial}
            changes["population"] = pyramid * factor
        for text, column in self.values.items():
            with within(f"places, column {text!r}"):
                if not (text == "population" and scenario.groups):
                    changes |= self._change(scenario, text, column, changes)
        with within("places"):
            return scenario.set(changes)

    def R0(self, otherwise: np.ndarray | float | None) -> np.ndarray | float | None:
        """Return each place's basic reproduction number, if the file has them."""
        given = [self.values[key] for key in ("R0", "r0") if key in self.values]
        return known_quantity(given[0], "number", "places: R0") if given and otherwise is not None else otherwise

    def _change(self, scenario: Scenario, text: str, column: Given, so_far: Mapping[str, Given]) -> dict[str, Given]:
        try:
            path = resolve(scenario, text)
        except InputError as error:
            raise InputError(f"{error} If it is not meant, name the columns that are under [places.columns].") from None
        if path.is_R0:
            return {}
        values = np.array([self._read(path.read, value, name) for value, name in zip(column, self.names, strict=True)])
        if path.whole == "pulse.fraction" and not path.index:
            reach = scenario.model.placed.spread("population", scenario.get("pulse.reach"))  # type: ignore[union-attr]
            return {text: values.max(), "pulse.reach": (reach.T * values / max(values.max(), 1e-300)).T}
        check_may_differ(scenario, path)
        if path.campaign is not None and not path.index:
            return {text: values[None]}
        is_one_number = bool(scenario.groups) and values.ndim == 1 and path.head != AWAY
        if path.is_initial and is_one_number and not path.index:
            # A total is shared among the ages as [initial] shares it, or else as the people are.
            by_age = so_far.get(path.whole, scenario.get(path.whole))
            if path.key not in scenario.initial or not by_age.any():
                by_age = so_far.get("population", scenario.get("population"))
            return {path.whole: by_age * (values / by_age.sum(axis=1))[:, None]}
        if not path.index:
            return {path.whole: values[:, None] if is_one_number else values}
        in_first_place = resolve(scenario, f'{text}["{self.names[0]}"]')
        present = np.asarray(so_far.get(path.whole, value_at(scenario, path.whole)))
        whole, element = laid_out(scenario, in_first_place, present)
        in_every_place: Given = (*path.index, ...) if path.campaign is not None else (slice(None), *element.index[1:])
        whole = np.array(whole)
        whole[in_every_place] = values
        return {path.whole: whole}

    @staticmethod
    def _read(read: Given, value: Given, name: str) -> np.ndarray:
        return read(value if isinstance(value, str) else np.asarray(value).tolist(), f"the value for {name!r}")


def _listed(given: Given) -> list[str]:
    names = list(map(str, given)) if isinstance(given, list) else []
    if not names or len(set(names)) < len(names) or not all(name and name.isprintable() for name in names):
        raise InputError(f"places.names = {given!r:.200}. Give a list of names, each different.")
    return names


def _from_file(keys: Mapping[str, Given], model: Model, folder: Path) -> tuple[list[str], dict[str, Given]]:
    with within("places"):
        options = CaseOptions.checked({key: keys[key] for key in CaseOptions.of_any_table() if key in keys})
        rows = read_places(folder / keys["file"], options, keys.get("place"))
        header = rows.table.header
        columns = {
            path: i for i, name in enumerate(header) for path, names in _COORDINATES.items() if fold(name) in names
        }
        if "columns" in keys:
            columns |= {path: rows.table.find(str(name)) for path, name in flattened(keys["columns"])}
            if "population" not in columns and (unused := [name for name in header if fold(name) == "population"]):
                rows.reading.doubts.append(
                    f"Only those in `columns` are read, so {unused[0]!r} is not. To give each place its own size, add "
                    f'population = "{unused[0]}" there.'
                )
        else:
            chosen = {
                *columns.values(),
                *(i for i, name in enumerate(header) if fold(name) in map(fold, options.where or ())),
            }
            own = [i for i, name in enumerate(header) if i not in chosen and rows.has_numbers(i)]
            own = [i for i in own if not (i == 0 and re.fullmatch(r"column 1|Unnamed: 0|index|id|", header[i]))]
            if len(set(named := [_as_path(header[i], model) for i in own])) < len(named):
                raise InputError(f"{rows.table.name} has two columns of one name among {named[:20]}. Remove one.")
            columns |= {_as_path(header[i], model): i for i in own}
        values = {path: rows.values(column) for path, column in columns.items()}
        people = np.asarray(values.get("population", ()))
        if people.dtype == float and len(people) > 3 and abs(2 * people.max() - people.sum()) < 0.005 * people.max():
            rows.reading.doubts.append(
                f"{rows.names[people.argmax()]!r} has as many people as all the others together. If it is their total, "
                "remove its row, or everyone is counted twice."
            )
    warn_of("places", dict.fromkeys(rows.reading.doubts))
    return rows.names, values


def _as_path(header: str, model: Model) -> str:
    """Spell a header such as "Newborn coverage" as the parameter that it means, if it can mean only one."""
    known = [*model.parameters, *(f"initial.{name}" for name in model.compartments)]
    meant = [name for name in known if fold(name) == fold(header)]
    return meant[0] if len(meant) == 1 and header not in ("R0", "r0") else header


def _coordinates(values: dict[str, Given], names: list[str]) -> np.ndarray | None:
    """Take the latitudes and the longitudes out of the values."""
    given = {key: known_quantity(values.pop(key), "real", f"places: {key}") for key in _COORDINATES if key in values}
    if len(given) == 1:
        raise InputError(f"places has {next(iter(given))} alone. Give both latitude and longitude, or neither.")
    for (key, degrees), most in zip(given.items(), (90, 360), strict=False):
        if degrees.ndim != 1 or abs(degrees[worst := np.abs(degrees).argmax()]) > most:
            found = f"{degrees[worst]:g} for {names[worst]!r}" if degrees.ndim == 1 else "not one number for each"
            raise InputError(f"places: {key} is {found}. Give degrees, from -{most} to {most}.")
    return np.stack(list(given.values()), axis=1) if given else None


def as_section(scenario: Scenario, relative: Given) -> dict[str, Given]:
    """Return the `[places]` of a saved scenario, whose other values are all among its parameters."""
    assert scenario.model.placed is not None
    places = scenario.model.placed.places
    mixing = {key: value for key, value in places.keys["mixing"].items() if key != "stay"}
    mixing |= {"away": scenario.parameters[AWAY]} | ({"file": relative(mixing["file"])} if "file" in mixing else {})
    section: dict[str, Given] = {"names": list(places.names), "mixing": mixing}
    section |= {"shapes": relative(places.keys["shapes"])} if "shapes" in places.keys else {}
    if places.coordinates is not None:
        section["values"] = dict(zip(_COORDINATES, places.coordinates.T, strict=True))
    return section
