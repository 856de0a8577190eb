"""The fixed point of a map that is dear to evaluate, by Anderson's acceleration, which needs no Jacobian.

For a linear map it takes the steps of GMRES. The differences are kept orthogonal as they arrive, so no lane factorises
a matrix. Optimistix's fixed-point iteration is not accelerated, and waits centuries for the oldest age group: with 50
groups it takes 16 ms, against 2 ms (benchmarks/mechanisms.py).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxseir.arrays import LaneMask, Rows
from jaxseir.numerics.newton import Progress, newton

#: The differences that are remembered. After so many the method begins afresh, since the map need not be linear.
_MEMORY = 30
_MAX_ITERATIONS = 8 * _MEMORY


class _Iterate(NamedTuple):
    """The next point, the last image and residual, and the past changes in residual (orthonormal) and in image."""

    x: Rows
    image: Rows
    residual: Rows
    residual_changes: Float[Array, "memory row lane"]
    image_changes: Float[Array, "memory row lane"]
    taken: Int[Array, " lane"]


def fixed_point(function: Callable[[Rows], Rows], guess: Rows, tolerance: float) -> tuple[Rows, LaneMask]:
    """Return the point that `function` moves by at most `tolerance` in any row, and whether each lane found it."""

    def correct(progress: Progress[_Iterate]) -> Progress[_Iterate]:
        old = progress.iterate
        image, slot = function(old.x), old.taken % _MEMORY
        residual, kept = image - old.x, (slot > 0)[None, None]
        basis, images = old.residual_changes * kept, old.image_changes * kept
        change, image_change = residual - old.residual, image - old.image
        for _ in range(2):  # Twice is enough to keep the basis orthogonal.
            parts = jnp.sum(basis * change, axis=1, keepdims=True)
            change, image_change = change - jnp.sum(parts * basis, 0), image_change - jnp.sum(parts * images, 0)
        length = jnp.sqrt(jnp.sum(change**2, axis=0))
        weight = jnp.where((old.taken > 0) & (length > 1e-3 * tolerance), 1 / (length + 1e-300), 0)
        new = (jnp.arange(_MEMORY)[:, None] == slot)[:, None] * weight
        basis, images = basis + new * change, images + new * image_change
        x = image - jnp.sum(jnp.sum(basis * residual, axis=1, keepdims=True) * images, axis=0)
        size = jnp.max(jnp.abs(residual), axis=0)
        return Progress(_Iterate(x, image, residual, basis, images, old.taken + 1), size <= tolerance, jnp.isnan(size))

    blank, no = jnp.zeros((_MEMORY, *guess.shape)), jnp.zeros(guess.shape[1], bool)
    first = _Iterate(guess, guess, guess, blank, blank, no.astype(int))
    last = newton(correct, Progress(first, no, no), _MAX_ITERATIONS)
    return last.iterate.x, last.converged
