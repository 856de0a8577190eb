"""The dominant mode of a positive linear map that is too large to write out, by Arnoldi's method.

Each product with the map costs a whole forcing period, so the method stops at the first that is enough. That is why
ARPACK does not serve, which fills its basis first; nor does it run on a device. The power method would stall wherever
the two leading modes are close, as they are for slow diseases and for loosely joined patches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxseir.arrays import LaneMask, PerLane, Rows
from jaxseir.numerics.newton import Progress, newton
from jaxseir.numerics.perron import Mode, dominant

#: The vectors in a basis, after which the method begins again from its best estimate.
_BASIS = 24
_MOST_PRODUCTS = 3000
#: The residual of the eigenvector, over the eigenvalue. Finite differences of the result need nearly every digit.
_RESIDUAL = 1e-12


class _Arnoldi(NamedTuple):
    """The map, over exp(`log_unit`), takes the first `filled` vectors of the basis to `basis @ hessenberg`."""

    basis: Float[Array, "vector row lane"]
    hessenberg: Float[Array, "vector vector lane"]
    filled: Int[Array, " lane"]
    log_unit: PerLane
    mode: Mode
    warm: LaneMask


def dominant_mode(apply: Callable[[Rows, LaneMask], tuple[Rows, PerLane]], size: int, wanted: LaneMask) -> Mode:
    """Return the mode in each lane that is `wanted`, or NaN where the method fails.

    `apply(vector, lanes)` returns the image of a vector of length 1, and the logarithm of a factor that it lacks. The
    first product only improves the start. So the products that count begin near the mode, where they are accurate.
    """
    width, most = len(wanted), min(size, _BASIS)
    index = jnp.arange(most + 1)[:, None]

    def started_at(vector: Rows) -> Float[Array, "vector row lane"]:
        return (index == 0)[:, None] * _unit(jnp.abs(vector))

    def extend(progress: Progress[_Arnoldi]) -> Progress[_Arnoldi]:
        basis, hessenberg, filled, log_unit, _, warm = progress.iterate
        last, after_last = index == filled, index == filled + 1
        image, log_factor = apply(jnp.sum(last[:, None] * basis, axis=0), progress.unfinished)
        log_unit = jnp.where(filled == 0, log_factor, log_unit)
        rest, column = image * jnp.exp(log_factor - log_unit), jnp.zeros((most + 1, width))
        for _ in range(2):  # Twice is enough to keep the basis orthogonal.
            parts = jnp.sum(basis * rest, axis=1)
            rest, column = rest - jnp.sum(parts[:, None] * basis, axis=0), column + parts
        left_over = _length(rest)
        basis = jnp.where(after_last[:, None], _unit(rest), basis)
        hessenberg = jnp.where(last, (column + after_last * left_over)[:, None], hessenberg)

        within = (index <= filled)[:-1]
        ritz = dominant(hessenberg[:-1, :-1] * within[:, None])
        weights = _unit(ritz.projection[:, 0])  # The mode that the start itself turns into.
        residual = left_over * jnp.abs(jnp.sum(last[:-1] * weights, axis=0)) / jnp.exp(ritz.log_radius)
        vector = jnp.where(warm, jnp.sum(weights[:, None] * basis[:-1], axis=0), image)
        mode = Mode(log_unit + ritz.log_radius, jnp.abs(vector) / jnp.sum(jnp.abs(vector), axis=0))

        again = ~warm | (filled + 1 == most)
        basis, filled = jnp.where(again, started_at(vector), basis), jnp.where(again, 0, filled + 1)
        iterate = _Arnoldi(basis, hessenberg * ~again, filled, log_unit, mode, jnp.ones_like(warm))
        return Progress(iterate, warm & (residual < _RESIDUAL), ~jnp.isfinite(mode.log_radius))

    zeros, ones, no = jnp.zeros(width), jnp.ones((size, width)), jnp.zeros(width, bool)
    empty = jnp.zeros((most + 1, most + 1, width))
    first = _Arnoldi(started_at(ones), empty, zeros.astype(int), zeros, Mode(zeros, ones), no)
    last, converged, _ = newton(extend, Progress(first, ~wanted, no), _MOST_PRODUCTS)
    return last.mode._replace(log_radius=jnp.where(converged, last.mode.log_radius, jnp.nan))


def _length(vector: Rows) -> PerLane:
    return jnp.sqrt(jnp.sum(vector**2, axis=0))


def _unit(vector: Rows) -> Rows:
    return vector / (_length(vector) + 1e-300)
