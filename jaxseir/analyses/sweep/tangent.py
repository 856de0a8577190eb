"""The tangent whose growth gives a run's Lyapunov exponent, and the troughs and peaks that are watched beside it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import HostRows, PerLane, Rows, along_rows
from jaxseir.core.integrate import Observer, State
from jaxseir.core.timeline import Segment
from jaxseir.solve.equations import ModelEquations
from jaxseir.system import troughs
from jaxseir.system.layout import TINY, Layout
from jaxseir.units import TIE

#: A change in a total that is below this share of the changes in its compartments is rounding.
_ROUNDING = 1e-8


class Extremes(NamedTuple):
    """What has been seen of a run's trough and peak.

    Attributes:
        fewest: The fewest infected since the state was last rescaled, in the stored units of `troughs`.
        log_fewest: The logarithm of the true fewest infected before then.
        peak: The highest rate of new infections.
    """

    fewest: PerLane
    log_fewest: PerLane
    peak: PerLane


@dataclass(frozen=True)
class WatchExtremes(Observer):
    """Watches the fewest infected, and the highest rate of the flows that the equations count."""

    equations: ModelEquations

    def begin(self, state: State) -> State:
        """Begin to watch. The first state counts, whether or not an empty segment takes a step there."""
        infected = self._infected(state)
        return self.before_rescaling(state._replace(watched=Extremes(infected, infected + jnp.inf, 0 * infected)))

    def after_step(self, before: State, after: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        equations, seen = self.equations, before.watched
        seen = seen._replace(fewest=jnp.minimum(seen.fewest, self._infected(after)))
        if equations.counted:
            first, last = (
                equations.totals(equations.field(at, y, segment, before.depth, None).change).sum(0)
                for at, y in ((t, before.y), (t + h, after.y))
            )
            seen = seen._replace(peak=jnp.maximum(seen.peak, jnp.maximum(first, last) * (h > TIE)))
        return after._replace(watched=seen)

    def before_rescaling(self, state: State) -> State:
        assert state.depth is not None
        fewest, log_fewest, peak = state.watched
        lowest = jnp.log(jnp.maximum(fewest, 0)) - troughs.shallowest(state.depth) * troughs.LOG_UNIT
        return state._replace(watched=Extremes(fewest + jnp.inf, jnp.minimum(log_fewest, lowest), peak))

    def _infected(self, state: State) -> PerLane:
        assert state.depth is not None
        return troughs.infected_total(self.equations.system, state.y, state.depth)


def generic_tangent(layout: Layout, y: HostRows) -> HostRows:
    """Return a displacement of `y` that has a part along every direction, and changes no population's size."""
    tangent = (np.cos(np.arange(1, layout.size + 1) * 2.0) * ~layout.tallies)[:, None] * layout.error_scale(y)
    counted = 1.0 * layout.totals.counted
    takers = counted * layout.remainder
    return tangent - (takers / takers.sum(1, keepdims=True)).T @ (counted @ tangent)


def normalised(equations: ModelEquations, state: State) -> tuple[State, PerLane]:
    """Scale the tangent to length 1, relative to each compartment, and return the logarithm of its length before.

    Tallies are taken out of it, and so is any change in a size that the model leaves free.
    """
    system, past = equations.system, state.past
    y, totals = equations.compartments(state.y), system.totals
    tangent = equations.displacement(state.y) * along_rows(~system.tallies, y)

    def summed(masks: np.ndarray, rows: Rows) -> Rows:
        return jnp.sum(masks[:, :, None] * rows[None], axis=1)

    # Where flows are not in proportion to a population, a change in its size that the dynamics made must stay.
    conserved = jnp.abs(summed(totals.counted, tangent)) < _ROUNDING * summed(totals.counted, jnp.abs(tangent))
    removed = jnp.zeros_like(y)
    for neutral in (totals.free[:, None], ~totals.free[:, None] & conserved)[: 1 + (not totals.free.all())]:
        change = neutral * summed(totals.counted, tangent - removed * y) / (summed(totals.counted, y) + TINY)
        removed += summed(totals.scaled.T, change)
    tangent -= removed * y
    length = jnp.sqrt(jnp.sum((tangent / system.error_scale(y)) ** 2, axis=0)) + TINY
    if past is not None:
        share = system.unpack(removed)[str(system.structure.waiting)]
        flow, moved = jnp.split(past.cubic, 2, axis=2)
        past = past._replace(cubic=jnp.concatenate([flow, (moved - share * flow) / length], axis=2))
    y = state.y.at[system.size : equations.first_total].set(tangent / length)
    return state._replace(y=y, past=past), jnp.log(length)
