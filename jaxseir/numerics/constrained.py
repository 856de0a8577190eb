"""Minimisation under inequality constraints, by an augmented Lagrangian around `descend`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import Scalar
from jaxseir.numerics.descent import Box, Loss, PerStart, Points, StartMask, Stopping, ValueAndGradient, descend

if TYPE_CHECKING:
    import optax

_MAX_ROUNDS = 16
#: The penalty rises by this factor in a round that has not cut the error to a tenth, up to a limit.
_STIFFENING, _MAX_PENALTY = 5, 1e5
#: This applies to the constraints and the objective, which are both scaled to be of order 1.
_TOLERANCE = 2e-6
#: After two rounds, starts that are further than this above the best are dropped.
_BEHIND = 0.01

PerConstraint = Float[np.ndarray, "start constraint"]


class Parts(NamedTuple):
    """The objective, and the constraints, none of which may be above 0."""

    objective: PerStart
    constraints: PerConstraint


class Weights(NamedTuple):
    """Each start's Lagrange multipliers and penalty."""

    multipliers: PerConstraint
    penalty: PerStart


class Search(NamedTuple):
    """Where each start has got to. A search can be taken up again from here."""

    x: Points
    weights: Weights
    evaluation: ValueAndGradient[Parts]
    converged: StartMask

    @property
    def objective(self) -> PerStart:
        return self.evaluation.details.objective

    @property
    def violation(self) -> PerStart:
        return np.nan_to_num(np.max(self.evaluation.details.constraints, axis=1), nan=np.inf)

    @property
    def best(self) -> int:
        """The start with the least objective, once its violation is paid for. One that has converged wins a tie."""
        paid = self.objective + 100 * np.maximum(self.violation, 0) + np.where(self.converged, 0, _TOLERANCE)
        return int(np.argmin(np.nan_to_num(paid, nan=np.inf)))


def lagrangian(
    objective: Scalar,
    constraints: Float[Array, " constraint"],
    multipliers: Float[Array, " constraint"],
    penalty: Scalar,
) -> Scalar:
    """Return Rockafellar's augmented Lagrangian of one start."""
    pressed = jnp.maximum(multipliers + penalty * constraints, 0)
    return objective + jnp.sum(pressed**2 - multipliers**2) / (2 * penalty)


def minimise(
    loss: Callable[[Weights], Loss[Parts]],
    box: Box,
    x: Points,
    weights: Weights,
    optimiser: "optax.GradientTransformation | None" = None,
) -> Search:
    """Minimise from each row of `x`, until the most promising start has converged or proved infeasible.

    `loss` gives the `lagrangian` under some weights.
    """
    active, (multipliers, penalty) = np.ones(len(x), bool), weights
    objective, error = np.full((2, len(x)), np.inf)
    for count in range(_MAX_ROUNDS):
        flat = max(1e-5 * 0.1**count, 1e-8) if penalty.max() < 100 else 1e-8
        x, evaluation, settled = descend(loss(Weights(multipliers, penalty)), box, x, active, Stopping(flat), optimiser)
        parts = evaluation.details
        updated = np.maximum(multipliers + penalty[:, None] * np.nan_to_num(parts.constraints, neginf=-1.0), 0)
        # This measures violation, and also slack under a multiplier that is not zero.
        before, error = error, np.max(np.abs(updated - multipliers), axis=1) / penalty
        converged = settled & (error < _TOLERANCE) & (np.abs(parts.objective - objective) < 5 * _TOLERANCE)
        stuck = (count >= 4) & (error > 1e-4) & (error > 0.95 * before)
        multipliers, objective = np.where(active[:, None], updated, multipliers), parts.objective
        search = Search(x, Weights(multipliers, penalty), evaluation, converged)
        value = np.where(stuck | ~np.isfinite(evaluation.value), np.inf, evaluation.value)
        if converged[np.argmin(value)] or np.isinf(value).all():
            break
        active = np.isfinite(value) & ((count < 2) | (value < value.min() + _BEHIND))
        slow = active & (error > 0.1 * before) & (error > _TOLERANCE)
        penalty = np.where(slow, np.minimum(_STIFFENING * penalty, _MAX_PENALTY), penalty)
    return search
