"""An augmented Lagrangian over Optax's L-BFGS, for a batch of starts within bounds.

The loop runs on the host and asks for one trial point of each start at a time. So the solver's gradient is
compiled once, where a compiled line search would hold several copies of it, and no start waits for another's
line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxseir.solve.compiling import quick_jit

_MAX_ROUNDS = 16
_MAX_TRIALS = 1500  # In a round.
_MAX_CUTS = 30  # In a line search.
_MAX_PENALTY = 1e5
_TOLERANCE = 2e-6  # Of the constraints and the objective, both scaled to be of order 1.
_WINDOW = 20  # Trials over which progress is judged.
_LBFGS = optax.scale_by_lbfgs(memory_size=40)


class Box(NamedTuple):
    """Bounds, as (start, variable). A `circular` variable has none: `high - low` is its period."""

    low: np.ndarray
    high: np.ndarray
    circular: np.ndarray


class Trial(NamedTuple):
    """The Lagrangian and its parts at each start's point."""

    value: Any
    gradient: Any
    objective: Any
    constraints: Any


class Search(NamedTuple):
    """Where each start has got to. A search can be taken up again from here."""

    x: np.ndarray
    multipliers: np.ndarray
    penalty: np.ndarray
    trial: Trial
    converged: np.ndarray

    @property
    def violation(self) -> np.ndarray:
        return np.nan_to_num(np.max(self.trial.constraints, axis=1), nan=np.inf)

    @property
    def best(self) -> int:
        """The start with the least objective, once what is left of its violation is paid for."""
        return int(np.argmin(np.nan_to_num(self.trial.objective + 100 * np.maximum(self.violation, 0), nan=np.inf)))


Evaluate = Callable[[np.ndarray, np.ndarray, np.ndarray], Trial]


def lagrangian(objective: Array, constraints: Array, multipliers: Array, penalty: Array) -> Array:
    """Rockafellar's form, for constraints that must not be above 0."""
    return objective + jnp.sum(jnp.maximum(multipliers + penalty * constraints, 0) ** 2 - multipliers**2) / (
        2 * penalty
    )


def minimise(evaluate: Evaluate, box: Box, x: np.ndarray, multipliers: np.ndarray, penalty: np.ndarray) -> Search:
    """Minimise from each row of `x`, until the most promising start has converged or proved infeasible."""
    active = np.ones(len(x), bool)
    objective, error = np.full((2, len(x)), np.inf)
    for count in range(_MAX_ROUNDS):
        flat = max(1e-5 * 0.1**count, 1e-8) if penalty.max() < 100 else 1e-8
        x, trial, settled = _descend(evaluate, box, x, multipliers, penalty, active, flat)
        updated = np.maximum(multipliers + penalty[:, None] * np.nan_to_num(trial.constraints, neginf=-1.0), 0)
        # This measures violation, and also slack under a multiplier that is not zero.
        before, error = error, np.max(np.abs(updated - multipliers), axis=1) / penalty
        converged = settled & (error < _TOLERANCE) & (np.abs(trial.objective - objective) < 5 * _TOLERANCE)
        stuck = (count >= 4) & (error > 1e-4) & (error > 0.95 * before)
        multipliers, objective = np.where(active[:, None], updated, multipliers), trial.objective
        search = Search(x, multipliers, penalty, trial, converged)
        value = np.where(stuck | ~np.isfinite(trial.value), np.inf, trial.value)
        if converged[np.argmin(value)] or np.isinf(value).all():
            break
        active = np.isfinite(value) & ((count < 2) | (value < value.min() + 0.01))
        slow = active & (error > 0.1 * before) & (error > _TOLERANCE)
        penalty = np.where(slow, np.minimum(5 * penalty, _MAX_PENALTY), penalty)
    return search


