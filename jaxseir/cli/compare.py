"""`jaxseir compare`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, File, Flags, Outcome, draws_in, run
from jaxseir.cli.progress import Report
from jaxseir.dates import describe_time
from jaxseir.summaries import Summary
from jaxseir.words import aligned, describe_rounds

if TYPE_CHECKING:
    from jaxseir.scenario import Scenario


def compare(scenario: Path, /, *, draws: File = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Set options side by side: infections, deaths and cost.

    Args:
        scenario: A scenario file. Each section under [compare.options] is one option, and the first is the baseline.
        draws: The result.nc of a fit. The options then start where its data end, and each number gets a 95% interval.
    """
    run("compare", scenario, flags, functools.partial(_compute, draws), prepare=_prepare)


def _prepare(scenario: "Scenario") -> None:
    from jaxseir.analyses.compare.driver import prepare

    prepare(scenario)


def _compute(draws: Path | None, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.compare.driver import beginning, compare
    from jaxseir.analyses.compare.summary import bands, summarise

    drawn = draws_in(draws, scenario)
    result = compare(scenario, draws=drawn, progress=report)
    summary, table = summarise(result), bands(result).to_dataframe(["option", "year"]).reset_index()
    return Outcome(result, table, summary, _lines(summary, scenario), begun=beginning(scenario, drawn))


def _lines(summary: Summary, scenario: "Scenario") -> list[str]:
    from jaxseir.analyses.glossary import Glossary
    from jaxseir.words.comparison import Recommendation, comparison_tables, sensitivity_rows

    lines = [
        f"The options over {summary['duration']} year{'s' if summary['duration'] != 1 else ''} from "
        f"{describe_time(summary['start'])}, each measured against the first:",
        *[line for rows in comparison_tables(summary) for line in ("", *aligned(rows))][1:],
    ]
    if any(rates := (summary["discount_rate"], summary["value"]["health_discount_rate"])):
        lines.append(
            "In the ratios and the choice, costs are discounted at {:.2%} a year and harm at {:.2%}.".format(*rates)
        )
    glossary = Glossary.of(scenario)
    lines += [sentence for part in Recommendation.of(summary, glossary.stated) or () for sentence in part]
    if "sensitivity" in summary:
        lines += [
            "The share of the uncertainty that each unknown has a part in:",
            *aligned(sensitivity_rows(summary, glossary.stated)),
        ]
    for option in summary["options"]:
        lines += [f"{option['name']}: {line}" for line in describe_rounds(option["campaigns"])]
    return lines + summary["notes"]
