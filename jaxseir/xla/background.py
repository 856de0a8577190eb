"""XLA compiles and loads without Python's lock, so Python can do other work on another core meanwhile.

All of that other work stays in the main thread, because two threads that import at once can meet half a module.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_chores: deque[Callable[[], object]] = deque()
_under_way: set[Future] = set()


def begin(work: Callable[[], Result]) -> Future[Result]:
    """Start some of XLA's work in a thread of its own."""
    pool = ThreadPoolExecutor(1, "xla")
    _under_way.add(future := pool.submit(work))
    future.add_done_callback(_under_way.discard)
    pool.shutdown(wait=False)
    return future


def result(future: Future[Result]) -> Result:
    """Wait for such work. The main thread does its chores until then."""
    while _chores and not future.done() and threading.current_thread() is threading.main_thread():
        with contextlib.suppress(Exception):
            _chores.popleft()()
    return future.result()


@contextlib.contextmanager
def while_waiting(chores: Iterable[Callable[[], object]]) -> Iterator[None]:
    """Within this context, spend the waits for XLA on `chores`, before those of any outer context.

    A chore only does early what would be done anyway. So one for which there is no time is left undone, and one that
    fails is left to fail again where that can be explained.
    """
    own = list(chores)
    _chores.extendleft(reversed(own))
    try:
        yield
    finally:
        for chore in filter(_chores.__contains__, own):
            _chores.remove(chore)


def is_compiling() -> bool:
    """Return whether any program is being compiled or loaded."""
    return bool(_under_way)
