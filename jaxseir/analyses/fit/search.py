"""The search for the best of a likelihood's many optima.

No one way of starting finds it in every series. Fitting the first years, and then ever more of the data, follows an
epidemic cycle well. But it keeps to the cycle that suits those first years, which on London's measles is the wrong one.
So each round has three kinds of start: random points, the best of many random points, and points fitted in that way.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.fit.causes import MAX_STEPS, why_unsolved
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.errors import ComputationError
from jaxseir.numerics.descent import Box, PerStart, Points, Stopping, descend
from jaxseir.numerics.least_squares import levenberg_marquardt
from jaxseir.xla import on_every_core, while_waiting

#: Starts whose log-likelihoods are this close have found the same answer.
_AGREEMENT = 0.5
#: Starts that must agree before the search ends early.
_ENOUGH = 10
#: The most starts in a round, and the fewest and the most rounds.
_ROUND, _LEAST_ROUNDS, _MOST_ROUNDS = 96, 2, 8
#: The random points among which a start of the second kind is the best.
_SCREENED = 40
#: The random points at which the length of the time steps is tried.
_TRIED_FOR_STEPS = 59
#: The optima that are followed to the end.
_FINALISTS = 4
#: A long list of free values is first searched as a curve through this many knots, and the best optima are then freed.
_KNOTS, _FREED = 8, 8
#: Work past which no further round begins: about a minute's. It is counted, not timed, so that results repeat.
_BUDGET = 3e9
#: The starts of a costly model, and the random points for each of them.
_FEW_STARTS, _SCREENED_FOR_FEW = 10, 32
#: The steps of an Optax optimiser from each start, and those in a large space, where no whitened steps follow.
_TRIALS, _LARGE_TRIALS = 400, 2000
#: The spread of the starts about the guess in a large space, as a share of the bounds.
_NEAR = 0.01


class Found(NamedTuple):
    u: np.ndarray
    ends: np.ndarray  # The log-likelihood that each start reached, on the search's coarse steps.
    agreeing: int
    shortfall: float  # What further steps would still gain. A user's optimiser may stop short.
    optima: np.ndarray  # The best of the different optima that were found, on the search's coarse steps.
    refinement: int  # Of the steps that the best one's accuracy needs.


class _Optima(NamedTuple):
    """The points that were reached with their values, and the value that each start reached by itself."""

    points: Points
    values: PerStart
    ends: PerStart
    still_rising: bool = False


def search(objective: Objective, guess: np.ndarray, options: FitOptions, progress: Callable[[int, int], None]) -> Found:
    """Find the best optimum, and leave `objective` on the steps that its accuracy needs."""
    random = np.random.default_rng(options.seed)
    with while_waiting([objective.prepare]):
        _choose_steps(objective, guess, random)
    if options.optimiser is not None or objective.space.is_large:
        optima = _by_optax(objective, guess, options, random)
    elif objective.many and len(basis := objective.space.smooth_basis(_KNOTS)) < len(guess):
        smooth = _in_rounds(objective.restricted(basis), basis @ guess / basis.sum(1), options.starts, random, progress)
        best = smooth.points[np.resize(_distinct(smooth.values, _FREED - 1, np.inf), _FREED - 1)] @ basis
        points, values = _free(objective, np.vstack([guess, best]), options)
        optima = _Optima(points, values, values)
    elif objective.is_costly:
        optima = _sparingly(objective, guess, options.starts or _FEW_STARTS, random, progress)
    else:
        optima = _in_rounds(objective, guess, options.starts, random, progress)
    finalists = _distinct(optima.values, _FINALISTS if objective.many else _round_size(objective) // 6, 30)
    finalists = finalists[:2] if objective.is_costly else finalists
    u, winners = _settle(objective, optima.points[finalists], options)
    progress(1, 1)
    agree = np.abs(optima.ends[:, None] - optima.values[finalists[winners]]) < _AGREEMENT / 2
    if objective.space.is_large:
        further = optima.still_rising
    else:
        reached = levenberg_marquardt(objective.about, u[None], steps=3 if objective.is_costly else 10, gain=1e-3)[1]
        further = (reached - objective.values(u[None]))[0]
    return Found(
        u, optima.ends, int(agree.any(axis=1).sum()), float(further), optima.points[finalists], objective.refinement
    )


def rough_optimum(objective: Objective, guess: np.ndarray, starts: int, seed: int) -> np.ndarray:
    """Return the best point of a short search on coarse steps, for another method to start from."""
    random = np.random.default_rng(seed)
    _choose_steps(objective, guess, random)
    optima = (_sparingly if objective.is_costly else _in_rounds)(objective, guess, starts, random, lambda *_: None)
    return optima.points[np.argmax(optima.values)]


def _by_optax(objective: Objective, guess: np.ndarray, options: FitOptions, random: np.random.Generator) -> _Optima:
    """Climb by an Optax optimiser alone, from the guess and from the best of many random points.

    Random weights make no useful network, so in a large space the other starts lie near the guess.
    """
    is_large = objective.space.is_large
    others = (options.starts or (1 if is_large else _FINALISTS if objective.many else _ROUND // 4)) - 1
    if is_large or not others:
        tried = np.clip(guess + _NEAR * random.normal(size=(others, len(guess))), 0, 1)
    else:
        tried = random.random((others * _SCREENED, len(guess)))
        tried = tried[np.argsort(-objective.values(tried))[:others]]
    u, stopping = np.vstack([guess, tried]), Stopping(0.01, 1e-9, _LARGE_TRIALS if is_large else _TRIALS)
    found = descend(objective.loss(), _box(u), u, np.ones(len(u), bool), stopping, options.optimiser)
    _check_any_solved(objective, guess, values := -found.evaluation.value)
    u, values = (found.x, values) if is_large else _free(objective, found.x, options)
    return _Optima(u, values, values, not found.settled[np.argmax(values)])


def _check_any_solved(objective: Objective, guess: np.ndarray, ends: PerStart) -> None:
    """Stop a search in which no start has a likelihood, and say why the guess has none."""
    if not np.isfinite(ends).any():
        cause = why_unsolved(objective.evidence, guess @ objective.basis, objective.steps_per_year)
        raise ComputationError(f"The model could not be solved from any of {len(ends)} starts. {cause}")


def _box(u: Points) -> Box:
    return Box(np.zeros_like(u), np.ones_like(u), np.zeros(u.shape[1], bool))


def _round_size(objective: Objective) -> int:
    """Count the starts of one round. Each takes about 60 gradients, so a costly model gets fewer starts."""
    return int(np.clip(_BUDGET / (3 * 60 * objective.size * objective.cost), _ROUND // 4, _ROUND))


def _in_rounds(
    objective: Objective,
    guess: np.ndarray,
    starts: int | None,
    random: np.random.Generator,
    progress: Callable[[int, int], None],
) -> _Optima:
    """Climb from so many `starts`, or without a number until enough of them agree."""
    size = _round_size(objective)
    most = starts or size * (_LEAST_ROUNDS if objective.many else _MOST_ROUNDS)
    points, values, ends = np.empty((0, len(guess))), np.empty(0), np.empty(0)
    while len(ends) < most:
        # The rounds that are always made go side by side, since the last few starts of one would leave a core idle.
        last = min(len(ends) + size * (1 if len(ends) else _LEAST_ROUNDS), most)
        counts = [min(size, last - first) for first in range(len(ends), last, size)]
        for u, reached in _climb(objective, random, counts, None if len(ends) else guess):
            points, values, ends = np.vstack([points, u]), np.append(values, reached), np.append(ends, reached)
        _check_any_solved(objective, guess, ends)
        for hops in filter(None, (count // 5 for count in counts)):
            u, reached = _hop(objective, random, points, values, hops)
            points, values = np.vstack([points, u]), np.append(values, reached)
        progress(len(ends), most + size)
        agreed = len(ends) >= size * _LEAST_ROUNDS and np.sum(ends > values.max() - _AGREEMENT) >= _ENOUGH
        if starts is None and (agreed or objective.work > _BUDGET):
            break
    return _Optima(points, values, ends)


def _sparingly(
    objective: Objective,
    guess: np.ndarray,
    starts: int,
    random: np.random.Generator,
    progress: Callable[[int, int], None],
) -> _Optima:
    """Climb from the guess and from the best of a few hundred points, where runs are too costly for more."""
    tried = np.split(random.random((starts * _SCREENED_FOR_FEW, len(guess))), starts)
    tried[0], chosen = guess[None], []
    for number, part in enumerate(tried):  # The best of each part are further apart than the best of all would be.
        points, values = objective.screened(part, random)
        chosen.append(points[np.argmax(values)])
        progress(number + 1, 4 * starts)
    points, ends = levenberg_marquardt(objective.about, np.array(chosen), steps=5, gain=0.05)
    progress(2 * starts, 4 * starts)
    ahead = np.argsort(-ends)[: max(2 * starts // 5, 2)]
    points[ahead], ends[ahead] = levenberg_marquardt(objective.about, points[ahead], steps=12, gain=0.05)
    _check_any_solved(objective, guess, ends)
    progress(3 * starts, 4 * starts)
    return _Optima(points, ends, ends)


def _climb(
    objective: Objective, random: np.random.Generator, counts: list[int], guess: np.ndarray | None
) -> list[tuple[Points, PerStart]]:
    """Make a round of so many starts for each of the `counts`, all at once. The first includes the `guess`."""
    streams, own = random.spawn(len(counts)), [objective.restricted(objective.basis) for _ in counts]

    def one(i: int) -> tuple[Points, PerStart]:
        u = _starts(own[i], streams[i], counts[i], None if i else guess)
        return levenberg_marquardt(own[i].about, u, steps=40, gain=0.02)

    found = on_every_core(one, range(len(counts)))
    objective.work += sum(each.work - objective.work for each in own)
    return found


def _free(objective: Objective, u: Points, options: FitOptions) -> tuple[Points, PerStart]:
    """Optimise all the coordinates by Optax, restarting now and then with the information at the new point."""
    values = np.full(len(u), -np.inf)
    for _ in range(8):
        before, (u, values) = values, _descend(objective, u, Stopping(0.01, 1e-3, 60), options)
        if values.max() < before.max() + 0.05:
            break
    return u, values


def _descend(objective: Objective, u: Points, stopping: Stopping, options: FitOptions) -> tuple[Points, PerStart]:
    """Climb by Optax, in coordinates that are whitened by the information.

    Scoring converges slowly where the model is wrong, as on all real data, because it leaves out the curvature that
    the residuals add. L-BFGS learns that part.
    """
    if objective.space.is_large:
        found = descend(objective.loss(), _box(u), u, np.ones(len(u), bool), stopping, options.optimiser)
        return found.x, -found.evaluation.value
    count, width = len(u), max(len(u), _FINALISTS)  # One compiled width serves any number of finalists.
    chosen, active = np.minimum(np.arange(width), count - 1), np.arange(width) < count
    curvature = objective.about(u, information=True).curvature[chosen]
    found = descend(objective.loss(), _box(u[chosen]), u[chosen], active, stopping, options.optimiser, curvature)
    return found.x[:count], -found.evaluation.value[:count]


def _choose_steps(objective: Objective, guess: np.ndarray, random: np.random.Generator) -> None:
    """Choose the longest steps that get the first year right, to a few percent, nearly everywhere within the bounds."""
    count = 0 if objective.space.is_large else _FEW_STARTS - 1 if objective.is_costly else _TRIED_FOR_STEPS
    u = np.vstack([guess, random.random((count, len(guess)))])
    rows = objective.counts.rows[objective.in_order]
    elapsed = objective.evidence.elapsed[rows]
    rows = rows[: max(np.sum(elapsed < elapsed[0] + 1), 2)]
    objective.refinement, has_history = 1, any(site.paths_in_history for site in objective.evidence.sites)
    while objective.steps < 100:
        objective.refinement *= 2
    coarse = objective.true(u, rows)
    while 16 * objective.steps <= MAX_STEPS:
        objective.refinement *= 2
        fine = objective.true(u, rows)
        error = np.max(np.abs(fine - coarse), axis=1) / (np.max(np.abs(fine), axis=1) + 1e-300)
        # What still fails at steps of two hours fails for another reason.
        hopeless = np.isnan(fine).any(axis=1) & (objective.refinement >= 128)
        # After a history of chaos no steps agree, so there it is enough that they are stable and that half do.
        if np.mean((error < 0.03) | hopeless) >= 0.9 or (
            has_history and np.mean(error < 0.03) >= 0.5 and np.mean(np.isfinite(error) | hopeless) >= 0.9
        ):
            objective.refinement //= 2
            return
        coarse = fine


def _starts(objective: Objective, random: np.random.Generator, count: int, guess: np.ndarray | None) -> np.ndarray:
    """Return the starts of a round: a third fitted to ever more of the data, a third screened, and a third random."""
    third, size = count // 3, objective.size
    u = random.random((count, size))
    if guess is not None:
        u[-1] = u[0] = guess
    if not third:
        return u
    many = random.random((third * _SCREENED, size))
    u[third : 2 * third] = many[np.argsort(-objective.values(many))[:third]]
    for share in random.uniform(0.7, 1.3) * np.array([1 / 8, 1 / 4, 1 / 2]):
        if (rows := int(share * len(objective.y))) > 3 * size:
            u[:third] = levenberg_marquardt(
                functools.partial(objective.about, rows=rows), u[:third], steps=12, gain=0.05
            )[0]
    return u


def _hop(
    objective: Objective, random: np.random.Generator, points: Points, values: PerStart, hops: int
) -> tuple[np.ndarray, np.ndarray]:
    """Climb again from near the best optima. Where the dynamics are close to chaos, they come in clusters."""
    best = points[_distinct(values, 8, np.inf)]
    count, size = hops * _SCREENED // 2, points.shape[1]
    base, a, b = (best[np.minimum(random.geometric(p, count) - 1, len(best) - 1)] for p in (0.5, 0.2, 0.2))
    jitter = 10 ** random.uniform(-2.5, -0.5, (count, 1)) * random.normal(size=(count, size))
    u = np.clip(base + random.random((count, 1)) * (a - b) + jitter * (random.random((count, size)) < 0.5), 0, 1)
    # Take the best of each batch. The best of all the trials would only be those that had moved least.
    u = u.reshape(hops, -1, size)[np.arange(hops), objective.values(u).reshape(hops, -1).argmax(axis=1)]
    return levenberg_marquardt(objective.about, np.vstack([best[:_FINALISTS], u]), steps=30, gain=0.005)


def _distinct(values: PerStart, count: int, within: float) -> np.ndarray:
    """Pick the best points of up to `count` different optima, no further than `within` below the best."""
    chosen: list[int] = []
    for i in np.argsort(-values):
        if len(chosen) == count or not values[i] > values.max() - within:
            break
        if not chosen or values[i] < values[chosen[-1]] - 0.05:
            chosen.append(i)
    return np.array(chosen)


def _settle(objective: Objective, u: Points, options: FitOptions) -> tuple[np.ndarray, np.ndarray]:
    """Optimise again on ever shorter time steps, until halving them moves the best by under 0.003 standard errors.

    Return the best point, and the positions in `u` of the optima that were as good as it.
    """
    winners, searched = None, objective.refinement
    while True:
        if options.optimiser is None and not objective.space.is_large:
            u, values = levenberg_marquardt(objective.about, u, steps=10 if objective.is_costly else 15, gain=1e-3)
        else:
            u, values = _descend(objective, u, Stopping(1e-3, 1e-6, 100), options)
        if not np.isfinite(values).any():
            cause = why_unsolved(objective.evidence, u[0], objective.steps_per_year)
            raise ComputationError(f"The best fit on the search's long steps fails on shorter ones. {cause}")
        best = u[[np.argmax(values)]]
        coarse = objective.links(best)
        objective.refinement *= 2
        fine = objective.links(best)
        weight = objective.family.information(objective.y, fine, objective.observation(best)[1])
        shift = np.sqrt(np.sum(weight * (fine - coarse) ** 2))
        last = shift < 0.045 or 4 * objective.steps > MAX_STEPS  # The next halving gains a factor of 16.
        if objective.is_costly and (last or objective.refinement > 2 * searched):
            objective.refinement //= 2  # The longer steps are accurate enough, or else a note will say that none are.
            return best[0], np.flatnonzero(values > values.max() - _AGREEMENT / 2)
        # The first comparison is on the search's own steps, which may have ranked the optima wrongly.
        if last or (shift < 1 and objective.refinement > 2 * searched):
            winners = np.flatnonzero(values > values.max() - _AGREEMENT / 2) if winners is None else winners
            u = u[_distinct(values, _FINALISTS, 3)]
            if last:
                u, values = _descend(
                    objective, u, Stopping(0.01 if objective.space.is_large else 1e-9, 1e-9, 300), options
                )
                return u[np.argmax(values)], winners
