"""Batches laid out with their members, the lanes, along the last axis.

`vmap` puts a batch first, so a loop's state becomes (point, compartment) and XLA cannot vectorise it: on a
CPU that is twenty times slower than (compartment, point). So the loops of the analyses carry their lanes
themselves, and `vmap` is applied to the model's own function inside them.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.solve.compiling import broadcasting

#: Lanes that a CPU steps together. It fits the first-level cache, and rows a power of two apart would collide there.
CPU_WIDTH = 120


def across(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of one lane over all of them."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def tile(tree: Any, copies: int) -> Any:
    """All the lanes, `copies` times over."""
    return jax.tree.map(
        lambda a: jnp.broadcast_to(a[..., None, :], (*a.shape[:-1], copies, a.shape[-1])).reshape(
            *a.shape[:-1], copies * a.shape[-1]
        ),
        tree,
    )


def untile(tree: Any, copies: int) -> Any:
    """Split tiled lanes into two axes: (copy, lane)."""
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], copies, a.shape[-1] // copies), tree)


def one_lane(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a)[..., None], tree)


def first_lane(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[..., 0], tree)


def add_up(blocks: Iterable[Array]) -> Array:
    """Each lane's sum over compartments, with or without groups."""
    first, *rest = (block if block.ndim == 1 else jnp.sum(block, axis=0) for block in blocks)
    return sum(rest, first)


def as_single(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Turn a function of lanes into one of a single member, which `vmap` turns back into lanes."""

    @jax.custom_batching.custom_vmap
    def single(inputs: Any) -> Any:
        return first_lane(function(one_lane(inputs)))

    @single.def_vmap
    @broadcasting
    def batched(size: int, is_batched: Any, inputs: Any) -> Any:
        width = min(size, CPU_WIDTH) if jax.default_backend() == "cpu" else size
        members = jnp.minimum(jnp.arange(-(-size // width) * width), size - 1).reshape(-1, width)

        def block(chosen: Array) -> Any:
            def lanes_of(a: Array, has_batch: bool) -> Array:
                return jnp.moveaxis(a[chosen], 0, -1) if has_batch else tile(one_lane(a), width)

            return jax.tree.map(
                lambda a: jnp.moveaxis(a, -1, 0), function(jax.tree.map(lanes_of, inputs, is_batched[0]))
            )

        outputs = jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:size], lax.map(block, members))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return single
