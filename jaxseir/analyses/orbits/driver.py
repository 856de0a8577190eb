"""`orbits`: periodic orbits along a PATH, stable or not, and their bifurcations."""

import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.causes import explained
from jaxseir.analyses.orbits import from_sweep, starts
from jaxseir.analyses.orbits.branches import Limits, explore
from jaxseir.analyses.orbits.options import OrbitsOptions, SecondOptions
from jaxseir.analyses.orbits.period_map import PeriodMap, Position, Range
from jaxseir.analyses.orbits.result import assemble
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, suggest, warn, within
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
    second: Mapping[str, object] | None = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Follow the periodic orbits of a scenario as one value changes, and locate their bifurcations.

    A sweep shows only the cycles that attract. This follows unstable ones too, by numerical continuation. It begins at
    one orbit, follows it in both directions, and goes on along each branch that it meets. With `second`, it also
    follows each bifurcation through a second value, which gives the curves of a bifurcation portrait.

    Args:
        scenario: A periodic scenario, whose model has no fixed delay.
        progress: A function that is called with the number of branches that are finished and the number that have been
            found so far. With `second`, it is called with the percentage that is done, and 100.

    Returns:
        A dataset with the orbits along each branch: their states at the start of each forcing period, their Floquet
            multipliers and whether they are stable. It also lists each bifurcation, and the reason why each branch
            ends. With `second` it has the curves too, their points of codimension two, and a map of the regimes.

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
    ranges = _ranges(scenario := without_history(scenario), options)
    path, start, stop = ranges[0]
    corners = itertools.product(*([(each.path, each.start), (each.path, each.stop)] for each in ranges))
    scenario = with_solver(scenario, options.solver, others=(scenario.set(dict(corner)) for corner in corners))
    at = start if options.at is None else resolve(scenario, path).read_number(options.at, "orbits.at")
    low, high = sorted((start, stop))
    if not low - 20 * TIE <= at <= high + 20 * TIE:
        raise InputError(f"orbits.at = {at:.10g} is outside the range. Give a value from {low:.10g} to {high:.10g}.")
    at = min(max(at, low), high)
    period = options.period
    if period is not None and options.transient < 2 * period:
        raise InputError(f"orbits.transient = {options.transient}. Give at least twice orbits.period, {2 * period}.")
    limits = Limits(options.max_period, options.max_step, options.max_points)
    if (unknowns := System.of(scenario).size * max(limits.max_period, period or 1)) > MAX_UNKNOWNS:
        raise InputError(
            f"Orbits of {max(limits.max_period, period or 1)} forcing periods have {unknowns:,} unknowns in this "
            f"model, past the limit of {MAX_UNKNOWNS:,}. Lower orbits.max_period, or use fewer groups."
        )
    plane = PeriodMap(scenario, ranges, options.tolerance)
    for corner in plane.corners if plane.system.structure.signed else ():
        warn_of_negative_flows(plane.at(corner), place=f" at {plane.where(corner)}")
    is_map = len(ranges) == 2 and from_sweep.varies(sweep, scenario, ranges[1].path)
    runs = from_sweep.along(sweep, scenario, ranges) if is_map else None
    position, other = float(ranges[0].position(at)), _other_position(plane, runs)
    if sweep is None:
        _check_own_start(plane, np.array([position, *other]), options)
    else:
        swept = from_sweep.along(sweep, plane.at(np.array([position, *other])), ranges[:1])
        chosen = from_sweep.choose(swept, at, period, options.attractor)

    plane.hold(starts.neutral_totals(plane))
    line = plane.along(0, *other) if other else plane
    if sweep is None:
        # A portrait does not depend on where it begins, so unless it is told where, it tries elsewhere in chaos.
        elsewhere = (1.0, 0.5, 0.25, 0.75) if options.second is not None and options.at is None else ()
        firsts = [starts.first_attractor(line, (position, *elsewhere), options.transient, period)]
    else:
        firsts = [from_sweep.first_orbit(line, run) for run in chosen]
    if any(orbit.disease_free for orbit in firsts) and line.has_imports(0.5):
        raise InputError(
            f"Infection dies out at {path} = {at:.10g}, but imports keep it alive in the rest of the range, "
            "so that orbit has no branch. Give an orbits.at with imports above 0."
        )
    report = progress or (lambda done, known: None)
    branches, left = explore(
        line, firsts, limits, report if options.second is None else lambda done, known: report(0, 100)
    )
    if left:
        warn(f"{left} more branches were not followed. Narrow the range, or lower orbits.max_period.")
    result, found = assemble(line, branches, left), [orbit for branch in branches for orbit in branch.orbits]
    if sweep is not None:
        result = result.merge(from_sweep.dots(swept), combine_attrs="override")
    if options.second is not None:
        from jaxseir.analyses.orbits.curves.driver import draw_portrait

        portrait, critical = draw_portrait(plane, line, branches, runs, options.second, limits, report)
        result, found = result.merge(portrait, combine_attrs="no_conflicts"), found + critical
    if any(orbit.rough for orbit in found):
        warn(
            f"Some orbits cross a kink in a rate of model {scenario.model.name!r}, where the time steps lose their "
            "order. Their sections may be wrong by about 1e-5, and their multipliers by about 1e-3."
        )
    return result


