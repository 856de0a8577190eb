"""The commands, and the exit status and message for each way in which one can end."""

import inspect
import io
import itertools
import re
import sys
import warnings
from collections.abc import Callable, Sequence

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
    report,
    risk,
    simulate,
    sweep,
    thresholds,
)
from jaxseir.cli.common import NO_ROOM
from jaxseir.errors import ComputationError, InputError, InputWarning, within
from jaxseir.readers.documents import check_digits, check_text, shortened

_HELP = """Seasonal epidemic models with periodic vaccination.

Most commands read a scenario: a TOML file with a model and its values. A PATH is the name of one of those values, \
such as beta.amplitude. Times are in years and rates are per year, unless they have a unit such as "8 days". \
To begin, run: jaxseir init"""
#: The commands, under the question that they answer.
_QUESTIONS: dict[str, Sequence[Callable[..., None]]] = {
    "Where do I begin?": [init.init],
    "What will happen?": [simulate.simulate, risk.risk, sweep.sweep, orbits.orbits],
    "Which vaccination is enough, and what does it cost?": [thresholds.thresholds, compare.compare, design.design],
    "What do my data say?": [cases.cases, fit.fit],
    "How do I share a result?": [plot.plot, report.report],
    "Is jaxseir working?": [doctor.doctor],
}


def _unwrapped(docstring: str) -> str:
    """Join the lines of each paragraph and of each argument, which the terminal then wraps to its own width."""
    prose, *arguments = re.split(r"(?=\n\n(?:Args:|Parameters)\n)", inspect.cleandoc(docstring))
    return re.sub(r"(?<=\S)\n(?=\S)", " ", prose) + re.sub(r"\n {8}", " ", "".join(arguments))


app = cyclopts.App(
    name="jaxseir",
    help=_HELP,
    version=__version__,
    suppress_keyboard_interrupt=False,
    help_format="plaintext",
    default_parameter=cyclopts.Parameter(negative=()),
)
for _place, (_question, _commands) in enumerate(_QUESTIONS.items()):
    _group = cyclopts.Group(_question, sort_key=_place)
    for _order, _command in enumerate(_commands):
        _command.__doc__ = _unwrapped(_command.__doc__ or "")
        app.command(_command, group=_group, sort_key=_order)
app["--help"].group = app["--version"].group = cyclopts.Group("Options", sort_key=len(_QUESTIONS))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 2 for bad input, or 1 when the computation gave no answer."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A user's label need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            _check_limits(sys.argv[1:] if arguments is None else arguments)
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
            return _fail(_explained(error), 1)
        except KeyboardInterrupt:
            return _fail("Interrupted.", 130)
    return 0


def _check_limits(arguments: Sequence[str]) -> None:
    """Refuse an argument that is past the limits of a document, since the parser reads a list in one as JSON."""
    for before, argument in itertools.pairwise(["", *arguments]):
        flag, _, value = argument.partition("=") if argument.startswith("--") else (before, "", argument)
        with within(shortened(flag) if flag.startswith("--") else ""):
            check_digits(value, value)
            if value.lstrip().startswith(("[", "{")):
                check_text(value)


def _explained(error: OSError) -> str:
    if error.filename is None:
        return f"{error}. Check the disk's space and the folder's permissions, and run it again."
    if error.errno in NO_ROOM:
        return f"{error.filename} could not be written: {error.strerror}. Make room for it, and run the command again."
    return f"{error.filename}: {error.strerror}. Check its name and its folder's permissions, and run it again."


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
