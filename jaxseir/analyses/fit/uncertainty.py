"""How well the data fix the estimates: the Hessian, profile likelihoods and draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.analyses.fit.objective import Objective
from jaxseir.numerics.descent import whitening
from jaxseir.numerics.least_squares import levenberg_marquardt

#: The least curvature, in the box's coordinates: a standard error of 100 times the range.
_FLAT = 1e-4
#: The curvature of a normal distribution with the variance of one that is even across the bounds.
_BOX = 12
#: The most starts of chains that are brought on to a ridge, times the coordinates.
_MOST_CLIMBED = 1500
#: The share of a standard error over which the gradient is differenced.
_HESSIAN_STEP = 2e-4


class Spread(NamedTuple):
    """The normal approximation to the likelihood about the estimates, in the box's coordinates."""

    curvature: np.ndarray
    covariance: np.ndarray
    quantile: float  # Standard errors in half of a 95% interval.
    from_hessian: bool  # Otherwise from Fisher's information.
    unidentified: np.ndarray

    @property
    def correlation(self) -> np.ndarray:
        errors = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(errors, errors)

    def intervals(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u + np.array([[-1], [1]]) * self.quantile * np.sqrt(np.diag(self.covariance)), 0, 1)


def spread(objective: Objective, u: np.ndarray) -> Spread:
    """Return the spread about `u`. Values on a bound stay in the matrix, or a ridge into the bound would be hidden."""
    information = objective.about(u[None], information=True).curvature[0]
    hessian = _hessian(objective, u, information)
    expected, quantile = _inverse(information), float(special.ndtri(0.975))
    if objective.family.name == "least_squares":  # The variance is estimated too.
        left = len(objective.y) - len(u)
        quantile = float(special.stdtrit(left, 0.975) * np.sqrt(len(objective.y) / left))
    usable = bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0)
    covariance = _inverse(hessian) if usable else expected
    # Along a ridge the Hessian is all noise in the data, and may look curved where the information is flat.
    if usable and np.any((np.diag(expected) > 1) & (np.diag(expected) > 100 * np.diag(covariance))):
        usable, covariance = False, expected
    half = quantile * np.sqrt(np.diag(covariance))
    low, high = objective.space.values(np.clip([u - half, u + half], 0, 1))
    positive = np.array([free.offset == 0 for free in objective.space.each])
    unidentified = (half > 0.5) | (positive & (high > 10 * low))
    return Spread(hessian if usable else information, covariance, quantile, usable, unidentified)


def _inverse(curvature: np.ndarray) -> np.ndarray:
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


class Profile(NamedTuple):
    coordinate: np.ndarray
    drop: np.ndarray  # Below the best log-likelihood.
    interval: np.ndarray


def profiles(objective: Objective, u: np.ndarray, found: Spread, which: list[int]) -> dict[int, Profile]:
    """Walk each coordinate both ways, fitting the others again, until the 95% level or a bound is passed."""
    level = found.quantile**2 / 2
    if objective.family.name == "least_squares":  # The F test.
        level = len(objective.y) / 2 * np.log1p(found.quantile**2 / len(objective.y))
    index, sign = np.repeat(which, 2), np.tile([-1.0, 1.0], len(which))
    pinned, top = np.eye(len(u), dtype=bool)[index], objective.values(u[None])[0]
    bounded = _inverse(found.curvature + _BOX * np.eye(len(u)))
    stride = 0.5 * np.sqrt(np.diag(bounded))[index]
    heading = bounded[index] / np.diag(bounded)[index, None]
    at, drop = np.tile(u, (len(index), 1)), np.zeros(len(index))
    walks = [[(u[i], 0.0)] for i in index]
    for _ in range(40):
        going = np.flatnonzero((drop < 1.3 * level) & (at[pinned] != (sign > 0)))
        if not len(going):
            break
        ahead = np.clip(at[going] + (sign * stride)[going, None] * heading[going], 0, 1)
        ahead, values = levenberg_marquardt(objective.about, ahead, steps=25, gain=5e-4, pinned=pinned[going])
        for lane, point, value in zip(going, ahead, values, strict=True):
            rise = np.sqrt(2 * max(top - value, 0)) - np.sqrt(2 * max(drop[lane], 0))
            if rise > 0.9:  # Too long a stride to interpolate, or it has left the ridge.
                stride[lane] /= 3
                continue
            heading[lane] = (point - at[lane]) / (point - at[lane])[index[lane]]
            stride[lane] *= np.clip(0.4 / max(rise, 1e-3), 0.5, 2)
            at[lane], drop[lane] = point, top - value
            walks[lane].append((point[index[lane]], top - value))
    result = {}
    for n, i in enumerate(which):
        down, up = np.array(walks[2 * n]), np.array(walks[2 * n + 1])
        coordinate, drop = np.vstack([down[:0:-1], up]).T
        result[i] = Profile(coordinate, drop, np.array([_crossing(down, level, 0), _crossing(up, level, 1)]))
    return result


