"""A user's pytree, such as a neural network, as one vector of weights and a skeleton that holds the rest of it.

As a vector it is a value like any other of a scenario: a PATH names it, a file holds it, and a fit can free it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxseir.arrays import Value, traced


class _Weights(NamedTuple):
    """The place of an array of real numbers."""

    shape: tuple[int, ...]


class _Fixed(NamedTuple):
    """An array of integers or truth values, in a form that can be hashed."""

    shape: tuple[int, ...]
    dtype: str
    items: tuple[object, ...]


@dataclass(frozen=True)
class Skeleton:
    """All of a pytree but its weights. Two are equal if their pytrees differ only in the weights' values."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[object, ...]

    @classmethod
    def of(cls, tree: PyTree, *, numbers: bool) -> tuple["Skeleton", Value]:
        """Split a pytree. Its real arrays are weights, and with `numbers` so are its plain Python numbers."""
        leaves, structure = jax.tree.flatten(tree)
        kept, weights = list[object](), [np.zeros(0)]
        for leaf in leaves:
            is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
            if jnp.issubdtype(leaf.dtype, jnp.floating) if is_array else numbers and type(leaf) in (int, float):
                kept.append(_Weights(np.shape(leaf)))
                weights.append(leaf.ravel() if traced(leaf) else np.ravel(np.asarray(leaf)))
            elif is_array:
                kept.append(_Fixed(leaf.shape, str(leaf.dtype), tuple(np.asarray(leaf).ravel().tolist())))
            else:
                kept.append(leaf)
        return cls(structure, tuple(kept)), (jnp if traced(weights) else np).concatenate(weights)

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(math.prod(leaf.shape) for leaf in self.leaves if isinstance(leaf, _Weights))

    def difference_from(self, default: "Skeleton") -> str:
        """Say how this pytree differs from the `default`, in words that follow its name."""
        if self.size != default.size:
            return f"has {self.size} numbers, where its default has {default.size}"
        for own, other in zip(self.leaves, default.leaves, strict=False):
            if own != other:
                own, other = (getattr(each, "__name__", getattr(each, "shape", each)) for each in (own, other))
                return f"has {own!s:.80} where its default has {other!s:.80}"
        return "has other containers or static fields than its default"

    def filled(self, weights: Value | None) -> PyTree:
        """Return the pytree that has these weights."""
        leaves, first = list[object](), 0
        for leaf in self.leaves:
            if isinstance(leaf, _Weights):
                assert weights is not None
                leaves.append(weights[first : (first := first + math.prod(leaf.shape))].reshape(leaf.shape))
            else:
                leaves.append(
                    np.array(leaf.items, leaf.dtype).reshape(leaf.shape) if isinstance(leaf, _Fixed) else leaf
                )
        return self.structure.unflatten(leaves)


def closure_as_pytree(function: Callable[..., Array], *examples: PyTree) -> jax.tree_util.Partial:
    """Return a function of such arguments as a pytree, whose leaves are the arrays that it closes over.

    A rule for a derivative sees only its arguments, so a traced value must not stay hidden in a closure.
    """
    program = jax.make_jaxpr(function)(*examples)
    jaxpr = program.jaxpr

    def evaluate(constants: list[Array], *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)[0]

    return jax.tree_util.Partial(evaluate, list(program.consts))
