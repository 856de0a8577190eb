"""`jaxseir orbits`."""

import contextlib
import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, Flags, Outcome, run
from jaxseir.cli.progress import Report
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import pandas
    import xarray

    from jaxseir.scenario import Scenario

_MOST_LINES = 20


def orbits(scenario: Path, /, *, sweep: Path | None = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Follow a periodic orbit, and locate its bifurcations.

    Args:
        scenario: A scenario file; [orbits] gives the PATH to vary, its start and its stop.
        sweep: A sweep's result.nc, to begin at its attractors and draw over its diagram.
    """
    run("orbits", scenario, flags, functools.partial(_compute, sweep))


def _compute(sweep: Path | None, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.orbits.driver import orbits
    from jaxseir.io.results import open_result

    file = sweep or scenario.settings["orbits"].get("sweep")
    with open_result(file) if file else contextlib.nullcontext() as stored:
        result = orbits(scenario, sweep=stored, progress=report)
    summary = _summary(result)
    for number, branch in enumerate(summary["branches"]):
        if not branch["complete"]:
            warnings.warn(f"Branch {number} is unfinished. {_course(branch)}", stacklevel=1)
    if left := summary["branches_left"]:
        warnings.warn(f"{left} more branches were not followed. Narrow the range, or lower max_period.", stacklevel=1)
    return Outcome(result, _table(result), summary, _lines(summary))


def _summary(result: "xarray.Dataset") -> Summary:
    path, branches = result.attrs["vary"], []
    for number in result["branch"].values:
        values = result[path].values[result["on_branch"].values == number]
        ends = zip(values[[0, -1]].tolist(), result["branch_reason"].values[number].tolist(), strict=True)
        branches.append(
            {key: result[f"branch_{key}"].values[number].item() for key in ("period", "disease_free", "complete")}
            | {"points": len(values), "ends": [{"value": value, "reason": reason} for value, reason in ends]}
            | {"lowest": values.min().item(), "highest": values.max().item()}
        )
    columns = {key: result[f"bifurcation_{key}"].values.tolist() for key in ("kind", "value", "period", "branch")}
    found = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for item, name in zip(found, result["bifurcation_name"].values.tolist(), strict=True):
        if name != _words(item):
            item["name"] = name
    start, stop = result.attrs["range"]
    summary = {"vary": path, "start": start, "stop": stop, "bifurcations": found, "branches": branches}
    return summary | {"branches_left": result.attrs["branches_left"]}


def _words(bifurcation: Summary) -> str:
    return str(bifurcation.get("name", bifurcation["kind"].replace("_", " ")))


def _course(branch: Summary) -> str:
    first, last = (f"{end['value']:.7g} ({end['reason']})" for end in branch["ends"])
    ends = [end["value"] for end in branch["ends"]]
    turns = " and ".join(f"{value:.7g}" for value in (branch["lowest"], branch["highest"]) if value not in ends)
    name = "Disease-free" if branch["disease_free"] else f"Period {branch['period']}"
    return f"{name}: {first} to {last}" + (f", turning at {turns}." if turns else ".")


def _lines(summary: Summary) -> list[str]:
    def some(lines: list[str]) -> list[str]:
        more = len(lines) - _MOST_LINES
        return lines[:_MOST_LINES] + [f"  and {more} more, in summary.json"] * (more > 0)

    found = [
        f"  {_words(item):<16}{item['value']:<14.8g}period {item['period']}, branch {item['branch']}"
        for item in summary["bifurcations"]
    ]
    return [
        f"Branches along {summary['vary']}, from {summary['start']:.7g} to {summary['stop']:.7g}:",
        *some([f"  {number}. {_course(branch)}" for number, branch in enumerate(summary["branches"])]),
        "Bifurcations:" if found else "These branches have no bifurcation.",
        *some(found),
    ]


def _table(result: "xarray.Dataset") -> "pandas.DataFrame":
    """A row for each section of each orbit, and for each group."""
    dims = [dim for dim in ("point", "sample", "group") if dim in result.dims]
    table = result.drop_dims([dim for dim in result.dims if dim not in dims]).to_dataframe(dim_order=dims).reset_index()
    first = ["on_branch", "point", result.attrs["vary"]]
    return table.loc[table["sample"] <= table["period"], [*first, *table.columns.drop(first)]]
