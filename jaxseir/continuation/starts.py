"""The first orbit of a continuation: the attractor that a scenario reaches."""

import contextlib

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxseir.continuation import junctions
from jaxseir.continuation.period_map import FIRST_DENSITY, MAX_DENSITY, NO_INFECTION, PeriodMap, decode, encode
from jaxseir.continuation.shooting import Lost, Orbit, along_path, correct
from jaxseir.errors import ComputationError
from jaxseir.solve.system import System

#: The longest cycle that is looked for, in forcing periods.
LONGEST = 64
_CHECK = 32


def neutral_pools(period_map: PeriodMap) -> np.ndarray:
    """The sets of compartments (pool, row) whose total is free to take any value."""
    system, pools = period_map.system, _connected(period_map.system, period_map.scenario.pulse is not None)
    conserved = np.ones(len(pools), bool)
    for position in (0.0, 0.5, 1.0):
        # Off the initial totals, so that a total which only happens to start at its equilibrium does move.
        shares = 1.1 * _initial_shares(period_map, position) + 1e-4 / system.size
        after, _ = _advance(period_map, encode(system.infected, shares), position, FIRST_DENSITY, 0)
        conserved &= np.abs(pools @ decode(system.infected, after) / (pools @ shares) - 1) < 1e-10
    if conserved.any() or not system.structure.scale_free:
        return pools[conserved]
    if period_map.has_imports(0.5):
        raise ComputationError(
            "The population changes size while imports stay a fixed number of people, so no orbit is periodic. "
            "Make deaths balance births, or set the imports to 0."
        )
    return np.ones((1, system.size))


def attractor(period_map: PeriodMap, position: float, transient: int, period: int | None) -> Orbit:
    """The stable orbit reached from the initial state; with `period`, any orbit of that period near the run."""
    shares = _initial_shares(period_map, position)
    run, density = [encode(period_map.infected, shares + 1e-300 * period_map.infected)], FIRST_DENSITY
    persists, found = period_map.has_imports(position), None
    while len(run) <= transient and found is None:
        for _ in range(min(_CHECK, transient + 1 - len(run))):
            section, density = _advance(period_map, run[-1], position, density, len(run) - 1)
            run.append(section)
        # Next to a bifurcation a run settles slowly, so the last look allows a wider gap.
        found = _settled(period_map, np.array(run), position, density, 0.1 if len(run) > transient else 3e-3)
        if found is None and not persists and _dying(period_map, run, position, density, len(run) > transient):
            try:
                found = stable_disease_free(period_map, run[-1], position, density)
            except Lost:  # It is only a trough.
                persists = True
    if found is not None and period in (None, found.period):
        return found
    where = f"At {period_map.path} = {period_map.value(position):.10g}"
    if period is None:
        raise ComputationError(
            f"{where} the scenario reaches no periodic attractor in {transient} forcing periods: it may be chaotic, "
            "quasi-periodic or slow to settle. Begin elsewhere with orbits.at, raise orbits.transient, or give "
            "orbits.period to look for an unstable orbit."
        )
    sections = np.array(run)
    gaps = np.abs(sections[period:] - sections[:-period]).max(1)
    spread = np.linspace(0, len(gaps) - 1, min(len(gaps), 20)).astype(int)
    for first in dict.fromkeys([*np.argsort(gaps)[:20], *spread]):
        with contextlib.suppress(Lost):
            orbit = orbit_near(period_map, sections[first : first + period], position, density, reach=3)
            if orbit.period == period:
                return orbit
    reached = "" if found is None else f" (it reaches one of period {found.period})"
    raise ComputationError(
        f"{where} no orbit of period {period} was found near the scenario's run{reached}. "
        "Find one by a sweep with several starts, and name its result as orbits.sweep."
    )


def orbit_near(period_map: PeriodMap, sections: np.ndarray, position: float, density: float, reach: float) -> Orbit:
    """The orbit near some consecutive sections, with its least period. Raises `Lost`."""
    guess = np.append(sections, position)
    orbit = correct(period_map, guess, along_path(len(guess)), density, reach=reach)
    for period in range(1, orbit.period):
        if orbit.period % period == 0 and np.abs(orbit.sections[period:] - orbit.sections[:-period]).max() < 1e-6:
            return orbit_near(period_map, orbit.sections[:period], position, density, reach)
    return orbit


