"""Branches as one labelled result."""

import numpy as np
import xarray

from jaxseir.analyses.glossary import Glossary, long_name, path_attributes, with_long_names
from jaxseir.analyses.groups import labelled
from jaxseir.analyses.orbits.branches import Branch
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import Orbit
from jaxseir.system.labels import compartment_units

IN_PERIODS = {"units": "forcing periods"}
#: A bifurcation's `kind` says what its multipliers do, and at a Hopf point that is the same as at a torus point.
_KINDS = {"hopf": "torus"}
_NAMES = {"hopf": "Hopf", "period_doubling": "period doubling"}
#: An output cannot have these names in the result.
_TAKEN = ("point", "sample", "period", "stable", "kind", "branch", "end", "multiplier", "curve", "special")


def assemble(period_map: PeriodMap, branches: list[Branch], left: int) -> xarray.Dataset:
    scenario, path = period_map.scenario, period_map.range.path
    orbits = [orbit for branch in branches for orbit in branch.orbits]
    units = path_attributes(scenario, path)
    multipliers = np.array([orbit.multipliers for orbit in orbits])
    sizes = [len(branch.orbits) for branch in branches]

    def values(orbits: list[Orbit]) -> np.ndarray:
        return np.array([period_map.range.value(orbit.position) for orbit in orbits], float)

    found = _distinct(branches)
    points = [orbit for orbit, _ in found]
    variables = {
        "on_branch": ("point", np.repeat(np.arange(len(branches)), sizes)),
        "period": ("point", [orbit.period for orbit in orbits], IN_PERIODS),
        "stable": ("point", [not orbit.unstable and not orbit.kind for orbit in orbits]),
        "kind": ("point", _kinds(orbits, _KINDS)),
        "kind_name": ("point", _kinds(orbits, _NAMES)),
        "largest_multiplier": ("point", np.abs(multipliers).max(1)),
        **_sections(period_map, orbits),
        "multiplier_real": (("point", "multiplier"), multipliers.real),
        "multiplier_imag": (("point", "multiplier"), multipliers.imag),
        "branch_period": ("branch", [branch.period for branch in branches], IN_PERIODS),
        "branch_disease_free": ("branch", [branch.disease_free for branch in branches]),
        "branch_complete": ("branch", [all(end.complete for end in branch.ends) for branch in branches]),
        "branch_reason": (("branch", "end"), np.array([[end.reason for end in each.ends] for each in branches], str)),
        "bifurcation_kind": ("bifurcation", _kinds(points, _KINDS)),
        "bifurcation_name": ("bifurcation", _kinds(points, _NAMES)),
        "bifurcation_value": ("bifurcation", values(points), units),
        "bifurcation_period": ("bifurcation", np.array([orbit.period for orbit in points], int), IN_PERIODS),
        "bifurcation_branch": ("bifurcation", np.array([number for _, number in found], int)),
    }
    coords = {
        path: ("point", values(orbits), units),
        "sample": np.arange(1, max(branch.period for branch in branches) + 1),
        "branch": np.arange(len(branches)),
        "end": ["first", "last"],
    }
    attrs = {"kind": "orbits", "vary": path, "range": list(period_map.range[1:]), "branches_left": left}
    attrs |= {"susceptible": scenario.model.susceptible, "start": scenario.start, "tolerance": period_map.tolerance}
    return labelled(with_long_names(xarray.Dataset(variables, coords, attrs)), scenario)


def _kinds(orbits: list[Orbit], renamed: dict[str, str]) -> np.ndarray:
    return np.array([renamed.get(orbit.kind, orbit.kind) for orbit in orbits], str)


def _distinct(branches: list[Branch]) -> list[tuple[Orbit, int]]:
    """List each bifurcation once, with the first branch of its own period that it lies on."""
    met = [(orbit, number) for number, branch in enumerate(branches) for orbit in branch.bifurcations()]
    found: list[tuple[Orbit, int]] = []
    for orbit, _ in met:
        if not any(orbit.kind == known.kind and orbit.coincides(known) for known, _ in found):
            numbers = [number for other, number in met if orbit.coincides(other)]
            found.append((orbit, min(numbers, key=lambda number: branches[number].period)))
    return found


def _sections(period_map: PeriodMap, orbits: list[Orbit]) -> dict[str, xarray.Variable]:
    system, infected, units = period_map.system, period_map.infected, compartment_units(period_map.scenario)
    people, logs = np.full((2, system.size, len(orbits), max(orbit.period for orbit in orbits)), np.nan)
    first, last = period_map.population(0), period_map.population(1)
    for i, orbit in enumerate(orbits):
        sections, population = orbit.sections.T, first + orbit.position * (last - first)
        scaled = np.maximum(population * period_map.coordinates.decode(sections, sections[-1]), 0)
        level = -np.inf if orbit.disease_free else sections[-1]
        people[:, i, : orbit.period] = scaled * np.where(infected[:, None], np.exp(level), 1)
        with np.errstate(divide="ignore"):
            logs[:, i, : orbit.period] = np.log10(scaled) + level / np.log(10)

    people[system.tallies] = np.nan  # A tally has no periodic value.

    def variable(rows: np.ndarray, **attrs: str) -> xarray.Variable:
        if rows.ndim > 2:
            return xarray.Variable(("point", "sample", "group"), np.moveaxis(rows, 0, -1), attrs)
        return xarray.Variable(("point", "sample"), rows, attrs)

    glossary = Glossary.of(period_map.scenario)
    variables = {
        name: variable(rows, role="compartment", units=units[name], **long_name(glossary.compartment(name)))
        for name, rows in system.unpack(people).items()
    }
    positions = [orbit.positions for orbit in orbits for _ in range(people.shape[-1])]
    for name, values in period_map.outputs(people.reshape(system.size, -1), positions).items():
        if name not in (*_TAKEN, period_map.range.path):
            rows = values.reshape(*values.shape[:-1], *people.shape[1:])
            variables[name] = variable(np.where(np.isnan(people).all(0), np.nan, rows), role="output", units="")
    by_name = system.unpack(logs)
    return variables | {f"log10_{n}": variable(by_name[n], units=f"log10 {units[n]}") for n in system.model.infected}
