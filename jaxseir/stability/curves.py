"""The disease-free orbit, R(t) and z(t) over one period, as labelled series."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.errors import ComputationError
from jaxseir.scenario import Scenario
from jaxseir.solve import lanes
from jaxseir.solve.compiling import quick_jit
from jaxseir.solve.fixed import march, rk4
from jaxseir.solve.timeline import TIE, Segments, present
from jaxseir.stability import bounds
from jaxseir.stability.linearise import Cycle, Linearised
from jaxseir.stability.threshold import Roots, from_roots, solved
from jaxseir.units import LABELS

if TYPE_CHECKING:
    import xarray

_POINTS = 730


def threshold_curves(scenario: Scenario) -> "xarray.Dataset":
    """The thresholds, and over one period: each schedule, the disease-free orbit, and `R_t` and `z_t` where defined.

    Each jump has a time on either side, a nanoyear apart. `s_t` is the susceptible share.
    """
    import xarray

    scenario, roots, tolerance = solved(scenario)
    numbers = from_roots(scenario, roots, tolerance)
    if not numbers.ok:
        raise ComputationError(
            "The thresholds could not be computed to tolerance: a rate is too fast for the forcing period "
            "(look for a period of minutes or less), or the model has no disease-free orbit."
        )
    starts, lengths, sides = jax.device_get(_curves(scenario, roots, tolerance))
    real = lengths > 4 * TIE
    time = np.stack([starts + TIE * (starts > 0), starts + lengths], axis=1)[real].ravel()
    series = {name: values[real].reshape(len(time), *values.shape[2:]) for name, values in sides.items()}
    # Keep both sides only where they differ.
    same = np.all(
        [np.isclose(v[1:], v[:-1], rtol=1e-7, atol=0).reshape(len(v) - 1, -1).all(1) for v in series.values()],
        0,
    )
    keep = np.append(True, ~(same & (np.diff(time) < 2 * TIE)))

    result = numbers.to_xarray().drop_vars("ok").assign_coords(time=("time", time[keep], {"units": "year"}))
    model = scenario.model
    for name, values in series.items():
        if name in model.parameters:
            attrs = {"role": "schedule", "units": LABELS[model.parameters[name].unit]}
        else:
            attrs = {"role": "compartment", "units": "people"} if name in model.compartments else {"role": "curve"}
        result[name] = xarray.Variable(("time", "group")[: values.ndim], values[keep], attrs)
    if scenario.groups:
        result = result.assign_coords(group=list(scenario.groups))
    if scenario.pulse is not None:
        fraction, at = map(np.asarray, scenario.pulse.each())
        period = float(scenario.pulse.period)
        times = np.add.outer(np.arange(scenario._repeats()["pulse"]) * period, at % period)
        result["pulse_time"] = ("pulse", times.ravel(), {"units": "year"})
        result["pulse_fraction"] = ("pulse", np.tile(fraction, len(times)))
    return result.assign_attrs(kind="thresholds")


@functools.partial(quick_jit, effort="least")
def _curves(scenario: Scenario, roots: Roots, tolerance: Array) -> Any:
    linear = Linearised.of(scenario)
    stops = jnp.arange(1, _POINTS) / _POINTS * scenario.forcing_period
    cycle, roots = lanes.one_lane((Cycle.of(scenario, tolerance, stops)[0], roots))
    nothing = linear.blocks(jnp.zeros((linear.infected_size, 1)))

    def slopes(t: Array, y: Array, pieces: Any) -> list[Array]:
        if roots.z is None:
            return linear.rates(t, y, nothing, pieces, cycle).change
        return bounds.slopes(linear, cycle, t, y, pieces)

    def step(y: Array, t: Array, h: Array, segment: Segments) -> Array:
        return rk4(lambda *arguments: jnp.vstack(slopes(*arguments)), y, t, h, segment.pieces)

    def describe(t: Array, y: Array, pieces: Any) -> dict[str, Array]:
        x = y[: linear.size]
        found = linear.system.unpack(x * cycle.population, linear.system.uninfected) | present(t, pieces)
        found["s_t"] = linear.susceptible(x) / jnp.sum(x, axis=0)
        if roots.z is not None:
            found |= {"R_t": slopes(t, y, pieces)[-1], "z_t": bounds.z_and_slope(linear, cycle, t, y, pieces)[0]}
        return found

    def sides(before: Array, after: Array, segment: Segments) -> dict[str, Array]:
        first = describe(segment.start, linear.pulse(before, segment), segment.pieces)
        last = describe(segment.start + segment.length, after, segment.pieces)
        return jax.tree.map(lambda a, b: jnp.stack([a, b]), first, last)

    y = roots.orbit.x if roots.z is None else jnp.vstack([roots.orbit.x, roots.z.x, jnp.zeros(1)])
    _, ends = march(step, y, cycle.segments, (roots.z or roots.orbit).density, 2, enter=linear.pulse)
    values = jax.vmap(sides)(jnp.concatenate([y[None], ends[:-1]]), ends, cycle.segments)
    return lanes.first_lane((cycle.segments.start, cycle.segments.length, values))
