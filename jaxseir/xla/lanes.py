"""Batches laid out with their members, the lanes, along the last axis.

`vmap` puts a batch first, so a loop's state becomes (member, compartment) and XLA cannot vectorise it. On a CPU that
is twenty times slower than (compartment, member). So the engine's loops carry their lanes themselves, and `vmap` is
applied only to the model's own function inside them.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree

from jaxseir.arrays import Block, PerLane, Tree
from jaxseir.xla.compiling import Arguments, Result, broadcasting
from jaxseir.xla.devices import tuned_for_gpu
from jaxseir.xla.fusion import MOST_FUSED_ROWS
from jaxseir.xla.switches import PLAIN

Inputs = TypeVar("Inputs")

#: The lanes that a CPU steps together. They fit its first-level cache, where rows a power of two apart would collide.
CPU_WIDTH = 120
#: The lanes of a model that is too large to fuse, or stiff. They fill one vector, and more would be no faster for each.
_NARROW = 8
#: JAX keeps a batch of factorisations in one thread while its lanes times the cube of its order are at most this.
_NEVER_SHARED = 4000


def cpu_lanes(rows: int, *, implicit: bool = False) -> int:
    """Count the runs that a CPU steps together, for a model whose state has so many rows."""
    return CPU_WIDTH if rows <= MOST_FUSED_ROWS and not implicit else _NARROW


def across(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Map a function of one lane over all of them."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def across_sharing(function: Callable[..., Result]) -> Callable[..., Result]:
    """Act as `across`, where an array that has only one lane is shared by all."""

    def mapped(*arguments: PyTree) -> Result:
        leaves, tree = jax.tree.flatten(arguments)
        width = max(leaf.shape[-1] for leaf in leaves)
        axes = [-1 if leaf.shape[-1] == width else None for leaf in leaves]
        given = [leaf if axis else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]
        return jax.vmap(lambda *each: function(*jax.tree.unflatten(tree, each)), axes, -1)(*given)

    return mapped


def across_with_solves(function: Callable[..., Result], order: int) -> Callable[..., Result]:
    """Act as `across`, for a function that factorises matrices of this `order`.

    On a CPU, JAX shares a large batch of those among its threads, and blocks one of them until the rest are done. Once
    every thread is so blocked by a batch of its own, the process hangs. So such a batch goes one lane at a time.
    """

    def mapped(*arguments: PyTree) -> Result:
        if jax.tree.leaves(arguments)[0].shape[-1] * order**3 <= _NEVER_SHARED or tuned_for_gpu():
            return across(function)(*arguments)
        results = lax.map(lambda one: function(*one), jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), arguments))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)

    return mapped


def tile(tree: Tree, copies: int) -> Tree:
    """Repeat all the lanes `copies` times, one whole copy after another."""

    def repeated(a: Array) -> Array:
        *lead, width = a.shape
        return jnp.broadcast_to(a[..., None, :], (*lead, copies, width)).reshape(*lead, copies * width)

    return jax.tree.map(repeated, tree)


def untile(tree: Tree, copies: int) -> Tree:
    """Split tiled lanes into the two axes (copy, lane)."""
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], copies, a.shape[-1] // copies), tree)


def one_lane(tree: Tree) -> Tree:
    """Turn one member into a batch of one lane."""
    return jax.tree.map(lambda a: jnp.asarray(a)[..., None], tree)


def first_lane(tree: Tree) -> Tree:
    """Take the first member out of a batch."""
    return jax.tree.map(lambda a: a[..., 0], tree)


def add_up(blocks: Iterable[Block]) -> PerLane:
    """Sum some compartments in each lane, over their groups too."""
    first, *rest = (block if block.ndim == 1 else jnp.sum(block, axis=0) for block in blocks)
    return sum(rest, first)


def as_single(function: Callable[[Inputs], Result]) -> Callable[[Inputs], Result]:
    """Turn a function of lanes into a function of one member, which `vmap` turns back into a function of lanes."""

    def alone(inputs: Inputs) -> Result:
        return first_lane(function(one_lane(inputs)))

    if PLAIN:
        return alone
    single = jax.custom_batching.custom_vmap(alone)

    @single.def_vmap
    @broadcasting
    def batched(size: int, is_batched: PyTree, inputs: Inputs) -> tuple[Result, PyTree]:
        width = size if tuned_for_gpu() else min(size, CPU_WIDTH)
        members = jnp.minimum(jnp.arange(-(-size // width) * width), size - 1).reshape(-1, width)

        def block(chosen: Int[Array, " lane"]) -> Result:
            def lanes_of(a: Array, has_batch: bool) -> Array:
                return jnp.moveaxis(a[chosen], 0, -1) if has_batch else tile(one_lane(a), width)

            outputs = function(jax.tree.map(lanes_of, inputs, is_batched[0]))
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), outputs)

        outputs = jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:size], lax.map(block, members))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return single
