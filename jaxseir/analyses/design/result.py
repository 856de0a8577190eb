"""The result of `design`."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.design.levels import OUTBREAKS, level_of
from jaxseir.analyses.thresholds.curves import curves
from jaxseir.analyses.thresholds.guarantee import guarantee
from jaxseir.errors import ComputationError
from jaxseir.periodic.thresholds import without_multiplier
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import indexed
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A schedule, with its cost and thresholds computed afresh.

    `values` holds what was chosen, by PATH, and `scenarios` the scenarios with them filled in. Over several
    scenarios, `r0_sup` and `r0` are the highest, and costs and doses are means. A comparison that does not exist
    is None. `blocking_bounds` names the bounds that stop the answer from being better. `rate` names the parameter
    that is the vaccination rate, and is empty if there is none. `feasible` says only that the schedule does what was
    asked. Whether that eliminates an established infection is the `guarantee`, which is the worst of any scenario.

    `simple_plans` holds the best plans of one and of two campaigns beside a schedule of steps. Where the interval was
    chosen, `alternatives` holds the best plan at each, and `campaign` describes the one that design.campaign chose.
    With the draws of a fit, `draws` records the check, and `unseen_levels` holds the level in each draw of that check.
    """

    objective: str
    constraint: str
    limit: float | None
    budget: float | None = None
    feasible: bool
    converged: bool
    eliminate: bool = False
    guarantee: str
    guarantee_reason: str
    cost: float
    r0_sup: float | None
    r0: float
    outbreak_probability: float | None
    doses_per_year: float
    doses_given_per_year: float
    constant_rate: float | None = None
    constant_rate_cost: float | None = None
    constant_rate_level: float | None = None
    critical_coverage: float | None = None
    matching_coverage: float | None = None
    starts: int = 1
    agreeing_starts: int = 1
    blocking_bounds: list[str]
    simple_plans: list[Summary] = field(default_factory=list, repr=False)
    alternatives: list[Summary] = field(default_factory=list, repr=False)
    campaign: Summary | None = field(default=None, repr=False)
    draws: Summary | None = field(default=None, repr=False)
    unseen_levels: np.ndarray | None = field(default=None, repr=False)
    levels: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)
    scenarios: list[Scenario] = field(repr=False)
    rate: str = field(default="", repr=False)
    _barred: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)), repr=False)

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the answer filled in."""
        return self.scenarios[0]

    def summary(self) -> Summary:
        """Return the fields of summary.json."""
        values = {path: value.tolist() for path, value in self.values.items()}
        plans = {name: getattr(self, name) for name in ("simple_plans", "alternatives", "campaign")}
        plans |= {"draws": self.draws} if self.draws else {}
        return self._numbers() | plans | {"values": values, "levels": self.levels.tolist()}

    def to_xarray(self) -> "xarray.Dataset":
        """Return the numbers, each chosen value over `choice`, and the first scenario's `threshold_curves`."""
        result = curves(self.scenario, with_outbreaks=self.constraint == OUTBREAKS)
        result = result.rename({OUTBREAKS: "outbreak_t"}) if OUTBREAKS in result else result
        result = result.drop_vars([name for name, variable in result.data_vars.items() if not variable.dims])
        attrs: Summary = {"kind": "design", "rate": self.rate}
        for name, value in self._numbers().items():
            if isinstance(value, str | list):
                attrs[name] = value if isinstance(value, str) else "; ".join(value)
            elif value is not None:
                result[name] = value
        result["levels"] = ("scenario", self.levels, {"long_name": f"{self.constraint} of each scenario"})
        if len(self.scenarios) > 1 and "z_t" in result:
            each = [np.interp(result["time"], c["time"], c["z_t"]) for c in map(curves, self.scenarios)]
            result["lowest_t"], result["highest_t"] = ("time", np.min(each, axis=0)), ("time", np.max(each, axis=0))
        if self.unseen_levels is not None:
            result["unseen_levels"] = (
                "draw",
                self.unseen_levels,
                {"long_name": f"{self.constraint} of each unseen draw"},
            )
        if len(self._barred):
            result["barred"] = (("interval", "edge"), self._barred, {"units": "year"})
        if self.simple_plans:
            steps = np.array(self.simple_plans[-1]["values"][f"{self.rate}.values"])
            step = result["time"].values / float(self.scenario.get(f"{self.rate}.period")) * len(steps)
            result["simple_rate"] = (
                ("time", "group")[: steps.ndim],
                steps[np.floor(step - 1e-9).astype(int).clip(0) % len(steps)],
            )
        columns = list(zip(*self._rows(), strict=True)) or [()] * 5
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
            by_group = (
                scenario.groups
                and unit != "time"
                and key != "fraction"
                and place.campaign is None
                and values.ndim > (key == "values")
            )
            for index in np.ndindex(values.shape):
                span = (np.nan, np.nan)
                if stepped:
                    width = float(scenario.get(f"{head}.period")) / len(values)
                    span = (index[0] * width, (index[0] + 1) * width)
                rows.append(
                    (indexed(path, index), scenario.groups[index[-1]] if by_group else "", *span, float(values[index]))
                )
        return rows


def checked_fields(scenarios: list[Scenario], constraint: str, tolerance: float) -> Summary:
    """Return the fields of a `Design` that `thresholds` and the guarantee give, for scenarios that hold an answer."""
    found = [without_multiplier(scenario, tolerance) for scenario in scenarios]
    chances = [level_of(scenario, OUTBREAKS) for scenario in scenarios if constraint == OUTBREAKS]
    levels = np.array(chances or [getattr(each, constraint) for each in found], float)
    if not np.isfinite(levels).all():
        cause = next(filter(None, (each.why_not_ok() for each in found)), "its level did not converge.")
        raise ComputationError(f"The design could not be checked: {cause}")
    standings = []
    for scenario in scenarios:
        standings.append(guarantee(scenario))
        if standings[-1].status == "refuted":
            break
    worst = max(standings, key=lambda each: ("holds", "unknown", "refuted").index(each.status))
    return {
        "guarantee": worst.status,
        "guarantee_reason": worst.reason,
        "r0_sup": None if found[0].r0_sup is None else float(np.max(np.array([each.r0_sup for each in found]))),
        "r0": float(np.max([each.r0 for each in found])),
        "doses_per_year": float(np.mean([each.doses_per_year for each in found])),
        "doses_given_per_year": float(np.mean(np.array([each.doses_given_per_year for each in found]))),
        "outbreak_probability": float(levels.max()) if constraint == OUTBREAKS else None,
        "levels": levels,
        "scenarios": scenarios,
    }


class InfeasibleError(ComputationError):
    """Nothing within the bounds meets the limit or the budget. `closest` is the `Design` that comes nearest."""

    closest: Design
