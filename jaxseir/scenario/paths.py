"""PATHs: the names by which one value of a scenario is read, set, swept or fitted.

A PATH can be spelt in several ways, such as `latent_period` and `parameters.latent_period`. Code therefore never
compares the text of PATHs. It calls `resolve`, and asks the `ScenarioPath` that comes back.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.campaigns import campaign_name
from jaxseir.dates import undated
from jaxseir.errors import InputError, suggest
from jaxseir.models.model import Model
from jaxseir.models.places import AWAY, SHARED_FIELDS
from jaxseir.models.structure import structure
from jaxseir.scenario.chance import SINGLE_KEYS
from jaxseir.scenario.data import ScenarioData
from jaxseir.scenario.values import CALENDAR_FIELDS
from jaxseir.schedules import Function, Schedule, Table
from jaxseir.units import Unit, quantity, scalar

#: The fields that hold a time of year. Moving one of them by a whole period changes nothing.
_DATES = ("at", "start", "end", "peak", "first", "dates")
#: A PATH that ends in the name of a place, and what stands for each place in turn.
NAMED_PLACE, EACH_PLACE = re.compile(r"""((?:[^\[]|\[\d+\])+)\[(?:"(.*)"|'(.*)'|(?!\d+\])(.+))\]"""), "[*]"


@dataclass(frozen=True)
class ScenarioPath:
    """Where a PATH leads. Two spellings of one place are equal.

    Attributes:
        text: The PATH as the user wrote it, which is how results and messages name it.
        head: A parameter, "initial", "pulse", "chance", or a campaign such as "campaign[0]".
        key: A field of the schedule or the pulse, or a compartment under "initial". None for a whole parameter.
        index: The element within a list of values, if the PATH names one.
        unit: What the value measures.
        repeats: Whether it leads into something that repeats for ever.
        is_chance: Whether it leads into [chance], which deterministic analyses do not read.
        place: The number of the one place that it is about, as `beta[Kano]` is.
        in_file: Whether a model's file works out a "period" from it, or else the time or the size of a "jump".
    """

    text: str = field(compare=False)
    head: str
    key: str | None
    index: tuple[int, ...]
    unit: Unit
    repeats: bool = False
    is_chance: bool = False
    place: int | None = None
    in_file: Literal["period", "jump", ""] = ""

    @property
    def whole(self) -> str:
        """The PATH without its index."""
        if self.is_R0:
            return "R0"
        return self.head if self.key is None else f"{self.head}.{self.key}"

    @property
    def is_R0(self) -> bool:
        """Whether this is the basic reproduction number, which stands for the level of beta."""
        return (self.head, self.key) == ("beta", "R0")

    @property
    def is_initial(self) -> bool:
        return self.head == "initial"

    @property
    def counts_people_at_start(self) -> bool:
        """Whether this is the population or part of the initial state."""
        return self.head in ("initial", "population")

    @property
    def is_period(self) -> bool:
        return self.in_file == "period" or (self.repeats and self.key in ("period", "every"))

    @property
    def campaign(self) -> int | None:
        """The number of the campaign that this leads into, if it does."""
        return int(self.head[len("campaign[") : -1]) if self.head.endswith("]") else None

    @property
    def is_event(self) -> bool:
        """Whether this leads into the pulse or a campaign."""
        return self.head == "pulse" or self.campaign is not None

    @property
    def is_date(self) -> bool:
        """Whether this is one time of year, such as the start of a campaign."""
        return self.key in _DATES and not self.is_initial

    @property
    def moves_jumps(self) -> bool:
        """Whether it changes the times at which a schedule jumps or an event happens."""
        is_span = self.key in ("period", "every", "last") and not self.is_initial
        return self.is_date or self.is_holiday or is_span or bool(self.in_file)

    def read(self, value: object, place: str) -> Value:
        """Read a value that is meant for this PATH. A calendar time may be a date."""
        return quantity(undated(value) if self.key in CALENDAR_FIELDS else value, self.unit, place)

    def read_number(self, value: object, place: str, *, positive: bool = False) -> float:
        """Read one known number that is meant for this PATH."""
        return scalar(self.read(value, place).tolist(), self.unit, place, positive=positive)

    @property
    def is_holiday(self) -> bool:
        """Whether this is an edge of a holiday. Such edges are valid only in relation to one another."""
        return self.key == "holidays" and not self.is_initial

    def overlaps(self, other: "ScenarioPath") -> bool:
        """Return whether one of the two PATHs is the other or a part of it, or else R0 and the level of beta."""
        if None not in (self.place, other.place) and self.place != other.place:
            return False
        if self.head == other.head and self.is_R0 != other.is_R0:
            return bool({self.key, other.key} & {None, "mean", "scale", "values"})
        mine, theirs = ([path.head, *filter(None, [path.key]), *path.index] for path in (self, other))
        return mine[: len(theirs)] == theirs[: len(mine)]


def pieces(text: str) -> list[str]:
    """Split a PATH at its dots and its indices, without checking it."""
    return re.sub(r"\[(\d+)\]", r".\1", str(text)).removeprefix("parameters.").split(".")


def split_place(scenario: ScenarioData, text: str) -> tuple[str, str | None]:
    """Take the name of a place off the end of a PATH. One that could be taken for an index must be in quotes."""
    match = NAMED_PLACE.fullmatch(str(text))
    return (match[1], match[2] or match[3] or match[4]) if match and scenario.places else (str(text), None)


def at_place(text: str, name: str) -> str:
    """Write the PATH of a value in one place."""
    return f'{text}["{name}"]' if re.match(r"""\d+($|\])|["']""", name) else f"{text}[{name}]"


