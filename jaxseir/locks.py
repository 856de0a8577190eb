"""Keep other processes out of a folder, even on a cluster's file system that has no `flock`."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxseir.errors import InputError

_LOCK = ".lock"
#: Without `flock`, a holder renews its claim several times within so many seconds. One that does not has been killed.
_LEASE = 10.0


@contextlib.contextmanager
def exclusively(folder: Path, if_busy: str) -> Iterator[None]:
    """Hold a folder, or raise `InputError(if_busy)`. However this process ends, the next can have the folder."""
    import filelock

    lock: filelock.BaseFileLock
    if has_flock(folder):
        lock, patience = filelock.FileLock(folder / _LOCK), 0.0
    else:
        lock, patience = filelock.SoftFileLease(folder / _LOCK, lease_duration=_LEASE), 1.2 * _LEASE
    try:
        lock.acquire(timeout=patience)
    except filelock.Timeout:
        raise InputError(if_busy) from None
    try:
        yield
    finally:
        if not patience:  # A lease removes its own file.
            with contextlib.suppress(OSError):
                (folder / _LOCK).unlink()
        lock.release()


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
