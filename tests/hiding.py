"""Ways to write `matrix @ x`, each of which puts the matrix in another part of a trace."""

import jax
import jax.numpy as jnp
from jax import lax


def _own_rule(matrix, product):
    function = jax.custom_jvp(product)
    function.defjvp(lambda at, along: (function(*at), matrix @ along[0]))
    return function


def _called_back(matrix):
    def product(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(matrix.dot, shape, x, vmap_method="sequential")

    return _own_rule(jnp.eye(len(matrix)), product)


HIDING_PLACES = {
    "closure": lambda matrix: lambda x: matrix @ x,
    "JAX array": lambda matrix: jnp.asarray(matrix).__matmul__,
    "jit": lambda matrix: jax.jit(lambda x: jax.jit(lambda z: matrix @ z)(x)),
    "scan": lambda matrix: lambda x: lax.scan(lambda z, _: (matrix @ z, None), x, length=1)[0],
    "cond": lambda matrix: lambda x: lax.cond(x[0] >= 0, lambda: matrix @ x, lambda: x),
    "checkpoint": lambda matrix: jax.checkpoint(lambda x: matrix @ x),
    "custom_jvp": lambda matrix: _own_rule(matrix, lambda x: matrix @ x),
    "callback": _called_back,
}
