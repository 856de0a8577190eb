"""The `Scenario` pytree."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import numpy as np

from jaxseir.arrays import Value
from jaxseir.errors import InputError, InputWarning, suggest
from jaxseir.events import Event
from jaxseir.models.builtin import PRESETS
from jaxseir.models.fingerprint import lasting_fingerprint
from jaxseir.models.model import Model
from jaxseir.models.structure import with_fitting_immune
from jaxseir.scenario.assumptions import doubts_about_model
from jaxseir.scenario.checks import check_history, check_rates
from jaxseir.scenario.initial import check_initial, completed, doubts_about_start, initial_values
from jaxseir.scenario.paths import check_index, resolve, with_element
from jaxseir.scenario.settings import Settings, checked_settings
from jaxseir.scenario.timing import TimeScales, delay_scale, period_scales
from jaxseir.scenario.values import fields_of, parameter_value, pulse_value
from jaxseir.schedules import Given, Periodic, Pulse, Table
from jaxseir.units import quantity, scalar, shown


class Scenario(eqx.Module):
    """A model with its parameters, initial state and pulses. It is an immutable pytree.

    Values are written as in a scenario file: numbers, text with units, and schedules as dicts or as objects from
    `jaxseir.schedules`. `disease` names a preset that fills in missing parameters. `groups` labels the axis of a
    grouped model. `start` is the calendar time, in years, of the initial state. `settings` holds each command's
    section, which supplies the options that a call leaves out.

    The attributes `events` and `time_scales` serve jaxseir itself, and may change.
    """

    model: Model = eqx.field(static=True)
    parameters: dict[str, Given]
    initial: dict[str, Value]
    pulse: Pulse | None
    events: tuple[Event, ...]  # Those besides the pulse.
    groups: tuple[str, ...] = eqx.field(static=True)
    start: float = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)
    time_scales: TimeScales = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        parameters: Mapping[str, Given] | None = None,
        initial: Mapping[str, Given] | None = None,
        disease: str | None = None,
        pulse: Pulse | Mapping[str, Given] | None = None,
        groups: Sequence[str] = (),
        start: float | None = None,
        settings: Mapping[str, Mapping[str, Given]] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model = {model!r} is not a Model. Give one such as jaxseir.models.seir.")
        self.model, self.groups = model, tuple(map(str, groups))
        if model.grouped != bool(self.groups) or len(set(self.groups)) < len(self.groups):
            need = "distinct labels, or a labelled matrix file" if model.grouped else "none"
            raise InputError(f"groups = {list(self.groups)}, but model {model.name!r} needs {need}.")
        self.model = model = with_fitting_immune(model, self.shape)
        given = _with_defaults(model, parameters or {}, disease)
        self.parameters = {
            name: parameter_value(given[name], model.parameters[name], self.shape, name) for name in sorted(given)
        }
        self.initial = initial_values(model, initial or {}, self.shape)
        self.pulse = None if pulse is None else pulse_value(pulse, self.shape)
        if self.pulse is not None and model.immune is None:
            raise InputError(f"Model {model.name!r} has no immune compartment for a pulse to fill. Give it immune=.")
        self.events = ()
        self.start = tables_begin(self) if start is None else scalar(start, "time", "start")
        self.settings = checked_settings(settings or {})
        self.time_scales = TimeScales(
            period_scales(_periods(self)), delay_scale(self.parameters[model.delay.by]) if model.delay else 0.0
        )
        check_initial(self)
        check_rates(self)
        check_history(self)
        for doubt in (*doubts_about_start(self), *doubts_about_model(self)):
            warnings.warn(doubt, InputWarning, stacklevel=3)

    def __repr__(self) -> str:
        def table(key: str, values: Mapping[str, Given], order: Iterable[str]) -> list[str]:
            return [f"{key}={{", *(f"  {name!r}: {shown(values[name])}," for name in order if name in values), "},"]

        optional = {"pulse": self.pulse, "groups": self.groups, "start": self.start, "settings": self.settings}
        lines = [
            f"{self.model.name},",
            *table("parameters", self.parameters, self.model.parameters),
            *table("initial", self.initial, self.model.compartments),
            *(f"{key}={value!r}," for key, value in optional.items() if value),
        ]
        return "\n  ".join(["Scenario(", *lines]) + "\n)"

    def model_fingerprint(self) -> str | None:
        """Return what stands for the model in the key of a kept program. This serves jaxseir itself."""
        return lasting_fingerprint(self.model, self.shape)

    def get(self, path: str) -> Given:
        """Return the value at a PATH: a schedule, or an array in years, rates per year or people."""
        place = resolve(self, path)
        head, key = place.head, str(place.key)
        value: Given
        if place.is_initial:
            value = self.initial[key] if key in self.initial else self.initial_state()[key]
        elif place.key is not None:
            value = getattr(self.pulse if head == "pulse" else self.parameters[head], key)
        else:
            value = self.parameters.get(head, self.parameters.get(str(self.model.parameters[head].default)))
        check_index(value, place)
        return _detached(value[place.index] if place.index else value)

    def set(self, changes: Mapping[str, Given]) -> "Scenario":
        """Return a copy with the value at each PATH replaced. Values may be traced; known ones are checked."""
        parameters, initial = dict(self.parameters), dict(self.initial)
        # A schedule is checked once all its fields are changed, since they may be valid only together.
        edited: dict[str, dict[str, Given]] = {}
        periods_changed = start_changed = False
        for text, value in changes.items():
            path = resolve(replaced(self, parameters=parameters), text)
            head, key = path.head, path.key or path.head
            if path.is_initial:
                holder = initial
            elif path.key is None:
                holder = parameters
            else:
                item = self.pulse if head == "pulse" and self.pulse else parameters[head]
                holder = edited.setdefault(head, fields_of(item))
            if path.index:
                whole = holder[key] if key in holder else self.get(path.whole)
                value = with_element(whole, path, quantity(value, path.unit, text))
            if holder is parameters:
                edited.pop(head, None)
                value = parameter_value(value, self.model.parameters[head], self.shape, head)
            holder[key] = value
            periods_changed |= path.is_period or isinstance(value, Periodic)
            start_changed |= path.counts_people_at_start
        pulse = pulse_value(edited.pop("pulse"), self.shape) if "pulse" in edited else self.pulse
        for name, fields in edited.items():
            parameters[name] = parameter_value(fields, self.model.parameters[name], self.shape, name)
        initial = initial_values(self.model, initial, self.shape)
        result, scales = replaced(self, parameters=parameters, initial=initial, pulse=pulse), self.time_scales
        check_initial(result)
        if start_changed:
            check_history(result)
        if self.model.delay is not None:
            scales = scales._replace(delay=delay_scale(parameters[self.model.delay.by], scales.delay))
        if periods_changed or result.periodic.keys() != self.periodic.keys():
            scales = scales._replace(periods=period_scales(_periods(result), scales.periods))
        return replaced(result, time_scales=scales)

    def freeze(self, time: float) -> "Scenario":
        """Return a periodic scenario, in which each `table` is held at its value at calendar `time`."""
        time = scalar(time, "time", "freeze")
        changes = {}
        for name, table in tables(self).items():
            if time < table.times[0]:
                raise InputError(f"freeze = {time:g} is before {name}'s table. Give {table.times[0]:g} or later.")
            last = int(np.searchsorted(table.times, time, side="right")) - 1
            changes[name] = table.scale * table.values[last]
            if table.interpolation == "linear" and last + 1 < len(table.times):
                share = (time - table.times[last]) / (table.times[last + 1] - table.times[last])
                changes[name] = changes[name] + share * table.scale * (table.values[last + 1] - table.values[last])
        return self.set(changes)

    def initial_state(self) -> dict[str, Value]:
        """Return every compartment at the start. The model's immune, or else its susceptibles, are the rest."""
        return {name: _detached(value) for name, value in completed(self).items()}

    @property
    def forcing_period(self) -> Value:
        """The least common multiple of all periods, in years, or 1 if there are none."""
        counts = repeats(self)
        return next((counts[name] * period for name, period in _periods(self).items()), np.asarray(1.0))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        return (len(self.groups),) if self.groups else ()

    @property
    def periodic(self) -> dict[str, Given]:
        """The periodic schedules by parameter, and the pulse under "pulse"."""
        items = {name: value for name, value in self.parameters.items() if isinstance(value, Periodic)}
        repeating = {event.name: event for event in self.events if event.period is not None}
        return dict(sorted((items | repeating | ({"pulse": self.pulse} if self.pulse else {})).items()))


