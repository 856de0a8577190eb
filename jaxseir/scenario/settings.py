"""The sections of a scenario that belong to its commands."""

import copy
from collections.abc import Iterable, Iterator, Mapping

from jaxseir.errors import InputError, suggest, warn
from jaxseir.schedules import Given

#: The commands that have a section. Each declares its keys in `jaxseir.analyses.COMMAND.options`.
COMMANDS = ("simulate", "sweep", "orbits", "fit", "design", "compare", "risk")
#: These, and the sections that several functions read.
SECTIONS = (*COMMANDS, "thresholds", "costs", "outcomes")
#: What begins each warning that a fit hands on.
FROM_A_FIT = "These values come from a fit. "


class Settings(Mapping[str, dict[str, Given]]):
    """A scenario's command sections. They are read-only, and hashable so that they can be part of a pytree.

    A section that is absent reads as empty.
    """

    def __init__(self, sections: Mapping[str, Mapping[str, Given]]) -> None:
        self._sections = copy.deepcopy(dict(sections))

    def __getitem__(self, command: str) -> dict[str, Given]:
        return copy.deepcopy(dict(self._sections.get(command, {})))

    def __contains__(self, command: object) -> bool:
        return command in self._sections

    def __iter__(self) -> Iterator[str]:
        return iter(self._sections)

    def __len__(self) -> int:
        return len(self._sections)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return repr(self._sections)


def checked_settings(sections: Mapping[str, Mapping[str, Given]]) -> Settings:
    """Return the settings that a user gave, with a warning for any section that no command would read."""
    for command, section in sections.items():
        if command not in SECTIONS:
            warn(f"No command reads the settings under {command!r}. {suggest(command, SECTIONS)}")
        elif not isinstance(section, Mapping):
            raise InputError(f"settings[{command!r}] = {section!r}. Give a dict of that command's options.")
    return Settings({name: dict(section) if name in SECTIONS else section for name, section in sections.items()})


def end_of_data(settings: Settings, start: float) -> float | None:
    """Return the time at which the data end, if a scenario comes from a fit and has a `start` before then."""
    return end if (end := settings["fit"].get("end", start)) > start else None


def warn_of_caveats(caveats: Iterable[str]) -> None:
    """Repeat what limits a fit, since it limits whatever is made from that fit too."""
    for caveat in caveats:
        warn(FROM_A_FIT + caveat)
