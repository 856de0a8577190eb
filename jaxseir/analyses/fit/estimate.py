"""A whole fit: search, accuracy, uncertainty and diagnosis."""

import functools
from collections.abc import Callable

import numpy as np

from jaxseir.analyses.fit import diagnosis, forecast, result, uncertainty
from jaxseir.analyses.fit.derived import derived
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.search import search
from jaxseir.analyses.fit.space import OBSERVATION, Space
from jaxseir.errors import ComputationError, InputError
from jaxseir.periodic.thresholds import prepare
from jaxseir.scenario import Scenario, resolve
from jaxseir.summaries import Summary
from jaxseir.xla import while_waiting


def estimate(
    objective: Objective, options: FitOptions, profiled: list[int], progress: Callable[[int, int], None]
) -> result.Fit:
    """Run a fit whose options have been checked. The `profiled` coordinates get profile intervals."""
    scenario, space, data = objective.scenario, objective.space, objective.data
    guess = space.coordinates({path: scenario.get(path) for path in space.paths} | objective.fixed)
    with while_waiting([lambda: prepare(scenario.freeze(scenario.start))] * options.thresholds):
        found = search(objective, guess, options, progress)
    u = found.u
    fitted, values, notes = _answer(scenario, space, u)
    mean, log_likelihood, error = _tight(objective, u)
    if error > 1e-3:
        notes.append(f"The solver's error in the log-likelihood is about {error:.2g}: the fit is close to chaos.")

    spread = uncertainty.spread(objective, u)
    limits = spread.intervals(u)
    objective.refinement = max(objective.refinement // 2, 1)  # What follows needs errors small only beside 1.
    profiles = uncertainty.profiles(objective, u, spread, profiled) if profiled else {}
    for i, profile in profiles.items():
        limits[:, i] = profile.interval
        if profile.drop.min() < -0.1:
            notes.append(
                f"The profile of {space.names[i]} found a log-likelihood {-profile.drop.min():.2g} higher than the "
                "estimate's. Fit again with more starts."
            )
    limits = space.values(limits)
    sample = functools.partial(uncertainty.draws, objective, u, spread, options.seed, options.draws)
    draws = sample(1.0)

    k, squares = objective.observation(u, "dispersion")[0], float(np.sum((objective.y - mean[data.fitted]) ** 2))
    sigma = np.sqrt(squares / (len(objective.y) - space.size))
    band = forecast.band(objective, draws, sigma, np.random.default_rng([options.seed, 2]))
    residual = np.full(len(mean), np.nan)
    residual[data.fitted] = diagnosis.residuals(objective, mean[data.fitted], k)
    series = {"fitted": mean, "predicted_low": band[0], "predicted_high": band[1], "residual": residual}
    details: Summary = {
        "likelihood": data.family.name,
        "observations": len(objective.y),
        "start": scenario.start,
        "starts": len(found.ends),
        "agreeing_starts": found.agreeing,
        "profiled": [space.names[i] for i in profiles],
        "solver_error": error,
    }
    notes += diagnosis.of_search(found)
    for fields, said in (
        diagnosis.of_residuals(objective, mean, residual, k),
        diagnosis.of_estimates(objective, u, spread),
        derived(scenario, space, u, spread) if options.thresholds else ({}, []),
    ):
        details, notes = details | fields, notes + said
    if data.held_out.any():
        series["seasonal_average"] = forecast.seasonal_average(data)
        details["forecast"] = forecast.score(data, mean, band, series["seasonal_average"])
    labelled = result.dataset(
        data,
        space,
        series,
        estimate=("parameter", values),
        low=("parameter", limits[0]),
        high=("parameter", limits[1]),
        correlation=(("parameter", "other_parameter"), spread.correlation),
        draws=(("draw", "parameter"), space.values(draws)),
        start_log_likelihood=("search_start", np.where(np.isfinite(found.ends), found.ends, np.nan)),
        log_likelihood=((), log_likelihood),
        **_profile_curves(space, profiles),
        **result.seasons(scenario, space, space.values(np.vstack([u, draws]))),
    )
    return result.Fit(
        {path: value.tolist() for path, value in space.by_path(values).items()},
        {path: value.tolist() for path, value in space.by_path(limits.T).items()},
        log_likelihood,
        squares if data.family.name == "least_squares" else None,
        tuple(notes),
        fitted,
        details,
        labelled.assign_attrs(notes="\n".join(notes)),
        scenario,
        space,
        sample,
    )


def _answer(scenario: Scenario, space: Space, u: np.ndarray) -> tuple[Scenario, np.ndarray, list[str]]:
    """Return the fitted scenario, and the free values as it holds them."""
    values = space.values(u)
    try:
        fitted = result.filled_in(scenario, space, values)
    except InputError as error:
        raise ComputationError(f"The best fit is not a valid scenario. Narrow the bounds. {error}") from None
    actual = [values[i] if name in OBSERVATION else float(fitted.get(name)) for i, name in enumerate(space.names)]
    path = f"initial.{scenario.model.susceptible}"
    free = {resolve(scenario, name): value for name, value in space.by_path(values).items() if name in space.paths}
    asked = free.get(resolve(scenario, path), scenario.get(path))
    notes = []
    if not any((place := resolve(scenario, name)).whole == path and place.index for name in space.paths) and np.any(
        fitted.get(path) < asked
    ):
        notes.append(
            f"{path} is lowered to {fitted.get(path).round(2).tolist()}, all that the population has room for."
        )
    return fitted, np.array(actual), notes


def _tight(objective: Objective, u: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return every row's mean and the log-likelihood on yet shorter steps, and a bound on the latter's error."""
    refine, rows, totals = objective.refinement, np.arange(len(objective.data.count)), []
    for factor in (2, 4):
        objective.refinement = factor * refine
        mean = objective.observation(u, "reporting") * objective.true(u[None], rows)[0]
        totals.append(float(objective.total(u, np.asarray(objective.family.link(mean[objective.data.fitted])))))
    objective.refinement = refine
    if not np.isfinite(mean).all():
        raise ComputationError("The fitted model cannot be solved to the end of the data. Narrow the bounds.")
    return mean, totals[1], abs(totals[1] - totals[0])


def _profile_curves(space: Space, profiles: dict[int, uncertainty.Profile]) -> dict[str, result.Variable]:
    if not profiles:
        return {}
    value, drop = np.full((2, space.size, max(len(profile.drop) for profile in profiles.values())), np.nan)
    for i, profile in profiles.items():
        value[i, : len(profile.drop)] = space.values(np.outer(profile.coordinate, np.ones(space.size)))[:, i]
        drop[i, : len(profile.drop)] = profile.drop
    return {"profile_value": (("parameter", "point"), value), "profile_drop": (("parameter", "point"), drop)}