def replaced(scenario: Scenario, **attributes: object) -> Scenario:
    """Return a copy of a scenario with some attributes replaced. Nothing is checked."""
    result = object.__new__(Scenario)
    vars(result).update(vars(scenario) | attributes)
    return result


def with_events(scenario: Scenario, pulse: Pulse | None, events: Sequence[Event] = ()) -> Scenario:
    """Return a copy of a scenario with this pulse and these further events in place of its own."""
    result = replaced(scenario, pulse=pulse and pulse_value(pulse, scenario.shape), events=tuple(events))
    return replaced(result, time_scales=scenario.time_scales._replace(periods=period_scales(_periods(result))))


def all_events(scenario: Scenario) -> tuple[Event, ...]:
    """Return a scenario's events in the order in which they act, beginning with its pulse."""
    if scenario.pulse is None:
        return scenario.events
    return Event.of_pulse(scenario.pulse, scenario.model.susceptible, scenario.model.remainder), *scenario.events


def tables(scenario: Scenario) -> dict[str, Table]:
    """Return the parameters that are tables over calendar time."""
    return {name: value for name, value in scenario.parameters.items() if isinstance(value, Table)}


def tables_begin(scenario: Scenario) -> float:
    """Return the time by which every table has begun, or 0 if there are none. It is the default `start`."""
    return max((table.times[0] for table in tables(scenario).values()), default=0.0)