def names_R0(scenario: ScenarioData, text: str) -> bool:
    """Return whether a PATH is the basic reproduction number, and not a parameter of the model that has its name."""
    name = split_place(scenario, text)[0].removeprefix("parameters.")
    declared = scenario.model.parameters
    return name in ("R0", "r0") and scenario.model.spelt(name, declared) not in declared and "beta" in declared


def path_of_R0(scenario: ScenarioData) -> str:
    """Return the spelling of the basic reproduction number that is not the name of a parameter."""
    return "R0" if names_R0(scenario, "R0") else "r0"


def resolve(scenario: ScenarioData, text: str) -> ScenarioPath:
    """Check a PATH such as `beta`, `beta.amplitude`, `beta.holidays[0][1]` or `initial.S`, and say where it leads."""
    model, (whole, name) = scenario.model, split_place(scenario, text)
    if model.placed and name is not None:
        path = resolve(scenario, whole)
        check_may_differ(scenario, path)
        return replace(path, text=text, place=model.placed.places.number(name, f"PATH {text!r}"))
    head, *rest = pieces(text)
    if [head, *rest[:2]] == AWAY.split(".") and model.placed:
        head, rest = AWAY, rest[2:]
    if names_R0(scenario, text):
        return ScenarioPath(text, "beta", "R0", (), "number")
    if head == "chance" and head not in model.parameters:
        return _chance_path(scenario, text, ".".join(rest))
    if head == "campaign" and head not in model.parameters:
        head = _campaign_head(scenario, text, rest.pop(0) if rest and rest[0].isdecimal() else None)
    key = rest.pop(0) if rest and not rest[0].isdecimal() else None
    if head == "initial" and key is not None:
        key = model.spelt(key, model.compartments)
    elif head != "pulse" or key is None:
        head = model.spelt(head, model.parameters)
    if key == "weights" and getattr(model.parameters.get(head), "skeleton", None):  # As for a `Function`.
        key = None
    units: dict[str, Unit] = {name: declared.unit for name, declared in model.parameters.items()}
    for name in model.compartments:
        units[f"initial.{name}"] = unit_at_start(model, name)
    for name, item in scenario.with_fields.items():
        given = {
            part: unit
            for part, (unit, _) in item.fields.items()
            if getattr(item, part) is not None or part == "correlation"
        }
        units |= {f"{name}.{part}": units[name] if unit == "level" else unit for part, unit in given.items()}
    whole = head if key is None else f"{head}.{key}"
    if whole in units and all(part.isdecimal() for part in rest):
        path = ScenarioPath(text, head, key, tuple(map(int, rest)), units[whole], head in scenario.periodic)
        if model.imported and head in model.imported.in_jumps:
            return replace(path, in_file="period" if head in model.imported.in_periods else "jump")
        return path
    if head == "pulse" and scenario.pulse is None:
        raise InputError(f"PATH {text!r} needs a pulse. Add a [pulse] section with fraction and period.")
    if head in model.parameters and not isinstance(scenario.parameters.get(head), Schedule):
        raise InputError(f"PATH {text!r}: {head} is a constant, with no fields. Use {head!r}, or give it a schedule.")
    siblings = [known for known in units if known.startswith(f"{head}.")]
    raise InputError(f"Unknown PATH {text!r}. {suggest(whole, siblings or units)}")


def unit_at_start(model: Model, compartment: str) -> Unit:
    """Return the unit of an initial value. A file may have variables that are not people, and can be negative."""
    return "own" if model.imported and (compartment in model.imported.signed or not model.infected) else "people"


