"""Which files a command may replace: never one that it reads, and any other only if it is told to overwrite.

A user's model file may read tables and import modules of its own. So we learn what is read from Python itself, which
reports every file that is opened.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxseir.errors import InputError
from jaxseir.io.atomic import Content, write_whole
from jaxseir.temporary import made

#: A file's device and inode, which all its names and links share.
Identity = tuple[int, int]

_watching: list["Outputs"] = []


class Outputs:
    """The files that one command is to write, and the `inputs` that they must not replace."""

    def __init__(self, overwrite: bool, inputs: Iterable[str | Path] = ()) -> None:
        self._overwrite, self._inputs = overwrite, set(map(os.path.abspath, inputs))
        self._to_replace: dict[Identity, Path] = {}

    def claim(self, paths: Iterable[Path]) -> None:
        """Refuse any of these files that may not be written. Call this before the work that gives their content."""
        existing = list(filter(os.path.lexists, paths))
        self._to_replace |= {identity: path for path in existing if (identity := _identity(path))}
        for name in list(self._inputs):
            self._refuse_if_replaced(name)
        for path in existing:
            if path.exists() and not path.is_file():
                raise InputError(f"{path} already exists, and is not an ordinary file. Move it, or write elsewhere.")
            if not self._overwrite:
                raise InputError(f"{path} already exists. Choose another --out, or replace it with --overwrite.")

    def write(self, files: Mapping[Path, Content]) -> None:
        """Write some files of one folder, all or none. One that is there with the same bytes need not be replaced."""
        files = {path: content for path, content in files.items() if self._overwrite or not _holds(path, content)}
        self.claim(files)
        if files:
            with made(next(iter(files)).parent):
                write_whole(files)

    def note_input(self, name: str) -> None:
        """Note a file that is about to be read, and refuse it if it is to be replaced."""
        self._inputs.add(name := os.path.abspath(name))
        self._refuse_if_replaced(name)

    def _refuse_if_replaced(self, name: str) -> None:
        if self._to_replace and (identity := _identity(name)) in self._to_replace:
            path = self._to_replace[identity]
            alias = "" if os.path.abspath(path) == name else f" (as {name})"
            raise InputError(
                f"{path} is an input{alias}, so it is never written over. Write to another place, or rename the input."
            )


@contextlib.contextmanager
def watched(overwrite: bool, inputs: Iterable[str | Path] = ()) -> Iterator[Outputs]:
    """Give a command its outputs. Within this context, every file that is opened for reading counts as an input."""
    _listen()
    _watching.append(outputs := Outputs(overwrite, inputs))
    try:
        yield outputs
    finally:
        _watching.remove(outputs)


@functools.cache  # Python cannot remove such a hook, so there is only ever one.
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watching:
            name, _, flags = arguments
            if not isinstance(name, int) and not flags & os.O_WRONLY:
                _watching[-1].note_input(os.fsdecode(name))

    sys.addaudithook(hear)


def _holds(path: Path, content: Content) -> bool:
    is_as_long = isinstance(content, bytes) and path.is_file() and path.stat().st_size == len(content)
    return is_as_long and path.read_bytes() == content


def _identity(path: str | Path) -> Identity | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
