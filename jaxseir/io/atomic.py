"""Files that appear whole or not at all."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path


def write_whole(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Have each writer fill a hidden file, and give all their names only once all are on the disk."""
    drafts = {path: path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}") for path in writers}
    try:
        for path, write in writers.items():
            write(drafts[path])
            with drafts[path].open("rb+") as file:
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
