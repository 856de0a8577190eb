"""One step by chance, in whole people, over the same flows and events as the deterministic steppers.

Each flow is read as a random event at its rate. Over a step h, the people who leave a compartment are binomial with
the chance 1 - exp(-h x total rate per person), and are shared among its flows in proportion. Flows from outside are
Poisson. This is the Euler-multinomial scheme of Breto, He, Ionides and King (2009). It lengthens each stay by about
h / 2.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray, UInt32

from jaxseir.arrays import PerGroup, PerLane, Scalar
from jaxseir.errors import InputError
from jaxseir.models.model import Flow, balance, dense
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.integrate import Equations, State, Stepper
from jaxseir.system.timeline import Move, Segment
from jaxseir.xla import lanes

_LaneRows = Float[Array, " row"]
_KeyData = UInt32[Array, " 2"]


def lane_keys(seed: int, runs: Int[Array, " lane"]) -> UInt32[Array, "2 lane"]:
    """Return the `State.key` of the numbered runs. A run's draws depend only on the seed and its own number."""
    return lanes.across(lambda run: jax.random.key_data(jax.random.fold_in(_key_of_seed(seed), run)))(runs)


@dataclass(frozen=True)
class ChanceStepper(Stepper):
    """Steps `ModelEquations` by chance. The state must hold whole numbers and a `key`, and no depth or tangent.

    `noise` pairs some flows with an intensity s. In each step the rate of such a flow is multiplied by a gamma variable
    of mean 1 and variance s^2 / h.
    """

    noise: tuple[tuple[str, float], ...] = ()

    def step(self, equations: Equations, state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        model = _checked(equations, state)
        assert state.key is not None
        y, key = lanes.across(functools.partial(self._lane_step, model))(state.y, state.key, t, h, segment)
        # A lane that only waits for its neighbours keeps its key, so that its draws do not depend on them.
        return state._replace(y=y, key=jnp.where(h > 0, key, state.key))

    def jump(self, equations: Equations, state: State, segment: Segment) -> State:
        model = _checked(equations, state)
        if not model.system.transfers:
            return state
        y, key = lanes.across(functools.partial(_lane_jump, model))(state.y, state.key, segment.moves)
        return state._replace(y=y, key=key)

    def _lane_step(
        self, equations: ModelEquations, y: _LaneRows, key: _KeyData, t: Scalar, h: Scalar, segment: Segment
    ) -> tuple[_LaneRows, _KeyData]:
        system, keys = equations.system, _keys(key)
        following, people = next(keys), system.unpack(y)
        flows = system.flows(t + h / 2, people, segment.parameters)
        expected = {
            name: jnp.maximum(h, 0) * jnp.maximum(dense(flow.rate, system.shape * (1 + flow.matrix)), 0)
            for name, flow in flows.items()
        }
        for name, intensity in self.noise:
            shape = jnp.where(h > 0, h, 1) / intensity**2
            expected[name] *= jax.random.gamma(next(keys), shape, expected[name].shape) / shape

        moved = {
            name: jax.random.poisson(next(keys), expected[name]).astype(float)
            for name, flow in flows.items()
            if flow.source is None
        }
        for compartment, count in people.items():
            leaving = {name: expected[name] for name, flow in flows.items() if flow.source == compartment}
            moved |= _share_out(next(keys), count, leaving)
        drawn = {name: replace(flow, rate=moved[name]) for name, flow in flows.items()}
        return y + _change(equations, drawn), jax.random.key_data(following)


def _checked(equations: Equations, state: State) -> ModelEquations:
    assert isinstance(equations, ModelEquations) and not equations.tangent
    assert state.key is not None and state.depth is None
    model, not_people = equations.system.model, equations.system.structure.not_people
    if model.delay is not None:
        raise InputError(f"Model {model.name!r} has a fixed delay, which cannot be stepped by chance. Use stages.")
    if not_people:
        raise InputError(f"Model {model.name!r}: {not_people[0]} is not people, so it cannot be stepped by chance.")
    return equations


def _share_out(key: PRNGKeyArray, count: PerGroup, expected: Mapping[str, Array]) -> dict[str, Array]:
    """Draw how many of a compartment take each of its flows, given each flow's rate times the step."""
    if not expected:
        return {}
    # A flow to any group is as many ways out as there are groups.
    ways = {name: rate.T if rate.ndim > count.ndim else rate[None] for name, rate in expected.items()}
    weights = jnp.concatenate(list(ways.values()))
    remaining_weights = jnp.cumsum(weights[::-1], axis=0)[::-1]
    first, second = jax.random.split(key)
    leavers = jax.random.binomial(first, count, -jnp.expm1(-remaining_weights[0] / jnp.maximum(count, 1)))

    def draw(left: PerGroup, way: tuple[PRNGKeyArray, PerGroup]) -> tuple[PerGroup, PerGroup]:
        taken = jax.random.binomial(way[0], left, way[1])
        return left - taken, taken

    shares = jnp.where(weights > 0, weights / jnp.where(weights > 0, remaining_weights, 1), 0)
    _, taken = lax.scan(draw, leavers, (jax.random.split(second, len(weights)), jnp.minimum(shares, 1)))
    moved, row = {}, 0
    for name, way in ways.items():
        part = taken[row : (row := row + len(way))]
        moved[name] = part.T if expected[name].ndim > count.ndim else part[0]
    return moved


def _lane_jump(
    equations: ModelEquations, y: _LaneRows, key: _KeyData, moves: tuple[Move, ...]
) -> tuple[_LaneRows, _KeyData]:
    system, keys = equations.system, _keys(key)
    following = next(keys)
    people, totals = system.unpack(y), system.unpack(y[system.size :], equations.counted)
    for transfer, move in zip(system.transfers, moves, strict=True):
        names = [transfer.source] if transfer.action == "move" else system.population_of(transfer.source)
        taken = {name: jax.random.binomial(next(keys), people[name], move.share) for name in names}
        people = system.transferred(people, transfer, taken)
        if transfer.name in totals:
            totals[transfer.name] += sum(taken.values())
    return system.pack([*people.values(), *totals.values()]), jax.random.key_data(following)


def _change(equations: ModelEquations, moved: Mapping[str, Flow]) -> _LaneRows:
    """Return the change in every row, given as the rate of each flow the people whom it moved."""
    system = equations.system
    totals = [system.rate(moved[name]) if name in moved else jnp.zeros(system.shape) for name in equations.counted]
    return system.pack(balance(moved.values(), system.model.compartments, system.shape) + totals)


def _key_of_seed(seed: int) -> PRNGKeyArray:
    return jax.random.key(seed, impl="threefry2x32")


def _keys(data: _KeyData) -> Iterator[PRNGKeyArray]:
    key, number = jax.random.wrap_key_data(data, impl="threefry2x32"), 0
    while True:
        yield jax.random.fold_in(key, number := number + 1)
