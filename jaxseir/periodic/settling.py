"""Where a model goes without infection, if its equations are not linear there.

People who imitate each other, or vectors that need a mate, can have several disease-free orbits, and unstable ones.
Newton's method would find any of them. So such a model is first followed through time until it is near the one that
it goes to.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxseir.arrays import LaneMask, PerLane, Rows, Scalar
from jaxseir.core.control import adjusted, extrapolate
from jaxseir.numerics.newton import Progress, newton
from jaxseir.periodic.forcing import ForcingPeriod

#: The most periods and the most steps for which a model is followed.
_MOST_PERIODS, _MOST_STEPS = 3000, 2e6
#: The relative error of one period's steps, and the relative change in a year that counts as nearly at rest.
_STEP_ERROR, _AT_REST = 1e-4, 1e-4
#: A change below this share of a row is rounding.
_ROUNDING = 1e-13
#: A state runs away if it comes to need the first multiple of the steps of its first period, or grows by the second.
_MORE_STEPS, _GROWTH = 64, 1e12


class Settled(NamedTuple):
    """A state that is being followed.

    Attributes:
        x: The uninfected rows.
        change: The size of their change in the last period.
        steps_per_year: The steps that a period needs.
        first_steps_per_year: Those that the first period needed, or infinity until it has been crossed.
        steps_taken: The steps so far.
        ran_away: Whether the state grows without bound.
    """

    x: Rows
    change: Rows
    steps_per_year: PerLane
    first_steps_per_year: PerLane
    steps_taken: PerLane
    ran_away: LaneMask


def settle(one_period: Callable[[Rows, PerLane, Scalar], Rows], period: ForcingPeriod) -> tuple[Settled, LaneMask]:
    """Follow each lane from `period.start`, and say whether it came to rest.

    `one_period(x, steps_per_year, refinement)` returns the change in `x`. A row that changes slowly but ever faster is
    leaving an unstable state, and so is not at rest.
    """

    def advance(progress: Progress[Settled]) -> Progress[Settled]:
        x, last_change, steps_per_year, first_steps, taken, _ = progress.iterate
        run = functools.partial(one_period, x, jnp.where(progress.unfinished, steps_per_year, 0))
        change, error = extrapolate(run)
        after, size = jnp.maximum(x + change, 0), jnp.abs(change)
        excess = jnp.max(jnp.abs(error) / (_STEP_ERROR * jnp.maximum(x, after) + 1e-14), axis=0)
        accurate = excess <= 1
        slow = size <= _AT_REST * period.length * jnp.maximum(x, 0.01)
        slowing = size <= last_change + _ROUNDING * x
        taken += steps_per_year * period.length
        x, size = jnp.where(accurate, after, x), jnp.where(accurate, size, last_change)
        first_steps = jnp.where(accurate, jnp.minimum(first_steps, steps_per_year), first_steps)
        steps_per_year = jnp.where(accurate, steps_per_year, adjusted(steps_per_year, excess))
        ran_away = steps_per_year * period.length > _MORE_STEPS * jnp.maximum(first_steps * period.length, 100)
        ran_away |= jnp.max(x, axis=0) > _GROWTH * jnp.max(period.start, axis=0)
        too_long = (taken > _MOST_STEPS) | (steps_per_year > period.most_steps_per_year)
        iterate = Settled(x, size, steps_per_year, first_steps, taken, ran_away)
        return Progress(iterate, accurate & jnp.all(slow & slowing, axis=0), ran_away | too_long)

    none = jnp.zeros(period.length.shape, bool)
    first = Settled(
        period.start, jnp.zeros_like(period.start), period.least_steps_per_year, none + jnp.inf, 0.0 * none, none
    )
    last = newton(advance, Progress(first, none, none), _MOST_PERIODS)
    return last.iterate, last.converged
