"""The dominant eigenvalue and eigenvectors of a matrix without negative entries.

They come from squaring the matrix again and again. That runs on any device and has derivatives of every order, which
a general eigensolver does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.xla import small_product

#: The error of log |M^k| / k is of the order of 1 / k, which for k = 2^48 is below rounding.
_SQUARINGS = 48


class Mode(NamedTuple):
    """The logarithm of the spectral radius, and the right eigenvector, whose entries add up to 1."""

    log_radius: Float[Array, " *lane"]
    vector: Float[Array, " row *lane"]


class Dominant(NamedTuple):
    """The logarithm of the spectral radius, and a multiple of the right eigenvector times the left one."""

    log_radius: Float[Array, " *lane"]
    projection: Float[Array, "row column *lane"]

    @property
    def mode(self) -> Mode:
        vector = jnp.sum(jnp.abs(self.projection), axis=1)
        return Mode(self.log_radius, vector / jnp.sum(vector, axis=0))


def dominant(matrix: Float[Array, "row column *lane"]) -> Dominant:
    """Return the dominant mode of one matrix, or of the matrix in each lane."""

    def square(count: Int[Array, ""], found: Dominant) -> Dominant:
        norm = jnp.sum(jnp.abs(found.projection), axis=(0, 1))
        power = found.projection / norm
        squared = small_product(power, power) if power.ndim == 2 else jnp.sum(power[:, :, None] * power[None], axis=1)
        return Dominant(found.log_radius + jnp.log(norm) / (1 << count), squared)

    return lax.fori_loop(0, _SQUARINGS, square, Dominant(jnp.zeros(matrix.shape[2:]), matrix))
