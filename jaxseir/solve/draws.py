"""The random part of a step: how many people take each flow, given how many are expected to.

Each lane has a random stream of its own, so its draws depend on nothing but the seed and its number.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt64

from jaxseir.arrays import Block, LaneMask, PerLane
from jaxseir.numerics import quantiles, streams
from jaxseir.xla import tuned_for_gpu

#: The position that each lane has reached in its stream.
Keys = UInt64[Array, " lane"]
#: One flow in all lanes. That of a matrix has the group of arrival as its second axis.
PerFlow = Float[Array, "*group lane"]


def lane_keys(seed: Int[Array, ""], series: Int[Array, ""] | int, runs: Int[Array, " lane"]) -> Keys:
    """Return the `State.key` of the numbered runs. Each numbered `series` of runs is independent of the others."""
    key = streams.word(jnp.asarray(seed, jnp.uint64))
    for number in (series, runs):
        key = streams.word(streams.ahead(key, number + 1))
    return key


class Stream:
    """Draws from each lane's position onward. Each call takes numbers that no earlier call had."""

    def __init__(self, keys: Keys) -> None:
        self._keys, self._taken = keys, 0

    def after(self, drew: LaneMask | bool = True) -> Keys:
        """Return the positions past all that was taken. A lane that only waits for its neighbours must stay put."""
        return jnp.where(drew, streams.ahead(self._keys, self._taken), self._keys)

    def tails(self, *shape: int) -> quantiles.Tail:
        """Return uniform numbers of this shape in each lane, as the quantile functions take them."""
        first, self._taken = self._taken, self._taken + math.prod(shape)
        return streams.tail(streams.ahead(self._keys, np.arange(first, self._taken).reshape(*shape, 1)))

    def uniform(self) -> PerLane:
        """Return a number between 0 and 1 in each lane."""
        return 0.5 + (1 - 2.0**-24) * self.tails().astype(float)

    def gamma(self, shape: Float[Array, " lane"], size: Sequence[int]) -> Float[Array, "*any lane"]:
        """Return gamma variables of mean 1 and variance 1 / `shape`, in an array of this `size` for each lane."""
        return quantiles.gamma(list(self.tails(quantiles.GAMMA_UNIFORMS, *size)), shape).astype(float)

    def binomials(self, asked: Sequence[tuple[PerFlow, PerFlow]], *, hazards: bool = False) -> list[PerFlow]:
        """Draw a binomial variable for each pair of trials and chances. All are one array, which compiles once.

        With `hazards`, the second of each pair is x, for a chance of 1 - exp(-x).
        """
        if not asked:
            return []
        width = len(self._keys)
        shapes = [(*np.broadcast_shapes(*map(jnp.shape, pair), (1,))[:-1], width) for pair in asked]
        trials, chances = (
            jnp.concatenate(
                [jnp.broadcast_to(a, shape).reshape(-1, width) for a, shape in zip(side, shapes, strict=True)]
            )
            for side in zip(*asked, strict=True)
        )
        drawn = quantiles.binomial(self.tails(len(trials)), trials, chances, hazard=hazards, by_row=not tuned_for_gpu())
        ends = list(itertools.accumulate(math.prod(shape[:-1]) for shape in shapes))
        return [part.reshape(shape) for part, shape in zip(jnp.split(drawn, ends[:-1]), shapes, strict=True)]


class _Leavers(NamedTuple):
    """So many people, who are still to be shared among these flows."""

    flows: list[str]
    people: Block


def euler_multinomial(
    stream: Stream, people: Mapping[str, Block], sources: Mapping[str, str | None], expected: Mapping[str, PerFlow]
) -> dict[str, PerFlow]:
    """Draw the people who take each flow in one step. `expected` is each flow's rate times the step.

    The leavers of each compartment are drawn first. They are then split between two halves of its flows, and again
    within each half, which is a multinomial draw in as few rounds as can be.
    """
    rank = next(iter(people.values())).ndim
    weights = {name: rate.sum(axis=1) if rate.ndim > rank else rate for name, rate in expected.items()}

    def weight(names: Sequence[str]) -> Block:
        return functools.reduce(jnp.add, (weights[name] for name in names))

    entering = [name for name in expected if sources[name] is None]
    exits = {each: names for each in people if (names := [name for name in expected if sources[name] == each])}
    asked = [(jnp.asarray(quantiles.ENDLESS_TRIALS), expected[name] / quantiles.ENDLESS_TRIALS) for name in entering]
    asked += [(people[each], weight(names) / jnp.maximum(people[each], 1)) for each, names in exits.items()]
    drawn = stream.binomials(asked, hazards=True)
    moved = dict(zip(entering, drawn, strict=False))
    groups = list(map(_Leavers, exits.values(), drawn[len(entering) :]))
    while groups:
        for (name,), count in (each for each in groups if len(each.flows) == 1):
            moved[name] = _destinations(stream, count, expected[name]) if expected[name].ndim > rank else count
        halves = [(count, flows[: len(flows) // 2], flows[len(flows) // 2 :]) for flows, count in groups if flows[1:]]
        drawn = stream.binomials([(count, _share(weight(other), weight(one))) for count, one, other in halves])
        groups = [
            part
            for (count, one, other), taken in zip(halves, drawn, strict=True)
            for part in (_Leavers(one, count - taken), _Leavers(other, taken))
        ]
    return moved


def _destinations(
    stream: Stream, count: Block, weights: Float[Array, "group to lane"]
) -> Float[Array, "group to lane"]:
    """Share those who leave each group among the groups that they go to, by halving as above."""
    groups, width = len(weights), weights.shape[-1]
    rounds = (groups - 1).bit_length()
    padded, counts = jnp.pad(weights, ((0, 0), (0, 2**rounds - groups), (0, 0))), count[:, None]
    for done in range(rounds):
        halves = padded.reshape(groups, 2**done, 2, -1, width).sum(axis=3)
        (taken,) = stream.binomials([(counts, _share(halves[:, :, 1], halves[:, :, 0]))])
        counts = jnp.stack([counts - taken, taken], axis=2).reshape(groups, -1, taken.shape[-1])
    return counts[:, :groups]


def _share(part: Block, rest: Block) -> Block:
    return part / jnp.where(part > 0, part + rest, 1)
