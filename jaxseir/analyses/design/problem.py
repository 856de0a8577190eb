"""A design as a function of one vector, with its derivatives, which is all that an optimiser needs of it."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxseir.analyses.design import merit
from jaxseir.analyses.design.choices import Choices
from jaxseir.analyses.design.costs import Costing
from jaxseir.analyses.design.goal import MEAN
from jaxseir.analyses.design.judge import Judge, Served
from jaxseir.analyses.design.merit import Goal, Members, Merit, Outline
from jaxseir.analyses.design.on_course import CourseGrid, Followed, course_grid
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.design.resolution import extreme, fastest_rate, generation_time, in_whole_steps, steps_needed
from jaxseir.analyses.design.robust import for_kernel
from jaxseir.analyses.measures.attractor import for_long_run
from jaxseir.analyses.measures.counting import OUTBREAKS
from jaxseir.analyses.measures.course import check_horizon
from jaxseir.analyses.thresholds.basic import basic_reproduction_number
from jaxseir.errors import InputError
from jaxseir.numerics.constrained import Parts, Weights
from jaxseir.numerics.descent import Loss, Points, StartMask, ValueAndGradient
from jaxseir.numerics.newton import Vector
from jaxseir.numerics.sqp import Slopes, Values
from jaxseir.periodic import on_grid
from jaxseir.periodic.group_bounds import entry_rows
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.thresholds import solved, with_group_bounds
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.schedules import Steps
from jaxseir.system.alike import periodic_alike
from jaxseir.system.cutting import Extent
from jaxseir.system.lean import without_zeros, zero_parameters
from jaxseir.system.system import System
from jaxseir.xla import on_device

# Steps times scenarios times starts times the square of the state's size: about 2 GB of Jacobians and residuals.
_MAX_WORK = 2e7
#: The arithmetic of one quadratic programme, past which many cheap steps are quicker than a few of those.
_MAX_SQP_WORK = 5e7
#: The most variables of which a screening takes differences.
_MOST_SCREENED = 64
#: Differentiating forwards in one variable costs about as much as a reverse pass for this share of a constraint.
_FORWARD_COST = 1 / 8
#: Past so many rows, one gradient of a country's measures takes seconds.
_DEAR_ROWS = 2000
#: A dear problem begins with so many times fewer steps. If the check finds that too few, it is solved again with more.
_FEWER_STEPS = 2.5


class Problem:
    """One plan for all the scenarios, under whole-number choices that are already made.

    `variants` are the first scenario under each interval that is to be tried. One compiled kernel then serves them
    all; see `under`. `fineness` multiplies the steps in which the infection is followed.
    """

    def __init__(
        self,
        scenarios: list[Scenario],
        choices: Choices,
        options: DesignOptions,
        served: Served | None,
        variants: Sequence[Scenario],
        fineness: int,
    ) -> None:
        self.scenarios, self.choices, self.options, self._served = scenarios, choices, options, served
        first, measures = scenarios[0], tuple(term.measure for term in options.terms)
        #: Whether a plan's cycle is sought near that of the plan before, and not always from the initial state.
        self.follows_cycle = True
        self._is_dear = bool(first.places) and System.of(first).size > _DEAR_ROWS
        self._used = set(first.parameters)
        if not any(map(callable, measures)):  # A user's function may do more than arithmetic with a zero.
            self._used -= set.intersection(*map(zero_parameters, scenarios))
        self._variants = [for_kernel(each, options) for each in variants] if variants[1:] else []
        highest = [extreme(each, choices) for each in (*scenarios, *variants[1:])]
        self._generation = np.array(list(map(generation_time, highest[: len(scenarios)])))
        ranges, points = self._ranges(), 0
        # The many bands of a programme would each be a variable, which costs more than the kinks of r0 itself do.
        by_row = bool(first.places) and first.model.cohorts is None
        by_row &= {term.measure for term in options.terms if term.is_threshold} == {"r0"}
        if by_row:
            steps = max(steps_needed(each, fastest_rate(each)) for each in highest)
            points = 1 if Linearised.of(first).is_steady else math.ceil(steps)
        elif ranges is None and (options.has_threshold or not options.follows_course):
            points = self._points(highest)
        has_entries = points and "r0_sup" in measures and (linear := Linearised.of(first)).no_curve()
        self.outline = Outline(
            slots=choices.slots,
            measures=measures,
            means=tuple(
                t.statistic == MEAN and not (t.measure in merit.BY_LEVEL and not scenarios[1:]) for t in options.terms
            ),
            costing=Costing.of(first, options),
            points=points,
            ranges=ranges,
            entries=len(entry_rows(linear)) if has_entries else Linearised.of(first).infected_size * by_row,
            by_row=by_row,
            course=self._course(highest, fineness) if options.follows_course else None,
        )
        self._near = self._unknown_cycles()
        own = self.outline.entries + len(self.outline.averaged_levels)
        self.variables = len(choices.timing) + len(scenarios) * own + len(measures) + 1
        self.constraints = sum(self.rows)
        self._forwards = self.constraints + 1 > max(_FORWARD_COST * self.variables, 3) or ranges is not None
        directions = self.variables if self._forwards else self.constraints + 1
        has_kinks = choices.timing.any() and not (options.follows_course or ranges is not None)
        #: Whether the search may use the constraints' whole Jacobian. A date has kinks, and a user's function may.
        self.smooth = (
            not (options.optimiser or any(map(callable, measures)) or has_kinks)
            and self.variables**2 * (self.variables + self.constraints) <= _MAX_SQP_WORK
            and points * len(scenarios) * System.of(first).size * directions <= _MAX_WORK / 10
        )

    def under(self, scenarios: list[Scenario], choices: Choices) -> "Problem":
        """Return the same problem under other whole-number choices."""
        other = copy.copy(self)
        vars(other).update(scenarios=scenarios, choices=choices, _near=self._unknown_cycles())
        vars(other).pop("judge", None)
        vars(other).pop("_members", None)
        return other

    @functools.cached_property
    def judge(self) -> Judge:
        return Judge(self.scenarios, self.options, self._served)

    def applied(self, x: Vector) -> list[Scenario]:
        """Return the scenarios with the choices in `x` filled in."""
        values = self.choices.values(x, spare=True)
        return [scenario.set(values) for scenario in self.scenarios]

    @functools.cached_property
    def rows(self) -> list[int]:
        """The number of constraints that each term gives."""
        outline, each = self.outline, {}
        if outline.points and "r0_sup" in outline.measures:
            stops = on_grid.count_stops(self._lean(self.scenarios[0]), outline.points)
            each["r0_sup"] = stops * max(outline.entries, 1)
        if outline.by_row:
            each["r0"] = outline.entries
        if outline.course and outline.course.counting.has_peak:
            each[merit.PEAK] = outline.course.stretches
        return [
            is_mean + (measure in merit.BY_LEVEL or not is_mean) * len(self.scenarios) * each.get(str(measure), 1)
            for measure, is_mean in zip(outline.measures, outline.means, strict=True)
        ]

    def slopes(self, goal: Goal) -> Callable[[Vector], Slopes]:
        """Return the objective and the constraints of a `smooth` problem, as a function with its Jacobian."""
        kernel = merit.slopes if self.outline.ranges is None else merit.screened_slopes
        given, values = (self._members, on_device(goal)), self.values_alone(goal)

        def at(x: Vector) -> Slopes:
            rows = values and tuple(np.flatnonzero(values(x) != -np.inf).tolist())
            near = jax.tree.map(lambda a: a[0], self._near)
            table, found = kernel(self.outline, self._forwards, rows, *given, near, x)
            self._follow(found)
            return Slopes(np.asarray(table)[:, 0], np.asarray(table)[:, 1:])

        return at

    def values_alone(self, goal: Goal) -> Values | None:
        """Return the same function without its Jacobian, if that is dear enough to be worth a second kernel."""

        def values(x: Vector) -> Vector:
            found = merit.without_slopes(self.outline, self._members, goal, None, x)
            return np.append(found.objective, found.constraints)

        return values if self._is_dear else None

    def loss(self, goal: Goal, weights: Weights) -> Loss[Parts]:
        """Return the Lagrangian that the optimiser descends, for all the starts in one batch."""

        def evaluate(x: Points, _: StartMask) -> ValueAndGradient[Parts]:
            function = Merit(self.outline, self._members, goal, weights, self._near)
            evaluation, found = merit.values_and_gradients(function, x)
            self._follow(found)
            return jax.device_get(evaluation)

        return Loss(evaluate, Merit(self.outline, self._members, goal, weights, self._near))

    def evaluate(self, goal: Goal, x: Points) -> ValueAndGradient[Parts]:
        """Return the objective with its gradient, and the constraints, at a point for each of some starts."""
        if self.smooth:
            values, jacobians = map(np.array, zip(*map(self.slopes(goal), x), strict=True))
            return ValueAndGradient(values[:, 0], jacobians[:, 0], Parts(values[:, 0], values[:, 1:]))
        count = len(self.choices.starts)
        no_weights = Weights(np.zeros((count, self.constraints)), np.full(count, 1e-30))
        found = self.loss(goal, no_weights).evaluate(np.resize(x, (count, x.shape[1])), np.ones(count, bool))
        return jax.tree.map(lambda a: a[: len(x)], found)

    def figures(self, goal: Goal, x: Vector) -> dict[str, float]:
        """Return each term as the grid has it. For a peak or a threshold that is the level which it is within."""
        self.evaluate(goal, x[None])
        figures = np.asarray(self._last.figures).reshape(-1, len(self.options.terms))[0]
        return {term.name: float(figure) for term, figure in zip(self.options.terms, figures, strict=True)}

    def _follow(self, found: merit.Found) -> None:
        self._last, unknown = found, self._unknown_cycles()
        if unknown is None or not self.follows_cycle:
            self._near = unknown
        else:
            self._near = jax.tree.map(lambda new, old: np.broadcast_to(new, old.shape), found.followed, unknown)

    def _unknown_cycles(self) -> Followed | None:
        course = self.outline.course
        return course.unknown_cycles(len(self.choices.starts), len(self.scenarios)) if course else None

    @functools.cached_property
    def _members(self) -> Members:
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *map(self._lean, self.scenarios))
        held = np.ones((len(self.scenarios), 0))
        if self.outline.by_row:
            held = np.stack(list(map(_even_trace, self.applied(self.choices.starts[0]))))
        elif self.outline.entries:
            found = (with_group_bounds(solved(each, multiplier=False)) for each in self.applied(self.choices.starts[0]))
            held = np.nan_to_num([np.asarray(each.roots.by_group.modes.right)[:, 0] for each in found]).clip(1e-4)  # type: ignore[union-attr]
        served = np.stack([self.judge.served[term.name] for term in self.options.terms], axis=1)
        return on_device(Members(batch, self.judge.shares, self._generation, held, served))

    def _lean(self, scenario: Scenario) -> Scenario:
        """Return a scenario as the kernel takes it, with room for the jumps of every variant."""
        lean = without_zeros(
            for_kernel(scenario, self.options), [*self._used, *(each.path for each in self.choices.slots)]
        )
        if self._variants and (self.options.has_threshold or not self.options.horizon):
            padded = periodic_alike([lean, *self._variants])[0]
            lean = replaced(padded, campaigns=(*lean.campaigns, padded.campaigns[-1]), record=lean.record)
        elif self._variants:
            lean = replaced(lean, time_scales=self._variants[0].time_scales)
        return lean

    def _ranges(self) -> tuple[tuple[int, float, float], ...] | None:
        """Return the variables that can move, if the orbit is to be screened."""
        first, boxes = self.scenarios[0], [self.choices.box, *(self.choices.constant or ())[1:]]
        low = np.vstack([box.low for box in boxes]).min(axis=0)
        high = np.vstack([box.high for box in boxes]).max(axis=0)
        is_large = first.model.cohorts is not None or (
            self.options.campaign is not None and first.model.memory.is_empty
        )
        needs_more = any(term.is_threshold and term.measure != "r0" for term in self.options.terms)
        if not is_large or first.places or needs_more or np.sum(high > low) > _MOST_SCREENED:
            return None
        level = [(len(low), -1.0, 1.0)] if self.options.term("r0").weight else []
        return *((int(i), float(low[i]), float(high[i])) for i in np.flatnonzero(high > low)), *level

    def _points(self, highest: list[Scenario]) -> int:
        """Count the steps of multiple shooting, or return 0 if one scenario's matrices would be too large for it."""
        fastest = max(map(fastest_rate, highest))
        if self.options.names(OUTBREAKS):
            # The chance settles as fast as a case infects others, if all are susceptible.
            fastest *= max(1, *(float(np.max(basic_reproduction_number(each))) for each in highest)) / 2 + 1 / 2
        points = in_whole_steps(max(steps_needed(each, fastest) for each in highest), self.options.steps)
        size, count, starts = System.of(highest[0]).size, len(self.scenarios), len(self.choices.starts)
        if points * size**2 > _MAX_WORK or System.of(highest[0]).is_large:
            return 0
        if points * size**2 * count * starts > _MAX_WORK:
            raise InputError(
                f"{count} scenarios of {size} states, from {starts} starts on {points} time steps, would not fit in "
                "memory. Give fewer scenarios, or lower design.starts."
            )
        return points

    def _course(self, highest: list[Scenario], fineness: int) -> CourseGrid:
        options, counting, first, extent = self.options, self.judge.counting, self.scenarios[0], None
        assert counting is not None
        if options.horizon:
            check_horizon(first, options.horizon)
        else:
            for_long_run(first)
        equations = dataclasses.replace(counting.equations, system=System.of(self._lean(first)))
        fastest = max(fastest_rate(each, by_infection=options.horizon is not None) for each in highest)
        steps = fineness * max(steps_needed(each, fastest, options.horizon) for each in highest)
        steps /= _FEWER_STEPS if self._is_dear else 1
        span = options.horizon or max(float(each.forcing_period) for each in highest)
        if options.horizon:
            shortest = (self._lean(extreme(each, self.choices, longest=False)) for each in highest)
            cycles = [dict(Extent.of(each, span).cycles) for each in shortest]
            extent = Extent(span, tuple((name, max(each[name] for each in cycles)) for name in cycles[0]))
        pieces = [1.0, 12 * span if first.model.cohorts else 1.0]
        if options.steps:
            rates = [each.get(options.rate) for each in highest]
            pieces.append(min(options.steps * (span / each.period if isinstance(each, Steps) else 1) for each in rates))
        return course_grid(counting._replace(equations=equations), extent, steps, math.floor(max(pieces) + 1e-9))


def _even_trace(scenario: Scenario) -> Vector:
    """Return a trace that has the make-up of r0's mode within each place, and is in proportion to its people."""
    system, people = System.of(scenario), scenario.parameters["population"].reshape(len(scenario.places), -1).sum(1)
    mode = system.places_as_lanes(np.asarray(solved(scenario, multiplier=False).roots.r0.outputs)[1:, None])
    mode = np.nan_to_num(mode) + 1e-300
    return system.places_as_rows((mode / mode.sum(axis=0)).clip(1e-6) * people / people.sum())[:, 0]
