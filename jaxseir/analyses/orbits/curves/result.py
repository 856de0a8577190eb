"""The curves and the map, as variables of the result of `orbits`."""

from typing import Any

import numpy as np
import xarray

from jaxseir.analyses.glossary import path_attributes
from jaxseir.analyses.orbits import from_sweep
from jaxseir.analyses.orbits.curves.critical import CriticalOrbit
from jaxseir.analyses.orbits.curves.normal_forms import UNFORCED_NAMES
from jaxseir.analyses.orbits.curves.portrait import Curve, Portrait
from jaxseir.analyses.orbits.result import IN_PERIODS
from jaxseir.analyses.sweep.reading import ENDEMIC

#: A special point that two curves have within this share of the ranges is one point.
_SAME = 1e-4


def curve_variables(portrait: Portrait, at: float) -> xarray.Dataset:
    """Return the curves. The branches of the result lie at the value `at` of the second PATH."""
    plane, is_forced = portrait.system.period_map, portrait.system.is_forced
    curves = sorted(portrait.curves, key=lambda curve: (curve.orbits[0].period, curve.orbits[0].kind))
    sizes, firsts = [len(curve.points) for curve in curves], [curve.orbits[0] for curve in curves]
    points = [point for curve in curves for point in curve.points]

    def in_words(text: str) -> str:
        for name, unforced in {} if is_forced else UNFORCED_NAMES.items():
            text = text.replace(f"a {name}", f"a {unforced} point").replace(name, unforced)
        return text

    def words(dim: str, items: list[str]) -> tuple[str, np.ndarray]:
        return dim, np.array(items, dtype=str)

    def values(name: str, dim: str, orbits: list[CriticalOrbit]) -> dict[str, tuple[Any, ...]]:
        positions = np.reshape([orbit.positions for orbit in orbits], (-1, 2)).T
        return {
            f"{name}_{axis}": (dim, each.value(along), path_attributes(plane.scenario, each.path))
            for axis, each, along in zip(("first", "second"), plane.ranges, positions, strict=True)
        }

    # A junction is drawn as a part of the curve that ends on it, so it takes its neighbour's properties.
    own = [orbit for curve in curves for orbit in _own_orbits(curve)]
    special, through = _distinct(curves)
    reasons = np.array([in_words(end.reason) for curve in curves for end in curve.ends], str)
    variables = {
        **values("curve", "curve_point", points),
        "on_curve": ("curve_point", np.repeat(np.arange(len(curves)), sizes)),
        "curve_kind": words("curve_point", [orbit.kind for orbit in own]),
        "curve_period": ("curve_point", np.array([orbit.period for orbit in own], int), IN_PERIODS),
        "curve_stable": ("curve_point", np.array([np.all(np.abs(orbit.others) < 1 + 1e-4) for orbit in own], bool)),
        "curve_criticality": words("curve_point", list(map(_criticality, own))),
        "curve_special": words("curve_point", [in_words(point.special) for point in points]),
        "curve_name": words("curve", [_name(orbit, is_forced) for orbit in firsts]),
        "curve_complete": ("curve", np.array([all(end.complete for end in curve.ends) for curve in curves], bool)),
        "curve_reason": (("curve", "end"), reasons.reshape(-1, 2)),
        **values("special", "special", special),
        "special_name": words("special", [in_words(point.special) for point in special]),
        "special_period": ("special", np.array([point.period for point in special], int), IN_PERIODS),
        "special_curve": ("special", np.array(through, int)),
    }
    path, start, stop = plane.ranges[1]
    attrs = {"second": path, "second_range": [start, stop], "second_at": at, "curves_left": portrait.left}
    return xarray.Dataset(variables, {"curve": np.arange(len(curves))}, attrs)


def map_variables(runs: xarray.Dataset) -> xarray.Dataset:
    """Return, at each point of the map, what most starts reach and, if there are several, how many attractors."""
    reached, regime = from_sweep.reached(runs), runs["regime"].values
    commonest = np.argmax(reached == 0, axis=-1)[..., None]
    regimes, periods = (np.take_along_axis(each, commonest, -1)[..., 0] for each in (regime, runs["period"].values))
    dims = ("map_first", "map_second")
    variables = {"map_regime": (dims, regimes.astype(str)), "map_period": (dims, periods, IN_PERIODS)}
    if "attractor_reached" in runs:
        variables["map_attractors"] = dims, np.where(np.isin(regime, (*ENDEMIC, "extinct")), reached, -1).max(-1) + 1
    return xarray.Dataset(variables, {dim: runs[own].values for dim, own in zip(dims, from_sweep.PLANE, strict=True)})


def _own_orbits(curve: Curve) -> list[CriticalOrbit]:
    first, last = (bool(end.junction) for end in curve.ends)
    return curve.orbits[:first] + curve.orbits + curve.orbits[-1:] * last


def _name(orbit: CriticalOrbit, is_forced: bool) -> str:
    if orbit.disease_free:
        return "r0 = 1"
    return "Hopf" if orbit.kind == "torus" and not is_forced else orbit.kind.replace("_", " ")


def _criticality(orbit: CriticalOrbit) -> str:
    if np.isnan(orbit.criticality):
        return ""
    return (("supercritical", "subcritical"), ("forward", "backward"))[orbit.disease_free][int(orbit.criticality > 0)]


def _distinct(curves: list[Curve]) -> tuple[list[CriticalOrbit], list[int]]:
    """List each special point once, and the number of the first curve that it lies on."""
    found: list[CriticalOrbit] = []
    numbers = []
    for number, point in ((number, point) for number, curve in enumerate(curves) for point in curve.points):
        alike = (known for known in found if (known.special, known.period) == (point.special, point.period))
        if point.special and all(np.abs(known.positions - point.positions).max() > _SAME for known in alike):
            found.append(point)
            numbers.append(number)
    return found, numbers
