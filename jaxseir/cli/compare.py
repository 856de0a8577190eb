"""`jaxseir compare`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, Flags, Outcome, continued, fit_in, run
from jaxseir.cli.progress import Report
from jaxseir.dates import describe_time
from jaxseir.summaries import Summary
from jaxseir.words import aligned, comparison_rows, describe_rounds

if TYPE_CHECKING:
    from jaxseir.scenario import Scenario


def compare(scenario: Path, /, *, draws: Path | None = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Set the options for a programme side by side: infections, deaths, doses, cost and r0.

    Args:
        scenario: A scenario file; [compare.options] names each option and the values that it changes.
        draws: The result.nc of a fit. The options then go on from the end of its data, in each of its draws.
    """
    run("compare", scenario, flags, functools.partial(_compute, draws), prepare=_prepare)


def _prepare(scenario: "Scenario") -> None:
    from jaxseir.analyses.compare.driver import prepare

    prepare(scenario)


def _compute(draws: Path | None, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.compare.driver import compare
    from jaxseir.analyses.compare.result import bands, summarise

    result = compare(scenario, draws=(fit := fit_in(draws)), progress=report)
    summary, table = summarise(result), bands(result).to_dataframe(["option", "year"]).reset_index()
    return Outcome(result, table, summary, _lines(summary), begun=continued(scenario, fit))


def _lines(summary: Summary) -> list[str]:
    lines = [
        f"Over {summary['duration']} years from {describe_time(summary['start'])}:",
        *aligned(comparison_rows(summary)),
    ]
    if summary["discount_rate"]:
        lines.append(f"The cost per death averted is discounted at {summary['discount_rate']:.2%} a year.")
    for option in summary["options"]:
        lines += [f"{option['name']}: {line}" for line in describe_rounds(option["campaigns"])]
    return lines + summary["notes"]
