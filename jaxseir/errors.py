"""The two ways in which a request fails, and the warning for one that only looks wrong."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Bad input. The message names the place, the value and the remedy. Exit status 2."""


class ComputationError(RuntimeError):
    """Valid input for which the computation could not give an answer. Exit status 1."""


class InputWarning(UserWarning):
    """Input that is valid but probably not what was meant."""


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Begin the message of any `InputError` from this context with the `place` that it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(name: object, known: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "Remove it."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
