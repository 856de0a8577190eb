"""Reverse-mode derivatives of loops whose length is not known when tracing."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxseir.solve.compiling import broadcasting


def reversible(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let a function of one pytree, with float outputs, be differentiated in either mode and to any order.

    JAX can differentiate a `while_loop` forwards only. The derivative given here is the forward-mode
    Jacobian, in just the inputs being perturbed, times the tangent: a linear map that JAX can transpose.
    With the dozen or so inputs of an epidemic model that is cheaper than checkpointing, too.
    """

    @eqx.filter_custom_jvp
    def wrapped(inputs: Any) -> Any:
        return function(inputs)

    @wrapped.def_jvp
    @broadcasting
    def derivative(primals: Any, tangents: Any) -> Any:
        moving = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], tangents[0])
        varied, fixed = eqx.partition(primals[0], moving)
        flat, unravel = ravel_pytree(varied)

        def with_jacobian(parts: Any) -> Any:
            def twice(flat: Any) -> Any:
                return (function(eqx.combine(unravel(flat), parts[1])),) * 2

            return jax.jacfwd(twice, has_aux=True)(parts[0])

        jacobian, outputs = reversible(with_jacobian)((flat, fixed))
        direction = ravel_pytree(tangents[0])[0]
        return outputs, jax.tree.map(lambda block: jnp.tensordot(block, direction, 1), jacobian)

    return wrapped
