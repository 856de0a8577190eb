"""What `fit` returns."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.space import OBSERVATION, Space
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.scenario import replaced
from jaxseir.scenario.settings import Settings
from jaxseir.schedules import Periodic
from jaxseir.summaries import Summary
from jaxseir.system.lean import without_settings
from jaxseir.units import scalar
from jaxseir.xla import compiled

if TYPE_CHECKING:
    import xarray

#: The dimensions and the values of one variable of a dataset, and perhaps its attributes.
Variable = tuple[object, ...]


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted scenario. Values are in years, rates per year and people, and intervals are of 95%.

    `estimates` and `intervals` are by PATH. `sum_of_squares` is None except under least squares. `notes` says
    in words what limits the estimates: read them before quoting any. `scenario` holds the estimates, and
    starts where the fit does.
    """

    estimates: Summary
    intervals: Summary
    log_likelihood: float
    sum_of_squares: float | None
    notes: tuple[str, ...]
    scenario: Scenario = field(repr=False)
    _details: Summary = field(repr=False)
    _dataset: "xarray.Dataset" = field(repr=False)
    _guess: Scenario = field(repr=False)
    _space: Space = field(repr=False)
    _sample: Callable[[float], np.ndarray] = field(repr=False)  # The coordinates of draws, widened by a factor.

    def summary(self) -> Summary:
        """Return the command's summary, which adds r0, the critical coverage, diagnostics and a forecast's score."""
        best = {"log_likelihood": self.log_likelihood, "sum_of_squares": self.sum_of_squares}
        best.pop("sum_of_squares" if self.sum_of_squares is None else "log_likelihood")
        found = {"estimates": self.estimates, "intervals": self.intervals, **self._details, "notes": list(self.notes)}
        return copy.deepcopy(best | found)

    def draws(self, count: int = 20, *, widen: float | None = None) -> list[Scenario]:
        """Draw scenarios that the data support, from the likelihood within the bounds. `design` takes the list.

        They are about `widen` times as spread out as the intervals. By default that is the summary's
        `interval_widening`, which allows for autocorrelated residuals; 1 takes the counts as independent.
        """
        values = self._dataset["draws"].values
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 0 < count <= len(values):
            raise InputError(f"count = {count!r}. Give a whole number from 1 to {len(values)}, or raise fit.draws.")
        factor = self._details["interval_widening"] if widen is None else scalar(widen, "number", "widen")
        if factor < 1:
            raise InputError(f"widen = {widen!r}. Give a factor of 1 or more.")
        if factor > 1:
            with np.errstate(all="ignore"):  # Points that overflow count as unsolved.
                values = self._space.values(self._sample(factor))
        return [filled_in(self._guess, self._space, row) for row in values[:count]]

    def to_xarray(self) -> "xarray.Dataset":
        """Return the data and the fit over `time`, and the estimates, draws and profiles over `parameter`."""
        return self._dataset.copy(deep=True)


def filled_in(scenario: Scenario, space: Space, values: np.ndarray) -> Scenario:
    """Return the scenario at one point, with its reporting and dispersion under [fit]."""
    observation = {path: float(value) for path, value in space.by_path(values).items() if path in OBSERVATION}
    settings = dict(scenario.settings) | {"fit": scenario.settings["fit"] | observation}
    return replaced(space.apply(scenario, values), settings=Settings(settings))


def dataset(data: Observations, space: Space, series: dict[str, np.ndarray], **others: Variable) -> "xarray.Dataset":
    import xarray

    rows = {"start": data.start, "end": data.end, "count": data.count, **series, "held_out": data.held_out}
    coordinates = {
        "time": ("time", (data.start + data.end) / 2, {"units": "year"}),
        "label": ("time", list(data.labels)),
        "parameter": space.names,
        "other_parameter": space.names,
    }
    attrs = {
        "kind": "fit",
        "observe": " + ".join(data.observed.names),
        "column": data.column,
        "likelihood": data.family.name,
        "calendar": int(data.calendar),
    }
    return xarray.Dataset({name: ("time", values) for name, values in rows.items()} | others, coordinates, attrs)


def seasons(scenario: Scenario, space: Space, draws: np.ndarray) -> dict[str, Variable]:
    """Return one period of each periodic schedule, as a mean over groups, with the limits of 95% of the draws."""
    schedules = {name: item for name, item in scenario.periodic.items() if isinstance(item, Periodic)}
    free = {resolve(scenario, path).head for path in space.paths}
    names = [name for name in schedules if name in free] or list(schedules)
    if not names:
        return {}
    phase = (np.arange(730) + 0.5) / 730 * max(float(schedules[name].period) for name in names)

    found = np.array(_curves(without_settings(scenario), draws, phase, space, tuple(names)))
    low, high = np.quantile(found[:, 1:], [0.025, 0.975], axis=1)
    dims = ("schedule", "phase")
    return {
        "schedule": ("schedule", names),
        "schedule_unit": ("schedule", [scenario.model.parameters[name].unit for name in names]),
        "phase": ("phase", phase, {"units": "year"}),
        "season": (dims, found[:, 0]),
        "season_low": (dims, low),
        "season_high": (dims, high),
    }


@functools.partial(compiled, static=(3, 4), effort="least")
def _curves(
    scenario: Scenario, draws: jax.Array, phase: jax.Array, space: Space, names: tuple[str, ...]
) -> list[jax.Array]:
    def of_draw(values: jax.Array) -> list[jax.Array]:
        drawn = space.apply(scenario, values).parameters
        return [drawn[name](phase).reshape(len(phase), -1).mean(axis=1) for name in names]

    return jax.vmap(of_draw)(draws)
