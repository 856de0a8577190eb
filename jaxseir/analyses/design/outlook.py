"""The infection under a plan and without it, for the figure and to see what follows the horizon."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxseir.analyses.design.judge import Judge
from jaxseir.analyses.glossary import Glossary
from jaxseir.analyses.groups import labelled
from jaxseir.analyses.measures.counting import infected_hosts
from jaxseir.analyses.simulate.driver import trajectory
from jaxseir.analyses.simulate.result import Trajectory
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import rounds_between
from jaxseir.scenario.cohorts import record_at
from jaxseir.scenario.data import all_events, by_row, replaced
from jaxseir.schedules import Periodic, Schedule
from jaxseir.solve.runs import affordable
from jaxseir.system.cutting import Extent
from jaxseir.system.labels import compartment_units
from jaxseir.system.lean import without_settings
from jaxseir.system.system import System
from jaxseir.units import LABELS, TIE

if TYPE_CHECKING:
    import xarray

_TIMES, _TOLERANCE = 1200, 1e-8
#: The times that are shown of many places.
_FEWER_TIMES = 120
#: The forcing periods that are shown of an attractor that is no cycle.
_WITHOUT_CYCLE = 12


class Outlook(NamedTuple):
    """The scenario with the `plan` and `without` it, each at the state from which so many `years` are shown."""

    plan: Scenario
    without: Scenario
    years: float

    @classmethod
    def of(cls, judge: Judge, plan: Scenario, without: Scenario) -> "Outlook":
        """Show the horizon, or else one whole cycle of the attractor."""
        if judge.options.horizon:
            return cls(plan, without, judge.options.horizon)
        period, system = float(plan.forcing_period), System.of(plan)
        last_to_begin = max((float(np.max(each.jump_series().first)) for each in all_events(plan)), default=0.0)
        start = plan.start + period * max(math.ceil((last_to_begin - plan.start) / period), 0)
        courses = judge.course(plan), judge.course(without)
        plan, without = (
            replaced(each, start=start, initial=system.unpack(np.asarray(course.state)), exact_start=True, record=None)
            for each, course in zip((plan, without), courses, strict=True)
        )
        return cls(plan, without, period * (int(courses[0].periods or 0) or _WITHOUT_CYCLE))

    def postponed(self) -> tuple[float, float]:
        """Return the share of the infection which the plan prevents that comes later, and within how many years.

        Once the horizon is past, the scenario goes on as it was written. Infection is counted in years spent infected.
        """
        later, within, after = 2 * max(self.years, 1), [], []
        for each in (self.plan, self.without):
            run, start = _run(each, self.years), each.start + self.years
            state = {name: np.asarray(series)[-1].reshape(each.shape) for name, series in run.compartments.items()}
            lifted = replaced(self.without, start=start, initial=state, exact_start=True, record=record_at(each, start))
            within.append(_infected(each, run).mean() * self.years)
            after.append(_infected(each, _run(lifted, later)).mean() * later)
        prevented = within[1] - within[0]
        return float((after[0] - after[1]) / prevented) if prevented > 0.01 * within[1] else 0.0, later

    def to_xarray(self, chosen: set[str], harms: Iterable[str]) -> "xarray.Dataset":
        """Return the rounds, the schedules that repeat or are `chosen`, and the infected with and without the plan.

        So too for the first of the `harms` that is an output or a compartment.
        """
        import xarray

        plan, time = self.plan, _times(self.plan, self.years)
        result = xarray.Dataset(coords={"time": ("time", time, {"units": "year"})}, attrs={"start": plan.start})
        units = {"units": compartment_units(plan)[infected_hosts(System.of(plan))[0]]}
        for suffix, each, words in (("", plan, "under"), ("_without", self.without, "without")):
            run = _run(each, self.years)
            attrs = units | {"long_name": f"the infected {words} the plan"}
            result[f"infected{suffix}"] = "time", _infected(each, run), attrs
            for name in [name for name in harms if name in run.outputs | run.compartments][:1]:
                series = _over_groups(run, name)
                result[f"harm{suffix}"] = "time", series, {"long_name": f"{name} {words} the plan", "measure": name}
        for name, value in plan.parameters.items():
            if isinstance(value, Periodic) or (name in chosen and isinstance(value, Schedule)):
                values = np.asarray(value(plan.start + np.minimum(time + TIE, self.years - TIE)))
                attrs = {"units": LABELS[plan.model.parameters[name].unit], "role": "schedule"}
                values = np.array([by_row(plan, each) for each in values]) if plan.places else values
                if values.shape[1:] in ((), plan.shape):
                    words = Glossary.of(plan).parameter(name)
                    result[name] = ("time", "group")[: values.ndim], values, attrs | {"long_name": words}
        if rounds := rounds_between(plan, plan.start, plan.start + self.years):
            result["campaign_time"] = "round", [each["time"] - plan.start for each in rounds], {"units": "year"}
            result["campaign_coverage"] = "round", [each["coverage"] for each in rounds]
        return labelled(result, plan)


def _times(scenario: Scenario, years: float) -> np.ndarray:
    return np.linspace(0, years, (_FEWER_TIMES if System.of(scenario).is_large else _TIMES) + 1)


def _run(scenario: Scenario, years: float) -> Trajectory:
    times, extent = _times(scenario, years), Extent.of(scenario, years)
    return trajectory(without_settings(scenario), times, np.asarray(affordable(scenario, _TOLERANCE)), extent, ())


def _infected(scenario: Scenario, run: Trajectory) -> np.ndarray:
    return sum((_over_groups(run, name) for name in infected_hosts(System.of(scenario))), np.zeros(len(run.time)))


def _over_groups(run: Trajectory, name: str) -> np.ndarray:
    return np.asarray(run[name]).reshape(len(run.time), -1).sum(axis=1)
