"""r0_sup and r0_inf where new infections enter several compartments, as they do with age groups or vectors.

Hold those entry compartments at w, and let the other infected respond. The entries that this feeds settle on a periodic
z(t) = Z(t) w. r0_sup is the eigenvalue of the map from w to the highest z(t), taken row by row, and r0_inf is that of
the lowest. With one entry both are those of `bounds`.

The eigenvectors come first, from Z at some hundreds of times. Each row takes its best time under the present w, and the
Perron vector of those rows is the next w. Power iteration would be slow for groups that hardly mix, and would cycle
between hosts and vectors. One accurate run then gives the eigenvalue, between the left and the right vector, where the
error of either is of the second order.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxseir.arrays import Depth, PerLane, Rows, Scalar
from jaxseir.core.derivatives import first_order_only
from jaxseir.core.integrate import Observer, Slopes, State, integrate
from jaxseir.core.past import Channels
from jaxseir.core.timeline import Segment
from jaxseir.numerics.perron import dominant
from jaxseir.periodic.bounds import Extremes
from jaxseir.periodic.disease_free import Means
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised, cross_period
from jaxseir.periodic.roots import Evaluation, Outputs, Root, RootProblem, Unknowns, Verdict, implicit, search
from jaxseir.scenario import Scenario
from jaxseir.xla import lanes

#: The times at which Z is recorded, and the passes in which each row chooses among them. Three or four are usual.
_TIMES, _PASSES = 384, 12
#: Every entry feeds every other by this share of the largest, so that groups that do not mix all keep a weight.
_LEAK = 1e-15


class Modes(NamedTuple):
    """The eigenvectors of the two bounds, with r0_sup's first along the axis `bound`.

    Attributes:
        right: The levels w at which the entries are held.
        left: The weight of each entry in the eigenvalue, scaled so that its product with `right` is 1.
        first: The infected rows as the period begins, when they respond to `right`.
        to_periodic: Turns the change in those rows over one period into the correction that makes them periodic.
    """

    right: Float[Array, "entry bound *lane"]
    left: Float[Array, "entry bound *lane"]
    first: Float[Array, "row bound *lane"]
    to_periodic: Float[Array, "row row *lane"]


class GroupRoot(NamedTuple):
    """The `modes`, and the search whose outputs are r0_sup and r0_inf. `places.find_bounds` has no modes."""

    modes: Modes | None
    root: Root


class _Arguments(NamedTuple):
    x: Rows
    period: ForcingPeriod
    modes: Modes


@dataclass(frozen=True, eq=False)
class ResponseEquations(AlongOrbit):
    """The rows are `x` and then the infected, with z in the place of the entries, which are `held` at w."""

    held: Float[Array, "entry lane"]

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        linear, names = self.linear, self.linear.system.infected_names
        own = dict(zip(names, linear.blocks(y[linear.size :]), strict=True))
        held = linear.system.unpack(self.held, tuple(name for name in names if name in linear.entries))
        fed, left = (linear.rates(t, y, list(trace.values()), segment, self.period) for trace in (own | held, own))
        slopes = (
            new + leaving if name in held else moves
            for name, new, moves, leaving in zip(names, fed.new, fed.moves, left.moves, strict=True)
        )
        return Slopes(jnp.vstack([*fed.change, *slopes]))

    def z(self, y: Rows) -> Float[Array, "entry lane"]:
        return y[self.linear.size + entry_rows(self.linear)]

    def z_and_slope(self, t: PerLane, y: Rows, segment: Segment) -> tuple[Rows, Rows]:
        return self.z(y), self.z(self.field(t, y, segment, None, None).change)

    def jump(self, state: State, segment: Segment) -> State:
        """Apply the events. Cohorts that age make z jump, so a state that has nothing else to watch keeps z then."""
        state = super().jump(state, segment)
        return state._replace(watched=self.z(state.y)) if isinstance(state.watched, jax.Array) else state


@dataclass(frozen=True)
class _BothEnds(Observer):
    equations: ResponseEquations

    def after_segment(self, state: State, segment: Segment) -> tuple[State, Array]:
        return state, jnp.stack([state.watched, self.equations.z(state.y)])


def entry_rows(linear: Linearised) -> np.ndarray:
    """Return the rows of a trace that new infections enter."""
    is_entry = np.isin(linear.system.infected_names, linear.entries)
    return np.flatnonzero(np.repeat(is_entry, linear.system.groups))


def find(linear: Linearised, scenario: Scenario, orbit: Root, tolerance: Scalar) -> GroupRoot:
    """Find both bounds of one scenario whose disease-free `orbit` is known, without derivatives."""
    turnover = linear.system.resolved(Means(*orbit.outputs).turnover / linear.system.groups)
    steps = jnp.maximum(orbit.steps_per_year, 2 * turnover) * orbit.ok
    stops = jnp.arange(1, _TIMES) / _TIMES * scenario.forcing_period
    modes = _modes(linear, ForcingPeriod.of(scenario, tolerance, stops)[0], orbit.x, steps)
    period = ForcingPeriod.of(scenario, tolerance)[0]
    arguments, most = lanes.one_lane((_Arguments(orbit.x, period, modes), period.most_steps_per_year * orbit.ok))
    root = search(_problem(linear), jnp.zeros((1, 1)), arguments, steps[None], most, 2)
    return GroupRoot(modes, lanes.first_lane(root))


def measured(linear: Linearised, found: GroupRoot, x: Unknowns, period: ForcingPeriod) -> Float[Array, " bound"]:
    """Return r0_sup and r0_inf, with their first derivatives in the orbit's first state `x` and in `period`."""
    assert found.modes is not None
    return first_order_only(implicit(_problem(linear), found.root, _Arguments(x, period, found.modes), moves=False)[1])


