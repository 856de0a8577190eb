"""`orbits`: periodic orbits along a PATH, stable or not, and their bifurcations."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.causes import explained
from jaxseir.analyses.orbits import from_sweep, starts
from jaxseir.analyses.orbits.branches import Limits, explore
from jaxseir.analyses.orbits.options import OrbitsOptions
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.result import assemble
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, warn, within
from jaxseir.scenario import Scenario, resolve, resolve_number
from jaxseir.scenario.data import repeats, without_history
from jaxseir.scenario.solvers import with_solver
from jaxseir.solve.signs import warn_of_negative_flows
from jaxseir.system.cutting import repeating
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.units import TIE

if TYPE_CHECKING:
    import xarray

#: Compartments times groups times forcing periods: the order of the dense matrix in Newton's method.
MAX_UNKNOWNS = 4096


@untraceable("jaxseir.attractor or jaxseir.core.cycle")
@explained
@OrbitsOptions.documents
def orbits(
    scenario: Scenario,
    vary: str | None = None,
    *,
    start: float | str | None = None,
    stop: float | str | None = None,
    at: float | str | None = None,
    sweep: "xarray.Dataset | None" = None,
    period: int | None = None,
    attractor: int | None = None,
    max_period: int | None = None,
    max_step: float | None = None,
    max_points: int | None = None,
    transient: int | None = None,
    tolerance: float | None = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Follow the periodic orbits of a scenario as one value changes, and locate their bifurcations.

    A sweep shows only the cycles that attract. This follows unstable ones too, by numerical continuation. It begins at
    one orbit, follows it in both directions, and goes on along each branch that it meets.

    Args:
        scenario: A periodic scenario, whose model has no fixed delay.
        progress: A function that is called with the number of branches that are finished and the number that have been
            found so far.

    Returns:
        A dataset with the orbits along each branch: their states at the start of each forcing period, their Floquet
            multipliers and whether they are stable. It also lists each bifurcation, and the reason why each branch
            ends.

    Raises:
        InputError: `vary`, `start` or `stop` is missing, an option is not valid, the scenario is not periodic, or the
            model has a delay.
        ComputationError: No first orbit was found, as happens where the dynamics are chaotic, or the model could not be
            solved.
    """
    options = OrbitsOptions.of(OrbitsOptions.asked(scenario, locals()))
    scenario.model.memory.refuse(
        "its state is a whole history, and orbits cannot follow it. Use sweep for its attractors and thresholds "
        "--critical for its elimination threshold."
    )
    repeats(scenario)  # This refuses a scenario that is not periodic.
    System.of(scenario).check_is_small("Following an orbit", "Use sweep, or fewer places.")
    path, start, stop = _range(scenario := without_history(scenario), options)
    scenario = with_solver(scenario, options.solver, others=(scenario.set({path: end}) for end in (start, stop)))
    at = start if options.at is None else resolve(scenario, path).read_number(options.at, "orbits.at")
    low, high = sorted((start, stop))
    if not low - 20 * TIE <= at <= high + 20 * TIE:
        raise InputError(f"orbits.at = {at:.10g} is outside the range. Give a value from {low:.10g} to {high:.10g}.")
    at = min(max(at, low), high)
    period, attractor = options.period, options.attractor
    if period is not None and options.transient < 2 * period:
        raise InputError(f"orbits.transient = {options.transient}. Give at least twice orbits.period, {2 * period}.")
    limits = Limits(options.max_period, options.max_step, options.max_points)
    period_map = PeriodMap(scenario, path, start, stop, options.tolerance)
    if (unknowns := period_map.system.size * max(limits.max_period, period or 1)) > MAX_UNKNOWNS:
        raise InputError(
            f"Orbits of {max(limits.max_period, period or 1)} forcing periods have {unknowns:,} unknowns in this "
            f"model, past the limit of {MAX_UNKNOWNS:,}. Lower orbits.max_period, or use fewer groups."
        )

    for end in (0.0, 1.0) if period_map.system.structure.signed else ():
        warn_of_negative_flows(period_map.at(end), place=f" at {path} = {period_map.value(end):.10g}")
    if sweep is None:
        _check_own_start(period_map, period_map.position(at), options)
        period_map.held = starts.neutral_totals(period_map)
        firsts = [starts.attractor(period_map, period_map.position(at), options.transient, period)]
    else:
        runs = from_sweep.along(sweep, scenario, path, low, high)
        chosen = from_sweep.choose(runs, period_map, at, period, attractor)
        period_map.held = starts.neutral_totals(period_map)
        firsts = from_sweep.first_orbits(period_map, chosen)
    if any(orbit.disease_free for orbit in firsts) and period_map.has_imports(0.5):
        raise InputError(
            f"Infection dies out at {path} = {at:.10g}, but imports keep it alive in the rest of the range, "
            "so that orbit has no branch. Give an orbits.at with imports above 0."
        )
    result = assemble(period_map, *explore(period_map, firsts, limits, progress or (lambda done, known: None)))
    if period_map.rough:
        warn(
            f"Some orbits cross a kink in a rate of model {scenario.model.name!r}, where the time steps lose their "
            "order. Their sections may be wrong by about 1e-5, and their multipliers by about 1e-3."
        )
    return result if sweep is None else result.merge(from_sweep.dots(runs), combine_attrs="override")


