"""How hard XLA works on a function. For one scenario, compiling takes far longer than running."""

import functools
from collections.abc import Callable
from typing import Literal, ParamSpec, TypeVar

import jax

from jaxseir.arrays import traced
from jaxseir.xla.plain import PLAIN
from jaxseir.xla.programs import CompilerOptions, Kept

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: "least" compiles in a third of the usual time, and suits what runs once. "quick" takes some 60%, and small arrays
#: run no slower. "full" suits batches. The last two are for fused steps: `fusion.fused_effort` chooses between them.
Effort = Literal["least", "quick", "full", "fused", "fused quickly"]

_OLDER_GENERATOR: CompilerOptions = {"xla_cpu_use_fusion_emitters": False}
_FEWER_PASSES: CompilerOptions = _OLDER_GENERATOR | {"xla_llvm_disable_expensive_passes": True}
# XLA keeps to vectors of 256 bits unless it is told otherwise, which costs a batch a third of its speed.
_WIDE_VECTORS: CompilerOptions = {"xla_cpu_prefer_vector_width": 512}
# This pass shares each step among threads, which costs several times the step itself.
_THREADING_PASS = "cpu-parallel-task-assigner"
# The algebraic simplifier would undo `fusion.fuse`.
_FUSED = _WIDE_VECTORS | {"xla_disable_hlo_passes": f"{_THREADING_PASS},algsimp"}
_CPU_OPTIONS: dict[Effort, CompilerOptions] = {
    "least": _FEWER_PASSES | {"xla_backend_optimization_level": 0},
    "quick": _FEWER_PASSES | {"xla_backend_optimization_level": 1},
    "full": _WIDE_VECTORS | {"xla_disable_hlo_passes": _THREADING_PASS},
    "fused": _FUSED,
    "fused quickly": _FUSED | _OLDER_GENERATOR,
}


def options(effort: Effort, platform: str) -> CompilerOptions:
    """Return those compiler options of an effort that this platform and this version of XLA have."""
    if PLAIN or platform != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS[effort].items() if _is_known(name, value)}


@functools.cache
def jitted(
    function: Callable[Arguments, Result], static: tuple[int, ...], effort: Effort, platform: str
) -> Callable[Arguments, Result]:
    """Return the one compiled form of `function` for this effort and platform. It cannot be called while tracing."""
    return broadcasting(Kept(function, static, options(effort, platform)))


def compiled(
    function: Callable[..., Result], static: tuple[int, ...] = (), effort: Effort = "quick"
) -> Callable[..., Result]:
    """Act as `jax.jit`, with the given effort. Under a transformation, the caller's own options apply instead.

    The result takes a NumPy array wherever the function takes a JAX one.
    """
    nested = broadcasting(jax.jit(function, static_argnums=static))

    @functools.wraps(function)
    def call(*arguments: object, **keywords: object) -> Result:
        # Within jit even a constant comes back traced, which shows a trace that the arguments do not.
        if traced((arguments, jax.device_put(0.0))):
            return nested(*arguments, **keywords)
        return jitted(function, static, effort, jax.default_backend())(*arguments, **keywords)

    return call


def broadcasting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let `function` broadcast lanes against rows, even in a program that has made rank promotion an error."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return wrapped


@functools.cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
