"""From the findings of a fit to its result: the fitted scenarios, the summary and the dataset."""

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxseir.analyses.fit import diagnosis, forecast
from jaxseir.analyses.fit.derived import derived
from jaxseir.analyses.fit.evidence import Evidence, Site
from jaxseir.analyses.fit.findings import Findings, Variable
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.result import Fit, at_site, filled_in
from jaxseir.analyses.fit.space import Space
from jaxseir.analyses.groups import labelled
from jaxseir.arrays import Value
from jaxseir.errors import ComputationError, InputError
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.cohorts import record_at
from jaxseir.scenario.paths import indexed
from jaxseir.schedules import Periodic
from jaxseir.solve.signs import warn_of_negative_flows
from jaxseir.summaries import Summary
from jaxseir.system.lean import without_settings
from jaxseir.xla import compiled

if TYPE_CHECKING:
    import xarray

_PHASES = 730


def as_fit(evidence: Evidence, options: FitOptions, found: Findings) -> Fit:
    """Add the derived numbers, the notes and the scores of any forecast, and label everything."""
    space, counts = evidence.space, evidence.counts
    values, lowered = _held_values(evidence, space.values(found.u))
    fields, doubts = diagnosis.of_bounds(space, found.u) if space.is_large else diagnosis.of_estimates(space, found)
    doubts, remarks = found.doubts + doubts, lowered + found.remarks
    if "upper" in (side for name, side in fields["on_bound"].items() if name.endswith("dispersion")):
        remarks.append('The counts scatter no more than Poisson counts would: try likelihood = "poisson".')

    by_site: dict[str, Summary] = {}
    for site in evidence.sites:
        numbers, said = derived(site, space, found.u, found.of_functions) if options.thresholds else ({}, [])
        by_site[site.name] = {"start": site.scenario.start, **numbers}
        remarks += [note for note in said if note not in remarks]
    first = by_site[evidence.sites[0].name]
    method = "rough" if "rough" in found.methods and found.of_functions.name == "normal" else found.of_functions.name
    methods = dict(zip(space.names, found.methods, strict=True))
    independent = {}
    if found.sample and found.spread.widening > 1:
        unwidened = space.values(found.spread._replace(widening=1).intervals(found.u))
        independent = {"independent_intervals": _by_path(space, unwidened.T)}
    details = {
        "likelihood": counts.family.name,
        "observations": len(counts.y),
        "process": "deterministic",
        "profiled": [name for name, how in methods.items() if how == "profile"],
        "interval_methods": methods | {name: method for name in first if first.get(f"{name}_interval")},
        "widened_by": found.spread.widening,
        **independent,
        **found.details,
        **fields,
        **first,
        **({"sites": {name: own for name, own in by_site.items() if name}} if any(by_site) else {}),
    }
    rows = dict(found.rows)
    if evidence.joined("held_out").any():
        rows["seasonal_average"] = np.concatenate(list(map(forecast.seasonal_average, evidence.series)))
        details["forecast"] = forecast.score(evidence, rows)
    if evidence.series[1:]:
        details["series"] = {
            data.name or data.column: {
                "observe": list(data.observed.names),
                "likelihood": data.family.name,
                "observations": len(data.fitted),
            }
            for data in evidence.series
        }
    details["caveats"] = list(doubts)
    notes, limits = (*lowered, *doubts, *remarks[len(lowered) :]), space.values(found.limits)
    squares = float(np.sum((counts.y - rows["fitted"][counts.rows]) ** 2))
    return Fit(
        _by_path(space, values),
        _by_path(space, limits.T),
        found.log_likelihood,
        squares if counts.family.name == "least_squares" else None,
        notes,
        filled_in(evidence, values, doubts),
        {site.name: at_site(site, values, doubts) for site in evidence.sites if site.name},
        details,
        _dataset(evidence, found, values, rows).assign_attrs(notes="\n".join(notes), caveats="\n".join(doubts)),
        found.groups,
        evidence,
        found.sample,
    )


def _by_path(space: Space, values: np.ndarray) -> Summary:
    return {key: value.tolist() for key, value in space.by_path(values).items()}


