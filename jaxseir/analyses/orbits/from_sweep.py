"""What a continuation takes from a sweep: attractors to begin at, and dots to be drawn over."""

from typing import NamedTuple

import numpy as np
import xarray

from jaxseir.analyses.groups import as_groups
from jaxseir.analyses.orbits import starts
from jaxseir.analyses.orbits.period_map import FIRST_STEPS_PER_YEAR, PeriodMap
from jaxseir.analyses.orbits.sections import NO_INFECTION, ConsecutiveSections
from jaxseir.analyses.orbits.shooting import Lost, Orbit
from jaxseir.analyses.sweep.reading import paths_in
from jaxseir.checksums import check_source
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario, resolve
from jaxseir.system.fractions import with_totals_of
from jaxseir.system.layout import TINY

#: The most values of one compartment's sections that are kept for the figure.
_MOST_DOTS = 400_000


class Attractor(NamedTuple):
    value: float
    sections: ConsecutiveSections  # One cycle of (section, row); one section, if infection is extinct.
    extinct: bool


def along(sweep: object, scenario: Scenario, path: str, low: float, high: float) -> xarray.Dataset:
    """Return the sweep's runs in the range, over (value, run), where its other PATHs have the scenario's values."""
    check_source(sweep)
    if not isinstance(sweep, xarray.Dataset) or sweep.attrs.get("kind") != "sweep":
        raise InputError("orbits.sweep is not the result of a sweep. Give the result that `sweep` returned or wrote.")
    model = scenario.model
    names = [*model.compartments, *(f"log10_{name}" for name in model.infected)]
    labels = [tuple(map(str, sweep[dim].values)) if dim in sweep.dims else () for dim in ("place", "group")]
    if any(name not in sweep for name in names) or labels != [scenario.places, scenario.groups]:
        raise InputError("orbits.sweep has other compartments or groups than this scenario. Sweep this scenario.")
    paths = {name: resolve(scenario, name) for name in paths_in(sweep)}
    own = next((name for name, place in paths.items() if place == resolve(scenario, path)), None)
    if own is None:
        raise InputError(f"orbits.sweep varies {', '.join(paths)}, but orbits.vary = {path!r}. Sweep that PATH.")
    runs = as_groups(sweep[[*names, "regime", "period", *(["attractor_reached"] if "attractors" in sweep else [])]])
    runs = runs.expand_dims([name for name in paths if name not in runs.dims])
    for name, place in paths.items():
        if name != own and not place.is_initial:
            wanted, values = float(scenario.get(name)), runs[name].values
            nearest = int(np.abs(values - wanted).argmin())
            if abs(values[nearest] - wanted) > 1e-6 * abs(wanted):
                raise InputError(
                    f"orbits.sweep has no points at the scenario's {name} = {wanted:.10g}. "
                    f"Set it to one of the sweep's values, such as {values[nearest]:.10g}."
                )
            runs = runs.isel({name: nearest}, drop=True)
    values = runs[own].values
    inside = np.flatnonzero((values >= low - 1e-12 * high) & (values <= high * (1 + 1e-12)))
    if not len(inside):
        raise InputError(
            f"orbits.sweep has no point from {low:.10g} to {high:.10g}: its {path} runs from {values.min():.10g} "
            f"to {values.max():.10g}. Change orbits.start and orbits.stop."
        )
    runs = runs.isel({own: inside[np.argsort(values[inside])]}).rename({own: "value"})
    others = [dim for dim in runs["regime"].dims if dim != "value"]
    runs = runs.drop_vars(others, errors="ignore")
    if len(others) > 1:
        runs = runs.stack(run=others, create_index=False)
    else:
        runs = runs.rename({others[0]: "run"}) if others else runs.expand_dims("run")
    return runs.transpose("value", "run", ...)


