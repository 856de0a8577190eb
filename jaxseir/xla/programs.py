"""`jax.jit`, with each program kept whole, so that a later process neither traces nor compiles it.

A program is looked up by the `identity` of its function and arguments. Where that is unknown, the function is traced,
and the program is looked up by the digest of its trace, which still saves compiling it.

What is kept is machine code. `jax.export` keeps only the trace, and would need JAX's own cache as well. That is about
as quick (benchmarks/programs.py). But that cache is one setting for a user's whole process, never replaces an entry
that is damaged, and runs machine code without asking who could have written it.
"""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxseir.xla import background, cache, efforts, identity
from jaxseir.xla.devices import chosen_device, placed_on
from jaxseir.xla.efforts import Effort
from jaxseir.xla.memory import Call, Jitted, Memo
from jaxseir.xla.traces import CANNOT_KEEP, Entry, flattened

Result = TypeVar("Result")
#: Under any of these settings of JAX, a user wants to watch its own `jit` at work.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class _Program(NamedTuple):
    """Machine code from a list of arrays to a list of arrays, with the pytree and the shapes of the second list.

    The code is compiled or loaded in the background. It is None if what was kept cannot be loaded.
    """

    code: "Future[Compiled | None]"
    outputs: PyTreeDef
    shapes: list[jax.ShapeDtypeStruct]


class CachedJit(Generic[Result]):
    """Acts as `jax.jit(function)` does outside any trace, and lets the function broadcast lanes against rows."""

    def __init__(self, function: Callable[..., Result], static: tuple[int, ...], effort: Effort, platform: str) -> None:
        self._function, self._static, self._effort, self._platform = function, static, effort, platform
        self._programs = Memo[_Program]()
        self._whole = cache.keeps_programs(platform)

    def __call__(self, *arguments: object) -> Result:
        if self._is_plain():
            with placed_on(chosen_device()), jax.numpy_rank_promotion("allow"):
                return self._jit(*arguments)
        call = Call.of(arguments, self._static)
        program = self._program(call)
        while (code := background.result(program.code)) is None:
            program = self._program(call, afresh=True)
        return program.outputs.unflatten(code(*call.leaves))

    def bound(self, *leading: object) -> Callable[..., Result]:
        """Return the function of the remaining arguments, which must be arrays, for use within one computation.

        The `leading` arguments are flattened and checked once for each shape of the rest, which halves a short call.
        """
        found: dict[object, tuple[Compiled, PyTreeDef, list[object]]] = {}

        def call(*arrays: np.ndarray) -> Result:
            if (key := tuple(map(_kind, arrays))) in found:
                code, outputs, leaves = found[key]
                return outputs.unflatten(code(*leaves, *arrays))
            result = self(*leading, *arrays)
            if not self._is_plain():
                program = self._program(whole := Call.of((*leading, *arrays), self._static))
                if (made := background.result(program.code)) is not None:
                    found[key] = made, program.outputs, whole.leaves[: -len(arrays)]
            return result

        return call

    def prepare(self, *arguments: object) -> Result | None:
        """Begin to compile or load a call's program, and return the shapes of its result without waiting.

        Any array among the arguments may be given by its shape. Where JAX's own `jit` is used, it returns None.
        """
        if self._is_plain():
            return None
        program = self._program(Call.of(arguments, self._static))
        return program.outputs.unflatten(program.shapes)

    def _is_plain(self) -> bool:
        return not self._whole or any(getattr(jax.config, name) for name in _DEBUGGING)

    @functools.cached_property
    def _jit(self) -> Callable[..., Result]:
        return Jitted(self._function, self._static, efforts.options(self._effort, self._platform))

    def _program(self, call: Call, *, afresh: bool = False) -> _Program:
        def find(describe: identity.Describer, description: str) -> _Program:
            with placed_on(chosen_device()):
                return self._find(call, describe, description, afresh)

        return self._programs.get(call, tuple(map(_kind, call.leaves)), find, afresh=afresh)

    def _find(self, call: Call, describe: identity.Describer, description: str, afresh: bool) -> _Program:
        if (folder := cache.folder()) is None:
            return self._compiled(*self._traced(call), None)
        common = f"{identity.environment()} {self._effort} {[repr(jax.typeof(leaf)) for leaf in call.leaves]}"
        entry = Entry(folder, f"{common} {describe((self._function, self._static))} {description}", describe.models)
        if describe.complete and not afresh and (program := _load(entry)):
            return program

        lowered, outputs = self._traced(call)
        if not (digest := identity.trace_digest(lowered)).complete:
            return self._compiled(lowered, outputs, None)
        if not describe.complete:
            entry = entry._replace(key=f"{common} {digest.text}")
            if not afresh and (program := _load(entry)):
                return program._replace(outputs=outputs)
        stored = outputs if describe.complete else jax.tree.structure(None)
        return self._compiled(lowered, outputs, functools.partial(_store, entry, stored, "lapack" in lowered.as_text()))

    def _traced(self, call: Call) -> tuple[Lowered, PyTreeDef]:
        flat, outputs = flattened(self._function, self._static, call)
        options = efforts.options(self._effort, self._platform)
        # Were unused arguments dropped, the trace would not say which of them the program reads.
        with jax.numpy_rank_promotion("allow"):
            return jax.jit(flat, compiler_options=options, keep_unused=True).lower(*call.leaves), outputs[0]

    def _compiled(self, lowered: Lowered, outputs: PyTreeDef, store: Callable[[Compiled], None] | None) -> _Program:
        def compile_and_store() -> Compiled | None:
            code = lowered.compile()
            if store is not None:
                store(code)
            return code

        return _Program(background.begin(compile_and_store), outputs, _shapes(lowered))


def _store(entry: Entry, outputs: PyTreeDef, uses_lapack: bool, code: Compiled) -> None:
    with contextlib.suppress(*CANNOT_KEEP):
        entry.store((uses_lapack, serialize_executable.serialize(code), _shapes(code)), outputs)


def _load(entry: Entry) -> _Program | None:
    if (found := entry.load()) is None:
        return None
    (uses_lapack, executable, shapes), outputs = found

    def deserialise() -> Compiled | None:
        with contextlib.suppress(*CANNOT_KEEP):
            code, inputs, outputs = executable
            return serialize_executable.deserialize_and_load(code, inputs, outputs, backend="cpu")
        return None

    program = _Program(background.begin(deserialise), outputs, shapes)
    if uses_lapack:
        _start_lapack()
    return program


def _kind(leaf: object) -> object:
    """Tell apart the arguments that need different programs. `jax.typeof` would take longer than a short call."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype, leaf.weak_type
    return type(leaf)


def _shapes(stage: Lowered | Compiled) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in stage.out_info]


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A program that runs before that would crash."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
