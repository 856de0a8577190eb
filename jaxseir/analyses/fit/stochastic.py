"""A whole fit of a stochastic model: from the deterministic fit, by iterated filtering, to intervals."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.analyses.blocks.journal import Journal
from jaxseir.analyses.causes import name_failing_flows
from jaxseir.analyses.fit import diagnosis, filtering, forecast, surface
from jaxseir.analyses.fit.derived import ByDeltaMethod
from jaxseir.analyses.fit.evidence import Evidence
from jaxseir.analyses.fit.findings import Findings, profile_curves
from jaxseir.analyses.fit.iterated import Filters
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.particles import Filtered
from jaxseir.analyses.fit.sampling import normal_draws
from jaxseir.analyses.fit.search import rough_optimum
from jaxseir.analyses.fit.space import Free
from jaxseir.errors import ComputationError, InputError
from jaxseir.numerics.descent import Points
from jaxseir.scenario import resolve
from jaxseir.scenario.data import replaced
from jaxseir.solve.process import why_failed
from jaxseir.solve.status import Status
from jaxseir.system.system import System
from jaxseir.units import DAYS_PER_YEAR

#: The swarms of the first half of the passes unless `starts` is given, and those of the second half.
_SWARMS, _FINALISTS = 4, 2
#: How far a coordinate would wander in the first pass, in the middle one and in the last, as a share of its range.
_SPREADS = 0.4, 0.15, 0.04
#: The starts of the deterministic fit, and the random points among which each further swarm's start is the best.
_ROUGH_STARTS, _SCREENED = 48, 4
#: The filters at the estimates.
_LAST_FILTERS = 10
#: The draws that get a state at the end of the data, and the particles of the filter that gives each one.
_WITH_A_STATE, _FOR_A_STATE = 100, 250
#: Swarms whose log-likelihoods are this close, beyond their noise, have found the same optimum.
_AGREEMENT = 3.0
#: A density of the user's own has no deterministic form, so the start is that of a negative binomial with this k.
_ROUGH_DISPERSION = 10.0
#: The failed particles in which a flow that is not a number is looked for.
_EXAMINED = 10


class _Start(NamedTuple):
    u: np.ndarray


def estimate_stochastic(
    evidence: Evidence, options: FitOptions, profiled: list[int], journal: Journal, progress: Callable[[float], None]
) -> Findings:
    """Run a stochastic fit whose options have been checked."""
    space, swarms, half = evidence.space, options.starts or _SWARMS, options.iterations // 2
    passes = swarms * half + min(swarms, _FINALISTS) * (options.iterations - half)
    each_profile = surface.PROFILE_POINTS * (surface.PROFILE_PASSES / 2 + surface.PROFILE_FILTERS)
    others = (_SCREENED + 2) * swarms + surface.ROUNDS * surface.probes(space.size) + _LAST_FILTERS
    work, done = options.particles * (passes / 2 + others + len(profiled) * each_profile), [0]

    def finished(particles: int) -> None:
        done.append(particles)
        progress(min(sum(done) / work, 1))

    filters = Filters(evidence, options.particles, options.seed, journal, finished)
    start = journal.step("deterministic", _Start, lambda: _Start(_deterministic(evidence, options.seed))).u
    places, history = _starts(filters, start, swarms, options.seed), np.full((swarms, options.iterations), np.nan)
    crowd, going = filters.gathered_at(places), np.arange(swarms)
    for passes_made, ends_of_spread in ((slice(half), _SPREADS[:2]), (slice(half, None), _SPREADS[1:])):
        if count := history[:, passes_made].shape[1]:
            crowd, places[going], history[going, passes_made] = filters.climb(
                crowd, list(np.geomspace(*ends_of_spread, count))
            )
            best = np.argsort(-history[going, passes_made][:, -max(count // 4, 1) :].max(axis=1))[:_FINALISTS]
            crowd, going = crowd[best], going[best]
    ends = filters.log_likelihoods(np.repeat(places, 2, axis=0)).sum(axis=1).reshape(swarms, 2).max(axis=1)
    if not np.isfinite(ends).any():
        raise ComputationError(f"No filter could be run to the end of the data: {_why_stopped(filters, places[0])}")

    shape = surface.peak(filters, places[np.argmax(ends)], options.seed)
    u, spread, limits = shape.u, shape.spread, shape.spread.intervals(shape.u)
    profiles = {i: surface.adjusted_profile(filters, u, spread, i) for i in profiled}
    for i, profile in profiles.items():
        limits[:, i] = profile.ends[:, i]

    last = filters.at_each(np.tile(u, (_LAST_FILTERS, 1)))
    totals = np.array([[each.log_likelihoods.sum() for each in sites] for sites in last])
    log_likelihood, error = filtering.log_mean_exp(totals)
    noise = float(totals.sum(axis=1).std(ddof=1))
    rows, unexplained = _rows(filters, u, last, np.random.default_rng([options.seed, 2]))
    rough = not 0.5 < shape.bend < 2 or len(evidence.counts.y) < 10 * space.size
    methods = ["profile" if i in profiles else "rough" if rough else "normal" for i in range(space.size)]
    sizes = rows["effective_sample_size"][evidence.counts.rows]
    sample = functools.partial(normal_draws, u, spread, options.seed, options.draws)
    details = {
        "process": "stochastic",
        "particles": options.particles,
        "iterations": options.iterations,
        "log_likelihood_error": error,
        "filter_sd": noise,
        "effective_sample_size": {"min": float(sizes.min()), "median": float(np.median(sizes))},
        "unexplained": evidence.joined("labels")[unexplained].tolist(),
        "monte_carlo_errors": dict(
            zip(space.names, np.abs(space.values(u + shape.noise) - space.values(u)).tolist(), strict=True)
        ),
        "starts": swarms,
        "agreeing_starts": int(np.sum(ends > ends.max() - _AGREEMENT - 2 * noise)),
    }
    doubts = diagnosis.of_size(evidence, u, rows["fitted"])
    doubts += [filtering.describe_unexplained(evidence, unexplained)] if len(unexplained) and not doubts else []
    doubts += _doubts(noise, max(ends.max() - log_likelihood - 2 * noise, shape.shortfall), last)
    if "rough" in methods:
        doubts.append(
            "The likelihood is not close to a parabola about the estimates, or the rows are few, so the intervals are "
            "rough. Check those that matter with fit.profile."
        )
    draws = sample(1.0)
    return Findings(
        u=u,
        log_likelihood=log_likelihood,
        spread=spread,
        limits=limits,
        methods=methods,
        of_functions=ByDeltaMethod(spread),
        draws=draws,
        sample=sample,
        last_states=_last_states(evidence, options, draws),
        rows=rows,
        details=details,
        doubts=doubts,
        remarks=_remarks(evidence, options),
        variables={
            "start_log_likelihood": ("search_start", np.where(np.isfinite(ends), ends, np.nan)),
            "iteration_log_likelihood": (("search_start", "iteration"), history),
            **profile_curves(space, profiles),
        },
    )


def _why_stopped(filters: Filters, u: np.ndarray) -> str:
    """Say why a filter at the point `u` finds no likelihood."""
    for site, found in zip(filters.evidence.sites, filters.at_each(u[None])[0], strict=True):
        if found.status and not np.isfinite(found.log_likelihoods.sum()):
            try:
                scenario = site.at(filters.evidence.space.values(u))
            except InputError as error:
                return str(error)
            if found.status != Status.NOT_FINITE:
                return why_failed(scenario, int(found.status), np.asarray(found.last)[:, 0])
            # A particle that fails stays where it was before its last step.
            states = (System.of(scenario).unpack(y) for y in np.asarray(found.last).T[:_EXAMINED])
            last = (replaced(scenario, initial=state, exact_start=True) for state in states)
            flows = next(filter(None, (name_failing_flows(each, 1 / DAYS_PER_YEAR) for each in last)), "")
            return Status.NOT_FINITE.explanation + flows
    return "the likelihood gives no number, or 0, for every particle. Check fit.likelihood, and any output observed."


def _deterministic(evidence: Evidence, seed: int) -> np.ndarray:
    """Return a rough deterministic fit. Values that it cannot estimate, such as noise, keep the user's guess."""

    def is_deterministic(free: Free) -> bool:
        return free.observes or not resolve(evidence.scenario, free.path).is_chance

    guess, (space, columns) = evidence.guess(), evidence.space.part(is_deterministic)
    sites = [
        site._replace(
            space=site.space.part(is_deterministic)[0],
            columns=tuple(columns.index(i) for i in site.columns if i in columns),
        )
        for site in evidence.sites
    ]
    own = {str(data.dispersion): np.asarray(_ROUGH_DISPERSION) for data in evidence.series if data.family.name == "own"}
    objective = Objective(dataclasses.replace(evidence, sites=tuple(sites), space=space, fixed=evidence.fixed | own))
    if any(site.columns for site in sites):
        with contextlib.suppress(ComputationError):  # The swarms have other starts.
            guess[list(columns)] = rough_optimum(objective, guess[list(columns)], _ROUGH_STARTS, seed)
    return guess


