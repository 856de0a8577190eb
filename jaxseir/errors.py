"""The two ways in which a request fails, and the warning for one that only looks wrong."""

import contextlib
import difflib
import inspect
import itertools
import traceback
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

#: Names that people try, with the keys that they mean but that are spelt quite differently.
_SYNONYMS = {"file": ("data",), "cases": ("data",), "years": ("duration",), "incubation_period": ("latent_period",)}
#: The packages whose frames may lie between a user's call and a warning.
_NOT_THE_USERS = ("jaxseir", "jax", "equinox", "contextlib", "importlib")


class InputError(ValueError):
    """The input is not valid.

    The message says where the fault is, which value was given, and how to correct it. On the command line this error
    gives the exit status 2.
    """


class ComputationError(RuntimeError):
    """The input is valid, but no answer could be computed from it.

    The message gives the cause. On the command line this error gives the exit status 1.
    """


class InputWarning(UserWarning):
    """The input is valid, but it is probably not what was meant, or something had to be assumed about it."""


def warn(message: str) -> None:
    """Give an `InputWarning` that points at the user's own line, however deep within jaxseir it arises."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = 1 + len(list(itertools.takewhile(lambda name: name.partition(".")[0] in _NOT_THE_USERS, modules)))
    warnings.warn(message, InputWarning, stacklevel=level)


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Begin the message of any `InputError` from this context with the `place` that it concerns, if one is given."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


@contextlib.contextmanager
def writing(path: Path, draft: Path | None = None) -> Iterator[None]:
    """Make an `OSError` from this context name the `path`, if it names no file or only the `draft`.

    A write to a full disk fails with no file's name.
    """
    try:
        yield
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(draft):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def install(extra: str) -> str:
    """Return the remedy for a missing extra. pip reads its packages from the jaxseir that is installed already."""
    return f'Install it with: pip install "jaxseir[{extra}]"'


def check_keys(place: str, keys: Iterable[str], known: Iterable[str]) -> None:
    """Refuse any of the `keys` of the section or table at `place` that is not `known`."""
    known = list(known)
    for key in keys:
        if key not in known:
            raise InputError(f"Unknown key {place}.{key}. {suggest(key, known)}")


def suggest(name: object, known: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    typed = str(name).casefold()
    nearest = (
        [meant for meant in _SYNONYMS.get(typed, ()) if meant in folded]
        or difflib.get_close_matches(typed, folded, n=1)
        or [candidate for candidate in folded if typed in candidate.split()]
    )
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "Remove it."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
