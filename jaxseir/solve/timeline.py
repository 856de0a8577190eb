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
from jaxseir.schedules import Schedule, Table
from jaxseir.units import traced

#: Times closer than this, in years (0.03 s), are the same time: 3 * 0.1 must not fall after a pulse at 0.3.
TIE = 1e-9
MAX_SEGMENTS = 2_000_000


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
        period = timing.shortest if traced(item.period) else float(item.period)
        cycles[name] = max(math.ceil((span - TIE) / period), 1)
        jumps = cycles[name] * sum(np.size(leaf) for leaf in jax.tree.leaves(item))
        if jumps > 5 * MAX_SEGMENTS:
            raise InputError(
                f"{name}.period = {period:.3g} repeats {cycles[name]:,} times in {span:g} years, past the limit "
                f"of about {MAX_SEGMENTS:,} jumps. Shorten the run, or lengthen the period."
            )
    return cycles


def _jumps(scenario: Scenario, span: Any, cycles: Mapping[str, int]) -> dict[str, tuple[Array, Array]]:
    """For each schedule, its jumps from the start (series, jump) and how many of each series came before."""
    start, found = scenario.start, {}
    for name, item in scenario.periodic.items():
        first, count = item.marks()
        spacing = item.period / count
        before = jnp.ceil((start - TIE - first) / spacing).astype(int)
        found[name] = (
            first[:, None] + (before[:, None] + jnp.arange(cycles[name] * count)) * spacing - start,
            before,
        )
    for name, table in scenario.parameters.items():
        if isinstance(table, Table):
            times = np.array(table.times) - start
            inside = times[(times > TIE) & (times < span)]
            found[name] = jnp.array(inside[None]), jnp.array([np.sum(times <= TIE)])
    return found


def _cut(scenario: Scenario, span: Any, cycles: Mapping[str, int], stops: Array) -> tuple[Segments, Array]:
    jumps = _jumps(scenario, span, cycles)
    series = [row for times, _ in jumps.values() for row in times]
    times = jnp.concatenate([stops, *series])
    owner = np.repeat(np.arange(-1, len(series)), [len(row) for row in (stops, *series)])
    # A stop comes before a pulse at the same time.
    order = jnp.argsort(times - 2 * TIE * (owner < 0), stable=True)
    edges = jnp.concatenate([jnp.zeros(1), times[order], jnp.reshape(span, 1)])
    edges = jnp.where(edges > span + TIE, span, edges)
    begins = jnp.concatenate([jnp.array([-1]), jnp.asarray(owner)[order]])[:, None] == jnp.arange(len(series))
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
    ends = jnp.argsort(order)[: len(stops)]
    return Segments(scenario.start + edges[:-1], jnp.diff(edges), pieces, pulse, wait), ends
