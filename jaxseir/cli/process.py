"""What a command may do to its process when it has that process to itself. A call of `main` from Python does none."""

import gc
import logging
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_is_own = False


def take_over() -> None:
    """Declare that the process ends with the command."""
    global _is_own
    _is_own = True
    # Importing and tracing make millions of objects that stay alive; looking among them for garbage takes seconds.
    gc.set_threshold(1_000_000)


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
        for name in ("distributed", "distributed.client", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
