"""A user's ordinary differential equation, and its solution by the engine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from jaxseir.arrays import Depth, PerLane, Rows, Scalar, traced
from jaxseir.core.integrate import Equations, Observer, Slopes, State, integrate
from jaxseir.core.past import Channels
from jaxseir.core.solvers import Solver
from jaxseir.core.status import StepStatus
from jaxseir.core.steppers import OrdinaryStepper
from jaxseir.core.timeline import Move, Segment, Timeline
from jaxseir.errors import InputError
from jaxseir.pytrees import closure_as_pytree
from jaxseir.xla import broadcasting, lanes

#: A function of the time, the state and the parameters, which returns a pytree like the state.
Field = Callable[[Scalar, PyTree, PyTree], PyTree]
Times = Float[Array, " time"]

#: Two times are the same if they differ by less than this share of the larger, or of 1.
_TIE = 1e-12
_MOST_SEGMENTS = 2_000_000
#: A period takes at least this many steps, so that none misses a turn of the forcing.
_STEPS_IN_A_PERIOD = 8


def _as_times(times: ArrayLike | Sequence[ArrayLike]) -> Times:
    return jnp.ravel(jnp.asarray(times, float)) if traced(times) else np.ravel(np.asarray(times, float))  # type: ignore[return-value]


class Event(eqx.Module):
    """A sudden change of the state at known times, such as a pulse of vaccination.

    Attributes:
        times: One time, or several.
        action: A function `action(t, y, args)` that returns the state just after the event.
    """

    times: Times = eqx.field(converter=_as_times)
    action: Field


class ODE(eqx.Module):
    """An ordinary differential equation, with the way in which it is to be solved.

    Attributes:
        field: A pure JAX function `field(t, y, args)`, as Diffrax takes it. `y` and `args` may be any pytrees.
        period: The time after which the field repeats, if it does. The `jumps` and `events` then repeat too. For a
            field that does not depend on the time any period will do, and its cycles are its equilibria.
        jumps: The times at which the field jumps. No step crosses one, or reads the field on the wrong side of it.
        events: The sudden changes of the state. Those at one time act in this order, after the state has been reported.
        solver: Any Diffrax solver. By default it is `Dopri8`. A stiff equation needs one such as `Kvaerno5`.
        rtol: The error that is allowed in each step, relative to each entry of the state.
        atol: The absolute error that is allowed besides. Lower it to follow an entry to values far below it.
    """

    field: Field
    period: Scalar | float | None = None
    jumps: Times = eqx.field(default=(), converter=_as_times)
    events: Sequence[Event] = eqx.field(default=(), converter=tuple)
    solver: "Solver | None" = eqx.field(default=None, static=True)
    rtol: float = eqx.field(default=1e-10, static=True)
    atol: float = eqx.field(default=1e-13, static=True)

    def __check_init__(self) -> None:
        if not callable(self.field) or not all(isinstance(event, Event) for event in self.events):
            raise InputError("ODE needs a function field(t, y, args), and a list of jaxseir.core.Event as its events.")
        if self.period is not None and not traced(self.period) and not 0 < self.period < math.inf:
            raise InputError(f"period = {self.period}. Give a time above 0.")
        if not (self.rtol > 0 and self.atol > 0):
            raise InputError(f"rtol = {self.rtol} and atol = {self.atol}. Give values above 0.")


class Solution(NamedTuple):
    """The states at the times that were asked for.

    Attributes:
        ys: A pytree like the state, with the times along the first axis of each array. It is NaN from where the
            equation could not be solved.
        ok: Whether it was solved to the end. If not, the field was not finite, or needs an implicit solver.
    """

    ys: PyTree
    ok: Bool[Array, ""]


def solve(ode: ODE, y0: PyTree, times: ArrayLike, args: PyTree = None, *, start: ArrayLike = 0.0) -> Solution:
    """Solve an equation from `y0` at the time `start`, with `diffrax.diffeqsolve` between its jumps and events.

    A gradient takes a few times as long as the solution, however many numbers `args` holds.

    Args:
        ode: The equation.
        y0: The first state, as an array or any pytree of arrays.
        times: The increasing times at which to report, of which none is before `start`.
        args: The parameters, as any pytree.
        start: The time of `y0`.

    Returns:
        The state at each of the `times`.

    Raises:
        InputError: The times do not increase, the field does not return a pytree like the state, or the number of
            repeats of the jumps and events depends on a traced value.
    """
    times, repeats = _as_times(times), 1
    if not len(times) or (not traced((times, start)) and not np.all(np.diff(times, prepend=start) >= 0)):
        raise InputError(f"times = {times} must be increasing times, from start = {start} on.")
    if ode.period is not None and (len(ode.jumps) or ode.events):
        if traced((times, start, ode.period)):
            raise InputError(
                "The times, the start and the period set how often the jumps and events repeat, so they cannot be "
                "traced. Pass NumPy values from outside jit, or list every jump and event in an ODE without a period."
            )
        repeats = max(math.ceil(float(times[-1] - start) / ode.period), 1)
        if repeats * (len(ode.jumps) + sum(len(event.times) for event in ode.events)) > _MOST_SEGMENTS:
            raise InputError(f"The run holds more than the limit of {_MOST_SEGMENTS:,} jumps and events. Shorten it.")
    return solve_repeating(*as_arrays((ode, y0, times, args, start, repeats)))


def as_arrays(tree: PyTree) -> PyTree:
    """Turn each Python float into an array, so that another value does not compile another program."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


