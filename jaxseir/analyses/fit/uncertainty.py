"""How well the data fix the estimates: the normal approximation, and draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.space import Space
from jaxseir.numerics.descent import PerStart, Points, whitening
from jaxseir.numerics.least_squares import Quadratic, levenberg_marquardt
from jaxseir.numerics.sampling_error import NORMAL_QUANTILE

#: The least curvature, in the box's coordinates: a standard error of 100 times the range.
_FLAT = 1e-4
#: The curvature of a normal distribution with the variance of one that is even across the bounds.
BOX = 12
#: The most starts of chains that are brought on to a ridge, times the coordinates.
_MOST_CLIMBED = 1500
#: The further steps of each chain where the normal approximation is poor.
_EVOLVED = 100
#: The share of a standard error over which the gradient is differenced.
_HESSIAN_STEP = 2e-4


class Spread(NamedTuple):
    """The normal approximation to the likelihood about the estimates, in the box's coordinates.

    Attributes:
        curvature: Minus the second derivatives, with every count taken as independent.
        covariance: Its inverse.
        quantile: The standard errors in half of a 95% interval.
        from_hessian: Whether the curvature is the Hessian's, or else Fisher's information.
        widening: The factor by which every standard error is multiplied, because the counts are not independent.
    """

    curvature: np.ndarray
    covariance: np.ndarray
    quantile: float = NORMAL_QUANTILE
    from_hessian: bool = True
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
        in_rates = np.array([not free.path.startswith("initial.") for free in objective.space.each])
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
    return Spread(hessian if usable else information, covariance, quantile, usable)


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


def draws(
    objective: Objective, u: np.ndarray, found: Spread, seed: int, skewed: bool, count: int, widen: float
) -> np.ndarray:
    """Return the ends of Metropolis chains within the bounds, on the likelihood as it is `Widened`.

    Proposals keep a normal approximation invariant, so where that is good one step is enough. Where a ridge
    bends, normal draws would fall off it, as would draws stretched about the estimate, and these do not. Where the
    likelihood is known to be `skewed`, the chains go on until they have reached its tails.
    """
    random, on_ridge = np.random.default_rng([seed, 1]), found.on_ridge(objective.space, u).any()
    found = found._replace(widening=widen * found.quantile / NORMAL_QUANTILE)
    likelihood = Widened.of(objective, u, found)

    def axes_of(curvature: np.ndarray) -> np.ndarray:
        return whitening(curvature + BOX * np.eye(len(u)), BOX)

    centres, axes = np.tile(u, (count, 1)), np.tile(axes_of(found.curvature / found.widening**2), (count, 1, 1))
    value = np.full(count, likelihood.values(u[None])[0])
    if on_ridge:
        # No chain would travel far along a bent ridge, so they start all along it, each with its own axes.
        tries = u + random.normal(size=(50 * count, len(u))) @ axes[0].T
        tries = np.clip(tries[np.argsort(((tries < 0) | (tries > 1)).any(axis=1), kind="stable")[:count]], 0, 1)
        # A climb is dear in many coordinates, so there the chains share fewer starts.
        distinct = min(count, _MOST_CLIMBED // len(u))
        climbed = levenberg_marquardt(likelihood.about, tries[:distinct], steps=15, gain=0.5)
        points, reached = (found[np.arange(count) % distinct] for found in climbed)
        if (good := reached > value - 3).any():
            centres[good], value[good] = points[good], reached[good]
            axes[good] = axes_of(likelihood.about(points[good], information=True).curvature)

    def at(z: np.ndarray) -> np.ndarray:
        return centres + (axes @ z[..., None])[..., 0]

    z = np.zeros((count, len(u)))
    for _ in range(20 + len(u)):
        fresh = random.choice([1, 1, 0.6, 0.3, 0.1], (count, 1))
        if on_ridge:  # Half the time the flattest axes rest, so that the others can mix.
            fresh = fresh * ((random.random((count, 1)) < 0.5) | (np.linalg.norm(axes, axis=1) < 0.05))
        trial = np.sqrt(1 - fresh**2) * z + fresh * random.normal(size=z.shape)
        points = at(trial)
        inside = ((points >= 0) & (points <= 1)).all(axis=1)
        there = np.full(count, -np.inf)
        if inside.any():
            there[inside] = likelihood.values(points[inside])
        odds = there - value + np.sum(trial**2 - z**2, axis=1) / 2
        accept = np.log(random.random(count)) < odds
        z[accept], value[accept] = trial[accept], there[accept]
    return _evolved(likelihood, at(z), value, random) if skewed else at(z)


def _evolved(likelihood: Widened, u: Points, value: PerStart, random: np.random.Generator) -> Points:
    """Go on by differential evolution (ter Braak 2006), whose moves follow the shape of the draws themselves.

    Each half of the chains moves along the differences between members of the other half.
    """
    halves = np.array_split(np.arange(len(u)), 2)
    for step in range(2 * _EVOLVED):
        moving, others = halves[step % 2], halves[1 - step % 2]
        scale = random.choice([1, 0.5, 0.15], (len(moving), 1)) * 2.38 / np.sqrt(2 * u.shape[1])
        trial = u[moving] + scale * np.subtract(*u[random.choice(others, (2, len(moving)))])
        if (inside := ((trial >= 0) & (trial <= 1)).all(axis=1)).any():
            moving, trial, there = moving[inside], trial[inside], likelihood.values(trial[inside])
            accept = np.log(random.random(len(there))) < there - value[moving]
            u[moving[accept]], value[moving[accept]] = trial[accept], there[accept]
    return u
