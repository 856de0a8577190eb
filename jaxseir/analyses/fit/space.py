"""The free values of a fit, as coordinates that run from 0 at the lower bound to 1 at the upper."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.analyses.origin import is_in_history, with_values
from jaxseir.analyses.thresholds.basic import levels_of_beta
from jaxseir.arrays import ArrayT, Value, traced
from jaxseir.errors import InputError, suggest, within
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import replaced, without_history
from jaxseir.scenario.initial import starts_as_given, unassigned
from jaxseir.scenario.paths import ScenarioPath, flattened, indexed, with_element
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Schedule
from jaxseir.system.system import System
from jaxseir.units import MOST_PEOPLE, Unit, check_range, quantity

#: Values of the observation process, which are no part of a scenario.
OBSERVATION: dict[str, Unit] = {"reporting": "fraction", "dispersion": "number"}
#: The most free values of a fit that gives intervals, and of any fit.
MOST_WITH_INTERVALS, MAX_FREE = 64, 4096
#: A search is even in the logarithm, so a bound below this would leave it almost no points of any use.
_LOWEST_BOUND = 1e-50


class Free(NamedTuple):
    """One PATH that is estimated, between `low` and `high`.

    Its coordinate is linear in log(value + offset), or in the value itself where `offset` is None. If it has an
    `owner`, it applies to that series alone, and otherwise all series share it.
    """

    path: str
    shape: tuple[int, ...]
    unit: Unit
    low: float
    high: float
    offset: float | None
    owner: str = ""

    @property
    def key(self) -> str:
        """The name by which a result gives it."""
        return f"{self.owner}.{self.path}" if self.owner else self.path

    @property
    def observes(self) -> bool:
        """Whether it belongs to the observation process."""
        return self.path in OBSERVATION

    @property
    def is_initial(self) -> bool:
        """Whether it is part of the initial state."""
        return self.path.startswith("initial.")


@dataclass(frozen=True)
class Space:
    """Coordinates lie along the last axis, one for each element of each PATH. Any `held` R0 is set along with them."""

    free: tuple[Free, ...]
    held: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, bounds: Mapping[str, object], owner: str = "") -> "Space":
        """Read [low, high] for each PATH, which are those of the fit or else of the series that is their `owner`."""
        section = f"fit.series.{owner}.free" if owner else "fit.free"
        space = cls(
            tuple(_free(scenario, path, pair, section)._replace(owner=owner) for path, pair in flattened(bounds))
        )
        paths = [resolve(scenario, text) for text in space.paths]
        if any(path.is_R0 for path in paths) and (levels := set(levels_of_beta(scenario)) & {p.whole for p in paths}):
            raise InputError(
                f"{section} names R0 and {min(levels)}, which both set how fast infection spreads. Remove one."
            )
        for i, path in enumerate(paths):
            for other in filter(path.overlaps, paths[:i]):
                raise InputError(f"{section} names {path.text!r} twice, also as {other.text!r}. Remove one.")
        return space

    @property
    def size(self) -> int:
        return len(self.each)

    @property
    def is_large(self) -> bool:
        """Whether there are too many coordinates for second derivatives, and so for intervals."""
        return self.size > MOST_WITH_INTERVALS

    @property
    def each(self) -> list[Free]:
        """Each coordinate's PATH."""
        return [free for free in self.free for _ in range(math.prod(free.shape))]

    @property
    def names(self) -> list[str]:
        return [indexed(f.key, index) for f in self.free for index in np.ndindex(f.shape)]

    @property
    def paths(self) -> list[str]:
        """The PATHs that lie in the scenario."""
        return [free.path for free in self.free if not free.observes]

    def part(self, wanted: Callable[[Free], bool]) -> tuple["Space", tuple[int, ...]]:
        """Return the space of some of the PATHs, and the columns that it has in this one."""
        columns = tuple(i for i, free in enumerate(self.each) if wanted(free))
        return Space(tuple(filter(wanted, self.free)), self.held), columns

    def moves_jumps(self, scenario: Scenario) -> bool:
        """Return whether any free value changes the times at which a run is cut."""
        paths = [resolve(scenario, text) for text in self.paths]
        # A cosine's peak is a date at which nothing jumps.
        return any((path.moves_jumps and path.key != "peak") or path.head == scenario.model.memory.by for path in paths)

    def moves_people(self, scenario: Scenario) -> bool:
        """Return whether any free value changes when events happen, or the shares that they move."""
        model, paths = scenario.model, [resolve(scenario, text) for text in self.paths]
        read = (*(model.cohorts.parameters if model.cohorts else ()), model.unreached)
        return self.moves_jumps(scenario) or any(path.is_event or path.head in read for path in paths)

    def values(self, u: ArrayT, xp: ModuleType = np) -> ArrayT:
        """Return the values at some coordinates."""
        low, high = (np.array([getattr(free, end) for free in self.each]) for end in ("low", "high"))
        even = np.array([free.offset is None for free in self.each], bool)
        first = np.array([1.0 if free.offset is None else free.low + free.offset for free in self.each])
        low, high, even, first = (np.broadcast_to(array, u.shape) for array in (low, high, even, first))
        values = low + xp.where(even, u * (high - low), first * xp.expm1(u * np.log1p((high - low) / first)))
        return xp.where(u == 1, high, values) if xp is np else values

    def smooth_basis(self, knots: int) -> np.ndarray:
        """Return a basis (knot, coordinate) in which each long list of values is interpolated between a few `knots`.

        A list wraps round, as a schedule's values do. The knots keep within the bounds, and so does all between them.
        """
        from scipy.linalg import block_diag

        def rows(size: int) -> np.ndarray:
            if size <= knots:
                return np.eye(size)
            places = np.arange(size) / size * knots
            return np.array([np.interp(places, np.arange(knots), row, period=knots) for row in np.eye(knots)])

        return block_diag(*(rows(math.prod(free.shape)) for free in self.free))

    def coordinates(self, values: Mapping[str, Value | float]) -> np.ndarray:
        """Return the point of the box that is nearest to the values of the PATHs."""
        parts = []
        for free in self.free:
            x = np.append(np.clip(values[free.key], free.low, free.high), [free.low, free.high])
            x = x if free.offset is None else np.log(x + free.offset)
            parts.append((x[:-2] - x[-2]) / (x[-1] - x[-2]))
        return np.concatenate([np.zeros(0), *parts])

    def by_path(self, values: ArrayT) -> dict[str, ArrayT]:
        """Split an array whose first axis is the coordinates."""
        found, first = {}, 0
        for free in self.free:
            part = values[first : (first := first + math.prod(free.shape))]
            found[free.key] = part.reshape(free.shape + part.shape[1:])
        return found

    def observation(self, values: Value, fixed: Mapping[str, Value]) -> dict[str, Value]:
        """Return each reporting and dispersion: from the `values` of the coordinates if it is free, or else `fixed`."""
        names = self.names
        return {key: values[..., names.index(key)] if key in names else value for key, value in fixed.items()}

    def apply(self, scenario: Scenario, values: Value) -> Scenario:
        """Return the scenario at one point. A state that came from a history stays as it was."""
        changes = self._changes(scenario, values)
        of_start = {path: value for path, value in changes.items() if path.counts_people_at_start}
        others = {path.text: value for path, value in changes.items() if path not in of_start} | dict(self.held)
        return self._with_people(without_history(scenario), of_start).set(others)

    def begun(self, scenario: Scenario, values: Value) -> Scenario:
        """Return the scenario at one point, with the state that any history then leads to."""
        if not any(is_in_history(scenario, resolve(scenario, path)) for path in self.paths):
            return self.apply(scenario, values)
        point = self.with_history(scenario, values)
        assert point.origin.history is not None
        return self.with_start(point.origin.history.worked_out(point, resized=False), values)

    def with_history(self, scenario: Scenario, values: Value) -> Scenario:
        """Give a scenario and its history all of one point's values but those of the initial state."""
        changes = {path.text: value for path, value in self._changes(scenario, values).items() if not path.is_initial}
        return with_values(scenario, changes | dict(self.held))

    def with_start(self, scenario: Scenario, values: Value) -> Scenario:
        """Give a scenario the rest of that point's values."""
        changes = {path: value for path, value in self._changes(scenario, values).items() if path.is_initial}
        return self._with_people(without_history(scenario), changes) if changes else scenario

    def _changes(self, scenario: Scenario, values: Value) -> dict[ScenarioPath, Value]:
        return {resolve(scenario, path): v for path, v in self.by_path(values).items() if path not in OBSERVATION}  # type: ignore[type-var]

    def _with_people(self, scenario: Scenario, changes: Mapping[ScenarioPath, Value]) -> Scenario:
        """Set the population or the initial state. If that exceeds the population, susceptibles are removed."""
        if not changes:
            return scenario
        model, xp = scenario.model, jnp if traced((list(changes.values()), scenario.initial)) else np
        initial = {
            name: value
            for name, value in scenario.initial.items()
            if name != model.remainder or starts_as_given(scenario)
        }
        parameters = dict(scenario.parameters)
        for path, value in changes.items():
            holder, name = (initial, str(path.key)) if path.is_initial else (parameters, path.head)
            holder[name] = with_element(holder[name], path, value) if path.index else value
        if model.susceptible in initial and not starts_as_given(scenario):
            excess = -unassigned(replaced(scenario, initial=initial, parameters=parameters))
            asked = initial[model.susceptible]
            initial[model.susceptible] = xp.where(excess > 0, xp.maximum(asked - excess, 0), asked)
        return replaced(scenario, initial=initial, parameters=parameters)


