"""The command line: arguments, progress and exit status over the library's verbs.

Modules here import JAX and the other heavy libraries inside their functions, so that `--help` is instant. Even the
commands load only on first use, so that the process answers Ctrl-C from its first moments.
"""

import gc
import importlib
import sys
from typing import TYPE_CHECKING

from jaxseir.cli import process

if TYPE_CHECKING:
    from jaxseir.cli.commands import app, main

__all__ = ["app", "main", "script"]


def script() -> None:
    """The installed command."""
    process.take_over()

    from jaxseir.cli.commands import main

    status = main()
    gc.freeze()
    sys.exit(status)


def __getattr__(name: str) -> object:
    if name in ("app", "main"):
        return getattr(importlib.import_module("jaxseir.cli.commands"), name)
    raise AttributeError(f"module 'jaxseir.cli' has no attribute {name!r}")