def _starts(filters: Filters, deterministic: np.ndarray, count: int, seed: int) -> Points:
    """Return the deterministic fit, the user's own values, and the best of some random points."""
    starts = np.array([deterministic, filters.evidence.guess()])[:count]
    if count <= len(starts):
        return starts
    tried = np.random.default_rng(seed).random((_SCREENED * count, len(deterministic)))
    return np.vstack([starts, tried[np.argsort(-filters.log_likelihoods(tried).sum(axis=1))[: count - len(starts)]]])


def _rows(
    filters: Filters, u: np.ndarray, found: list[list[Filtered]], random: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each row's prediction from the rows before it, with the filters' own record, and the unexplained rows."""
    evidence, everything = filters.evidence, filters.evidence.all_rows
    by_filter = [filtering.by_row(filters.sites, each) for each in found]
    log_likelihoods, sizes, means, predictions = (np.array(each) for each in zip(*by_filter, strict=True))
    scale, k = evidence.scale_and_k(u)
    true = np.nan_to_num(np.concatenate(predictions, axis=-1).T)
    counts = forecast.simulated(everything, scale * true, k * np.ones_like(true), np.zeros(1), random)
    for data, part in zip(evidence.series, evidence.slices, strict=True):
        if data.family.name == "own":  # It cannot be sampled, so its band is that of the mean.
            counts[:, part] = np.resize((scale * true)[:, part], counts[:, part].shape)
    # Where a count lies among its predictions is uniform if the model is right. Ties are broken at random.
    y, seen = everything.y, np.isin(np.arange(len(everything.y)), evidence.counts.rows)
    rank = np.sum(counts < y, axis=0) + random.random(len(y)) * (1 + np.sum(counts == y, axis=0))
    low, high = np.quantile(counts, [0.025, 0.975], axis=0, method="inverted_cdf")
    log_likelihoods, sizes = special.logsumexp(log_likelihoods, axis=0) - np.log(len(found)), np.median(sizes, axis=0)
    own = {
        "residual": special.ndtri(rank / (len(counts) + 1)),
        "row_log_likelihood": log_likelihoods,
        "effective_sample_size": sizes,
    }
    rows = {"fitted": scale * means.mean(axis=0), "predicted_low": low, "predicted_high": high}
    rows |= {name: np.where(seen, each, np.nan) for name, each in own.items()}
    return rows, filtering.unexplained(evidence, log_likelihoods, sizes)


def _last_states(evidence: Evidence, options: FitOptions, draws: Points) -> np.ndarray:
    """Return a state at the end of the data for each of the first draws, from a small filter of its own."""
    small = Filters(evidence, min(options.particles, _FOR_A_STATE), options.seed ^ 1, Journal(), lambda _: None)
    random, found = np.random.default_rng([options.seed, 5]), small.at_each(draws[:_WITH_A_STATE])
    states = np.array([[each.last[:, random.integers(each.last.shape[1])] for each in sites] for sites in found])
    return np.concatenate([states, np.full((len(draws) - len(states), *states.shape[1:]), np.nan)])


def _doubts(noise: float, shortfall: float, last: list[list[Filtered]]) -> list[str]:
    doubts = []
    if noise > 2:
        doubts.append(
            f"One filter's log-likelihood has a standard deviation of {noise:.2g}, so the estimates are noisy and the "
            "log-likelihood is too low. Raise fit.particles until that is near 1."
        )
    if shortfall > _AGREEMENT:
        doubts.append(
            f"The search ended some {shortfall:.2g} below the peak of the log-likelihood, so the estimates are not "
            "final. Fit again from the fitted scenario, or raise fit.iterations."
        )
    if status := max(int(each.status) for sites in last for each in sites):
        doubts.append(filtering.describe_failures(status))
    return doubts


def _remarks(evidence: Evidence, options: FitOptions) -> list[str]:
    remarks = []
    if evidence.scenario.chance.step is not None and options.thresholds:
        remarks.append(
            "r0 is that of the fitted rates in continuous time. The fixed chance.step lengthens each stay by about "
            "half a step, so the model that was fitted spreads more than that. Without chance.step the two agree."
        )
    if any(data.family.name == "own" for data in evidence.series):
        remarks.append("A density of your own cannot be sampled, so the band and the residuals leave its noise out.")
    return remarks
