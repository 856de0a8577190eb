"""A change to a scenario, with all that depends on it worked out again: beta from R0, and the state from the past.

A value is either a fact or a decision. A fact has always held, so it changes the past too. A decision acts from the
start. To `Scenario.set`, vaccination is a decision and all else is a fact. To a fit, and in a stated range, every value
is a fact. Options to compare and plans to design are all decisions, and are made on a scenario that is `pinned`.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import numpy as np

from jaxseir.analyses.thresholds.basic import basic_reproduction_number, factor_for, levels_of_beta
from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError
from jaxseir.models.model import Model
from jaxseir.models.places import AWAY
from jaxseir.models.survey import generic_point, rates, survey
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import Origin, pinned, replaced
from jaxseir.scenario.paths import ScenarioPath, laid_out, names_R0, path_of_R0, with_element
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Given, Schedule
from jaxseir.units import check_range, quantity

_HIGHEST_R0 = 10_000


def changed(
    scenario: Scenario, changes: Mapping[str, Given], *, vaccination_too: bool = False, is_stale: bool = False
) -> Scenario:
    """Do the work of `Scenario.set`. With `vaccination_too`, a change to that has always held as well."""
    paths = _resolved(scenario, changes)
    of_start = {text: changes[text] for text, path in paths.items() if path.is_initial}
    if (history := scenario.origin.history) is None:
        return with_values(scenario, changes)
    others = {text: value for text, value in changes.items() if text not in of_start}
    result = with_values(scenario, others, vaccination_too=vaccination_too)
    if (later := result.origin.history) is not None and (is_stale or later is not history):
        result = later.worked_out(result)
    # A state that has been typed over no longer follows from anything.
    return replaced(pinned(result).set(of_start), origin=Origin(result.origin.R0)) if of_start else result


def assumed(scenario: Scenario, changes: Mapping[str, Given], of_past: Mapping[str, Given] | None = None) -> Scenario:
    """Return a scenario in which some values have always been others. Its history alone has the changes `of_past`."""
    if of_past and (history := scenario.origin.history) is not None:
        history = dataclasses.replace(history, scenario=history.scenario.set(of_past))
        scenario = replaced(scenario, origin=Origin(scenario.origin.R0, history))
    return changed(scenario, changes, vaccination_too=True, is_stale=bool(of_past))


def decided(scenario: Scenario, changes: Mapping[str, Given]) -> Scenario:
    """Return a scenario in which some values change at the start, and beta stays. With R0 among them they are facts."""
    return pinned((scenario if any(names_R0(scenario, text) for text in changes) else pinned(scenario)).set(changes))


def R0_of(scenario: Scenario) -> Value:
    """Return the R0 that a scenario was given, or else the one that its beta leads to."""
    return basic_reproduction_number(scenario) if scenario.origin.R0 is None else scenario.origin.R0


def with_values(scenario: Scenario, changes: Mapping[str, Given], *, vaccination_too: bool = True) -> Scenario:
    """Return a scenario with new values and the beta that goes with them. Its history has them, but is not yet run."""
    paths, history = _resolved(scenario, changes), scenario.origin.history
    given: list[Value] = []
    for text, path in ((text, path) for text, path in paths.items() if path.is_R0):
        read = read_R0(changes[text], text, len(scenario.places) if path.place is None else 0)
        if path.place is not None:
            read = with_element(*laid_out(scenario, path, given[-1] if given else R0_of(scenario)), read)
        given.append(read)
    changes = {text: value for text, value in changes.items() if not names_R0(scenario, text)}
    is_released = any(_is_level(scenario, path) for path in paths.values())
    number = given[-1] if given else None if is_released else scenario.origin.R0
    result = pinned(scenario)
    if history is not None and any(path.head == "population" for path in paths.values()):
        # The state that is about to be replaced might not fit the new population.
        result = replaced(result, initial={name: 0 * count for name, count in result.initial.items()})
    result = result.set(changes)
    facts = {
        text: changes[text]
        for text, path in paths.items()
        if text in changes and is_in_history(scenario, path) and (vaccination_too or not _vaccinates(scenario, path))
    }
    past = None if history is None else history.scenario.set(facts) if facts else history.scenario
    if number is not None and (given or any(_bears_on_R0(scenario, path) for path in paths.values())):
        factor = factor_for(result, number)
        result, past = _scaled(result, factor), past and _scaled(past, factor)
    if history is not None and past is not None and past is not history.scenario:
        varies = past.periodic or any(paths[text].head in scenario.model.import_parameters for text in facts)
        history = dataclasses.replace(history, scenario=past, equilibrium=None if varies else history.equilibrium)
    return replaced(result, origin=Origin(number, history))


def held(scenario: Scenario, paths: Iterable[str]) -> dict[str, Value]:
    """Return the change that keeps a scenario's R0 while some PATHs vary, for a kernel that has no origin to ask."""
    places = [resolve(scenario, path) for path in paths]
    if scenario.origin.R0 is None or any(path.is_R0 or _is_level(scenario, path) for path in places):
        return {}
    return {path_of_R0(scenario): scenario.origin.R0} if any(_bears_on_R0(scenario, path) for path in places) else {}


