"""The [chance] section: how a scenario is stepped in whole people, by `risk` and by a stochastic `fit`."""

from collections.abc import Collection, Mapping

import equinox as eqx
import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError, check_keys, suggest
from jaxseir.schedules import Given
from jaxseir.units import SHORTEST_STAY, Unit, check_range, quantity

#: The keys of the section that hold one number.
SINGLE_KEYS: dict[str, Unit] = {"step": "time", "refinement": "number"}
_MOST_REFINEMENT, _MOST_NOISE, _LONGEST_STEP = 100, 100, 1


class Chance(eqx.Module):
    """A fixed `step` in years, or else the `refinement` of the default steps, and the `noise` on some flows."""

    step: Value | None
    refinement: Value | None
    noise: dict[str, Value]

    def section(self) -> dict[str, Given]:
        """Return the section as a file would hold it."""
        given = {"step": self.step, "refinement": self.refinement, "noise": dict(self.noise) or None}
        return {key: value for key, value in given.items() if value is not None}

    def __repr__(self) -> str:
        return repr(self.section())


def chance_value(given: Chance | Mapping[str, Given] | None, flows: Collection[str]) -> Chance:
    """Check a [chance] section against the model's `flows`."""
    section = given.section() if isinstance(given, Chance) else {} if given is None else given
    if not isinstance(section, Mapping):
        raise InputError(f"chance = {given!r} must be a section. Write [chance] above its keys.")
    check_keys("chance", section, (*SINGLE_KEYS, "noise"))
    if not isinstance(noise := section.get("noise", {}), Mapping):
        raise InputError(f"chance.noise = {noise!r}. Name the flow, as in noise = {{ infection = 0.1 }}.")
    for name in noise:
        if name not in flows:
            raise InputError(f"chance.noise names {name!r}, which is not a flow. {suggest(name, flows)}")
    step, refinement = (
        None if section.get(key) is None else _one_number(section[key], unit, f"chance.{key}")
        for key, unit in SINGLE_KEYS.items()
    )
    if step is not None and refinement is not None:
        raise InputError("chance.refinement shortens the default steps, but chance.step fixes them. Remove one.")
    if step is not None and not traced(step) and not step > 0:
        raise InputError(f'chance.step = {section["step"]!r}. Give a time above 0, such as "1 day", or leave it out.')
    if step is not None:
        check_range(step, "chance.step", SHORTEST_STAY, _LONGEST_STEP, "year", 'Bare numbers are years: write "1 day".')
    if refinement is not None and not traced(refinement) and not 1 <= refinement <= _MOST_REFINEMENT:
        raise InputError(f"chance.refinement = {refinement:g}. Give a factor from 1 to {_MOST_REFINEMENT}.")
    noise = {name: _one_number(noise[name], "number", f"chance.noise.{name}") for name in sorted(noise)}
    for name, value in noise.items():
        check_range(value, f"chance.noise.{name}", 0, _MOST_NOISE, "for noise", "Give an intensity such as 0.1.")
    return Chance(step, refinement, noise)


def with_chance_value(chance: Chance, key: str, value: Given, flows: Collection[str]) -> Chance:
    """Return a copy with one value changed. `key` is the PATH after "chance.", such as "noise.infection"."""
    change = {key: value} if key in SINGLE_KEYS else {"noise": chance.noise | {key.removeprefix("noise."): value}}
    return chance_value(chance.section() | change, flows)


def chance_at(chance: Chance, key: str) -> Value:
    """Return the value at a PATH after "chance."."""
    if key == "step" and chance.step is None:
        raise InputError('chance.step is not set, so the steps follow the rates. Set it first, as in step = "1 day".')
    value = getattr(chance, key) if key in SINGLE_KEYS else chance.noise.get(key.removeprefix("noise."))
    return np.asarray(1.0 * (key == "refinement")) if value is None else value


def _one_number(given: Given, unit: Unit, place: str) -> Value:
    if (value := quantity(given, unit, place)).ndim:
        raise InputError(f"{place} = {given!r}. Give one number.")
    return value
