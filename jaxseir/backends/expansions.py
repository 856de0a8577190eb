"""Primitives that C lacks, or that XLA leaves to a library, as plain JAX functions of small arrays.

Each takes a primitive's operands and its parameters, and is translated in its place.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxseir.backends.scalars import CannotTranslateError

#: Jacobi's rotations converge quadratically, so that this many sweeps leave only rounding in a small matrix.
_SWEEPS = 10


def _integer_pow(x: Array, *, y: int) -> Array:
    if y < 2:
        return x if y == 1 else jnp.ones_like(x) if y == 0 else _integer_pow(1 / x, y=-y)
    half = _integer_pow(x, y=y // 2)
    return half * half * x if y % 2 else half * half


def _log1p(x: Array) -> Array:
    """What 1 + x loses to rounding is put back by the ratio of x to what is left of it."""
    total = 1 + x
    return jnp.where((total == 1) | jnp.isinf(x) & (x > 0), x, jnp.log(total) * (x / (total - 1)))


def _expm1(x: Array) -> Array:
    half = jnp.tanh(x / 2)
    return jnp.where(jnp.abs(x) < 1, 2 * half / (1 - half), jnp.exp(x) - 1)


def _first_extreme(extreme: Callable[..., Array], x: Array, *, axes: tuple[int], index_dtype: np.dtype) -> Array:
    is_extreme = (x == extreme(x, axes, keepdims=True)) | jnp.isnan(x)
    return jnp.min(jnp.where(is_extreme, lax.broadcasted_iota(index_dtype, x.shape, *axes), x.shape[axes[0]]), axes)


def _in_total_order(compare: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Compare as sorting does, with NaN last."""
    return jnp.where(jnp.isnan(a) | jnp.isnan(b), compare(jnp.isnan(a), jnp.isnan(b)), compare(a, b))


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    """Swap neighbours in turn, which is stable and needs no index that is unknown."""
    if num_keys != 1:
        raise CannotTranslateError("it sorts by several keys")
    rows = [list(jnp.moveaxis(x, dimension, 0)) for x in arrays]
    for turn in range(count := len(rows[0])):
        for i in range(turn % 2, count - 1, 2):
            swap = _in_total_order(jnp.less, rows[0][i + 1], rows[0][i])
            for row in rows:
                row[i : i + 2] = jnp.where(swap, row[i + 1], row[i]), jnp.where(swap, row[i], row[i + 1])
    return [jnp.stack(row, dimension) for row in rows]


@functools.partial(jnp.vectorize, signature="(n,m)->(n,m),(k),(n)")
def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting. It returns both factors in one matrix, the pivots and the order."""
    order, pivots = jnp.arange(len(matrix), dtype=np.int32), []
    for k in range(min(matrix.shape)):
        pivots.append(pivot := k + jnp.argmax(jnp.abs(matrix[k:, k])).astype(np.int32))
        matrix, order = (x.at[k].set(x[pivot]).at[pivot].set(x[k]) for x in (matrix, order))
        factors = matrix[k + 1 :, k] / jnp.where(matrix[k, k] == 0, 1, matrix[k, k])
        matrix = matrix.at[k + 1 :, k].set(factors).at[k + 1 :, k + 1 :].add(-jnp.outer(factors, matrix[k, k + 1 :]))
    return matrix, jnp.stack(pivots), order


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: object
) -> Array:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b, rows = b if left_side else b.mT, dict[int, Array]()
    for i in range(a.shape[-1])[:: 1 if lower else -1]:
        rest = b[..., i, :] - sum(a[..., i, j, None] * row for j, row in rows.items())
        rows[i] = rest if unit_diagonal else rest / a[..., i, i, None]
    return jnp.stack([rows[i] for i in sorted(rows)], -2 if left_side else -1)


def _svd(matrix: Array, *, compute_uv: bool, **_: object) -> tuple[Array, ...]:
    if matrix.shape[-1] != matrix.shape[-2]:
        raise CannotTranslateError("it takes the singular values of a matrix that is not square")
    return _by_rotations(matrix)[: 3 if compute_uv else 1]


@functools.partial(jnp.vectorize, signature="(n,n)->(n),(n,n),(n,n)")
def _by_rotations(matrix: Array) -> tuple[Array, Array, Array]:
    """Rotate the rows until they are orthogonal, as Hestenes does. Return the singular values, U, and V transposed.

    A row that ends as rounding has no direction, so its right singular vector is NaN. The left one is still right.
    """
    size = len(matrix)

    def sweep(_: Array, rows: list[Array]) -> list[Array]:
        for i, j in itertools.combinations(range(size), 2):
            a, b = rows[i][:size], rows[j][:size]
            spread = (b @ b - a @ a) / (2 * (a @ b))
            tangent = jnp.where(
                a @ b == 0, 0, jnp.where(spread < 0, -1, 1) / (jnp.abs(spread) + jnp.sqrt(1 + spread**2))
            )
            cosine = lax.rsqrt(1 + tangent**2)
            rows[i], rows[j] = cosine * (rows[i] - tangent * rows[j]), cosine * (tangent * rows[i] + rows[j])
        return rows

    both = jnp.stack(lax.fori_loop(0, _SWEEPS, sweep, list(jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))))
    both = both[jnp.argsort(-jnp.linalg.norm(both[:, :size], axis=1))]
    sizes = jnp.linalg.norm(both[:, :size], axis=1, keepdims=True)
    return sizes[:, 0], both[:, size:].T, both[:, :size] / jnp.where(sizes > 1e-14 * sizes[:1], sizes, jnp.nan)


def _of_operands(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "integer_pow": _integer_pow,
    "square": _of_operands(lambda x: x * x),
    "one_minus_square": _of_operands(lambda x: (1 - x) * (1 + x)),
    "rsqrt": _of_operands(lambda x: 1 / jnp.sqrt(x)),
    "logistic": _of_operands(lambda x: 1 / (1 + jnp.exp(-x))),
    "log1p": _of_operands(_log1p),
    "expm1": _of_operands(_expm1),
    "add_any": _of_operands(lax.add),
    "clamp": _of_operands(lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high)),
    "lt_to": functools.partial(_in_total_order, jnp.less),
    "le_to": functools.partial(_in_total_order, jnp.less_equal),
    "argmax": functools.partial(_first_extreme, jnp.max),
    "argmin": functools.partial(_first_extreme, jnp.min),
    "sort": _sort,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
    "svd": _svd,
}
