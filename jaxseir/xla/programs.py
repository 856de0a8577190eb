"""`jax.jit`, with each program kept whole, so that a later process neither traces nor compiles it.

A program is looked up by the `identity` of its function and arguments. Where that is unknown, the function is traced,
and the program is looked up by the text of its trace, which still saves compiling it.

What is kept is machine code. `jax.export` keeps only the trace, so each process would still compile it, or need JAX's
own cache as well; docs/performance.md compares the two.
"""

import contextlib
import functools
import io
import pickle
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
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

Result = TypeVar("Result")
#: Under any of these settings of JAX, a user wants to watch its own `jit` at work.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class _Call(NamedTuple):
    """The static arguments of a call, and all the others as one flattened pytree."""

    fixed: tuple[object, ...]
    inputs: PyTreeDef
    leaves: list[object]


class _Program(NamedTuple):
    """Machine code from a list of arrays to a list of arrays, with the pytree and the shapes of the second list.

    The code is compiled or loaded in the background. It is None if what was kept cannot be loaded.
    """

    code: "Future[Compiled | None]"
    outputs: PyTreeDef
    shapes: list[jax.ShapeDtypeStruct]


class Kept(Generic[Result]):
    """Acts as `jax.jit(function)` does outside any trace, and lets the function broadcast lanes against rows."""

    def __init__(self, function: Callable[..., Result], static: tuple[int, ...], effort: Effort, platform: str) -> None:
        self._function, self._static, self._effort, self._platform = function, static, effort, platform
        self._programs: dict[Hashable, _Program] = {}
        self._lock = threading.Lock()
        self._whole = cache.keeps_programs(platform)

    def __call__(self, *arguments: object) -> Result:
        if self._is_plain():
            with placed_on(chosen_device()), jax.numpy_rank_promotion("allow"):
                return self._jit(*arguments)
        call = self._flattened(arguments)
        program = self._program(call)
        while (code := background.result(program.code)) is None:
            program = self._program(call, afresh=True)
        return program.outputs.unflatten(code(*call.leaves))

    def prepare(self, *arguments: object) -> Result | None:
        """Begin to compile or load a call's program, and return the shapes of its result without waiting.

        Any array among the arguments may be given by its shape. Where JAX's own `jit` is used, it returns None.
        """
        if self._is_plain():
            return None
        program = self._program(self._flattened(arguments))
        return program.outputs.unflatten(program.shapes)

    def _is_plain(self) -> bool:
        return not self._whole or any(getattr(jax.config, name) for name in _DEBUGGING)

    @functools.cached_property
    def _jit(self) -> Callable[..., Result]:
        options = efforts.options(self._effort, self._platform)
        return jax.jit(self._function, static_argnums=self._static, compiler_options=options)

    def _flattened(self, arguments: tuple[object, ...]) -> _Call:
        leaves, inputs = jax.tree.flatten([a for i, a in enumerate(arguments) if i not in self._static])
        return _Call(tuple(arguments[i] for i in self._static), inputs, leaves)

    def _program(self, call: _Call, *, afresh: bool = False) -> _Program:
        key = call.fixed, call.inputs, tuple(map(_kind, call.leaves))
        if not afresh and (program := self._programs.get(key)) is not None:
            return program
        with self._lock, placed_on(chosen_device()):  # Threads that need the same program wait for one trace.
            if afresh or key not in self._programs:
                self._programs[key] = self._find(call, afresh)
            return self._programs[key]

    def _find(self, call: _Call, afresh: bool) -> _Program:
        folder, describe, key = cache.folder(), identity.Describer(), None
        if folder is None:
            return self._compiled(*self._traced(call), None)
        environment, types = f"{identity.environment()} {self._effort}", [repr(jax.typeof(a)) for a in call.leaves]
        with contextlib.suppress(Exception):  # Whatever cannot be described is traced, which shows any real fault.
            key = environment + describe((self._function, self._static, call.fixed, call.inputs.unflatten(types)))
        models = {text: model for model, text in describe.models.values()}
        if key and not afresh and (program := _Entry(folder, key, models).load()):
            return program

        lowered, outputs = self._traced(call)
        if "callback" in (text := lowered.as_text()):  # It calls Python at an address in this process.
            return self._compiled(lowered, outputs, None)
        entry = _Entry(folder, key or f"{environment} {types} {text}", models)
        if key is None and not afresh and (program := entry.load()):
            return program._replace(outputs=outputs)
        stored = outputs if key else jax.tree.structure(None)
        return self._compiled(lowered, outputs, functools.partial(entry.store, stored, "lapack" in text))

    def _traced(self, call: _Call) -> tuple[Lowered, PyTreeDef]:
        outputs: list[PyTreeDef] = []

        def flat(*leaves: object) -> list[jax.Array]:
            arguments = call.inputs.unflatten(leaves)
            for i, value in sorted(zip(self._static, call.fixed, strict=True)):
                arguments.insert(i, value)
            found, tree = jax.tree.flatten(self._function(*arguments))
            outputs.append(tree)
            # Their shapes, as `prepare` returns them, cannot say that a type is weak.
            return [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in found]

        flat.__name__ = flat.__qualname__ = getattr(self._function, "__name__", "program")
        options = efforts.options(self._effort, self._platform)
        # Were unused arguments dropped, the text would not say which of them the program reads.
        with jax.numpy_rank_promotion("allow"):
            return jax.jit(flat, compiler_options=options, keep_unused=True).lower(*call.leaves), outputs[0]

    def _compiled(self, lowered: Lowered, outputs: PyTreeDef, store: Callable[[Compiled], None] | None) -> _Program:
        def compile_and_store() -> Compiled | None:
            code = lowered.compile()
            if store is not None:
                store(code)
            return code

        return _Program(background.begin(compile_and_store), outputs, _shapes(lowered))


class _Entry(NamedTuple):
    """One program's place in the cache. Its outputs may hold `models`, which are stored by their fingerprints."""

    folder: Path
    key: str
    models: dict[str, object]

    def store(self, outputs: PyTreeDef, uses_lapack: bool, code: Compiled) -> None:
        models = self.models

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: object) -> str | None:
                return next((text for text, model in models.items() if model is value), None)

        with contextlib.suppress(Exception), io.BytesIO() as file:  # What cannot be kept is compiled again.
            # An example of the outputs survives pickling, which the structure of one of Equinox's modules does not.
            example = outputs.unflatten(range(outputs.num_leaves))
            Pickler(file).dump((uses_lapack, serialize_executable.serialize(code), example, _shapes(code)))
            cache.write(self.folder, self.key, file.getvalue())

    def load(self) -> _Program | None:
        models = self.models

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, text: str) -> object:
                return models[text]

        def deserialise() -> Compiled | None:
            with contextlib.suppress(Exception):
                code, inputs, outputs = executable
                return serialize_executable.deserialize_and_load(code, inputs, outputs, backend="cpu")
            return None

        if (content := cache.read(self.folder, self.key)) is not None:
            with contextlib.suppress(Exception):  # What cannot be loaded is compiled again, and replaced.
                uses_lapack, executable, example, shapes = Unpickler(io.BytesIO(content)).load()
                order, outputs = jax.tree.flatten(example)
                if order == sorted(order):
                    program = _Program(background.begin(deserialise), outputs, shapes)
                    if uses_lapack:
                        _start_lapack()
                    return program
        return None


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
