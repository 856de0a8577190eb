"""Drafts, locks and empty folders, which last only as long as the work that needs them.

They are listed here so that Ctrl-C can remove them from another thread. It need not then wait for the thread that made
them, which may be in compiled code for minutes.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

#: Ctrl-C waits for whoever holds this. Hold it briefly, to make or to rename a file.
uninterrupted = threading.RLock()
_removals: list[Callable[[], object]] = []


@contextlib.contextmanager
def afterwards(remove: Callable[[], object]) -> Iterator[None]:
    """Call `remove` when this context ends, or when the work is abandoned. It may find nothing to remove."""
    with uninterrupted:
        _removals.append(remove)
    try:
        yield
    finally:
        with uninterrupted, contextlib.suppress(OSError):
            _removals.remove(remove)
            remove()


@contextlib.contextmanager
def made(folder: Path) -> Iterator[None]:
    """Make a folder and its parents. Afterwards, remove each that was not there before and is still empty."""
    with contextlib.ExitStack() as stack:
        with uninterrupted:
            for new in [each for each in (*reversed(folder.parents), folder) if not each.exists()]:
                with contextlib.suppress(FileExistsError):  # Another run has made it meanwhile.
                    new.mkdir()
                    stack.enter_context(afterwards(new.rmdir))
            folder.mkdir(exist_ok=True)  # This fails if a file has the name.
        yield


def abandon() -> None:
    """Remove everything temporary, and keep every other thread from making more. The process must then end."""
    uninterrupted.acquire()
    for remove in reversed(_removals):
        with contextlib.suppress(OSError):
            remove()
