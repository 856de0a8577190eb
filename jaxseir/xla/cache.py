"""Compiled programs that are kept from one process to the next."""

import contextlib
import os
from pathlib import Path

import jax

_MOST_BYTES = 500_000_000
#: A program that compiles faster than this is not worth a file.
_LEAST_SECONDS = 0.05


def keep_compilations() -> None:
    """Point JAX's cache at jaxseir's folder, unless the user has turned it off or has set up their own."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxseir"
    folder = os.environ.get("JAXSEIR_CACHE", str(default))
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError):  # Without a cache, runs are only slower.
        Path(folder).mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
