"""The programs that this process holds, and when it lets go of them.

Each takes megabytes and hundreds of memory maps, and XLA crashes at Linux's limit of 65,530 maps. So a program is
dropped when the user's model or function that it was made for is defined anew, or has long been unused, and all are
dropped near that limit. One that is needed after all is only loaded or compiled again.
"""

import gc
import threading
import weakref
from collections.abc import Callable, Collection, Hashable, Mapping
from pathlib import Path
from typing import Generic, NamedTuple, Self, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxseir.xla.identity import Describer, Foreign
from jaxseir.xla.snapshots import snapshot

Held = TypeVar("Held")

_MOST_FOREIGN = 16
_MOST_MAPS = 45_000
_MAPS = Path("/proc/self/maps")

_memos: "weakref.WeakSet[Memo]" = weakref.WeakSet()
#: The user's models and functions that were used last, the latest last, each with a snapshot of what it then read.
_recent: dict[Hashable, tuple[Foreign, list[object]]] = {}
_bookkeeping = threading.RLock()


class Call(NamedTuple):
    """The static arguments of a call, and all the others as one flattened pytree."""

    fixed: tuple[object, ...]
    inputs: PyTreeDef
    leaves: list[object]

    @classmethod
    def of(cls, arguments: tuple[object, ...], static: tuple[int, ...]) -> Self:
        leaves, inputs = jax.tree.flatten([a for i, a in enumerate(arguments) if i not in static])
        return cls(tuple(arguments[i] for i in static), inputs, leaves)


class Memo(Generic[Held]):
    """What has been made for each kind of call of one function."""

    def __init__(self) -> None:
        self.held: dict[Hashable, tuple[Held, list[Foreign]]] = {}
        self._making = threading.RLock()
        with _bookkeeping:
            _memos.add(self)

    def get(self, call: Call, kinds: Hashable, make: Callable[[Describer, str], Held], *, afresh: bool = False) -> Held:
        """Return what is held for this call with these `kinds` of leaves, or `make` it from the call's description."""
        key = call.fixed, call.inputs, kinds
        if not afresh and (found := self.held.get(key)) and all(map(_is_unchanged, found[1])):
            return found[0]
        with self._making:  # Threads that need the same program wait for one trace.
            if not afresh and (found := self.held.get(key)):
                return found[0]
            describe = Describer()
            description = describe((call.fixed, call.inputs.unflatten(range(len(call.leaves)))))
            foreign = list(describe.foreign)
            _make_room(foreign)
            made = make(describe, description)
            with _bookkeeping:
                self.held[key] = made, foreign
                _recent.update({each.key: (each, snapshot(each.value)) for each in foreign})
            return made


class Jitted(Generic[Held]):
    """Acts as `jax.jit`, but minds the user's models and functions among its arguments as a `Memo` does."""

    def __init__(
        self, function: Callable[..., Held], static: tuple[int, ...], options: Mapping[str, object] | None = None
    ) -> None:
        self._static, self._memo = static, Memo[Callable[..., Held]]()
        self._jit = jax.jit(function, static_argnums=static, compiler_options=dict(options or {}))

    def __call__(self, *arguments: object) -> Held:
        return self._memo.get(Call.of(arguments, self._static), (), lambda *_: self._jit)(*arguments)


def _is_unchanged(foreign: Foreign) -> bool:
    """Note a use of a model or a function. If it has changed, refuse the model, or drop the function's programs."""
    with _bookkeeping:
        _, before = _recent.get(foreign.key, (None, None))
    changed = (now := snapshot(foreign.value)) != before
    if changed and foreign.check is not None:
        foreign.check()
        changed, now = False, snapshot(foreign.value)  # The check calls the model, which may keep notes of its own.
    with _bookkeeping:
        _drop([foreign.key] if changed else [])
        _recent.pop(foreign.key, None)
        _recent[foreign.key] = foreign, now
    return not changed


def _make_room(needed: list[Foreign]) -> None:
    redefined = {each.name for each in needed if each.key not in _recent}
    for each in needed:
        if each.key in _recent:
            _is_unchanged(each)
    with _bookkeeping:
        _recent.update({each.key: (each, snapshot(each.value)) for each in needed})
        keys = {each.key for each in needed}
        others = [each for each, _ in _recent.values() if each.key not in keys]
        unused = [each.key for each in others[:-_MOST_FOREIGN]]
        for key in unused:
            del _recent[key]
        _drop([*unused, *(each.key for each in others if each.name in redefined)])
        if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
            drop_programs()


def _drop(keys: Collection[Hashable]) -> None:
    """Drop the programs that were made for any of these models and functions."""
    if keys:
        drop_programs(lambda foreign: any(each.key in keys for each in foreign))


def drop_programs(chosen: Callable[[list[Foreign]], bool] | None = None) -> None:
    """Drop all programs, or those `chosen` by what they were made for. JAX's caches hold them too, and go whole."""
    with _bookkeeping:
        before = sum(len(memo.held) for memo in _memos)
        for memo in _memos:
            memo.held = {key: found for key, found in memo.held.items() if chosen and not chosen(found[1])}
        if chosen is None or sum(len(memo.held) for memo in _memos) < before:
            jax.clear_caches()
            gc.collect()
