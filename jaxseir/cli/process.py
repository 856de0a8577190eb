"""What a command may do to its process when it has that process to itself. A call of `main` from Python does none."""

import gc
import logging
import sys

_LAST_XARRAY_TO_IMPORT_DASK = (2026, 9)

_is_own = False


def take_over() -> None:
    """Declare that the process ends with the command."""
    global _is_own
    _is_own = True
    # Importing and tracing make millions of objects that stay alive; looking among them for garbage takes seconds.
    gc.set_threshold(1_000_000)


def hide_dask() -> None:
    """Keep xarray from importing Dask wherever it is installed, which takes a second and serves nothing here.

    Later releases of xarray do not import it, and would take the entry that hides it for Dask itself.
    """
    from importlib import metadata

    release = tuple(map(int, metadata.version("xarray").split(".")[:2]))
    if _is_own and "dask" not in sys.modules and release <= _LAST_XARRAY_TO_IMPORT_DASK:
        sys.modules["dask"] = sys.modules["distributed"] = None  # type: ignore[assignment]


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