def _free(scenario: Scenario, path: str, pair: object, section: str) -> Free:
    place = f'{section}."{path}"'
    unit, shape = (OBSERVATION[path], ()) if path in OBSERVATION else _unit_and_shape(scenario, path, place)
    if path.endswith(".peak") and isinstance(pair, list) and pair and str(pair[0]).lstrip().startswith("-"):
        raise InputError(
            f"{place} = {pair!r} begins below 0. For a range across the new year, add a year to both ends, as in "
            '["9 months", "16 months"].'
        )
    bounds = quantity(pair, unit, place) if path in OBSERVATION else resolve(scenario, path).read(pair, place)
    if bounds.shape != (2,) or bounds[0] >= bounds[1]:
        raise InputError(f"{place} = {pair!r}. Give [low, high], with low below high.")
    low, high = map(float, bounds)
    if path == "dispersion" and low == 0:
        raise InputError(f"{place} = {pair!r}. Give a lower bound above 0.")
    if 0 < low < _LOWEST_BOUND:
        raise InputError(f"{place} = {pair!r} begins below the limit of {_LOWEST_BOUND:g}. Give more, or 0.")
    if path in OBSERVATION:
        return Free(path, shape, unit, low, high, 0.0 if low else high / 1e4)
    resolved = resolve(scenario, path)
    if not resolved.counts_people_at_start:
        # A network may overflow if all its weights are at a bound at once, where no search goes.
        for bound in () if resolved.key == "weights" else (low, high):
            with within(f"{place} = {pair!r} reaches a value that is not allowed"):
                # Each bound alone must be valid, but dates are valid only in relation to one another.
                without_history(scenario).set({} if resolved.is_holiday else {path: np.full(shape, bound)})
    elif resolved.key not in System.of(scenario).structure.not_people:
        check_range(high, f"The upper bound of {place}", 0, MOST_PEOPLE, "people", "Give a bound near the population.")
    if unit == "people":
        return Free(path, shape, unit, low, high, 0.0 if low else min(0.1, high / 1e3))
    even = low <= 0 or resolved.key == "weights" or unit == "fraction" or resolved.is_date or resolved.is_holiday
    even |= resolved.key == "amplitude" and unit == "number"
    return Free(path, shape, unit, low, high, None if even else 0.0)


