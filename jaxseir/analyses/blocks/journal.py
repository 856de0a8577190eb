"""The finished steps of one long computation, from which the same computation goes on after an interruption."""

import contextlib
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxseir.analyses.blocks.store import Store, digest, open_store

Record = TypeVar("Record", bound=NamedTuple)

_PAGE, _SECONDS_A_PAGE = "answers {}", 2.0


class Journal:
    """Each step has a name, and gives a named tuple of arrays. It must give the same one whenever it is repeated."""

    def __init__(self, store: Store | None = None) -> None:
        self._store, self._lock, self._written_at = store, threading.Lock(), time.monotonic()
        self._earlier, self._recent, self._pages = dict[str, np.ndarray](), dict[str, np.ndarray](), 0
        while store is not None and store.has(_PAGE.format(self._pages)):
            self._earlier |= store.whole(_PAGE.format(self._pages))
            self._pages += 1

    def recalled(self, question: object, compute: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        """Return the arrays that a question gave before an interruption, or else compute them.

        This serves the many small evaluations of a search, which then retraces its own path in no time. They are
        written a page at a time, so an interruption loses a few seconds of them.
        """
        if self._store is None:
            return compute()
        parts = (each.tobytes() if isinstance(each, np.ndarray) else each for each in jax.tree.leaves(question))
        key = digest(*parts)
        if names := list(itertools.takewhile(self._earlier.__contains__, (f"{key} {i}" for i in itertools.count()))):
            return [self._earlier[name] for name in names]
        answer = compute()
        with self._lock:
            self._recent |= {f"{key} {i}": np.array(array) for i, array in enumerate(answer)}
            if time.monotonic() > self._written_at + _SECONDS_A_PAGE:
                self._store.put(_PAGE.format(self._pages), self._recent)
                self._recent, self._pages, self._written_at = {}, self._pages + 1, time.monotonic()
        return answer

    def step(self, name: str, kind: type[Record], compute: Callable[[], Record]) -> Record:
        """Return what this step gave before, or else compute and keep it."""
        if self._store is not None and self._store.has(name):
            return kind(**{key: value[()] for key, value in self._store.whole(name).items()})  # type: ignore[call-overload]
        found = compute()
        if self._store is not None:
            self._store.put(name, {key: np.asarray(value) for key, value in found._asdict().items()})
        return found


@contextlib.contextmanager
def open_journal(folder: str | os.PathLike[str] | None, command: str, key: Callable[[], str]) -> Iterator[Journal]:
    """Open the journal of a command's computation that has this `key`. Without a folder, nothing is kept."""
    if folder is None:
        yield Journal()
        return
    with open_store(folder, command, key(), 0, "") as store:
        yield Journal(store)
