"""Several scenarios as the lanes of one run, in equal steps that are refined until their totals agree."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import PerLane, Rows, Scalar, Value
from jaxseir.core.control import RICHARDSON, EqualSteps
from jaxseir.core.integrate import State
from jaxseir.core.timeline import Segment
from jaxseir.errors import ComputationError
from jaxseir.scenario import Scenario
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.runs import Problem, run
from jaxseir.solve.status import Status, first_explanation
from jaxseir.system import troughs
from jaxseir.system.cutting import Extent, longest_step
from jaxseir.system.system import System, ring_size
from jaxseir.xla import compiled, lanes

#: The steps in the shortest stay at first, and how often they may be halved.
_STEPS_PER_STAY, _MOST_HALVINGS = 3, 6
#: A delay model remembers this many times as many steps as a sweep does.
_RING_FACTOR = 8
_MOST_STEPS = 50_000_000


class Reported(NamedTuple):
    """One scenario's compartments at each stop, and its totals since the stop before.

    `error` is the largest error of the steps in any total, as a share of that total's mean over the stops.
    `refinement` multiplied the steps.
    """

    compartments: dict[str, Float[np.ndarray, " stop *group"]]
    totals: dict[str, Float[np.ndarray, " stop *group"]]
    error: float
    refinement: float


def run_together(
    scenarios: list[Scenario], stops: Float[np.ndarray, " stop"], counted: tuple[str, ...], tolerance: float | None
) -> list[Reported]:
    """Run scenarios to the `stops`, in years from their start. Those that differ only in values are one batch.

    Without a `tolerance` the steps are refined only until they are stable, and the `error` is not known.
    """
    batches: dict[object, list[int]] = {}
    for number, scenario in enumerate(scenarios):
        leaves, structure = jax.tree.flatten(scenario)
        batches.setdefault((structure, tuple(map(np.shape, leaves))), []).append(number)
    found: dict[int, Reported] = {}
    for numbers in batches.values():
        found |= zip(numbers, _run_batch([scenarios[i] for i in numbers], stops, counted, tolerance), strict=True)
    return [found[number] for number in range(len(scenarios))]


def _run_batch(
    scenarios: list[Scenario], stops: np.ndarray, counted: tuple[str, ...], tolerance: float | None
) -> list[Reported]:
    system, extent = System.of(scenarios[0]), Extent.of(scenarios[0], float(stops[-1]))
    equations = ModelEquations(system, counted=counted)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *scenarios)
    before, error = None, np.full(len(scenarios), np.nan)
    for halvings in range(_MOST_HALVINGS + 1):
        y, status = jax.device_get(reports(equations, extent, False, stacked, stops, np.asarray(2.0**halvings)))
        if cause := first_explanation(status):
            raise ComputationError(f"The run could not be made: {cause}")
        stable = np.isfinite(y).all() and y[:, : system.size].min() >= -1e-9 * y.max()
        if stable and before is not None:
            totals = [
                np.sum(each[:, system.size :].reshape(len(stops), -1, system.groups, len(scenarios)), 2)
                for each in (before, y)
            ]
            error = np.max(np.abs(totals[1] - totals[0]) / (np.abs(totals[1]).mean(0) + 1e-9), axis=(0, 1)) / RICHARDSON
        if stable and (tolerance is None or np.all(error <= tolerance)):
            break
        before = y if stable else None
    if not stable and np.isfinite(y).all():
        name = system.model.compartments[int(y[:, : system.size].min(axis=(0, 2)).argmin()) // system.groups]
        raise ComputationError(
            f"The run could not be made: {name} falls below 0. Look for a flow out of it that goes on when it is "
            "empty, or for a flow into it whose rate is negative."
        )
    if not stable:
        raise ComputationError(f"The run could not be made: {Status.TOO_FAST.explanation}")

    def by_name(rows: np.ndarray, names: tuple[str, ...] | None) -> dict[str, np.ndarray]:
        signed, blocks = system.structure.signed, system.unpack(rows.T, names)
        return {name: block.T if name in signed else np.maximum(block.T, 0) for name, block in blocks.items()}

    return [
        Reported(
            by_name(own, None),
            by_name(own[:, system.size :], counted),
            float(np.nan_to_num(lane_error, nan=np.inf)),
            2.0**halvings,
        )
        for own, lane_error in zip(np.moveaxis(y, -1, 0), error, strict=True)
    ]


def laid_out(scenario: Scenario, stops: Value, extent: Extent) -> tuple[Problem, Scalar]:
    """Return one scenario's run, and the steps a year that it takes before any refinement."""
    problem, system = Problem.of(scenario, stops, extent), System.of(scenario)

    def fastest(segment: Segment) -> Scalar:
        return system.fastest_exit(segment.middle, problem.initial, problem.timeline.with_constants(segment).parameters)

    # All the segments at once would take gigabytes for a large country.
    exits = (functools.partial(jax.lax.map, fastest) if system.is_large else jax.vmap(fastest))(
        problem.timeline.segments
    )
    steps = jnp.maximum(_STEPS_PER_STAY * jnp.max(exits), 4 / longest_step(scenario))
    return problem, system.model.memory.steps(steps, scenario.parameters, 4)


@functools.partial(compiled, static=(0, 1, 2))
def reports(
    equations: ModelEquations, extent: Extent, reversible: bool, scenarios: Scenario, stops: Value, refinement: Scalar
) -> tuple[Float[Array, "stop row lane"], PerLane]:
    """Return the rows at each stop, and each lane's status. If it is `reversible`, it has a reverse derivative."""
    system = equations.system

    def read(state: State, segment: Segment) -> Rows:
        assert state.depth is not None
        y = troughs.rescale(system, state.y, -state.depth)
        return y if state.past is None else jnp.where(state.past.overflowed, jnp.nan, y)

    problem, steps = lanes.across(lambda scenario: laid_out(scenario, stops, extent))(scenarios)
    state = problem.begin(equations, _RING_FACTOR * ring_size(scenarios))
    assert state.status is not None
    status = jnp.where(steps * extent.years * refinement > _MOST_STEPS, Status.TOO_FAST.value, state.status)
    stepper = system.stepper(rolled=True)
    control = EqualSteps(jax.lax.stop_gradient(steps) * (status == 0), refinement, reversible=reversible)
    return run(equations, stepper, control, state, problem, read)[1], status
