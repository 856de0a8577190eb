"""The compiled part of the period map, and the spread of sections and their derivatives over its lanes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.orbits.sections import Coordinates
from jaxseir.arrays import Rows, Scalar, along_rows
from jaxseir.core.control import EqualSteps, extrapolate
from jaxseir.core.integrate import State, integrate
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.scenario import Scenario
from jaxseir.scenario.paths import path_of_R0
from jaxseir.solve.equations import ModelEquations
from jaxseir.system import troughs
from jaxseir.system.fractions import with_totals_of
from jaxseir.system.system import System
from jaxseir.xla import lanes

#: The lanes that are stepped together, if the steps are fused and if not. Fused steps lose little by being few.
_FUSED_LANES, LANES = 8, 24
#: A call costs as much as some 20 lanes do, so one call takes about this many.
_LANES_IN_CALL = 96

Points = Float[Array, "coordinate_and_position lane"]
#: The steps a year, the periods that have elapsed, the share of a period that is crossed, and the batches in use.
Clock = Float[Array, " 4"]


class Family(NamedTuple):
    """The scenario at each corner of the ranges, as the kernel takes it.

    Attributes:
        first: The scenario at the start of every range.
        corners: The numbers of the scenario at each corner, end to end.
        R0: At each corner, and in each place that has its own, if it sets beta.
        units: Those of the rows.
        held: The totals that are held.
    """

    first: Scenario
    corners: Float[Array | np.ndarray, "*end number"]
    R0: Float[np.ndarray, " *end_and_place"] | None
    units: Float[np.ndarray, " row"]
    held: Bool[np.ndarray, " total"]


class Plan(NamedTuple):
    """How some sections are spread over lanes. Each lane carries one, and its derivative in one direction.

    Attributes:
        seeds: The kernel's arguments for each call, with the directions but not the points.
        batches: How many batches each call uses. Every call has the same shape, so that there is one program.
        sources: Where in the sections each lane's point is.
        results: Where in the calls' results the estimate or error of each image or derivative is.
    """

    seeds: Float[np.ndarray, "call batch 2 coordinate_and_position lane"]
    batches: list[int]
    sources: Int[np.ndarray, "call batch coordinate lane"]
    results: Int[np.ndarray, "2 2 section coordinate direction"]


@functools.lru_cache(maxsize=32)
def plan(count: int, rows: int, paths: int, free: tuple[int, ...], fused: bool) -> Plan:
    directions = np.eye(rows + paths)[[*range(rows), *(rows + axis for axis in free)]]
    needed, width = count * len(directions), _FUSED_LANES if fused else max(LANES, rows + paths)
    batches = max(_LANES_IN_CALL // width, 1)
    calls = -(-needed // (batches * width))
    # The lanes that are left over repeat the first ones.
    section, direction = np.divmod(
        np.arange(calls * batches * width).reshape(calls, batches, -1) % needed, len(directions)
    )
    seeds = np.stack([0 * directions[direction].mT, directions[direction].mT], axis=2)
    results = np.arange(calls * batches * 4 * rows * width).reshape(-1, 2, 2, rows, width).transpose(1, 2, 3, 0, 4)
    return Plan(
        seeds,
        [min(-(-needed // width) - done * batches, batches) for done in range(calls)],
        rows * section[:, :, None] + np.arange(rows)[:, None],
        results.reshape(2, 2, rows, -1)[..., :needed].reshape(2, 2, rows, count, -1).swapaxes(2, 3),
    )


def kernel(fused: bool, family: Family, seeds: Float[Array, "batch order coordinate lane"], clock: Clock) -> Array:
    """Map each batch of points that is in use. Any second `order` holds a direction for each point's derivative."""

    def mapped(batch: Int[Array, ""], found: Array) -> Array:
        def run(refinement: Scalar) -> Array:
            image, (points, *directions) = functools.partial(_image, fused, family, clock, refinement), seeds[batch]
            return jnp.stack(jax.jvp(image, [points], directions)) if directions else image(points)[None]

        return found.at[batch].set(jnp.stack(extrapolate(run)))

    batches, orders, _, width = seeds.shape
    return lax.fori_loop(
        0, clock[-1].astype(int), mapped, jnp.zeros((batches, 2, orders, len(family.units) + 1, width))
    )


def outputs(family: Family, y: Rows, positions: Float[Array, "path lane"]) -> dict[str, Array]:
    """Return the model's outputs at true states that each lie at the end of a forcing period, as a sweep does."""

    def one(y: Float[Array, " row"], positions: Float[Array, " path"]) -> dict[str, Array]:
        timeline = ForcingPeriod.of(_scenario_at(family, positions), 0.0)[0].timeline
        last = timeline.with_constants(jax.tree.map(lambda a: a[-1], timeline.segments))
        return System.of(family.first).outputs(last.end, y, last.parameters)

    return lanes.across(one)(y, positions)


def _scenario_at(family: Family, positions: Float[Array, " path"]) -> Scenario:
    def mixed(corners: Array) -> Array:
        for position in positions:
            corners = corners[0] + position * (corners[1] - corners[0])
        return corners

    leaves, structure = jax.tree.flatten(family.first)
    parts = jnp.split(mixed(jnp.asarray(family.corners)), np.cumsum([leaf.size for leaf in leaves])[:-1])
    scenario = jax.tree.unflatten(
        structure, (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    )
    return scenario if family.R0 is None else scenario.set({path_of_R0(scenario): mixed(jnp.asarray(family.R0))})


def _image(fused: bool, family: Family, clock: Clock, refinement: Scalar, points: Points) -> Rows:
    system, (steps_per_year, elapsed, span, _) = System.of(family.first), clock
    coordinates, sections = Coordinates(system.infected, family.units), points[: system.size + 1]

    def prepare(positions: Float[Array, " path"]) -> tuple[ForcingPeriod, Array]:
        scenario = _scenario_at(family, positions)
        return ForcingPeriod.of(scenario, 0.0)[0], system.pack(scenario.initial_state().values())

    period, initial = lanes.across(prepare)(points[system.size + 1 :])
    timeline = period.timeline.after(elapsed)
    timeline = timeline._replace(segments=timeline.segments._replace(length=span * timeline.segments.length))
    depth = jnp.maximum(jnp.floor(-sections[-1] / troughs.LOG_UNIT) - 1, 0)
    y = period.population * coordinates.decode(sections, -depth * troughs.LOG_UNIT, jnp)
    first = State(y, troughs.at_surface(system, len(depth)) + depth)
    control = EqualSteps(jnp.maximum(steps_per_year, period.least_steps_per_year), refinement, fused)
    end, _ = integrate(ModelEquations(system), system.stepper(), control, first, timeline)
    assert end.depth is not None
    depth = troughs.shallowest(end.depth)
    y = troughs.rescale(system, end.y, depth - end.depth) * along_rows(~system.tallies, y)
    return coordinates.encode(
        with_totals_of(system, family.held, initial, y) / period.population, -depth * troughs.LOG_UNIT, jnp
    )
