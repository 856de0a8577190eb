"""Where finished blocks wait: in memory, or in a folder from which interrupted work goes on."""

import contextlib
import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.checksums import is_intact, write_with_checksum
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
        scenario.origin,
        scenario.pulse and fields_of(scenario.pulse),
        [fields_of(campaign) for campaign in scenario.campaigns],
        scenario.chance.section(),
        list(axes.items()),
    ]
    leaves, layout = jax.tree.flatten(given)
    arrays = [(np.shape(leaf), hashlib.sha256(np.asarray(leaf).tobytes()).hexdigest()) for leaf in leaves]
    labels = scenario.groups + scenario.places
    return digest(source_digest(), jax.__version__, model, str(layout), arrays, scenario.start, labels, settings)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_KEY_DIGITS]


class _StoredArray(NamedTuple):
    """An array within a block's file, and the byte at which its values `start`."""

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


def _arrays_in(path: Path) -> dict[str, _StoredArray]:
    """Read a block's first line, which lists the arrays that follow it."""
    with path.open("rb") as file:
        listed, start, found = json.loads(file.readline()), file.tell(), {}
    for name, shape, dtype in listed:
        found[name] = _StoredArray(start, tuple(shape), np.dtype(dtype))
        start += math.prod(shape) * found[name].dtype.itemsize
    return found


class Store:
    """The results of each block by its number or name, in a `folder` or else in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._held: dict[int | str, dict[str, np.ndarray]] = {}
        self._stored: dict[int | str, dict[str, _StoredArray]] = {}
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
        arrays = {name: np.asarray(values, order="C") for name, values in results.items()}
        heading = json.dumps([(name, array.shape, array.dtype.str) for name, array in arrays.items()])
        contents = (array.reshape(-1).view(np.uint8).data for array in arrays.values())
        with afterwards(draft.unlink), writing(path, draft):
            with uninterrupted:
                write_with_checksum(draft, [f"{heading}\n".encode(), *contents])
            draft.replace(path)
            self._checked_at[number] = path.stat().st_ctime_ns
            self._stored.pop(number, None)

    def get(self, number: int | str, name: str, runs: slice = slice(None)) -> np.ndarray:
        """Return one result of some consecutive `runs` of a block. No others are read from the disk."""
        if self.folder is None:
            return self._held[number][name][runs]
        start, (count, *inner), dtype = self._arrays(number)[name]
        (first, last, _), each = runs.indices(count), math.prod(inner)
        return self._read(number, _StoredArray(start + first * each * dtype.itemsize, (last - first, *inner), dtype))

    def names(self) -> list[str]:
        return list(self._held[0] if self.folder is None else self._arrays(0))

    def whole(self, number: int | str) -> dict[str, np.ndarray]:
        """Return all the results of a block."""
        if self.folder is None:
            return self._held[number]
        return {name: self._read(number, array) for name, array in self._arrays(number).items()}

    def drop(self, number: int | str) -> None:
        """Forget a block that is no longer needed."""
        if self.folder is None:
            del self._held[number]
        else:
            self._path(number).unlink()

    def _arrays(self, number: int | str) -> dict[str, _StoredArray]:
        if not self.has(number):
            raise ComputationError(
                f"The checkpoint {self._path(number)} is lost or damaged. Run this again, and it is computed afresh."
            )
        if number not in self._stored:
            self._stored[number] = _arrays_in(self._path(number))
        return self._stored[number]

    def _read(self, number: int | str, array: _StoredArray) -> np.ndarray:
        values = np.fromfile(self._path(number), array.dtype, math.prod(array.shape), offset=array.start)
        return values.reshape(array.shape)

    def _path(self, number: int | str) -> Path:
        assert self.folder is not None
        return self.folder / f"{number}.block"


@contextlib.contextmanager
def open_store(
    folder: str | os.PathLike[str] | None, command: str, key: str, size: int, to_lower: str
) -> Iterator[Store]:
    """Open a store with room for `size` bytes, for the work of a `command` that has this `key`.

    `to_lower` names the options that set that size, for the message if there is no room.
    """
    if folder is None:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf
        remedy = f"Pass checkpoints=FOLDER to keep the blocks on disk, or lower {to_lower}"
        _check_room(2 * size, 0.8 * memory, "memory", remedy)
        yield Store(None)
        return
    folder = Path(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file, so checkpoints cannot be kept in it. Move it, or choose another folder.")
    mine = folder / f"{command}-{key}"
    saved = sum(path.stat().st_size for path in mine.glob("*.block"))
    existing = next(parent for parent in (folder.resolve(), *folder.resolve().parents) if parent.exists())
    needed = 2 * size - saved  # The blocks are copied to the result, so each needs room twice.
    _check_room(needed, shutil.disk_usage(existing).free, f"disk at {existing}", f"Free some, or lower {to_lower}")
    busy = f"Another run is using {folder}. Wait for it, or choose another folder."
    with made(folder), exclusively(folder, busy), made(mine):
        yield Store(mine)


def discard_stores(folder: Path, command: str, *, keep_folder: bool) -> None:
    """Remove the blocks that one command has kept in a folder, and the folders that this leaves empty."""
    for store in folder.glob(f"{command}-{'[0-9a-f]' * _KEY_DIGITS}"):
        with contextlib.suppress(OSError):
            for block in list(store.iterdir()):
                if block.suffix in (".block", ".part", ".npz"):  # Earlier releases left npz.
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
