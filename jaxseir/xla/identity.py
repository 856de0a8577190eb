"""Texts that decide which program a function and its arguments compile to.

A `Describer` finds one without tracing the function. It covers only what is known to be fixed: plain data, and the
classes and functions of jaxseir and of the libraries whose versions are part of `environment`. Anything else, such as a
user's own function, is foreign, and only the `trace_digest` of a program that uses it says what that computes.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import io
import os
import platform
import sys
import types
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax.stages import Lowered
from jaxlib.mlir.passmanager import PassManager

LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "blackjax", "lineax", "optimistix", "numpy", "scipy")
PLAIN_DATA = (type(None), bool, int, float, complex, str, bytes, np.dtype)
#: JAX's settings that have one of these in their names change no program.
_HARMLESS = ("cache", "log", "default_device", "jax_platforms", "traceback", "rank_promotion")
_DEEPEST = 40


@runtime_checkable
class _HoldsModel(Protocol):
    model: object
    shape: tuple[int, ...]

    def model_fingerprint(self) -> str | None: ...


class Foreign(NamedTuple):
    """A user's model or function, which may behave differently at another time although it looks the same.

    Attributes:
        key: What tells it from any other.
        name: That of its function, which a later edit of it is likely to have too.
        value: The model or the function.
        check: For a model, a function that raises an error if it no longer computes what it did.
    """

    key: Hashable
    name: str
    value: object
    check: Callable[[], object] | None = None


class Describer:
    """Describes the values of one call.

    Attributes:
        foreign: The user's models and functions that it has met.
        models: Those of the models whose holder offered a fingerprint to stand for them, by that fingerprint.
        complete: Whether its texts cover all that it was given.
    """

    def __init__(self) -> None:
        self.foreign: list[Foreign] = []
        self.models: dict[str, object] = {}
        self.complete = True
        self._texts: dict[int, str] = {}

    def __call__(self, value: object, depth: int = 0) -> str:
        if id(value) in self._texts:
            return self._texts[id(value)]
        kind = value if isinstance(value, type) else type(value)
        name = f"{kind.__module__}.{kind.__qualname__}"
        if depth > _DEEPEST or "<locals>" in name or not _is_trusted(name):
            return self._unknown(value)
        if isinstance(value, type):
            return name
        if isinstance(value, (*PLAIN_DATA, enum.Enum)):
            return f"{name}:{value!r}"
        if isinstance(value, jax.core.Tracer):  # A function that is called within a trace may close over one.
            self.complete = False
            return "?"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return f"{name}:{_array_text(value)}"
        if isinstance(value, _HoldsModel) and id(value.model) not in self._texts:
            self._meet_model(value)
        if (parts := _parts(value)) is None:
            return self._unknown(value)
        texts = [self(part, depth + 1) for part in parts]
        return f"{name}({','.join(sorted(texts) if isinstance(value, set | frozenset) else texts)})"

    def _meet_model(self, holder: _HoldsModel) -> None:
        model, within = holder.model, Describer()
        self._texts[id(model)] = within(model)
        if within.foreign:
            self.foreign.append(Foreign((model, holder.shape), within.foreign[0].name, model, holder.model_fingerprint))
            if fingerprint := holder.model_fingerprint():
                self._texts[id(model)], self.models[fingerprint] = fingerprint, model
            else:
                self.complete = False

    def _unknown(self, value: object) -> str:
        self.foreign.append(Foreign(id(value), getattr(value, "__qualname__", type(value).__qualname__), value))
        self.complete = False
        return "?"


def _parts(value: object) -> list[object] | None:
    if isinstance(value, tuple | list | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    # A wrapper copies the name of what it wraps, so only the globals say where its code is from.
    if isinstance(value, types.FunctionType) and _is_trusted(module := value.__globals__.get("__name__") or ""):
        code, cells = value.__code__, cell_values(value)
        return [module, code.co_qualname, *code.co_positions(), value.__defaults__, value.__kwdefaults__, cells]
    return None


def cell_values(function: types.FunctionType) -> list[object]:
    """Return the variables that a function closes over, with None for any that has no value yet."""
    return [None if cell == types.CellType() else cell.cell_contents for cell in function.__closure__ or ()]


def _is_trusted(name: str) -> bool:
    return name.partition(".")[0] in ("jaxseir", "builtins", "functools", *LIBRARIES)


def _array_text(value: np.ndarray | np.generic | jax.Array) -> str:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    content = np.asarray(jax.random.key_data(value) if is_key else value).tobytes()  # type: ignore[arg-type]
    return f"{value.dtype}{value.shape}{hashlib.sha256(content).hexdigest()}"


class Digest(NamedTuple):
    """A digest of what a function computes. It is not `complete` if something that it leaves out may matter too."""

    text: str
    complete: bool


def trace_digest(lowered: Lowered) -> Digest:
    """Digest a function that has been lowered with all its arguments, used or not.

    The text that JAX prints is not enough. It is meant for people, and large constants are not in it: JAX passes them
    as hidden arguments. So the digest is of the module's bytecode and of those constants. It is not complete if the
    module has any other hidden argument, or if it calls back to Python.
    """
    module: Any = lowered.compiler_ir()
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    with module.context, io.BytesIO() as file:
        main = next(each for each in module.body.operations if str(each.attributes["sym_name"]) == '"main"')
        hidden = len(main.arguments) - len(jax.tree.leaves(lowered.args_info))
        bare = module.operation.clone(ip=False)
        PassManager.parse("builtin.module(strip-debuginfo)").run(bare.operation)
        bare.operation.write_bytecode(file=file)
        code = file.getvalue()
    text = hashlib.sha256(code + " ".join(map(_array_text, constants)).encode()).hexdigest()
    return Digest(text, hidden == len(constants) and b"_callback" not in code)


def environment() -> str:
    """Describe all else that a program depends on: the source, the versions, the processor and JAX's settings."""
    settings = {name: v for name, v in jax.config.values.items() if not any(word in name for word in _HARMLESS)}
    variables = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR", "JAXSEIR_AS_GPU")]
    return repr((_installation(), variables, sorted(settings.items())))


@functools.cache
def source_digest() -> str:
    """Return a digest of jaxseir's source, which tells apart two checkouts that have one version number.

    Only modules count. A wheel also holds the example models, and an editor may leave its own files in a checkout.
    """
    source, root = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        if path.stem.isidentifier() and (path.parent / "__init__.py").exists():
            source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return source.hexdigest()


@functools.cache
def _installation() -> str:
    return repr((source_digest(), sys.version, list(map(importlib.metadata.version, LIBRARIES)), _processor()))


def _processor() -> list[str]:
    """Name the processor and its instructions. Where the system does not list them, the machine's name stands in."""
    listing = Path("/proc/cpuinfo")
    if not listing.exists():
        return list(platform.uname())
    first = listing.read_text().partition("\n\n")[0].splitlines()
    return [line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))]
