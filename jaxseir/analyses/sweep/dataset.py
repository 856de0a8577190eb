"""Finished blocks as one labelled result."""

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxseir.analyses.blocks.store import Store
from jaxseir.analyses.glossary import Glossary, long_name, path_attributes, with_long_names
from jaxseir.analyses.groups import Labels
from jaxseir.analyses.sweep import attractors
from jaxseir.analyses.sweep.grid import Grid
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.reading import REGIMES
from jaxseir.scenario import resolve
from jaxseir.system.labels import compartment_units

#: Sections larger than this in all, in bytes, stay on disk until they are read.
IN_MEMORY = 300_000_000
_UNITS = {
    "lyapunov": "per year", "log10_trough": "log10 {}", "period": "forcing periods", "forcing_period": "year",
    "cycle_length": "year",
    "mean_incidence": "{} per year", "peak_incidence": "{} per year",
}  # fmt: skip


class _Sections(BackendArray):
    """One variable, read block by block, as xarray's guide to backends describes."""

    def __init__(self, store: Store, name: str, block: np.ndarray, offset: np.ndarray, grid: tuple[int, ...]) -> None:
        self.store, self.name, self.block, self.offset = store, name, block, offset
        stored = store.get(0, name).shape
        self.shape, self.dtype = (*block.shape, stored[1], *(grid if stored[2:] else ())), np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        runs, inner = key[: self.block.ndim], key[self.block.ndim :]
        block, offset = np.asarray(self.block[runs]), np.asarray(self.offset[runs])
        values = np.empty((block.size, *np.empty(self.shape[self.block.ndim :], bool)[inner].shape))
        order = np.argsort(block, axis=None, kind="stable")
        numbers, firsts = np.unique(block.ravel()[order], return_index=True)
        for number, chosen in zip(numbers, np.split(order, firsts[1:]), strict=False):
            rows = offset.ravel()[chosen]
            stored = self.store.get(number, self.name, slice(rows.min(), rows.max() + 1))
            stored = stored.reshape(len(stored), *self.shape[self.block.ndim :])
            values[chosen] = stored[(slice(None), *inner)][rows - rows.min()]
        return values.reshape(block.shape + values.shape[1:])


def assemble(grid: Grid, options: SweepOptions, blocks: list[np.ndarray], store: Store, size: int) -> xarray.Dataset:
    scenario, model, several = grid.scenario, grid.scenario.model, grid.starts > 1
    paths, shape = list(grid.axes), grid.shape if several else grid.shape[:-1]
    dims = [*paths, "start"] if several else paths
    block, offset = np.empty((2, grid.size), np.int32)
    for number, members in enumerate(blocks):
        block[members], offset[members] = number, np.arange(len(members))

    result = xarray.Dataset(coords={"sample": np.arange(1, options.samples + 1)})
    for path, values in grid.axes.items():
        result.coords[path] = (path, values, path_attributes(scenario, path))
    result = (labels := Labels.of(scenario)).of_result(result)
    sections = [*model.compartments, *(f"log10_{name}" for name in model.infected), *model.outputs]
    units, glossary = compartment_units(scenario), Glossary.of(scenario)
    for name in sections:
        array = _Sections(store, name, block.reshape(shape), offset.reshape(shape), scenario.grid)
        lazy = store.folder is not None and size > IN_MEMORY
        data = indexing.LazilyIndexedArray(array) if lazy else array.read((slice(None),) * len(array.shape))
        if name in model.compartments:
            attrs = {"role": "compartment", "units": units[name], **long_name(glossary.compartment(name))}
        else:
            attrs = {"role": "output", "units": ""} if name in model.outputs else {"units": f"log10 {units[name[6:]]}"}
        result[name] = xarray.Variable([*dims, "sample", *labels.sizes][: len(array.shape)], data, attrs)
        if name in labels.for_a_place:
            result[name] = result[name].sum("group", skipna=False, keep_attrs=True)

    place = np.argsort(np.concatenate(blocks))
    runs: dict[str, np.ndarray] = {}
    for name in store.names():
        if name not in sections:
            values = np.concatenate([store.get(number, name) for number in range(len(blocks))])[place]
            runs[name] = values.reshape(-1, grid.starts, *values.shape[1:])

    def add(name: str, values: np.ndarray, dims: list[str], kind: str) -> None:
        if kind == "regime":
            values = np.array([*REGIMES, ""], dtype=object)[values]
        lengths = (*grid.shape[:-1], -1)[: len(dims)]
        attrs = {"units": _UNITS[kind].format(units[model.susceptible])} if kind in _UNITS else {}
        result[name] = (dims, values.reshape(lengths), attrs)

    for name in ("regime", "period", "cycle_length", "lyapunov", "log10_trough", "stopped_early"):
        add(name, runs[name], dims, name)
    for name in ("r0", "r0_sup", "forcing_period"):
        if name in runs:
            add(name, runs[name][:, 0], paths, name)
    if several:
        reached = attractors.group(runs["regime"], runs["period"], runs["signature"])
        add("attractor_reached", reached, dims, "")
        add("attractors", reached.max(1) + 1, paths, "")
        table = attractors.tabulate(reached, runs)
        table["regime"] = np.where(table["share"] > 0, table["regime"], -1)
        for name, values in table.items():
            add(f"attractor_{name}", values, [*paths, "attractor"], name)
    elif all(resolve(scenario, path).is_initial for path in paths):  # Every point is a start of one system.
        starts = (runs[name].swapaxes(0, 1) for name in ("regime", "period", "signature"))
        add("attractor_reached", attractors.group(*starts), dims, "")
    record = {"kind": "sweep", "paths": " ".join(paths), "susceptible": model.susceptible, "start": scenario.start}
    result = with_long_names(result)
    return result.assign_attrs(record, transient=options.transient, tolerance=options.tolerance, seed=options.seed)
