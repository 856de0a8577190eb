"""Compile quickly. A design runs for seconds, so compiling is most of its time."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# These cut the time to compile to a third, and the kernels run no slower. Not every version of XLA has them all.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def quick_jit(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` with the options above, for calls from the host. They are looked up at the first call."""
    compiled = functools.cache(lambda: jax.jit(function, static_argnums=static, compiler_options=_known()))
    return lambda *arguments: compiled()(*arguments)


@functools.cache
def _known() -> dict[str, Any]:
    known = {}
    for name, value in _QUICK.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
        known[name] = value
    return known
