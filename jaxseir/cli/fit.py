"""`jaxseir fit`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, Flags, Outcome, run
from jaxseir.cli.progress import Report
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import xarray

    from jaxseir.scenario import Scenario


def fit(scenario: Path, /, *, profile: bool = False, seed: int | None = None, flags: Flags = DEFAULT_FLAGS) -> None:
    """Estimate contact rates and other values from a case file, with intervals.

    Args:
        scenario: A scenario file with a fit section.
        profile: Take every interval from the profile likelihood, which is slower and safer than the Hessian.
        seed: The seed of the search's starts.
    """
    options: dict[str, object] = {"profile": profile or None, "seed": seed}
    run("fit", scenario, flags, functools.partial(_compute, options), writes_scenario=True)


def _compute(options: dict[str, object], scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.fit.driver import fit

    found = fit(scenario, progress=report, **options)  # type: ignore[arg-type]
    result, summary = found.to_xarray(), found.summary()
    rows = result[[name for name in result if result[name].dims == ("time",)]].to_dataframe().reset_index()
    rows = rows[["label", *(name for name in rows if name != "label")]]
    return Outcome(
        result,
        rows,
        summary,
        _lines(found.scenario, result, summary),
        found.scenario,
        years=float(result["end"].max()) - found.scenario.start,
    )


def _lines(scenario: "Scenario", result: "xarray.Dataset", summary: Summary) -> list[str]:
    from jaxseir.scenario import resolve
    from jaxseir.units import DAYS_PER_YEAR

    best = next(name for name in ("log_likelihood", "sum_of_squares") if name in summary)
    lines = [
        f"{best} = {summary[best]:.8g} ({summary['likelihood']}, {summary['observations']} observations). "
        f"{summary['agreeing_starts']} of {summary['starts']} starts agree."
    ]
    table = [("", "estimate", "95% interval", "")]
    for name, *numbers in zip(*(result[key].values for key in ("parameter", "estimate", "low", "high")), strict=True):
        unit = "" if name in ("reporting", "dispersion") else resolve(scenario, name).unit
        value, low, high = (number * (DAYS_PER_YEAR if unit == "time" else 1) for number in numbers)
        marks = {"on_bound": "on a bound", "unidentified": "not identified", "profiled": "profile"}
        remarks = [{"time": "days", "rate": "per year", "people": "people"}.get(unit, "")]
        remarks += [text for key, text in marks.items() if name in summary[key]]
        table.append((name, f"{value:,.6g}", f"{low:,.6g} to {high:,.6g}", ", ".join(filter(None, remarks))))
    for name in ("r0", "critical_coverage"):
        if summary.get(name) is not None:
            interval = " to ".join(f"{limit:.6g}" for limit in summary[f"{name}_interval"] or ())
            table.append((name, f"{summary[name]:.6g}", interval, ""))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += [f"  {a:{widths[0]}}  {b:>{widths[1]}}  {c:{widths[2]}}  {d}".rstrip() for a, b, c, d in table]
    if score := summary.get("forecast"):
        lines.append(
            f"Forecast of {score['observations']} held-out rows: mean absolute error "
            f"{score['mean_absolute_error']:.4g}, against {score['seasonal_average_error']:.4g} for the seasonal "
            "average; "
            f"{score['band_coverage']:.0%} lie in the 95% band."
        )
    return lines + summary["notes"]
