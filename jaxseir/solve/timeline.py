"""Cut a stretch of time at every jump, so that no step ever straddles one."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.errors import InputError
from jaxseir.scenario import Scenario
from jaxseir.scenario.timing import power_of_two
from jaxseir.schedules import Schedule, Table
from jaxseir.units import traced

#: Times closer than this, in years (0.03 s), are the same time: 3 * 0.1 must not fall after a pulse at 0.3.
TIE = 1e-9
MAX_SEGMENTS = 2_000_000
#: A jump's echoes one, two, ... delays later are each one derivative smoother. RK4 does not feel the fifth.
ECHOES = 4
#: The most periods of a schedule that fit in a delay.
HISTORY_CYCLES = 4


class Piece(eqx.Module):
    """A schedule between two jumps."""

    value: Callable[[Any, Any], Array] = eqx.field(static=True)
    data: Any


class Segments(NamedTuple):
    """Consecutive stretches without a jump, along the first axis. Where jumps coincide, some have no length."""

    start: Array
    length: Array
    pieces: dict[str, Piece]
    pulse: Array | None  # The share of susceptibles vaccinated as the segment begins.
    wait: Array | None  # Forcing periods before that pulse is first given.
    era: Array | None = None  # For a delay model, the jumps crossed since the start,
    past_era: Array | None = None  # and that count one delay earlier.


def constants(scenario: Scenario) -> dict[str, Any]:
    return {name: value for name, value in scenario.parameters.items() if not isinstance(value, Schedule)}


def present(t: Any, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Constants and pieces as values at time `t`."""
    return {name: v.value(t, v.data) if isinstance(v, Piece) else v for name, v in parameters.items()}


def one_period(scenario: Scenario, stops: Array | None = None) -> tuple[Segments, Array]:
    """The segments of one forcing period from the scenario's start, and which one ends at each of `stops`."""
    stops = jnp.zeros(0) if stops is None else stops
    return _cut(scenario, scenario.forcing_period, scenario._repeats(), stops)


def through(scenario: Scenario, stops: np.ndarray) -> tuple[Segments, Array, Array]:
    """The segments up to the last of `stops`, which one ends at each stop, and whether they hold every jump."""
    cycles, span = cycles_within(scenario, float(stops[-1])), float(stops[-1])
    return cut_through(scenario, jnp.asarray(stops), span, cycles)


def cut_through(
    scenario: Scenario, stops: Array, span: float, cycles: Mapping[str, int]
) -> tuple[Segments, Array, Array]:
    """`through`, for traced stops that end at `span`, with the counts from `cycles_within`."""
    segments, ends = _cut(scenario, span, cycles, stops)
    if segments.pulse is not None and segments.wait is not None:
        segments = segments._replace(pulse=(segments.pulse.T * (segments.wait <= 0)).T, wait=None)
    covered = [cycles[name] * item.period >= span - TIE for name, item in scenario.periodic.items()]
    return segments, ends, jnp.all(jnp.array([True, *covered]))


def cycles_within(scenario: Scenario, span: float) -> dict[str, int]:
    """How many of each schedule's periods cover `span` years."""
    cycles = {}
    for name, timing in scenario._timing:
        item = scenario.periodic[name]
        # Rounded down to a power of two, so that a new period seldom changes an array's size.
        period = timing.shortest if traced(item.period) else power_of_two(float(item.period))
        cycles[name] = max(math.ceil((span - TIE) / period), 1)
        jumps = cycles[name] * sum(np.size(leaf) for leaf in jax.tree.leaves(item))
        if jumps > 5 * MAX_SEGMENTS:
            raise InputError(
                f"{name}.period repeats some {cycles[name]:,} times in {span:g} years, past the limit "
                f"of about {MAX_SEGMENTS:,} jumps. Shorten the run, or lengthen the period."
            )
    return cycles


def history(scenario: Scenario) -> tuple[Segments, Array]:
    """The segments of the one delay before a delay model's start, and whether they hold every jump."""
    lag, cycles = _delay(scenario), dict.fromkeys(scenario.periodic, HISTORY_CYCLES)
    segments, _ = _cut(scenario, lag, cycles, jnp.zeros(0), back=lag)
    covered = [HISTORY_CYCLES * item.period >= lag for item in scenario.periodic.values()]
    return segments, jnp.all(jnp.array([True, *covered]))


