"""What was counted and when, and the log-likelihood of a scenario given it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.errors import InputError, suggest
from jaxseir.fitting.families import Family
from jaxseir.scenario import Scenario
from jaxseir.solve.simulation import Trajectory, simulate
from jaxseir.solve.system import System
from jaxseir.solve.timeline import TIE


@dataclass(frozen=True)
class Observed:
    """The flows or the compartments whose sum is counted, in one group or in all."""

    names: tuple[str, ...]
    group: int | None
    incidence: bool

    @classmethod
    def of(cls, scenario: Scenario, observe: str | Sequence[str] | None, group: str | None) -> "Observed":
        flows, compartments = list(System.of(scenario).structure.flows), list(scenario.model.compartments)
        if not observe:
            raise InputError(
                f"fit.observe is missing. Name the flow that the data count over each interval ({', '.join(flows)}), "
                f"or the compartment that they read at each time ({', '.join(compartments)})."
            )
        names = (observe,) if isinstance(observe, str) else tuple(dict.fromkeys(observe))
        for name in names:
            if name not in flows + compartments:
                raise InputError(
                    f"fit.observe = {name!r} is not a flow or compartment of model {scenario.model.name!r}. "
                    f"{suggest(name, flows + compartments)}"
                )
        if len({name in flows for name in names}) > 1:
            raise InputError(f"fit.observe = {list(names)} mixes flows and compartments. List one kind only.")
        if group is not None and group not in scenario.groups:
            raise InputError(
                f"fit.group = {group!r} is not a group of this scenario. {suggest(group, scenario.groups)}"
            )
        return cls(names, None if group is None else scenario.groups.index(group), names[0] in flows)

    def read(self, run: Trajectory) -> Array:
        series = jnp.sum(jnp.stack([run[name] for name in self.names]), axis=0)
        if series.ndim == 1:
            return series
        return jnp.sum(series, axis=1) if self.group is None else series[:, self.group]


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows in order of calendar time. A reading of prevalence ends where it starts."""

    observed: Observed
    family: Family
    start: np.ndarray
    end: np.ndarray
    count: np.ndarray  # NaN where missing.
    held_out: np.ndarray
    labels: tuple[str, ...]
    column: str
    calendar: bool

    @property
    def fitted(self) -> np.ndarray:
        """The rows that the likelihood sees."""
        return np.flatnonzero(~np.isnan(self.count) & ~self.held_out)

    def stops(self, origin: float) -> tuple[np.ndarray, np.ndarray]:
        """Every row's start and end in years from `origin`, once each, and the stop at which each row ends."""
        times = np.sort(np.maximum(np.concatenate([self.start, self.end]) - origin, 0))
        stops = times[np.diff(times, prepend=-1) > TIE]
        return stops, np.searchsorted(stops, self.end - origin - TIE)


def log_likelihood(scenario: Scenario, data: Observations, reporting: Any, dispersion: Any) -> Array:
    """By the adaptive solver, and pure. Minus infinity where the scenario cannot be solved."""
    stops, rows = data.stops(scenario.start)
    rows = rows[data.fitted]
    run = simulate(scenario, times=stops[: rows[-1] + 1], tolerance=1e-10 if scenario.model.delay is None else 1e-8)
    link = data.family.link(reporting * data.observed.read(run)[rows], jnp)
    total = data.family.total(data.count[data.fitted], link, dispersion, jnp)
    return jnp.where(run.ok & fits_population(scenario), total, -jnp.inf)


def fits_population(scenario: Scenario) -> Array:
    """Whether the initial state holds no more people than there are, which traced values are not checked for."""
    return jnp.all(sum(scenario.initial.values()) <= scenario.parameters["population"] * (1 + 1e-12))
