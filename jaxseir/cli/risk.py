"""`jaxseir risk`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import CHECKPOINTS, DEFAULT_FLAGS, File, Flags, Outcome, draws_in, run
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
    draws: File = None,
    scheduler: str | None = None,
    flags: Flags = DEFAULT_FLAGS,
) -> None:
    """Find the chance of fade-out, or of a large outbreak.

    If the work is interrupted, run the same command again, and it goes on from the runs that were finished.

    Args:
        scenario: A scenario file. Its [risk] section says how long a run lasts, and [risk.vary] any values to vary.
        runs: The number of runs, at each combination of the values that are varied.
        seed: The seed of the random numbers. The same seed gives the same result.
        draws: The result.nc of a fit. The runs then start where its data end, and allow for its uncertainty.
        scheduler: The address of a Dask scheduler, whose workers then do the runs.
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

    drawn, kept = draws_in(draws, scenario), folder / CHECKPOINTS
    with client_of(scheduler) as client:
        result = risk(scenario, draws=drawn, client=client, checkpoints=kept, progress=report, **options)  # type: ignore[arg-type]
    summary = summarise(result)
    lines = [*describe_risk(summary), *(aligned(risk_rows(summary)) if summary["vary"] else ()), *summary["notes"]]
    if summary["resumed"]:
        lines.append(f"{summary['resumed']:,} of the runs had been finished before an interruption, and were reused.")
    return Outcome(
        result,
        _table(result),
        summary,
        lines,
        years=None if summary["transient"] else summary["duration"],
        begun=None if drawn is None else drawn.continued(scenario),
    )


def _table(result: "xarray.Dataset") -> "pandas.DataFrame":
    """A row for each point and date. Each run's own numbers are in result.nc."""
    table = result.drop_dims(["run", "size", "quantile", "place", "group"], errors="ignore")
    for level in result["quantile"].values:
        for name in ("cases", "cases_error"):
            table[name.replace("cases", f"cases_{100 * level:g}%")] = result[name].sel(quantile=level, drop=True)
    return table.to_dataframe(dim_order=result["mean_cases"].dims).reset_index()
