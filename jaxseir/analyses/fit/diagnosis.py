"""What a reader of the estimates must be told."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxseir.analyses.fit.evidence import Evidence
from jaxseir.analyses.fit.families import FLOOR
from jaxseir.analyses.fit.findings import Findings
from jaxseir.analyses.fit.forecast import seasonal_average
from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.search import Found
from jaxseir.analyses.fit.space import Space
from jaxseir.analyses.fit.uncertainty import spans_a_decade
from jaxseir.analyses.fit.widening import Scatter
from jaxseir.scenario import resolve
from jaxseir.scenario.paths import laid_out, with_element
from jaxseir.summaries import Summary
from jaxseir.system.system import System
from jaxseir.words import listed

#: Values lie on one ridge if they are so correlated and one is not identified, or more so and one is merely wide.
_ON_A_RIDGE, _WEAKLY_APART = 0.95, 0.97
#: A value trades off if its interval spans so many of the standard errors that it would have were the others known.
_TRADED = 10
#: An optimum is doubted unless so many starts reach it.
_FEWEST_AGREEING = 3


def of_solver(error: float) -> list[str]:
    """Say so if the solver's error in the log-likelihood is large enough to matter."""
    note = f"The solver's error in the log-likelihood is about {error:.2g}: the fit is close to chaos."
    return [note] if error > 1e-3 else []


def of_search(found: Found) -> list[str]:
    """Say where the search may have missed the true optimum."""
    notes, starts = [], len(found.ends)
    if found.agreeing == starts < _FEWEST_AGREEING:
        notes.append(
            f"The search had only {'one start' if starts == 1 else f'{starts} starts'}, so a better optimum may exist. "
            "Raise fit.starts."
        )
    elif found.agreeing < _FEWEST_AGREEING:
        notes.append(
            f"Only {found.agreeing} of {starts} starts reached this optimum, so a better one may exist. "
            "Raise fit.starts, try another fit.seed, or fit a shorter series."
        )
    if found.shortfall > 0.05:
        notes.append(
            f"The descent stopped at least {found.shortfall:.2g} below the peak of the log-likelihood, so the "
            "estimates are not final. Fit again from the fitted scenario, or with another fit.optimiser."
        )
    return notes


def of_bounds(space: Space, u: np.ndarray) -> tuple[Summary, list[str]]:
    """Return what `of_estimates` does for a large space, of which only the values on a bound are known."""
    names = space.names
    sides = {names[i]: "upper" if u[i] > 0.5 else "lower" for i in np.flatnonzero(np.minimum(u, 1 - u) <= 1e-6)}
    notes = []
    if sides:
        others = f", and so do {len(sides) - 1} more" if len(sides) > 1 else ""
        notes.append(f"{next(iter(sides))} sits on a bound{others}. Widen any bound that is not meant to hold.")
    return {"on_bound": sides, "unidentified": [], "ridges": []}, notes


