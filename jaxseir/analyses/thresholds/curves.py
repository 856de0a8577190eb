"""The disease-free orbit, R(t) and z(t) over one period, as labelled series."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.analyses.causes import explained
from jaxseir.analyses.glossary import Glossary, long_name, with_long_names
from jaxseir.analyses.groups import labelled, per_place
from jaxseir.analyses.thresholds.outbreak import PARTS, by_segment, of_any_group, warn_of_units
from jaxseir.arrays import PerLane, Rows, Value
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import Equations, EveryEnd, State, integrate
from jaxseir.core.solvers import Solver
from jaxseir.core.timeline import Segment, present
from jaxseir.errors import ComputationError, warn
from jaxseir.models.flows import TIME
from jaxseir.periodic.bounds import BoundsEquations
from jaxseir.periodic.branching import why_undefined
from jaxseir.periodic.disease_free import DiseaseFreeEquations, Means
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.roots import Root
from jaxseir.periodic.thresholds import (
    Roots,
    Solved,
    check_orbit,
    for_thresholds,
    from_roots,
    solved,
    with_group_bounds,
)
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import rounds_between
from jaxseir.scenario.data import by_row, repeats, replaced
from jaxseir.system.labels import compartment_units
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.units import LABELS, TIE
from jaxseir.xla import compiled, lanes

if TYPE_CHECKING:
    import xarray

#: With many places the period is cut into only so many parts.
_PARTS_OF_MANY = 48


@untraceable("jaxseir.thresholds")
@explained
def threshold_curves(scenario: Scenario, *, solver: "Solver | str | None" = None) -> "xarray.Dataset":
    """Return the thresholds, with each schedule, the orbit, `R_t`, `z_t` and `outbreak_probability` over one period.

    Args:
        scenario: A scenario in which everything is constant or repeats.
        solver: A Diffrax solver or its name, as in `thresholds`.

    Returns:
        A dataset over `time`, which `plot` draws. The orbit is the cycle of the compartments without infection, and
            `s_t` is its susceptible share. `R_t` is the reproduction number at each time, and `z_t` is its average over
            the recent past. Those two and `outbreak_probability` are left out where the model does not define them.
            Each jump has a time on either side, a nanoyear apart. With places, `own_r0` is the r0 that each would have
            if nobody travelled, and `sustains` says whether that is above 1.

    Raises:
        InputError: The scenario is not periodic.
        ComputationError: The thresholds could not be computed.
    """
    scenario = for_thresholds(scenario, solver)
    return curves(scenario, with_outbreaks=True)


def curves(
    scenario: Scenario, *, with_outbreaks: bool = False, by_group: bool = True, by_place: bool = True
) -> "xarray.Dataset":
    """Return `threshold_curves`, by default without the outbreak probability, which has a kernel of its own.

    Without `by_group` it leaves out an r0_sup that needs a search of its own, and without `by_place` each place's r0.
    """
    import xarray

    scenario, roots, tolerance = found = solved(scenario)
    check_orbit(found)
    numbers = from_roots(*(with_group_bounds(found) if by_group else found))
    if not numbers.ok:
        raise ComputationError(f"The thresholds could not be computed: {numbers.why_not_ok()}")
    starts, lengths, sides = jax.device_get(_curves(scenario, roots, tolerance))
    if with_outbreaks and not why_undefined(Linearised.of(scenario)):
        chances = np.zeros((len(starts), 2, *scenario.shape))
        if float(numbers.r0) > 1 or float(numbers.log_floquet_multiplier) + _growth(found) > 0:
            warn_of_units(scenario)
            chances = np.asarray(by_segment(scenario, roots, tolerance, np.zeros(0))[0])
        sides["outbreak_probability"] = of_any_group(scenario, chances)
        sides |= {"outbreak_probability_by_group": chances} if scenario.shape else {}
    real = lengths > 4 * TIE
    time = np.stack([starts + TIE * (starts > 0), starts + lengths], axis=1)[real].ravel()
    series = {name: values[real].reshape(len(time), *values.shape[2:]) for name, values in sides.items()}
    # Keep both sides only where they differ.
    columns = np.column_stack(list(series.values()))
    same = np.isclose(columns[1:], columns[:-1], rtol=1e-7, atol=0, equal_nan=True).all(axis=1)
    keep = np.append(True, ~(same & (np.diff(time) < 2 * TIE)))

    result = numbers.to_xarray().drop_vars("ok").assign_coords(time=("time", time[keep], {"units": "year"}))
    model, units, glossary = scenario.model, compartment_units(scenario), Glossary.of(scenario)
    for name, values in series.items():
        if name in model.parameters:
            unit = LABELS[model.parameters[name].unit]
            attrs = {"role": "schedule", "units": unit, "long_name": glossary.parameter(name)}
        elif name in model.compartments:
            attrs = {"role": "compartment", "units": units[name], **long_name(glossary.compartment(name))}
        else:
            attrs = {"role": "curve"}
        result[name] = xarray.Variable(("time", "group")[: values.ndim], values[keep], attrs)
    if scenario.places and by_place:
        result = result.assign(_of_places(found, series, time))
    result = labelled(result, scenario)
    if scenario.pulse is not None:
        fraction, at = np.broadcast_arrays(*map(np.atleast_1d, (scenario.pulse.fraction, scenario.pulse.at)))
        period = float(scenario.pulse.period)
        times = np.add.outer(np.arange(repeats(scenario)["pulse"]) * period, at % period)
        result["pulse_time"] = ("pulse", times.ravel(), {"units": "year"})
        result["pulse_fraction"] = ("pulse", np.tile(fraction, len(times)))
    if rounds := rounds_between(replaced(scenario, pulse=None), 0, float(scenario.forcing_period), settled=True):
        result["campaign_time"] = ("round", [each["time"] for each in rounds], {"units": "year"})
        result["campaign_coverage"] = ("round", [each["coverage"] for each in rounds])
    return with_long_names(result).assign_attrs(kind="thresholds")


def _of_places(found: Solved, series: dict[str, np.ndarray], time: np.ndarray) -> dict[str, tuple[Any, ...]]:
    """Return each place's own r0, whether that sustains transmission, and its mean share of susceptibles."""
    scenario, system = found.scenario, System.of(found.scenario)
    own = np.asarray(_own_r0(scenario, found.roots.orbit, found.tolerance))
    if np.isnan(own).any():
        warn(f"The own r0 of {scenario.places[int(np.isnan(own).argmax())]!r} could not be computed. Check its values.")
    susceptible, people = (
        per_place(np.trapezoid(sum(series[name] for name in names if name in series), time, axis=0), scenario)
        for names in (system.susceptibles, system.hosts)
    )
    return {
        "own_r0": ("place", own, {"long_name": "its own r0, if nobody travelled"}),
        "sustains": ("place", own > 1, {"long_name": "sustains transmission"}),
        "susceptible_share": ("place", susceptible / people, {"long_name": "share who are susceptible"}),
    }


