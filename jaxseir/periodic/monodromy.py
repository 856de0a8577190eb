"""The stability of an orbit or an equilibrium, from the Jacobian of the whole model. This runs on the host.

A population whose size is free has a neutral direction, which says nothing about stability. Every analysis takes
those directions out here, so all of them agree on what is left.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxseir.system.layout import Totals

Matrices = Float[np.ndarray, "*batch row row"]
States = Float[np.ndarray, "*batch row"]
TotalMask = Bool[np.ndarray, "*batch total"]


def monodromy(jacobians: Sequence[Matrices] | np.ndarray) -> Matrices:
    """Multiply the Jacobians of consecutive periods."""
    return functools.reduce(lambda product, jacobian: jacobian @ product, jacobians)


def conserved(matrix: Matrices, totals: Totals, units: States, factor: float | None, tolerance: float) -> TotalMask:
    """Mark the totals that `matrix` multiplies by `factor`, however they are made up.

    The matrix measures each row in its `units`. The factor is 1 for a map and 0 for a vector field. With None it may
    be any, as in a population that grows.
    """
    weights = totals.counted * units[..., None, :]
    weights = weights / weights.max(-1, keepdims=True)
    carried = weights @ matrix
    own = (carried * weights).sum(-1, keepdims=True) / (weights**2).sum(-1, keepdims=True) if factor is None else factor
    return np.abs(carried - own * weights).max(-1) <= tolerance * (weights @ np.abs(matrix) + weights).max(-1)


def without_totals(matrix: Matrices, totals: Totals, units: States, state: States, neutral: TotalMask) -> Matrices:
    """Return the Jacobian at `state` with the `neutral` totals held fixed. Each leaves an eigenvalue of 0."""
    weights = totals.counted * neutral[..., None] * units[..., None, :]
    directions = totals.scaled * neutral[..., None] * (state / units)[..., None, :]
    overlap = weights @ directions.mT
    overlap = overlap + np.eye(len(totals.counted)) * ~(overlap > 0)
    projection = np.eye(state.shape[-1]) - directions.mT @ np.linalg.solve(overlap, weights)
    return projection @ matrix @ projection


def eigenvalues(matrix: Float[np.ndarray, "row row"], zeros: int) -> np.ndarray:
    """Return the eigenvalues from the largest modulus down, without so many that are known to be 0."""
    values = np.linalg.eigvals(matrix).astype(complex)
    return values[np.argsort(-np.abs(values), kind="stable")][: len(values) - zeros]


def log_radius(matrix: Matrices) -> Float[np.ndarray, " *batch"]:
    """Return the logarithm of each matrix's spectral radius, or NaN where it is not finite."""
    usable = np.isfinite(matrix).all((-2, -1))
    radius = np.abs(np.linalg.eigvals(np.where(usable[..., None, None], matrix, 0))).max(-1)
    return np.where(usable, np.log(radius + 1e-300), np.nan)
