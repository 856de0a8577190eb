"""`jaxseir fit`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import CHECKPOINTS, DEFAULT_FLAGS, Flags, Outcome, run
from jaxseir.cli.progress import Report, tell
from jaxseir.summaries import Summary
from jaxseir.words import DERIVED, DOUBTS, aligned, amount

if TYPE_CHECKING:
    import xarray

    from jaxseir.scenario import Scenario


_SITE_FILE = "scenario_{}.toml"
_MEASURES = {"log_likelihood": "log-likelihood", "sum_of_squares": "sum of squares"}
#: The ways of finding an interval that the table remarks on.
_METHODS = {"profile": "profile interval", "rough": "rough interval"}


def fit(
    scenario: Path,
    /,
    *,
    profile: bool = False,
    posterior: bool = False,
    seed: int | None = None,
    flags: Flags = DEFAULT_FLAGS,
) -> None:
    """Estimate a model's values from cases, with intervals.

    If the fit is interrupted, run the same command again, and it goes on from where it stopped.

    Args:
        scenario: A scenario file. Its [fit] section names the case file, and [fit.free] the values to estimate.
        profile: Use profile likelihood intervals, which are slower and more reliable than the normal approximation.
        posterior: Sample the posterior distribution. If [fit.priors] gives any priors, it is sampled anyway.
        seed: The seed of the random numbers. The same seed gives the same result.
    """
    options: dict[str, object] = {"profile": profile or None, "posterior": posterior or None, "seed": seed}
    run("fit", scenario, flags, functools.partial(_compute, options), writes_scenario=True, other_files=_site_files)


def _site_files(scenario: "Scenario") -> list[str]:
    from jaxseir.analyses.fit.options import FitOptions
    from jaxseir.analyses.fit.series import sections

    asked = scenario.settings["fit"]
    return [
        _SITE_FILE.format(each.site) for each in sections(scenario, asked, None, FitOptions.read(asked)) if each.site
    ]


def _compute(options: dict[str, object], scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    from jaxseir.analyses.fit.driver import fit

    def improved(best: float) -> None:
        tell(f"the best log-likelihood is {best:,.1f}")

    found = fit(scenario, progress=report, improved=improved, checkpoints=folder / CHECKPOINTS, **options)  # type: ignore[arg-type]
    result, summary = found.to_xarray(), found.summary()
    rows = result[[name for name in result if result[name].dims == ("time",)]].to_dataframe().reset_index()
    first = [name for name in ("series", "label") if name in rows]
    return Outcome(
        result,
        rows[[*first, *(name for name in rows if name not in first)]],
        summary,
        _lines({"": found.scenario} | found.sites, result, summary),
        found.scenario,
        years=float(result["end"].max()) - summary["start"],
        other_scenarios={_SITE_FILE.format(name): own for name, own in found.sites.items()},
        groups=found.posterior,
    )


def _lines(scenarios: dict[str, "Scenario"], result: "xarray.Dataset", summary: Summary) -> list[str]:
    from jaxseir.analyses.fit.result import is_listed
    from jaxseir.scenario import resolve
    from jaxseir.units import DAYS_PER_YEAR

    best = next(name for name in _MEASURES if name in summary)
    error = f", with a Monte Carlo error of {summary['log_likelihood_error']:.2g}" if "particles" in summary else ""
    lines = [
        f"The {_MEASURES[best]} is {summary[best]:.{6 if error else 8}g}{error}, for {summary['observations']:,} "
        f"observations ({summary['likelihood'].replace('_', ' ').replace('poisson', 'Poisson')}). "
        f"{summary['agreeing_starts']} of {summary['starts']} starts agree on this optimum.",
        *_of_method(summary),
    ]
    table, methods = [("", "estimate", "95% interval", "")], summary["interval_methods"]
    columns = (result[key].values for key in ("parameter", "path", "estimate", "low", "high"))
    for name, path, *numbers in zip(*columns, strict=True):
        if not is_listed(name, numbers[1]):
            continue
        scenario = scenarios.get(name.removesuffix(path)[:-1], scenarios[""])
        unit = "" if path in ("reporting", "dispersion") else resolve(scenario, path).unit
        value, low, high = (number * (DAYS_PER_YEAR if unit == "time" else 1) for number in numbers)
        remarks = [{"time": "days", "rate": "per year", "people": "people"}.get(unit, "")]
        remarks += [words for key, words in DOUBTS.items() if name in summary[key]]
        remarks += [_METHODS.get(methods[name], "")]
        interval = "" if methods[name] == "none" else f"{amount(low, 4)} to {amount(high, 4)}"
        table.append((name, amount(value, 6), interval, ", ".join(filter(None, remarks))))
    sites = summary.get("sites", {})
    for site, numbers in (({"": summary} if "" in result["site"].values else {}) | sites).items():
        for name in (name for name in DERIVED if numbers.get(name) is not None):
            interval = " to ".join(amount(limit, 4) for limit in numbers[f"{name}_interval"] or ())
            remarks = [DERIVED[name], _METHODS.get(methods.get(name), "")]
            table.append(
                (f"{site}.{name}".lstrip("."), amount(numbers[name], 6), interval, ", ".join(filter(None, remarks)))
            )
    lines += aligned(table, right=[1])
    if score := summary.get("forecast"):
        lines.append(
            f"The last {score['observations']} counts were held out and forecast. The mean absolute error is "
            f"{score['mean_absolute_error']:.4g}, against {score['seasonal_average_error']:.4g} for a forecast by the "
            f"seasonal average, and {score['band_coverage']:.0%} of them lie within the 95% band."
        )
    return lines + summary["notes"]


def _of_method(summary: Summary) -> list[str]:
    """Say how the intervals were found, where that is more than the normal approximation."""
    lines = []
    if sizes := summary.get("effective_sample_size"):
        lines.append(
            f"The filter has {summary['particles']:,} particles. Over the observations, their effective sample size "
            f"has a median of {sizes['median']:,.0f} and a minimum of {sizes['min']:,.1f}. The intervals include the "
            "Monte Carlo error."
        )
    if chains := summary.get("posterior"):
        fewest = min(*chains["ess_bulk"].values(), *chains["ess_tail"].values())
        lines.append(
            f"The intervals are credible intervals, from {chains['chains']} chains of {chains['samples']:,} posterior "
            f"samples. R-hat is at most {max(chains['r_hat'].values()):.3f}, the effective sample size is at least "
            f"{fewest:,.0f}, and {chains['divergences']} iterations diverged."
            f"{'' if chains['trusted'] else ' DO NOT TRUST THESE INTERVALS: see below.'}"
        )
    if summary["widened_by"] > 1:
        lines.append(
            f"The intervals are widened {summary['widened_by']:.2g} times, to allow for counts that are correlated or "
            "that scatter more than the likelihood assumes."
        )
    return lines
