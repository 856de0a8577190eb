"""Newton's method, once for a batch on the device and once for a single problem on the host.

The caller supplies the correction, because that is where its problem's structure lies. The loops decide when to stop.

Optimistix's Newton solver does not serve here. It holds its equations fixed, whereas ours refine their time steps as
they converge. It also batches with `vmap`, which puts the members first; see `jaxseir.xla.lanes`.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxseir.arrays import Tree

Details = TypeVar("Details")
Vector = Float[np.ndarray, " unknown"]


class Progress(NamedTuple, Generic[Tree]):
    """The iterate of each member of a batch, with whatever else its problem carries from one iteration to the next."""

    iterate: Tree
    converged: Bool[Array, " *lane"]
    abandoned: Bool[Array, " *lane"]

    @property
    def unfinished(self) -> Bool[Array, " *lane"]:
        return ~self.converged & ~self.abandoned


def newton(
    correct: Callable[[Progress[Tree]], Progress[Tree]], first: Progress[Tree], iterations: int
) -> Progress[Tree]:
    """Apply `correct` until every lane has converged or been abandoned, or the `iterations` are used up.

    A lane that has finished keeps its iterate, so its result does not depend on its neighbours.
    """

    class Loop(NamedTuple):
        progress: Progress
        taken: Int[Array, ""]

    def once(loop: Loop) -> Loop:
        old, active = loop.progress, loop.progress.unfinished
        return Loop(jax.tree.map(lambda new, old: jnp.where(active, new, old), correct(old), old), loop.taken + 1)

    def going(loop: Loop) -> Bool[Array, ""]:
        return jnp.any(loop.progress.unfinished) & (loop.taken < iterations)

    return lax.while_loop(going, once, Loop(first, jnp.zeros((), int))).progress


class NoConvergenceError(Exception):
    """Newton's method found no root. The message says why."""


class Correction(NamedTuple, Generic[Details]):
    """Newton's step at one point, its length in the problem's own norm, and whether it is the last that is needed."""

    step: Vector
    length: float
    final: bool
    details: Details


def newton_on_host(
    correction: Callable[[Vector], Correction[Details]], guess: Vector, iterations: int, *, reach: float | None = None
) -> tuple[Vector, Details]:
    """Return the root near `guess`, and the details of the last correction. Raise `NoConvergenceError` without one.

    With a `reach`, the root must be within about that distance. The search then ends as soon as a step is longer than
    twice the reach, or twice the step before.
    """
    point, longest = guess, np.inf if reach is None else 2 * reach
    for _ in range(iterations):
        step, length, final, details = correction(point)
        if final:
            return point + step, details
        if not length < longest:
            break
        point, longest = point + step, np.inf if reach is None else 2 * min(length, reach)
    raise NoConvergenceError("Newton's method does not converge")
