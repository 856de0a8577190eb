"""The clocks and the events of a scenario whose model was read from an XPPAUT or SBML file, and its checks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import Scalar, Value, traced
from jaxseir.errors import InputError, warn
from jaxseir.events import Event, Shares
from jaxseir.models.flows import TIME, Operand
from jaxseir.models.imported import Imported, Jumps, Occasion, computed, switch_name
from jaxseir.models.model import Model
from jaxseir.models.transfers import Transfer
from jaxseir.schedules import JumpSeries, Schedule
from jaxseir.schedules.imported import Clock, Switch
from jaxseir.units import LONGEST, SHORTEST_SPAN, check_range

Parameters = Mapping[str, Operand]


def _forcing_name(number: int) -> str:
    return f"forcing {number + 1} of the model file" if number else "the forcing of the model file"


def _event_name(number: int) -> str:
    return f"occasion {number}"


def _switch(jumps: Jumps, parameters: Parameters) -> Switch:
    times = computed(jumps.times, parameters)
    period = None if jumps.forcing is None else times.pop()[...]
    xp = jnp if traced(times) else np
    first = xp.array(times, float)  # A jump that never comes is put where no run reaches.
    return Switch(xp.clip(xp.where(xp.isnan(first), np.inf, first), -2 * LONGEST, 2 * LONGEST), period)


def forcings(imported: Imported, parameters: Parameters) -> dict[str, Clock]:
    """Return an item with the period of each forcing."""
    return {_forcing_name(i): Clock(computed(each, parameters)[0][...]) for i, each in enumerate(imported.forcings)}


def clocks(imported: Imported, parameters: Parameters) -> dict[str, Clock | Switch]:
    """Return the schedules of the time itself, and of the time that each switch reads."""
    return {TIME: Clock()} | {switch_name(i): _switch(each, parameters) for i, each in enumerate(imported.switches)}


def with_own_cycles(imported: Imported, cycles: Mapping[str, int]) -> dict[str, int]:
    """Add to the `cycles` of each forcing those of the switches and the events that repeat with it."""
    named = {switch_name(i): jumps for i, jumps in enumerate(imported.switches)}
    named |= {_event_name(i): each.jumps for i, each in enumerate(imported.events)}
    own = {k: v.cycles * cycles[_forcing_name(v.forcing)] for k, v in named.items() if v.forcing is not None}
    return {**cycles, **own}


@dataclass(frozen=True, eq=False)
class ImportedEvent(Event):
    occasion: Occasion

    @property
    def period(self) -> Value | None:
        return _switch(self.occasion.jumps, self.parameters).period

    @property
    def transfers(self) -> tuple[Transfer, ...]:
        return self.occasion.transfers

    def jump_series(self) -> JumpSeries:
        return _switch(self.occasion.jumps, self.parameters).jump_series()

    def own_shares(self, t: Scalar) -> list[Shares]:
        return [jnp.reshape(share, 1) for share in computed(self.occasion.shares, self.parameters, time=t)]


def events(model: Model, parameters: Parameters) -> list[ImportedEvent]:
    """Return the timed events of a model's file."""
    occasions = model.imported.events if model.imported else ()
    return [ImportedEvent(_event_name(i), model, (), parameters, None, each) for i, each in enumerate(occasions)]


def refuse_population(model: Model, given: Collection[str]) -> None:
    """Refuse a population among the names that a user gave, since it follows from the initial state."""
    if "population" in given:
        raise InputError(
            f"population has no effect on {model.name}, whose initial values say who there is. Change those, and any "
            "parameter of its own for their total."
        )


def check_values(model: Model, parameters: Parameters, initial: Mapping[str, Value]) -> None:
    """Refuse values with which the file's times cannot be worked out, and warn of a constant that stays behind."""
    imported = model.imported
    assert imported is not None
    constant = imported.in_jumps | {name for _, program in imported.initial for name in program.names}
    for name in sorted(name for name in constant if isinstance(parameters.get(name), Schedule)):
        raise InputError(
            f"{name} is given a schedule, but {model.name} works out a time, an event or an initial value from it. "
            "Give a constant."
        )
    for name in sorted(name for name in imported.in_jumps if np.ndim(parameters.get(name, 0))):
        raise InputError(
            f"{name} differs between places, but {model.name} works out a time or an event from it, and all places "
            "take the same steps through time. Give one value, or give campaigns with `places` in the scenario."
        )
    if model.placed and imported.crossings:
        raise InputError(
            f"{model.name} has an event that the state sets off, which would come at another time in each place, but "
            "all places take the same steps through time. Give the event a time, or remove [places]."
        )
    for (name, forcing), program in zip(forcings(imported, parameters).items(), imported.forcings, strict=True):
        remedy = f"Check {', '.join(['model.time_unit', *program.names])}."
        if not traced(forcing.period):
            check_range(np.nan_to_num(forcing.period), f"The period of {name}", SHORTEST_SPAN, LONGEST, "years", remedy)
    if not imported.frozen or traced((initial, parameters)):
        return
    own = imported.completed({}, parameters)
    if frozen := [name for name in imported.frozen if name in initial and np.any(initial[name] != own[name])]:
        warn(
            f"{model.name} works out a constant from its own initial value of {frozen[0]}, which does not follow "
            f"initial.{frozen[0]}. Set that constant too, or change the value in the file."
        )
