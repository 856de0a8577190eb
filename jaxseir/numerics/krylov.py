"""The dominant mode of a positive linear map that is dear to write out, by Arnoldi's method.

Each product with the map costs a whole forcing period, so the method stops at the first that is enough. That is why
ARPACK does not serve, which fills its basis first; nor does it run on a device. The power method would stall wherever
the two leading modes are close, as they are for slow diseases and for loosely joined patches.

Ageing with next to no transmission makes a map whose eigenvalues rounding can move by a tenth, and a Krylov method
then converges to a wrong one. So an answer counts only if it is well conditioned. Otherwise the map is written out
after all, column by column, because a matrix without negative entries can be squared with no such loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxseir.arrays import LaneMask, PerLane, Rows
from jaxseir.numerics.perron import Mode, dominant, of_scaled_columns

#: The most vectors in a basis.
_BASIS = 24
#: The eigenvalue's estimated relative error, and its condition number. Finite differences need nearly every digit.
_ERROR, _CONDITION = 1e-11, 1e3


class _Arnoldi(NamedTuple):
    """The map, over exp(`log_unit`), takes each vector of the basis but the last to `basis @ hessenberg`."""

    basis: Float[Array, "vector row lane"]
    hessenberg: Float[Array, "vector vector lane"]
    log_unit: PerLane
    mode: Mode
    unfinished: LaneMask


class _Products(NamedTuple):
    """All that the products `made` so far have shown. Each column lacks a factor of the exponential of its log."""

    made: Int[Array, ""]
    arnoldi: _Arnoldi
    columns: Float[Array, "row column lane"]
    logs: Float[Array, "column lane"]


def dominant_mode(apply: Callable[[Rows, LaneMask], tuple[Rows, PerLane]], size: int, wanted: LaneMask) -> Mode:
    """Return the mode in each lane that is `wanted`.

    `apply(vector, lanes)` returns the image of a vector of length 1, and the logarithm of a factor that it lacks. The
    first product only improves the start. So those that count begin near the mode, where they are most accurate.
    """
    width, most = len(wanted), min(size, _BASIS)

    def one_more(known: _Products) -> _Products:
        count, old = known.made, known.arnoldi
        column = (jnp.arange(size) == count - most - 1)[:, None]
        vector = jnp.where(count <= most, old.basis[jnp.clip(count - 1, 0, most)], 1.0 * column)
        image, log_factor = apply(vector, old.unfinished)
        new = _extended(old, count - 1, image, log_factor)
        started = old._replace(basis=old.basis.at[0].set(_unit(jnp.abs(image))))

        def chosen(if_first: Array, if_extended: Array, otherwise: Array) -> Array:
            return jnp.where(count == 0, if_first, jnp.where(old.unfinished & (count <= most), if_extended, otherwise))

        arnoldi = jax.tree.map(chosen, started, new, old)
        columns, logs = jnp.where(column, image[:, None], known.columns), jnp.where(column, log_factor, known.logs)
        return _Products(count + 1, arnoldi, columns, logs)

    def going(known: _Products) -> Bool[Array, ""]:
        return jnp.any(known.arnoldi.unfinished) & (known.made <= most + size)

    zeros, ones = jnp.zeros(width), jnp.ones((size, width))
    basis, hessenberg = jnp.zeros((most + 1, size, width)).at[0].set(_unit(ones)), jnp.zeros((most + 1, most, width))
    first = _Arnoldi(basis, hessenberg, zeros, Mode(zeros, ones), wanted)
    last = lax.while_loop(going, one_more, _Products(jnp.array(0), first, jnp.zeros((size, size, width)), 0 * ones))
    mode, unfinished = last.arnoldi.mode, last.arnoldi.unfinished
    written_out = lax.cond(unfinished.any(), lambda: of_scaled_columns(last.columns, last.logs), lambda: mode)
    return jax.tree.map(lambda a, b: jnp.where(unfinished, a, b), written_out, mode)


def improved_mode(
    apply: Callable[[Rows], tuple[Rows, PerLane]], start: Rows, allowed: Callable[[PerLane], PerLane], vectors: int
) -> tuple[Mode, LaneMask]:
    """Improve on a `start` with up to so many `vectors`, in a map that is too large ever to be written out.

    Also return whether the error of the logarithm of the radius is as small as is `allowed` for that logarithm. If it
    is not, the caller begins again from the mode.
    """
    (size, width), most = start.shape, min(len(start), vectors)

    def one_more(known: tuple[Int[Array, ""], _Arnoldi]) -> tuple[Int[Array, ""], _Arnoldi]:
        count, old = known
        new = _extended(old, count, *apply(old.basis[count]), allowed)
        return count + 1, jax.tree.map(lambda new, kept: jnp.where(old.unfinished, new, kept), new, old)

    zeros, basis = jnp.zeros(width), jnp.zeros((most + 1, size, width)).at[0].set(_unit(start))
    first = _Arnoldi(basis, jnp.zeros((most + 1, most, width)), zeros, Mode(zeros, start), jnp.ones(width, bool))
    _, last = lax.while_loop(lambda now: now[1].unfinished.any() & (now[0] < most), one_more, (jnp.array(0), first))
    return last.mode, ~last.unfinished


def _extended(
    old: _Arnoldi,
    last: Int[Array, ""],
    image: Rows,
    log_factor: PerLane,
    allowed: Callable[[PerLane], PerLane] | None = None,
) -> _Arnoldi:
    """Add the image of the `last` vector to the basis, and judge the best estimate that the basis then holds."""
    index, log_unit = jnp.arange(len(old.basis))[:, None], jnp.where(last == 0, log_factor, old.log_unit)
    rest, column = image * jnp.exp(log_factor - log_unit), jnp.zeros_like(old.hessenberg[:, 0])
    for _ in range(2):  # Twice is enough to keep the basis orthogonal.
        parts = jnp.sum(old.basis * rest, axis=1)
        rest, column = rest - jnp.sum(parts[:, None] * old.basis, axis=0), column + parts
    basis = jnp.where((index == last + 1)[:, None], _unit(rest), old.basis)
    column += (index == last + 1) * _length(rest)
    hessenberg = jnp.where(index[:-1] == last, column[:, None], old.hessenberg)

    log_radius, projection = dominant(hessenberg[:-1] * (index[:-1] <= last)[:, None])
    weights = _unit(projection[:, 0])  # The mode that the start itself turns into.
    residual = _length(rest) * jnp.abs(weights[last]) / jnp.exp(log_radius)
    condition = _length(_length(projection)) / jnp.abs(jnp.trace(projection))
    vector = jnp.abs(jnp.sum(weights[:, None] * basis[:-1], axis=0))
    if allowed is None:
        is_enough = (residual * condition < _ERROR) & (condition < _CONDITION)
    else:
        is_enough = residual * condition < allowed(log_unit + log_radius)
    unfinished = ~is_enough & jnp.isfinite(_length(image) + log_factor)
    return _Arnoldi(basis, hessenberg, log_unit, Mode(log_unit + log_radius, vector / vector.sum(0)), unfinished)


def _length(vector: Float[Array, " row *rest"]) -> Float[Array, " *rest"]:
    return jnp.sqrt(jnp.sum(vector**2, axis=0))


def _unit(vector: Rows) -> Rows:
    return vector / (_length(vector) + 1e-300)
