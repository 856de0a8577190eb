"""The result of `design`."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.thresholds.curves import threshold_curves
from jaxseir.errors import ComputationError
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import indexed
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Design:
    """A schedule, with its cost and thresholds computed afresh.

    `values` holds what was chosen, by PATH, and `scenarios` the scenarios with them filled in. Over several
    scenarios, `r0_sup` and `r0` are the highest, and costs and doses are means. A comparison that does not exist
    is None. `blocking_bounds` names the bounds that stop the answer from being better. `rate` names the parameter
    that is the vaccination rate, and is empty if there is none. `feasible` says only that the schedule does what was
    asked. Whether that eliminates an established infection is the `guarantee`, which is the worst of any scenario.
    """

    objective: str
    constraint: str
    limit: float | None
    budget: float | None
    feasible: bool
    converged: bool
    eliminate: bool
    guarantee: str
    guarantee_reason: str
    cost: float
    r0_sup: float | None
    r0: float
    doses_per_year: float
    constant_rate: float | None
    constant_rate_cost: float | None
    constant_rate_level: float | None
    critical_coverage: float | None
    matching_coverage: float | None
    starts: int
    agreeing_starts: int
    blocking_bounds: list[str]
    levels: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)
    scenarios: list[Scenario] = field(repr=False)
    rate: str = field(repr=False)
    _barred: np.ndarray = field(repr=False)

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the answer filled in."""
        return self.scenarios[0]

    def summary(self) -> Summary:
        """Return the fields of summary.json."""
        values = {path: value.tolist() for path, value in self.values.items()}
        return self._numbers() | {"values": values, "levels": self.levels.tolist()}

    def to_xarray(self) -> "xarray.Dataset":
        """Return the numbers, each chosen value over `choice`, and the first scenario's `threshold_curves`."""
        result = threshold_curves(self.scenario)
        result = result.drop_vars([name for name, variable in result.data_vars.items() if not variable.dims])
        attrs: Summary = {"kind": "design", "rate": self.rate}
        for name, value in self._numbers().items():
            if isinstance(value, str | list):
                attrs[name] = value if isinstance(value, str) else "; ".join(value)
            elif value is not None:
                result[name] = value
        result["levels"] = ("scenario", self.levels, {"long_name": f"{self.constraint} of each scenario"})
        if len(self.scenarios) > 1 and "z_t" in result:
            each = [np.interp(result["time"], c["time"], c["z_t"]) for c in map(threshold_curves, self.scenarios)]
            result["lowest_t"], result["highest_t"] = ("time", np.min(each, axis=0)), ("time", np.max(each, axis=0))
        if len(self._barred):
            result["barred"] = (("interval", "edge"), self._barred, {"units": "year"})
        columns = zip(*self._rows(), strict=True)
        for name, column in zip(("path", "group", "from", "to", "value"), columns, strict=True):
            result[f"choice_{name}"] = ("choice", np.array(column))
        return result.assign_attrs(attrs)

    def _numbers(self) -> Summary:
        return {item.name: getattr(self, item.name) for item in fields(self) if item.repr}

    def _rows(self) -> list[tuple[str, str, float, float, float]]:
        """List each chosen number: its PATH, its group, the times that it applies from and to, and its value."""
        rows, scenario = [], self.scenario
        for path, values in self.values.items():
            place = resolve(scenario, path)
            head, key, unit = place.head, place.key, place.unit
            stepped = key == "values" and not place.index and scenario.get(head).kind == "steps"
            by_group = scenario.groups and unit != "time" and key != "fraction" and values.ndim > (key == "values")
            for index in np.ndindex(values.shape):
                span = (np.nan, np.nan)
                if stepped:
                    width = float(scenario.get(f"{head}.period")) / len(values)
                    span = (index[0] * width, (index[0] + 1) * width)
                rows.append(
                    (indexed(path, index), scenario.groups[index[-1]] if by_group else "", *span, float(values[index]))
                )
        return rows


class InfeasibleError(ComputationError):
    """Nothing within the bounds meets the limit or the budget. `closest` is the `Design` that comes nearest."""

    closest: Design
