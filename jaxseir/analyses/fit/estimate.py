"""A whole fit of a deterministic model: search, accuracy, uncertainty and diagnosis."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxseir.analyses.blocks.journal import Journal
from jaxseir.analyses.fit import diagnosis, forecast, posterior, uncertainty
from jaxseir.analyses.fit.causes import why_unsolved
from jaxseir.analyses.fit.derived import ByDeltaMethod, ByDraws, ByProfile, Limits
from jaxseir.analyses.fit.evidence import Evidence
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

if TYPE_CHECKING:
    import xarray

#: The draws behind the predictive band, where they have to be made apart from the others.
_FOR_THE_BAND = 120
#: The share of the progress that the search makes, and its share where a posterior or profiles were asked for.
_SEARCH_SHARE, _SMALLER_SHARE = 0.6, 0.3


class _Intervals(NamedTuple):
    limits: np.ndarray
    methods: list[str]
    of_functions: Limits
    profiles: dict[int, Profile]


class _Best(NamedTuple):
    """The estimates, every row's mean there, and the log-likelihood with a bound on the solver's error in it."""

    u: np.ndarray
    mean: np.ndarray
    log_likelihood: float
    error: float


class _Uncertainty(NamedTuple):
    """The part of `Findings` that depends on whether a posterior is sampled. With priors, `best` is its mode."""

    best: _Best
    spread: uncertainty.Spread
    intervals: _Intervals
    draws: np.ndarray
    sample: Callable[[float], np.ndarray] | None
    details: Summary
    doubts: list[str]
    groups: dict[str, "xarray.Dataset"]


def estimate(
    objective: Objective,
    options: FitOptions,
    priors: Priors,
    profiled: list[int],
    journal: Journal,
    progress: Callable[[float], None],
) -> Findings:
    """Run a fit whose options have been checked. The `profiled` coordinates get profile intervals."""
    evidence, space, first = objective.evidence, objective.space, objective.evidence.sites[0].scenario
    share = _SMALLER_SHARE if options.samples_posterior or profiled else _SEARCH_SHARE

    def report(done: int, total: int) -> None:
        progress(share * done / total)

    def later(done: float) -> None:
        progress(share + (1 - share) * done)

    with while_waiting([lambda: prepare(first.freeze(first.start))] if options.thresholds else []):
        found = journal.step("search", Found, lambda: search(objective, evidence.guess(), options, report))
    objective.refinement = int(found.refinement)
    peak = accurately(objective, found.u)
    scatters = diagnosis.residuals(evidence, peak.u, peak.mean)[1]
    spread = uncertainty.spread(objective, peak.u)
    spread = spread._replace(widening=options.widen or widening(objective, peak.u, scatters))
    details: Summary = {
        "starts": len(found.ends),
        "agreeing_starts": int(found.agreeing),
        "solver_error": peak.error,
        "autocorrelation": max(scatter.lag for scatter in scatters if scatter.rows == max(s.rows for s in scatters)),
        "interval_widening": max(scatter.widening for scatter in scatters),
    }
    doubts = diagnosis.of_series(evidence, peak.u, peak.mean) + diagnosis.of_solver(peak.error)
    doubts += diagnosis.of_search(found)
    remarks = diagnosis.of_scatter(evidence, scatters, spread.widening)
    if spread.widening == 1:  # The intervals do not allow for the scatter, so it casts doubt on them.
        doubts, remarks = doubts + remarks, []

    objective.refinement = max(objective.refinement // 2, 1)  # From here on, errors well below 1 are enough.
    if options.samples_posterior:
        known = _by_posterior(objective, peak, spread, found, priors, options, journal, later)
    else:
        known = _by_likelihood(objective, peak, spread, profiled, options, journal, later)
    later(1)
    best, intervals = known.best, known.intervals
    for i, profile in intervals.profiles.items():
        if (gain := -profile.drop.min()) > 0.1:
            doubts.append(
                f"The profile of {space.names[i]} found a log-likelihood {gain:.2g} higher than the estimate's. Fit "
                "again with more starts."
            )

    true, last_states = objective.whole_runs(known.draws)
    # Widened draws put their epidemics at other times than the observed ones, so the band uses unwidened draws.
    close = known.draws
    if known.sample and spread.widening > 1:
        close = metropolis_draws(objective, best.u, spread, options.seed, False, min(options.draws, _FOR_THE_BAND), 1.0)
        true = objective.whole_runs(close)[0]
    return Findings(
        u=best.u,
        log_likelihood=best.log_likelihood,
        spread=known.spread,
        limits=intervals.limits,
        methods=intervals.methods,
        of_functions=intervals.of_functions,
        draws=known.draws,
        sample=known.sample,
        last_states=last_states,
        rows=fitted_rows(evidence, best, close, true, options.seed),
        details=details | known.details,
        doubts=known.doubts + doubts,
        remarks=remarks,
        variables={
            "start_log_likelihood": ("search_start", np.where(np.isfinite(found.ends), found.ends, np.nan)),
            **profile_curves(space, intervals.profiles),
        },
        groups=known.groups,
    )


def _by_likelihood(
    objective: Objective,
    peak: _Best,
    spread: uncertainty.Spread,
    profiled: list[int],
    options: FitOptions,
    journal: Journal,
    progress: Callable[[float], None],
) -> _Uncertainty:
    """Take the intervals from the normal approximation or from profiles, and the draws from the likelihood."""
    intervals, skewed = _intervals(objective, peak.u, spread, profiled, journal, progress)
    sample = functools.partial(metropolis_draws, objective, peak.u, spread, options.seed, skewed, options.draws)
    return _Uncertainty(peak, spread, intervals, sample(spread.widening), sample, {}, [], {})


def _by_posterior(
    objective: Objective,
    peak: _Best,
    spread: uncertainty.Spread,
    found: Found,
    priors: Priors,
    options: FitOptions,
    journal: Journal,
    progress: Callable[[float], None],
) -> _Uncertainty:
    """Take the intervals and the draws from the posterior."""
    space, best, likelihood = objective.space, peak, uncertainty.Widened.of(objective, peak.u, spread)
    chains = posterior.sample(likelihood, np.vstack([peak.u, found.optima]), priors, options, journal, progress)
    summary, doubts = posterior.diagnosed(chains, space)
    details, draws = {"posterior": summary}, chains.thinned(options.draws, options.seed)
    if options.priors:
        details["maximum_likelihood"] = {
            "log_likelihood": peak.log_likelihood,
            "estimates": dict(zip(space.names, space.values(peak.u).tolist(), strict=True)),
        }
        objective.refinement = int(found.refinement)
        best = accurately(objective, chains.mode)
    limits = np.quantile(chains.pooled, [0.025, 0.975], axis=0)
    intervals = _Intervals(limits, ["posterior"] * space.size, ByDraws(draws), {})
    covariance = np.atleast_2d(np.cov(chains.pooled.T)) / spread.widening**2 + 1e-18 * np.eye(space.size)
    spread = uncertainty.Spread(np.linalg.inv(covariance), covariance, widening=spread.widening)
    return _Uncertainty(best, spread, intervals, draws, None, details, doubts, chains.groups(space))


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
    # An initial value whose interval already fills its bounds needs no profile, unless another value gets one too.
    initial = np.array([free.is_initial for free in objective.space.each])
    doubtful = region.doubtful()
    doubtful &= ~(initial & (np.ptp(limits, axis=0) == 1)) | (doubtful & ~initial).any()
    # With many coordinates or costly runs, profiles would take far longer than the fit, unless they are asked for.
    unasked = [] if objective.many or objective.is_costly else np.flatnonzero(doubtful).tolist()
    walked, done = sorted({*asked, *unasked}), []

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


def fitted_rows(
    evidence: Evidence, best: _Best, draws: np.ndarray, true: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """Return each row's fitted mean and residual, and the band of some `draws` whose curves are `true`."""
    low, high = forecast.band(evidence, draws, true, best.mean, np.random.default_rng([seed, 2]))
    residual = diagnosis.residuals(evidence, best.u, best.mean)[0]
    return {"fitted": best.mean, "predicted_low": low, "predicted_high": high, "residual": residual}


def accurately(objective: Objective, u: np.ndarray) -> _Best:
    """Solve the model at `u` in steps that are two and four times shorter. Their difference bounds the error."""
    refine, evidence, totals = objective.refinement, objective.evidence, []
    for factor in (2, 4):
        objective.refinement = factor * refine
        true = objective.whole_runs(u[None])[0][0]
        totals.append(float(objective.total(u, true[objective.counts.rows])))
    objective.refinement = refine
    if not np.isfinite(true).all():
        cause = why_unsolved(evidence, u, objective.steps_per_year)
        raise ComputationError(f"The fitted model cannot be solved to the end of the data. {cause}")
    return _Best(u, evidence.scale_and_k(u)[0] * true, totals[1], abs(totals[1] - totals[0]))
