"""`sweep`: the long-run behaviour of a scenario over a grid of values."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.analyses.blocks.crew import Crew
from jaxseir.analyses.blocks.store import model_key, open_store, work_key
from jaxseir.analyses.sweep import workers
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.tuning import Tuning, gpu_width
from jaxseir.scenario import Scenario
from jaxseir.scenario.scenario import repeats
from jaxseir.system.system import System

if TYPE_CHECKING:
    import distributed
    import xarray

_SMALLER = "sweep.samples or the points in sweep.vary"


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
        device: "cpu", "gpu", or "auto" for a GPU if there is one and the sweep is wide enough to gain by it. All
            local devices of that kind are used.
        client: A `dask.distributed.Client`, whose workers then run the blocks.
        checkpoints: A folder for finished blocks, from which the same call goes on after an interruption.
            Sections past 300 MB stay there, and are read as they are used.
        progress: Called with the runs done and their total.
    """
    options = SweepOptions.of(SweepOptions.asked(scenario, locals()))
    repeats(scenario)  # This refuses a scenario that is not periodic.
    grid = make_grid(scenario, options.vary, options.starts)
    options = dataclasses.replace(options, vary={})  # The grid holds it now, and need not travel with each job.
    crew = Crew(device, client, gpu_width(grid))
    tuning = Tuning.of(grid, options, crew.platform, crew.size)
    system = System.of(scenario)
    series = len(scenario.model.compartments) + len(scenario.model.infected) + len(scenario.model.outputs)
    size, model = 8 * grid.size * (options.samples * system.groups * series + 16), model_key(system)
    key = work_key(scenario, model, grid.axes, options, tuning, crew.platform)

    with open_store(None if checkpoints is None else Path(checkpoints), key, size, _SMALLER) as store:
        blocks = grid.blocks(tuning.block)
        missing = [number for number in range(len(blocks)) if not store.has(number)]
        done = resumed = grid.size - sum(len(blocks[number][1]) for number in missing)
        jobs = (workers.Job(number, grid.block(*blocks[number]), options, tuning) for number in missing)

        def report(under_way: float = 0) -> None:
            if progress is not None:
                progress(done + int(under_way), grid.size)

        finished = crew.run(jobs, model, report)
        report()
        with contextlib.closing(finished):
            for number, results in finished:
                store.put(number, results)
                done += len(blocks[number][1])
                report()

        from jaxseir.analyses.sweep.dataset import assemble

        result = assemble(grid, options, [runs for _, runs in blocks], store, size)
    return result.assign_attrs(device=crew.description, resumed=resumed)