def _range(scenario: Scenario, options: OrbitsOptions) -> tuple[str, float, float]:
    """Return the PATH and the two ends of its range, checked."""
    for name in ("vary", "start", "stop"):
        if getattr(options, name) is None:
            raise InputError(
                f"orbits.{name} is missing. Add a section like this to the scenario:\n"
                '[orbits]\nvary = "beta.amplitude"\nstart = 0\nstop = 0.3'
            )
    path = str(options.vary)
    place = resolve_number(scenario, path, "orbits.vary")
    if place.is_initial:
        raise InputError(f"orbits.vary = {path!r} does not move an orbit. Give a parameter, or sweep it for basins.")
    start, stop = place.read_number(options.start, "orbits.start"), place.read_number(options.stop, "orbits.stop")
    if abs(stop - start) <= 1e-6 * max(start, stop):
        raise InputError(f"orbits.start = {start:.10g} and orbits.stop = {stop:.10g} leave no range. Move them apart.")
    for value in (start, stop, *np.linspace(start, stop, 17)[1:-1]):
        with within(f"The range from orbits.start to orbits.stop holds {value:.10g}"):
            scenario.set({path: value})
    if place.is_event and (place.is_date or place.is_period):
        start, stop = _clear_of_sections(scenario, path, start, stop)
    return path, start, stop


def _clear_of_sections(scenario: Scenario, path: str, start: float, stop: float) -> tuple[float, float]:
    """The range, if no pulse passes the time of the sections within it: there the sections would jump."""

    def pulses_before(value: float) -> np.ndarray:
        event = repeating(scenario.set({path: value}))[resolve(scenario, path).head]
        return np.ceil((scenario.start - TIE - np.asarray(event.jump_series().first)) / np.asarray(event.period))

    nudge = 10 * TIE * np.sign(stop - start)
    first, last = pulses_before(start + nudge), pulses_before(stop - nudge)
    if (first != last).any():
        from scipy.optimize import bisect

        jump = bisect(lambda value: (pulses_before(value) != first).any() - 0.5, start + nudge, stop - nudge)
        raise InputError(
            f"At {path} = {jump:.6g} a pulse passes the time at which orbits are recorded, so their sections jump. "
            "Follow the range on each side of that value in a run of its own."
        )
    return start + nudge * (pulses_before(start) != first).any(), stop - nudge * (pulses_before(stop) != last).any()


def _check_own_start(period_map: PeriodMap, position: float, options: OrbitsOptions) -> None:
    if options.sweep is not None:
        raise InputError(
            f"orbits.sweep = {options.sweep!r} names a file, which only the command reads. "
            "Pass the result itself: orbits(scenario, sweep=xarray.open_dataset(file))."
        )
    if options.attractor is not None:
        raise InputError(
            f"orbits.attractor = {options.attractor} numbers an attractor of a sweep. Give orbits.sweep too."
        )
    model, initial = period_map.system.model, period_map.scenario.initial
    if not any(np.any(initial[name]) for name in model.infected) and not period_map.has_imports(position):
        raise InputError(f"Nobody is infected at the start. Give initial.{model.infected[-1]} a value above 0.")
