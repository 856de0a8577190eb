"""The statistics of the runs, each with its sampling error, and the result of `risk`."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.blocks.local import Results
from jaxseir.analyses.glossary import path_attributes, with_long_names
from jaxseir.analyses.groups import labelled
from jaxseir.analyses.risk.options import RiskOptions
from jaxseir.numerics.sampling_error import NORMAL_QUANTILE, wilson
from jaxseir.scenario import Scenario, resolve
from jaxseir.system.system import System
from jaxseir.units import TIE

if TYPE_CHECKING:
    import xarray

#: The quantiles of the bands.
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
#: Each probability, and what it is given over.
PROBABILITIES = {
    "fade_out_probability": "time",
    "first_fade_out_probability": "time",
    "large_outbreak_probability": "size",
}
_BY_PLACE = {
    "fade_outs": "mean number of fade-outs",
    "reintroductions": "mean number of reintroductions",
    "time_without_infection": "share of the time without infection",
}
_DIMS = {
    **{f"{name}{part}": (dim,) for name, dim in PROBABILITIES.items() for part in ("", "_low", "_high")},
    **dict.fromkeys(("cases", "cases_error"), ("quantile", "time")),
    **dict.fromkeys(("mean_cases", "mean_cases_error"), ("time",)),
    **dict.fromkeys(("mean_infections_by_group", "mean_infections_by_group_error"), ("group",)),
    **{name + part: ("place",) for name in _BY_PLACE for part in ("", "_error")},
}


def statistics(system: System, runs: Results, stops: np.ndarray, sizes: Sequence[float]) -> Results:
    """Sum up all the runs of one point, which lie along the last axis."""
    by_group, first = runs["infections"], runs["first_fade_out"]
    infections, count = by_group.reshape(system.groups, -1).sum(axis=0), len(first)
    shares = (
        1 - runs["infected"].mean(axis=-1),
        np.searchsorted(np.sort(first), stops + TIE) / count,
        np.array([np.mean(infections > size) for size in sizes]),
    )
    found = {"infections": infections, "first_fade_out": np.where(np.isfinite(first), first, np.nan)}
    for name, share in zip(PROBABILITIES, shares, strict=True):
        found |= dict(zip((name, f"{name}_low", f"{name}_high"), (share, *wilson(share, count)), strict=True))

    # A quantile's standard error is a quarter of the gap between the order statistics that bound it with 95% chance.
    cases, levels = np.sort(runs["cases"], axis=-1), np.array(QUANTILES)
    reach = NORMAL_QUANTILE * np.sqrt(count * levels * (1 - levels))
    ranks = (np.ceil(count * levels + side * reach).astype(int) - 1 for side in (-1, 0, 1))
    low, middle, high = (cases[:, np.clip(rank, 0, count - 1)] for rank in ranks)
    found |= {"cases": middle.T.astype(float), "cases_error": (high - low).T.astype(float) / (2 * NORMAL_QUANTILE)}
    means = {"mean_cases": cases} | ({"mean_infections_by_group": by_group} if system.shape else {})
    if system.model.placed:
        means |= {name: runs[name] for name in ("fade_outs", "reintroductions")}
        means["time_without_infection"] = runs["years_without"] / stops[-1]
    for name, values in means.items():
        found[name] = values.mean(axis=-1, dtype=float)
        found[f"{name}_error"] = np.array([row.std(ddof=1, dtype=float) for row in values]) / math.sqrt(count)
    for name, people in system.unpack(runs["final"]).items():
        if name not in system.structure.tallies or not _filled_from_outside(system, name):
            found[f"final_{name}"] = people.reshape(system.groups, -1).sum(axis=0)
    return found


def _filled_from_outside(system: System, name: str) -> bool:
    return any(flow.source is None and flow.target == name for flow in system.structure.flows.values())


def assemble(
    scenario: Scenario,
    axes: Mapping[str, np.ndarray],
    options: RiskOptions,
    observed: Sequence[str],
    stops: np.ndarray,
    points: Sequence[Results],
) -> "xarray.Dataset":
    """Lay the `statistics` of all the points out over the PATHs that were varied."""
    import xarray

    shape = tuple(map(len, axes.values()))
    variables = {
        name: (
            (*axes, *_DIMS.get(name, ("run",))),
            np.stack([point[name] for point in points]).reshape(shape + first.shape),
        )
        for name, first in points[0].items()
    }
    coordinates = {
        **{path: (path, values, path_attributes(scenario, path)) for path, values in axes.items()},
        "time": ("time", stops, {"units": "year", "long_name": "the end of each interval, from the start"}),
        "quantile": list(QUANTILES),
        "size": ("size", list(options.outbreak_size), {"units": "people"}),
        "run": np.arange(options.runs),
    }
    varied = {resolve(scenario, path).whole: values for path, values in axes.items()}
    fixed = scenario.chance.step is not None or "chance.step" in varied
    attrs = {
        "kind": "risk",
        "start": scenario.start,
        "seed": options.seed,
        "observe": " + ".join(observed),
        "scheme": "euler_multinomial" if fixed else "second_order",
        "refinement": float(min(varied.get("chance.refinement", [scenario.get("chance.refinement")]))),
        "transient": options.transient,
    }
    result = labelled(with_long_names(xarray.Dataset(variables, coordinates, attrs)), scenario)
    for name, words in _BY_PLACE.items() if scenario.places else ():
        result[name].attrs["long_name"] = words
    places_first = sorted(result, key=lambda name: name not in _BY_PLACE)
    return result[places_first].assign_coords(result.coords)
