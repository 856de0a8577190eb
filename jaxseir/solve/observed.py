"""Any number of observed series, read off one run of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.arrays import PerLane
from jaxseir.core.integrate import State
from jaxseir.core.timeline import Segment
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.status import Status
from jaxseir.system import troughs
from jaxseir.system.system import System
from jaxseir.units import TIE
from jaxseir.xla import lanes

Times = Float[np.ndarray, " time"]


@dataclass(frozen=True)
class Observed:
    """What one series measures: the sum of some flows, or of some compartments and outputs, in some `groups` or in all.

    Flows are an `incidence`, which is counted over each row's interval. The others are read at its end. A
    survey reads its compartments as a share of those `among` which they lie.
    The groups run from one number up to another, within one `place` or within each.
    """

    names: tuple[str, ...]
    groups: tuple[int, int] | None
    incidence: bool
    among: tuple[str, ...] = ()
    place: int | None = None


@dataclass(frozen=True)
class Readings:
    """The series that are observed in one system."""

    system: System
    series: tuple[Observed, ...]

    @property
    def equations(self) -> ModelEquations:
        """The model's equations, with a total for each flow that is observed."""
        counted = dict.fromkeys(name for each in self.series if each.incidence for name in each.names)
        structure = self.system.structure
        # Those waiting out a delay lose relative accuracy in a trough, which matters only if they are seen or infect.
        recounts = structure.waiting_transmit or any(structure.waiting in each.names for each in self.series)
        return ModelEquations(self.system, counted=tuple(counted), recounts=recounts)

    def __call__(self, state: State, segment: Segment) -> Float[Array, "series lane"]:
        """Read every series from the state at a stop. A lane that has failed reads NaN."""
        system, equations, y = self.system, self.equations, state.y
        y = y if state.depth is None else troughs.rescale(system, y, -state.depth)
        blocks = system.unpack(y) | system.unpack(equations.totals(y), equations.counted)
        if any(name in system.model.outputs for each in self.series for name in each.names):
            blocks |= lanes.across_sharing(system.outputs)(segment.end, y, segment.parameters)

        def one(observed: Observed) -> PerLane:
            def total(names: tuple[str, ...]) -> PerLane:
                own = slice(None) if observed.groups is None else slice(*observed.groups)
                if not system.model.placed:
                    return lanes.add_up(blocks[name][own] for name in names)
                by_place = (blocks[name].reshape(system.places, -1, y.shape[1])[:, own] for name in names)
                return lanes.add_up(
                    each.sum(0) if observed.place is None else each[observed.place] for each in by_place
                )

            return total(observed.names) / total(observed.among) if observed.among else total(observed.names)

        values = jnp.stack(list(map(one, self.series)))
        return values if state.status is None else jnp.where(state.status == Status.OK.value, values, jnp.nan)


class Timetable(NamedTuple):
    """The stops that a run needs for several series, whose rows may have different intervals.

    Attributes:
        stops: The years from the start at which any row begins or ends.
        within: For each series, the stops whose readings make up each row, from its last back. The rest are -1.
    """

    stops: Times
    within: tuple[Int[np.ndarray, "row part"], ...]

    @classmethod
    def of(cls, intervals: Sequence[tuple[Times, Times]], longest: float = np.inf) -> "Timetable":
        """Merge the (starts, ends) of each series, in years from the start of the run.

        A reading of a compartment ends where it starts. Further stops are added until none is more than `longest`
        after the one before.
        """
        times = np.sort(np.maximum(np.concatenate([np.concatenate(pair) for pair in intervals]), 0))
        edges = np.append(0, times[np.diff(times, prepend=-1) > TIE])
        parts = np.maximum(np.ceil(np.diff(edges) / longest), 1).astype(int)
        stops = np.concatenate([np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], parts, strict=False)])
        within = []
        for starts, ends in intervals:
            first, last = (np.searchsorted(stops, times - TIE) for times in (starts, ends))
            count = np.maximum(last - first, 1)
            back = np.arange(count.max())
            within.append(np.where(back < count[:, None], last[:, None] - back, -1))
        return cls(stops, tuple(within))

    def by_row(self, readings: Float[Array, "stop series *lane"]) -> list[Float[Array, " row *lane"]]:
        """Add up the readings within each row, series by series."""

        def added(series: Array, stops: Int[np.ndarray, "row part"]) -> Array:
            if stops.shape[1] == 1:  # XLA takes as long over a sum of one part as over a fifth of the run.
                return series[stops[:, 0]]
            return jnp.sum(jnp.where(jnp.expand_dims(stops >= 0, range(2, readings.ndim)), series[stops], 0), axis=1)

        return [added(readings[:, i], stops) for i, stops in enumerate(self.within)]