def _delay(scenario: Scenario) -> Any:
    return None if scenario.model.delay is None else scenario.parameters[scenario.model.delay.by]


def _jumps(scenario: Scenario, span: Any, cycles: Mapping[str, int], back: Any = None) -> dict[str, Any]:
    """For each schedule, its jumps (series, jump) since `back` years before the start, and how many came earlier."""
    start, found = scenario.start if back is None else scenario.start - back, {}
    for name, item in scenario.periodic.items():
        first, count = item.marks()
        spacing = item.period / count
        before = jnp.ceil((start - TIE - first) / spacing).astype(int)
        found[name] = (first[:, None] + (before[:, None] + jnp.arange(cycles[name] * count)) * spacing - start, before)
    for name, table in scenario.parameters.items():
        if isinstance(table, Table):
            times = np.array(table.times) - start if back is None else jnp.array(table.times) - start
            ahead = times >= -TIE
            inside = times[ahead & (times < span)] if back is None else jnp.where(ahead, times, span + 1)
            found[name] = jnp.asarray(inside)[None], jnp.sum(~ahead)[None]
    return found


def _cut(
    scenario: Scenario, span: Any, cycles: Mapping[str, int], stops: Array, back: Any = None
) -> tuple[Segments, Array]:
    jumps, lag = _jumps(scenario, span, cycles, back), _delay(scenario)
    series = [row for times, _ in jumps.values() for row in times]
    own, echoes = len(series), []
    if lag is not None and back is None:
        echoes = [_jumps(scenario, span, cycles, k * lag) for k in range(1, ECHOES + 1)]
        series += [jnp.concatenate([jnp.zeros(0), *(times.ravel() for times, _ in echo.values())]) for echo in echoes]
        series.append(jnp.arange(1, ECHOES + 1) * lag % span)  # The start is a kink too.
    times = jnp.concatenate([stops, *series])
    owner = np.repeat(np.arange(-1, len(series)), [len(row) for row in (stops, *series)])
    # A stop comes before a pulse at the same time.
    order = jnp.argsort(times - 2 * TIE * (owner < 0), stable=True)
    edges = jnp.concatenate([jnp.zeros(1), times[order], jnp.reshape(span, 1)])
    begins = jnp.concatenate([jnp.array([-1]), jnp.asarray(owner)[order]])[:, None] == jnp.arange(len(series))
    if back is not None:  # A jump at the start itself belongs to the run.
        begins &= (edges[:-1] < span - TIE)[:, None]
    edges = jnp.where(edges > span + TIE, span, edges)
    counts = jnp.cumsum(begins, axis=0)

    pieces, pulse, wait, column = {}, None, None, 0
    for name, (_, before) in jumps.items():
        mine = slice(column, column := column + len(before))
        crossed = before + counts[:, mine]
        if name == "pulse" and scenario.pulse is not None:
            pulse = jnp.sum(begins[:, mine] * scenario.pulse.each()[0][None], axis=1)
            pulse = jnp.multiply.outer(pulse, jnp.broadcast_to(scenario.pulse.reach, scenario.shape))
            wait = -(jnp.sum(begins[:, mine] * (crossed - 1), axis=1) // cycles[name])
        else:
            schedule = scenario.parameters[name]
            pieces[name] = Piece(type(schedule).value, jax.vmap(schedule.piece)(crossed))
    start = scenario.start + edges[:-1] - (0 if back is None else back)
    segments = Segments(start, jnp.diff(edges), pieces, pulse, wait)
    if lag is not None:

        def earlier(jumps: dict[str, Any]) -> Any:
            return sum(1.0 * jnp.sum(before) for _, before in jumps.values())

        origin = earlier(_jumps(scenario, 0.0, cycles))
        era = earlier(jumps) - origin + 1.0 * jnp.sum(counts[:, :own], axis=1)
        segments = segments._replace(
            era=era, past_era=earlier(echoes[0]) - origin + 1.0 * counts[:, own] if echoes else era
        )
    return segments, jnp.argsort(order)[: len(stops)]
