"""`sweep`: the long-run behaviour of a scenario over a grid of values."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jaxseir.analyses.blocks.pool import DevicePool
from jaxseir.analyses.blocks.store import model_key, open_store, work_key
from jaxseir.analyses.sweep import workers
from jaxseir.analyses.sweep.grid import Grid, make_grid
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.tuning import Tuning, gpu_width
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError
from jaxseir.periodic.alternatives import warn_of_other_orbits
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import repeats, without_history
from jaxseir.scenario.solvers import with_solver
from jaxseir.solve.signs import warn_of_negative_flows
from jaxseir.system.system import System
from jaxseir.tracing import untraceable

if TYPE_CHECKING:
    import distributed
    import xarray

_MOST_PLACES_BY_ROWS = 5_000_000
_SMALLER = "sweep.samples or the points in sweep.vary"


@untraceable("jaxseir.attractor or jaxseir.measure")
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
    backend: str | None = None,
    device: str = "auto",
    client: "distributed.Client | None" = None,
    checkpoints: str | os.PathLike[str] | None = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Find the long-run behaviour of a scenario at every combination of some values, as for a bifurcation diagram.

    Each combination is run through a transient. Its state is then recorded once in each forcing period, and its regime
    is classified as extinct, periodic, chaotic and so on.

    Args:
        scenario: A periodic scenario.
        device: Where to compute: "cpu", "gpu" or "auto". With "auto", a GPU is used if there is one and there are
            enough runs to gain by it. All local devices of the chosen kind are used.
        client: A `dask.distributed.Client`. If it is given, its workers do the runs.
        checkpoints: A folder in which finished runs are kept. After an interruption, the same call goes on from them.
            Samples that take more than 300 MB stay in that folder, and are read as they are used.
        progress: A function that is called with the number of runs that are finished and their total.

    Returns:
        A dataset with a dimension for each PATH in `vary`. It holds each compartment at each `sample`. For each
            combination it also holds the `regime`, the `period` of a cycle in forcing periods, the largest Lyapunov
            exponent as `lyapunov`, the logarithm of the fewest infected as `log10_trough`, and `r0`. A combination that
            could not be solved has the regime "failed".

    Raises:
        InputError: `vary` is missing or gives a value that is not valid, an option is not valid, the scenario is not
            periodic, or the result would not fit in memory or on disk.
        ComputationError: The cluster was lost, or could not run a block.
    """
    options = SweepOptions.of(SweepOptions.asked(scenario, locals()))
    repeats(scenario)  # This refuses a scenario that is not periodic.
    if (work := len(scenario.places) * System.of(scenario).size) > _MOST_PLACES_BY_ROWS:
        raise InputError(
            f"A sweep holds each place at its size, and its places times its rows are {work:,}, past the limit of "
            f"{_MOST_PLACES_BY_ROWS:,}. Use fewer places or groups, or simulate at each value."
        )
    scenario = without_history(scenario)  # Each run has a transient of its own.
    grid = make_grid(scenario, options.vary, options.starts)
    scenario = with_solver(scenario, options.solver, others=map(scenario.set, grid.corners()))
    grid = dataclasses.replace(grid, scenario=scenario)
    _check_corners(grid)
    options = dataclasses.replace(options, vary={})  # The grid holds it now, and need not travel with each job.
    pool = DevicePool(device, client, gpu_width(grid), options.backend)
    system = System.of(scenario)
    backend = pool.backend("sweep", lambda: workers.sources(grid, options), system.size)
    tuning = Tuning.of(grid, options, pool.platform, pool.size, backend)
    series = len(scenario.model.compartments) + len(scenario.model.infected) + len(scenario.model.outputs)
    size, model = 8 * grid.size * (options.samples * system.groups * series + 16), model_key(system)
    key = work_key(scenario, model, grid.axes, options, tuning, pool.platform)

    with open_store(checkpoints, "sweep", key, size, _SMALLER) as store:
        blocks = grid.blocks(tuning.block)
        missing = [number for number in range(len(blocks)) if not store.has(number)]
        done = resumed = grid.size - sum(len(blocks[number][1]) for number in missing)
        jobs = (workers.Job(number, grid.block(*blocks[number]), options, tuning) for number in missing)

        def report(under_way: float = 0) -> None:
            if progress is not None:
                progress(done + int(under_way), grid.size)

        finished = pool.run(jobs, model, report)
        report()
        with contextlib.closing(finished):
            for number, results in finished:
                store.put(number, results)
                done += len(blocks[number][1])
                report()

        from jaxseir.analyses.sweep.dataset import assemble

        result = assemble(grid, options, [runs for _, runs in blocks], store, size)
    return result.assign_attrs(device=pool.description, backend=backend, resumed=resumed)


def _check_corners(grid: Grid) -> None:
    """Warn of negative flows at the ends of the ranges, and of an r0 that depends on the initial state."""
    found = System.of(grid.scenario).structure
    if not (found.signed or found.feedback):
        return
    warn_of_other_orbits(grid.scenario)
    for corner in grid.corners():
        place = " at " + ", ".join(f"{path} = {value:.10g}" for path, value in corner.items())
        warn_of_negative_flows(grid.scenario.set(corner), place=place)
