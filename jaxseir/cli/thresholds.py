"""`jaxseir thresholds`."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxseir.cli.common import DEFAULT_FLAGS, File, Flags, Outcome, draws_in, run
from jaxseir.cli.progress import Report
from jaxseir.errors import ComputationError
from jaxseir.periodic.meanings import meanings
from jaxseir.summaries import Summary
from jaxseir.words import describe_outbreaks

if TYPE_CHECKING:
    import xarray

    from jaxseir.analyses.thresholds.equilibria import Equilibria
    from jaxseir.scenario import Scenario


def thresholds(
    scenario: Path,
    /,
    *,
    critical: Annotated[str | None, Parameter(metavar="PATH")] = None,
    draws: File = None,
    flags: Flags = DEFAULT_FLAGS,
) -> None:
    """Will this vaccination eliminate the disease?

    It gives r0, the reproduction number over a whole cycle of seasons and vaccination. Infection can invade if and only
    if r0 is above 1. It also gives r0_sup, the peak of the reproduction number averaged over the recent past, which is
    a stricter test of elimination.

    Args:
        scenario: A scenario file.
        critical: The name of one of the scenario's values, such as vaccination_rate.amplitude. The command then finds
            how much of it brings r0 and r0_sup to 1, and how much leaves no endemic state.
        draws: The result.nc of a fit. Its draws give r0 an interval, and a probability of being below 1.
    """
    run("thresholds", scenario, flags, functools.partial(_compute, critical, draws), prepare=_prepare)


def _prepare(scenario: "Scenario") -> None:
    from jaxseir.analyses.thresholds import curves, sensitivity
    from jaxseir.periodic.thresholds import for_thresholds, prepare
    from jaxseir.system.system import System

    if shapes := prepare(for_thresholds(scenario, None)):
        if not System.of(scenario).is_large:
            sensitivity.prepare(shapes)
        curves.prepare(shapes)


def _compute(path: str | None, file: Path | None, scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    import jaxseir as js
    from jaxseir.analyses.glossary import Glossary
    from jaxseir.periodic.branching import why_undefined
    from jaxseir.periodic.linearised import Linearised
    from jaxseir.periodic.result import what_is_undefined
    from jaxseir.scenario import resolve_number
    from jaxseir.scenario.intervals import is_among_periods
    from jaxseir.system.lean import without_zeros
    from jaxseir.system.system import System

    if path is not None:
        resolve_number(scenario, path, "--critical", continuous=not is_among_periods(scenario, path))
    draws = draws_in(file, scenario, projects=False)
    _prepare(scenario)
    result, numbers, guarantee = js.threshold_curves(scenario), js.thresholds(scenario), js.guarantee(scenario)
    critical = None if path is None else js.critical(scenario, path)
    summary: Summary = {name: float(result[name]) if name in result else None for name in meanings()}
    verdict = _verdict(summary["r0"], summary["r0_sup"], guarantee.status, proved=scenario.model.is_proved)
    log10_multiplier = float(numbers.log_floquet_multiplier) / math.log(10)
    shown = {name: f"{value:,.7g}" for name, value in summary.items() if value is not None}
    if abs(log10_multiplier) > 300:
        shown["floquet_multiplier"] = f"10^{log10_multiplier:.7g}"
    words = meanings(guarantee.status)
    lines = [verdict, *(f"  {name:20} {value:>13}  {words[name]}" for name, value in shown.items())]
    if not scenario.model.is_proved:
        lines.append(f"Guarantee: {guarantee.status}. {guarantee.reason}")

    notes = what_is_undefined(numbers)
    if abs(log10_multiplier) > 308:
        notes.append("The multiplier is beyond floating point: see log_floquet_multiplier, its natural logarithm.")
    summary["outbreak_probability"] = _outbreaks(result)
    if reason := why_undefined(Linearised.of(scenario)):
        notes.append(f"There is no outbreak probability: {reason}.")
    elif summary["outbreak_probability"] is None:
        notes.append("The outbreak probability did not converge, as it may not where r0 is very near to 1.")
    elif summary["outbreak_probability"]["highest"] > 0:
        if summary["r0"] <= 1:
            notes.append("The population grows, so cases can multiply although r0 < 1 makes their share fall.")
        lines.append(describe_outbreaks(summary["outbreak_probability"]))
    system = System.of(scenario)
    elasticities = _elasticities(scenario, notes)
    for name, flow in system.structure.flows.items():
        if flow.target in system.structure.reservoirs and flow.infection is None and scenario.model.is_infection(flow):
            notes.append(
                f"r0 counts the flow {name!r} as a generation of infection. Give it infection=False if it is none."
            )
    if (imported := scenario.model.imported) and imported.infections:
        notes.append(f"The new infections are taken to be {'; '.join(imported.infections)}.")
    if scenario.model.as_field is not None or imported:
        notes.append("The model does not say which of its terms are doses, so only pulses and campaigns count as such.")
    if system.may_import(without_zeros(scenario).parameters):
        notes.append("Imports are left out: with them there are cases whatever r0 is.")
    summary |= {
        "log_floquet_multiplier": numbers.log_floquet_multiplier,
        "forcing_period": scenario.forcing_period,
        "verdict": verdict,
        "guarantee": guarantee.status,
        "guarantee_reason": guarantee.reason,
        "elasticities": elasticities,
        "notes": notes,
    }
    lines += notes
    if levers := {name: value for name, value in elasticities.items() if abs(value) >= 5e-5}:
        lines.append("Elasticities, each the % change in r0 if that value is 1% higher:")
        width, glossary = max(map(len, levers)), Glossary.of(scenario)
        lines += [
            f"  {name:{width}} {value:+.4f}" + (f"  {glossary.path(name)}" if glossary.meanings else "")
            for name, value in levers.items()
        ]
    if not (scenario.periodic or system.is_large):
        found = js.equilibria(scenario)
        fields = dataclasses.asdict(found)
        summary |= {"equilibria": {name: fields.pop(name) for name in ("disease_free", "endemic", "all")}} | fields
        lines += _equilibria_lines(found, "newborn_coverage" in scenario.model.parameters)
    if critical is not None:
        summary["critical"] = {"r0": critical.r0, "r0_sup": critical.r0_sup, "elimination": critical.elimination}
        summary["critical_search"] = {
            "path": path,
            "crossings": critical.crossings,
            "statements": critical.statements,
        }
        lines += critical.statements.values()
    if draws is not None:
        from jaxseir.analyses.thresholds import over_draws

        each = over_draws.thresholds_of(scenario, draws, report)
        summary["draws"], result = (
            over_draws.summarised(draws, each),
            result.assign({f"{k}_by_draw": ("draw", v) for k, v in each.items()}),
        )
        if path is not None and critical is not None and critical.r0 is not None:
            summary["draws"]["critical_r0_interval"] = over_draws.critical_interval(scenario, draws, path, critical.r0)
    rows = [name for name, each in result.items() if each.dims == ("place",)]
    rows = rows or [name for name, each in result.items() if "time" in each.dims]
    return Outcome(
        result.assign_attrs(guarantee=guarantee.status), result[rows].to_dataframe().reset_index(), summary, lines
    )


def _outbreaks(result: "xarray.Dataset") -> Summary | None:
    """Return the mean and the extremes of the outbreak probability, with the times of those, if it is known."""
    if "outbreak_probability" not in result or (chances := result["outbreak_probability"]).isnull().any():
        return None
    found: Summary = {"mean": chances.integrate("time") / chances["time"][-1]}
    found |= {"lowest": chances.min(), "highest": chances.max()}
    found |= {"lowest_time": chances.idxmin(), "highest_time": chances.idxmax()}
    return {key: float(value) for key, value in found.items()}


def _verdict(r0: float, r0_sup: float | None, guarantee: str, *, proved: bool) -> str:
    if r0 >= 1:
        return "Endemic: r0 is not below 1, so infection invades the disease-free state."
    if guarantee == "refuted":
        return "Not eliminated: r0 < 1 stops an invasion, but an established infection can stay endemic."
    if guarantee == "unknown":
        return "Disease-free orbit stable: r0 < 1 stops an invasion, but an established infection may not die out."
    if r0_sup is not None and r0_sup < 1:
        return "Elimination guaranteed: r0_sup < 1" + ("." if proved else ", and the model passes a numerical check.")
    reason = "r0 < 1, and this model has no r0_sup" if r0_sup is None else "r0 < 1 <= r0_sup"
    return f"Disease-free orbit stable, but outside the guarantee: {reason}."


def _equilibria_lines(found: "Equilibria", has_coverage: bool) -> list[str]:
    from jaxseir.analyses.thresholds.equilibria import describe_numbers, standing
    from jaxseir.system.labels import describe_state

    lines = []
    for point in found.all:
        name = "Disease-free" if point is found.disease_free else "Endemic"
        values = [f"{v.real:.6g}" + (f" +/- {v.imag:.6g}i" if v.imag else "") for v in point.eigenvalues if v.imag >= 0]
        lines.append(f"{name} equilibrium: {describe_state(point.state)} ({standing(point)})")
        lines.append(f"  eigenvalues, per year: {', '.join(values[:6])}")
    if found.endemic is None:
        lines.append("There is no endemic equilibrium.")
    lines += describe_numbers(found)
    if found.critical_coverage is None and has_coverage:
        lines.append("No newborn coverage is enough to bring r0 below 1.")
    return lines


def _elasticities(scenario: "Scenario", notes: list[str]) -> dict[str, float]:
    """Return the elasticities of r0, or else note why there are none."""
    import jaxseir as js
    from jaxseir.system.system import System

    if System.of(scenario).is_large:
        notes.append("With so many places there are no equilibria, and jaxseir.elasticities alone gives elasticities.")
        return {}
    try:
        found = js.elasticities(scenario)
    except ComputationError as error:
        notes.append(str(error))
        return {}
    if not found:
        notes.append("r0 is 0, since a trace of infection infects nobody, so it has no elasticities.")
    return found
