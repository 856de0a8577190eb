"""A contact matrix in a scenario file: its keys, and how a survey's becomes the one that the model wants.

A survey gives c[i, j], the contacts of one person in group i with people in group j. Contact is mutual, so c[i, j] N[i]
is nearly c[j, i] N[j]: the matrix is reciprocal. A model that divides by the whole population wants c[i, j] N / N[j].
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxseir.ages import Bands, read_label
from jaxseir.errors import InputError, check_keys, within
from jaxseir.io.demography import Demography, bands_from
from jaxseir.io.table_keys import warn_of
from jaxseir.models.survey import rates
from jaxseir.scenario import Scenario
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.initial import without_infection
from jaxseir.schedules import Given
from jaxseir.system.system import System
from jaxseir.units import quantity, scalar

Square = Float[np.ndarray, "group group"]

_OWN_KEYS = ("file", "values", "kind", "reciprocal", "transpose", "ages", "scale")
#: The most `_asymmetry` that sampling leaves in a survey, and the difference in it that chance alone can make.
_NEARLY, _BY_CHANCE = 0.25, 0.05
#: Making a survey reciprocal may multiply the contacts of a group by this without a warning.
_MOST_CHANGE = 3
#: So small a share of the population may be older than a matrix's last group, and is then counted in it.
_LEFT_OUT = 0.05


@dataclass(frozen=True)
class GivenMatrix:
    """The matrix of the parameter `name` as the user gave it, in the order of the `groups`.

    If it is to be regrouped, its own groups have these `sizes`, and `weights` holds the share of each of the model's
    groups that lies in each of them.
    """

    name: str
    groups: list[str]
    values: Square
    kind: str | None
    reciprocal: bool
    sizes: Float[np.ndarray, " group"] | None = None
    weights: Float[np.ndarray, "band group"] | None = None

    @classmethod
    def read(
        cls, name: str, given: Given, groups: list[str], folder: Path, demography: Demography | None
    ) -> "GivenMatrix":
        """Read a file's name, rows, or a table of keys. Without `groups`, they are the file's own."""
        from jaxseir.readers.cases import CaseOptions
        from jaxseir.readers.matrices import read_matrix

        keys: Mapping[str, Given] = (
            {"file": given}
            if isinstance(given, str)
            else {"values": given, "kind": "model"}
            if isinstance(given, list)
            else given
        )
        _check(name, keys, CaseOptions.of_any_table())
        if "values" in keys:
            labels, values = None, np.asarray(quantity(keys["values"], "number", f"{name}.values"))
        else:
            with within(name):
                options = CaseOptions.checked({key: keys[key] for key in CaseOptions.of_any_table() if key in keys})
                labels, values, doubts = read_matrix(folder / keys["file"], options)
            warn_of(name, doubts)
        values = values * scalar(keys.get("scale", 1), "number", f"{name}.scale", positive=True)
        source, groups = keys.get("file", "values"), groups or list(labels or ())
        if demography is not None and demography.regroups:
            bands, order = _bands(name, keys, labels, values, demography)
            values = values[np.ix_(order, order)].T if keys.get("transpose") else values[np.ix_(order, order)]
            sizes, weights = demography.pyramid.regrouped(bands, name), demography.weights(bands, name)
            return cls(name, groups, values, keys.get("kind"), bool(keys.get("reciprocal")), sizes, weights)
        if "ages" in keys:
            raise InputError(f"{name}.ages says how to regroup it, which needs ages at the top of the file. Add that.")
        numbered = labels in [tuple(map(str, range(first, first + len(groups)))) for first in (0, 1)]
        if labels is not None and sorted(groups) == sorted(labels):
            order = [labels.index(group) for group in groups]
            values = values[np.ix_(order, order)]
        elif labels is not None and not numbered:
            raise InputError(
                f"{name}: {source} has the groups {list(labels)}, not {groups}. Use the same labels, or give ages "
                "in place of groups to have it regrouped."
            )
        if values.shape != (len(groups),) * 2:
            raise InputError(
                f"{name}: {source} has no labels, and the shape {values.shape}, but groups = {groups}. "
                "Give a label for each row, in order."
            )
        values = values.T if keys.get("transpose") else values
        return cls(name, groups, values, keys.get("kind"), bool(keys.get("reciprocal")))

    def for_model(self, scenario: Scenario) -> Square:
        """Return the matrix as the scenario's model takes it, for the scenario's population."""
        sizes, values = np.asarray(scenario.parameters["population"] if self.sizes is None else self.sizes), self.values
        as_survey, turned = (_asymmetry(each * sizes[:, None]) for each in (values, values.T))
        divisor = functools.cache(lambda: _divisor(scenario, self.name))  # It evaluates the model, so only if needed.
        if self.kind is None:
            best = min(as_survey, turned)
            if best < min(_NEARLY, _asymmetry(values) + _BY_CHANCE) and divisor() == "population":
                warn_of(self.name, [_LOOKS_LIKE_A_SURVEY.format(name=self.name)])
        if self.kind == "survey":
            if turned < as_survey / 2 - _BY_CHANCE / 2:
                warn_of(self.name, [_LOOKS_TRANSPOSED])
            if self.reciprocal:
                values = self._made_reciprocal(sizes)
        elif self.weights is None:
            return values
        if divisor() is None:
            raise InputError(
                f"{self.name}: model {scenario.model.name!r} divides the infected neither by the whole population nor "
                "by their own group, so jaxseir cannot convert or regroup a matrix for it. Give one that is ready."
            )
        if self.kind == "survey" and divisor() == "population":
            values = values * sizes.sum() / sizes[None]
        return self._regrouped(values, scenario, by_population=divisor() == "population")

    def _made_reciprocal(self, sizes: Float[np.ndarray, " group"]) -> Square:
        """Average the contacts that two groups report with each other. Warn if that makes a group unrecognisable."""
        values = (self.values + self.values.T * sizes[None] / sizes[:, None]) / 2
        before, after = self.values.sum(axis=1), values.sum(axis=1)
        if after[row := int(np.argmax(after / (before + 1e-300)))] > _MOST_CHANGE * before[row]:
            group = repr(self.groups[row]) if self.sizes is None else f"{row + 1} of the matrix"
            doubt = (
                f"`reciprocal` takes the contacts of each person in group {group} from {before[row]:.3g} to "
                f"{after[row]:.3g}, since larger groups report many with so few people. Check the population and "
                "`transpose`. If they are right, join that group to its neighbour, or leave out `reciprocal`."
            )
            warn_of(self.name, [doubt])
        return values

    def _regrouped(self, values: Square, scenario: Scenario, *, by_population: bool) -> Square:
        """Average the rate at which two given people meet over the model's groups, which keeps every contact."""
        if self.weights is None or self.sizes is None:
            return values
        if by_population:
            return self.weights @ values @ self.weights.T
        return self.weights @ (values / self.sizes[None]) @ self.weights.T * scenario.parameters["population"][None]