def _modes(linear: Linearised, period: ForcingPeriod, x: Unknowns, steps_per_year: Scalar) -> Modes:
    """Run a lane for each infected row that begins at 1, and one for each entry that is held at 1."""
    rows, entries = linear.infected_size, len(entry_rows(linear))
    period, x, steps_per_year = lanes.tile(lanes.one_lane((period, x, steps_per_year)), rows + entries)
    first, held = jnp.split(jnp.eye(rows + entries), [rows])
    equations = ResponseEquations(linear, period, held)
    state, control = State(jnp.vstack([x, first]), watched=0 * held), linear.control(steps_per_year, 1.0)
    end, z = integrate(equations, linear.stepper(), control, state, period.timeline, _BothEnds(equations))
    monodromy, response = jnp.split(end.y[linear.size :], [rows], axis=1)
    to_periodic = jnp.linalg.inv(jnp.eye(rows) - monodromy)
    periodic, z = to_periodic @ response, z.reshape(-1, entries, rows + entries)
    matrices = jnp.maximum(z[..., :rows] @ periodic + z[..., rows:], 0)

    def eigenvectors(sign: Scalar) -> tuple[Array, Array]:
        def one_pass(_: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen = matrices[jnp.argmax(sign * matrices @ vectors[0], axis=0), np.arange(entries)]
            chosen = chosen / (jnp.max(chosen) + 1e-300) + _LEAK
            # The shift leaves one dominant eigenvalue where hosts and vectors would give two.
            projection = dominant(chosen + 1e-3 * jnp.eye(entries)).projection
            right, left = projection.sum(axis=1) / projection.sum(), projection.sum(axis=0)
            return right, left / (left @ right)

        return lax.fori_loop(0, _PASSES, one_pass, (jnp.ones(entries), jnp.ones(entries)))

    right, left = (vectors.T for vectors in lax.map(eigenvectors, jnp.array([1.0, -1.0])))
    return Modes(right, left, periodic @ right, to_periodic)


def _problem(linear: Linearised) -> RootProblem:
    """Nothing is unknown. The search only finds steps that are fine enough for the outputs."""
    return RootProblem(functools.partial(_run, linear), _judge, jnp.linalg.solve, nudge=1.0)


def _run(
    linear: Linearised, nothing: Unknowns, arguments: _Arguments, steps_per_year: PerLane, refinement: Scalar
) -> tuple[Unknowns, Outputs]:
    modes, width = arguments.modes, len(steps_per_year)
    x, period, steps, to_periodic = lanes.tile((arguments.x, arguments.period, steps_per_year, modes.to_periodic), 2)
    held = modes.right.reshape(-1, 2 * width)
    equations, unseen = ResponseEquations(linear, period, held), jnp.full_like(held, jnp.inf)

    def one_period(first: Rows, _: None) -> tuple[Rows, tuple[Rows, Rows]]:
        state, observer = State(jnp.vstack([x, first]), watched=(-unseen, unseen)), Extremes(equations, jumps=True)
        end = cross_period(equations, linear, period, state, steps, refinement, observer)
        return first + jnp.sum(to_periodic * (end.y[linear.size :] - first)[None], axis=1), end.watched

    # The first period makes the response periodic under these steps and these values, and the second is measured.
    highest, lowest = lax.scan(one_period, modes.first.reshape(-1, 2 * width), length=2)[1]
    extremes = jnp.stack([highest[-1, :, :width], lowest[-1, :, width:]], axis=1)
    return nothing, jnp.sum(modes.left * extremes, axis=0)


def _judge(found: Evaluation, arguments: _Arguments) -> Verdict:
    allowed = arguments.period.tolerance * found.outputs[0] + 1e-300
    return Verdict(found.x, jnp.array(True), jnp.max(found.output_error) / allowed)
