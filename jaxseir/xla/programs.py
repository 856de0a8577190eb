"""`jax.jit`, with each program kept whole, so that a later process neither traces nor compiles it.

A program is looked up by the `identity` of its function and arguments. Where that is unknown, the function is traced,
and the program is looked up by the text of its trace, which still saves compiling it.
"""

import contextlib
import functools
import io
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxseir.xla import cache, identity

Result = TypeVar("Result")
CompilerOptions = dict[str, bool | int | str]
#: Under any of these settings of JAX, a user wants to watch its own `jit` at work.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class _Program(NamedTuple):
    """Machine code from a list of arrays to a list of arrays, and the pytree that the second list makes."""

    run: Compiled
    outputs: PyTreeDef


class Kept(Generic[Result]):
    """Acts as `jax.jit(function)` does outside any trace."""

    def __init__(self, function: Callable[..., Result], static: tuple[int, ...], options: CompilerOptions) -> None:
        self._function, self._static, self._options = function, static, options
        self._jit = jax.jit(function, static_argnums=static, compiler_options=options)
        self._programs: dict[Hashable, _Program] = {}
        self._folder = cache.folder() if cache.keeps_programs() else None

    def __call__(self, *arguments: object, **keywords: object) -> Result:
        if self._folder is None or any(getattr(jax.config, name) for name in _DEBUGGING):
            return self._jit(*arguments, **keywords)
        fixed = tuple(arguments[i] for i in self._static)
        leaves, inputs = jax.tree.flatten(([a for i, a in enumerate(arguments) if i not in self._static], keywords))
        key = fixed, inputs, tuple(map(jax.typeof, leaves))
        if (program := self._programs.get(key)) is None:
            program = self._programs[key] = self._find(self._folder, fixed, inputs, leaves)
        return program.outputs.unflatten(program.run(*leaves))

    def _find(self, folder: Path, fixed: tuple[object, ...], inputs: PyTreeDef, leaves: list[object]) -> _Program:
        describe, environment = identity.Describer(), f"{identity.environment()} {self._options}"
        key = None
        with contextlib.suppress(Exception):  # Whatever cannot be described is traced, which shows any real fault.
            shapes = inputs.unflatten(repr(jax.typeof(leaf)) for leaf in leaves)
            key = environment + describe((self._function, self._static, fixed, shapes))
        known = {text: part for part, text in describe.models.values()}
        if key and (program := _load(folder, key, known)):
            return program

        outputs: list[PyTreeDef] = []

        def flat(*leaves: object) -> list[jax.Array]:
            arguments, keywords = inputs.unflatten(leaves)
            for i, value in sorted(zip(self._static, fixed, strict=True)):
                arguments.insert(i, value)
            found, tree = jax.tree.flatten(self._function(*arguments, **keywords))
            outputs.append(tree)
            return found

        flat.__name__ = flat.__qualname__ = getattr(self._function, "__name__", "program")
        # Were unused arguments dropped, the text would not say which of them the program reads.
        lowered = jax.jit(flat, compiler_options=self._options, keep_unused=True).lower(*leaves)
        text = lowered.as_text()
        if "callback" in text:  # It calls Python at an address in this process.
            return _Program(lowered.compile(), outputs[0])
        by_text = f"{environment} {list(map(jax.typeof, leaves))} {text}"
        if key is None and (program := _load(folder, by_text, {})):
            return _Program(program.run, outputs[0])
        program = _Program(lowered.compile(), outputs[0])
        kept = program if key else program._replace(outputs=jax.tree.structure(None))
        _store(folder, key or by_text, kept, known, uses_lapack="lapack" in text)
        return program


def _store(folder: Path, key: str, program: _Program, known: dict[str, object], *, uses_lapack: bool) -> None:
    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> str | None:
            return next((text for text, part in known.items() if part is value), None)

    with contextlib.suppress(Exception), io.BytesIO() as file:  # What cannot be kept is compiled again.
        # An example of the outputs survives pickling, which the structure of one of Equinox's modules does not.
        example = program.outputs.unflatten(range(program.outputs.num_leaves))
        Pickler(file).dump((uses_lapack, serialize_executable.serialize(program.run), example))
        cache.write(folder, key, file.getvalue())


def _load(folder: Path, key: str, known: dict[str, object]) -> _Program | None:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, text: str) -> object:
            return known[text]

    if (content := cache.read(folder, key)) is not None:
        with contextlib.suppress(Exception):  # What cannot be loaded is compiled again, and replaced.
            uses_lapack, executable, example = Unpickler(io.BytesIO(content)).load()
            order, outputs = jax.tree.flatten(example)
            if order != sorted(order):
                return None
            if uses_lapack:
                _start_lapack()
            return _Program(serialize_executable.deserialize_and_load(*executable), outputs)
    return None


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A program that runs before that would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