def _held_values(evidence: Evidence, asked: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the free values as the fitted scenarios hold them.

    Where the initial state would exceed the population, its susceptibles are lowered to fit, and a note says so.
    """
    values, notes = asked.copy(), []
    for site in evidence.sites:
        try:
            fitted = site.begun(asked)
        except InputError as error:
            raise ComputationError(
                f"The best fit is not a valid scenario: {error} Or keep that out of the bounds."
            ) from None
        warn_of_negative_flows(fitted, site.end - fitted.start, " at the estimates")
        values[list(site.columns)] = [float(fitted.get(name)) for name in site.space.names]
        path = f"initial.{fitted.model.susceptible}"
        own = {resolve(fitted, text): value for text, value in site.space.by_path(asked[list(site.columns)]).items()}
        wanted = own.get(resolve(fitted, path), site.scenario.get(path))
        if site.paths_in_history and resolve(fitted, path) not in own:
            continue
        if not any(place.whole == path and place.index for place in own) and np.any(fitted.get(path) < wanted):
            room = fitted.get(path).round(2).tolist()
            notes.append(f"{site.name}.{path} is lowered to {room}, all that the population has room for.".lstrip("."))
    return values, notes


def _dataset(evidence: Evidence, found: Findings, values: np.ndarray, rows: dict[str, np.ndarray]) -> "xarray.Dataset":
    import xarray

    space, series, scenario = evidence.space, evidence.series, evidence.scenario
    start, end, (low, high) = evidence.joined("start"), evidence.joined("end"), space.values(found.limits)
    rows = {
        "start": start,
        "end": end,
        "count": evidence.joined("count"),
        **rows,
        "held_out": evidence.joined("held_out"),
    }
    states = found.last_states.reshape(len(found.draws), len(evidence.sites), -1, *scenario.shape)
    # ArviZ opens a file as one tree, in which no dimension may have two sizes, and it keeps "draw" for the chains.
    draw = "kept_draw" if found.groups else "draw"
    variables: dict[str, Variable] = {
        **{name: ("time", column) for name, column in rows.items()},
        "estimate": ("parameter", values),
        "low": ("parameter", low),
        "high": ("parameter", high),
        **({} if space.is_large else {"correlation": (("parameter", "other_parameter"), found.spread.correlation)}),
        "draws": ((draw, "parameter"), space.values(found.draws)),
        "final_state": ((draw, "site", "compartment", *["group"] * len(scenario.shape)), np.maximum(states, 0)),
        "final_time": ("site", [site.end for site in evidence.sites]),
        "applies": (("site", "parameter"), [np.isin(np.arange(space.size), site.columns) for site in evidence.sites]),
        "log_likelihood": ((), found.log_likelihood),
        **found.variables,
        **_seasons(evidence.sites[0], space.values(np.vstack([found.u, found.draws]))),
    }
    coordinates: dict[str, object] = {
        "time": ("time", (start + end) / 2, {"units": "year"}),
        "label": ("time", evidence.joined("labels").tolist()),
        "parameter": space.names,
        "other_parameter": space.names,
        "path": ("parameter", [indexed(free.path, index) for free in space.free for index in np.ndindex(free.shape)]),
        "site": [site.name for site in evidence.sites],
        "compartment": list(scenario.model.compartments),
    }
    if scenario.model.cohorts is not None:
        names = coordinates["record"] = list(scenario.model.cohorts.at_birth)
        records = [_last_records(site, space.values(found.draws), names) for site in evidence.sites]
        variables["final_cohorts"] = ((draw, "site", "record", "group"), np.stack(records, axis=1))
    if series[1:]:
        coordinates["series"] = ("time", [data.name or data.column for data in series for _ in data.count])
    if any(data.tested is not None for data in series):
        tested = [data.count * np.nan if data.tested is None else data.tested for data in series]
        variables["tested"] = "time", np.concatenate(tested)
    attrs = {
        "kind": "fit",
        "observe": " + ".join(series[0].observed.names),
        "column": series[0].column,
        "likelihood": evidence.counts.family.name,
        "calendar": int(series[0].calendar),
        "process": found.details.get("process", "deterministic"),
        "draws_from": "none" if space.is_large else "posterior" if found.sample is None else "likelihood",
        "widened_by": found.spread.widening,
    }
    if any(site.space.held for site in evidence.sites):
        variables["held_R0"] = "site", [site.space.held[0][1] if site.space.held else np.nan for site in evidence.sites]
    result = labelled(xarray.Dataset(variables, coordinates, attrs), scenario)
    if not scenario.places:
        return result
    from jaxseir.analyses.fit.places import local_estimates

    return local_estimates(result, scenario)


def _last_records(site: Site, draws: np.ndarray, names: list[str]) -> np.ndarray:
    """Return what the cohorts have been through where a site's data end, by draw, name and band."""

    def record(values: np.ndarray) -> list[Value]:
        point = site.space.with_history(site.scenario, values[list(site.columns)])
        point = point if point.origin.history is None else point.origin.history.recorded(point)
        return [record_at(point, site.end).shares[name] for name in names]  # type: ignore[union-attr]

    if site.space.moves_people(site.scenario):
        return np.array(list(map(record, draws)))
    return np.repeat([record(draws[0])], len(draws), axis=0)


def _seasons(site: Site, draws: np.ndarray) -> dict[str, Variable]:
    """Return one period of each periodic schedule, as a mean over groups, with the limits of 95% of the draws."""
    scenario = site.scenario
    schedules = {
        name: item
        for name, item in scenario.periodic.items()
        if isinstance(item, Periodic) and name in scenario.parameters
    }
    free = {resolve(scenario, path).head for path in site.space.paths}
    names = [name for name in schedules if name in free] or list(schedules)
    if not names:
        return {}
    phase = (np.arange(_PHASES) + 0.5) / _PHASES * max(float(schedules[name].period) for name in names)

    found = np.array(_curves(without_settings(scenario), draws[:, list(site.columns)], phase, site.space, tuple(names)))
    low, high = np.quantile(found[:, 1:], [0.025, 0.975], axis=1)
    dims = ("schedule", "phase")
    return {
        "schedule": ("schedule", names),
        "schedule_unit": ("schedule", [scenario.model.parameters[name].unit for name in names]),
        "phase": ("phase", phase, {"units": "year"}),
        "season": (dims, found[:, 0]),
        "season_low": (dims, low),
        "season_high": (dims, high),
    }


@functools.partial(compiled, static=(3, 4), effort="least")
def _curves(
    scenario: Scenario, draws: jax.Array, phase: jax.Array, space: Space, names: tuple[str, ...]
) -> list[jax.Array]:
    def of_draw(values: jax.Array) -> list[jax.Array]:
        drawn = space.apply(scenario, values).parameters
        return [drawn[name](phase).reshape(len(phase), -1).mean(axis=1) for name in names]

    return jax.vmap(of_draw)(draws)
