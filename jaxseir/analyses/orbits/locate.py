"""The bifurcations between the orbits of a branch."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from jaxseir.analyses.orbits.cycles import Cycles
from jaxseir.analyses.orbits.shooting import Orbit
from jaxseir.numerics.continuation import Lost, between, dot, zero_between


def with_dips(cycles: Cycles, orbits: list[Orbit]) -> list[Orbit]:
    """Add an orbit wherever a multiplier leaves the unit circle and comes back within one step."""
    orbits = list(orbits)
    for multiplier in (-1, 1):
        for i in range(len(orbits) - 2, 0, -1):
            a, b, c = orbits[i - 1 : i + 2]
            side = np.sign(b.crossing(multiplier))
            before, low, after = (side * orbit.crossing(multiplier) for orbit in (a, b, c))
            if a.disease_free != c.disease_free or not 0 < low < min(before, after) or low > max(before, after) - low:
                continue
            for first in (i, i - 1):
                with contextlib.suppress(Lost):
                    lowest = _least(between(cycles.correct, orbits[first], orbits[first + 1]), multiplier, side)
                    if side * lowest.crossing(multiplier) < 0:
                        orbits.insert(first + 1, lowest)
                        break
    return orbits


def bifurcations(cycles: Cycles, a: Orbit, b: Orbit) -> list[Orbit]:
    """Locate the bifurcations between two neighbouring orbits, in order. Raise `Lost` if that fails."""
    if a.disease_free != b.disease_free:
        return []
    orbit_at, found = between(cycles.correct, a, b), []
    if a.crossing(-1) * b.crossing(-1) < 0:
        found.append(replace(zero_between(orbit_at, lambda o: o.crossing(-1)), kind="period_doubling", neutral=-1))
    if a.crossing(1) * b.crossing(1) < 0:
        kind = "fold" if a.tangent[-1] * b.tangent[-1] < 0 else "transcritical"
        found.append(replace(zero_between(orbit_at, lambda o: o.crossing(1)), kind=kind, neutral=1))
    if abs(a.unstable - b.unstable) == 2 and not found:
        # The pair that crosses comes next in modulus after those that stay outside.
        outside = min(a.unstable, b.unstable)
        edge = 1 + 1e-6 if a.kind or b.kind else 1
        orbit = zero_between(orbit_at, lambda o: abs(o.multipliers[outside + 1]) - edge)
        if abs((pair := orbit.multipliers[outside + 1]).imag) > 1e-6:
            found.append(replace(orbit, kind="torus" if cycles.period_map.is_forced(orbit.position) else "hopf"))
        else:  # Symmetry has made two real multipliers one.
            sign = int(np.sign(pair.real))
            found.append(replace(orbit, kind="transcritical" if sign > 0 else "period_doubling", neutral=sign))
    return sorted(found, key=lambda orbit: float(dot(orbit.z - a.z, b.z - a.z)))


def _least(orbit_at: Callable[[float], Orbit], multiplier: int, side: float) -> Orbit:
    found = minimize_scalar(lambda s: side * orbit_at(s).crossing(multiplier), bounds=(0, 1), options={"xatol": 2e-3})
    return orbit_at(found.x)