def of_estimates(space: Space, found: Findings) -> tuple[Summary, list[str]]:
    """Find the values that sit on a bound or are not identified. Each ridge is described once, with all its values."""
    u, spread, names, values = found.u, found.spread, space.names, space.values(found.u)
    on_bound = np.minimum(u, 1 - u) <= np.minimum(0.01 * np.sqrt(np.diag(spread.covariance)), 1e-3)
    sides = {names[i]: "upper" if u[i] > 0.5 else "lower" for i in np.flatnonzero(on_bound)}
    unidentified = spans_a_decade(space, found.limits) | (np.ptp(found.limits, axis=0) > 0.9)
    # A ridge may end at the bounds of one value, which keeps the intervals of the others short of their own.
    unidentified |= spread.unidentified(space, u) & (np.ptp(found.limits, axis=0) > 0.3)
    # Widening is for the epidemic's values. It says nothing of how well the scatter of the counts is known.
    unidentified &= spread.on_ridge(space, u) | np.array([free.path != "dispersion" for free in space.each])
    low, high = space.values(found.limits)
    strength, wide = np.abs(spread.correlation), high - low > values / 2
    links = (strength > _ON_A_RIDGE) & unidentified | (strength > _WEAKLY_APART) & wide
    # On a curved ridge, the correlations at the estimates can miss some of its values. So an unidentified value also
    # counts as on the ridge if the data would fix it well were the others known.
    traded = unidentified & (
        np.ptp(found.limits, axis=0) * np.sqrt(np.abs(np.diag(spread.curvature))) > _TRADED * spread.widening
    )
    links |= np.outer(traded, traded)
    ridge_of, notes, ridges = connected_components(links, directed=False)[1], [], []
    for members in (np.flatnonzero(ridge_of == number) for number in np.unique(ridge_of)):
        own, lost = [names[i] for i in members], unidentified[members].any()
        if own[1:]:
            ridges.append(own)
            ends = listed([f"{names[i]}'s {sides[names[i]]} bound" for i in members if on_bound[i]])
            notes.append(
                f"{listed(own)} {'cannot be identified' if lost else 'are only weakly identified'} apart: they trade "
                "off along a ridge, so the data fix a combination of them far better than any one."
                + (f" The estimates are just where that ridge meets {ends}." if ends else "")
                + (" Fix one from other evidence, give it a prior, or add a survey." if lost else "")
            )
        elif lost:
            cause = "it trades off against the others" if traded[members[0]] else "they say too little about it"
            notes.append(f"{own[0]} cannot be identified from these data: {cause}. Fix it from other evidence.")
        elif own[0] in sides:
            notes.append(
                f"{own[0]} sits on its {sides[own[0]]} bound, {values[members[0]]:.6g}: the data may prefer a value "
                "beyond it, and its interval is only a guide."
            )
    if "rough" in found.methods and "process" not in found.details:
        notes.append("The intervals that are marked rough come from a poor approximation. Check them with fit.profile.")
    return {
        "on_bound": sides,
        "unidentified": [names[i] for i in np.flatnonzero(unidentified)],
        "ridges": ridges,
    }, notes


def residuals(evidence: Evidence, u: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, list[Scatter]]:
    """Return the signed root of each fitted row's deviance, and how those of each series scatter.

    They are near to normal, and finite where the mean is far too low.
    """
    k = evidence.scale_and_k(u)[1] * np.ones_like(mean)
    found, scatters = np.full(len(mean), np.nan), []
    for data, rows in zip(evidence.series, evidence.slices, strict=True):
        y, own = data.count[data.fitted], mean[rows][data.fitted]
        signed = np.sign(y - own) * np.sqrt(data.family.deviances(y, np.maximum(own, FLOOR), k[rows][data.fitted]))
        found[rows][data.fitted] = signed
        scatter = Scatter.of(signed, evidence.space.size / len(evidence.counts.y), len(evidence.series))
        if np.allclose(own, y, rtol=0, atol=1e-5 * y.max()):  # All that is left is the solver's error.
            scatter = scatter._replace(widening=1.0, variance=0.0, is_autocorrelated=False)
        scatters.append(scatter._replace(variance=1.0) if data.family.name == "least_squares" else scatter)
    return found, scatters


def of_scatter(evidence: Evidence, scatters: Sequence[Scatter], widening: float) -> list[str]:
    """Say why the intervals were widened, or that they should have been."""
    outcome = (
        f"so the intervals are widened {widening:.2g} times" if widening > 1 else "so the intervals are too narrow"
    )
    notes, pairs = [], list(zip(evidence.series, scatters, strict=True))
    if runs := [(data, scatter) for data, scatter in pairs if scatter.is_autocorrelated]:
        lag, whose = max(scatter.lag for _, scatter in runs), listed([data.name for data, _ in runs if data.name])
        notes.append(
            f"The residuals{f' of {whose}' if whose else ''} are autocorrelated ({lag:.2f} at lag 1), {outcome}: the "
            'likelihood takes every count as independent evidence. process = "stochastic" models the cause instead.'
            + (
                " The summary's independent_intervals are the unwidened ones, and fit.widen sets the factor."
                if widening > 1
                else ""
            )
        )
    for data, scatter in pairs:
        if scatter.is_overdispersed:
            remedy = {"poisson": ' Use likelihood = "negative_binomial".', "negative_binomial": " Free dispersion."}
            notes.append(
                f"{_whose(data)}The counts scatter {scatter.variance:.3g} times as much as the likelihood allows, "
                f"{outcome}.{remedy.get(data.family.name, '')}"
            )
    return notes


