"""The folder in which compiled programs are kept from one process to the next.

Loading a program runs its machine code. So only files and folders that nobody else can write to are used. Whatever
goes wrong here, a run is only slower.
"""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import jax

from jaxseir.errors import warn
from jaxseir.locks import has_flock
from jaxseir.xla.switches import PLAIN

_MOST_BYTES = 500_000_000
_SUFFIX = ".program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Return the folder, or None if it is turned off or unsafe, or if the user has set up JAX's own cache."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxseir"
    name = os.environ.get("JAXSEIR_CACHE", str(default))
    if not name or jax.config.values["jax_compilation_cache_dir"]:
        return None
    return _checked(name)


@functools.cache
def _checked(name: str) -> Path | None:
    with contextlib.suppress(OSError):
        Path(name).mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(os.stat(name)):
            return Path(name).resolve()
        warn(
            f"Others can write to {name}, so no compiled program is kept there, and every run is as slow as the first. "
            "Make it yours alone (chmod 700), or name another folder in JAXSEIR_CACHE."
        )
    return None


def keeps_programs(platform: str) -> bool:
    """Return whether a platform's whole programs can be kept. Each is bound to its device, so there must be one."""
    return not PLAIN and os.name == "posix" and platform == "cpu" and jax.device_count(platform) == 1


def keep_compilations() -> None:
    """Where whole programs cannot be kept, point JAX's own cache at the folder. That saves only the compiling."""
    if not keeps_programs(jax.default_backend()) and (place := folder()) and os.access(place, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(place))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        if has_flock(place):  # JAX keeps to a size only under a lock.
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)


def describe_cache() -> str:
    """Say where compiled programs are kept, and how many there are."""
    if own := jax.config.values["jax_compilation_cache_dir"]:
        return f"JAX's own, in {own}"
    if (place := folder()) is None or not os.access(place, os.W_OK):
        return "none, so every run compiles. Name a folder that is yours alone in JAXSEIR_CACHE"
    sizes = [path.stat().st_size for path in place.iterdir()]
    return f"{place}, with {len(sizes):,} files and {sum(sizes) / 1e6:.0f} of at most {_MOST_BYTES / 1e6:.0f} MB"


def read(place: Path, key: str) -> bytes | None:
    """Return what was stored under `key`, or None if it is absent, damaged or unsafe."""
    path = _path(place, key)
    with contextlib.suppress(OSError), path.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
            if checksum == _checksum(path, content):
                with contextlib.suppress(OSError):
                    path.touch()
                return content
    return None


def write(place: Path, key: str, content: bytes) -> None:
    """Store `content` whole or not at all, and make room by removing the programs that have gone longest unused."""
    path = _path(place, key)
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=place, prefix=path.stem, suffix=_SUFFIX)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        files, kept = {each: each.stat() for each in place.glob(f"{'[0-9a-f]' * 64}*{_SUFFIX}")}, 0
        for each in sorted(files, key=lambda each: -files[each].st_mtime):
            if (kept := kept + files[each].st_size) > _MOST_BYTES:
                each.unlink()


def _path(place: Path, key: str) -> Path:
    return place / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if os.name != "posix":  # These bits say nothing on Windows, where a user's own folders are private by default.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
