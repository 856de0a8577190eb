"""`sweep`: the long-run behaviour of a scenario over a grid of values."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.analyses.sweep import workers
from jaxseir.analyses.sweep.classify import WINDOW
from jaxseir.analyses.sweep.grid import Grid, make_grid
from jaxseir.analyses.sweep.launch import Tuning
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.store import model_key, open_store, sweep_key
from jaxseir.scenario import Scenario
from jaxseir.scenario.scenario import repeats
from jaxseir.solve.past import ring_size
from jaxseir.system.system import System
from jaxseir.xla import describe_devices, find_devices

if TYPE_CHECKING:
    import distributed
    import xarray

#: The values in a block's record of the samples, or in its history of a delay, which bounds working memory.
_BLOCK_VALUES = {"cpu": 8_000_000, "gpu": 100_000_000}


@SweepOptions.documents
def sweep(
    scenario: Scenario,
    vary: Mapping[str, object] | None = None,
    *,
    transient: int | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    early_stop: bool | None = None,
    starts: int | None = None,
    seed: int | None = None,
    block: int | None = None,
    lanes: int | None = None,
    periods_per_launch: int | None = None,
    device: str = "auto",
    client: "distributed.Client | None" = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Return the sections, regime, Lyapunov exponent, trough and thresholds at every combination of `vary`'s values.

    Args:
        scenario: A periodic scenario.
        device: "cpu", "gpu" or "auto". All local devices of that kind are used.
        client: A `dask.distributed.Client`, whose workers then run the blocks.
        checkpoints: A folder for finished blocks, from which the same call goes on after an interruption.
            Sections past 300 MB stay there, and are read as they are used.
        progress: Called with the runs done and their total.
    """
    options = SweepOptions.of(SweepOptions.asked(scenario, locals()))
    repeats(scenario)  # This refuses a scenario that is not periodic.
    grid = make_grid(scenario, options.vary, options.starts)
    options = dataclasses.replace(options, vary={})  # The grid holds it now, and need not travel with each job.
    devices = find_devices(device) if client is None else []
    platform, where = (
        (devices[0].platform, describe_devices(devices)) if client is None else workers.cluster_device(client, device)
    )

    places = workers.places(devices)
    # A cluster's size changes from run to run, and finished blocks must still fit.
    hands = len(places) or 8
    tuning, system = _tuning(grid, options, platform, hands), System.of(scenario)
    series = len(scenario.model.compartments) + len(scenario.model.infected) + len(scenario.model.outputs)
    size, model = 8 * grid.size * (options.samples * system.groups * series + 16), model_key(system)
    key = sweep_key(scenario, model, grid.axes, options, tuning, hands, platform)

    with open_store(None if checkpoints is None else Path(checkpoints), key, size) as store:
        blocks = grid.blocks(tuning.block, hands)
        missing = [number for number in range(len(blocks)) if not store.has(number)]
        done = resumed = grid.size - sum(len(blocks[number][1]) for number in missing)
        jobs = (workers.Job(number, grid.block(*blocks[number]), options, tuning) for number in missing)

        def report(under_way: float = 0) -> None:
            if progress is not None:
                progress(done + int(under_way), grid.size)

        finished = (
            workers.locally(jobs, places, report) if client is None else workers.remotely(jobs, client, platform, model)
        )
        report()
        with contextlib.closing(finished):
            for number, results in finished:
                store.put(number, results)
                done += len(blocks[number][1])
                report()

        from jaxseir.analyses.sweep.dataset import assemble

        result = assemble(grid, options, [runs for _, runs in blocks], store, size)
    return result.assign_attrs(device=where, resumed=resumed)


def _tuning(grid: Grid, options: SweepOptions, platform: str, hands: int) -> Tuning:
    """Cut the work up as the options ask, and otherwise as suits the device and its memory."""
    rows, ring = System.of(grid.scenario).size, max(ring_size(each) for each, _ in grid.variants())
    usual, per_run = (
        Tuning.for_device(platform, grid.size, hands, rows),
        max(options.samples, WINDOW) * rows + 20 * ring,
    )
    fits = max(_BLOCK_VALUES["cpu" if platform == "cpu" else "gpu"] // per_run, 1)
    width = options.lanes or (usual.lanes if platform == "cpu" else min(usual.lanes, fits))
    block = options.block or max(min(usual.block, fits), width)
    return Tuning(block, width, options.periods_per_launch or usual.periods_per_launch)
