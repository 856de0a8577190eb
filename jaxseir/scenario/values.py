"""Turn what a user gave for a parameter, a schedule or a pulse into checked arrays."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.dates import undated
from jaxseir.errors import InputError, check_keys, suggest
from jaxseir.models.model import Parameter
from jaxseir.schedules import KINDS, Fields, Given, Pulse, Schedule, Table
from jaxseir.units import (
    FEWEST_PEOPLE,
    LARGEST,
    MOST_PEOPLE,
    SHORTEST_PERIOD,
    SHORTEST_STAY,
    Unit,
    check_range,
    check_time,
    quantity,
)
from jaxseir.xla import Zero

MAX_SCHEDULE_VALUES = 20_000
#: The fields that hold a calendar time, and so may be given as a date.
CALENDAR_FIELDS = ("at", "peak", "dates", "first", "last")


def fields_of(item: Fields) -> dict[str, Given]:
    """Return a schedule, a pulse or a campaign as the table that a scenario file would hold."""
    kind = {"kind": item.kind} if isinstance(item, Schedule) else {}
    return kind | {name: getattr(item, name) for name in _declared(type(item))}


def _declared(kind: type[Fields]) -> dict[str, Given]:
    """Return the keys that a user may give, with their defaults."""
    return {field.name: field.default for field in dataclasses.fields(kind) if field.name not in ("rounds", "share")}


def parameter_value(value: object, declared: Parameter, shape: tuple[int, ...], place: str) -> Value | Schedule | Zero:
    """Read and check one parameter, for compartments of this `shape`."""
    if isinstance(value, Zero):
        return value
    if isinstance(value, Schedule | Mapping):
        if declared.unit == "time" or declared.matrix or place == "population":
            raise InputError(f"{place} is given a schedule, but it cannot change with time. Give a constant.")
        if isinstance(value, Schedule) and type(value) not in KINDS.values():  # It would be rebuilt as its parent.
            raise InputError(f"{place} is a {type(value).__name__}. Give one of the classes in jaxseir.schedules.")
        return _schedule(fields_of(value) if isinstance(value, Schedule) else value, declared, shape, place)
    array = quantity(value, declared.unit, place)
    check_shape(array, [shape * 2] if declared.matrix else [shape] if place == "population" else [(), shape], place)
    if (declared.unit == "time" or place == "population") and not traced(array) and array.min() == 0:
        raise InputError(f"{place} = 0. Give a value above 0.")
    if declared.unit == "time":
        check_range(array, place, SHORTEST_STAY, LARGEST, "years", 'Bare numbers are years: write days as "5 days".')
    if place == "population":
        check_range(array, place, FEWEST_PEOPLE, MOST_PEOPLE, "people", "Give it in people, or as 1 for shares.")
    return array


def check_shape(array: Value, allowed: Sequence[tuple[int, ...]], place: str) -> None:
    """Refuse an array whose shape is none of those `allowed`."""

    def describe(shape: tuple[int, ...]) -> str:
        return f"{' by '.join(map(str, shape))} values" if shape else "one number"

    if array.shape not in allowed:
        wanted = " or ".join(dict.fromkeys(map(describe, allowed)))
        raise InputError(f"{place} holds {describe(array.shape)}. Give {wanted}.")


def read_fields(kind: type[Fields], given: Mapping[str, Given], level: Unit, place: str) -> dict[str, Given]:
    """Read the keys of a schedule, a pulse or a campaign, whose values are in the unit `level`."""
    declared = _declared(kind)
    check_keys(place, given, declared)
    fields = declared | dict(given)
    for name, value in fields.items():
        if value is dataclasses.MISSING:
            needed = ", ".join(name for name, default in declared.items() if default is dataclasses.MISSING)
            raise InputError(f"{place}.{name} is missing. Give: {needed}.")
    for name, (unit, _) in kind.fields.items():
        if fields[name] is not None or declared[name] is not None:
            value = undated(fields[name]) if name in CALENDAR_FIELDS else fields[name]
            fields[name] = quantity(value, level if unit == "level" else unit, f"{place}.{name}")
    if "period" in fields and not traced(fields["period"]) and np.any(fields["period"] == 0):
        raise InputError(f"{place}.period = 0. Give a value above 0.")
    for name, (unit, _) in kind.fields.items():
        if unit == "time" and fields[name] is not None:
            check_time(fields[name], f"{place}.{name}", SHORTEST_PERIOD if name == "period" else 0.0)
    return fields


def _schedule(given: Mapping[str, Given], declared: Parameter, shape: tuple[int, ...], place: str) -> Schedule:
    name = given.get("kind")
    if not isinstance(name, str) or name not in KINDS:
        found = "is missing" if name is None else f"= {name!r} is unknown"
        raise InputError(f"{place}.kind {found}. {suggest(name, KINDS)}")
    kind = KINDS[name]
    fields = read_fields(kind, {key: value for key, value in given.items() if key != "kind"}, declared.unit, place)
    for key, (unit, axes) in kind.fields.items():
        array = fields[key]
        if array.ndim < axes or not 0 < array.size <= MAX_SCHEDULE_VALUES:
            form = ("one number", "a list", "a list of [start, end] pairs")[axes]
            raise InputError(f"{place}.{key} holds {array.size} values. Give {form}, of 1 to {MAX_SCHEDULE_VALUES}.")
        lead = array.shape[:axes]
        check_shape(array, [lead, lead + shape] if unit == "level" or key == "scale" else [lead], f"{place}.{key}")
    if kind is Table:
        fields["times"] = np.ravel(quantity(undated(fields["times"]), "time", f"{place}.times"))
        check_time(fields["times"], f"{place}.times")
    schedule = kind(**fields)
    if not traced(schedule):
        schedule.check(place)
        if declared.unit == "fraction" and (highest := schedule.highest()) > 1 + 1e-12:
            remedy = f"For percentages, set {place}.scale = 0.01." if kind is Table else "Keep it at 1 or below."
            raise InputError(f"{place} is a fraction, but its schedule reaches {highest:.6g}. {remedy}")
    return schedule


def pulse_value(given: object, shape: tuple[int, ...]) -> Pulse:
    """Read and check a [pulse]."""
    if not isinstance(given, Pulse | Mapping):
        raise InputError("pulse must be one table. For several pulses in a period, give lists for fraction and at.")
    fields = read_fields(Pulse, fields_of(given) if isinstance(given, Pulse) else given, "fraction", "pulse")
    count = max(fields["fraction"].size, fields["at"].size, 1)
    for name, allowed in (("fraction", (count,)), ("at", (count,)), ("period", ()), ("reach", shape)):
        check_shape(fields[name], [(), allowed], f"pulse.{name}")
    return Pulse(**fields)
