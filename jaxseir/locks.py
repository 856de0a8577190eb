"""Keep other processes out of a folder, even on a cluster's file system that has no `flock`."""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from jaxseir.errors import InputError, writing
from jaxseir.temporary import afterwards, uninterrupted

_LOCK = ".jaxseir.lock"
#: Without `flock`, a holder renews its claim several times within so many seconds. One that does not has been killed.
_LEASE = 10.0


@contextlib.contextmanager
def exclusively(folder: Path, if_busy: str) -> Iterator[None]:
    """Hold a folder, or raise `InputError(if_busy)`. However this process ends, the next can have the folder."""
    import filelock

    lock: filelock.BaseFileLock
    if is_native := has_flock(folder):
        lock, deadline = filelock.FileLock(folder / _LOCK, thread_local=False), time.monotonic()
    else:
        lock = filelock.SoftFileLease(folder / _LOCK, lease_duration=_LEASE, thread_local=False)
        deadline = time.monotonic() + 1.2 * _LEASE

    def acquire() -> bool:
        with uninterrupted, writing(folder / _LOCK), contextlib.suppress(filelock.Timeout):
            lock.acquire(timeout=0)
        return lock.is_locked

    def release() -> None:
        if is_native and lock.is_locked:  # A lease removes its own file.
            with contextlib.suppress(OSError):
                (folder / _LOCK).unlink()
        lock.release()

    with afterwards(release):
        while not acquire():
            if time.monotonic() >= deadline:
                raise InputError(if_busy)
            time.sleep(0.05)
        yield


def has_flock(folder: Path) -> bool:
    """Return whether the system can lock files in a folder that we may write to."""
    if os.name != "posix":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