@eqx.filter_jit
@broadcasting
def solve_repeating(ode: ODE, y0: PyTree, times: Times, args: PyTree, start: Scalar, repeats: int) -> Solution:
    """Solve an equation whose jumps and events come round at most so many times."""
    from jaxseir.core.adaptive import AdaptiveSteps  # Only tracing needs Diffrax.

    y0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y0)
    flat, unravel = ravel_pytree(y0)

    def on_vectors(function: Field) -> Callable[[Scalar, Array], Array]:
        def flattened(t: Scalar, y: Array) -> Array:
            found = function(t, unravel(y), args)
            found = jnp.asarray(found) if isinstance(y0, Array) and isinstance(found, list | tuple) else found
            if (shapes := jax.tree.map(jnp.shape, found)) != (wanted := jax.tree.map(jnp.shape, y0)):
                raise InputError(f"The field or an event returns the shapes {shapes}. Return those of y, {wanted}.")
            return ravel_pytree(found)[0].astype(float)

        return flattened

    segments, stops = _cut(ode, jnp.asarray(start, float), times, repeats)
    field = closure_as_pytree(on_vectors(ode.field), segments.start[0], flat)
    equations = _FieldEquations(tuple(on_vectors(event.action) for event in ode.events), ode.atol / ode.rtol)
    longest = jnp.asarray(jnp.inf if ode.period is None else ode.period / _STEPS_IN_A_PERIOD / 2)
    first = State(flat[:, None], status=jnp.zeros(1, int))
    control = AdaptiveSteps(ode.solver, jnp.asarray(ode.rtol), longest)
    timeline = Timeline(lanes.one_lane(segments), {"field": field})
    last, ends = integrate(equations, OrdinaryStepper(), control, first, timeline, _Solved())
    assert last.status is not None
    return Solution(jax.vmap(unravel)(ends[stops]), last.status[0] == StepStatus.OK)


def _cut(ode: ODE, start: Scalar, stops: Times, repeats: int) -> tuple[Segment, Array]:
    """Cut the time at each stop, jump and event. Also return the segment that ends at each stop."""
    end = stops[-1]
    tie = lax.stop_gradient(_TIE * jnp.maximum(1, jnp.maximum(jnp.abs(start), jnp.abs(end))))
    series = [ode.jumps, *(event.times for event in ode.events)]
    if ode.period is not None:
        series = [start - tie + (times - start + tie) % ode.period for times in series]
        series = [(times + ode.period * jnp.arange(repeats)[:, None]).ravel() for times in series]
    times = jnp.concatenate([stops, *series])
    # The stops are of kind 0, the jumps of kind 1, and each event has its own. At one time they come in that order.
    kinds = jnp.asarray(np.repeat(np.arange(len(series) + 1), [len(stops), *map(len, series)]))
    order = jnp.argsort(times + tie * kinds / (len(series) + 1) + tie * (kinds > 0), stable=True)
    times, kinds = jnp.append(start, times[order]), jnp.append(0, kinds[order])
    is_inside = (times >= start - tie) & (times < end - tie)
    edges = jnp.append(jnp.where(times < start - tie, start, jnp.where(times > end + tie, end, times)), end)
    # A piece of the field reaches from one jump to the next, and is read just inside them.
    last = lax.cummax(jnp.where(kinds == 1, times + 2 * tie, -jnp.inf))
    following = lax.cummin(jnp.append(jnp.where(kinds == 1, times - 2 * tie, jnp.inf)[1:], jnp.inf), reverse=True)
    if ode.period is not None and len(ode.jumps):
        following = jnp.minimum(following, jnp.min(series[0]) + repeats * ode.period - 2 * tie)
    moves = tuple(Move(1.0 * (is_inside & (kinds == 2 + i))) for i in range(len(ode.events)))
    segments = Segment(edges[:-1], jnp.diff(edges), {"piece": lax.stop_gradient((last, following))}, moves)
    return segments, jnp.argsort(order)[: len(stops)]


@dataclass(frozen=True, eq=False)
class _FieldEquations(Equations):
    """One lane of a user's equation. Its field is among the timeline's constants, since it holds the parameters."""

    actions: tuple[Callable[[Scalar, Array], Array], ...]
    floor: float

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        t = t + lax.stop_gradient(jnp.clip(t, *segment.parameters["piece"]) - t)
        return Slopes(segment.parameters["field"](t[0], y[:, 0])[:, None])

    def jump(self, state: State, segment: Segment) -> State:
        y = state.y[:, 0]
        for action, move in zip(self.actions, segment.moves, strict=True):
            y = lax.cond(move.share[0] > 0, action, lambda t, y: y, segment.start[0], y)
        return state._replace(y=y[:, None])

    def fastest_rate(self, y: Rows, segment: Segment) -> PerLane:
        """Estimate the spectral radius of the Jacobian by the power method, at three times within the segment."""

        def radius(share: Scalar) -> Scalar:
            def slopes(y: Rows) -> Rows:
                return self.field(segment.start + share * segment.length, y, segment, None, None).change

            def power(direction: Rows, _: None) -> tuple[Rows, Scalar]:
                image = jax.jvp(slopes, (y,), (direction,))[1]
                return image / (size := jnp.linalg.norm(image) + 1e-300), jnp.log(size)

            first = jnp.asarray(np.random.default_rng(0).normal(size=y.shape))
            return jnp.exp(jnp.mean(lax.scan(power, first, length=12)[1][4:]))

        return 2 * jnp.max(jnp.nan_to_num(jax.vmap(radius)(jnp.array([0.1, 0.5, 0.8])), posinf=0), keepdims=True)

    def error_scale(self, size: Float[Array, " row"], *, floored: bool) -> Float[Array, " row"]:
        return size + self.floor


class _Solved(Observer):
    def after_segment(self, state: State, segment: Segment) -> tuple[State, Array]:
        return state, jnp.where(state.status == StepStatus.OK, state.y[:, 0], jnp.nan)