def of_series(evidence: Evidence, u: np.ndarray, mean: np.ndarray) -> list[str]:
    """Say where a deterministic model does not describe a series. `mean` covers every row."""
    pairs = zip(evidence.series, evidence.slices, strict=True)
    return of_size(evidence, u, mean) or [
        _whose(data) + note for data, rows in pairs for note in _of_one(data, mean[rows][data.fitted])
    ]


def of_size(evidence: Evidence, u: np.ndarray, mean: np.ndarray) -> list[str]:
    """Say which series count more people than the fitted model has. `mean` covers every row."""
    rows, values, notes = iter(evidence.slices), evidence.space.values(u), []
    for site in evidence.sites:
        system, given = System.of(site.scenario), site.space.by_path(values[list(site.columns)])
        people = site.scenario.parameters["population"]
        for text, value in given.items():
            if (path := resolve(site.scenario, text)).head == "population":
                people = with_element(*laid_out(site.scenario, path, people), value)
        flows, population = system.structure.flows, float(np.sum(people))
        for data, own in zip(site.series, rows, strict=False):
            places = [flows[name].source if data.observed.incidence else name for name in data.observed.names]
            both, adds = np.array([data.count, mean[own]])[:, data.fitted], data.observed.incidence
            (count, fitted), words = (both.sum(axis=1), "add up to") if adds else (both.max(axis=1), "reach")
            if data.tested is None and set(places) <= set(system.hosts) and count > max(population, 1.5 * fitted):
                notes.append(
                    f"{_whose(data)}The counts {words} {count:,.10g}, but the population is only {population:,.10g}, "
                    "and the model falls far short of them. Check population, and give it and [initial] in people. Do "
                    "not rely on the estimates."
                )
    return notes


def _of_one(data: Observations, mean: np.ndarray) -> list[str]:
    y, notes = data.count[data.fitted], list[str]()
    if data.tested is not None:
        return notes
    if data.family.name != "least_squares":
        # A row before the model's first case is no fade-out.
        early = np.cumsum(mean >= 1e-3) == 0
        if (unmatched := (y > 0) & (mean < 1e-3) & early).any():
            notes.append(
                f"The model has next to no {listed(data.observed.names)} in {unmatched.sum()} row(s) that have some, "
                f"from {data.labels[data.fitted[np.argmax(unmatched)]]}, before it first has any. Start it with some "
                "by freeing its initial state, set fit.start earlier, or leave those rows out with `first`."
            )
        if missed := int(np.sum((y > 0) & (mean < 1e-3) & ~early)):
            notes.append(
                f"The model expects under 0.001 cases in {missed} rows that have some: infection dies out in it, but "
                "not in the data. Free imports, or fit a shorter series."
            )
        if np.mean(y == 0) > 0.25 and np.any(y[np.argmax(y == 0) :] > 10) and data.end[-1] - data.start[0] > 2:
            notes.append(
                f"{np.mean(y == 0):.0%} of the counts are 0. If infection fades out here and returns by chance, a "
                'deterministic model cannot time the outbreaks. Fit with process = "stochastic".'
            )
    long = data.end[data.fitted[-1]] - data.start[data.fitted[0]] >= 3 and data.calendar
    rival, name = (seasonal_average(data)[data.fitted], "seasonal average") if long else (np.mean(y), "mean count")
    if (
        len(y) > 5
        and np.sum(np.abs(y - mean)) > np.sum(np.abs(y - rival))
        and np.sum((y - mean) ** 2) > np.sum((y - rival) ** 2)
    ):
        notes.append(
            f"The fit is further from the data than their {name} is: this model, with these values free, does not "
            "describe them. Do not rely on the estimates."
        )
    return notes


def _whose(data: Observations) -> str:
    return f"{data.name}: " if data.name else ""
