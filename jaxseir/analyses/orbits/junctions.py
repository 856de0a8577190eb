"""Where two branches meet: at a period doubling, and at the elimination threshold."""

from dataclasses import replace

import numpy as np

from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.sections import Section
from jaxseir.analyses.orbits.shooting import Lost, Orbit, along_path, correct, length, zero_near
from jaxseir.periodic.monodromy import monodromy

#: An `influence` below which an endemic orbit is next to the disease-free one.
FAINT = 1e-5


def doubled(orbit: Orbit) -> Orbit:
    """Take an orbit at its period doubling twice round, and point it along the doubled branch."""
    values, vectors = np.linalg.eig(monodromy(orbit.jacobians))
    moves = [vectors[:, np.argmin(np.abs(values + 1))].real]
    for jacobian in orbit.jacobians[:-1]:
        moves.append(jacobian @ moves[-1])
    tangent = np.concatenate([*moves, -np.ravel(moves), [0]])
    z, jacobians = np.append(orbit.z[:-1], orbit.z), np.concatenate([orbit.jacobians] * 2)
    return Orbit(
        z, tangent / length(tangent), jacobians, orbit.multipliers**2, orbit.steps_per_year, None, orbit.kind, 1
    )


def split(z: np.ndarray) -> np.ndarray:
    """Subtract the second half of an even number of sections from the first."""
    return np.subtract(*z[:-1].reshape(2, -1))


def halved(period_map: PeriodMap, orbit: Orbit) -> Orbit:
    """Find the period doubling from which a nearby orbit was born, on the branch of half its period."""
    guess = np.append(orbit.z[:-1].reshape(2, -1).mean(0), orbit.position)
    parent = correct(period_map, guess, along_path(len(guess)), orbit.steps_per_year)
    return replace(zero_near(period_map, parent, lambda o: o.crossing(-1)), kind="period_doubling", neutral=-1)


def influence(period_map: PeriodMap, jacobians: np.ndarray) -> float:
    """Measure how much the level of infection matters to the uninfected, and to its own growth."""
    on_others = np.abs(jacobians[:, :-1, -1][:, ~period_map.infected]).max()
    return float(max(on_others, np.abs(jacobians[:, -1, -1] - 1).max()))


def disease_free_orbit(period_map: PeriodMap, section: Section, position: float, steps_per_year: float) -> Orbit:
    guess = np.append(section, position)
    return correct(period_map, guess, along_path(len(guess)), steps_per_year, disease_free=True, reach=5)


def threshold(period_map: PeriodMap, near: Orbit) -> Orbit:
    """Find the disease-free orbit at which infection neither grows nor fades, which is where r0 = 1."""
    orbit = (
        near
        if near.disease_free
        else disease_free_orbit(period_map, near.sections[0], near.position, near.steps_per_year)
    )
    return replace(zero_near(period_map, orbit, lambda o: o.growth or 0.0), kind="transcritical", neutral=1)


def fading(period_map: PeriodMap, at: Orbit) -> Orbit:
    """Point the orbit at a threshold to the side on which the disease-free orbit is stable."""
    growth_slope = period_map(at.sections, at.position, at.steps_per_year).jacobian[0, -1] @ at.tangent
    return at.reversed() if growth_slope > 0 else at


def emerging(period_map: PeriodMap, at: Orbit) -> Orbit:
    """Find an endemic orbit next to a threshold, and point it away from the threshold."""
    z, upwards = at.z.copy(), np.eye(len(at.z))[-2]
    z[-2] = -20.0
    # Infection may swing by many powers of ten within the period, so no one level suits every scenario.
    for _ in range(200):
        found = influence(period_map, period_map(z[None, :-1], at.position, at.steps_per_year).jacobian[..., :-1])
        change = np.log(0.3 * FAINT / (found + 1e-12))
        if abs(change) < 1:
            return correct(period_map, z, upwards, at.steps_per_year)
        z[-2] += change if np.isfinite(change) else -10
    raise Lost("no endemic orbit was found beside the threshold")
