"""Result files: NetCDF, CSV and JSON."""

import json
import math
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxseir import __version__
from jaxseir.checksums import check_result
from jaxseir.errors import InputError, within
from jaxseir.readers.documents import check_text

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT_VERSION = 1
LARGE = 4_000_000
_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "xarray")
#: The attributes that hold TOML or JSON, and are parsed when a result is read back.
_DOCUMENTS = ("scenario", "parameter_units", "versions", "draws", "campaigns", "prices", "periodic")
#: HDF5 fails where it cannot lock a file. A result needs no lock, since it gets its name only once it is whole.
_UNLOCKED = {"locking": False}


def stamp(
    result: "xarray.Dataset", *, scenario: str, parameter_units: Mapping[str, str], model_source: str, device: str
) -> "xarray.Dataset":
    """Record what made a result. `model_source` is kept as text, and never run."""
    versions = {"jaxseir": __version__} | {name: metadata.version(name) for name in _PACKAGES}
    record = {
        "format_version": FORMAT_VERSION,
        "scenario": scenario,
        "parameter_units": json.dumps(parameter_units),
        "versions": json.dumps(versions),
        "device": device,
    }
    return result.assign_attrs(record | ({"model_source": model_source} if model_source else {}))


def write_netcdf(result: "xarray.Dataset", path: Path, groups: Mapping[str, "xarray.Dataset"] | None = None) -> None:
    """Write a result. Large arrays are written in parts, since a sweep's sections may not fit in memory."""
    from jaxseir.io import netcdf

    netcdf.write(path, {"/": result, **(groups or {})}, LARGE)


def open_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Check a stored result and open it. It is then read lazily."""
    import xarray

    path = Path(path) / "result.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the result.nc that a jaxseir command wrote.")
    check_result(path)
    try:
        try:  # HDF5 refuses to open a file unlocked that the caller has open in the usual way.
            result = xarray.open_dataset(path, engine="h5netcdf", decode_timedelta=False)
        except OSError:
            result = xarray.open_dataset(path, engine="h5netcdf", decode_timedelta=False, driver_kwds=_UNLOCKED)
    except (OSError, ValueError, KeyError, RuntimeError, AttributeError):  # As h5netcdf meets damaged headers.
        raise InputError(
            f"{path} is not a whole NetCDF4 file. Give the result.nc that a jaxseir command wrote."
        ) from None
    version = result.attrs.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this jaxseir reads {FORMAT_VERSION}. Upgrade jaxseir."
        )
    for name in _DOCUMENTS:
        with within(f"{path}: {name}"):
            check_text(str(result.attrs.get(name, "")))
    result.encoding.pop("source", None)  # It need not be checked again.
    return result


def write_csv(table: "pandas.DataFrame", path: Path) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    words = table.select_dtypes(exclude=["number", "bool"])
    table = table.assign(**{name: words[name].map(as_text) for name in words})
    table.rename(columns=as_text).to_csv(path, index=False, lineterminator="\n")


def as_json(summary: Mapping[str, object]) -> str:
    """Return a summary as strict JSON, in which NaN and infinity are null."""
    return json.dumps(_finite(summary), indent=1, allow_nan=False) + "\n"


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "__array__"):
        return _finite(np.asarray(value).tolist())
    if isinstance(value, complex):
        return {"real": _finite(value.real), "imag": _finite(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value
