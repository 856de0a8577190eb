"""What a continuation takes from a sweep: attractors to begin at, and dots to be drawn over."""

from typing import Any, NamedTuple

import numpy as np
import xarray

from jaxseir.continuation import starts
from jaxseir.continuation.period_map import FIRST_DENSITY, NO_INFECTION, PeriodMap, decode, encode
from jaxseir.continuation.shooting import Lost, Orbit
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario

#: The most values of one compartment's sections that are kept for the figure.
_MOST_DOTS = 400_000


class Attractor(NamedTuple):
    value: float
    sections: np.ndarray  # One cycle of (section, row); one section, if infection is extinct.
    extinct: bool


def along(sweep: Any, scenario: Scenario, path: str, low: float, high: float) -> xarray.Dataset:
    """The sweep's runs in the range, over (value, run), where its other PATHs have the scenario's values."""
    if not isinstance(sweep, xarray.Dataset) or sweep.attrs.get("kind") != "sweep":
        raise InputError("orbits.sweep is not the result of a sweep. Give the result that `sweep` returned or wrote.")
    model = scenario.model
    names = [*model.compartments, *(f"log10_{name}" for name in model.infected)]
    groups = tuple(map(str, sweep["group"].values)) if "group" in sweep.dims else ()
    if any(name not in sweep for name in names) or groups != scenario.groups:
        raise InputError("orbits.sweep has other compartments or groups than this scenario. Sweep this scenario.")
    paths = {name: scenario._locate(name) for name in sweep.attrs["paths"].split()}
    own = next((name for name, place in paths.items() if place == scenario._locate(path)), None)
    if own is None:
        raise InputError(f"orbits.sweep varies {', '.join(paths)}, but orbits.vary = {path!r}. Sweep that PATH.")
    runs = sweep[[*names, "regime", "period", *(["attractor_reached"] if "attractors" in sweep else [])]]
    runs = runs.expand_dims([name for name in paths if name not in runs.dims])
    for name, place in paths.items():
        if name != own and place.head != "initial":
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
    """The attractors asked for, at the point nearest `at` that has any."""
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
        if len(period_map.pools) == 1 and period_map.pools.all():  # The population may have grown.
            sections = _as_fractions(period_map, sections)
        try:
            _, density = period_map.advance(sections[0], position, FIRST_DENSITY, np.inf)
            if extinct:
                orbits.append(starts.stable_disease_free(period_map, sections[0], position, density))
            else:
                orbits.append(starts.orbit_near(period_map, sections, position, density, reach=0.02))
        except Lost as error:
            raise InputError(
                f"The attractor of orbits.sweep at {period_map.path} = {value:.10g} is not an orbit of this scenario "
                f"({error}). Give a sweep of the same scenario, or choose another point with orbits.at."
            ) from None
    return orbits


def dots(runs: xarray.Dataset) -> xarray.Dataset:
    """Enough of a sweep to draw its diagram, under names that begin with sweep_."""
    runs = runs.drop_vars(["period", "attractor_reached", "sample", "group"], errors="ignore")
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
    population = np.sum(period_map.at(period_map.position(value)).parameters["population"])
    sections = encode(infected, rows / population, NO_INFECTION if extinct else logs.max(0))
    return Attractor(value, sections.T, extinct)


def _as_fractions(period_map: PeriodMap, sections: np.ndarray) -> np.ndarray:
    infected, level = period_map.infected, sections[:, -1]
    total = decode(infected, sections.T).sum(0)
    return encode(infected, decode(infected, sections.T, level) / total, level).T
