"""The points of a `risk`: the scenario at each, where its runs start, and when they report."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.draws import Draws
from jaxseir.analyses.risk.options import RiskOptions
from jaxseir.analyses.risk.runs import Point
from jaxseir.analyses.simulate.driver import simulate
from jaxseir.errors import ComputationError, InputError, warn, within
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import repeats, replaced
from jaxseir.scenario.initial import warn_if_nobody_is_susceptible, with_same_shares
from jaxseir.scenario.limits import check_motion
from jaxseir.solve.process import check_process
from jaxseir.system.lean import without_settings, without_zeros
from jaxseir.system.system import System
from jaxseir.units import TIE

MAX_REPORTS = 100_000
#: After a transient, the runs start from so many successive periods, which covers cycles of 1, 2, 3, 4, 6 and 8.
_SECTIONS = 24
_TRANSIENT_TOLERANCE = 1e-8


def checked_points(
    scenario: Scenario, axes: Mapping[str, np.ndarray], options: RiskOptions, observed: tuple[str, ...]
) -> list[tuple[Scenario, str]]:
    """Return the scenario at each combination of the values, with words that say which it is."""
    found = []
    for values in itertools.product(*(axis.tolist() for axis in axes.values())):
        changes = dict(zip(axes, values, strict=True))
        place = (" at " if axes else "") + ", ".join(f"{path} = {value:.10g}" for path, value in changes.items())
        with within(f"risk.vary{place}" if axes else ""):
            point = scenario.set(with_same_shares(scenario, changes) if options.same_shares else changes)
            check_process(point, options.duration, observed)
            if options.transient:
                repeats(point)
        found.append((point, place))
    for point, _ in (found[0], found[-1]):  # The ends of the ranges stand for all that lies between them.
        check_motion(point, options.duration, explicit=point.chance.step is None)
    if not options.same_shares and any(resolve(scenario, path).head == "population" for path in axes):
        warn(
            "risk.vary changes the population, but [initial] keeps its numbers of people, so each size starts with "
            "other shares. Set risk.same_shares = true to keep the shares."
        )
    return found


def started(scenario: Scenario, place: str, transient: int, varied: list[str], draws: Draws | None) -> Point:
    """Return a point whose runs start from its initial state, from where a `transient` leads, or from a fit's draws."""
    if draws is not None and draws.states is not None:
        lean = without_zeros(draws.continued(scenario), [*varied, *draws.paths])
        return Point(lean, draws.states.T, place, draws.paths, draws.values)
    names, lean = scenario.model.compartments, without_zeros(scenario, varied)
    if not transient:
        warn_if_nobody_is_susceptible(scenario)
        return Point(lean, np.concatenate([np.ravel(scenario.initial_state()[name]) for name in names])[:, None], place)
    period = float(scenario.forcing_period)
    times = (transient + np.arange(_SECTIONS)) * period
    run = simulate(without_settings(scenario), times=times, tolerance=_TRANSIENT_TOLERANCE)
    if not run.ok:
        raise ComputationError(f"The transient{place} could not be solved: {run.why_not_ok()}")
    starts = np.hstack([np.reshape(run[name], (_SECTIONS, System.of(scenario).groups)) for name in names]).T
    return Point(replaced(lean, start=scenario.start + transient * period), starts, place)


def report_times(points: list[tuple[Scenario, str]], options: RiskOptions) -> Float[np.ndarray, " stop"]:
    """Return the years at which the runs report. They are whole numbers of a fixed step, so that none is cut short."""
    every, steps = options.every, [float(each.chance.step) for each, _ in points if each.chance.step is not None]
    if steps:
        every = max(round(every / max(steps)), 1) * max(steps)
    if options.duration / every > MAX_REPORTS:
        raise InputError(
            f"risk.duration = {options.duration:g} with risk.every = {options.every:g} is past the limit of "
            f"{MAX_REPORTS:,} reports. Shorten the runs, or report less often."
        )
    return np.append(np.arange(1, max(math.ceil((options.duration - TIE) / every), 1)) * every, options.duration)
