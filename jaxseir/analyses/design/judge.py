"""The measures of a plan, computed accurately and apart from the optimiser's grid."""

import functools
from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxseir.analyses.design.costs import Costing, accurate_effort, group_shares
from jaxseir.analyses.design.goal import MEAN, Measure, Term
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.robust import for_kernel
from jaxseir.analyses.measures.counting import OUTBREAKS, Counting
from jaxseir.analyses.measures.course import Course, accurate_course
from jaxseir.analyses.thresholds.outbreak import mean_outbreak_probability
from jaxseir.arrays import Value
from jaxseir.periodic.thresholds import DEFAULT_TOLERANCE, one_threshold, without_multiplier
from jaxseir.scenario import Scenario
from jaxseir.xla import on_every_core

#: The tolerance of the thresholds that check an answer. With cohorts each check takes seconds, and keeps the default.
_TOLERANCE = 1e-9

PerScenario = Float[np.ndarray, " scenario"]
#: For some measures by name, the scenarios that their statistic is taken over. The others are taken over all.
Served = Mapping[str, Bool[np.ndarray, " scenario"]]


def level_of(scenario: Scenario, threshold: str, tolerance: float = DEFAULT_TOLERANCE) -> float:
    """Compute r0, r0_sup or the mean outbreak probability."""
    if threshold == OUTBREAKS:
        return float(mean_outbreak_probability(scenario))
    return float(one_threshold(scenario, threshold, tolerance))


class Judge:
    """Measures the `scenarios` of one design, under any plan."""

    def __init__(self, scenarios: list[Scenario], options: DesignOptions, served: Served | None = None) -> None:
        first, self.options, self._scenarios = scenarios[0], options, scenarios
        self.costing = Costing.of(first, options)
        self.tolerance = DEFAULT_TOLERANCE if first.model.cohorts else _TOLERANCE
        self.served = {term.name: np.ones(len(scenarios), bool) for term in options.terms} | dict(served or {})
        on_course = [term.name for term in options.terms if not (term.is_threshold or callable(term.measure))]
        #: What the course of the infection must add up, if it is followed.
        self.counting = Counting.of(first, on_course, options.rate) if options.follows_course else None
        self._last_course: tuple[Scenario, Course] | None = None

    @functools.cached_property
    def shares(self) -> Float[np.ndarray, " scenario *group"]:
        """The weight of each group in each scenario's effort, where that is taken on the orbit without infection."""
        needed = self.counting is None and any(term.name.startswith("effort") for term in self.options.terms)
        return np.stack([group_shares(each) if needed else np.ones(each.shape) for each in self._scenarios])

    def course(self, scenario: Scenario) -> Course:
        """Return the course of one scenario. An attractor that is no cycle is averaged."""
        assert self.counting is not None
        if (last := self._last_course) is None or last[0] is not scenario:
            found = accurate_course(self.counting, scenario, self.options.horizon, or_average=True)
            last = self._last_course = scenario, jax.device_get(found)
        return last[1]

    def each(self, scenarios: list[Scenario], terms: Iterable[Term]) -> dict[str, PerScenario]:
        """Return some measures in each scenario, by name."""
        terms = list(terms)
        rows = on_every_core(lambda number: self._of_one(scenarios[number], number, terms), range(len(scenarios)))
        return {term.name: np.array(column) for term, column in zip(terms, zip(*rows, strict=True), strict=True)}

    def figures(self, scenarios: list[Scenario], terms: Iterable[Term]) -> dict[str, float]:
        """Return the statistic of some measures over the scenarios, by name."""
        each = self.each(scenarios, terms := list(terms))
        return {term.name: self.statistic(term, each[term.name]) for term in terms}

    def figure(self, scenarios: list[Scenario], measure: Measure) -> float:
        """Return the statistic of one measure."""
        return self.figures(scenarios, [term := self.options.term(measure)])[term.name]

    def statistic(self, term: Term, values: PerScenario) -> float:
        """Return what stands for a measure. A quantile is the highest of the scenarios that are served."""
        served = values[self.served[term.name]]
        return float(served.mean() if term.statistic == MEAN else served.max())

    def _of_one(self, scenario: Scenario, number: int, terms: list[Term]) -> list[float]:
        costing, found = self.costing, dict[str, Value]()
        if self.counting and any(term.name in dict(self.counting.parts) for term in terms):
            course, horizon = self.course(scenario), self.options.horizon
            found = self.counting.measures(scenario, course.totals, course.peak, costing.dose_prices, horizon)

        def value(term: Term) -> object:
            measure = term.measure
            if not isinstance(measure, str):
                return measure(scenario)
            if measure in found or term.is_threshold:
                return found[measure] if measure in found else level_of(scenario, measure, self.tolerance)
            if measure.startswith("effort"):
                return accurate_effort(for_kernel(scenario), self.shares[number], costing.rate, measure)
            orbit = without_multiplier(scenario, self.tolerance)
            routine, every = np.asarray(orbit.routine_doses_per_year), np.asarray(orbit.doses_given_per_year)
            given = routine, every - routine
            return orbit.doses_per_year if measure == "doses" else costing.of_doses(measure, scenario, given)

        return [float(np.asarray(value(term))) + float(costing.extras(term.measure, scenario)) for term in terms]
