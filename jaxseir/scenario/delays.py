"""What a scenario must satisfy if its model has a fixed delay. Traced values are passed over."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError
from jaxseir.models.structure import structure
from jaxseir.models.survey import rates
from jaxseir.scenario.data import ScenarioData, by_row
from jaxseir.scenario.initial import completed
from jaxseir.scenario.reading import value_at
from jaxseir.scenario.timing import power_of_two
from jaxseir.schedules import Periodic, Schedule, Table
from jaxseir.units import check_time


def delay_scale(scenario: ScenarioData, before: float = 2.0**-6) -> float:
    """Check the delay, and return its scale. A traced one keeps the scale it had `before`, by default about a week."""
    if (name := scenario.model.memory.by) is None:
        return 0.0
    if np.ndim(delay := scenario.parameters[name]):
        raise InputError(
            f"{name} differs between groups or places, but it is a fixed delay, at whose echoes all their steps are "
            "cut. Give one value."
        )
    check_time(delay, name)
    return before if traced(delay) else power_of_two(float(delay))


def check_history(scenario: ScenarioData) -> None:
    """Refuse a start that leaves too few people for those who are already waiting out the delay."""
    model, memory = scenario.model, scenario.model.memory
    if memory.flow is None or traced((scenario.parameters, scenario.initial)):
        return
    delay, state = float(memory.length(scenario.parameters)), completed(scenario)
    with jax.ensure_compile_time_eval():
        p = {k: v(scenario.start - delay / 2) if isinstance(v, Schedule) else v for k, v in scenario.parameters.items()}
        survival = np.exp(-delay * by_row(scenario, memory.loss_rate(p)) / 2)
        waiting, left = (
            np.ravel(delay * rates(model, state, p)[memory.flow] * survival),
            np.ravel(state[model.remainder]),
        )
    for row in np.flatnonzero(waiting > 1.001 * left):
        raise InputError(
            f"The initial state's history puts about {waiting[row]:,.0f} people in the delay, but [initial] leaves "
            f"only {left[row]:,.0f} of the population for them. Lower initial.{model.susceptible}."
        )


def doubts_about_delay(scenario: ScenarioData, state: dict[str, Value], p: dict[str, Value]) -> Iterator[str]:
    """Warn if survival through the delay is not what it is taken for, at a `state` in which nothing is empty."""
    model, memory, found = scenario.model, scenario.model.memory, structure(scenario.model, scenario.shape)
    if (waiting := found.waiting) is None:
        return
    delay, loss = float(memory.length(p)), memory.loss_rate(p)
    if (error := _change_of_loss(scenario, delay) * delay) > 1e-3:
        yield (
            f"{memory.loss} changes within one delay, but survival through the delay uses its present value. "
            f"That survival may be wrong by {error:.2%}."
        )
    flowing = rates(model, state, p, delayed := state[waiting] / delay)
    leaving = sum(rate for name, rate in flowing.items() if found.flows[name].source == waiting)
    if not np.allclose(leaving, delayed * np.exp(-loss * delay) + loss * state[waiting], rtol=1e-9, atol=0):
        yield (
            f"Model {model.name!r}: the flows out of {waiting} do not add up to y.matured plus the delay's loss rate "
            f"times {waiting}, so people are lost or counted twice. Name that rate as Delay(..., loss=), and give both "
            "flows."
        )


def _change_of_loss(scenario: ScenarioData, delay: float) -> float:
    """Return the most that the rate of leaving early changes within one delay."""
    name = scenario.model.memory.loss
    loss = None if name is None else value_at(scenario, name)
    if isinstance(loss, Table):
        return np.max(np.abs(np.diff(loss.scale * loss.values, axis=0)), initial=0)
    if not isinstance(loss, Periodic):
        return 0.0
    with jax.ensure_compile_time_eval():
        times = scenario.start + np.linspace(0, float(loss.period or 1), 400)
        return np.max(np.abs(loss(times) - loss(times - delay)))
