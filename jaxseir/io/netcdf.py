"""Write NetCDF4 files that show any damage, on a disk that may fill up.

Besides our checksum of the whole file, HDF5 gets checksums of its own wherever it can have them. They serve readers
that know nothing of jaxseir.
"""

import io
import math
import os
from collections.abc import Mapping
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import xarray
from xarray.backends import H5NetCDFStore

from jaxseir.analyses.sweep.reading import slabs
from jaxseir.checksums import add_checksum

#: From this version of HDF5's format on, its headers and indexes have checksums.
_FORMAT = ("v110", "v110")
_CHUNK_VALUES = 1 << 16


class _ShieldedFile(io.FileIO):
    """A file whose writes never fail, since HDF5 crashes the process after one that does.

    Once the disk has refused a write, the rest are kept in memory. HDF5 can then close the file, and `check` raises the
    disk's error.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        start, rest = self.tell(), memoryview(data)
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        if self._error:
            self._unwritten.append((start, bytes(data)))
        return len(data)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        start, view = self.tell(), memoryview(buffer)
        view[:] = self.read(len(view)).ljust(len(view), b"\0")
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0


def write(path: Path, groups: Mapping[str, xarray.Dataset], large: int) -> None:
    """Write each dataset to its group. An array of more than `large` values is read and written in slabs."""
    with _ShieldedFile(path) as disk:
        with h5py.File(disk, "w", libver=_FORMAT, track_order=True) as file:
            for title, dataset in groups.items():
                _make_scalars(dataset, file[title] if title in file else file.create_group(title, track_order=True))
            with h5netcdf.File(file, "w") as netcdf:
                for title, dataset in groups.items():
                    _write_group(dataset, H5NetCDFStore(netcdf, group=title, mode="w"), disk, large)
        disk.check()
    add_checksum(path)


def _make_scalars(dataset: xarray.Dataset, group: h5py.Group) -> None:
    """Make room for each single number, such as r0, within its header. HDF5 can check it nowhere else."""
    settings, space = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5py.h5s.create(h5py.h5s.SCALAR)
    settings.set_layout(h5py.h5d.COMPACT)
    settings.set_obj_track_times(False)
    settings.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)
    for name, array in dataset.variables.items():
        if not array.ndim and array.dtype.kind in "biuf":
            kind = h5py.h5t.py_create(np.dtype("i1") if array.dtype == bool else array.dtype)
            group[name] = h5py.Dataset(h5py.h5d.create(group.id, None, kind, space, dcpl=settings))


def _write_group(dataset: xarray.Dataset, store: H5NetCDFStore, disk: _ShieldedFile, large: int) -> None:
    in_slabs = [name for name, array in dataset.items() if array.dtype == float and array.size > large]
    rest = dataset.drop_vars(in_slabs)
    rest.dump_to_store(store, encoding={name: _checked(array) for name, array in rest.variables.items()})
    for name in in_slabs:
        _write_in_slabs(dataset[name], store.ds, disk)


def _write_in_slabs(array: xarray.DataArray, group: h5netcdf.Group, disk: _ShieldedFile) -> None:
    for dim in set(array.dims) - set(group.dimensions):
        group.dimensions[dim] = array.sizes[dim]
    settings = _checked(array.variable)
    stored = group.create_variable(array.name, array.dims, float, chunks=settings.pop("chunksizes"), **settings)
    stored.attrs.update(array.attrs)
    for rows in slabs(array):
        disk.check()
        stored[rows] = array[rows].values
        os.fsync(disk.fileno())  # A process cannot end, even at Ctrl-C, while it waits for gigabytes to reach the disk.


def _checked(array: xarray.Variable) -> dict[str, object]:
    """Return the settings under which HDF5 checks an array whenever it is read.

    Fletcher's checksum passes a chunk that is all zeros, and cannot be used for text. Zlib's has neither fault. At
    level 0 it compresses nothing, and takes little time.
    """
    if not array.ndim or not array.size:
        return {}
    fitting = (_CHUNK_VALUES // math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim))
    # Chunks are stored whole, so they divide each axis as evenly as they can.
    chunks = tuple(
        math.ceil(size / math.ceil(size / max(most, 1))) for size, most in zip(array.shape, fitting, strict=True)
    )
    is_number = np.issubdtype(array.dtype, np.number) or array.dtype == bool
    return {"chunksizes": chunks, "compression": "gzip", "compression_opts": 0, "fletcher32": is_number}