def repeats(scenario: Scenario) -> dict[str, int]:
    """Count the cycles of each periodic item in the forcing period. Refuse a scenario that is not periodic."""
    for name, table in tables(scenario).items():
        raise InputError(
            f"{name} is a table over calendar time, but this analysis needs a periodic scenario. Hold the "
            f"tables at one date: --set freeze={table.times[-1]:g}, or scenario.freeze({table.times[-1]:g})."
        )
    for event in scenario.events:
        if event.period is None:
            raise InputError(
                f"The event {event.name!r} happens only on its dates, but this analysis needs a periodic scenario. "
                "Give it a period, or leave it out."
            )
    if any(scale.repeats is None for scale in scenario.time_scales.periods):
        raise InputError(
            f"A traced period has no common multiple with the others ({', '.join(scenario.periodic)}). "
            "Vary a period continuously only where it is the scenario's one period."
        )
    return {scale.name: scale.repeats or 1 for scale in scenario.time_scales.periods}


def _periods(scenario: Scenario) -> dict[str, Value]:
    return {name: item.period for name, item in scenario.periodic.items()}


def _detached(value: Given) -> Given:
    """Return a copy, since `value *= 2` would otherwise change the scenario that the array came from."""
    return value.copy() if isinstance(value, np.ndarray) else value


def _with_defaults(model: Model, parameters: Mapping[str, Given], disease: str | None) -> dict[str, Given]:
    if disease is not None and str(disease) not in PRESETS:
        raise InputError(f"disease = {disease!r} is unknown. {suggest(disease, PRESETS)}")
    preset = PRESETS.get(disease or "", {})
    given = dict(parameters)
    for name, value in given.items():
        if name not in model.parameters:
            raise InputError(f"Unknown parameter {name!r} for model {model.name!r}. {suggest(name, model.parameters)}")
        if name in preset and isinstance(value, Mapping) and value.get("kind") in ("cosine", "term_time"):
            given[name] = {"mean": preset[name], **value}
    for name, declared in model.parameters.items():
        default = preset.get(name, declared.default)
        if name not in given and default is None:
            raise InputError(f"Parameter {name!r} is missing: model {model.name!r} needs it. Add it to [parameters].")
        if name in preset or not isinstance(default, str):
            given.setdefault(name, default)
    return given
