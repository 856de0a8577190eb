"""Where finished blocks wait: in memory, or in a folder from which interrupted work goes on."""

import contextlib
import hashlib
import io
import math
import os
import shutil
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.checksums import add_checksum, is_intact
from jaxseir.errors import ComputationError, InputError, writing
from jaxseir.locks import exclusively
from jaxseir.models.fingerprint import fingerprint
from jaxseir.scenario import Scenario
from jaxseir.scenario.values import fields_of
from jaxseir.schedules import Schedule
from jaxseir.system.system import System
from jaxseir.temporary import afterwards, made, uninterrupted
from jaxseir.xla import source_digest

_KEY_DIGITS = 24


def model_key(system: System) -> str:
    """Return a digest of what the model computes, wherever its code or constants came from."""
    return digest(fingerprint(system.model, system.shape), system.transfers)


def work_key(scenario: Scenario, model: str, axes: dict[str, np.ndarray], *settings: object) -> str:
    """Return a digest of everything that a block's numbers depend on."""
    values = {name: fields_of(v) if isinstance(v, Schedule) else v for name, v in scenario.parameters.items()}
    given = [
        values,
        scenario.initial,
        scenario.record,
        scenario.pulse and fields_of(scenario.pulse),
        [fields_of(campaign) for campaign in scenario.campaigns],
        scenario.chance.section(),
        list(axes.items()),
    ]
    leaves, layout = jax.tree.flatten(given)
    arrays = [(np.shape(leaf), hashlib.sha256(np.asarray(leaf).tobytes()).hexdigest()) for leaf in leaves]
    return digest(
        source_digest(), jax.__version__, model, str(layout), arrays, scenario.start, scenario.groups, settings
    )


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_KEY_DIGITS]


class _StoredArray(NamedTuple):
    """An array within an uncompressed archive, and the byte at which its values `start`."""

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def find(cls, path: Path, name: str) -> "_StoredArray":
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            file.seek(archive.getinfo(f"{name}.npy").header_offset)
            # A member's header has 30 bytes, which end with the lengths of two fields that follow it.
            file.seek(sum(struct.unpack("<26xHH", file.read(30))), os.SEEK_CUR)
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            return cls(file.tell(), shape, dtype)


class Store:
    """The results of each block by its number or name, in a `folder` or else in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._held: dict[int | str, dict[str, np.ndarray]] = {}
        self._stored: dict[tuple[int | str, str], _StoredArray] = {}
        self._checked_at: dict[int | str, int] = {}

    def has(self, number: int | str) -> bool:
        """Return whether a block is there and undamaged. Its file is read again only if it has changed."""
        if self.folder is None:
            return number in self._held
        try:
            changed_at = self._path(number).stat().st_ctime_ns
            if self._checked_at.get(number) != changed_at and is_intact(self._path(number)):
                self._checked_at[number] = changed_at
        except OSError:
            return False
        return self._checked_at.get(number) == changed_at

    def put(self, number: int | str, results: dict[str, np.ndarray]) -> None:
        if self.folder is None:
            self._held[number] = results
            return
        # A block cut short by a kill or a full disk never gets its name; one lost with the power fails its checksum.
        path, draft = self._path(number), self._path(number).with_suffix(".part")
        with afterwards(draft.unlink), writing(path, draft):
            content = io.BytesIO()  # On a full disk, older NumPy leaves its archive open, which prints a traceback.
            np.savez(content, **{name: np.asarray(values, order="C") for name, values in results.items()})  # type: ignore[arg-type]
            with uninterrupted:
                draft.write_bytes(content.getvalue())
            add_checksum(draft)
            draft.replace(path)

    def get(self, number: int | str, name: str, runs: slice = slice(None)) -> np.ndarray:
        """Return one result of some consecutive `runs` of a block. No others are read from the disk."""
        if self.folder is None:
            return self._held[number][name][runs]
        path = self._intact(number)
        if (number, name) not in self._stored:
            self._stored[number, name] = _StoredArray.find(path, name)
        start, (count, *inner), dtype = self._stored[number, name]
        (first, last, _), each = runs.indices(count), math.prod(inner)
        values = np.fromfile(path, dtype, (last - first) * each, offset=start + first * each * dtype.itemsize)
        return values.reshape(last - first, *inner)

    def names(self) -> list[str]:
        if self.folder is None:
            return list(self._held[0])
        with np.load(self._intact(0)) as archive:
            return list(archive)

    def whole(self, number: int | str) -> dict[str, np.ndarray]:
        """Return all the results of a block."""
        if self.folder is None:
            return self._held[number]
        with np.load(self._intact(number)) as archive:
            return dict(archive)

    def drop(self, number: int | str) -> None:
        """Forget a block that is no longer needed."""
        if self.folder is None:
            del self._held[number]
        else:
            self._path(number).unlink()

    def _intact(self, number: int | str) -> Path:
        if not self.has(number):
            raise ComputationError(
                f"The checkpoint {self._path(number)} is lost or damaged. Run this again, and it is computed afresh."
            )
        return self._path(number)

    def _path(self, number: int | str) -> Path:
        assert self.folder is not None
        return self.folder / f"{number}.npz"


@contextlib.contextmanager
def open_store(
    folder: str | os.PathLike[str] | None, command: str, key: str, size: int, to_lower: str
) -> Iterator[Store]:
    """Open a store with room for `size` bytes, for the work of a `command` that has this `key`.

    `to_lower` names the options that set that size, for the message if there is no room.
    """
    if folder is None:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf
        _check_room(
            2 * size, 0.8 * memory, "memory", f"Pass checkpoints=FOLDER to keep the blocks on disk, or lower {to_lower}"
        )
        yield Store(None)
        return
    folder = Path(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file, so checkpoints cannot be kept in it. Move it, or choose another folder.")
    mine = folder / f"{command}-{key}"
    saved = sum(path.stat().st_size for path in mine.glob("*.npz"))
    existing = next(parent for parent in (folder.resolve(), *folder.resolve().parents) if parent.exists())
    # The blocks, and the result that they are copied to.
    _check_room(
        2 * size - saved, shutil.disk_usage(existing).free, f"disk at {existing}", f"Free some, or lower {to_lower}"
    )
    busy = f"Another run is using {folder}. Wait for it, or choose another folder."
    with made(folder), exclusively(folder, busy), made(mine):
        yield Store(mine)


def discard_stores(folder: Path, command: str, *, keep_folder: bool) -> None:
    """Remove the blocks that one command has kept in a folder, and the folders that this leaves empty."""
    for store in folder.glob(f"{command}-{'[0-9a-f]' * _KEY_DIGITS}"):
        with contextlib.suppress(OSError):
            for block in [*store.glob("*.npz"), *store.glob("*.part")]:
                block.unlink()
            store.rmdir()
            if not keep_folder:
                folder.rmdir()


def _check_room(needed: float, available: float, place: str, remedy: str) -> None:
    if needed > available:
        unit, size = ("GB", 1e9) if needed >= 1e9 else ("MB", 1e6)
        raise InputError(
            f"This needs {needed / size:,.2f} {unit} of {place}, which has {available / size:,.2f} {unit}. {remedy}."
        )
