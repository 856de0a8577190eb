"""`jaxseir sweep`."""

import functools
import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import CHECKPOINTS, DEFAULT_FLAGS, WRITERS, Flags, Outcome, run
from jaxseir.cli.progress import Report
from jaxseir.cli.scheduler import client_of

if TYPE_CHECKING:
    import pandas
    import xarray

    from jaxseir.scenario import Scenario


def sweep(scenario: Path, /, *, scheduler: str | None = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Map what happens in the long run, over a range of values.

    At each value, it finds whether infection dies out, repeats in a cycle or is chaotic. Varying one value draws a
    bifurcation diagram, and varying two draws a map. If it is interrupted, the same command goes on where it stopped.

    Args:
        scenario: A scenario file. Its [sweep.vary] section names each value to vary, such as beta.amplitude, and gives
            its range.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
    """
    compute = functools.partial(_compute, scheduler, flags.device)
    run("sweep", scenario, flags, compute, local=scheduler is None, may_be_wide=True)


def _compute(scheduler: str | None, device: str, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.causes import with_cause
    from jaxseir.analyses.sweep.driver import sweep
    from jaxseir.analyses.sweep.summary import summarise

    with client_of(scheduler) as client:

        def show(done: int, total: int) -> None:
            report(done, total)
            # This thread has only to wait, so it loads the writers: late, when the workers import nothing more.
            if done >= 0.7 * total:
                for name in WRITERS:
                    importlib.import_module(name)

        result = sweep(scenario, device=device, client=client, checkpoints=folder / CHECKPOINTS, progress=show)
    summary, lines = summarise(result)
    if summary["resumed"]:
        lines.append(f"{summary['resumed']:,} were taken from the blocks of an earlier run.")
    failure = with_cause(scenario, "Every point failed.") if summary["failed"] == result["regime"].size else None
    return Outcome(result, _table(result), summary, lines, failure=failure)


def _table(result: "xarray.Dataset") -> "pandas.DataFrame":
    """A row for each run. The sections themselves are in result.nc; here is the range of the susceptibles'."""
    import numpy as np

    from jaxseir.analyses.sweep.reading import slabs

    dims, name = result["regime"].dims, result.attrs["susceptible"]
    table = result.drop_dims(["sample", "place", "group", "attractor"], errors="ignore")
    within = [dim for dim in ("place", "group") if dim in result.dims]
    totals = (result[name][rows].sum(within, skipna=False) for rows in slabs(result[name]))
    ends = np.concatenate([np.stack([part.values.min(-1), part.values.max(-1)], -1) for part in totals])
    table = table.assign({f"{name}_min": (dims, ends[..., 0]), f"{name}_max": (dims, ends[..., 1])})
    return table.to_dataframe(dim_order=dims).reset_index()
