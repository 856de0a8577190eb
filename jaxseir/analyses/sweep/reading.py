"""Read a finished sweep, for its summary and its figure alike."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

REGIMES = ("unresolved", "extinct", "periodic", "chaotic", "failed", "oscillating", "quasiperiodic")
#: The regimes in which infection is known to last.
ENDEMIC = ("periodic", "chaotic", "oscillating", "quasiperiodic")
SLAB = 4_000_000


def paths_in(result: "Dataset") -> list[str]:
    """Return the PATHs that were varied. The name of a place within one may have spaces."""
    return re.findall(r"(?:\[[^\]]*\]|\S)+", result.attrs["paths"])


def varied(result: "Dataset") -> list[str]:
    """Return the PATHs that take more than one value, or else the first."""
    paths = [path for path in paths_in(result) if path in result.dims]
    return [path for path in paths if result.sizes[path] > 1] or paths[:1]


def tidy(result: "Dataset") -> "Dataset":
    """Return the result without the PATHs that take one value, and in increasing order along the rest."""
    paths = varied(result)
    result = result.squeeze([path for path in paths_in(result) if path in result.dims and path not in paths])
    unordered = [path for path in paths if (np.diff(result[path].values) < 0).any()]
    return result.sortby(unordered) if unordered else result


def regime_codes(regime: "np.ndarray | DataArray") -> np.ndarray:
    names = np.asarray(regime)
    return np.select([names == name for name in REGIMES], range(len(REGIMES)))


def in_fractions(result: "Dataset") -> bool:
    """Return whether the model's population is 1, so that one person means nothing."""
    return result["log10_trough"].attrs.get("units", "log10 people") != "log10 people"


def fades_out(result: "Dataset") -> np.ndarray:
    """Mark where the model's infection persists only by passing through a trough below one person."""
    trough = result["log10_trough"].values
    if in_fractions(result):
        return np.zeros(trough.shape, bool)
    return (trough < 0) & np.isfinite(trough) & (result["regime"].values != "extinct")


def crossings(result: "Dataset", name: str) -> list[dict[str, object]]:
    """Find where `name` passes 1 along a sweep's one PATH: the points on either side, and a value between."""
    if name not in result:
        return []
    x, values = result[varied(result)[0]].values, result[name].values
    found = []
    for i in np.flatnonzero(((values[:-1] < 1) != (values[1:] < 1)) & np.isfinite(values[:-1] + values[1:])):
        share = (1 - values[i]) / (values[i + 1] - values[i])
        found.append({"value": x[i] + share * (x[i + 1] - x[i]), "between": [x[i], x[i + 1]]})
    return found


def stretches(labels: np.ndarray) -> list[tuple[int, int]]:
    """Return the first and last index of each run of equal labels."""
    firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    return list(zip(firsts.tolist(), (np.append(firsts[1:], len(labels)) - 1).tolist(), strict=True))


def slabs(variable: "DataArray") -> Iterator[slice]:
    """Yield slices of the first axis that are small enough to read at once."""
    step = max(SLAB * variable.shape[0] // max(variable.size, 1), 1)
    return (slice(i, min(i + step, variable.shape[0])) for i in range(0, variable.shape[0], step))
