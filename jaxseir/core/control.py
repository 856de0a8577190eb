"""Equal steps within each segment, and the control of their error by step doubling.

The analyses use equal steps. An adaptive controller costs more than an epidemic model's whole step, and makes the
period map rough at the level of its tolerance. Equal steps keep it smooth for Newton's method, and let a batch move in
lockstep. The error comes from crossing a whole stretch twice, the second time in twice as many steps.
"""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree

from jaxseir.arrays import ArrayT, PerLane, Scalar, Tree
from jaxseir.core import loops
from jaxseir.core.chunks import Chunks
from jaxseir.core.integrate import Control, Integrator, State
from jaxseir.core.timeline import Segment, Timeline
from jaxseir.xla import lanes, tuned_for_gpu

#: Halving the steps of RK4 divides its error by 16, so two runs differ by 15 times the error of the finer.
RICHARDSON = 15
#: Steps are lengthened when their error is below the first share of the tolerance, to aim at the second.
_NEEDLESSLY_SMALL, _AIM = 0.2, 0.5
#: The limits of one change to the number of steps, and the factor for steps that were unstable.
_FEWEST, _LEAST_MORE, _MOST_MORE, _AFTER_INSTABILITY = 0.25, 1.25, 8, 4
#: More steps are taken than the error's fourth root asks for, so that one retry is usually enough.
_MARGIN = 1.2
#: The steps in a chunk unless a caller asks for more. So few compile quickly, which suits a few periods.
SHORT_CHUNK = 4
#: Graded steps grow over about this share of their number.
_GRADED = 0.25


