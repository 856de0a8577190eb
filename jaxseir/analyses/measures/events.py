"""How much of a scenario's vaccination comes in pulses and rounds of campaigns."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import Scalar, Value, along_rows
from jaxseir.events import MassDosing
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import all_events
from jaxseir.units import TIE


def rounds_a_year(scenario: Scenario, horizon: float | None = None) -> Scalar | float:
    """Count the rounds a year that reach anyone, over a `horizon` from the start or in the long run."""
    rounds = _rounds(scenario, horizon)
    return sum((jnp.any(dosed.reshape(len(dosed), -1) > 0, axis=1) @ often for dosed, often in rounds), 0.0)


def effort_of_rounds(scenario: Scenario, shares: Value, horizon: float | None = None) -> Scalar | float:
    """Return what the rounds add to the mean vaccination rate, over groups that have these `shares` of the people.

    A round that reaches the fraction f is the limit of a short campaign, whose rate adds up to -log(1 - f).
    """
    rates = (
        -jnp.log1p(-jnp.minimum(dosed, 1 - 1e-15)) * shares[None] * along_rows(often, dosed)
        for dosed, often in _rounds(scenario, horizon)
    )
    return sum(map(jnp.sum, rates), 0.0)


def _rounds(scenario: Scenario, horizon: float | None) -> Iterator[tuple[Value, Float[Array, " round"]]]:
    """Yield for each pulse and campaign the share whom each round reaches, and how often a year it happens."""
    for event in all_events(scenario):
        if not isinstance(event, MassDosing):
            continue
        first = event.jump_series().first
        if horizon is None:
            yield event.dosed(), jnp.ones(len(first)) * (0.0 if event.period is None else 1 / event.period)
            continue
        since = jnp.array([[scenario.start], [scenario.start + horizon]]) - TIE - first
        before, by_the_end = (
            1.0 * (since > 0) if event.period is None else jnp.maximum(jnp.ceil(since / event.period), 0)
        )
        yield event.dosed(), (by_the_end - before) / horizon
