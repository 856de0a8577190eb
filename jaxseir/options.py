"""How a command declares its options, once.

A subclass of `Options` lists them, each with its default, its kind and its meaning. The keys of the command's section
in a scenario file, the checks, the error messages and the docstring of the command's function all follow from that
list. Tests hold the function's keywords, the command's flags and the manual's table to it.

Pydantic could hold the list, but it takes 0.11 s to import, which every command would pay. Units, PATHs and remedies
would still need the code below.
"""

import abc
import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from jaxseir.errors import InputError, check_keys, suggest
from jaxseir.scenario import Scenario
from jaxseir.scenario.paths import flattened
from jaxseir.scenario.solvers import STIFF_SOLVER, read_solver
from jaxseir.units import SHORTEST_SPAN, Unit, calendar_time, check_time, scalar, whole

Function = TypeVar("Function", bound=Callable[..., object])


class Kind(abc.ABC):
    """The values that an option takes.

    `in_file` holds the types that a scenario file may give. A file is checked against them when it loads, and the
    value itself when its command runs, so that one command's section never stops another command.
    """

    in_file: tuple[type, ...] = (object,)

    @abc.abstractmethod
    def read(self, value: object, place: str) -> object:
        """Return the value as the command uses it, or raise an `InputError` that begins with `place`."""


@dataclasses.dataclass(frozen=True)
class Whole(Kind):
    """A whole number within limits."""

    low: int
    high: int
    in_file = (int,)

    def read(self, value: object, place: str) -> int:
        return whole(value, place, self.low, self.high)


@dataclasses.dataclass(frozen=True)
class Number(Kind):
    """A number without a unit, within limits."""

    low: float
    high: float
    in_file = (int, float)

    def read(self, value: object, place: str) -> float:
        number = scalar(value, "number", place)
        if not self.low <= number <= self.high:
            raise InputError(f"{place} = {number:g}. Give a value from {self.low:g} to {self.high:g}.")
        return number


@dataclasses.dataclass(frozen=True)
class Quantity(Kind):
    """One number, which may be written with a unit, as in "2 weeks"."""

    unit: Unit
    positive: bool = True

    def read(self, value: object, place: str) -> float:
        number = scalar(value, self.unit, place, positive=self.positive)
        if self.unit == "time":
            check_time(number, place, SHORTEST_SPAN * self.positive)
        return number


class Choice(Kind):
    """One of a few words. With `or_function`, a call in Python may give a function instead."""

    in_file = (str,)

    def __init__(self, *words: str, or_function: bool = False) -> None:
        self.words, self.or_function = words, or_function

    def read(self, value: object, place: str) -> object:
        if (isinstance(value, str) and value in self.words) or (self.or_function and callable(value)):
            return value
        nearest, choices = suggest(value, self.words), f"Choose from: {', '.join(self.words)}."
        raise InputError(f"{place} = {value!r} is unknown. {choices if nearest == choices else f'{nearest} {choices}'}")


class Switch(Kind):
    """True or false."""

    in_file = (bool,)

    def read(self, value: object, place: str) -> bool:
        if value not in (True, False):
            raise InputError(f"{place} = {value!r}. Give true or false.")
        return bool(value)


class PathTable(Kind):
    """A table whose keys are PATHs. Unless it is `nested`, tables within it are read as longer PATHs."""

    in_file = (Mapping,)

    def __init__(self, *, nested: bool = False) -> None:
        self.nested = nested

    def read(self, value: object, place: str) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise InputError(f"{place} = {value!r}. Give a dict or a table whose keys are PATHs.")
        return dict(value if self.nested else flattened(value))


class Plain(Kind):
    """A value of the given types, which `wanted` describes. The command checks it against the scenario."""

    def __init__(self, wanted: str = "", *types: type) -> None:
        self.wanted, self.in_file = wanted, types or (object,)

    def read(self, value: object, place: str) -> object:
        if not isinstance(value, self.in_file):
            raise InputError(f"{place} = {value!r}. Give {self.wanted}.")
        return value


class File(Plain):
    """The name of a file, relative to the scenario. A call in Python may give the data themselves."""

    def __init__(self) -> None:
        super().__init__("the name of a file", str)

    def read(self, value: object, place: str) -> object:
        return value


class Custom(Kind):
    """A value that `reader(value, place)` reads, and that a file gives as one of `types`."""

    def __init__(self, reader: Callable[[object, str], object], *types: type) -> None:
        self.reader, self.in_file = reader, types or (object,)

    def read(self, value: object, place: str) -> object:
        return self.reader(value, place)


#: The relative errors that any solver can be asked for.
TOLERANCE = Number(1e-13, 1e-2)
SEED = Whole(0, 2**63 - 1)


class Option(NamedTuple):
    """One option. A default of None means that the option is absent, or that the command works it out."""

    default: object
    kind: Kind
    meaning: str


def option(default: object, kind: Kind, meaning: str) -> Any:  # noqa: ANN401 (it stands for a field of any type)
    """Declare a field of an `Options` dataclass."""
    return dataclasses.field(metadata={"option": Option(default, kind, meaning)})


