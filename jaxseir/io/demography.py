"""Age bands in a scenario file, and the values that are regrouped to them or follow from the pyramid."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.ages import Bands, PerBand, read_label
from jaxseir.errors import InputError, check_keys, within
from jaxseir.io.cohorts import COHORT_KEYS, MAX_BANDS, check_cohort_keys, for_later_harm, with_cohorts
from jaxseir.io.table_keys import before_scale, scale_of, too_fast_for, warn_of
from jaxseir.models.model import Model
from jaxseir.schedules import Given
from jaxseir.system.pyramid import HELD_RATES, can_hold
from jaxseir.units import TIE, Unit, check_range, known_quantity, scalar

if TYPE_CHECKING:
    from jaxseir.readers.pyramids import ByAge, Pyramid

#: The keys at the top of a scenario file that this module reads.
KEYS = ("ages", *COHORT_KEYS)
_POPULATION_KEYS = ("file", "values", "scale", "total", "hold", "growth_rate")
#: A birth rate may differ by this share from the one that a pyramid implies before it draws a warning.
_BIRTHS_DIFFER = 0.1
#: The other columns of a life table.
_NOT_A_DEATH_RATE = re.compile(r"(?<![a-z])n?[qpldeat](?:x(?![a-z])|\(x)", re.IGNORECASE)
#: A file of values that ends at this age or later holds its last value for all who are older.
_OLD = 80


@dataclass(frozen=True)
class Demography:
    """The `given` bands, the `bands` into which the model divides them, and the pyramid as it was supplied.

    `regroups` says whether the file gave `ages`, which asks for matrices to be regrouped too. Files of values by age
    are sought in the `folder`.
    """

    given: Bands
    bands: Bands
    pyramid: "Pyramid"
    regroups: bool
    folder: Path

    @classmethod
    def read(cls, model: Model, document: Mapping[str, Given], folder: Path) -> "Demography | None":
        """Read a file's bands and population. Return None if it leaves nothing to regroup or to work out."""
        parameters, groups = document.get("parameters", {}), document.get("groups")
        check_cohort_keys(model, document)
        if "ages" in document:
            if not model.grouped:
                raise InputError(
                    f"ages is given, but model {model.name!r} has one number in each compartment, and does not say how "
                    "people of different ages mix or grow older. Use age_seir, programme, or flows with grouped=True."
                )
            if groups is not None:
                raise InputError("ages takes the place of groups. Remove one of the two.")
            given = bands_from(document["ages"], "ages")
        elif not isinstance(parameters.get("population"), Mapping):
            return None
        elif not isinstance(groups, list) or (labelled := Bands.labelled(list(map(str, groups)))) is None:
            raise InputError("population is a table, which needs age bands. Give ages = [0, 5, 15], or the like.")
        else:
            given = labelled
        pyramid = _pyramid(parameters.get("population"), given, folder)
        whole = cls(given, with_cohorts(given, model, document), pyramid, "ages" in document, folder)
        bands = whole.bands
        if model.cohorts and whole.regroups and "cohorts_until" not in document:
            bands = for_later_harm(bands, whole.harms(document), pyramid, parameters.get("R0"))
        if len(bands) > MAX_BANDS:
            raise InputError(
                f"ages and cohorts_until make {len(bands)} bands, past the limit of {MAX_BANDS}. Give fewer."
            )
        return replace(whole, bands=bands)

    def harms(self, document: Mapping[str, Given]) -> list[PerBand]:
        """Return the fatality, and the share of each outcome, in each year of age that the pyramid tells apart."""
        oldest = min(self.pyramid.bands.low[-1], _OLD)
        yearly = replace(self, bands=Bands((*np.arange(oldest // 1 + 1), np.inf)))
        holders = [document.get("parameters", {}), *document.get("compare", {}).get("options", {}).values()]
        given = [each.get("fatality") for each in holders if isinstance(each, Mapping)]
        given += [keys.get("share") for keys in document.get("outcomes", {}).values() if isinstance(keys, Mapping)]
        found = []
        for each in given:  # Whatever is wrong with one is said where its place is known.
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                found.append(yearly._by_band(each, "fraction", "share"))  # noqa: SLF001
        return [each for each in found if isinstance(each, np.ndarray)]

    def outcomes(self, section: Mapping[str, Given]) -> dict[str, Given]:
        """Regroup what the outcomes give by age."""

        def regrouped(name: str, key: str, value: Given) -> Given:
            unit: Unit = "fraction" if key == "share" else "number"
            found = value if key == "flow" else self._by_band(value, unit, f"outcomes.{name}.{key}")
            return found.tolist() if isinstance(found, np.ndarray) else found

        return {
            name: {key: regrouped(name, key, value) for key, value in keys.items()}
            if isinstance(keys, Mapping)
            else keys
            for name, keys in section.items()
        }

    @property
    def people(self) -> PerBand:
        return self.pyramid.regrouped(self.bands, "The scenario")

    def parameters(self, model: Model, given: Mapping[str, Given]) -> dict[str, Given]:
        """Return the parameters for the model's bands, with any that the bands and the pyramid supply."""
        found = self.by_band(model, given) | {"population": self.people}
        if "ageing_rate" in model.parameters:
            found.setdefault("ageing_rate", 1 / self.bands.widths)
        keys = given["population"] if isinstance(given["population"], Mapping) else {}
        if keys.get("hold"):
            growth = scalar(keys.get("growth_rate", 0), "rate", "population.growth_rate")
            check_range(growth, "population.growth_rate", 0, 1, "a year", "Write 2.4 per cent as 0.024.")
            found |= self._holding(model, found, growth)
        return found

    def by_band(self, model: Model, given: Mapping[str, Given]) -> dict[str, Given]:
        """Regroup each of the `given` values that differs by age, other than the population and a matrix."""
        found = dict(given)
        for name, declared in model.parameters.items():
            if name in given and name != "population" and not declared.matrix:
                found[name] = self._by_band(given[name], declared.unit, name)
        return found

    def initial(self, given: Mapping[str, Given]) -> dict[str, Given]:
        """Divide the people who were given for each band among its parts."""
        owner = self.given.holding(self.bands)
        shares = self.people / np.bincount(owner, self.people)[owner]
        return {
            name: self._spread(v, "people", f"initial.{name}") * shares if isinstance(v, list) else v
            for name, v in given.items()
        }

    def _spread(self, values: list[Given], unit: Unit, place: str) -> PerBand:
        array = known_quantity(values, unit, place)
        if array.shape != (len(self.given),):
            raise InputError(
                f"{place} holds {array.size} values for {len(self.given)} bands of age. Give one for each."
            )
        return array[self.given.holding(self.bands)]

    def _by_band(self, value: Given, unit: Unit, place: str) -> Given:
        """Regroup a list with a value for each given band, or a table whose keys are ages, or a schedule's levels."""
        if isinstance(value, list):
            return self._spread(value, unit, place)
        if not isinstance(value, Mapping):
            return value
        if "kind" in value:
            levels = dict.fromkeys(("mean", "baseline", *(["amplitude"] if value["kind"] == "window" else [])), unit)
            return {**value, **{k: self._by_band(value[k], u, f"{place}.{k}") for k, u in levels.items() if k in value}}
        if "file" in value:
            return self._from_file(value, place)
        if not any(map(read_label, value)):  # It names fields of a schedule, or the scenario will refuse it.
            return value
        own = Bands.labelled(list(value))
        if own is None or own.edges[0] > self.bands.edges[0] or own.edges[-1] < self.bands.edges[-1]:
            raise InputError(
                f"{place} has the keys {list(value)}, and no kind. Give a schedule its kind, or give every age in "
                'order, as in { "0" = 0.05, "1-4" = 0.02, "5+" = 0.005 }.'
            )
        return self.weights(own, place) @ known_quantity(list(value.values()), unit, place)

    def _from_file(self, keys: Mapping[str, Given], place: str) -> PerBand:
        """Regroup a file of values by age, such as the death rates of a life table."""
        from jaxseir.readers.cases import CaseOptions

        check_keys(place, keys, ["file", "scale", *CaseOptions.of_any_table()])
        try:
            found = _read_by_age(place, keys, self.folder, are_people=False)
        except InputError as error:
            over_time = ' For values over time, add kind = "table".' if "no column of ages" in str(error) else ""
            raise InputError(f"{error}{over_time}") from None
        if place == "death_rate" and (other := _NOT_A_DEATH_RATE.search(found.description)):
            raise InputError(
                f"death_rate: {other[0]} in {keys['file']} is not a rate of death. Choose that, which life tables call "
                "mx, with `column` or `where`."
            )
        scale = scale_of(place, keys)
        own, values = found.bands, before_scale(found.values, scale, in_percent=found.in_percent)
        warn_of(place, found.doubts + too_fast_for(place, keys, values[:-1] / 2))
        if own.edges[0] > self.bands.edges[0] or own.edges[-1] < min(self.bands.edges[-1], _OLD):
            raise InputError(
                f"{place}: {keys['file']} has only the ages {own.labels()[0]} to {own.labels()[-1]}. Give all."
            )
        own, values = Bands((*own.edges[:-1], np.inf)), scale * values
        if place == "death_rate":
            own, values = _closed_at(own, values, max(edge for edge in self.pyramid.bands.edges if edge < np.inf))
        return self.weights(own, place) @ values

    def weights(self, other: Bands, place: str) -> np.ndarray:
        """Return, for each of the model's bands, the share of its people who are in each of the `other` bands."""
        fine = self.bands.cut_at(other.edges)
        weights = np.zeros((len(self.bands), len(other)))
        cells = self.bands.holding(fine), other.holding(fine).clip(0, len(other) - 1)
        np.add.at(weights, cells, self.pyramid.regrouped(fine, place))
        return weights / weights.sum(axis=1, keepdims=True)

    def _holding(self, model: Model, given: Mapping[str, Given], growth: float) -> dict[str, Given]:
        """Return the births, deaths and immigration under which every band keeps its share of the population."""
        if not can_hold(model):
            raise InputError(
                f"population.hold sets {', '.join(HELD_RATES)} for each person, as age_seir and programme have them, "
                f"and not the rates of {model.name!r}. Remove it, or take those parameters from age_seir."
            )
        for name in HELD_RATES:
            if name in given and (name != "birth_rate" or isinstance(given[name], Mapping | np.ndarray)):
                raise InputError(f"population.hold works out {name} from the pyramid. Remove one of the two.")
        people, step = self.people, self.bands.widths[0] if model.cohorts else 0.0
        ageing = known_quantity(given.get("ageing_rate", 1 / self.bands.widths), "rate", "ageing_rate")
        leaving = np.append((ageing * people)[:-1], 0)

        def surplus(births: float) -> PerBand:
            """Return the rate at which each band would grow by births and ageing alone."""
            gain = (np.append(births, leaving[:-1]) - leaving) / people
            return np.log1p(step * gain) / step if step else gain

        # The youngest band is taken to lose people as fast as the next.
        loss = max(surplus(leaving[0])[1], growth)
        births = leaving[0] + people[0] * (np.expm1(step * loss) / step if step else loss)
        rate = float(np.log1p(step * births / people.sum()) / step if step else births / people.sum())
        if "birth_rate" in given:
            implied, rate = rate, scalar(given["birth_rate"], "rate", "birth_rate", positive=True)
            births = people.sum() * (np.expm1(step * rate) / step if step else rate)
            if abs(rate / implied - 1) > _BIRTHS_DIFFER:
                doubt = (
                    f"the pyramid implies {implied:.3g}, and infant deaths or immigration make up the difference from"
                )
                warn_of("birth_rate", [f"{doubt} {rate:.3g}. Leave it out, or check the pyramid."])
        net = surplus(births) - growth
        return {"birth_rate": rate, "death_rate": np.maximum(net, 0), "immigration_rate": np.maximum(-net, 0)}


def _closed_at(bands: Bands, rates: PerBand, age: float) -> tuple[Bands, PerBand]:
    """Join the death rates from an age on into one, the reciprocal of the life that is then left.

    A pyramid does not say how the people of its last band are spread over the ages of a life table.
    """
    if bands.low[-1] <= age + TIE:
        return bands, rates
    fine = bands.cut_at([age])
    rates, is_older = np.maximum(rates[bands.holding(fine)], 1e-12), fine.low > age - TIE
    alive = np.exp(-np.append(0, np.cumsum((rates * fine.widths)[is_older])))
    left = np.sum(-np.diff(alive) / rates[is_older])
    return Bands((*fine.low[~is_older], age, np.inf)), np.append(rates[~is_older], 1 / left)


def _read_by_age(place: str, keys: Mapping[str, Given], folder: Path, *, are_people: bool) -> "ByAge":
    from jaxseir.readers.cases import CaseOptions
    from jaxseir.readers.pyramids import read_by_age

    if not isinstance(keys["file"], str):
        raise InputError(f"{place}.file = {keys['file']!r}. Give the name of a file, in quotes.")
    with within(place):
        options = CaseOptions.checked({key: keys[key] for key in CaseOptions.of_any_table() if key in keys})
        return read_by_age(folder / keys["file"], options, are_people=are_people)


def bands_from(given: object, place: str) -> Bands:
    """Read the ages at which bands begin. The last band is open."""
    edges = known_quantity(given, "time", place)
    if edges.ndim != 1 or not len(edges) or np.any(np.diff(edges) <= TIE) or edges[-1] > 130:
        raise InputError(f'{place} = {given!r}. Give the ages at which bands begin, in order: [0, "9 months", 5, 15].')
    return Bands((float(edges[0]), np.inf)).cut_at(edges[1:].tolist())


def _pyramid(given: Given, bands: Bands, folder: Path) -> "Pyramid":
    from jaxseir.readers.cases import CaseOptions
    from jaxseir.readers.pyramids import Pyramid

    keys = given if isinstance(given, Mapping) else {"file" if isinstance(given, str) else "values": given}
    check_keys("population", keys, [*_POPULATION_KEYS, *CaseOptions.of_any_table()])
    if given is None or isinstance(keys.get("file"), str) == ("values" in keys):
        raise InputError('population needs a number for each band, or { file = "..." } for a pyramid.')
    if not isinstance(keys.get("hold", False), bool) or ("growth_rate" in keys and not keys.get("hold")):
        raise InputError("population.hold must be true or false, and true where population.growth_rate is given.")
    if "values" in keys:
        pyramid = Pyramid(bands, known_quantity(keys["values"], "people", "population"))
        if pyramid.people.shape != (len(bands),):
            raise InputError(
                f"population holds {pyramid.people.size} values for {len(bands)} bands. Give one for each."
            )
    else:
        found = _read_by_age("population", keys, folder, are_people=True)
        pyramid, doubts = Pyramid(found.bands, found.values), found.doubts
        said = re.search(r"thousand|million|'000|%|per ?cent", found.description, re.IGNORECASE)
        if not {"scale", "total"} & set(keys) and (said or found.two_ways or np.any(found.values % 1)):
            sign = f"says {said[0]!r}" if said else "has parts of people"
            point = f", or `decimal` to ',' if {found.two_ways} has a point between thousands" if found.two_ways else ""
            doubts.append(f"{keys['file']} {sign}, but was taken to count people. Set `scale` or `total`{point}.")
        warn_of("population", doubts)
    if not pyramid.people.sum() > 0:
        raise InputError("population has nobody in it. Give the people in each band.")
    scale = scalar(keys.get("scale", 1), "number", "population.scale", positive=True)
    if "total" in keys:
        scale = scalar(keys["total"], "people", "population.total", positive=True) / pyramid.people.sum()
    return Pyramid(pyramid.bands, scale * pyramid.people)
