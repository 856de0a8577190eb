"""Descent from a batch of starts, within bounds, by Optax.

By default Optax's L-BFGS gives the directions and the line search below gives the steps. Optax's own line search is
not the default for two reasons. It is compiled together with the function, so the solver's gradient is compiled
again within it. And under `vmap` every start waits for the longest search of any. Here the loop runs on the host, and
asks for one trial point of each start at a time. A design then takes a fifth of the time; see docs/performance.md.

Bounds are met by x = low + (high - low) sin^2(angle), under which a minimum on a bound is an ordinary one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.arrays import ArrayT, Scalar, Tree
from jaxseir.xla import compiled

if TYPE_CHECKING:
    import optax

Points = Float[np.ndarray, "start variable"]
PerStart = Float[np.ndarray, " start"]
StartMask = Bool[np.ndarray, " start"]
Curvatures = Float[np.ndarray, "start variable variable"]

_MEMORY = 40
#: The trials in one line search, and the last of them in which a step that only lowers the value will do.
_MAX_CUTS, _LAST_CUTS = 30, 10
#: The trials over which progress is judged. An optimiser without a line search does not descend in every one.
_WINDOW, _OPTIMISER_WINDOW = 20, 100
#: The weak Wolfe conditions keep the curvature positive, and can be met across a kink (Lewis and Overton 2013).
_SUFFICIENT_DECREASE, _FLATTER = 1e-4, 0.9
#: The most by which a first trial may turn any angle, in radians.
_LONGEST_TURN = 0.3
#: A user's optimiser has settled if no slope is steeper than this.
_LEVEL = 1e-3


class Box(NamedTuple):
    """The bounds of each start. A `circular` variable has none, and `high - low` is its period."""

    low: Points
    high: Points
    circular: Bool[np.ndarray, " variable"]

    def at(self, angle: ArrayT, xp: ModuleType = np) -> ArrayT:
        return self.low + (self.high - self.low) * xp.where(self.circular, angle / np.pi, xp.sin(angle) ** 2)

    def slope(self, angle: Points) -> Points:
        """Return the derivative of each variable in its angle."""
        return (self.high - self.low) * np.where(self.circular, 1 / np.pi, np.sin(2 * angle))


class ValueAndGradient(NamedTuple, Generic[Tree]):
    """The function and its gradient at each start's point. Each array of the `details` has the starts first."""

    value: PerStart
    gradient: Points
    details: Tree


class Loss(NamedTuple, Generic[Tree]):
    """A function to minimise, in two forms.

    Attributes:
        evaluate: Takes a point for each start, and may skip those starts that the mask leaves out.
        value: Takes one point and the number of its start, under JAX's transformations. It must be a pytree, such as
            an Equinox module. Only an optimiser with a line search of its own calls it.
    """

    evaluate: Callable[[Points, StartMask], ValueAndGradient[Tree]]
    value: Callable[[Float[Array, " variable"], Int[Array, ""]], Scalar]


class Stopping(NamedTuple):
    """When a descent ends.

    Attributes:
        flat: A start stops when its value falls by less than this over a window of trials.
        promise: It also stops when its next step is expected to gain less than this.
        trials: All starts stop after so many trial points.
    """

    flat: float
    promise: float = 1e-17
    trials: int = 1500


class Descent(NamedTuple, Generic[Tree]):
    """Where each start ended, and whether it `settled` at a minimum."""

    x: Points
    evaluation: ValueAndGradient[Tree]
    settled: StartMask


class _Place(NamedTuple):
    """A point in the coordinates that the optimiser sees, with the gradient in them."""

    z: Points
    slope: Points
    x: Points
    evaluation: ValueAndGradient


class _Chart(NamedTuple):
    """The optimiser's coordinates z, in which the angles are `origin + axes @ z`. None stands for the identity."""

    box: Box
    origin: Points
    axes: Curvatures | None

    def turn(self, z: ArrayT) -> ArrayT:
        return z if self.axes is None else (self.axes @ z[..., None])[..., 0]

    def place(self, loss: Loss, z: Points, wanted: StartMask) -> _Place:
        angle = self.origin + self.turn(z)
        evaluation = loss.evaluate(x := self.box.at(angle), wanted)
        slope = evaluation.gradient * self.box.slope(angle)
        return _Place(z, slope if self.axes is None else (slope[:, None] @ self.axes)[:, 0], x, evaluation)


