"""`jaxseir risk`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import CHECKPOINTS, DEFAULT_FLAGS, Flags, Outcome, continued, fit_in, run
from jaxseir.cli.progress import Report
from jaxseir.cli.scheduler import client_of
from jaxseir.words import aligned, describe_risk, risk_rows

if TYPE_CHECKING:
    import pandas
    import xarray

    from jaxseir.scenario import Scenario


def risk(
    scenario: Path,
    /,
    *,
    runs: int | None = None,
    seed: int | None = None,
    draws: Path | None = None,
    scheduler: str | None = None,
    flags: Flags = DEFAULT_FLAGS,
) -> None:
    """Run a scenario many times by chance: the risk of fade-out or of a large outbreak, and bands for the cases.

    If it is interrupted, the same command goes on from the runs that were finished.

    Args:
        scenario: A scenario file; [risk] says how long the runs are, and [risk.vary] names any PATHs to vary.
        runs: The number of runs at each point.
        seed: The seed of the runs.
        draws: The result.nc of a fit. The runs then take its draws in turn, and go on from the end of its data.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
    """
    compute = functools.partial(_compute, scheduler, draws, {"runs": runs, "seed": seed, "device": flags.device})
    run("risk", scenario, flags, compute, local=scheduler is None, may_be_wide=True)


def _compute(
    scheduler: str | None,
    draws: Path | None,
    options: dict[str, object],
    scenario: "Scenario",
    folder: Path,
    report: Report,
) -> Outcome:
    from jaxseir.analyses.risk.driver import risk
    from jaxseir.analyses.risk.summary import summarise

    with client_of(scheduler) as client:
        fit, kept = fit_in(draws), folder / CHECKPOINTS
        result = risk(scenario, draws=fit, client=client, checkpoints=kept, progress=report, **options)  # type: ignore[arg-type]
    summary = summarise(result)
    lines = [*describe_risk(summary), *(aligned(risk_rows(summary)) if summary["vary"] else ()), *summary["notes"]]
    if summary["resumed"]:
        lines.append(f"{summary['resumed']:,} runs were taken from the blocks of an earlier attempt.")
    return Outcome(
        result,
        _table(result),
        summary,
        lines,
        years=None if summary["transient"] else summary["duration"],
        begun=continued(scenario, fit),
    )


def _table(result: "xarray.Dataset") -> "pandas.DataFrame":
    """A row for each point and date. Each run's own numbers are in result.nc."""
    table = result.drop_dims(["run", "size", "quantile", "group"], errors="ignore")
    for level in result["quantile"].values:
        for name in ("cases", "cases_error"):
            table[name.replace("cases", f"cases_{100 * level:g}%")] = result[name].sel(quantile=level, drop=True)
    return table.to_dataframe(dim_order=result["mean_cases"].dims).reset_index()
