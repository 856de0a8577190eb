"""The thresholds and doses of one scenario on a fixed grid: what the optimiser differentiates.

The equations are those of `thresholds`. Its search for an accurate step size is left out, since every answer
is checked by `thresholds` itself.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxseir.scenario import Scenario
from jaxseir.solve import cyclic, lanes
from jaxseir.solve.fixed import rk4
from jaxseir.solve.timeline import TIE, Segments
from jaxseir.stability import bounds, disease_free
from jaxseir.stability.linearise import Cycle, Linearised, Rates


class Orbit(NamedTuple):
    """A cycle whose segments are single steps, laid out as lanes, and the shares `x` before each step's pulse."""

    cycle: Cycle
    x: Array


def grid(scenario: Scenario, points: int, *, peaks: bool) -> tuple[Cycle, Array]:
    """A cycle cut at every jump and at evenly spaced stops, and the step that begins at each stop.

    z has `peaks` at jumps. Making stops of them keeps a peak's index, and so its multiplier, as its date moves.
    """
    period = scenario.forcing_period
    jumps = [jnp.zeros(0)]
    for name, repeats in scenario._repeats().items() if peaks else ():
        first, count = scenario.periodic[name].marks()
        jumps.append(((first[:, None] + jnp.arange(repeats * count) * (period / (repeats * count))) % period).ravel())
    at = jnp.concatenate(jumps)
    after = [] if scenario.model.delay is None else [(at + 8 * TIE) % period]  # R(t) has two sides.
    stops = jnp.concatenate([(jnp.arange(points) + 0.5) * (period / points), at, *after])
    # Nothing here needs the cuts at a delay's echoes of each jump.
    cycle, ends = Cycle.of(scenario._replace(model=dataclasses.replace(scenario.model, delay=None)), 0.0, stops)
    return cycle, ends + 1


def orbit(scenario: Scenario, cycle: Cycle) -> tuple[Linearised, Orbit]:
    """The disease-free orbit on a cycle from `grid`."""
    linear, count = Linearised.of(scenario), len(cycle.segments.start)
    segments = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), cycle.segments)
    cycle = lanes.tile(lanes.one_lane(cycle), count)._replace(segments=segments)

    def step(x: Array, cycle: Cycle) -> Array:
        return _advance(linear, cycle, x, lambda t, x, pieces: _rates(linear, cycle, t, x).change)

    system, share = linear.system, cycle.constants["population"] / cycle.population
    guess = jnp.vstack([share * (name == system.model.susceptible) for name in system.uninfected])
    return linear, Orbit(cycle, cyclic.periodic(step, guess, cycle, disease_free.equations(linear).solve))


def doses(linear: Linearised, found: Orbit) -> Array:
    """Doses a year."""
    cycle, x = found

    def slopes(t: Array, y: Array, pieces: Any) -> list[Array]:
        rates = _rates(linear, cycle, t, y[:-1])
        return [*rates.change, rates.doses]

    given = _advance(linear, cycle, jnp.vstack([x, 0 * x[0]]), slopes)[-1]
    pulsed = linear.susceptible(x - linear.pulse(x, cycle.segments))
    return jnp.sum((given + pulsed) * cycle.population / cycle.period)


def upper_curve(linear: Linearised, found: Orbit) -> Array:
    """At the start of each step, the curve whose maximum is r0_sup: z(t), or with a delay R(t)."""
    n = linear.size

    def step(u: Array, found: Orbit) -> Array:
        cycle, x = found
        return _advance(linear, cycle, jnp.vstack([x, u]), lambda *at: bounds.slopes(linear, cycle, *at)[:-1])[n:]

    u = cyclic.periodic(step, jnp.zeros((linear.infected_size, found.x.shape[1])), found, affine=True)
    if linear.system.model.delay is None:
        return u[bounds.entry_row(linear) - n]
    # A stop's own piece is that of the step that ends there.
    cycle, segments = found.cycle, found.cycle.segments
    ends = jnp.roll(jnp.vstack([found.x, u]), -1, axis=1)
    return jnp.roll(bounds.slopes(linear, cycle, segments.start + segments.length, ends, segments.pieces)[-1], 1)


def growth_rate(linear: Linearised, found: Orbit, divisor: Array) -> Array:
    """The yearly growth of a trace of infection, with transmission divided: not above 0 if r0 <= `divisor`."""
    n, delay, cycle = linear.size, linear.system.model.delay, found.cycle

    def delayed_step(v: Array, args: tuple[Orbit, Array]) -> Array:
        (cycle, x), divisor = args

        def slopes(t: Array, y: Array, pieces: Any) -> list[Array]:
            rates = linear.rates(t, y[:n], linear.blocks(y[n:-1]), pieces, cycle, v[-1])
            # The trace is in shares of a population that grows during the delay.
            return [*_divided(rates, divisor), rates.new[held] / divisor * jnp.exp(-rates.growth * lag)]

        return _advance(linear, cycle, jnp.vstack([x, v[:-1], 0 * v[-1]]), slopes)[n:]

    def step(v: Array, args: tuple[Orbit, Array]) -> Array:
        (cycle, x), divisor = args

        def slopes(t: Array, y: Array, pieces: Any) -> list[Array]:
            return _divided(linear.rates(t, y[:n], linear.blocks(y[n:]), pieces, cycle), divisor)

        return _advance(linear, cycle, jnp.vstack([x, v]), slopes)[n:]

    size, period = linear.infected_size, cycle.period[0]
    if delay is None:
        return cyclic.log_growth(step, (size, found.x.shape[1]), (found, divisor)) / period
    lag, held = cycle.constants[delay.by][0], linear.infected_names.index(linear.system.held)
    edges = jnp.append(cycle.segments.start, period)
    return cyclic.delayed_log_growth(delayed_step, size, (found, divisor), edges, lag, held) / period


def _divided(rates: Rates, divisor: Array) -> list[Array]:
    return [*rates.change, *(new / divisor + moves for new, moves in zip(rates.new, rates.moves, strict=True))]


def _rates(linear: Linearised, cycle: Cycle, t: Array, x: Array) -> Rates:
    nothing = linear.blocks(jnp.zeros((linear.infected_size, x.shape[1])))
    return linear.rates(t, x, nothing, cycle.segments.pieces, cycle)


def _advance(linear: Linearised, cycle: Cycle, y: Array, slopes: Any) -> Array:
    """Each step's pulse, and then the step."""
    at: Segments = cycle.segments
    return rk4(lambda *given: jnp.vstack(slopes(*given)), linear.pulse(y, at), at.start, at.length, at.pieces)
