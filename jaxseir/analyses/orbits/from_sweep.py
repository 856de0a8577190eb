"""What a continuation takes from a sweep: attractors to begin at, and dots to be drawn over."""

import numpy as np
import xarray

from jaxseir.analyses.groups import as_groups
from jaxseir.analyses.orbits import starts
from jaxseir.analyses.orbits.period_map import FIRST_STEPS_PER_YEAR, PeriodMap, Range
from jaxseir.analyses.orbits.sections import NO_INFECTION, ConsecutiveSections
from jaxseir.analyses.orbits.shooting import Orbit
from jaxseir.analyses.sweep.reading import paths_in
from jaxseir.checksums import check_source
from jaxseir.errors import InputError
from jaxseir.numerics.continuation import Lost
from jaxseir.scenario import Scenario, resolve
from jaxseir.system.fractions import with_totals_of
from jaxseir.system.layout import TINY

#: The most values of one compartment's sections that are kept for the figure.
_MOST_DOTS = 400_000


#: The dimensions of a sweep's runs along the first PATH and the second.
PLANE = ("value", "second")


def varies(sweep: object, scenario: Scenario, path: str) -> bool:
    """Return whether something is a sweep with several values of this PATH."""
    paths = paths_in(sweep) if isinstance(sweep, xarray.Dataset) and sweep.attrs.get("kind") == "sweep" else []
    return any(resolve(scenario, name) == resolve(scenario, path) and sweep[name].size > 1 for name in paths)  # type: ignore[index]


def along(sweep: object, scenario: Scenario, ranges: tuple[Range, ...]) -> xarray.Dataset:
    """Return the sweep's runs in the ranges, where its other PATHs have the scenario's values.

    They lie over a dimension of `PLANE` for each range, and then `run`.
    """
    check_source(sweep)
    if not isinstance(sweep, xarray.Dataset) or sweep.attrs.get("kind") != "sweep":
        raise InputError("orbits.sweep is not the result of a sweep. Give the result that `sweep` returned or wrote.")
    model = scenario.model
    names = [*model.compartments, *(f"log10_{name}" for name in model.infected)]
    labels = [tuple(map(str, sweep[dim].values)) if dim in sweep.dims else () for dim in ("place", "group")]
    if any(name not in sweep for name in names) or labels != [scenario.places, scenario.groups]:
        raise InputError("orbits.sweep has other compartments or groups than this scenario. Sweep this scenario.")
    paths = {name: resolve(scenario, name) for name in paths_in(sweep)}
    own = [next((name for name in paths if paths[name] == resolve(scenario, each.path)), "") for each in ranges]
    if not own[0]:
        raise InputError(
            f"orbits.sweep varies {', '.join(paths)}, but orbits.vary = {ranges[0].path!r}. Sweep that PATH."
        )
    runs = as_groups(sweep[[*names, "regime", "period", *(["attractor_reached"] if "attractors" in sweep else [])]])
    runs = runs.expand_dims([name for name in paths if name not in runs.dims])
    for name, place in paths.items():
        if name not in own and not place.is_initial:
            wanted, values = float(scenario.get(name)), runs[name].values
            nearest = int(np.abs(values - wanted).argmin())
            if abs(values[nearest] - wanted) > 1e-6 * abs(wanted):
                raise InputError(
                    f"orbits.sweep has no points at the scenario's {name} = {wanted:.10g}. "
                    f"Set it to one of the sweep's values, such as {values[nearest]:.10g}."
                )
            runs = runs.isel({name: nearest}, drop=True)
    for name, (path, *ends), dim, section in zip(own, ranges, PLANE, ("orbits", "orbits.second"), strict=False):
        values, (low, high) = runs[name].values, sorted(ends)
        inside = np.flatnonzero(np.abs(values - (low + high) / 2) <= (high - low) / 2 + 1e-12 * max(map(abs, ends)))
        if not len(inside):
            raise InputError(
                f"orbits.sweep has no point from {low:.10g} to {high:.10g}: its {path} runs from {values.min():.10g} "
                f"to {values.max():.10g}. Change {section}.start and {section}.stop."
            )
        runs = runs.isel({name: inside[np.argsort(values[inside])]}).rename({name: dim})
    others = [dim for dim in runs["regime"].dims if dim not in PLANE]
    runs = runs.drop_vars(others, errors="ignore")
    if len(others) > 1:
        runs = runs.stack(run=others, create_index=False)
    else:
        runs = runs.rename({others[0]: "run"}) if others else runs.expand_dims("run")
    return runs.transpose(*PLANE[: len(ranges)], "run", ...)


