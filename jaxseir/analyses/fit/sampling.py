"""Draws of the free values that the data support, where no posterior is sampled."""

import numpy as np

from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.uncertainty import BOX, Spread, Widened
from jaxseir.numerics.descent import PerStart, Points, whitening
from jaxseir.numerics.least_squares import levenberg_marquardt
from jaxseir.numerics.sampling_error import NORMAL_QUANTILE

#: The most starts of chains that are brought on to a ridge, times the coordinates.
_MOST_CLIMBED = 1500
#: The further steps of each chain where the normal approximation is poor.
_EVOLVED = 100
#: The normal draws that are tried for each one that is wanted within the bounds.
_TRIES = 50


def normal_draws(u: np.ndarray, spread: Spread, seed: int, count: int, widen: float) -> Points:
    """Draw from the normal approximation, within the bounds."""
    axes = whitening(spread.curvature / widen**2 + BOX * np.eye(len(u)), BOX)
    return _within_bounds(u, axes, count, np.random.default_rng([seed, 1]))


def _within_bounds(u: np.ndarray, axes: np.ndarray, count: int, random: np.random.Generator) -> Points:
    """Return normal draws that lie within the bounds. If too few do, the rest are moved on to the bounds."""
    tries = u + random.normal(size=(_TRIES * count, len(u))) @ axes.T
    return np.clip(tries[np.argsort(((tries < 0) | (tries > 1)).any(axis=1), kind="stable")[:count]], 0, 1)


def metropolis_draws(
    objective: Objective, u: np.ndarray, spread: Spread, seed: int, skewed: bool, count: int, widen: float
) -> np.ndarray:
    """Return the ends of Metropolis chains within the bounds, on the likelihood as it is `Widened`.

    Proposals keep a normal approximation invariant, so where that is good one step is enough. Where a ridge
    bends, normal draws would fall off it, and these do not. Where the likelihood is known to be `skewed`,
    the chains go on until they have reached its tails. Otherwise a costly model gets normal draws.
    """
    random, on_ridge = np.random.default_rng([seed, 1]), spread.on_ridge(objective.space, u).any()
    spread = spread._replace(widening=widen * spread.quantile / NORMAL_QUANTILE)
    if objective.is_costly and not skewed:
        return normal_draws(u, spread, seed, count, spread.widening)
    likelihood = Widened.of(objective, u, spread)

    def axes_of(curvature: np.ndarray) -> np.ndarray:
        return whitening(curvature + BOX * np.eye(len(u)), BOX)

    centres, axes = np.tile(u, (count, 1)), np.tile(axes_of(spread.curvature / spread.widening**2), (count, 1, 1))
    value = np.full(count, likelihood.values(u[None])[0])
    if on_ridge:
        # No chain would travel far along a bent ridge, so they start all along it, each with its own axes.
        tries = _within_bounds(u, axes[0], count, random)
        # A climb is dear in many coordinates, so there the chains share fewer starts.
        distinct = min(count, _MOST_CLIMBED // len(u))
        climbed = levenberg_marquardt(likelihood.about, tries[:distinct], steps=15, gain=0.5)
        points, reached = (each[np.arange(count) % distinct] for each in climbed)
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
