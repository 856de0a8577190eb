"""`jaxseir orbits`."""

import contextlib
import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, File, Flags, Outcome, run
from jaxseir.cli.progress import Report
from jaxseir.summaries import Summary
from jaxseir.words import listed

if TYPE_CHECKING:
    import pandas
    import xarray

    from jaxseir.scenario import Scenario

_MOST_LINES = 20
_END_KEYS = ("first", "second", "reason")


def orbits(scenario: Path, /, *, sweep: File = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Find exactly where a cycle of epidemics changes.

    It follows each cycle, stable or not, as one value varies. It locates each bifurcation, which is a point at which
    the cycle doubles its period, loses its stability or vanishes. With an [orbits.second] section, it follows those
    points through a second value too, and draws their curves over a map of the regimes.

    Args:
        scenario: A scenario file. Its [orbits] section names the value to vary, such as beta.amplitude, with its start
            and its stop.
        sweep: The result.nc of a sweep. The search then begins at the cycles that the sweep found at the value
            orbits.at, which is the start unless given. It is drawn over the sweep's diagram.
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
    if "second" not in result.attrs:
        return Outcome(result, _table(result), summary, [*_lines(summary), *_not_followed(result)])
    summary |= _portrait_summary(result)
    if unfinished := [str(number) for number, curve in enumerate(summary["curves"]) if not curve["complete"]]:
        which = f"Curves {listed(unfinished)} are" if unfinished[1:] else f"Curve {unfinished[0]} is"
        warnings.warn(f"{which} unfinished. Each end gives its reason.", stacklevel=1)
    return Outcome(result, _curve_table(result), summary, _portrait_lines(summary))


def _portrait_summary(result: "xarray.Dataset") -> Summary:
    import numpy as np

    curves = []
    for number in result["curve"].values:
        points = result.isel(curve_point=result["on_curve"].values == number, curve=number)
        ends = zip(*(points[f"curve_{key}"].values[[0, -1]].tolist() for key in _END_KEYS), strict=True)
        curves.append(
            {key: points[f"curve_{key}"].values.flat[0].item() for key in ("kind", "name", "period", "complete")}
            | {"points": points.sizes["curve_point"], "ends": [dict(zip(_END_KEYS, end, strict=True)) for end in ends]}
        )
    start, stop = result.attrs["second_range"]
    plane = {"vary": result.attrs["second"], "start": start, "stop": stop, "at": result.attrs["second_at"]}
    if "map_attractors" in result:
        plane["coexisting_share"] = float((result["map_attractors"] > 1).mean())
    if "map_period" in result:
        periods = result["map_period"].values[result["map_regime"].values == "periodic"]
        followed = np.union1d(result["curve_period"], result["branch_period"])
        plane["periods_not_followed"] = np.setdiff1d(periods, followed).tolist()
    special = _records(result, "special", ("name", "period", "first", "second", "curve"))
    return {"second": plane, "curves": curves, "special_points": special, "curves_left": result.attrs["curves_left"]}


def _portrait_lines(summary: Summary) -> list[str]:
    from jaxseir.words.portrait import curve_rows, describe_portrait, special_rows

    second = summary["second"]
    curves = [f"  {number}. {name}, period {period}: {a}; {b}." for number, name, period, a, b in curve_rows(summary)]
    special = [f"  {name:<22}{place:<26}period {period}" for name, period, place in special_rows(summary)]
    return [
        f"With {second['vary']} = {second['at']:.7g}:",
        *_lines(summary),
        describe_portrait(summary, second["vary"]),
        *([f"Each curve, with its two ends as ({summary['vary']}, {second['vary']}):"] if curves else []),
        *_some(curves),
        *(["Points of codimension two:"] if special else []),
        *_some(special),
    ]


def _curve_table(result: "xarray.Dataset") -> "pandas.DataFrame":
    """A row for each point of each curve."""
    names = [name for name, variable in result.items() if variable.dims == ("curve_point",)]
    table = result[["on_curve", *(name for name in names if name != "on_curve")]].to_dataframe()
    return table.rename(columns={"curve_first": result.attrs["vary"], "curve_second": result.attrs["second"]})


def _records(result: "xarray.Dataset", dim: str, keys: tuple[str, ...]) -> list[Summary]:
    columns = (result[f"{dim}_{key}"].values.tolist() for key in keys)
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + ([f"  and {more} more, in summary.json"] if more > 0 else [])


def _not_followed(result: "xarray.Dataset") -> list[str]:
    """Name the periods that the sweep found and that no branch has."""
    if "sweep_period" not in result:
        return []
    periods = sorted(set(result["sweep_period"].values.flat) - {0} - set(result["branch_period"].values))
    if not periods:
        return []
    return [
        f"The sweep also found cycles of period {listed([str(period) for period in periods])}, which were not "
        f"followed. To begin at one, add --set orbits.period={periods[0]}."
    ]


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
    found = _records(result, "bifurcation", ("kind", "value", "period", "branch"))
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
    found = [
        f"  {_words(item):<16}{item['value']:<14.8g}period {item['period']}, branch {item['branch']}"
        for item in summary["bifurcations"]
    ]
    return [
        f"Each branch is one cycle, followed as {summary['vary']} goes from {summary['start']:.7g} to "
        f"{summary['stop']:.7g}. A cycle of period 2 takes two rounds of the seasons to repeat.",
        *_some([f"  {number}. {_course(branch)}" for number, branch in enumerate(summary["branches"])]),
        f"Bifurcations, each with the {summary['vary']} at which the cycle changes:"
        if found
        else "These branches have no bifurcation.",
        *_some(found),
    ]


def _table(result: "xarray.Dataset") -> "pandas.DataFrame":
    """A row for each section of each orbit, and for each group."""
    dims = [dim for dim in ("point", "sample", "place", "group") if dim in result.dims]
    table = result.drop_dims([dim for dim in result.dims if dim not in dims]).to_dataframe(dim_order=dims).reset_index()
    first = ["on_branch", "point", result.attrs["vary"]]
    return table.loc[table["sample"] <= table["period"], [*first, *table.columns.drop(first)]]