def _other_position(plane: PeriodMap, runs: "xarray.Dataset | None") -> list[float]:
    """Return the position of any second PATH, as near the scenario's value as its range and the runs allow."""
    if plane.paths == 1:
        return []
    second = plane.ranges[1]
    value = float(plane.scenario.get(second.path))
    if runs is not None:
        value = min(runs["second"].values, key=lambda swept: abs(swept - value))
    return [float(np.clip(second.position(value), 0, 1))]


def _ranges(scenario: Scenario, options: OrbitsOptions) -> tuple[Range, ...]:
    """Return the range of each PATH."""
    first = _range(scenario, options, '"beta.amplitude"\nstart = 0\nstop = 0.3')
    if options.second is None:
        return (first,)
    second = _range(scenario.set({first.path: first.start}), options.second, '"beta.mean"\nstart = 500\nstop = 2500')
    if resolve(scenario, first.path) == resolve(scenario, second.path):
        raise InputError(f"orbits.second.vary = {second.path!r} is what orbits.vary names too. Give another PATH.")
    for one, other in ((first, second), (second, first)):
        for end in other[1:]:
            with within(f"Where {other.path} = {end:.10g}"):
                _clear_of_sections(scenario.set({one.path: one.stop, other.path: end}), one)
    return first, second


def _range(scenario: Scenario, options: OrbitsOptions | SecondOptions, example: str) -> Range:
    """Return the PATH and the two ends of its range, checked."""
    section = options.command
    if scenario.model.imported:  # A model file has its own names.
        example = f'"NAME"  # {suggest("", scenario.parameters)}\nstart = 0\nstop = 1'
    for name in ("vary", "start", "stop"):
        if getattr(options, name) is None:
            raise InputError(
                f"{section}.{name} is missing. Add a section like this to the scenario:\n[{section}]\nvary = {example}"
            )
    path = str(options.vary)
    place = resolve_number(scenario, path, f"{section}.vary")
    if place.is_initial:
        raise InputError(f"{section}.vary = {path!r} does not move an orbit. Give a parameter, or sweep it for basins.")
    start, stop = (place.read_number(getattr(options, end), f"{section}.{end}") for end in ("start", "stop"))
    if abs(stop - start) <= 1e-6 * max(abs(start), abs(stop)):
        raise InputError(
            f"{section}.start = {start:.10g} and {section}.stop = {stop:.10g} leave no range. Move them apart."
        )
    # Any other value is valid between two valid ones, but jumps may meet anywhere.
    for value in (start, stop, *np.linspace(start, stop, 17 if place.moves_jumps else 3)[1:-1]):
        with within(f"The range from {section}.start to {section}.stop holds {value:.10g}"):
            scenario.set({path: value})
    return _clear_of_sections(scenario, Range(path, start, stop))


def _clear_of_sections(scenario: Scenario, wanted: Range) -> Range:
    """Return the range, if no pulse passes the time of the sections within it: there the sections would jump."""
    path, start, stop = wanted
    if not ((place := resolve(scenario, path)).is_event and (place.is_date or place.is_period)):
        return wanted

    def pulses_before(value: float) -> np.ndarray:
        event = repeating(scenario.set({path: value}))[place.head]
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
    start, stop = (
        start + nudge * (pulses_before(start) != first).any(),
        stop - nudge * (pulses_before(stop) != last).any(),
    )
    return Range(path, start, stop)


def _check_own_start(period_map: PeriodMap, position: Position, options: OrbitsOptions) -> None:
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
