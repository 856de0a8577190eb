"""The command line: arguments, progress and exit status over the library's verbs.

Modules here import JAX and the other heavy libraries inside their functions, so that `--help` is instant.
"""

import gc
import io
import sys
import warnings
from collections.abc import Sequence

import cyclopts

from jaxseir import __version__
from jaxseir.cli import (
    cases,
    compare,
    design,
    doctor,
    fit,
    init,
    orbits,
    plot,
    process,
    report,
    risk,
    simulate,
    sweep,
    thresholds,
)
from jaxseir.errors import ComputationError, InputError, InputWarning

app = cyclopts.App(
    name="jaxseir",
    help="Seasonal epidemic models with periodic vaccination. Begin with: jaxseir init",
    version=__version__,
    suppress_keyboard_interrupt=False,
    help_format="plaintext",
    default_parameter=cyclopts.Parameter(negative=()),
)
_COMMANDS = (init, simulate, thresholds, sweep, orbits, fit, design, compare, risk, cases, plot, report, doctor)
for _order, _module in enumerate(_COMMANDS):
    app.command(getattr(_module, _module.__name__.rpartition(".")[2]), sort_key=_order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 2 for bad input, or 1 when the computation gave no answer."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A user's label need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False, print_error=False, result_action="return_value")
        except cyclopts.CycloptsError as error:
            return _fail(f"{error} See --help.", 2)
        except InputError as error:
            return _fail(error, 2)
        except ComputationError as error:
            return _fail(error, 1)
        except MemoryError:
            return _fail("Out of memory. Ask for fewer points, samples or times.", 1)
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            return 0
        except OSError as error:
            return _fail(f"{error}. Check the disk's space and the folder's permissions, and run it again.", 1)
        except KeyboardInterrupt:
            return _fail("Interrupted.", 130)
    return 0


def script() -> None:
    """The installed command."""
    process.take_over()
    status = main()
    gc.freeze()
    sys.exit(status)


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
