"""Compiled functions."""

import functools
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import jax

from jaxseir.arrays import under_transformation
from jaxseir.xla.devices import chosen_device
from jaxseir.xla.efforts import Effort
from jaxseir.xla.memory import Jitted
from jaxseir.xla.programs import CachedJit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


#: Every compiled call goes through one of these, so a benchmark that counts launches replaces this alone.
kept = functools.cache(CachedJit)


def jitted(function: Callable[..., Result], static: tuple[int, ...], effort: Effort) -> CachedJit[Result]:
    """Return the one compiled form of `function` for this effort and the chosen device. A trace cannot call it."""
    return kept(function, static, effort, chosen_device().platform)


class Compiled(Generic[Result]):
    """Acts as `jax.jit`, with the given effort. Under a transformation, the caller's own options apply instead.

    It takes a NumPy array wherever the function takes a JAX one.
    """

    def __init__(self, function: Callable[..., Result], static: tuple[int, ...], effort: Effort) -> None:
        functools.update_wrapper(self, function)
        self._kept = functools.partial(jitted, function, static, effort)
        self._nested = broadcasting(Jitted(function, static))

    def __call__(self, *arguments: object) -> Result:
        if under_transformation(arguments):
            return self._nested(*arguments)
        return self._kept()(*arguments)

    def prepare(self, *arguments: object) -> Result | None:
        """Get a call's program ready in the background; see `CachedJit.prepare`."""
        return self._kept().prepare(*arguments)


def compiled(
    function: Callable[..., Result], static: tuple[int, ...] = (), effort: Effort = "quick"
) -> Compiled[Result]:
    """Return `function` as a `Compiled` one. `static` lists the positions of the arguments that are not traced."""
    return Compiled(function, static, effort)


def broadcasting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let `function` broadcast lanes against rows, even in a program that has made rank promotion an error."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return wrapped
