"""The flag --scheduler."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxseir.cli import process
from jaxseir.errors import ComputationError, InputError, install

if TYPE_CHECKING:
    import distributed


@contextlib.contextmanager
def client_of(scheduler: str | None) -> "Iterator[distributed.Client | None]":
    """Connect to the Dask scheduler at an address, if one is given."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError(f"--scheduler needs Dask. {install('cluster')}") from None
    process.silence_dask()
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {scheduler!r} is not an address ({error}). Give tcp://HOST:PORT.") from None
    except OSError:
        raise ComputationError(f"No Dask scheduler answers at {scheduler}. Start it, or check the address.") from None
    with client:
        yield client
