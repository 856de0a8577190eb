"""The result of `design`."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.design.levels import OUTBREAKS, level_of
from jaxseir.analyses.design.summary import design_card
from jaxseir.analyses.thresholds.curves import curves
from jaxseir.analyses.thresholds.guarantee import guarantee
from jaxseir.errors import ComputationError
from jaxseir.periodic.thresholds import without_multiplier
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import replaced
from jaxseir.scenario.paths import indexed
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A schedule, with its cost and thresholds computed afresh.

    Over several scenarios, the thresholds are the highest of any, and costs and doses are means. A comparison that does
    not exist is None.

    Attributes:
        objective: What the cost counts: "effort" (the mean vaccination rate per year), "doses", "doses_given", "cost",
            or "custom" for a function of your own.
        constraint: The threshold that was held down: "r0_sup", "r0" or "outbreak_probability".
        limit: The most that the constraint was allowed to be, or None under a budget.
        budget: The most that the schedule was allowed to cost, or None under a limit.
        feasible: Whether the schedule meets the limit or the budget. That alone does not mean elimination.
        converged: Whether the search reached an optimum.
        eliminate: Whether the search was asked to go on until no established infection lasts.
        guarantee: Whether a threshold below 1 eliminates an established infection: "holds", "unknown" or "refuted". It
            is the worst of any scenario.
        guarantee_reason: Why the guarantee is what it is, in words.
        cost: The objective, with any prices of the chosen values added.
        r0_sup: The peak of the reproduction number averaged over the recent past, or None if the model has none.
        r0: The reproduction number over the whole cycle.
        outbreak_probability: The mean chance that one case starts an outbreak, if that was the constraint.
        doses_per_year: The people whom a dose makes immune each year.
        doses_given_per_year: All the doses that this takes, including those given to people who are already immune.
        constant_rate: The lowest constant vaccination rate that meets the limit, or the one that spends the budget.
        constant_rate_cost: The cost of that constant rate.
        constant_rate_level: The value of the constraint under that constant rate.
        critical_coverage: The newborn coverage that brings r0 to 1 with no other vaccination.
        matching_coverage: The newborn coverage that meets the limit, or that matches what the budget buys.
        starts: How many starting points the search had.
        agreeing_starts: How many of them came within about 0.1% of the best.
        blocking_bounds: The bounds that stop the answer from being better.
        simple_plans: The best plans of one and of two campaigns, beside a schedule of steps.
        alternatives: The best plan at each interval, where the interval was chosen.
        campaign: The campaign that `design.campaign` chose, or None.
        draws: With the draws of a fit, the record of how many of them the schedule serves.
        unseen_levels: The value of the constraint in each draw of that check, none of which the search had seen.
        levels: The value of the constraint in each scenario.
        values: What was chosen, by PATH.
        scenarios: The scenarios, with the chosen values filled in.
        rate: The name of the parameter that is the vaccination rate. It is empty if there is none.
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

    def __repr__(self) -> str:
        return design_card(self).text()

    def _repr_html_(self) -> str:
        return design_card(self).html()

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
        "scenarios": [replaced(scenario, solver=None) for scenario in scenarios],
    }


class InfeasibleError(ComputationError):
    """Nothing within the bounds meets the limit or the budget.

    Attributes:
        closest: The design that comes nearest.
    """

    closest: Design