def stable_disease_free(period_map: PeriodMap, section: np.ndarray, position: float, density: float) -> Orbit:
    """The disease-free orbit, from any section. Raises `Lost` if infection can invade it."""
    section, rows = np.append(section[:-1], NO_INFECTION), np.flatnonzero(~period_map.infected)
    # In shares the map is linear or nearly so, and Newton's method comes from afar, as in logarithms it cannot.
    for _ in range(20):
        _, density = _advance(period_map, section, position, density, np.inf)
        images = period_map(section[None], position, density)
        before, after = section[rows], images.value[0, rows]
        slopes = np.cosh(after)[:, None] * images.jacobian[0][np.ix_(rows, rows)] / np.cosh(before)
        if not np.isfinite(slopes).all():
            raise Lost("the model's solution is not finite")
        if np.abs(np.linalg.eigvals(slopes) - 1).min() < 1e-10:
            raise ComputationError(
                f"At {period_map.path} = {period_map.value(position):.10g} infection dies out, and any number of "
                "susceptibles is then at rest, so there is no one orbit to follow. Add births or waning, or begin "
                "elsewhere with orbits.at."
            )
        step = np.linalg.solve(np.eye(len(rows)) - slopes, np.sinh(after) - np.sinh(before))
        last, section = section, np.append(images.value[0, :-1], NO_INFECTION)
        section[rows] = np.arcsinh(np.maximum(np.sinh(before) + step, 0))
        if np.abs(section - last).max() < 1e-2:
            break
    if images.value[0, -1] < NO_INFECTION + 1:
        orbit = junctions.disease_free(period_map, section, position, density)
        if not orbit.unstable:
            return orbit
    raise Lost("infection can invade the disease-free orbit")


def _settled(period_map: PeriodMap, run: np.ndarray, position: float, density: float, gap: float) -> Orbit | None:
    periods = np.arange(1, min(LONGEST, len(run) // 2) + 1)
    closing = [period for period in periods if np.abs(run[-period:] - run[-2 * period : -period]).max() < gap]
    for period in closing[:3]:
        with contextlib.suppress(Lost):
            orbit = orbit_near(period_map, run[-period:], position, density, reach=max(10 * gap, 0.1))
            if not orbit.unstable and abs(orbit.multipliers[0] - 1) > 1e-9:
                return orbit
    return None


def _dying(period_map: PeriodMap, run: list[np.ndarray], position: float, density: float, last_look: bool) -> bool:
    """Whether infection is falling, and too faint to matter to anyone else."""
    jacobian = period_map(run[-1][None], position, density).jacobian[..., :-1]
    return run[-1][-1] < run[-2][-1] and junctions.influence(period_map, jacobian) < (1e-2 if last_look else 1e-8)


def _advance(
    period_map: PeriodMap, section: np.ndarray, position: float, density: float, elapsed: float
) -> tuple[np.ndarray, float]:
    after, density = period_map.advance(section, position, density, elapsed)
    if np.isnan(after).any():
        raise ComputationError(
            f"At {period_map.path} = {period_map.value(position):.10g} the model cannot be solved in "
            f"{MAX_DENSITY:,.0f} steps a year. Check the units of its rates, or narrow the range."
        )
    return after, density


def _initial_shares(period_map: PeriodMap, position: float) -> np.ndarray:
    people = np.hstack(list(period_map.at(position).initial_state().values()))
    return people / people.sum()


def _connected(system: System, pulsed: bool) -> np.ndarray:
    """The sets of rows between which people move: hosts and vectors, say, or patches without migration."""
    rows, links = system.unpack(np.arange(system.size)), np.zeros((system.size, system.size))
    for flow in system.structure.flows.values():
        if flow.source and flow.target:
            sources, targets = np.atleast_1d(rows[flow.source], rows[flow.target])
            links[np.ix_(sources, targets)] += np.eye(len(sources), k=flow.shift)
    links[rows[system.model.susceptible], rows[system.model.immune]] += pulsed
    count, labels = connected_components(links, directed=False)
    return 1.0 * (labels == np.arange(count)[:, None])
