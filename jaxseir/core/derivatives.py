"""Reverse-mode derivatives of loops whose length is not known while tracing."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxseir.xla import broadcasting

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


def reversible(function: Callable[[Inputs], Outputs]) -> Callable[[Inputs], Outputs]:
    """Let a function of one pytree be differentiated in either mode, and to any order.

    JAX can differentiate a `while_loop` forwards only. The derivative given here is the forward-mode Jacobian, in just
    the inputs that are perturbed, times the tangent. That is a linear map, which JAX can transpose. With the dozen or
    so inputs of an epidemic model it is also cheaper than Diffrax's checkpointing, which has no forward mode.
    """

    @eqx.filter_custom_jvp
    def wrapped(inputs: Inputs) -> Outputs:
        return function(inputs)

    @wrapped.def_jvp
    @broadcasting
    def derivative(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Outputs, PyTree]:
        perturbed = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], tangents[0])
        varied, fixed = eqx.partition(primals[0], perturbed)
        flat, unravel = ravel_pytree(varied)

        def with_jacobian(parts: tuple[Float[Array, " input"], PyTree]) -> tuple[PyTree, Outputs]:
            def real_and_all(flat: Float[Array, " input"]) -> tuple[PyTree, Outputs]:
                outputs = function(eqx.combine(unravel(flat), parts[1]))
                return eqx.filter(outputs, eqx.is_inexact_array), outputs

            return jax.jacfwd(real_and_all, has_aux=True)(parts[0])

        jacobian, outputs = reversible(with_jacobian)((flat, fixed))
        direction = ravel_pytree(tangents[0])[0]
        return outputs, jax.tree.map(lambda block: jnp.tensordot(block, direction, 1), jacobian)

    return wrapped
