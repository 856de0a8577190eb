"""A whole fit of a deterministic model: search, accuracy, uncertainty and diagnosis."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.blocks.journal import Journal
from jaxseir.analyses.fit import diagnosis, forecast, posterior, uncertainty
from jaxseir.analyses.fit.derived import ByDeltaMethod, ByDraws, ByProfile, Limits
from jaxseir.analyses.fit.evidence import Counts
from jaxseir.analyses.fit.findings import Findings, profile_curves
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.priors import Priors
from jaxseir.analyses.fit.profiles import Profile, Region
from jaxseir.analyses.fit.sampling import metropolis_draws
from jaxseir.analyses.fit.search import Found, search
from jaxseir.analyses.fit.widening import widening
from jaxseir.errors import ComputationError
from jaxseir.periodic.thresholds import prepare
from jaxseir.summaries import Summary
from jaxseir.xla import on_every_core, while_waiting

#: The draws behind the predictive band, where they have to be made apart from the others.
_FOR_THE_BAND = 120
#: The share of the progress that the search makes, where a posterior or profiles follow it.
_SEARCH_SHARE = 0.3


class _Intervals(NamedTuple):
    limits: np.ndarray
    methods: list[str]
    of_functions: Limits
    profiles: dict[int, Profile]


def estimate(
    objective: Objective, options: FitOptions, profiled: list[int], journal: Journal, progress: Callable[[float], None]
) -> Findings:
    """Run a fit whose options have been checked. The `profiled` coordinates get profile intervals."""
    evidence, space, first = objective.evidence, objective.space, objective.evidence.sites[0].scenario
    priors, share = Priors.of(space, options.priors), _SEARCH_SHARE if options.samples_posterior or profiled else 1

    def report(done: int, total: int) -> None:
        progress(share * done / total)

    def later(done: float) -> None:
        progress(share + (1 - share) * done)

    with while_waiting([lambda: prepare(first.freeze(first.start))] * options.thresholds):
        found = journal.step("search", Found, lambda: search(objective, evidence.guess(), options, report))
    u, objective.refinement = found.u, int(found.refinement)
    mean, log_likelihood, error = _tight(objective, u)
    residual, scatters = diagnosis.residuals(evidence, u, mean)
    spread = uncertainty.spread(objective, u)
    spread = spread._replace(widening=options.widen or widening(objective, u, scatters))
    details: Summary = {
        "starts": len(found.ends),
        "agreeing_starts": int(found.agreeing),
        "solver_error": error,
        "autocorrelation": max(scatter.lag for scatter in scatters if scatter.rows == max(s.rows for s in scatters)),
        "interval_widening": max(scatter.widening for scatter in scatters),
    }
    doubts = diagnosis.of_search(found, error) + diagnosis.of_series(evidence, mean)
    remarks = diagnosis.of_scatter(evidence, scatters, spread.widening)
    if spread.widening == 1:  # Then nothing has made up for them.
        doubts, remarks = doubts + remarks, []

    objective.refinement = max(objective.refinement // 2, 1)  # What follows needs errors small only beside 1.
    sample, groups = None, {}
    if options.samples_posterior:
        chains = posterior.sample(
            uncertainty.Widened.of(objective, u, spread), np.vstack([u, found.optima]), priors, options, journal, later
        )
        details["posterior"], said = posterior.diagnosed(chains, space)
        doubts, groups, draws = (
            said + doubts,
            chains.groups(space),
            chains.thinned(options.draws, options.seed),
        )
        limits = np.quantile(chains.pooled, [0.025, 0.975], axis=0)
        intervals = _Intervals(limits, ["posterior"] * space.size, ByDraws(draws), {})
        if options.priors:
            details["maximum_likelihood"] = {
                "log_likelihood": log_likelihood,
                "estimates": dict(zip(space.names, space.values(u).tolist(), strict=True)),
            }
            u, objective.refinement = chains.mode, int(found.refinement)
            mean, log_likelihood, _ = _tight(objective, u)
            residual = diagnosis.residuals(evidence, u, mean)[0]
        covariance = np.atleast_2d(np.cov(chains.pooled.T)) / spread.widening**2 + 1e-18 * np.eye(space.size)
        spread = uncertainty.Spread(np.linalg.inv(covariance), covariance, widening=spread.widening)
    else:
        intervals, skewed = _intervals(objective, u, spread, profiled, journal, later)
        sample = functools.partial(metropolis_draws, objective, u, spread, options.seed, skewed, options.draws)
        draws = sample(spread.widening)
    for i, profile in intervals.profiles.items():
        if (gain := -profile.drop.min()) > 0.1:
            doubts.append(
                f"The profile of {space.names[i]} found a log-likelihood {gain:.2g} higher than the estimate's. Fit "
                "again with more starts."
            )
    true, last_states = objective.whole_runs(draws)
    # Widened draws fall out of step with the epidemics that were seen, so the band is that of the likelihood as it is.
    close = draws
    if sample and spread.widening > 1:
        close = metropolis_draws(objective, u, spread, options.seed, False, min(options.draws, _FOR_THE_BAND), 1.0)
        true = objective.whole_runs(close)[0]
    low, high = forecast.band(evidence, close, true, mean, np.random.default_rng([options.seed, 2]))
    return Findings(
        u=u,
        log_likelihood=log_likelihood,
        spread=spread,
        limits=intervals.limits,
        methods=intervals.methods,
        of_functions=intervals.of_functions,
        draws=draws,
        sample=sample,
        last_states=last_states,
        rows={"fitted": mean, "predicted_low": low, "predicted_high": high, "residual": residual},
        details=details,
        doubts=doubts,
        remarks=remarks,
        variables={
            "start_log_likelihood": ("search_start", np.where(np.isfinite(found.ends), found.ends, np.nan)),
            **profile_curves(space, intervals.profiles),
        },
        groups=groups,
    )


def _intervals(
    objective: Objective,
    u: np.ndarray,
    spread: uncertainty.Spread,
    asked: list[int],
    journal: Journal,
    progress: Callable[[float], None],
) -> tuple[_Intervals, bool]:
    """Profile the coordinates that were `asked` for, and any whose normal approximation is poor, and say if one is."""
    region, limits = Region(objective, u, spread), spread.intervals(u)
    # An initial state whose interval fills its bounds claims nothing, and no derived number rests on it alone.
    initial = np.array([free.path.startswith("initial.") for free in objective.space.each])
    doubtful = region.doubtful()
    doubtful &= ~(initial & (np.ptp(limits, axis=0) == 1)) | (doubtful & ~initial).any()
    # With many coordinates the profiles would take far longer than the fit, so they are only made when asked for.
    walked, done = sorted({*asked, *np.flatnonzero(doubtful & (not objective.many)).tolist()}), []

    def walk(i: int) -> Profile:
        done.append(found := journal.step(f"profile {i}", Profile, lambda: region.of_coordinate(i)))
        progress(len(done) / len(walked))
        return found

    found = dict(zip(walked, on_every_core(walk, walked), strict=True))
    if not (poor := any(region.is_poor(i, profile) for i, profile in found.items())) and not asked:
        methods = ["rough" if doubtful[i] and i not in found else "normal" for i in range(len(u))]
        return _Intervals(limits, methods, ByDeltaMethod(spread), {}), False
    for profile in found.values():
        region.include(profile)
    for i in found:
        limits[:, i] = region.edge[:, i].min(), region.edge[:, i].max()
    methods = ["profile" if i in found else "rough" if doubtful[i] else "normal" for i in range(len(u))]
    return _Intervals(limits, methods, ByProfile(region), found), poor


def _tight(objective: Objective, u: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return every row's mean and the log-likelihood on yet shorter steps, and a bound on the latter's error."""
    refine, evidence, totals = objective.refinement, objective.evidence, []
    for factor in (2, 4):
        objective.refinement = factor * refine
        true = objective.whole_runs(u[None])[0][0]
        totals.append(float(objective.total(u, true[objective.counts.rows])))
    objective.refinement = refine
    if not np.isfinite(true).all():
        raise ComputationError("The fitted model cannot be solved to the end of the data. Narrow the bounds.")
    scale = Counts.of(evidence.series, fitted=False).observation(evidence.observation(u))[0]
    return scale * true, totals[1], abs(totals[1] - totals[0])
