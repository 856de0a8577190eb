"""The events of a model file that set compartments by formulas: at a known time, or as the state crosses a level."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxseir.arrays import PerLane, Scalar
from jaxseir.core.integrate import Crossed, State
from jaxseir.core.timeline import Parameters, Segment, present
from jaxseir.models.flows import dense
from jaxseir.models.formulas import Program
from jaxseir.models.imported import Crossing, Occasion, computed
from jaxseir.system import troughs
from jaxseir.system.system import System
from jaxseir.units import TIE
from jaxseir.xla import lanes

if TYPE_CHECKING:
    from jaxseir.solve.equations import ModelEquations

Lane = Float[Array, " row"]


def _read(system: System, program: Program, t: Scalar, y: Lane, parameters: Parameters) -> list[Array]:
    return computed(program, present(t, parameters), system.unpack(y))


def _set(system: System, event: Occasion | Crossing, t: Scalar, y: Lane, parameters: Parameters) -> Lane:
    assert event.values is not None
    new = dict(zip(event.assigned, _read(system, event.values, t, y, parameters), strict=True))
    return system.pack(dense(value, system.shape) for value in (system.unpack(y) | new).values())


def _at_surface(equations: "ModelEquations", state: State, happens: Array) -> State:
    """Undo any rescaling of the infected where an event happens, since its formulas need their true values."""
    return state if state.depth is None else equations.shift(state, jnp.where(happens, -state.depth, 0.0))


def assigned(equations: "ModelEquations", state: State, segment: Segment) -> State:
    """Apply the file's timed events, whose transfers come first among a segment's."""
    system, imported = equations.system, equations.system.model.imported
    assert imported is not None and not equations.tangent
    shares = [move.share for move in segment.moves[: len(imported.events)]]
    state = _at_surface(equations, state, jnp.any(jnp.stack(shares) != 0, axis=0))

    def one_lane(t: Scalar, y: Lane, shares: Sequence[Scalar], parameters: Parameters) -> Lane:
        for event, share in zip(imported.events, shares, strict=True):
            y = jnp.where(share != 0, _set(system, event, t, y, parameters), y)
        return y

    y = lanes.across(one_lane)(segment.start, equations.compartments(state.y), shares, segment.parameters)
    return state._replace(y=state.y.at[: system.size].set(y))


def crossed(
    equations: "ModelEquations", before: State, after: State, t: PerLane, h: PerLane, segment: Segment
) -> Crossed:
    """Apply each event whose level has risen to 0 in a step of one lane.

    The state goes back along its tangent to the crossing, and then on again along its new tangent. The step is short,
    so that is accurate, and it carries the derivative in the time of the event.
    """
    system, imported = equations.system, equations.system.model.imported
    assert imported is not None and before.depth is not None and after.depth is not None
    first, last = (troughs.rescale(system, each.y, -each.depth)[: system.size, 0] for each in (before, after))  # type: ignore[operator]
    parameters, begin, end = lanes.first_lane(segment.parameters), t[0], (t + h)[0]
    # One segment's end and the next one's start differ by rounding, and no crossing may fall between the two.
    times, y, did = jnp.round(jnp.stack([begin, end]) / TIE) * TIE, last, jnp.array(False)
    for event in imported.crossings:

        def level(t: Scalar, y: Lane, event: Crossing = event) -> Scalar:
            return _read(system, event.level, t, y, parameters)[0]

        happens = (level(times[0], first) < 0) & (level(times[1], last) >= 0)
        slope = system.field(end, y, parameters)
        height, speed = jax.jvp(level, (end, y), (jnp.ones(()), slope))
        # A level that has jumped has no tangent to follow.
        is_smooth = happens & (speed > 0) & (jnp.abs(height) <= 2 * (h[0] + TIE) * speed)
        late = jnp.where(is_smooth, height / lax.stop_gradient(jnp.where(is_smooth, speed, 1)), 0)
        new = _set(system, event, end - late, y - late * slope, parameters)
        y, did = jnp.where(happens, new + late * system.field(end, new, parameters), y), did | happens
    after = _at_surface(equations, after, did)
    rows = jnp.where(did, y[:, None], equations.compartments(after.y))
    return Crossed(after._replace(y=after.y.at[: system.size].set(rows)), did[None])
