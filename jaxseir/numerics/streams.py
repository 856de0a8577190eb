"""Uniform random numbers that are a pure function of a position in one long sequence.

The generator is SplitMix64 (Steele, Lea and Flood 2014), which passes the BigCrush tests. Any of its numbers takes two
multiplications, wherever it lies, so a batch can draw in any order. JAX's own Threefry is far slower on a CPU.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, UInt64

from jaxseir.arrays import Value

Word = UInt64[Array, "*any"]

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))


def ahead(position: Word, count: Value | int) -> Word:
    """Return the position that is `count` numbers further on."""
    return position + jnp.asarray(count, jnp.uint64) * _STRIDE


def word(position: Word) -> Word:
    """Return the 64 random bits at a position. They also serve as the first position of a stream of their own."""
    for shift, multiplier in _MIXERS:
        position = (position ^ (position >> shift)) * multiplier
    return position ^ (position >> 31)


def tail(position: Word) -> Float32[Array, "*any"]:
    """Return the uniform number at a position, as a `quantiles.Tail`. It is the middle of one of 2^32 equal parts."""
    return ((word(position) >> 32).astype(jnp.uint32).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-32
