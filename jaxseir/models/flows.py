"""Flows between compartments, and the rates of change that they add up to."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxseir.arrays import PerGroup
from jaxseir.errors import suggest
from jaxseir.xla import Zero

#: What a model's function computes with: an array, a plain number, or a `Zero` for a parameter that is 0.
Operand: TypeAlias = Any
#: The name under which the time lies among the parameters of a vector field that reads it.
TIME = "time"


@dataclass(frozen=True)
class Flow:
    """A movement of people from one compartment to another.

    Attributes:
        source: The compartment that people leave. None is the outside, as for births.
        target: The compartment that people enter. None is the outside, as for deaths.
        rate: How many people move in a year. It is a total, and not a rate for each person.
        doses: Whether the flow is vaccination. Its doses count as offered to everyone alike, immune or not.
        shift: With groups, how many groups further on people arrive, such as 1 for ageing. Past the last group they
            leave the model.
        matrix: With groups, whether `rate[i, j]` people a year move from group i to group j.
        infection: Whether r0 counts the flow as a generation of infection. By default it does if it enters an infected
            compartment from anywhere else. Give False for such a flow as shedding into water.
        given: For vaccination, how many doses are given a year, if they are not offered to everyone alike.
    """

    source: str | None
    target: str | None
    rate: Operand
    _: KW_ONLY
    doses: bool = False
    shift: int = 0
    matrix: bool = False
    infection: bool | None = None
    given: Operand = None


@dataclass(frozen=True, kw_only=True)
class PlacedFlow(Flow):
    """A flow in each of so many `places`, whose rows lie end to end. A matrix has the columns of one place."""

    places: int


class Values(dict[str, Operand]):
    """The compartments or the parameters that a model's function is given. `y["S"]` and `y.S` are the same."""

    def __getattr__(self, name: str) -> Operand:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> Operand:
        raise KeyError(f"{name!r} is not declared. {suggest(name, self)}")


def balance(flows: Iterable[Flow], names: Sequence[str], shape: tuple[int, ...]) -> list[PerGroup]:
    """Return the rate at which `flows` change each of the named compartments."""
    change: dict[str | None, Operand] = dict.fromkeys(names, Zero())
    for flow in flows:
        if isinstance(flow.rate, Zero):
            continue
        if flow.source in names:
            change[flow.source] = change[flow.source] - departures(flow)
        if flow.target in names:
            change[flow.target] = change[flow.target] + arrivals(flow)
    return [dense(value, shape) for value in change.values()]


def departures(flow: Flow) -> Operand:
    """Return a flow's rate by the group that people leave."""
    return jnp.sum(flow.rate, axis=1) if flow.matrix and not isinstance(flow.rate, Zero) else flow.rate


def arrivals(flow: Flow) -> Operand:
    """Return a flow's rate by the group in which people arrive."""
    if not (flow.matrix or flow.shift):
        return flow.rate
    if isinstance(flow, PlacedFlow):
        by_place = flow.rate.reshape(flow.places, -1, *flow.rate.shape[1:])
        return jax.vmap(lambda rate: arrivals(Flow(None, None, rate, shift=flow.shift, matrix=flow.matrix)))(
            by_place
        ).ravel()
    if flow.matrix:
        return jnp.sum(flow.rate, axis=0)
    groups = len(flow.rate)
    nobody = jnp.zeros(min(abs(flow.shift), groups))
    kept = groups - len(nobody)
    return jnp.concatenate([nobody, flow.rate[:kept]] if flow.shift > 0 else [flow.rate[groups - kept :], nobody])


def shape_of_rate(flow: Flow, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a flow's rate, given that of a compartment."""
    places = flow.places if isinstance(flow, PlacedFlow) else 1
    return (*shape, shape[0] // places) if flow.matrix else shape


def dense(value: Operand, shape: tuple[int, ...]) -> Array:
    """Return a rate as an array of a compartment's shape."""
    return jnp.zeros(shape) if isinstance(value, Zero) else jnp.broadcast_to(value, shape)