def _crossing(walk: np.ndarray, level: float, bound: float) -> float:
    """Find where the drop reaches `level`, by interpolating its root, which is linear for a parabola."""
    last = np.flatnonzero(walk[:, 1] < level)[-1]
    if last == len(walk) - 1:
        return bound
    pair = walk[last : last + 2]
    return float(np.interp(np.sqrt(level), np.sqrt(np.maximum(pair[:, 1], 0)), pair[:, 0]))


def draws(objective: Objective, u: np.ndarray, found: Spread, seed: int, count: int, widen: float) -> np.ndarray:
    """Return the ends of Metropolis chains within the bounds, on the log-likelihood over the square of `widen`.

    Proposals keep a normal approximation invariant, so where that is good one step is enough. Where a ridge
    bends, normal draws would fall off it, as would draws stretched about the estimate, and these do not.
    """
    random, temperature = np.random.default_rng([seed, 1]), (widen * found.quantile / special.ndtri(0.975)) ** 2

    def axes_of(curvature: np.ndarray) -> np.ndarray:
        return whitening(curvature / temperature + _BOX * np.eye(len(u)), _BOX)

    centres, axes = np.tile(u, (count, 1)), np.tile(axes_of(found.curvature), (count, 1, 1))
    value = np.full(count, objective.values(u[None])[0])
    if found.unidentified.any():
        # No chain would travel far along a bent ridge, so they start all along it, each with its own axes.
        tries = u + random.normal(size=(50 * count, len(u))) @ axes[0].T
        tries = np.clip(tries[np.argsort(((tries < 0) | (tries > 1)).any(axis=1), kind="stable")[:count]], 0, 1)
        # A climb is dear in many coordinates, so there the chains share fewer starts.
        distinct = min(count, _MOST_CLIMBED // len(u))
        climbed = levenberg_marquardt(objective.about, tries[:distinct], steps=15, gain=0.5 * temperature)
        points, reached = (found[np.arange(count) % distinct] for found in climbed)
        if (good := reached > value - 3 * temperature).any():
            centres[good], value[good] = points[good], reached[good]
            axes[good] = axes_of(objective.about(points[good], information=True).curvature)

    def at(z: np.ndarray) -> np.ndarray:
        return centres + (axes @ z[..., None])[..., 0]

    z = np.zeros((count, len(u)))
    for _ in range(20 + len(u)):
        fresh = random.choice([1, 1, 0.6, 0.3, 0.1], (count, 1))
        if found.unidentified.any():  # Half the time the flattest axes rest, so that the others can mix.
            fresh = fresh * ((random.random((count, 1)) < 0.5) | (np.linalg.norm(axes, axis=1) < 0.05))
        trial = np.sqrt(1 - fresh**2) * z + fresh * random.normal(size=z.shape)
        points = at(trial)
        inside = ((points >= 0) & (points <= 1)).all(axis=1)
        there = np.full(count, -np.inf)
        if inside.any():
            there[inside] = objective.values(points[inside])
        odds = (there - value) / temperature + np.sum(trial**2 - z**2, axis=1) / 2
        accept = np.log(random.random(count)) < odds
        z[accept], value[accept] = trial[accept], there[accept]
    return at(z)
