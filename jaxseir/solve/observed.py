"""One observed quantity along a whole run, for a batch of scenarios in lanes.

There is no depth here: infection below 1e-308 people is lost, long after any likelihood has ruled it out.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.solve import fixed, lanes
from jaxseir.solve.system import System
from jaxseir.solve.timeline import Segments


def observe(
    system: System,
    names: tuple[str, ...],
    group: int | None,
    y: Array,
    constants: dict[str, Any],
    segments: Segments,
    ends: Array,
    density: Array,
    refine: Array,
    needed: Array,
) -> Array:
    """At each stop, the sum of the named compartments, or the named flows' total since the stop before.

    `ends` says which segment ends at each stop. Only the first `needed` stops are reached; the rest read 0.
    """
    incidence = names[0] not in system.model.compartments

    def total(blocks: list[Array]) -> Array:
        return system.sum(*blocks) if group is None else sum(blocks[1:], blocks[0])[group]

    @jax.jit  # So that the four stages of a step share one trace.
    @lanes.across
    def change(t: Array, y: Array, parameters: Any) -> list[Array]:
        flows = system.flows(t, system.unpack(y), parameters)
        counted = [total([system.rate(flows[name]) for name in names])] if incidence else []
        return [*system.model.balance(flows.values(), system.shape), *counted]

    def field(t: Array, y: Array, parameters: Any) -> Array:
        return jnp.vstack(change(t, y, parameters))

    def step(y: Array, t: Array, h: Array, segment: Segments) -> Array:
        return fixed.rk4(field, y, t, h, constants | segment.pieces)

    def enter(y: Array, segment: Segments) -> Array:
        if segment.pulse is None:
            return y
        return jnp.vstack([system.pulse(y[: system.size], segment.pulse)[0], y[system.size :]])

    def cross(i: Array, carry: Any) -> Any:
        y, seen, closes = carry
        y = fixed.march(step, y, jax.tree.map(lambda a: a[i][None], segments), density, refine, enter=enter)[0]
        if not incidence:
            reading = lanes.across(lambda y: total([system.unpack(y)[name] for name in names]))(y)
            return y, seen.at[i].set(reading), closes
        # Each total starts from zero: a difference of running totals would lose a trough to rounding.
        return jnp.vstack([y[:-1], jnp.where(closes[i], 0.0, y[-1])]), seen.at[i].set(y[-1]), closes

    blank = jnp.zeros_like(segments.start)
    closes = jnp.put_along_axis(blank > 0, ends, True, axis=0, inplace=False)
    y = jnp.vstack([y, blank[0]]) if incidence else y
    seen = lax.fori_loop(0, jnp.max(ends[needed - 1]) + 1, cross, (y, blank, closes))[1]
    return jnp.take_along_axis(seen, ends, axis=0)
