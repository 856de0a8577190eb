"""Functions that decide on the host what to compute next, and so cannot run under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import concrete_or_error

from jaxseir.arrays import Tree, under_transformation
from jaxseir.errors import InputError

Verb = TypeVar("Verb", bound=Callable[..., Any])


def untraceable(instead: str) -> Callable[[Verb], Verb]:
    """Let a function refuse to be traced, and name what to use `instead`."""

    def refusing(verb: Verb) -> Verb:
        @functools.wraps(verb)
        def checked(*arguments: object, **keywords: object) -> object:
            if under_transformation(()):
                raise InputError(f"{verb.__name__} cannot run under jit, vmap or grad. Use {instead}, which can.")
            return verb(*arguments, **keywords)

        return cast(Verb, checked)

    return refusing


def known_values(tree: Tree, verb: str, instead: str) -> Tree:
    """Return the values at which `grad` or `jvp` is taking a derivative. Under `jit` or `vmap` there are none."""
    try:
        return jax.tree.map(lambda leaf: np.asarray(concrete_or_error(None, leaf)), tree)
    except jax.errors.ConcretizationTypeError:
        raise InputError(
            f"{verb} needs known values, so it cannot run under jit or vmap. Use {instead}, which can."
        ) from None
