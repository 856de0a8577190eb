"""Logarithms and powers in plain arithmetic.

XLA calls the C library for these, one number at a time, which makes a step thirty times dearer. The forms here
vectorise. They agree with the library to a few units in the last place, times the size of the exponent in a power.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxseir.arrays import Value, traced

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
#: The series of artanh(s) / s in s^2. For a mantissa within a factor of root 2 of 1, later terms are below rounding.
_SERIES = [1 / (2 * k + 1) for k in range(10)]


def log(x: Value) -> Array:
    """Return the natural logarithm of some float64 numbers."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    s = read_once((mantissa - 1) / (mantissa + 1))
    terms: list[Array | float] = list(_SERIES)
    square = s * s
    while len(terms) > 1:  # Estrin's scheme, whose products do not wait for one another as Horner's do.
        pairs = [a + b * square for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, square = pairs + terms[2 * len(pairs) :], square * square
    ordinary = exponent.astype(np.int32).astype(np.float64) * math.log(2) + 2 * s * terms[0]
    return jnp.where((x > 0) & (x < np.inf), ordinary, jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan)))


def log1p(x: Value) -> Array:
    """Return log(1 + x). What the sum loses to rounding is put back to first order."""
    total = jnp.add(1, x)
    lost = jnp.where(jnp.abs(x) < 0.5, x - (total - 1), 0.0)
    return log(total) + read_once(lost / jnp.maximum(total, 0.5))


def power(x: Value, y: Value) -> Array:
    """Return x^y. As in the C library, a negative number has only whole powers."""
    y = y.astype(np.float64)
    size = read_once(jnp.exp(y * log(jnp.abs(x))))
    xp = jnp if traced(y) else np
    sign = xp.where(xp.floor(y) == y, 1 - 2 * (y - 2 * xp.floor(y / 2)), np.nan)
    return jnp.where(y == 0, 1.0, jnp.where(x < 0, sign * size, size))


def read_once(value: Array) -> Array:
    """Return the same number, from a cheap operation that XLA may repeat and that leaves no machine code.

    XLA ends a loop at a costly operation whose result has two readers. This gives it one.
    """
    return lax.neg(lax.neg(value))