@quick_jit
def _steer(gradient: Array, state: Any, angle: Array, moved: Array) -> tuple[Array, Any]:
    """L-BFGS's direction. Only starts that have moved add to their memory."""

    def one(gradient: Array, state: Any, angle: Array, moved: Array) -> Any:
        update, new = _LBFGS.update(gradient, state, angle)
        return -update, optax.tree.where(moved, new, state)

    return jax.vmap(one)(gradient, state, angle, moved)


_forget = quick_jit(jax.vmap(_LBFGS.init))


def _descend(
    evaluate: Evaluate,
    box: Box,
    x: np.ndarray,
    multipliers: np.ndarray,
    penalty: np.ndarray,
    active: np.ndarray,
    flat: float,
) -> tuple[np.ndarray, Trial, np.ndarray]:
    """Minimise the Lagrangian until it falls by less than `flat` in a window of trials. Says which starts did.

    Bounds are met by x = low + (high - low) sin^2(angle), under which a minimum on a bound is an ordinary one.
    """
    span = box.high - box.low

    def at(angle: np.ndarray) -> tuple[np.ndarray, Trial, np.ndarray]:
        x = box.low + span * np.where(box.circular, angle / np.pi, np.sin(angle) ** 2)
        trial = evaluate(x, multipliers, penalty)
        return x, trial, trial.gradient * span * np.where(box.circular, 1 / np.pi, np.sin(2 * angle))

    share = (x - box.low) / np.where(span > 0, span, 1)
    # The slope in the angle vanishes on a bound, so what should leave one is first moved off it.
    pull = -evaluate(x, multipliers, penalty).gradient * active[:, None]
    inside = np.clip(share, np.where(pull > 0, 1e-6, 0), np.where(pull < 0, 1 - 1e-6, 1))
    angle = np.where(box.circular, np.pi * share, np.arcsin(np.sqrt(inside)))
    x, trial, gradient = at(angle)

    state, going = _forget(angle), active & np.isfinite(trial.value)
    moved, direction, history = going.copy(), np.zeros_like(x), [trial.value]
    (step, shortest, longest, cuts), stalled = np.zeros((4, len(x))), np.zeros(len(x), bool)
    for _ in range(_MAX_TRIALS):
        if moved.any():
            proposed, state = _steer(gradient, state, angle, moved)
            direction = np.where(moved[:, None], proposed, direction)
            step = np.where(moved, 0.3 / np.maximum(np.max(np.abs(direction), axis=1), 0.3), step)
            shortest, longest, cuts = np.where(moved, [[0.0], [np.inf], [0.0]], [shortest, longest, cuts])
        slope = np.sum(gradient * direction, axis=1)
        going &= (slope < -1e-17) & (cuts < _MAX_CUTS)
        if not going.any():
            break
        tried = angle + np.where(going[:, None], step[:, None] * direction, 0)
        found = at(tried)
        # The weak Wolfe conditions keep the curvature positive, and can be met across a kink.
        lower = (found[1].value <= trial.value + 1e-4 * step * slope) & np.isfinite(found[2]).all(axis=1)
        flatter = np.sum(found[2] * direction, axis=1) >= 0.9 * slope
        moved = going & lower & flatter
        # At a discontinuity no step flattens the slope: go up to it, and stop.
        blocked = going & lower & ~flatter & (cuts >= _MAX_CUTS - 10)
        going &= ~blocked
        stalled |= (blocked | (going & ~moved & (cuts == _MAX_CUTS - 1))) & (slope < -1e-5)
        angle, x, trial, gradient = _choose(moved | blocked, (tried, *found), (angle, x, trial, gradient))
        shortest, longest = np.where(lower, step, shortest), np.where(lower, longest, step)
        step = np.where(np.isinf(longest), 4 * step, np.where(shortest > 0, (shortest + longest) / 2, step / 4))
        cuts += 1
        history.append(trial.value)
        if len(history) > _WINDOW:
            going &= ~moved | (history[-_WINDOW] - trial.value > flat)
    return x, trial, ~going & ~stalled & np.isfinite(trial.value)


def _choose(rows: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, new, old)