def reached(runs: xarray.Dataset) -> np.ndarray:
    """Return the number of the attractor that each run reaches at its point."""
    return runs["attractor_reached"].values if "attractor_reached" in runs else np.zeros(runs["regime"].shape, int)


def choose(runs: xarray.Dataset, at: float, period: int | None, number: int | None) -> list[xarray.Dataset]:
    """Return a run that reaches each attractor asked for, at the point nearest `at` that has any."""
    regime, periods = runs["regime"].values, runs["period"].values
    wanted = ((regime == "periodic") & (periods <= runs.sizes["sample"])) | (regime == "extinct")
    if period is not None:
        wanted &= periods == period
    if number is not None:
        wanted &= reached(runs) == number
    if not wanted.any():
        asked = "".join(f" with {k} = {v}" for k, v in (("period", period), ("attractor", number)) if v is not None)
        found = ", ".join(map(str, np.unique(periods[periods > 0]))) or "none"
        raise InputError(
            f"orbits.sweep holds no whole cycle{asked} between orbits.start and orbits.stop (periods found: {found}). "
            "Ask for another, or sweep with more starts or samples."
        )
    point = int(np.where(wanted.any(1), np.abs(runs["value"].values - at), np.inf).argmin())
    here, chosen = runs.isel(value=point), np.flatnonzero(wanted[point])
    if "attractor_reached" in runs:
        chosen = chosen[np.unique(reached(runs)[point, chosen], return_index=True)[1]]
    return [here.isel(run=run) for run in chosen]


def first_orbit(period_map: PeriodMap, run: xarray.Dataset) -> Orbit:
    """Return the orbit on which one run ends."""
    position = float(np.clip(period_map.range.position(float(run[PLANE[period_map.axis]])), 0, 1))
    extinct = run["regime"].item() == "extinct"
    sections = _at_initial_size(period_map, _last_cycle(run, period_map, position, extinct=extinct), position)
    try:
        _, steps_per_year = period_map.advance(sections[0], position, FIRST_STEPS_PER_YEAR, np.inf)
        if extinct:
            return starts.stable_disease_free(period_map, sections[0], position, steps_per_year)
        return starts.orbit_near(period_map, sections, position, steps_per_year, reach=0.02)
    except Lost as error:
        raise InputError(
            f"The attractor of orbits.sweep at {period_map.where(position)} is not an orbit of this scenario "
            f"({error}). Give a sweep of the same scenario, or choose another point with orbits.at."
        ) from None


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


def _last_cycle(run: xarray.Dataset, period_map: PeriodMap, position: float, *, extinct: bool) -> ConsecutiveSections:
    """Return the cycle at the end of one run, or its last section if infection is `extinct`."""
    model, infected, count = period_map.system.model, period_map.infected, max(int(run["period"]), 1)
    names = [f"log10_{name}" if name in model.infected else name for name in model.compartments]
    rows = np.hstack([run[name].values[-count:].reshape(count, -1) for name in names]).T
    logs = np.zeros_like(rows[infected]) if extinct else rows[infected] * np.log(10)
    rows[infected] = np.exp(logs - logs.max(0))
    population = period_map.population(position)
    return period_map.coordinates.encode(rows / population, NO_INFECTION if extinct else logs.max(0)).T


def _at_initial_size(period_map: PeriodMap, sections: ConsecutiveSections, position: float) -> ConsecutiveSections:
    """Undo the growth of any population whose size is free, and empty the tallies."""
    system, coordinates, level = period_map.system, period_map.coordinates, sections[:, -1]
    shares, wanted = coordinates.decode(sections.T), period_map.initial_shares(position)[:, None]
    rescaled = with_totals_of(system, system.totals.free, wanted, shares + TINY) / (shares + TINY)
    return coordinates.encode(coordinates.decode(sections.T, level) * rescaled * ~system.tallies[:, None], level).T
