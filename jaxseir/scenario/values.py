"""Turn what a user gave for a parameter, a schedule or a pulse into checked arrays."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.dates import undated
from jaxseir.errors import InputError, check_keys, suggest
from jaxseir.models.parameters import Parameter
from jaxseir.models.places import AWAY, SHARED_FIELDS
from jaxseir.pytrees import Skeleton
from jaxseir.schedules import KINDS, Fields, Function, Given, Pulse, Schedule, Table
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


def parameter_value(
    value: object, declared: Parameter, shape: tuple[int, ...], place: str, places: int = 0
) -> Value | Schedule | Zero:
    """Read and check one parameter, for compartments of this `shape` in each of any number of `places`."""
    if isinstance(value, Zero):
        return value
    if declared.skeleton is not None:
        return _weights(value, declared.skeleton, place)
    if isinstance(value, Schedule | Mapping):
        if declared.unit == "time" or declared.matrix or place in ("population", AWAY):
            raise InputError(f"{place} is given a schedule, but it cannot change with time. Give a constant.")
        if isinstance(value, Schedule) and type(value) not in KINDS.values():  # It would be rebuilt as its parent.
            raise InputError(f"{place} is a {type(value).__name__}. Give one of the classes in jaxseir.schedules.")
        return _schedule(fields_of(value) if isinstance(value, Schedule) else value, declared, shape, place, places)
    array = quantity(value, declared.unit, place)
    if place == "population":
        array = of_compartment(array, shape, places, place)
    else:
        array = _fitted(array, (), _shapes(declared, () if place == AWAY else shape, places), places, place)
    if (declared.unit == "time" or place == "population") and not traced(array) and array.min() == 0:
        raise InputError(f"{place} = 0. Give a value above 0.")
    if declared.unit == "time":
        check_range(array, place, SHORTEST_STAY, LARGEST, "years", 'Bare numbers are years: write days as "5 days".')
    if place == "population":
        check_range(array, place, FEWEST_PEOPLE, MOST_PEOPLE, "people", "Give it in people, or as 1 for shares.")
    return array


def of_compartment(array: Value, shape: tuple[int, ...], places: int, place: str) -> Value:
    """Check some people. With places they are laid end to end, and the people of one place stand for each."""
    rows = places * math.prod(shape)
    check_shape(array, [shape, (places, *shape), (rows,)] if places else [shape], place)
    return (array * np.ones((places, *shape))).ravel() if places and array.shape != (rows,) else array


def _shapes(declared: Parameter, shape: tuple[int, ...], places: int = 0) -> list[tuple[int, ...]]:
    own = (
        [shape * 2]
        if declared.matrix
        else [declared.shape]
        if declared.shape and not shape
        else [(), shape, declared.shape]
    )
    axes = max(map(len, own))
    return own + [(places, *(1,) * (axes - len(each)), *each) for each in own if places]


def _fitted(array: Value, lead: tuple[int, ...], shapes: list[tuple[int, ...]], places: int, place: str) -> Value:
    """Check an array that has one of some `shapes` after its `lead`. A list for the places gets an axis for groups."""
    allowed = [lead + each for each in shapes]
    if array.shape not in allowed and array.shape == (*lead, places) and (*lead, places, 1) in allowed:
        return array[..., None]
    check_shape(array, allowed, place)
    return array


def _weights(value: Given, skeleton: Skeleton, place: str) -> Value:
    """Read a parameter that is a pytree, which may also be given as the list of its weights."""
    found, weights = Skeleton.of(value, numbers=True)
    if found == skeleton or (
        isinstance(value, list | tuple | np.ndarray | jax.Array) and len(weights) == skeleton.size
    ):
        return quantity(weights, "real", place)
    raise InputError(
        f"{place} {found.difference_from(skeleton)}. Give a pytree with the structure and the shapes of its default, "
        f"or a list of its {skeleton.size} numbers. For another structure, make a new model with it as the default."
    )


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


def _schedule(
    given: Mapping[str, Given], declared: Parameter, shape: tuple[int, ...], place: str, places: int
) -> Schedule:
    name = given.get("kind")
    if not isinstance(name, str) or name not in KINDS:
        if name is None and "file" in given:
            raise InputError(
                f'{place} names a file. For values over time, add kind = "table". For values by age, give the '
                "scenario ages = [0, 5, 15], or the like."
            )
        found = "is missing" if name is None else f"= {name!r} is unknown"
        raise InputError(f"{place}.kind {found}. {suggest(name, KINDS)}")
    if (kind := KINDS[name]) is Function:
        return _function(given, declared, shape, place)
    fields = read_fields(kind, {key: value for key, value in given.items() if key != "kind"}, declared.unit, place)
    for key, (unit, axes) in kind.fields.items():
        array = fields[key]
        if array.ndim < axes or not 0 < array.size <= MAX_SCHEDULE_VALUES * max(places, 1):
            form = ("one number", "a list", "a list of [start, end] pairs")[axes]
            raise InputError(f"{place}.{key} holds {array.size} values. Give {form}, of 1 to {MAX_SCHEDULE_VALUES}.")
        by_value, shapes = _shapes(declared, shape, places), list[tuple[int, ...]]([()])
        if unit == "level" or key in ("scale", "values"):
            shapes += [*by_value, *([(1,) * len(by_value[-1])] if places and kind is Table else [])]
        elif places and key not in SHARED_FIELDS:
            shapes.append((places, *(1,) * (len(by_value[-1]) - 1)))
        fields[key] = _fitted(array, array.shape[:axes], shapes, places, f"{place}.{key}")
    if kind is Table:
        spare = fields["scale"].ndim if fields["values"].ndim == 1 and places else 0  # The rows must not meet its axes.
        fields["values"] = fields["values"].reshape(fields["values"].shape + (1,) * spare)
        fields["times"] = np.ravel(quantity(undated(fields["times"]), "time", f"{place}.times"))
        check_time(fields["times"], f"{place}.times")
    schedule = kind(**fields)
    if not traced(schedule):
        schedule.check(place)
        if declared.unit == "fraction" and (highest := schedule.highest()) > 1 + 1e-12:
            is_unscaled = kind is Table and np.all(fields["scale"] == 1)
            remedy = f"For percentages, set {place}.scale = 0.01." if is_unscaled else "Keep it at 1 or below."
            raise InputError(f"{place} is a fraction, but its schedule reaches {highest:.6g}. {remedy}")
    return schedule


def _function(given: Mapping[str, Given], declared: Parameter, shape: tuple[int, ...], place: str) -> Function:
    """Read a `Function`. A file cannot hold the function itself, so there it is that of the parameter's default."""
    check_keys(place, given, ("kind", *_declared(Function)))
    if "skeleton" not in given:
        if not isinstance(declared.default, Function):
            raise InputError(
                f'{place}.kind = "function", but the model has no function for it. Give the parameter a '
                "jaxseir.schedules.Function as its default, or set one in Python."
            )
        given = fields_of(declared.default) | dict(given)

    def read(key: str, unit: Unit) -> Value | None:
        value = undated(given[key]) if key == "jumps" else given[key]
        return None if value is None else quantity(value, unit, f"{place}.{key}")

    weights, period, jumps = read("weights", "real"), read("period", "time"), read("jumps", "time")
    if weights is not None:
        check_shape(weights, [(given["skeleton"].size,)], f"{place}.weights")
    if period is not None:
        check_shape(period, [()], f"{place}.period")
        check_time(period, f"{place}.period", SHORTEST_PERIOD)
    function = Function.unchecked(given["skeleton"], period, None if jumps is None else jumps.ravel(), weights)
    check_shape(np.empty(function.shape), _shapes(declared, shape), f"At each time, {place}")
    if not traced(function) and period is not None:
        function.check(place)
        quantity(function.sampled(), declared.unit, f"At some times {place}")
    return function


def pulse_value(given: object, shape: tuple[int, ...], places: int = 0) -> Pulse:
    """Read and check a [pulse], for compartments of this `shape` in each of any number of `places`."""
    if not isinstance(given, Pulse | Mapping):
        raise InputError("pulse must be one table. For several pulses in a period, give lists for fraction and at.")
    fields = read_fields(Pulse, fields_of(given) if isinstance(given, Pulse) else given, "fraction", "pulse")
    count = max(fields["fraction"].size, fields["at"].size, 1)
    for name, allowed in (("fraction", (count,)), ("at", (count,)), ("period", ())):
        check_shape(fields[name], [(), allowed], f"pulse.{name}")
    fields["reach"] = _fitted(fields["reach"], (), _shapes(Parameter("fraction"), shape, places), places, "pulse.reach")
    return Pulse(**fields)
