"""Relative accuracy at any depth of trough.

Far below one person the infected equations are linear, and their effect on everyone else is below rounding.
So the infected rows can be multiplied by a constant and stepped with the model's own equations, at no cost
in any stage. They are held between 2^-400 and 2^-200 of the population, and a count, `depth`, records the
factors of 2^200 applied. Powers of two round nothing. That band leaves room for a fall by e^430, or a rise
by e^100, between two renewals.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

BITS = 200
#: The natural logarithm of one unit of depth.
LOG_UNIT = BITS * math.log(2)


def along_rows(values: Any, y: Any) -> Any:
    """`values`, one for each row, shaped to broadcast over the lanes of `y`."""
    return values.reshape(values.shape + (1,) * (y.ndim - 1))


def total(y: Array, rows: np.ndarray) -> Array:
    """The sum of some rows, in a fixed order so that it does not depend on the width of a batch."""
    first, *rest = (y[i] for i in np.flatnonzero(rows))
    return sum(rest, first)


def sizes(y: Any, infected: np.ndarray) -> Any:
    """What errors are relative to: each compartment, but no less than a millionth of the infected, or of everyone."""
    y, mask = abs(y), along_rows(infected, y)
    return y + 1e-6 * (mask * total(y, infected) + ~mask * total(y, np.ones_like(infected))) + 1e-290


def renewal(y: Array, depth: Array, infected: np.ndarray) -> Array:
    """The change of depth, -1, 0 or 1, that moves the infected rows of `y` towards the band."""
    share = total(y, infected) / total(y, np.ones_like(infected))
    sink = (share > 0) & (share < 2.0 ** (-2 * BITS))
    rise = (depth > 0) & (share > 2.0**-BITS)
    return 1.0 * sink - 1.0 * rise


def factor(change: Array) -> Array:
    """2^(200 change), exactly, for a change up to 1."""
    result = jnp.zeros_like(change)
    for step in range(-5, 2):
        result = jnp.where(change == step, 2.0 ** (BITS * step), result)
    return result


def rescale(y: Array, change: Array, infected: np.ndarray) -> Array:
    return y * jnp.where(along_rows(infected, y), factor(change), 1.0)


def log10(stored: Array, depth: Array) -> Array:
    """log10 of the true value; minus infinity, with no NaN in a gradient, where that is 0."""
    empty = stored <= 0
    return jnp.where(empty, -jnp.inf, jnp.log10(jnp.where(empty, 1.0, stored)) - depth * (LOG_UNIT / math.log(10)))
