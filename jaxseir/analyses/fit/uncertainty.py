"""How well the data fix the estimates: the normal approximation, and the widened likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.space import Space
from jaxseir.numerics.descent import PerStart, Points, whitening
from jaxseir.numerics.least_squares import Quadratic
from jaxseir.numerics.sampling_error import NORMAL_QUANTILE

#: The least curvature, in the box's coordinates: a standard error of 100 times the range.
_FLAT = 1e-4
#: The curvature of a normal distribution with the variance of one that is even across the bounds.
BOX = 12
#: The share of a standard error over which the gradient is differenced.
_HESSIAN_STEP = 2e-4


class Spread(NamedTuple):
    """The normal approximation to the likelihood about the estimates, in the box's coordinates.

    Attributes:
        curvature: Minus the second derivatives, or else Fisher's information, with every count taken as independent.
        covariance: Its inverse.
        quantile: The standard errors in half of a 95% interval.
        widening: The factor by which every standard error is multiplied, because the counts are not independent.
    """

    curvature: np.ndarray
    covariance: np.ndarray
    quantile: float = NORMAL_QUANTILE
    widening: float = 1.0

    @property
    def correlation(self) -> np.ndarray:
        errors = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(errors, errors)

    @property
    def halves(self) -> np.ndarray:
        """Half of each coordinate's 95% interval."""
        return self.widening * self.quantile * np.sqrt(np.diag(self.covariance))

    @property
    def within_bounds(self) -> np.ndarray:
        """The widened covariance, in which no direction is less certain than the bounds allow."""
        return inverse(self.curvature / self.widening**2 + BOX * np.eye(len(self.curvature)))

    def intervals(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u + np.array([[-1], [1]]) * self.halves, 0, 1)

    def unidentified(self, space: Space, u: np.ndarray) -> np.ndarray:
        """Mark the coordinates whose interval is wider than their bounds, or spans more than a factor of 10."""
        return (self.halves > 0.5) | spans_a_decade(space, self.intervals(u))

    def on_ridge(self, space: Space, u: np.ndarray) -> np.ndarray:
        """Mark the coordinates that would be unidentified even if the counts were independent."""
        return self._replace(widening=1).unidentified(space, u)

    def error_of(self, gradient: np.ndarray) -> float:
        """Return half of the 95% interval of a function with this gradient, by the delta method."""
        variances, axes = np.linalg.eigh(self.widening**2 * self.covariance)
        return self.quantile * float(np.sqrt(np.sum(np.clip(variances, 0, 1) * (gradient @ axes) ** 2)))


class Widened(NamedTuple):
    """A likelihood that is made wider than it is, in one of two ways.

    It is usually stretched about its `centre`, which is the curvature adjustment of Ribatet, Cooley and Davison (2012).
    That keeps its shape, and keeps out of the chaotic parts of the box. A stretch would straighten a ridge, though.
    So where one holds more than the initial state, the logarithm is divided by a `temperature` instead.
    """

    objective: Objective
    centre: np.ndarray
    stretch: float
    temperature: float

    @classmethod
    def of(cls, objective: Objective, u: np.ndarray, spread: Spread) -> "Widened":
        in_rates = np.array([not free.is_initial for free in objective.space.each])
        if (spread.on_ridge(objective.space, u) & in_rates).any():
            return cls(objective, u, 1.0, spread.widening**2)
        return cls(objective, u, spread.widening, 1.0)

    def values(self, u: Points) -> PerStart:
        return self.objective.values(self._nearer(u)) / self.temperature

    def about(self, u: Points, *, information: bool = False) -> Quadratic:
        found = self.objective.about(self._nearer(u), information=information)
        return Quadratic(*(part / (self.temperature * self.stretch**order) for order, part in enumerate(found)))

    def _nearer(self, u: Points) -> Points:
        return u if self.stretch == 1 else self.centre + (u - self.centre) / self.stretch


def spans_a_decade(space: Space, limits: np.ndarray) -> np.ndarray:
    low, high = space.values(limits)
    return np.array([free.offset == 0 for free in space.each]) & (high > 10 * low)


def spread(objective: Objective, u: np.ndarray) -> Spread:
    """Return the spread about `u`. Values on a bound stay in the matrix, or a ridge into the bound would be hidden."""
    information = objective.about(u[None], information=True).curvature[0]
    hessian = _hessian(objective, u, information)
    expected, quantile = inverse(information), NORMAL_QUANTILE
    if objective.family.name == "least_squares":  # The variance is estimated too.
        left = len(objective.y) - len(u)
        quantile = float(special.stdtrit(left, 0.975) * np.sqrt(len(objective.y) / left))
    usable = bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0)
    covariance = inverse(hessian) if usable else expected
    # Along a ridge the Hessian is all noise in the data, and may look curved where the information is flat.
    if usable and np.any((np.diag(expected) > 1) & (np.diag(expected) > 100 * np.diag(covariance))):
        usable, covariance = False, expected
    return Spread(hessian if usable else information, covariance, quantile)


def inverse(curvature: np.ndarray) -> np.ndarray:
    """Return the covariance that a curvature stands for, which is finite even where that is flat."""
    axes = whitening(curvature, _FLAT)
    return axes @ axes.T


def _hessian(objective: Objective, u: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return minus the second derivatives, as central differences of the exact gradient along the information's axes.

    The gradient is exact to rounding, so the differences can be short enough for a curved ridge. Differentiating twice
    would compile one more kernel, which takes longer than the whole of this.
    """
    axes = _HESSIAN_STEP * whitening(information, 400.0)
    behind, ahead = (objective.about(u + side * axes.T) for side in (-1, 1))
    hessian = np.linalg.solve(axes.T, (behind.gradient - ahead.gradient) / 2)
    return (hessian + hessian.T) / 2 + np.where(np.isfinite(behind.value + ahead.value).all(), 0, np.nan)
