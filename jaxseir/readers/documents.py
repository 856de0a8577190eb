"""Limits on TOML and JSON, past which Python's parsers fail with a traceback or take minutes."""

import re
import tomllib
from typing import Any

from jaxseir.errors import InputError

MAX_DEPTH = 20
MAX_DIGITS = 100

_WORD = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
# A string that is never closed matches too, so that no text is scanned twice.
_TOKEN = re.compile(
    r'(?P<comment>#.*)|"""(?:[^\\]|\\[\s\S])*?(?:"{3,5}|\\?\Z)|' + r"'''[\s\S]*?(?:'{3,5}|\Z)"
    rf"|(?P<dotted>{_WORD}(?:[ \t]*+\.[ \t]*+{_WORD}){{{MAX_DEPTH}}})|{_WORD}|(?P<opens>[\[{{])|(?P<closes>[\]}}])"
)
_LONG_NUMBER = re.compile(rf"\d[\d_]{{{MAX_DIGITS}}}|0x[\da-f_]{{{MAX_DIGITS + 1}}}", re.IGNORECASE)
_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep. Remove some of its brackets or dots."
_TOO_LONG = f"has a number of more than {MAX_DIGITS} digits. Write a large number with an exponent, as in 1e6."


def read_toml(text: str) -> dict[str, Any]:
    """Parse TOML that is within the limits."""
    check_text(text)
    document = tomllib.loads(text)
    for key, value in document.items():
        check_value(key, value)
    return document


def check_text(text: str, name: str = "") -> None:
    """Refuse TOML or JSON that is past a limit, by its `name` or else by the line on which the value begins."""
    depth = begins = 0
    for token in _TOKEN.finditer(text):
        if depth <= 0:
            begins = token.start()
        depth += (token.lastgroup == "opens") - (token.lastgroup == "closes")
        if depth > MAX_DEPTH or token.lastgroup == "dotted":
            raise InputError(f"{shortened(name) or _line_at(text, begins)} {_TOO_DEEP}")
        if token.lastgroup != "comment" and len(token[0]) > MAX_DIGITS and _LONG_NUMBER.search(token[0]):
            raise InputError(f"{shortened(name) or _line_at(text, begins)} {_TOO_LONG}")


def check_value(path: str, value: object, depth: int = 0) -> None:
    """Refuse a value that is past a limit. Each dot or bracket of its `path` counts towards its depth."""
    depth = depth or 1 + path.count(".") + path.count("[")
    if depth > MAX_DEPTH:
        raise InputError(f"{shortened(path)} {_TOO_DEEP}")
    if isinstance(value, dict):
        for key, item in value.items():
            check_value(f"{path}.{key}", item, depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            if not isinstance(item, float):
                check_value(path, item, depth + 1)
    elif isinstance(value, str):
        check_digits(path, value)
    elif isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise InputError(f"{shortened(path)} {_TOO_LONG}")


def check_digits(name: str, text: str) -> None:
    """Refuse a text that holds too long a number."""
    if _LONG_NUMBER.search(text):
        raise InputError(f"{shortened(name)} {_TOO_LONG}")


def shortened(text: str) -> str:
    """Return the beginning of a text that may be too long for a message."""
    return text if len(text) <= 60 else f"{text[:60]}..."


def _line_at(text: str, offset: int) -> str:
    line = shortened(text[text.rfind("\n", 0, offset) + 1 :].partition("\n")[0].strip())
    number = text.count("\n", 0, offset) + 1
    return f"line {number}, {line}," if "\n" in text.strip() else line
