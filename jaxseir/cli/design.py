"""`jaxseir design`."""

import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, File, Flags, Outcome, fit_in, run
from jaxseir.cli.progress import Report

if TYPE_CHECKING:
    from jaxseir.scenario import Scenario


def design(scenario: Path, /, *, draws: File = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Find the best plan: the least harm for a budget, or the least cost that keeps infection out.

    It minimises any measure, such as deaths, within limits on any others, such as doses. By default it chooses a
    vaccination rate for each week of the year, for the least effort that holds r0_sup at 0.99 or less. The effort is
    the mean vaccination rate, and r0_sup is the peak of the reproduction number averaged over the recent past.

    Args:
        scenario: A scenario file. Its [design] section says what may be chosen, what to minimise, and the limits.
        draws: The result.nc of a fit. Each limit on a threshold or a harm must then hold in most of its draws: the
            share is design.safe_share, or 95%.
    """
    run("design", scenario, flags, functools.partial(_compute, draws), writes_scenario=True)


def _compute(draws: Path | None, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.design import driver
    from jaxseir.analyses.design.result import InfeasibleError
    from jaxseir.analyses.design.summary import design_lines

    try:
        found, failure = driver.design(scenario, draws=fit_in(draws), progress=report), None
    except InfeasibleError as error:
        found, failure = error.closest, str(error)
    if not found.converged:
        print("warning: the search did not converge, so a better schedule may exist.", file=sys.stderr)
    result = found.to_xarray()
    columns = {name: name.removeprefix("choice_") for name in map(str, result) if name.startswith("choice_")}
    table = result[list(columns)].to_dataframe().rename(columns=columns)
    summary = found.summary()
    return Outcome(result, table, summary, design_lines(found), found.scenario, failure, years=found.horizon)