_LOOKS_LIKE_A_SURVEY = (
    "the matrix is nearly reciprocal, as a survey's is, but was used as it stands, which makes r0 too low if it is "
    'one. Write {name} = {{ file = "...", kind = "survey" }} to convert it, or kind = "model" if it is ready.'
)
_LOOKS_TRANSPOSED = (
    "the matrix is much nearer to reciprocal with its rows and columns exchanged. A row must be the person who was "
    "asked; if the file has them as columns, change `transpose`. Check the population of each group too."
)


def _check(name: str, keys: Mapping[str, Given], options: tuple[str, ...]) -> None:
    check_keys(name, keys, [*_OWN_KEYS, *options])
    if isinstance(keys.get("file"), str) == ("values" in keys):
        raise InputError(f'{name} needs either file = "..." or values = [[...], ...].')
    if keys.get("kind") not in (None, "survey", "model"):
        raise InputError(f'{name}.kind = {keys["kind"]!r}. Give "survey", or "model" for a matrix that is ready.')
    for key in ("reciprocal", "transpose"):
        if not isinstance(keys.get(key, False), bool):
            raise InputError(f"{name}.{key} = {keys[key]!r}. Give true or false.")
    if keys.get("reciprocal") and keys.get("kind") != "survey":
        raise InputError(f'{name}.reciprocal applies to a survey. Add kind = "survey".')


def _bands(
    name: str, keys: Mapping[str, Given], labels: tuple[str, ...] | None, values: Square, demography: Demography
) -> tuple[Bands, list[int]]:
    """Return the bands of a matrix that is to be regrouped, and its rows in order of age."""
    source, order = keys.get("file", "values"), list(range(len(values) if values.ndim else 0))
    if "ages" in keys or labels is None:
        bands = bands_from(keys["ages"], f"{name}.ages") if "ages" in keys else demography.given
    else:
        order.sort(key=lambda row: (read_label(labels[row]) or (0,))[0])
        if (labelled := Bands.labelled([labels[row] for row in order])) is None:
            raise InputError(
                f"{name}: {source} has the groups {list(labels)}, which are not ages that follow on. Label them like "
                f'"0-4", "5-9" and "75+", or give {name}.ages, the ages at which they begin.'
            )
        bands = labelled
    if values.shape != (len(bands),) * 2:
        raise InputError(
            f"{name}: {source} has the shape {values.shape}, for {len(bands)} bands of age. "
            f"Give {name}.ages, the ages at which its own groups begin."
        )
    own, people = demography.pyramid
    older = people @ own.share_from(min(bands.edges[-1], own.low[-1])) * (bands.edges[-1] < own.edges[-1])
    if bands.edges[0] > demography.bands.edges[0] or older > _LEFT_OUT * people.sum():
        raise InputError(
            f"{name}: {source} has the groups {bands.labels()[0]} to {bands.labels()[-1]}, which leave out some of the "
            f"population. Give a matrix for all ages, or stretch its first and last groups with {name}.ages."
        )
    return Bands((*bands.edges[:-1], np.inf)), order


def _asymmetry(matrix: Square) -> float:
    """Return 0 for a symmetric matrix, and 1 for one whose contacts all go one way or that has none between groups."""
    between = matrix.sum() - np.trace(matrix)
    return np.abs(matrix - matrix.T).sum() / (2 * between) if between > 0 else 1.0


def _divisor(scenario: Scenario, name: str) -> str | None:
    """Find by trial whether a model divides the infected of a group by the "population" or by that "group"."""
    model, system = scenario.model, System.of(scenario)
    if system.groups < 2:
        return "population"
    parameters = highest_values(scenario) | {name: np.ones(2 * scenario.shape)}
    parameters |= dict.fromkeys(model.import_parameters, np.zeros(()))

    def risk_in_first_group(moved: float) -> float:
        """Infect a trace of the last group, and move a share of its other members to the first."""
        state = {key: np.array(value, float) for key, value in without_infection(scenario).items()}
        people = state[model.susceptible]
        for key in model.infected:
            state[key][-1] = 1e-9 * people[-1]
        people[0], people[-1] = people[0] + moved * people[-1], (1 - moved) * people[-1]
        flows = rates(model, state, parameters)
        return sum(float(np.ravel(flows[flow])[0]) for flow in system.infection_flows) / people[0]

    before, after = risk_in_first_group(0), risk_in_first_group(0.5)
    ratios = {"population": 1, "group": 2}
    return next((key for key, ratio in ratios.items() if before > 0 and abs(after / before - ratio) < 1e-3), None)