def _unit_and_shape(scenario: Scenario, path: str, place: str) -> tuple[Unit, tuple[int, ...]]:
    try:
        resolved, value = resolve(scenario, path), value_at(scenario, path)
    except InputError as error:
        near = suggest(path, OBSERVATION)
        raise InputError(f"{place}: {f'Unknown PATH. {near}' if near.endswith('?') else error}") from None
    if isinstance(value, Schedule):
        fields = ", ".join(
            f"{path}.{name}" for name in value.fields if name != "period" and getattr(value, name) is not None
        )
        raise InputError(f"{place}: {path} is a schedule. Free its fields: {fields}.")
    field = resolved.key
    if resolved.is_chance and not str(field).startswith("noise."):
        raise InputError(f"{place}: {path} is a setting of the solver, and cannot be fitted. Leave it out.")
    if resolved.is_initial and field == scenario.model.remainder and not starts_as_given(scenario):
        raise InputError(f"{place}: {field} is the rest of the population. Free the other compartments.")
    if resolved.is_initial and field == System.of(scenario).structure.waiting:
        raise InputError(f"{place}: {field} follows from the history of the other compartments. Leave it out.")
    if resolved.is_period and len(scenario.periodic) > 1:
        raise InputError(
            f"{place}: the periods of {', '.join(scenario.periodic)} must keep a common multiple, so none can vary "
            "freely. Fit at each period in turn."
        )
    return resolved.unit, np.shape(value)
