"""The bifurcations between the orbits of a branch."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import Lost, Orbit, correct, dot, length


def with_dips(period_map: PeriodMap, orbits: list[Orbit]) -> list[Orbit]:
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
                    lowest = _least(_between(period_map, *orbits[first : first + 2]), multiplier, side)
                    if side * lowest.crossing(multiplier) < 0:
                        orbits.insert(first + 1, lowest)
                        break
    return orbits


def bifurcations(period_map: PeriodMap, a: Orbit, b: Orbit) -> list[Orbit]:
    """Locate the bifurcations between two neighbouring orbits, in order. Raise `Lost` if that fails."""
    if a.disease_free != b.disease_free:
        return []
    orbit_at, found = _between(period_map, a, b), []
    if a.crossing(-1) * b.crossing(-1) < 0:
        found.append(replace(_root(orbit_at, lambda o: o.crossing(-1)), kind="period_doubling", neutral=-1))
    if a.crossing(1) * b.crossing(1) < 0:
        kind = "fold" if a.tangent[-1] * b.tangent[-1] < 0 else "transcritical"
        found.append(replace(_root(orbit_at, lambda o: o.crossing(1)), kind=kind, neutral=1))
    if abs(a.unstable - b.unstable) == 2 and not found:
        # The pair that crosses comes next in modulus after those that stay outside.
        outside = min(a.unstable, b.unstable)
        edge = 1 + 1e-6 if a.kind or b.kind else 1
        orbit = _root(orbit_at, lambda o: abs(o.multipliers[outside + 1]) - edge)
        if abs((pair := orbit.multipliers[outside + 1]).imag) > 1e-6:
            found.append(replace(orbit, kind="torus" if period_map.is_forced(orbit.position) else "hopf"))
        else:  # Symmetry has made two real multipliers one.
            sign = int(np.sign(pair.real))
            found.append(replace(orbit, kind="transcritical" if sign > 0 else "period_doubling", neutral=sign))
    return sorted(found, key=lambda orbit: float(dot(orbit.z - a.z, b.z - a.z)))


def _between(period_map: PeriodMap, a: Orbit, b: Orbit) -> Callable[[float], Orbit]:
    """Return the branch between two orbits as a function, which gives `a` at 0 and `b` at 1."""
    chord, steps_per_year = b.z - a.z, max(a.steps_per_year, b.steps_per_year)
    span = length(chord)
    leaving, arriving = (span * np.sign(dot(o.tangent, chord)) * o.tangent - chord for o in (a, b))

    @functools.cache
    def orbit_at(share: float) -> Orbit:
        if share in (0, 1):
            return b if share else a
        hermite = a.z + share * chord + share * (1 - share) * ((1 - share) * leaving - share * arriving)
        return correct(period_map, hermite, chord / span, steps_per_year, disease_free=a.disease_free, reach=span)

    return orbit_at


def _root(orbit_at: Callable[[float], Orbit], test: Callable[[Orbit], float]) -> Orbit:
    return orbit_at(brentq(lambda share: test(orbit_at(share)), 0, 1, xtol=1e-8, disp=False))


def _least(orbit_at: Callable[[float], Orbit], multiplier: int, side: float) -> Orbit:
    found = minimize_scalar(lambda s: side * orbit_at(s).crossing(multiplier), bounds=(0, 1), options={"xatol": 2e-3})
    return orbit_at(found.x)