def solver_option(default: str = "the classical Runge-Kutta method", scope: str = "") -> Any:  # noqa: ANN401 (as `option`)
    """Declare the option `solver`, which every command has. `scope` says what it solves, if not the whole run."""
    meaning = (
        f"A Diffrax solver, or the name of one{scope}. By default it is {default}, or "
        f'"{STIFF_SOLVER}" if some rate is so fast that the model is stiff.'
    )
    return option(None, Custom(read_solver, str), meaning)


def start_option(what: str) -> Any:  # noqa: ANN401 (as `option`)
    """Declare the option `start`, of the commands that decide something."""
    meaning = (
        f"The date or the time at which {what}. The scenario is run as it is until then. By default it is the end of "
        "the data if the scenario comes from a fit, and otherwise its own start."
    )
    return option(None, Custom(calendar_time), meaning)


def backend_option() -> Any:  # noqa: ANN401 (as `option`)
    """Declare the option `backend`, of the commands that step a batch of small systems."""
    meaning = (
        'What steps the runs. "warp" makes one kernel of them with NVIDIA Warp, on a GPU or else on the CPU. "xla" is '
        'JAX\'s own compiler. "auto" takes Warp on a GPU, if it is installed and can translate the model.'
    )
    return option("auto", Choice("auto", "xla", "warp"), meaning)


@dataclasses.dataclass(frozen=True)
class Options:
    """The checked options of one command."""

    #: The command's name, which is also that of its section.
    command: ClassVar[str]

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return the options by name."""
        return {field.name: field.metadata["option"] for field in dataclasses.fields(cls) if "option" in field.metadata}

    @classmethod
    def allowed_keys(cls) -> list[str]:
        """Return the keys that the command's section may have."""
        return list(cls.declared())

    @classmethod
    def asked(cls, scenario: Scenario, call: Mapping[str, object]) -> dict[str, object]:
        """Return the keys that the scenario's section or a call sets. The call wins, except where it gives None.

        `call` holds the arguments of the command's function, of which those that are not options are passed over.
        """
        if not isinstance(scenario, Scenario):
            raise InputError(
                f"{cls.command} is given a {type(scenario).__name__}, and not a Scenario. "
                "To use a file, read it with jaxseir.load."
            )
        section = scenario.settings[cls.command]
        cls.check_keys(section)
        given = {key: call[key] for key in cls.allowed_keys() if key in call}
        return {key: value for source in (section, given) for key, value in source.items() if value is not None}

    @classmethod
    def of(cls, asked: Mapping[str, object], **others: object) -> Self:
        """Check the options that were asked for, and fill in the defaults. `others` are the class's other fields."""
        values = {}
        for name, (default, kind, _) in cls.declared().items():
            value = asked.get(name, default)
            values[name] = None if value is None else kind.read(value, f"{cls.command}.{name}")
        return cls(**values, **others)

    @classmethod
    def check_keys(cls, section: Mapping[str, object]) -> None:
        """Refuse a key that is not an option."""
        check_keys(cls.command, section, cls.allowed_keys())

    @classmethod
    def check_section(cls, section: Mapping[str, object]) -> None:
        """Check the keys of a section in a file, and the type of each value."""
        cls.check_keys(section)
        for name, (_, kind, _) in cls.declared().items():
            if (value := section.get(name)) is not None and not isinstance(value, kind.in_file):
                kind.read(value, f"{cls.command}.{name}")
                remedy = "Write it without quotes." if isinstance(value, str) else "See the manual for its form."
                raise InputError(f"{cls.command}.{name} = {value!r} is of the wrong type. {remedy}")

    @classmethod
    def with_files(cls, section: Mapping[str, object], change: Callable[[str], str]) -> dict[str, object]:
        """Return a section with this change to each name of a file in it."""
        files = [name for name, declared in cls.declared().items() if isinstance(declared.kind, File)]
        return {key: change(v) if key in files and isinstance(v, str) else v for key, v in section.items()}

    @classmethod
    def documents(cls, function: Function) -> Function:
        """Add the options, with their defaults, to the Google-style docstring of the command's function."""
        where = (
            f"An option that the call leaves out, or gives as None, is taken from the scenario's `[{cls.command}]` "
            "section. If it is not there either, its default applies."
        )
        lines = ["Other Parameters:"]
        for name, (default, _, meaning) in cls.declared().items():
            text = f"{name}: {meaning}" + (f" The default is {default!r}." if default not in (None, (), {}) else "")
            lines.append(textwrap.fill(text, 116, initial_indent=" " * 4, subsequent_indent=" " * 8))
        own = inspect.cleandoc(function.__doc__ or "")
        own = own.replace("\nArgs:\n", f"\n{textwrap.fill(where, 116)}\n\nArgs:\n")
        function.__doc__ = own.replace("\nReturns:\n", "\n".join(["", *lines, "", "Returns:", ""]))
        return function
