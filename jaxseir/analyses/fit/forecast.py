"""The predictive band, and the score of a held-out tail."""

import numpy as np

from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.observations import Observations
from jaxseir.summaries import Summary


def band(objective: Objective, draws: np.ndarray, sigma: float, random: np.random.Generator) -> np.ndarray:
    """Return the limits of 95% of the counts that the draws predict in each row, observation noise included."""
    rows = np.arange(len(objective.data.count))
    means = objective.observation(draws, "reporting") * objective.true(draws, rows)
    solved = np.isfinite(means).all(axis=1)
    copies = int(np.clip(2e6 // means.size, 1, 10))
    means, k = np.maximum(means[solved], 0), objective.observation(draws[solved], "dispersion")
    counts = objective.family.sample(random, np.tile(means, (copies, 1)), np.tile(k, (copies, 1)), sigma)
    return np.quantile(counts, [0.025, 0.975], axis=0, method="inverted_cdf").astype(float)


def seasonal_average(data: Observations) -> np.ndarray:
    """For every row, the mean of the fitted rows at the same time of year, or of all where there are none."""
    fitted, middle = data.fitted, (data.start + data.end) / 2
    length = data.end - data.start if data.observed.incidence else np.ones(len(middle))
    reach = 0.5001 * np.median(np.diff(middle))
    order = fitted[np.argsort(middle[fitted] % 1)]
    phases = np.concatenate([middle[order] % 1 + turn for turn in (-1, 0, 1)])
    first, last = (np.searchsorted(phases, middle % 1 + side * min(reach, 0.5)) for side in (-1, 1))
    counts, lengths = (np.append(0, np.cumsum(np.tile(series[order], 3))) for series in (data.count, length))
    overall = np.full(len(middle), counts[-1] / lengths[-1])
    return length * np.divide(counts[last] - counts[first], lengths[last] - lengths[first], overall, where=last > first)


def score(data: Observations, mean: np.ndarray, limits: np.ndarray, average: np.ndarray) -> Summary:
    """`skill` is 1 for a perfect forecast, 0 for one as good as the seasonal average, and negative if worse."""
    rows = data.held_out & ~np.isnan(data.count)
    y = data.count[rows]
    ours, theirs = (float(np.mean(np.abs(y - forecast[rows]))) for forecast in (mean, average))
    return {
        "observations": len(y),
        "mean_absolute_error": ours,
        "seasonal_average_error": theirs,
        "skill": 1 - ours / theirs if theirs else None,
        "band_coverage": float(np.mean((limits[0, rows] <= y) & (y <= limits[1, rows]))),
    }