def check_may_differ(scenario: ScenarioData, path: ScenarioPath) -> None:
    """Refuse a PATH that must be the same in all places."""
    item, declared = scenario.with_fields.get(path.head), scenario.model.parameters.get(path.head)
    if path.campaign is not None and path.key != "coverage":
        cause = "For other dates, ages or efficacy, give another campaign with `places`"
    elif path.head == "pulse" and path.key != "reach":
        cause = "Let pulse.reach differ, or for other dates give campaigns with `places`"
    elif path.is_chance or (item is not None and path.key in SHARED_FIELDS):
        cause = "All places take the same steps through time. Let a level or an amplitude differ"
    elif isinstance(item, Function) or (declared and (declared.matrix or declared.skeleton)):
        cause = "Let a number differ that multiplies it"
    elif isinstance(item, Schedule) and not path.is_R0 and path.key in (None, "values"):
        own = [key for key, (_, axes) in item.fields.items() if not axes and key not in SHARED_FIELDS]
        cause = f"Name {path.head}.{own[0]}" if own else f"Give {path.head}.values a column for each place"
        if isinstance(item, Table):
            cause = (
                f"Give its table a column of places, and name that as {path.head}.by. Or give {path.head}.scale, if "
                "each place's number is a factor on the table of the whole country"
            )
    else:
        return
    raise InputError(f"{path.whole} cannot be given for one place in this way. {cause}.")


def _chance_path(scenario: ScenarioData, text: str, key: str) -> ScenarioPath:
    flows = structure(scenario.model, scenario.shape).flows
    units: dict[str, Unit] = SINGLE_KEYS | dict.fromkeys((f"noise.{name}" for name in flows), "number")
    if key not in units:
        raise InputError(f"Unknown PATH {text!r}. {suggest(text, [f'chance.{known}' for known in units])}")
    return ScenarioPath(text, "chance", key, (), units[key], is_chance=True)


def _campaign_head(scenario: ScenarioData, text: str, number: str | None) -> str:
    """Name the campaign that a PATH means. Its number may be left out if there is only one."""
    count = len(scenario.campaigns)
    if not count:
        raise InputError(f"PATH {text!r} needs a campaign. Add a [[campaign]] section.")
    if count > 1 if number is None else int(number) >= count:
        raise InputError(f"PATH {text!r}: the scenario has {count} campaign(s). Write campaign[0] for the first.")
    return campaign_name(int(number or 0))


def flattened(table: Mapping[str, object], prefix: str = "", *, kinds: bool = False) -> Iterator[tuple[str, object]]:
    """Yield each PATH of a table, with its value. TOML reads an unquoted beta.mean as a table within a table.

    With `kinds`, a table that has a `kind` is a value, as a schedule is. A campaign's kind is only one of its keys.
    """
    for key, value in table.items():
        if isinstance(value, Mapping) and not (kinds and "kind" in value and not str(key).startswith("campaign")):
            yield from flattened(value, f"{prefix}{key}.", kinds=kinds)
        else:
            yield f"{prefix}{key}", value


def indexed(whole: str, index: tuple[int, ...]) -> str:
    """Write the PATH of one element."""
    return whole + "".join(f"[{i}]" for i in index)


def check_index(array: Value | Schedule, path: ScenarioPath) -> None:
    """Refuse a PATH whose index lies outside the value."""
    shape = () if isinstance(array, Schedule) else np.shape(array)
    if len(path.index) > len(shape) or any(
        isinstance(i, int) and i >= size for i, size in zip(path.index, shape, strict=False)
    ):
        raise InputError(f"PATH {path.text!r} indexes a value of shape {shape}. Indices count from 0 within it.")


def laid_out(scenario: ScenarioData, path: ScenarioPath, array: Value) -> tuple[Value, ScenarioPath]:
    """Return the whole array that a PATH leads into, with any axis for places, and the PATH with its index."""
    if (placed := scenario.model.placed) is None:
        return array, path
    if path.counts_people_at_start:
        array, index = array.reshape(placed.grid), (path.place, *path.index)
    elif path.place is None:
        return array, path
    elif path.campaign is not None:
        array = (array if array.ndim == 2 else array.reshape(-1, 1)) * np.ones((1, len(placed.places)))
        rounds = np.size(scenario.campaigns[path.campaign].dates) if path.index else len(array)
        array, index = array * np.ones((rounds, 1)), (*(path.index or [0 if rounds == 1 else slice(None)]), path.place)
    else:
        name = AWAY if path.is_R0 else "population" if path.head == "pulse" else path.head
        array = placed.spread(name, array * np.ones(placed.shape) if path.index and not array.ndim else array)
        index = (path.place, *(path.index or [0] * (array.shape[1:] == (1,))))
    return array, path if path.place is None else replace(path, index=index)  # type: ignore[arg-type]


def with_element(array: Value, path: ScenarioPath, value: Value) -> Value:
    """Return a copy of `array` in which the element that `path` names is `value`."""
    check_index(array, path)
    if np.shape(value) not in ((), np.broadcast_to(0, np.shape(array))[path.index].shape):
        raise InputError(f"{path.text} is given a value of shape {np.shape(value)}. Give one number.")
    if traced((array, value)):
        return jnp.asarray(array).at[path.index].set(value)
    changed = np.array(array)
    changed[path.index] = value
    return changed
