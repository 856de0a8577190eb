"""What a reader of the estimates must be told."""

import numpy as np

from jaxseir.analyses.fit.families import FLOOR
from jaxseir.analyses.fit.forecast import seasonal_average
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.search import Found
from jaxseir.analyses.fit.uncertainty import Spread
from jaxseir.summaries import Summary


def of_search(found: Found) -> list[str]:
    notes = []
    if found.agreeing < 3:
        notes.append(
            f"Only {found.agreeing} of {len(found.ends)} starts reached this optimum, so a better one may exist. "
            "Raise fit.starts, try another fit.seed, or fit a shorter series."
        )
    if found.shortfall > 0.05:
        notes.append(
            f"The descent stopped at least {found.shortfall:.2g} below the peak of the log-likelihood, so the "
            "estimates are not final. Fit again from the fitted scenario, or with another fit.optimiser."
        )
    return notes


def of_estimates(objective: Objective, u: np.ndarray, spread: Spread) -> tuple[Summary, list[str]]:
    names, values = objective.space.names, objective.space.values(u)
    errors = np.sqrt(np.diag(spread.covariance))
    near = np.minimum(u, 1 - u) <= np.minimum(0.01 * errors, 1e-3)
    on_bound = {names[i]: "upper" if u[i] > 0.5 else "lower" for i in np.flatnonzero(near)}
    notes = [
        f"{name} sits on its {side} bound, {values[names.index(name)]:.6g}: the data may prefer a value beyond it, "
        "and its interval is only a guide."
        for name, side in on_bound.items()
    ]
    if on_bound.get("dispersion") == "upper":
        notes.append('The counts scatter no more than Poisson counts would: try likelihood = "poisson".')
    correlation = spread.correlation
    for i in np.flatnonzero(spread.unidentified):
        partners = [names[j] for j in np.flatnonzero(np.abs(correlation[i]) > 0.95) if j != i]
        cause = f"it trades off against {', '.join(partners)}" if partners else "the likelihood barely depends on it"
        notes.append(f"{names[i]} cannot be identified from these data: {cause}. Fix it from other evidence.")
    low, high = objective.space.values(spread.intervals(u))
    wide, told = high - low > values / 2, (np.abs(correlation[spread.unidentified]) > 0.95).any(axis=0)
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) > 0.97, 1)), strict=True):
        if (wide[i] or wide[j]) and not (told[i] or told[j]):
            notes.append(
                f"{names[i]} and {names[j]} are only weakly identified apart (correlation {correlation[i, j]:.3f}): "
                "the data fix a combination of them far better than either."
            )
    if not spread.from_hessian:
        notes.append(
            "The Hessian is flat or not that of a peak, so the intervals come from Fisher's information. "
            "Check those that matter with fit.profile."
        )
    return {"on_bound": on_bound, "unidentified": [names[i] for i in np.flatnonzero(spread.unidentified)]}, notes


def residuals(objective: Objective, mean: np.ndarray, k: float) -> np.ndarray:
    """Signed roots of each fitted row's deviance: near normal, and finite where the mean is far too low."""
    y, name = objective.y, objective.family.name
    if name == "least_squares":
        return (y - mean) / np.sqrt(objective.family.variance(y, mean, k))
    mean = np.maximum(mean, FLOOR)
    rest = y - mean if name == "poisson" else (y + k) * np.log1p((y - mean) / (mean + k))
    deviance = 2 * (y * (np.log(np.where(y > 0, y, 1)) - np.log(mean)) - rest)
    return np.sign(y - mean) * np.sqrt(np.maximum(deviance, 0))


def autocorrelation(series: np.ndarray) -> tuple[float, float]:
    """At lag 1, and the factor by which it widens the standard error of a mean."""
    centred = series - np.mean(series)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2)[: len(centred)]
    if not sums[0] > 0:
        return 0.0, 1.0
    lags = sums[1:] / sums[0]
    # Past the first lag that is not positive, the estimates are noise.
    return float(lags[0]), float(np.sqrt(1 + 2 * np.sum(lags[: np.argmax(np.append(lags, 0) <= 0)])))


def of_residuals(objective: Objective, mean: np.ndarray, residual: np.ndarray, k: float) -> tuple[Summary, list[str]]:
    """`mean` and `residual` cover every row of the data."""
    data, y, notes = objective.data, objective.y, []
    # A count's neighbour is the next one that is known: where every other row is missing, no two rows are adjacent.
    mean, residual = mean[data.fitted], residual[data.fitted]
    lag, widening = autocorrelation(residual)
    if np.allclose(mean, y, rtol=0, atol=1e-5 * y.max()):  # All that is left is the solver's error.
        widening = 1.0
    if lag > 2.33 / np.sqrt(len(y)) and widening > 1.15:
        notes.append(
            f"The residuals are autocorrelated ({lag:.2f} at lag 1), so the intervals are too narrow, perhaps by a "
            f"factor of {widening:.1f}: the likelihood takes every count as independent evidence."
        )
    if objective.family.name != "least_squares":
        scatter = np.sum(residual**2) / (len(y) - objective.space.size)
        if scatter > 1.3 + 3 * np.sqrt(2 / len(y)):
            remedy = 'Use likelihood = "negative_binomial"' if objective.family.name == "poisson" else "Free dispersion"
            notes.append(
                f"The counts scatter {scatter:.3g} times as much as the likelihood allows, so the intervals are too "
                f"narrow. {remedy}."
            )
        if missed := int(np.sum((y > 0) & (mean < 1e-3))):
            notes.append(
                f"The model expects under 0.001 cases in {missed} rows that have some: infection dies out in it, but "
                "not in the data. Free imports, or fit a shorter series."
            )
        if np.mean(y == 0) > 0.25 and np.any(y[np.argmax(y == 0) :] > 10) and data.end[-1] - data.start[0] > 2:
            notes.append(
                f"{np.mean(y == 0):.0%} of the counts are 0. If infection fades out here and returns by chance, a "
                "deterministic model cannot time the outbreaks, and its estimates describe them poorly."
            )
    long = data.end[data.fitted[-1]] - data.start[data.fitted[0]] >= 3 and data.calendar
    rival, name = (seasonal_average(data)[data.fitted], "seasonal average") if long else (np.mean(y), "mean count")
    if np.sum(np.abs(y - mean)) > np.sum(np.abs(y - rival)) and np.sum((y - mean) ** 2) > np.sum((y - rival) ** 2):
        notes.append(
            f"The fit is further from the data than their {name} is: this model, within these bounds, does not "
            "describe them. Do not rely on the estimates."
        )
    return {"autocorrelation": lag, "interval_widening": widening}, notes
