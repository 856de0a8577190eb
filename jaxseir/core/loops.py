"""A loop whose count is traced, and that can be differentiated in reverse all the same."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jaxseir.arrays import Tree

Count = Int[Array, ""]

#: The passes whose states are stored at once. Those of a longer loop are computed again for each such stretch.
_STORED = 256


def reversible_loop(count: Count, body: Callable[[Count, Tree], Tree], first: Tree) -> Tree:
    """Act as `lax.fori_loop(0, count, body, first)`, with a first derivative in reverse mode only.

    Equinox's checkpointed loop does the same for any length, but takes several times as long to compile.
    """
    closed, constants = jax.closure_convert(body, count, first)
    return _loop(closed, count, first, constants)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _loop(body: Callable[..., Tree], count: Count, first: Tree, constants: list[Array]) -> Tree:
    return lax.fori_loop(0, count, lambda i, carry: body(i, carry, *constants), first)


def _forward(
    body: Callable[..., Tree], count: Count, first: Tree, constants: list[Array]
) -> tuple[Tree, tuple[Count, Tree, list[Array]]]:
    return _loop(body, count, first, constants), (count, first, constants)


def _backward(
    body: Callable[..., Tree], saved: tuple[Count, Tree, list[Array]], cotangent: Tree
) -> tuple[None, Tree, list[Array]]:
    count, first, constants = saved

    def store(i: Count, state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        carry, stored = state
        return body(i, carry, *constants), jax.tree.map(lambda a, new: a.at[i % _STORED].set(new), stored, carry)

    def stretch(number: Count, cotangents: tuple[Tree, list[Array]]) -> tuple[Tree, list[Array]]:
        end = count - number * _STORED
        stored = lax.fori_loop(0, end, store, (first, jax.tree.map(lambda a: jnp.zeros((_STORED, *a.shape)), first)))[1]

        def back(j: Count, cotangents: tuple[Tree, list[Array]]) -> tuple[Tree, list[Array]]:
            i = end - 1 - j
            carry = jax.tree.map(lambda a: a[i % _STORED], stored)
            earlier, *more = jax.vjp(functools.partial(body, i), carry, *constants)[1](cotangents[0])
            return earlier, [
                a if b.dtype == jax.dtypes.float0 else a + b for a, b in zip(cotangents[1], more, strict=True)
            ]

        return lax.fori_loop(0, jnp.minimum(end, _STORED), back, cotangents)

    last = cotangent, list(map(jnp.zeros_like, constants))
    of_first, of_constants = lax.fori_loop(0, -(-count // _STORED), stretch, last)
    return None, of_first, of_constants


_loop.defvjp(_forward, _backward)
