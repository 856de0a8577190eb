"""The result of `design`."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.design.summary import design_card
from jaxseir.analyses.measures.counting import OUTBREAKS
from jaxseir.analyses.thresholds.curves import curves
from jaxseir.errors import ComputationError
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import indexed
from jaxseir.summaries import Summary
from jaxseir.words.designs import describe_timing, measure_words, minimised_words

if TYPE_CHECKING:
    import xarray

    from jaxseir.analyses.design.outlook import Outlook


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A plan, with its measures computed afresh.

    Over several scenarios, the thresholds are the highest of any, and costs and doses are means. What does not exist is
    None, as the thresholds and the guarantee are unless a threshold was minimised or limited.

    Attributes:
        minimised: The value that was reached of what was minimised.
        measures: Each measure that was minimised or limited, by name.
        measures_without: The harms among those, without the chosen vaccination and with other values as given.
        minimise: The weight of each measure in what was minimised.
        subject_to: The limit of each measure that had one.
        horizon: The years over which the measures were taken, or None for the long run.
        goal: The question in words. It is None where one cost was set against one threshold.
        optimality: The residual of the conditions for an optimum, as a share of the slopes that must cancel in them.
        shadow_prices: By how much the minimum falls for each unit by which each limit is raised.
        constant_plan: The `values`, the `measures` and the `minimised` of the best plan that is constant in time.
        allocation: Where something is shared out among places, the `measures` and the `minimised` of the `uniform` plan
            and of `least_covered_first`, each with the design's `gain` over it. It is None where no such plan will do.
        curve: The best plan at each budget, if `curve` was given.
        conflicts: If the limits cannot be met, those that conflict, each with the least that the others allow it.
        cycle_periods: The forcing periods in the cycle that the infection settles on, or 0 if it settles on none.
        postponed: The share of the infection that the plan prevents within its horizon which comes afterwards.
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

    minimised: float | None = None
    measures: dict[str, float] = field(default_factory=dict)
    measures_without: dict[str, float] = field(default_factory=dict)
    minimise: dict[str, float] = field(default_factory=dict)
    subject_to: dict[str, float] = field(default_factory=dict)
    horizon: float | None = None
    goal: str | None = None
    optimality: float | None = None
    shadow_prices: dict[str, float] = field(default_factory=dict)
    constant_plan: Summary | None = None
    allocation: Summary | None = field(default=None, repr=False)
    curve: list[Summary] = field(default_factory=list, repr=False)
    conflicts: dict[str, float | None] = field(default_factory=dict)
    cycle_periods: int | None = None
    postponed: float | None = None
    objective: str
    constraint: str | None
    limit: float | None
    budget: float | None = None
    feasible: bool
    converged: bool
    eliminate: bool = False
    guarantee: str | None
    guarantee_reason: str | None
    cost: float | None
    r0_sup: float | None
    r0: float | None
    outbreak_probability: float | None
    doses_per_year: float | None
    doses_given_per_year: float | None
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
    _outlook: "Outlook | None" = field(default=None, repr=False)

    def __repr__(self) -> str:
        return design_card(self).text()

    def _repr_html_(self) -> str:
        return design_card(self).html()

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the answer filled in."""
        return self.scenarios[0]

    @property
    def gain_over_constant(self) -> float | None:
        """The share by which what is minimised is below that of the best constant plan, if there is one."""
        if not (self.feasible and self.constant_plan) or self.minimised is None:
            return None
        return 1 - self.minimised / self.constant_plan["minimised"] if self.constant_plan["minimised"] else 0.0

    def summary(self) -> Summary:
        """Return the fields of summary.json."""
        values = {path: value.tolist() for path, value in self.values.items()}
        plans = {
            name: getattr(self, name)
            for name in ("gain_over_constant", "curve", "simple_plans", "alternatives", "campaign")
        }
        plans |= {"timing": " ".join(self._timing()) or None} if self.goal else {}
        plans |= {"allocation": self.allocation} if self.allocation else {}
        plans |= {"draws": self.draws} if self.draws else {}
        return self._numbers() | plans | {"values": values, "levels": self.levels.tolist()}

    def to_xarray(self) -> "xarray.Dataset":
        """Return the numbers, each chosen value over `choice`, and the first scenario's course or its orbit.

        The course has the `infected` with the plan and without it. The orbit has the `threshold_curves`.
        """
        if self._outlook is not None:
            result = self._outlook.to_xarray(
                {resolve(self.scenario, path).head for path in self.values}, self.measures_without
            )
        else:
            result = curves(self.scenario, with_outbreaks=self.constraint == OUTBREAKS, by_group=False, by_place=False)
            result = result.rename({OUTBREAKS: "outbreak_t"}) if OUTBREAKS in result else result
            result = result.drop_vars([name for name, variable in result.data_vars.items() if not variable.dims])
        attrs: Summary = {"kind": "design", "rate": self.rate}
        for name, value in self._numbers().items():
            if isinstance(value, str | list):
                attrs[name] = value if isinstance(value, str) else "; ".join(value)
            elif value is not None and not isinstance(value, dict):
                result[name] = value
        if self.measures:
            result["measures"] = ("measure", list(self.measures.values()))
            result = result.assign_coords(measure=list(self.measures))
            attrs["minimised_words"] = minimised_words(self.minimise)
        if self.curve:
            words = {"long_name": f"limit on {measure_words(self.curve[0]['measure'])}"}
            result["curve_budget"] = ("curve_point", [each["budget"] for each in self.curve], words)
            reached = [each["minimised"] if each["feasible"] else np.nan for each in self.curve]
            result["curve_minimised"] = ("curve_point", reached)
            result["curve_own_budget"] = self.subject_to[self.curve[0]["measure"]]
        if self.constraint:
            result["levels"] = ("scenario", self.levels, {"long_name": f"{self.constraint} of each scenario"})
        if len(self.scenarios) > 1 and "z_t" in result:
            each = [np.interp(result["time"], c["time"], c["z_t"]) for c in map(curves, self.scenarios)]
            result["lowest_t"], result["highest_t"] = ("time", np.min(each, axis=0)), ("time", np.max(each, axis=0))
        if self.unseen_levels is not None and self.draws:
            attrs["unseen_measure"] = name = self.draws.get("level_of", next(iter(self.measures)))
            result["unseen_levels"] = ("draw", self.unseen_levels, {"long_name": f"{name} of each unseen draw"})
        if len(self._barred):
            result["barred"] = (("interval", "edge"), self._barred, {"units": "year"})
        if self.simple_plans:
            steps = np.array(self.simple_plans[-1]["values"][f"{self.rate}.values"])
            step = result["time"].values / float(self.scenario.get(f"{self.rate}.period")) * len(steps)
            number = np.floor(step - 1e-9).astype(int).clip(0) % len(steps)
            result["simple_rate"] = ("time", "group")[: steps.ndim], steps[number]
        columns = list(zip(*self._rows(), strict=True)) or [()] * 5
        for name, column in zip(("path", "group", "from", "to", "value"), columns, strict=True):
            result[f"choice_{name}"] = ("choice", np.array(column))
        if self.scenario.places:
            from jaxseir.analyses.design.allocation import by_place

            result = result.assign(by_place(self.scenario, self.values))
            result["choice_place"] = "choice", np.array(self._places(), object)
        return result.assign_attrs(attrs)

    def _places(self) -> list[str]:
        """Name the place of each chosen number, if it is for one."""
        from jaxseir.analyses.design.allocation import places_of

        numbers = (places_of(self.scenario, path, values.shape).ravel() for path, values in self.values.items())
        return [(*self.scenario.places, "")[number] for own in numbers for number in own]

    def _numbers(self) -> Summary:
        return {item.name: getattr(self, item.name) for item in fields(self) if item.repr}

    def _rows(self) -> list[tuple[str, str, float, float, float]]:
        """List each chosen number: its PATH, its group, the times that it applies from and to, and its value."""
        rows, scenario = [], self.scenario
        for path, values in self.values.items():
            place = resolve(scenario, path)
            head, key, unit = place.head, place.key, place.unit
            edges = self._edges(head) if key == "values" and not place.index else None
            by_group = (
                scenario.groups
                and unit != "time"
                and key != "fraction"
                and place.campaign is None
                and values.ndim > (key == "values")
                and values.shape[-1] == len(scenario.groups)
            )
            dates = (
                scenario.campaigns[place.campaign].dates if place.campaign is not None and values.ndim == 2 else None
            )
            for index in np.ndindex(values.shape):
                span = (np.nan, np.nan) if edges is None else (float(edges[index[0]]), float(edges[index[0] + 1]))
                span = span if dates is None or len(dates) != len(values) else (float(dates[index[0]]),) * 2
                rows.append(
                    (indexed(path, index), scenario.groups[index[-1]] if by_group else "", *span, float(values[index]))
                )
        return rows

    def _timing(self) -> list[str]:
        """Say in a sentence when a schedule of steps vaccinates whom, if that can be said briefly."""
        if (rates := self.values.get(f"{self.rate}.values")) is None or self.scenario.places:
            return []
        if (edges := self._edges(self.rate)) is None or not np.isfinite(edges).all():
            return []
        groups = self.scenario.groups if rates.ndim > 1 else ()
        return describe_timing(edges.tolist(), rates.reshape(len(rates), -1).tolist(), groups)

    def _edges(self, name: str) -> np.ndarray | None:
        """Return the times between the values of a schedule that holds each of them for a while."""
        schedule = self.scenario.get(name)
        if schedule.kind == "steps":
            return np.linspace(0, float(schedule.period), len(schedule.values) + 1)
        is_stepped = schedule.kind == "table" and schedule.interpolation != "linear"
        return np.append(schedule.times, self.scenario.start + (self.horizon or np.nan)) if is_stepped else None


class InfeasibleError(ComputationError):
    """Nothing within the bounds meets the limits.

    Attributes:
        closest: The design that comes nearest.
    """

    closest: Design
