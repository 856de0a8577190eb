"""The search for the best of a likelihood's many optima.

No one way of starting finds it in every series. A horizon that grows from the first years follows an
epidemic cycle well, but holds to the cycle that suits those years, which on London's measles is the wrong
one. So each round's starts are of three kinds: plain, the best of many, and with a growing horizon.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxseir.errors import ComputationError
from jaxseir.fitting.descent import FINALISTS, climb, polish
from jaxseir.fitting.objective import Objective

#: Starts whose log-likelihoods are this close have found the same answer.
AGREEMENT = 0.5
#: Starts that must agree before the search ends early.
ENOUGH = 10
MAX_STEPS = 400_000
_ROUND, _LEAST_ROUNDS, _MOST_ROUNDS = 96, 2, 8
_SCREENED = 40
#: Work past which no further round begins: about a minute's. It is counted, not timed, so that results repeat.
_BUDGET = 3e9


class Found(NamedTuple):
    u: np.ndarray
    ends: np.ndarray  # The log-likelihood that each start reached, on the search's coarse steps.
    agreeing: int


def search(
    objective: Objective, guess: np.ndarray, starts: int | None, seed: int, progress: Callable[[int, int], None]
) -> Found:
    """Without `starts`, rounds go on until enough agree. Leaves `objective` at the accuracy of the answer."""
    random = np.random.default_rng(seed)
    _choose_steps(objective, np.vstack([guess, random.random((59, len(guess)))]))
    # A start takes about 60 gradients. Where they are dear, rounds are smaller.
    size = int(np.clip(_BUDGET / (3 * 60 * len(guess) * objective.cost), _ROUND // 4, _ROUND))
    most = starts or size * _MOST_ROUNDS
    points, values, ends = np.empty((0, len(guess))), np.empty(0), np.empty(0)
    while len(ends) < most:
        u = _starts(objective, random, min(size, most - len(ends)), None if len(ends) else guess)
        u, reached = climb(objective, u, steps=40, gain=0.02)
        points, values, ends = np.vstack([points, u]), np.append(values, reached), np.append(ends, reached)
        if not np.isfinite(values).any():
            raise ComputationError(
                f"The model could not be solved from any of {len(ends)} starts. Narrow the bounds under [fit.free] to "
                "rates that are slower and initial states that fit the population."
            )
        if hops := len(u) // 5:
            u, reached = _hop(objective, random, points, values, hops)
            points, values = np.vstack([points, u]), np.append(values, reached)
        progress(len(ends), most)
        agreed = len(ends) >= size * _LEAST_ROUNDS and np.sum(ends > values.max() - AGREEMENT) >= ENOUGH
        if starts is None and (agreed or objective.work > _BUDGET):
            break
    finalists = _distinct(values, size // 6, 30)
    u, winners = _settle(objective, points[finalists])
    progress(most, most)
    agree = np.abs(ends[:, None] - values[finalists[winners]]) < AGREEMENT / 2
    return Found(u, ends, int(agree.any(axis=1).sum()))


def _choose_steps(objective: Objective, u: np.ndarray) -> None:
    """The longest steps that get the first year right, to a few percent, nearly everywhere within the bounds."""
    rows = objective.data.fitted
    rows = rows[: max(np.sum(objective.data.end[rows] < objective.data.end[rows[0]] + 1), 2)]
    objective.refine = 1
    while objective.steps < 100:
        objective.refine *= 2
    coarse = objective.true(u, rows)
    while 16 * objective.steps <= MAX_STEPS:
        objective.refine *= 2
        fine = objective.true(u, rows)
        error = np.max(np.abs(fine - coarse), axis=1) / (np.max(np.abs(fine), axis=1) + 1e-300)
        # What still fails at steps of two hours fails for another reason.
        hopeless = np.isnan(fine).any(axis=1) & (objective.refine >= 128)
        if np.mean((error < 0.03) | hopeless) >= 0.9:
            objective.refine //= 2
            return
        coarse = fine


def _starts(objective: Objective, random: np.random.Generator, count: int, guess: np.ndarray | None) -> np.ndarray:
    third, size = count // 3, objective.space.size
    u = random.random((count, size))
    if guess is not None:
        u[-1] = u[0] = guess
    if not third:
        return u
    many = random.random((third * _SCREENED, size))
    u[third : 2 * third] = many[np.argsort(-objective.values(many))[:third]]
    for share in random.uniform(0.7, 1.3) * np.array([1 / 8, 1 / 4, 1 / 2]):
        if (rows := int(share * len(objective.y))) > 3 * size:
            u[:third] = climb(objective, u[:third], steps=12, gain=0.05, rows=rows)[0]
    return u


def _hop(
    objective: Objective, random: np.random.Generator, points: np.ndarray, values: np.ndarray, hops: int
) -> tuple[np.ndarray, np.ndarray]:
    """Climb again from near the best optima. Where the dynamics are close to chaos, they come in clusters."""
    best = points[_distinct(values, 8, np.inf)]
    count, size = hops * _SCREENED // 2, points.shape[1]
    base, a, b = (best[np.minimum(random.geometric(p, count) - 1, len(best) - 1)] for p in (0.5, 0.2, 0.2))
    jitter = 10 ** random.uniform(-2.5, -0.5, (count, 1)) * random.normal(size=(count, size))
    u = np.clip(base + random.random((count, 1)) * (a - b) + jitter * (random.random((count, size)) < 0.5), 0, 1)
    # The best of each batch: the best of all would be those that moved least.
    u = u.reshape(hops, -1, size)[np.arange(hops), objective.values(u).reshape(hops, -1).argmax(axis=1)]
    return climb(objective, np.vstack([best[:FINALISTS], u]), steps=30, gain=0.005)


def _distinct(values: np.ndarray, count: int, within: float) -> np.ndarray:
    """The best points of up to `count` different optima, no further than `within` below the best."""
    chosen: list[int] = []
    for i in np.argsort(-values):
        if len(chosen) == count or not values[i] > values.max() - within:
            break
        if not chosen or values[i] < values[chosen[-1]] - 0.05:
            chosen.append(i)
    return np.array(chosen)


def _settle(objective: Objective, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow optima to steps so short that halving them moves the best by under 0.003 standard errors.

    Returns the best, and which of `u` led to it or to its equal.
    """
    winners, searched = None, objective.refine
    while True:
        u, values = climb(objective, u, steps=15, gain=1e-3)
        if not np.isfinite(values).any():
            raise ComputationError(
                "The best fit was an artefact of the search's steps, and cannot be solved with shorter ones. "
                "Narrow the bounds under [fit.free]."
            )
        best = u[[np.argmax(values)]]
        coarse = objective.links(best)
        objective.refine *= 2
        fine = objective.links(best)
        weight = objective.family.information(objective.y, fine, objective.observation(best, "dispersion"))
        shift = np.sqrt(np.sum(weight * (fine - coarse) ** 2))
        last = shift < 0.045 or 4 * objective.steps > MAX_STEPS  # The next halving gains a factor of 16.
        # The first comparison is on the search's own steps, which may have ranked the optima wrongly.
        if last or (shift < 1 and objective.refine > 2 * searched):
            winners = np.flatnonzero(values > values.max() - AGREEMENT / 2) if winners is None else winners
            u = u[_distinct(values, FINALISTS, 3)]
            if last:
                u, values = polish(objective, u)
                return u[np.argmax(values)], winners
