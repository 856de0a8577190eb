"""What a command may do to its process when it has that process to itself. A call of `main` from Python does none."""

import gc
import io
import os
import signal
import socket
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import TYPE_CHECKING, TextIO

from jaxseir import temporary

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

#: Clears the line of a terminal's progress bar, and shows the cursor that the bar hid.
_RESET_TERMINAL = b"\r\x1b[2K\x1b[?25h"

_is_own = False


def take_over() -> None:
    """Declare that the process ends with the command."""
    global _is_own
    _is_own = True
    # Importing and tracing make millions of objects that stay alive; looking among them for garbage takes seconds.
    gc.set_threshold(1_000_000)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # A shell has its background jobs ignore Ctrl-C.
        _end_at_interrupt()
    sys.stdout = _guarded(sys.stdout, "Standard output")
    sys.stderr = sys.__stderr__ = _guarded(sys.stderr, None)  # type: ignore[misc, assignment]


def _end_at_interrupt() -> None:
    """Have a thread of its own end the process at Ctrl-C.

    Python raises `KeyboardInterrupt` only when compiled code returns, waits for its other threads before it exits, and
    loses the exception within a callback. But it also reports a signal to a socket, and does that at once.
    """
    ends = listener, reporter = socket.socketpair()

    def wait(*_: socket.socket) -> None:  # Its arguments keep both ends open.
        while listener.recv(1)[0] != signal.SIGINT:
            pass
        try:
            temporary.abandon()
            os.write(2, (_RESET_TERMINAL if os.isatty(2) else b"") + b"error: Interrupted.\n")
        finally:
            os._exit(130)

    reporter.setblocking(False)
    signal.set_wakeup_fd(reporter.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=wait, args=ends, daemon=True).start()


class _Redirected(io.FileIO):
    """A standard stream that goes to a file or a pipe, which may fill up or close.

    If it has a `title`, its first failure is raised under that name. All other text that it cannot take is dropped, so
    that a full log does not end a computation, and Python does not try the text again as it exits.
    """

    def __init__(self, descriptor: int, title: str | None) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._title = title

    def write(self, data: "ReadableBuffer") -> int:
        try:
            return super().write(data)
        except OSError as error:
            error.filename, self._title = self._title, None
            if error.filename:
                raise
            return memoryview(data).nbytes


def _guarded(stream: TextIO, title: str | None) -> TextIO:
    if stream is None or stream.isatty():
        return stream
    buffer = io.BufferedWriter(_Redirected(stream.fileno(), title))
    return io.TextIOWrapper(buffer, stream.encoding, "backslashreplace", line_buffering=True)


class _WithoutDask(PathFinder):
    """Finds modules as Python does, as if Dask were not installed."""

    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return None if fullname in ("dask", "distributed") else super().find_spec(fullname, path, target)


def hide_dask() -> None:
    """Keep xarray from importing Dask wherever it is installed, which takes a second and serves nothing here."""
    if _is_own and "dask" not in sys.modules:
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]


def leave_gpus_closed() -> None:
    """Keep JAX from opening a GPU, and from reserving its memory, for a command that will use none."""
    if _is_own:
        import jax

        jax.config.update("jax_platforms", "cpu")


def silence_dask() -> None:
    """Keep Dask's client from logging tracebacks. The command explains what matters in them."""
    if _is_own:
        import logging

        for name in ("distributed", "distributed.client", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