def is_in_history(scenario: Scenario, path: ScenarioPath) -> bool:
    """Return whether the initial state depends on a PATH. The campaigns and the tables of the past are as they were."""
    if (history := scenario.origin.history) is None or path.is_R0:
        return history is not None
    then, now = (each.parameters.get(path.head) for each in (history.scenario, scenario))
    return path.head in scenario.model.parameters and isinstance(then, Schedule) == isinstance(now, Schedule)


def read_R0(value: Given, place: str, places: int = 0) -> Value:
    """Read and check a basic reproduction number, which may be one for each of some `places`."""
    number = quantity(value, "number", place)
    if number.shape not in ((), (places or None,)) or not (traced(number) or np.all(number > 0)):
        raise InputError(f"{place} = {number.tolist()}. Give one number above 0.")
    check_range(number, place, 0, _HIGHEST_R0, "cases", "Give the cases that one case causes, such as 14.")
    return number


def moves_R0(scenario: Scenario, changes: Mapping[str, Given]) -> bool:
    """Return whether a decision may change the R0 that a scenario was given, without saying so."""
    return scenario.origin.R0 is not None and bool(
        held(scenario, (path.text for path in _resolved(scenario, changes).values()))
    )


def _resolved(scenario: Scenario, changes: Mapping[str, Given]) -> dict[str, ScenarioPath]:
    """Resolve each PATH of a parameter or of the initial state. One may lead into a schedule that another gives."""
    found: dict[str, ScenarioPath] = {}
    for text in changes:
        head = str(text).removeprefix("parameters.").replace("[", ".").partition(".")[0]
        if head == "initial" or head in scenario.model.parameters or names_R0(scenario, text):
            is_within = any(each.whole == head and each.place is None for each in found.values())
            found[text] = resolve(scenario, head if is_within and not names_R0(scenario, text) else text)
        elif scenario.places and str(text).startswith(AWAY):
            found[text] = resolve(scenario, text)
    return found


def _scaled(scenario: Scenario, factor: Value) -> Scenario:
    def scaled(path: str) -> Value:
        level, placed = value_at(scenario, path), scenario.model.placed
        if placed is None:
            return level * factor
        by_place = factor.reshape(-1, *(1,) * placed.axes_in_one_place("beta"))
        if path.endswith(".values"):  # Its first axis is that of time.
            level = level.reshape(len(level), *(1,) * (1 + by_place.ndim - level.ndim), *level.shape[1:])
            return level * by_place[None]
        return placed.spread("beta", level) * by_place

    return scenario.set({path: scaled(path) for path in levels_of_beta(scenario)})


def _is_level(scenario: Scenario, path: ScenarioPath) -> bool:
    """Return whether a PATH sets how high beta is, and so takes the place of R0."""
    if path.head != "beta" or path.is_R0 or scenario.origin.R0 is None:
        return False
    return path.key is None or path.whole in levels_of_beta(scenario)


def _bears_on_R0(scenario: Scenario, path: ScenarioPath) -> bool:
    """Return False if R0 is known not to depend on a PATH."""
    model = scenario.model
    if (
        path.head not in model.in_one_place().parameters
        or path.head in model.import_parameters
        or _vaccinates(scenario, path)
    ):
        return False
    return path.key in (None, "mean") or "mean" not in getattr(scenario.parameters[path.head], "fields", ())


def _vaccinates(scenario: Scenario, path: ScenarioPath) -> bool:
    return path.head in _vaccination(scenario.model.in_one_place(), (len(scenario.groups),) if scenario.groups else ())


@functools.lru_cache(16)
def _vaccination(model: Model, shape: tuple[int, ...]) -> frozenset[str]:
    """Name the parameters that leave fewer people susceptible as they rise, and do nothing to the infected."""
    flows, (y, p) = survey(model, shape).flows, generic_point(model, shape)
    before, found = rates(model, y, p), {*(model.cohorts.vaccination if model.cohorts else ()), model.unreached or ""}
    for name in model.parameters.keys() - {"population", *model.import_parameters}:
        after = rates(model, y, p | {name: p[name] * 1.001})
        moved = {key: flow for key, flow in flows.items() if not np.array_equal(after[key], before[key])}
        gain = sum(
            ((flow.target in model.susceptibles) - (flow.source in model.susceptibles))
            * np.sum(after[key] - before[key])
            for key, flow in moved.items()
        )
        if gain < 0 and not any({flow.source, flow.target} & set(model.infected) for flow in moved.values()):
            found.add(name)
    return frozenset(found)
