"""What is made from a function's trace, kept for a later process that then need not trace it."""

import contextlib
import io
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxseir.xla import cache, identity
from jaxseir.xla.devices import for_one_thread, on_cpu
from jaxseir.xla.memory import Call, Memo

Made = TypeVar("Made")
#: What pickle and XLA raise for something that they cannot store or load. It is then made again.
CANNOT_KEEP = (pickle.PickleError, AttributeError, TypeError, ValueError, RuntimeError)


class Entry(NamedTuple):
    """One place in the cache. The structure of a function's outputs may hold `models`, kept as their fingerprints."""

    folder: Path
    key: str
    models: dict[str, object]

    def store(self, content: object, outputs: PyTreeDef) -> None:
        models = self.models

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: object) -> str | None:
                return next((text for text, model in models.items() if model is value), None)

        with contextlib.suppress(*CANNOT_KEEP), io.BytesIO() as file:
            # An example of the outputs survives pickling, which the structure of one of Equinox's modules does not.
            Pickler(file).dump((content, outputs.unflatten(range(outputs.num_leaves))))
            cache.write(self.folder, self.key, file.getvalue())

    def load(self) -> tuple[Any, PyTreeDef] | None:
        models = self.models

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, text: str) -> object:
                return models[text]

        if (stored := cache.read(self.folder, self.key)) is not None:
            with contextlib.suppress(*CANNOT_KEEP):
                content, example = Unpickler(io.BytesIO(stored)).load()
                order, outputs = jax.tree.flatten(example)
                return (content, outputs) if order == sorted(order) else None
        return None


def flattened(
    function: Callable[..., object], static: tuple[int, ...], call: Call
) -> tuple[Callable[..., list[jax.Array]], list[PyTreeDef]]:
    """Return a call as a function from arrays to arrays, and a list to which tracing adds its result's structure."""
    outputs: list[PyTreeDef] = []

    def flat(*leaves: object) -> list[jax.Array]:
        arguments = call.inputs.unflatten(leaves)
        for i, value in sorted(zip(static, call.fixed, strict=True)):
            arguments.insert(i, value)
        found, tree = jax.tree.flatten(function(*arguments))
        outputs.append(tree)
        # Their shapes, as `prepare` returns them, cannot say that a type is weak.
        return [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in found]

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
    return flat, outputs


class KeptTraces(Generic[Made]):
    """Whatever is made of a function's trace for one thread to run. `static` lists the arguments that are fixed."""

    def __init__(self, function: Callable[..., object], static: tuple[int, ...]) -> None:
        self._function, self._static, self._memo = function, static, Memo[tuple[Made, PyTreeDef]]()

    def __call__(self, make: Callable[[ClosedJaxpr], Made], *arguments: object) -> tuple[Made, PyTreeDef]:
        """Return `make(jaxpr)` for arguments whose arrays are given by their shapes, and the result's structure."""
        call = Call.of(arguments, self._static)

        def find(describe: identity.Describer, description: str) -> tuple[Made, PyTreeDef]:
            function = describe((self._function, self._static))
            key = f"{identity.environment()} trace {call.leaves} {function} {description}"
            folder = cache.folder() if describe.complete else None
            if folder is not None and (found := Entry(folder, key, describe.models).load()):
                return found
            flat, outputs = flattened(self._function, self._static, call)
            with jax.numpy_rank_promotion("allow"), on_cpu(), for_one_thread():
                made = make(jax.make_jaxpr(flat)(*call.leaves))
            if folder is not None:
                Entry(folder, key, describe.models).store(made, outputs[0])
            return made, outputs[0]

        return self._memo.get(call, tuple(call.leaves), find)