def descend(
    loss: Loss[Tree],
    box: Box,
    x: Points,
    active: StartMask,
    stopping: Stopping,
    optimiser: optax.GradientTransformation | None = None,
    curvature: Curvatures | None = None,
) -> Descent[Tree]:
    """Minimise from each `active` row of `x`. An estimate of the `curvature` there is used to precondition it."""
    span, pull = box.high - box.low, -loss.evaluate(x, active).gradient * active[:, None]
    share = (x - box.low) / np.where(span > 0, span, 1)
    # The slope in the angle vanishes on a bound, so a variable that should leave one is first moved off it.
    inside = np.clip(share, np.where(pull > 0, 1e-6, 0), np.where(pull < 0, 1 - 1e-6, 1))
    angle, axes = np.where(box.circular, np.pi * share, np.arcsin(np.sqrt(inside))), None
    if curvature is not None:
        slope, bend = box.slope(angle), np.abs(2 * pull * span * np.cos(2 * angle)) * ~box.circular
        axes = whitening(slope[:, None] * curvature * slope[..., None] + bend[..., None] * np.eye(x.shape[1]), 1.0)
    chart = _Chart(box, angle, axes)
    first = chart.place(loss, np.zeros_like(x), active)
    going = active & np.isfinite(first.evaluation.value)
    if optimiser is None:
        last, unsettled = _by_lbfgs(loss, chart, first, going, stopping)
    else:
        last, unsettled = _by_optimiser(optimiser, loss, chart, first, going, stopping)
    return Descent(last.x, last.evaluation, ~unsettled & np.isfinite(last.evaluation.value))


def whitening(curvature: Float[np.ndarray, "*batch n n"], least: float) -> Float[np.ndarray, "*batch n n"]:
    """Return columns that each span one standard error along an axis of the curvature, which is at least `least`."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.sqrt(np.maximum(values, least))[..., None, :]


class _Bracket(NamedTuple):
    """Each start's line search: the `step` to try, the steps known to be too short and too long, and the cuts made."""

    step: PerStart
    too_short: PerStart
    too_long: PerStart
    cuts: PerStart

    @classmethod
    def begun(cls, step: PerStart) -> _Bracket:
        return cls(step, np.zeros_like(step), np.full_like(step, np.inf), np.zeros_like(step))

    def narrowed(self, lowered: StartMask) -> _Bracket:
        """Go on from a step that `lowered` the value enough, and so was too short, or that was too long."""
        short, long = np.where(lowered, self.step, self.too_short), np.where(lowered, self.too_long, self.step)
        within = np.where(short > 0, (short + long) / 2, self.step / 4)
        return _Bracket(np.where(np.isinf(long), 4 * self.step, within), short, long, self.cuts + 1)


def _by_lbfgs(
    loss: Loss, chart: _Chart, here: _Place, going: StartMask, stopping: Stopping
) -> tuple[_Place, StartMask]:
    """Return where each start ends, and which of them have not settled. Each trial is one step of a line search."""
    memory, direction, search = _begin(None, here.z), np.zeros_like(here.z), _Bracket.begun(np.zeros(len(going)))
    accepted, stalled, history = going.copy(), np.zeros(len(going), bool), [here.evaluation.value]
    for _ in range(stopping.trials):
        if accepted.any():  # These starts begin a new line search, while the others go on with theirs.
            proposed, memory = _direction(here.slope, memory, here.z, accepted)
            direction = np.where(accepted[:, None], proposed, direction)
            turn = np.max(np.abs(chart.turn(direction)), axis=1)
            search = _choose(accepted, _Bracket.begun(_LONGEST_TURN / np.maximum(turn, _LONGEST_TURN)), search)
        slope = np.sum(here.slope * direction, axis=1)
        going = going & (slope < -stopping.promise) & (search.cuts < _MAX_CUTS)
        if not going.any():
            break

        there = chart.place(loss, here.z + np.where(going[:, None], search.step[:, None] * direction, 0), going)
        lowered = there.evaluation.value <= here.evaluation.value + _SUFFICIENT_DECREASE * search.step * slope
        lowered &= np.isfinite(there.slope).all(axis=1)
        flattened = np.sum(there.slope * direction, axis=1) >= _FLATTER * slope
        accepted = going & lowered & flattened
        # At a discontinuity no step flattens the slope, so the start goes up to it and stops.
        blocked = going & lowered & ~flattened & (search.cuts >= _MAX_CUTS - _LAST_CUTS)
        going &= ~blocked
        out_of_cuts = going & ~accepted & (search.cuts == _MAX_CUTS - 1)
        stalled |= (blocked | out_of_cuts) & (slope < -1e-5)
        here, search = _choose(accepted | blocked, there, here), search.narrowed(lowered)

        history.append(here.evaluation.value)
        if len(history) > _WINDOW:
            going &= ~accepted | (history[-_WINDOW] - here.evaluation.value > stopping.flat)
    return here, going | stalled