@compiled
def _own_r0(scenario: Scenario, orbit: Root, tolerance: Value) -> Float[Array, " place"]:
    from jaxseir.periodic.places import own_r0

    return own_r0(scenario, orbit, jnp.asarray(tolerance))


def _growth(found: Solved) -> float:
    """Return the logarithm of the factor by which the population grows in one forcing period."""
    return float(Means(*np.asarray(found.roots.orbit.outputs)).growth * found.scenario.forcing_period)


def prepare(shapes: Solved) -> None:
    """Get the program of `threshold_curves` ready in the background."""
    _curves.prepare(*shapes)
    if shapes.scenario.places:
        _own_r0.prepare(shapes.scenario, shapes.roots.orbit, shapes.tolerance)


@functools.partial(compiled, effort="least")
def _curves(
    scenario: Scenario, roots: Roots, tolerance: Value
) -> tuple[Array, Array, dict[str, Float[Array, "segment 2 *group"]]]:
    """Return the start and length of each segment of a finely cut period, and each series at both of its ends."""
    linear = Linearised.of(scenario)
    parts = PARTS if not linear.system.is_large else 1 if linear.is_steady else _PARTS_OF_MANY
    stops = jnp.arange(1, parts) / parts * scenario.forcing_period
    period, roots = lanes.one_lane((ForcingPeriod.of(scenario, tolerance, stops)[0], roots))
    bounds, timeline = BoundsEquations(linear, period), period.timeline
    if roots.z is None:
        equations: Equations = DiseaseFreeEquations(linear, period, jnp.zeros_like(roots.orbit.x), means=0)
        first = roots.orbit.x
    else:
        equations, first = bounds, jnp.vstack([roots.orbit.x, roots.z.x, jnp.zeros(1)])

    def describe(t: PerLane, y: Rows, segment: Segment) -> dict[str, Array]:
        shares, filled = linear.shares(y), timeline.with_constants(segment)
        scheduled = {name: filled.parameters[name] for name in segment.parameters if name != TIME}
        values = lanes.across(present)(t, scheduled)
        if scenario.places:
            values = {name: lanes.across(functools.partial(by_row, scenario))(value) for name, value in values.items()}
        found = linear.in_people(y, period) | {k: v for k, v in values.items() if v.shape[:-1] in ((), scenario.shape)}
        hosts = [shares[name] for name in linear.system.hosts if name in shares]
        found["s_t"] = linear.susceptible(y) / lanes.add_up(hosts)
        if roots.z is not None:
            found |= {"R_t": bounds.instantaneous(t, y, filled), "z_t": bounds.z_and_slope(t, y, filled)[0]}
        return found

    def both_ends(before: Rows, after: Rows, segment: Segment) -> dict[str, Array]:
        start = describe(segment.start, equations.jump(State(before), segment).y, segment)
        return jax.tree.map(lambda a, b: jnp.stack([a, b]), start, describe(segment.end, after, segment))

    control = EqualSteps((roots.z or roots.orbit).steps_per_year, 2.0)
    _, ends = integrate(equations, linear.stepper(), control, State(first), timeline, EveryEnd())
    values = jax.vmap(both_ends)(jnp.concatenate([first[None], ends[:-1]]), ends, timeline.segments)
    return lanes.first_lane((timeline.segments.start, timeline.segments.length, values))
