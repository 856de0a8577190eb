"""The totals and the peak of a model's course, over a horizon or on its attractor, under error control."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.analyses.measures.attractor import (
    LONGEST_TRANSIENT,
    TOLERANCE,
    Point,
    across_period,
    for_long_run,
    settled,
)
from jaxseir.analyses.measures.counting import Counting, Infected, InfectedAtEnds
from jaxseir.arrays import Scalar
from jaxseir.core import loops
from jaxseir.core.integrate import KEEP_NOTHING, State
from jaxseir.core.timeline import Segment
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.limits import check_motion
from jaxseir.solve.runs import accurate_run, affordable
from jaxseir.solve.status import Status
from jaxseir.system.cutting import Extent, one_period
from jaxseir.system.lean import without_settings
from jaxseir.xla import compiled

#: A peak is sought between stops, of which a year has this many and a run at least as many.
_STOPS = 730
_LONGEST_HORIZON = 1000
#: An attractor that is no cycle is averaged over so many forcing periods, after as many. Their parts give the error.
AVERAGED, _PARTS = 1000, 10


class Course(NamedTuple):
    """What a run gives. The totals and the peak are NaN if it failed.

    Attributes:
        totals: Those of a mean year.
        peak: The most hosts who are infected at once, or 0 if that was not asked for.
        errors: The standard error of each total. It is 0 unless an attractor that is no cycle was averaged.
        periods: The forcing periods of the cycle, or 0 for any other attractor, or None over a horizon.
        state: A state on the attractor as a forcing period begins, or None over a horizon.
    """

    totals: Float[Array, " total"]
    peak: Scalar
    errors: Float[Array, " total"]
    periods: Int[Array, ""] | None = None
    state: Point | None = None


def accurate_course(counting: Counting, scenario: Scenario, years: float | None, *, or_average: bool = False) -> Course:
    """Follow a scenario for so many `years`, or else onto its cycle.

    An attractor that is no cycle gives NaN, unless `or_average` asks for a long average over it.
    """
    if years is None:
        return _in_the_long_run(counting, or_average, for_long_run(scenario))
    check_horizon(scenario, years)
    return _over_horizon(counting, Extent.of(scenario, years), without_settings(scenario))


def check_horizon(scenario: Scenario, years: float) -> None:
    """Refuse a horizon over which a scenario cannot be followed."""
    if years > _LONGEST_HORIZON:
        raise InputError(f"horizon = {years:g} is past the limit of {_LONGEST_HORIZON} years. Leave it out.")
    check_tables(scenario, years)
    check_motion(scenario, years)


@functools.partial(compiled, static=(0, 1))
def _over_horizon(counting: Counting, extent: Extent, scenario: Scenario) -> Course:
    # Reports every month keep each segment's steps few, which the reverse pass stores.
    equations, count = counting.equations, math.ceil(max(extent.years, 1) * (_STOPS if counting.has_peak else 12))
    stops = np.arange(0 if counting.has_peak else 1, count + 1) / count * extent.years

    def read(state: State, segment: Segment) -> tuple[Array, Infected | None, Array]:
        infected = Infected.read(equations, state, segment) if counting.has_peak else None
        return equations.totals(state.y), infected, jnp.where(state.status == Status.OK.value, 1, jnp.nan)

    tolerance = jnp.asarray(affordable(scenario, TOLERANCE * scenario.model.memory.tolerance_factor))
    rows, infected, solved = accurate_run(equations, scenario, stops, extent, tolerance, read)
    totals, peak = counting.over_groups(rows.sum(0)) / extent.years, jnp.max(infected.highest()) if infected else 0.0
    return Course(solved[-1] * totals, solved[-1] * peak, jnp.zeros_like(totals))


@functools.partial(compiled, static=(0, 1))
def _in_the_long_run(counting: Counting, or_average: bool, scenario: Scenario) -> Course:
    cycle, period = settled(scenario, AVERAGED if or_average else LONGEST_TRANSIENT), scenario.forcing_period
    timeline = one_period(scenario, jnp.arange(1, _STOPS) / _STOPS * period if counting.has_peak else None).timeline
    count = jnp.where(cycle.ok, cycle.periods, AVERAGED if or_average else 0)
    observer = InfectedAtEnds(counting.equations) if counting.has_peak else KEEP_NOTHING

    def one_more(number: Array, carry: tuple[Point, Array, Scalar]) -> tuple[Point, Array, Scalar]:
        y, parts, peak = carry
        y, rows, infected = across_period(counting.equations, scenario, timeline, y, observer)
        parts = parts.at[number * _PARTS // count].add(counting.over_groups(rows) / (count * period))
        return y, parts, jnp.maximum(peak, jnp.max(infected.highest())) if infected else peak

    first = cycle.y, jnp.zeros((_PARTS, len(counting.totals))), jnp.zeros(())
    last, parts, peak = loops.fori_loop(0, count, one_more, first)
    solved = jnp.where((count > 0) & jnp.all(jnp.isfinite(last)), 1, jnp.nan)
    errors = jnp.where(cycle.ok, 0, jnp.std(lax.stop_gradient(parts), axis=0, ddof=1) * math.sqrt(_PARTS))
    return Course(solved * parts.sum(axis=0), solved * peak, errors, jnp.where(cycle.ok, cycle.periods, 0), cycle.y)
