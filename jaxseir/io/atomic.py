"""Files that appear whole or not at all."""

import contextlib
import functools
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxseir.errors import writing
from jaxseir.temporary import afterwards, uninterrupted

#: A file's bytes, or a function that writes them to the path that it is given.
Content = bytes | Callable[[Path], object]

_DRAFTS = ".jaxseir-{}.part"


def write_whole(files: Mapping[Path, Content]) -> None:
    """Write some files of one folder to a hidden folder within it. Give them their names once all are on the disk."""
    if not files:
        return
    first = next(iter(files))
    drafts = first.with_name(_DRAFTS.format(os.urandom(6).hex()))
    with afterwards(functools.partial(_remove, drafts)):
        with uninterrupted, writing(first, drafts):
            drafts.mkdir()
        for path, content in files.items():
            with writing(path, draft := drafts / path.name):
                if isinstance(content, bytes):
                    draft.write_bytes(content)
                else:
                    content(draft)
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
        with uninterrupted:
            for path in files:
                with writing(path, draft := drafts / path.name):
                    draft.replace(path)


def discard_drafts(path: Path) -> None:
    """Remove the drafts that a killed run left as it wrote this file. No living run may be writing it."""
    for draft in list(path.parent.glob(f"{_DRAFTS.format('[0-9a-f]' * 12)}/{path.name}")):
        with contextlib.suppress(OSError):
            _remove(draft.parent)


def _remove(drafts: Path) -> None:
    try:
        shutil.rmtree(drafts)
    except OSError:  # At Ctrl-C, the thread that writes may have begun one more file meanwhile.
        shutil.rmtree(drafts)