def _by_optimiser(
    optimiser: optax.GradientTransformation,
    loss: Loss,
    chart: _Chart,
    here: _Place,
    going: StartMask,
    stopping: Stopping,
) -> tuple[_Place, StartMask]:
    """Take the optimiser's steps as it gives them, and keep the lowest point that each start passes."""
    state, best, history = _begin(optimiser, here.z), here, [here.evaluation.value]
    for _ in range(stopping.trials):
        going = going & np.isfinite(here.slope).all(axis=1) & (np.sum(here.slope**2, axis=1) > stopping.promise)
        if len(history) > _OPTIMISER_WINDOW:
            going &= history[-_OPTIMISER_WINDOW] - best.evaluation.value > stopping.flat
        if not going.any():
            break
        update, state = _update(
            optimiser, loss.value, chart, here.z, here.evaluation.value, here.slope * going[:, None], state
        )
        here = _choose(going, chart.place(loss, here.z + np.where(going[:, None], update, 0), going), here)
        best = _choose(here.evaluation.value < best.evaluation.value, here, best)
        history.append(best.evaluation.value)
    return best, ~(np.abs(best.slope).max(axis=1) < _LEVEL)


@functools.partial(compiled, static=(0,), effort="least")
def _begin(optimiser: optax.GradientTransformation | None, z: Array) -> optax.OptState:
    return jax.vmap((optimiser or _lbfgs()).init)(z)


def _lbfgs() -> optax.GradientTransformation:
    import optax  # It takes a while to import, and a design may not need it.

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@compiled
def _direction(slope: Array, memory: optax.OptState, z: Array, moved: Array) -> tuple[Array, optax.OptState]:
    """Return L-BFGS's directions. Only the starts that have moved add to their memory."""

    def one(slope: Array, memory: optax.OptState, z: Array, moved: Array) -> tuple[Array, optax.OptState]:
        update, new = _lbfgs().update(slope, memory, z)
        return -update, jax.tree.map(functools.partial(jnp.where, moved), new, memory)

    return jax.vmap(one)(slope, memory, z, moved)


@functools.partial(compiled, static=(0,))
def _update(
    optimiser: optax.GradientTransformation,
    function: Callable[[Array, Array], Scalar],
    chart: _Chart,
    z: Array,
    value: Array,
    slope: Array,
    state: optax.OptState,
) -> tuple[Array, optax.OptState]:
    import optax

    def one(start: Array, z: Array, value: Array, slope: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
        box = Box(chart.box.low[start], chart.box.high[start], chart.box.circular)
        own = _Chart(box, chart.origin[start], None if chart.axes is None else chart.axes[start])

        def value_fn(z: Array) -> Scalar:
            return function(box.at(own.origin + own.turn(z), jnp), start)

        update = optax.with_extra_args_support(optimiser).update
        return update(slope, state, z, value=value, grad=slope, value_fn=value_fn)

    return jax.vmap(one)(jnp.arange(len(z)), z, value, slope, state)


def _choose(starts: StartMask, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(starts, a.T, b.T).T, new, old)
