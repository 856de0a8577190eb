"""Which series a [fit] section holds, and whose values each of them takes."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxseir.analyses.fit.options import OWN_KEYS, FitOptions, check_series
from jaxseir.analyses.fit.space import OBSERVATION
from jaxseir.errors import InputError, suggest
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.scenario import Scenario
from jaxseir.scenario.paths import flattened

MAX_SERIES = 64
#: What a series without a file of its own takes from [fit], besides the options of the case reader.
_INHERITED = ("data", "observe", "group", "place", "by", "likelihood", "tested")
_HEADS = ("initial", "pulse", "campaign", "chance", "parameters", *OBSERVATION)


class Section(NamedTuple):
    """One series as it was asked for.

    Attributes:
        name: Its name under [fit.series], or empty for the series of [fit] itself.
        options: The fit's options, with this series' file and what it observes.
        data: The data themselves, if a call gave them.
        given: The keys of its own section.
        site: The name of the run that it is read off.
    """

    name: str
    options: FitOptions
    data: object
    given: Mapping[str, object]
    site: str

    @property
    def place(self) -> str:
        return f"fit.series.{self.name}" if self.name else "fit"

    @property
    def changes(self) -> dict[str, object]:
        return dict(flattened(self.given.get("set", {}), kinds=True))  # type: ignore[arg-type]

    @property
    def free(self) -> dict[str, object]:
        return dict(flattened(self.given.get("free", {})))  # type: ignore[arg-type]

    def key_of(self, value: str, *, shared: bool = True) -> str:
        """Name this series' reporting or dispersion. It uses the fit's if it has none and that may be `shared`."""
        own = value in self.given or value in self.free or not shared
        return f"{self.name}.{value}" if self.name and own else value


def sections(scenario: Scenario, asked: Mapping[str, object], data: object, options: FitOptions) -> list[Section]:
    """Return the series of a fit. [fit] is one itself, unless a series under it shares its file.

    `options` is what `FitOptions.read` makes of `asked`.
    """
    if len(options.series) > MAX_SERIES:
        raise InputError(f"fit.series names {len(options.series):,} series, past the limit of {MAX_SERIES}.")
    common = {key: value for key, value in asked.items() if key not in (*_INHERITED, *CaseOptions.model_fields)}
    found = []
    for name, given in options.series.items():
        check_series(name, given)
        if name in (*_HEADS, *scenario.model.parameters):
            raise InputError(
                f"fit.series.{name} has the name of a PATH, so {name}.reporting would be unclear. Rename it."
            )
        own = {key: value for key, value in given.items() if key not in (*OWN_KEYS, *OBSERVATION)}
        inherits = "data" not in given
        section = Section(
            name, FitOptions.read({**(asked if inherits else common), **own}), data if inherits else None, given, ""
        )
        has_own_run = section.changes or section.free.keys() - OBSERVATION.keys()
        found.append(section._replace(site=name if has_own_run else ""))
    sites = [each.site for each in found if each.site]
    for number, each in enumerate(found):
        if (other := each.given.get("alongside")) is None:
            continue
        if each.site or other not in sites:
            remedy = "Move its own values to that series." if each.site else suggest(other, sites)
            raise InputError(f"{each.place}.alongside = {other!r} must name the series whose run it shares. {remedy}")
        found[number] = each._replace(site=str(other))
    has_own = data is not None or options.data is not None
    if not found or (has_own and all("data" in each.given for each in found)):
        found.insert(0, Section("", options, data, {}, ""))
    return found
