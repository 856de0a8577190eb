"""How much wider the intervals must be, because the counts are not independent as the likelihood assumes.

A deterministic model cannot follow the chance in an epidemic, so its residuals come in runs. Two estimates are made of
the harm, and the larger is used. One is from the residuals' autocorrelation. The other is a block jackknife (Kunsch
1989): it leaves out each stretch of time in turn, and sees how far the estimates would move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.uncertainty import BOX, NORMAL_QUANTILE, inverse

#: The stretches of time. Long ones hold long runs of residuals, and Student's t allows for their being so few.
_BLOCKS, _FEWEST_IN_A_BLOCK = 6, 3


class Scatter(NamedTuple):
    """One series' residuals: their autocorrelation, what that does to the error of a mean, and their variance."""

    rows: int
    lag: float
    widening: float
    variance: float

    @classmethod
    def of(cls, residuals: np.ndarray, share_fitted: float) -> "Scatter":
        """A count's neighbour is the next one that is known. `share_fitted` is the free values for each fitted row."""
        return cls(len(residuals), *autocorrelation(residuals), float(np.mean(residuals**2) / (1 - share_fitted)))

    @property
    def is_autocorrelated(self) -> bool:
        return self.lag > 2.33 / np.sqrt(self.rows) and self.widening > 1.15

    @property
    def is_overdispersed(self) -> bool:
        return self.variance > 1.3 + 3 * np.sqrt(2 / self.rows)

    @property
    def factor(self) -> float:
        """The widening that these residuals show to be needed, beyond what chance alone would suggest."""
        return (self.widening if self.is_autocorrelated else 1) * (
            np.sqrt(self.variance) if self.is_overdispersed else 1
        )


def autocorrelation(series: np.ndarray) -> tuple[float, float]:
    """At lag 1, and the factor by which it widens the standard error of a mean."""
    centred = series - np.mean(series)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2)[: len(centred)]
    if not sums[0] > 0:
        return 0.0, 1.0
    lags = sums[1:] / sums[0]
    # Past the first lag that is not positive, the estimates are noise.
    return float(lags[0]), float(np.sqrt(1 + 2 * np.sum(lags[: np.argmax(np.append(lags, 0) <= 0)])))


def widening(objective: Objective, u: np.ndarray, scatters: Sequence[Scatter]) -> float:
    """Return the factor for every interval. It is 1 where the residuals give no sign that one is needed."""
    if (seen := max(scatter.factor for scatter in scatters)) == 1:
        return 1.0
    return float(max(seen, np.max(_jackknife(objective, u))))


def _jackknife(objective: Objective, u: np.ndarray) -> np.ndarray:
    """Return each coordinate's interval by the jackknife, over the likelihood's. Each refit is one step of scoring."""
    count = min(_BLOCKS, len(objective.y) // _FEWEST_IN_A_BLOCK)
    if count < 3:
        return np.ones(len(u))
    ends = np.linspace(0, len(objective.y), count + 1).round().astype(int)[1:]
    so_far = [objective.about(u[None], rows, information=True) for rows in ends]
    scores, informations = (np.diff([each[i][0] for each in so_far], axis=0, prepend=0) for i in (1, 2))
    # A value on a bound has a score that is not 0, and stays there.
    inside, whole = (u > 0) & (u < 1), informations.sum(axis=0) + BOX * np.eye(len(u))
    if not inside.any():
        return np.ones(len(u))
    among = np.ix_(inside, inside)
    moves = [inverse((whole - own)[among]) @ score[inside] for score, own in zip(scores, informations, strict=True)]
    ratios = (count - 1) * np.var(moves, axis=0) / np.diag(inverse(whole[among]))
    return np.sqrt(ratios) * special.stdtrit(count - 1, 0.975) / NORMAL_QUANTILE
