"""All that one fit is fitted to: its series, the runs of the model that they are read from, and what is free."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxseir.analyses.fit.families import Family, Joined
from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.space import Space
from jaxseir.analyses.origin import is_in_history
from jaxseir.arrays import ArrayT, Value
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.reading import value_at
from jaxseir.solve.observed import Readings, Timetable
from jaxseir.system.system import System


class Site(NamedTuple):
    """One run of the model, and the series that are read off it.

    A series that changes or frees values of its own, as a town does, has a site that bears its name. All others share
    the site whose name is empty. `space` holds the site's own free values, which are these `columns` of the fit's.
    """

    name: str
    scenario: Scenario
    series: tuple[Observations, ...]
    space: Space
    columns: tuple[int, ...]
    is_stochastic: bool = False

    @property
    def readings(self) -> Readings:
        return Readings(System.of(self.scenario), tuple(data.observed for data in self.series))

    @property
    def end(self) -> float:
        """The calendar time at which its last row ends."""
        return max(float(data.end[-1]) for data in self.series)

    def timetable(self, longest: float = np.inf) -> Timetable:
        start = self.scenario.start
        return Timetable.of([(data.start - start, data.end - start) for data in self.series], longest)

    @property
    def paths_in_history(self) -> list[str]:
        """The free PATHs that its initial state depends on."""
        return [path for path in self.space.paths if is_in_history(self.scenario, resolve(self.scenario, path))]

    @property
    def leads_to_end(self) -> bool:
        """Whether a run of its scenario gives the state in which the data end, and that is enough to go on from."""
        return not self.is_stochastic and self.scenario.model.memory.is_empty

    def at(self, values: Value) -> Scenario:
        """Return the site's scenario, given the values of all that is free in the fit. No history is run again."""
        return self.space.apply(self.scenario, values[np.array(self.columns, int)])

    def begun(self, values: Value) -> Scenario:
        """Return the same with the initial state that its history then leads to."""
        return self.space.begun(self.scenario, values[np.array(self.columns, int)])


class Counts(eqx.Module):
    """Some rows of all the series, end to end, and how the observation process applies to them.

    Attributes:
        family: How they scatter.
        parts: For each series its number of rows, and the names of its reporting and its dispersion.
        rows: Their places among all the rows.
        y: What was counted.
        tested: The people who were tested, in a survey. Elsewhere it is 1.
    """

    family: Family = eqx.field(static=True)
    parts: tuple[tuple[int, str, str | None], ...] = eqx.field(static=True)
    rows: Int[np.ndarray, " row"]
    y: Float[np.ndarray, " row"]
    tested: Float[np.ndarray, " row"]

    @classmethod
    def of(cls, series: Sequence[Observations], *, fitted: bool = True) -> "Counts":
        """Take the rows that the likelihood sees, or else all of them."""
        chosen = [data.fitted if fitted else np.arange(len(data.count)) for data in series]
        firsts = np.cumsum([0, *(len(data.count) for data in series)])
        rows = np.concatenate([own + first for own, first in zip(chosen, firsts, strict=False)])
        parts = tuple((len(own), data.reporting, data.dispersion) for own, data in zip(chosen, series, strict=True))
        family = series[0].family
        if series[1:]:
            family = Joined(tuple((data.family, len(own)) for own, data in zip(chosen, series, strict=True)))
        tested = np.concatenate([np.ones(len(data.count)) if data.tested is None else data.tested for data in series])
        return cls(family, parts, rows, np.concatenate([data.count for data in series])[rows], tested[rows])

    def observation(self, values: Mapping[str, ArrayT], xp: ModuleType = np) -> tuple[ArrayT, ArrayT]:
        """Return what turns each row's true value into its mean, and its family's k. Rows lie along the last axis.

        `values` holds each reporting and dispersion, with a last axis of length 1. One series needs only that axis.
        """
        if len(self.parts) == 1 and (dispersion := self.parts[0][2]) is not None:
            return values[self.parts[0][1]], values[dispersion]
        scales, ks, first = [], [], 0
        for size, reporting, dispersion in self.parts:
            tested = self.tested[first : (first := first + size)]
            scales.append(values[reporting] * tested)
            ks.append(tested * (xp.ones_like(values[reporting]) if dispersion is None else values[dispersion]))
        return xp.concatenate(scales, axis=-1), xp.concatenate(ks, axis=-1)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data of one fit, the runs of the model that they are compared with, and the values to estimate.

    `scenario` is the one that the user gave, and `fixed` holds each reporting and dispersion that is not free.
    """

    scenario: Scenario
    sites: tuple[Site, ...]
    space: Space
    fixed: dict[str, Value]

    @functools.cached_property
    def series(self) -> list[Observations]:
        return [data for site in self.sites for data in site.series]

    @functools.cached_property
    def counts(self) -> Counts:
        """The rows that the likelihood sees."""
        return Counts.of(self.series)

    @functools.cached_property
    def all_rows(self) -> Counts:
        """Every row, including those that are missing or held out."""
        return Counts.of(self.series, fitted=False)

    @functools.cached_property
    def slices(self) -> list[slice]:
        """Where each series lies among all the rows."""
        ends = list(itertools.accumulate(len(data.count) for data in self.series))
        return list(map(slice, [0, *ends], ends))

    @functools.cached_property
    def elapsed(self) -> Float[np.ndarray, " row"]:
        """The years from the start of its own run to the end of each row."""
        return np.concatenate([data.end - site.scenario.start for site in self.sites for data in site.series])

    def joined(self, name: str) -> np.ndarray:
        """Lay one attribute of every series end to end."""
        return np.concatenate([getattr(data, name) for data in self.series])

    def observation(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Return each reporting and dispersion at some points, as `Counts.observation` takes them."""
        found = self.space.observation(self.space.values(u), self.fixed)
        return {key: np.broadcast_to(value, u.shape[:-1])[..., None] for key, value in found.items()}

    def scale_and_k(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `Counts.observation` does for every row, fitted or not, at some points."""
        return self.all_rows.observation(self.observation(u))

    def guess(self) -> np.ndarray:
        """Return the coordinates that are nearest to the values that the user gave."""
        owners = {site.name: site.scenario for site in self.sites} | {"": self.scenario}
        given = {free.key: _given(owners[free.owner], free.path) for free in self.space.free if not free.observes}
        return self.space.coordinates(given | self.fixed)


def _given(scenario: Scenario, path: str) -> Value:
    return scenario.get(path) if resolve(scenario, path).is_R0 else value_at(scenario, path)