def choose(
    runs: xarray.Dataset, period_map: PeriodMap, at: float, period: int | None, number: int | None
) -> list[Attractor]:
    """Return the attractors asked for, at the point nearest `at` that has any."""
    regime, periods = runs["regime"].values, runs["period"].values
    wanted = ((regime == "periodic") & (periods <= runs.sizes["sample"])) | (regime == "extinct")
    reached = runs["attractor_reached"].values if "attractor_reached" in runs else None
    if period is not None:
        wanted &= periods == period
    if number is not None:
        wanted &= (0 if reached is None else reached) == number
    if not wanted.any():
        asked = "".join(f" with {k} = {v}" for k, v in (("period", period), ("attractor", number)) if v is not None)
        found = ", ".join(map(str, np.unique(periods[periods > 0]))) or "none"
        raise InputError(
            f"orbits.sweep holds no whole cycle{asked} between orbits.start and orbits.stop (periods found: {found}). "
            "Ask for another, or sweep with more starts or samples."
        )
    point = int(np.where(wanted.any(1), np.abs(runs["value"].values - at), np.inf).argmin())
    here, chosen = runs.isel(value=point), np.flatnonzero(wanted[point])
    if reached is not None:
        chosen = chosen[np.unique(reached[point, chosen], return_index=True)[1]]
    low, high = sorted((period_map.start, period_map.stop))
    value = min(max(float(here["value"]), low), high)
    return [_attractor(here.isel(run=run), period_map, value) for run in chosen]


def first_orbits(period_map: PeriodMap, attractors: list[Attractor]) -> list[Orbit]:
    orbits = []
    for value, sections, extinct in attractors:
        position = period_map.position(value)
        sections = _at_initial_size(period_map, sections, position)
        try:
            _, steps_per_year = period_map.advance(sections[0], position, FIRST_STEPS_PER_YEAR, np.inf)
            if extinct:
                orbits.append(starts.stable_disease_free(period_map, sections[0], position, steps_per_year))
            else:
                orbits.append(starts.orbit_near(period_map, sections, position, steps_per_year, reach=0.02))
        except Lost as error:
            raise InputError(
                f"The attractor of orbits.sweep at {period_map.path} = {value:.10g} is not an orbit of this scenario "
                f"({error}). Give a sweep of the same scenario, or choose another point with orbits.at."
            ) from None
    return orbits


def dots(runs: xarray.Dataset) -> xarray.Dataset:
    """Return enough of a sweep to draw its diagram, under names that begin with sweep_."""
    runs = runs.drop_vars(["attractor_reached", "sample", "group"], errors="ignore")
    runs = runs.isel(sample=slice(-128, None))
    per_value = np.prod([size for dim, size in runs.sizes.items() if dim != "value"])
    runs = runs.isel(value=slice(None, None, -(-int(per_value) * runs.sizes["value"] // _MOST_DOTS)))
    runs = runs.load().drop_encoding()
    for variable in runs.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key == "units"}
    return runs.rename({name: f"sweep_{name}" for name in (*runs.data_vars, "value", "run", "sample")})


def _attractor(run: xarray.Dataset, period_map: PeriodMap, value: float) -> Attractor:
    model, infected, extinct = period_map.system.model, period_map.infected, run["regime"].item() == "extinct"
    count = max(int(run["period"]), 1)
    names = [f"log10_{name}" if name in model.infected else name for name in model.compartments]
    rows = np.hstack([run[name].values[-count:].reshape(count, -1) for name in names]).T
    logs = np.zeros_like(rows[infected]) if extinct else rows[infected] * np.log(10)
    rows[infected] = np.exp(logs - logs.max(0))
    population = period_map.population(period_map.position(value))
    sections = period_map.coordinates.encode(rows / population, NO_INFECTION if extinct else logs.max(0))
    return Attractor(value, sections.T, extinct)


def _at_initial_size(period_map: PeriodMap, sections: ConsecutiveSections, position: float) -> ConsecutiveSections:
    """Undo the growth of any population whose size is free, and empty the tallies."""
    system, coordinates, level = period_map.system, period_map.coordinates, sections[:, -1]
    shares, wanted = coordinates.decode(sections.T), period_map.initial_shares(position)[:, None]
    rescaled = with_totals_of(system, system.totals.free, wanted, shares + TINY) / (shares + TINY)
    return coordinates.encode(coordinates.decode(sections.T, level) * rescaled * ~system.tallies[:, None], level).T
