"""A scenario that has been carried on to a later time, such as the end of the data that it was fitted to."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxseir.arrays import Value
from jaxseir.dates import describe_time
from jaxseir.errors import InputError
from jaxseir.models.cohorts import Record
from jaxseir.models.model import Model
from jaxseir.models.survey import generic_point, rates
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import remaining
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.cohorts import record_at
from jaxseir.scenario.data import Origin, pinned, replaced, tables
from jaxseir.scenario.limits import check_motion
from jaxseir.scenario.scenario import with_events, with_past
from jaxseir.solve.batches import run_together
from jaxseir.system.lean import without_settings
from jaxseir.system.system import System
from jaxseir.units import TIE

#: The relative error of the run that leads to a later state.
_TOLERANCE = 1e-6


def advanced(scenarios: Sequence[Scenario], start: float | None, place: str) -> list[Scenario]:
    """Run scenarios that differ only in their values until `start`, and have them begin there. `place` names it."""
    first, system = scenarios[0], System.of(scenarios[0])
    if start is None or abs(years := start - first.start) <= TIE:
        return list(map(with_past, scenarios))
    if years < 0:
        raise InputError(
            f"{place} = {describe_time(start)} is before the initial state, on {describe_time(first.start)}. Give that "
            "time or a later one."
        )
    first.model.memory.refuse(f"one state is not enough to go on from. Leave out {place}.")
    check_tables(first, years)
    check_motion(first, years)
    counted, lean = system.infection_flows, list(map(without_settings, scenarios))
    runs = run_together(lean, np.array([years]), counted, _TOLERANCE if counted else None)
    return [
        after_history(at_state(each, start, {k: v[0] for k, v in run.compartments.items()}, None), start)
        for each, run in zip(scenarios, runs, strict=True)
    ]


def at_state(scenario: Scenario, time: float, state: Mapping[str, Value], record: Record | None) -> Scenario:
    """Return a scenario that starts from a whole state that a run has reached, with that or else its own record.

    Where no rate reads the population, that becomes the people who are there, so that doses are counted for them.
    """
    system, parameters = System.of(scenario), scenario.parameters
    if len(system.structure.populations) == 1 and not _reads_population(scenario.model, scenario.shape):
        parameters = parameters | {"population": np.asarray(sum(state[name] for name in system.hosts))}
    begun = {"start": time, "initial": {name: np.asarray(value) for name, value in state.items()}, "exact_start": True}
    record, origin = record or record_at(scenario, time), Origin(scenario.origin.R0)
    return replaced(scenario, **begun, parameters=parameters, record=record, origin=origin)


def after_history(scenario: Scenario, start: float) -> Scenario:
    """Return a scenario as it is from `start` on, but for its compartments."""
    campaigns = [later for campaign in scenario.campaigns if (later := remaining(campaign, start))]
    today = with_events(with_past(replaced(scenario, start=start)), scenario.pulse, campaigns)
    # A table that has ended is a constant from now on, and so no longer stands in the way of a periodic analysis.
    ended = {name: table for name, table in tables(today).items() if table.times[-1] <= start}
    held = pinned(today).set({name: table.scale * table.values[-1] for name, table in ended.items()})
    return replaced(held, origin=Origin(scenario.origin.R0))


@functools.lru_cache(16)
def _reads_population(model: Model, shape: tuple[int, ...]) -> bool:
    y, p = generic_point(model, shape)
    before, after = (rates(model, y, p | {"population": p["population"] * factor}) for factor in (1, 1.5))
    return model.as_field is not None or not all(np.array_equal(before[name], after[name]) for name in before)