class EqualSteps(Control):
    """Each lane divides a segment into equal steps, `refinement` times as many as `steps_per_year` asks for.

    A lane has its own number of steps, so its result does not depend on its neighbours. One that has finished takes
    steps of length 0. Derivatives are taken forwards, and if it is `reversible` in either mode. `fused` steps are
    several times faster when they are compiled with that effort, and are not for derivatives in time. Unless `chunk`
    is 0, as on a CPU, the same steps are taken so many at a time; see `Chunks`. A stepper that is `graded` takes steps
    that are equal in a stretched time; see `graded_share`.
    """

    steps_per_year: PerLane | Scalar
    refinement: PerLane | Scalar | float = 1.0
    fused: bool = eqx.field(static=True, default=False)
    reversible: bool = eqx.field(static=True, default=False)
    chunk: int = eqx.field(static=True, default_factory=lambda: SHORT_CHUNK if tuned_for_gpu() else 0)

    def traverse(
        self, integrator: Integrator, state: State, timeline: Timeline, until: Int[Array, ""] | None
    ) -> tuple[State, PyTree]:
        # A delay's step and an implicit one have loops of their own, so chunks would spare them no waits.
        if self.reversible or state.past is not None or integrator.stepper.graded or not self.chunk:
            return super().traverse(integrator, state, timeline, until)
        return Chunks(integrator, timeline, self.count_in, self.chunk, self.fused).traverse(state, until)

    def count_in(self, segment: Segment) -> PerLane:
        """Count each lane's steps in a segment."""
        return self.refinement * steps_in(segment.length, self.steps_per_year)

    def cross(self, integrator: Integrator, state: State, segment: Segment) -> State:
        step, interval = integrator.stepper.prepared(integrator, fused=self.fused), integrator.stepper.rescale_interval
        count, loop = self.count_in(segment), loops.fori_loop if self.reversible else lax.fori_loop
        # An empty segment's step carries the derivative in its two ends, and is filed in a delay's past.
        needed = segment.length != 0 if self.fused and state.past is None else True
        span, most = _spans(segment, count, graded=integrator.stepper.graded), jnp.max(count * needed).astype(int)

        def one(i: Int[Array, ""], state: State) -> State:
            return step(state, *span(i), segment)

        def until_rescaling(j: Int[Array, ""], state: State) -> State:
            last = jnp.minimum((j + 1) * interval, most)
            state = loop(j * interval, last, one, state)
            return integrator.rescale(state, span(last)[0], segment)

        if integrator.equations.rescales(state):
            return loop(0, -(-most // interval), until_rescaling, state)
        return loop(0, most, one, state)


class FixedSteps(Control):
    """Every segment takes the same number of equal or graded steps, which lets JAX differentiate them in reverse.

    The reverse pass computes each segment's steps again, so its memory does not grow with their number.
    """

    count: int = eqx.field(static=True)

    def cross(self, integrator: Integrator, state: State, segment: Segment) -> State:
        assert self.count <= integrator.stepper.rescale_interval or not integrator.equations.rescales(state)

        def steps(state: State, segment: Segment) -> State:
            span = _spans(segment, self.count, graded=integrator.stepper.graded)
            return lax.fori_loop(0, self.count, lambda i, at: integrator.step(at, *span(i), segment), state)

        if self.count == 1:
            state = integrator.step(state, segment.start, segment.length, segment)
        else:
            state = jax.checkpoint(steps, prevent_cse=False)(state, segment)
        return integrator.rescale(state, segment.end, segment)


def steps_in(length: Array, steps_per_year: Array | float) -> Array:
    """Count the equal steps that a segment of this length takes before any refinement."""
    return jnp.maximum(jnp.ceil(lax.stop_gradient(length * steps_per_year) - 1e-9), 1)


def _spans(segment: Segment, count: PerLane | int, *, graded: bool) -> Callable[[Array], tuple[PerLane, PerLane]]:
    """Return a function that gives the start and length of each of `count` steps. Any later step has length 0."""
    h = segment.length / count

    def span(i: Int[Array, ""]) -> tuple[PerLane, PerLane]:
        if not graded:
            return segment.start + jnp.minimum(i, count) * h, jnp.where(i < count, h, 0.0)
        before, after = (segment.length * graded_share(jnp.minimum(taken, count) / count) for taken in (i, i + 1))
        return segment.start + before, after - before

    return span


def graded_share(share_of_steps: Array) -> Array:
    """Return the share of a segment that is crossed by so many of its steps, when the first steps are very short.

    A jump sets off the fast modes of a stiff model. A step across their decay is stable, but errs in proportion to its
    length. Time that begins as the fourth power of the steps keeps the fourth order, however fast the decay is. No step
    is longer than 1.36 equal ones.
    """
    cube = share_of_steps**3
    return share_of_steps * cube * (1 + _GRADED**3) / (cube + _GRADED**3)


def coarse_and_fine(run: Callable[[Scalar], Tree]) -> tuple[Tree, Tree]:
    """Return `run(refinement)` for the refinements 1 and 2, from one compiled loop."""
    both = lax.map(run, jnp.array([1.0, 2.0]))
    return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)


def side_by_side(run: Callable[[PyTree, PerLane], Tree], arguments: PyTree) -> tuple[Tree, Tree]:
    """Return `run(arguments, refinement)` for the refinements 1 and 2, from one run that has twice the lanes."""
    width = jax.tree.leaves(arguments)[0].shape[-1]
    both = run(lanes.tile(arguments, 2), 1.0 + (jnp.arange(2 * width) >= width))
    return jax.tree.map(lambda a: a[..., :width], both), jax.tree.map(lambda a: a[..., width:], both)


def extrapolate(run: Callable[[Scalar], Tree]) -> tuple[Tree, Tree]:
    """Return Richardson's extrapolation of a coarse and a fine run, and the fine run's error, which bounds its own."""
    coarse, fine = coarse_and_fine(run)
    error = jax.tree.map(lambda coarse, fine: (fine - coarse) / RICHARDSON, coarse, fine)
    return jax.tree.map(jnp.add, fine, error), error


def adjusted(steps_per_year: ArrayT, excess: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """Return the steps to try after an error of `excess` times the tolerance, or NaN if the steps were unstable.

    The steps stay as they are while their error is a fair share of the tolerance, so that a map stays one map.
    """
    more = xp.clip(_MARGIN * xp.sqrt(xp.sqrt(excess)), _LEAST_MORE, _MOST_MORE)
    fewer = xp.maximum(xp.sqrt(xp.sqrt(excess / _AIM)), _FEWEST)
    factor = xp.where(excess > 1, more, xp.where(excess < _NEEDLESSLY_SMALL, fewer, 1))
    return steps_per_year * xp.where(xp.isfinite(excess), factor, _AFTER_INSTABILITY)
