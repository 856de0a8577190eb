"""How hard XLA works on a function. For one scenario, compiling takes far longer than running."""

import functools
from typing import Literal

import jax

from jaxseir.errors import warn
from jaxseir.startup import LIBRARY_OPTION, jaxlib_version
from jaxseir.xla.switches import PLAIN

CompilerOptions = dict[str, bool | int | str]

#: "least" compiles in a third of the usual time, and suits what runs once. "quick" takes some 60%, and small arrays
#: run no slower. "full" suits batches. The last two are for fused steps: `fusion.fused_effort` chooses between them.
Effort = Literal["least", "quick", "full", "fused", "fused quickly"]

# No program uses the library that `startup` distrusts, even if JAX was started before jaxseir could say so.
_ALWAYS: CompilerOptions = {LIBRARY_OPTION: ""}
# This generator of code compiles in about half the time. It is gone from jaxlib 0.11.1 on, and nothing replaces it.
_OLDER_GENERATOR: CompilerOptions = {"xla_cpu_use_fusion_emitters": False} if jaxlib_version() < (0, 11, 1) else {}
# XLA keeps to vectors of 256 bits unless it is told otherwise, which costs a batch a third of its speed.
_WIDE_VECTORS: CompilerOptions = {"xla_cpu_prefer_vector_width": 512}
# This pass shares each step among threads, which costs several times the step itself.
_THREADING_PASS = "cpu-parallel-task-assigner"
# The algebraic simplifier would undo `fusion.fuse`.
_FUSED = _WIDE_VECTORS | {"xla_disable_hlo_passes": f"{_THREADING_PASS},algsimp"}
_CPU_OPTIONS: dict[Effort, CompilerOptions] = {
    "least": _OLDER_GENERATOR | {"xla_backend_optimization_level": 0},
    "quick": _OLDER_GENERATOR | {"xla_backend_optimization_level": 1},
    "full": _WIDE_VECTORS | {"xla_disable_hlo_passes": _THREADING_PASS},
    "fused": _FUSED,
    "fused quickly": _FUSED | _OLDER_GENERATOR,
}


def options(effort: Effort, platform: str) -> CompilerOptions:
    """Return the compiler options of an effort on this platform. Warn of any that this version of XLA refuses."""
    if platform != "cpu":
        return {}
    wanted = _ALWAYS if PLAIN else _ALWAYS | _CPU_OPTIONS[effort]
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        harm = "large sums may be wrong. Run `jaxseir doctor`" if name in _ALWAYS else "runs may be slower"
        warn(f"JAX {jax.__version__} refuses the compiler option {name}, which jaxseir relies on, so {harm}.")
        return False
    return True
