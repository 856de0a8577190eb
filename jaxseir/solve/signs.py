"""The warning for a flow that runs backwards.

Equations take a negative rate without complaint, and move people from the target to the source. Totals of infections,
deaths or doses then have those people subtracted, and the target can fall below 0.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxseir.arrays import Value, under_transformation
from jaxseir.core.integrate import State
from jaxseir.core.timeline import Segment
from jaxseir.dates import describe_time, is_calendar
from jaxseir.errors import warn
from jaxseir.scenario import Scenario
from jaxseir.solve.equations import BACKWARDS, ModelEquations
from jaxseir.solve.runs import accurate_run
from jaxseir.solve.status import Status
from jaxseir.system import troughs
from jaxseir.system.cutting import Extent
from jaxseir.system.lean import without_settings
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes

#: The years for which a scenario is followed if the question is about the long run.
LONG_RUN = 50.0
_STOPS, _TOLERANCE = 200, 1e-8
#: What runs backwards counts once it is this share of the larger of the flow's two ends.
_NEGLIGIBLE = 1e-8


def warn_of_negative_flows(scenario: Scenario, years: float = LONG_RUN, place: str = "") -> None:
    """Follow a scenario from its initial state, and warn of each flow whose rate is negative on the way.

    Nothing is run unless the model has a flow that can be negative. `place` says which scenario it is, if need be.
    """
    system = System.of(scenario)
    if not system.structure.signed or under_transformation(scenario) or not years > 0:
        return
    stops = np.arange(1, _STOPS + 1) * (years / _STOPS)
    found = np.asarray(_backwards(without_settings(scenario), stops, Extent.of(scenario, years)))
    for name, marks in zip(system.structure.signed, found.T, strict=True):
        if marks.any():
            flow, first = system.structure.flows[name], stops[marks.argmax()]
            when = (
                f"by {describe_time(scenario.start + first)}"
                if is_calendar(scenario.start)
                else f"within {first:.3g} years"
            )
            warn(
                f"Model {system.model.name!r}: flow {name!r} is negative {when}{place}, so it runs backwards, from "
                f"{flow.target or 'outside'} to {flow.source or 'outside'}, and its totals are net of that. If this is "
                "meant, write it as two flows, one in each direction. Otherwise check the values in its rate."
            )


@functools.partial(compiled, static=(2,))
def _backwards(scenario: Scenario, stops: Value, extent: Extent) -> Bool[Array, "stop flow"]:
    system = System.of(scenario)
    flows = [system.structure.flows[name] for name in system.structure.signed]
    equations = ModelEquations(system, counted=tuple(BACKWARDS + name for name in system.structure.signed))

    def read(state: State, segment: Segment) -> Bool[Array, "flow lane"]:
        assert state.depth is not None
        y = troughs.rescale(system, state.y, -state.depth)
        sizes = {name: lanes.add_up([jnp.abs(block)]) for name, block in system.unpack(y).items()}
        totals = system.unpack(equations.totals(y), equations.counted).values()
        marks = [
            lanes.add_up([total]) > _NEGLIGIBLE * sum(sizes[end] for end in (flow.source, flow.target) if end)
            for flow, total in zip(flows, totals, strict=True)
        ]
        return jnp.stack(marks) & (state.status == Status.OK.value)

    return accurate_run(equations, scenario, stops, extent, jnp.asarray(_TOLERANCE), read)
