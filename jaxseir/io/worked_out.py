"""The values that a scenario file may leave to be worked out: beta from R0, and the initial state."""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxseir.errors import InputError
from jaxseir.models.model import Model
from jaxseir.models.places import Places
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import campaigns_value
from jaxseir.scenario.cohorts import RECORD
from jaxseir.scenario.data import replaced
from jaxseir.scenario.paths import path_of_R0
from jaxseir.scenario.scenario import with_events, with_past
from jaxseir.schedules import Given
from jaxseir.units import calendar_time

_ORIGINS = ("endemic", "history")


class Wanted(NamedTuple):
    """A file's R0, where its initial state is to come `from`, and its start, each if it has one."""

    basic_reproduction_number: np.ndarray | float | None
    origin: str | None
    start: float | None

    @classmethod
    def taken_from(cls, model: Model, document: dict[str, Given]) -> "Wanted":
        """Take these keys out of a document, and leave in it values that will do until they are worked out."""
        parameters, initial = document.setdefault("parameters", {}), document.setdefault("initial", {})
        number = None
        for key in {"R0", "r0"}.intersection(parameters).difference(model.parameters):
            from jaxseir.analyses.origin import read_R0

            number = float(read_R0(parameters.pop(key), key))
            parameters["beta"] = _relative_beta(model, parameters.get("beta"), key)
        origin = None if "from" in model.compartments else initial.pop("from", None)
        if origin not in (None, *_ORIGINS):
            raise InputError(f'initial.from = {origin!r}. Give "endemic" or "history".')
        if origin == "history" and "start" not in document:
            raise InputError('initial.from = "history" needs start, the date at which the history ends. Add it.')
        start = calendar_time(document["start"], "start") if "start" in document else None
        return cls(number, origin, start)

    def first_time(self, model: Model, campaigns: Given, groups: list[str], places: Places | None) -> float | None:
        """Return the start that the scenario has until its history, which may hold campaigns, has been run."""
        if self.origin != "history" or self.start is None:
            return self.start
        if places:
            from jaxseir.models.placed import in_places

            model = in_places(model, (len(groups),) if groups else (), places)
        past = campaigns_value(campaigns or (), model, tuple(groups))
        return float(min([self.start, *(np.min(campaign.times) for campaign in past)]))

    def with_beta(self, scenario: Scenario) -> Scenario:
        """Return the scenario with the beta that gives its R0."""
        if self.basic_reproduction_number is None:
            return scenario
        today = replaced(with_events(scenario, None, ()), start=self.start or scenario.start)
        today = today.set({path_of_R0(scenario): self.basic_reproduction_number})
        return replaced(scenario.set({"beta": today.get("beta")}), origin=today.origin)

    def with_initial_state(self, scenario: Scenario, meanwhile: Callable[[Scenario], object] | None) -> Scenario:
        """Return the scenario with its initial state worked out. `meanwhile` is first given it without that state."""
        if self.origin is None:
            return scenario
        from jaxseir.analyses.simulate.start import from_endemic_state, from_history
        from jaxseir.analyses.today import after_history
        from jaxseir.system.system import System

        own = System.of(scenario).population_of(scenario.model.susceptible)
        for name in own:
            if np.any(scenario.initial.get(name, 0)) or (name == scenario.model.remainder and name in scenario.initial):
                raise InputError(f"initial.{name} is given, but initial.from works it out. Remove one of the two.")
        if scenario.record is not None:
            raise InputError(f"initial.{RECORD} is given, but initial.from works it out. Remove one of the two.")
        if meanwhile is not None:
            with contextlib.suppress(InputError):  # It only does early what would be done, and refused, later.
                meanwhile(
                    after_history(scenario, self.start or 0.0) if self.origin == "history" else with_past(scenario)
                )
        return from_history(scenario, self.start or 0.0) if self.origin == "history" else from_endemic_state(scenario)


def _relative_beta(model: Model, beta: Given, key: str) -> Given:
    """Return a beta that has the shape of the one given, which must leave its level open."""
    if "beta" not in model.parameters:
        raise InputError(f"{key} takes the place of beta, which model {model.name!r} does not have. Remove it.")
    level = beta.get("mean") if isinstance(beta, Mapping) else beta
    if level is not None and not isinstance(level, list | Mapping):
        name = "beta.mean" if isinstance(beta, Mapping) else "beta"
        raise InputError(f"{key} and {name} = {level!r} both set how fast infection spreads. Remove one.")
    if isinstance(beta, Mapping) and beta.get("kind") in ("cosine", "term_time"):
        return {"mean": 1.0, **beta}
    return 1.0 if beta is None else beta
