"""Iterated filtering (IF2, of Ionides, Nguyen, Atchade, Stoev and King 2015), which needs no gradient.

Each particle carries values of its own, which take a random walk. Resampling favours those that explain the data. The
swarm that ends one pass over the data begins the next with shorter moves, and so closes in on the optimum.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxseir.analyses.blocks.journal import Journal
from jaxseir.analyses.fit.evidence import Evidence
from jaxseir.analyses.fit.particles import Filtered, Walk, filtered
from jaxseir.analyses.fit.site_filter import Filter
from jaxseir.numerics.descent import Points
from jaxseir.scenario import resolve
from jaxseir.xla import on_every_core

#: A row counts as no less likely than this in a search, since one that no particle explains is all noise.
HOPELESS = -40.0
#: A swarm's place is its mean over this share of its last passes.
_AVERAGED = 0.25


class _Pass(NamedTuple):
    swarm: Float[np.ndarray, "coordinate particle"]
    log_likelihood: float


class _Rows(NamedTuple):
    log_likelihoods: Float[np.ndarray, " stop"]


class Climbed(NamedTuple):
    """Each swarm as it ended, the place that it had reached, and its log-likelihood in each pass."""

    swarms: Float[np.ndarray, "swarm coordinate particle"]
    places: Points
    history: Float[np.ndarray, "swarm iteration"]


class Filters:
    """The filters of one fit. Each is numbered as it is asked for, which gives its seed and its name in the journal.

    `done` is called with the particles of each filter that finishes.
    """

    def __init__(
        self, evidence: Evidence, particles: int, seed: int, journal: Journal, done: Callable[[int], None]
    ) -> None:
        self.evidence, self.particles, self._seed, self._journal, self._done = evidence, particles, seed, journal, done
        self.sites, self._made = [Filter.of(evidence, site) for site in evidence.sites], 0
        #: For each site, the coordinates that matter to it, and among those the ones that matter only at its start.
        self._walking = np.zeros((len(self.sites), 2, evidence.space.size), bool)
        for marks, site in zip(self._walking, evidence.sites, strict=True):
            keys = {key for data in site.series for key in (data.reporting, data.dispersion)}
            marks[0] = [free.key in keys or i in site.columns for i, free in enumerate(evidence.space.each)]
            marks[1, list(site.columns)] = [resolve(site.scenario, free.path).is_initial for free in site.space.each]

    @property
    def swarm_size(self) -> int:
        """The particles of a pass. It needs fewer than an estimate of the likelihood does."""
        return max(self.particles // 2, 10)

    def at_each(self, points: Points) -> list[list[Filtered]]:
        """Run one filter at each point, and return all that it found at each site."""
        return self._each(len(points), self.particles, lambda i, number: self._at(points[i], number))

    def log_likelihoods(self, points: Points) -> Float[np.ndarray, "point stop"]:
        """Run one filter at each point, and return the log-likelihood at each stop of every site."""

        def rows(i: int, number: int) -> np.ndarray:
            def compute() -> _Rows:
                return _Rows(np.concatenate([each.log_likelihoods for each in self._at(points[i], number)]))

            return self._journal.step(f"filter {number}", _Rows, compute).log_likelihoods

        return np.array(self._each(len(points), self.particles, rows))

    def climb(
        self,
        swarms: np.ndarray,
        spreads: Sequence[np.ndarray | float],
        pinned: Bool[np.ndarray, " coordinate"] | bool = False,
    ) -> Climbed:
        """Make one pass of iterated filtering for each of the `spreads`. The `pinned` coordinates do not move.

        A spread is the standard deviation that a coordinate's random walk would reach over one pass without resampling.
        """
        means, history = [], []
        for spread in spreads:

            def one(i: int, number: int, swarms: np.ndarray = swarms, spread: np.ndarray | float = spread) -> _Pass:
                moves = np.where(pinned, 0, spread) * np.ones(self.evidence.space.size)
                return self._journal.step(f"filter {number}", _Pass, lambda: self._pass(swarms[i], moves, number))

            swarms, scores = map(np.array, zip(*self._each(len(swarms), self.swarm_size, one), strict=True))
            means.append(swarms.mean(axis=-1))
            history.append(scores)
        return Climbed(swarms, np.mean(means[-max(round(_AVERAGED * len(means)), 1) :], axis=0), np.transpose(history))

    def gathered_at(self, points: Points) -> np.ndarray:
        """Return a swarm for each point, with all its particles at that point."""
        return np.repeat(points[..., None], self.swarm_size, axis=-1)

    def _each(self, count: int, particles: int, run: Callable[[int, int], object]) -> list:
        first, self._made = self._made, self._made + count

        def one(i: int) -> object:
            found = run(i, first + i)
            self._done(particles)
            return found

        return on_every_core(one, range(count))

    def _key(self, number: int, site: int) -> np.ndarray:
        return np.array([self._seed, 1 + number * len(self.sites) + site])

    def _at(self, u: np.ndarray, number: int) -> list[Filtered]:
        return jax.device_get(
            [filtered(each, self.particles, self._key(number, i), u, alone=False) for i, each in enumerate(self.sites)]
        )

    def _pass(self, swarm: np.ndarray, spread: np.ndarray, number: int) -> _Pass:
        """Take the swarm through each site in turn, as in the panel filter of Breto, Ionides and King (2020)."""
        total = 0.0
        for i, (each, (matters, initial)) in enumerate(zip(self.sites, self._walking, strict=True)):
            rows = np.sum(~np.isnan(each.counts).all(axis=1))
            later = spread * (matters & ~initial) / np.sqrt(rows * self._walking[:, 0].sum(axis=0))
            walk = Walk(swarm, later + spread * initial / 2, later)  # type: ignore[arg-type]
            found = filtered(each, swarm.shape[1], self._key(number, i), swarm.mean(axis=1), walk, alone=False)
            swarm = np.asarray(found.swarm)
            total += np.maximum(np.asarray(found.log_likelihoods), HOPELESS).sum()
        return _Pass(swarm, total)
