"""The dominant eigenvalue and eigenvectors of a matrix without negative entries.

They come from squaring the matrix again and again. That runs on any device and has derivatives of every order, which
a general eigensolver does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.xla import small_product

#: The error of log |M^k| / k is of the order of 1 / k, which for k = 2^48 is below rounding.
_SQUARINGS = 48
#: Past this order, the matrices of a batch are multiplied one by one, and not lane beside lane.
_SMALL_ORDER = 12
#: An iteration that needs more products than this has two eigenvalues so close that either will do.
_MOST_PRODUCTS = 20_000


class Mode(NamedTuple):
    """The logarithm of the spectral radius, and the right eigenvector, whose entries add up to 1."""

    log_radius: Float[Array, " *lane"]
    vector: Float[Array, " row *lane"]


class Dominant(NamedTuple):
    """The logarithm of the spectral radius, and a multiple of the right eigenvector times the left one."""

    log_radius: Float[Array, " *lane"]
    projection: Float[Array, "row column *lane"]


def dominant(matrix: Float[Array, "row column *lane"]) -> Dominant:
    """Return the dominant mode of one matrix, or of the matrix in each lane."""

    def square(count: Int[Array, ""], found: Dominant) -> Dominant:
        norm = jnp.sum(jnp.abs(found.projection), axis=(0, 1))
        power = found.projection / norm
        return Dominant(found.log_radius + jnp.log(norm) / (1 << count), _squared(power))

    return lax.fori_loop(0, _SQUARINGS, square, Dominant(jnp.zeros(matrix.shape[2:]), matrix))


def stays(moves: Float[Array, "row row"], chosen: np.ndarray) -> Float[Array, "row chosen"]:
    """Return the time that is spent in each row after entering each of the `chosen` ones.

    Minus `moves` is an M-matrix, so it is eliminated without pivoting. That spares a batch LAPACK, in which it can
    hang; see `xla.lanes.across_with_solves`. A row that nothing leaves counts for nothing.
    """

    def eliminate(row: Int[Array, ""], table: Array) -> Array:
        pivot = table[row, row]
        scaled = jnp.where(pivot == 0, 0, table[row] / jnp.where(pivot == 0, 1, pivot))
        return (table - jnp.outer(table[:, row], scaled)).at[row].set(scaled)

    size = len(moves)
    return lax.fori_loop(0, size, eliminate, jnp.hstack([-moves, np.eye(size)[:, chosen]]))[:, size:]


def offspring(new: Float[Array, "chosen row"], moves: Float[Array, "row row"], chosen: np.ndarray) -> Float[Array, ""]:
    """Return the spectral radius of the next-generation matrix, where `new` cases enter only the `chosen` rows."""
    is_zero = jnp.all((matrix := small_product(new, stays(moves, chosen))) == 0)
    return jnp.where(is_zero, 0, jnp.exp(dominant(matrix + is_zero).log_radius))


def by_iteration(times: Callable[[Array], Array], guess: Float[Array, " row"]) -> Mode:
    """Return the mode of a matrix from its products alone, without derivatives. A good `guess` needs a dozen of them.

    Each product is mixed with the vector before it, since hosts and vectors would otherwise take turns for ever.
    """

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        vector, count = state[0], state[3]
        radius = jnp.sum(image := jnp.abs(times(vector)))
        image = jnp.where(radius > 0, image / radius, vector)
        return (3 * image + vector) / 4, radius, jnp.sum(jnp.abs(image - vector)), count + 1

    # The even part lets a strain be seen that the guess leaves out.
    first = 0.999 * guess + 0.001 / len(guess), jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    vector, radius, *_ = lax.while_loop(lambda state: (state[2] > 1e-7) & (state[3] < _MOST_PRODUCTS), step, first)
    return Mode(jnp.log(radius), vector)


def of_scaled_columns(columns: Float[Array, "row column lane"], logs: Float[Array, "column lane"]) -> Mode:
    """Return the mode of the matrix that has each of these columns times the exponential of its log."""
    largest = lax.stop_gradient(jnp.max(logs, axis=0))
    log_radius, projection = dominant(columns * jnp.exp(logs - largest))
    vector = jnp.sum(jnp.abs(projection), axis=1)
    return Mode(largest + log_radius, vector / jnp.sum(vector, axis=0))


def _squared(matrix: Float[Array, "row column *lane"]) -> Float[Array, "row column *lane"]:
    if matrix.ndim == 2:
        return small_product(matrix, matrix)
    if len(matrix) > _SMALL_ORDER:
        return jnp.einsum("ijl,jkl->ikl", matrix, matrix)
    return jnp.sum(matrix[:, :, None] * matrix[None], axis=1)
