"""Several starts at each point, and the distinct attractors that they reach."""

import numpy as np

from jaxseir.analyses.sweep.regimes import CHAOTIC, FAILED, OSCILLATING, PERIODIC, QUASIPERIODIC, SAME, UNRESOLVED
from jaxseir.system.system import System


def start_factors(system: System, starts: int, seed: int) -> np.ndarray:
    """Return the factors on the initial state, by row and start. Start 0 is the scenario's own at every point."""
    draws = np.random.default_rng(seed).random((starts, 2)).T
    factors = np.ones((system.size, starts))
    factors[system.rows([system.model.susceptible]), 1:] = 0.5 + draws[0, 1:]
    factors[system.infected, 1:] = 10 ** (5 * draws[1, 1:] - 4)
    return factors


def group(regime: np.ndarray, period: np.ndarray, signature: np.ndarray) -> np.ndarray:
    """Number the attractors of each point, (point, start), from the most often reached. Starts without one get -1.

    `signature` holds the mean, least and most of a section's log susceptible share, which no phase shift
    changes. Cycles are one attractor if all three agree; other endemic runs are if their ranges mostly overlap.
    """
    point, number = np.arange(len(regime)), np.full(regime.shape, -1)
    counts: list[np.ndarray] = []
    left = ~np.isin(regime, (UNRESOLVED, FAILED))
    while left.any():
        first = left.argmax(1)
        mine, low, high = signature[point, first, None], signature[..., 1], signature[..., 2]
        shared = np.minimum(high, mine[..., 2]) - np.maximum(low, mine[..., 1])
        overlap = shared >= 0.5 * np.minimum(high - low, mine[..., 2] - mine[..., 1])
        coincide = (np.abs(signature - mine) < 4 * SAME).all(-1)
        alike = left & np.select(
            [regime == PERIODIC, np.isin(regime, (CHAOTIC, OSCILLATING, QUASIPERIODIC))], [coincide, overlap], True
        )
        alike &= (regime == regime[point, first, None]) & (period == period[point, first, None])
        alike[point, first] = left[point, first]
        number[alike], left = len(counts), left & ~alike
        counts.append(alike.sum(1))
    rank = np.argsort(np.argsort(-np.stack([*counts, 0 * point], axis=1), axis=1, kind="stable"), axis=1)
    return np.where(number < 0, -1, np.take_along_axis(rank, number, axis=1))


def tabulate(number: np.ndarray, runs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each point and attractor, its share of the starts and what its runs found. A share of 0 marks padding."""
    members = number[:, None, :] == np.arange(max(number.max() + 1, 1))[:, None]
    count = members.sum(-1)
    table = {"share": count / number.shape[1]}
    for name in ("regime", "period"):
        table[name] = np.take_along_axis(runs[name], members.argmax(-1), axis=1) * (count > 0)
    for name, reduce, nothing in (
        ("lyapunov", np.add, 0), ("mean_incidence", np.add, 0),
        ("peak_incidence", np.maximum, -np.inf), ("log10_trough", np.minimum, np.inf),
    ):  # fmt: skip
        values = reduce.reduce(np.where(members, runs[name][:, None], nothing), axis=-1)
        table[name] = np.where(count > 0, values / (np.maximum(count, 1) if reduce is np.add else 1), np.nan)
    return table
