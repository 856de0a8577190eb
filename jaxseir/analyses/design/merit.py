"""The objective and the constraints of any design, as a JAX function of one vector.

Each measure has a level, whose logarithm is a variable. A limit holds that variable fixed. A peak or a threshold that
is minimised leaves it free, with constraints that keep the measure below it. One last variable raises all limits by
the same factor. It is 0 unless the search is for the plan that comes closest to limits which none can meet.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.design.choices import Slot, values_of
from jaxseir.analyses.design.costs import Costing, effort
from jaxseir.analyses.design.goal import Measure
from jaxseir.analyses.design.on_course import CourseGrid, Followed
from jaxseir.analyses.design.on_orbit import ByRow, FromThresholds, OnGrid, Screened
from jaxseir.analyses.measures.counting import PEAK, THRESHOLDS
from jaxseir.arrays import ArrayT, Scalar, Value
from jaxseir.numerics.constrained import Parts, Weights, lagrangian
from jaxseir.numerics.descent import ValueAndGradient
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.schedules import Steps
from jaxseir.system.cutting import one_period
from jaxseir.xla import compiled

Variables = Float[Array, " variable"]
Constraints = Float[Array, " constraint"]
PerTerm = Float[np.ndarray, " term"]

#: The measures that the optimiser knows only by whether they are within a level.
BY_LEVEL = (*THRESHOLDS, PEAK)


class Outline(NamedTuple):
    """All that the compiled kernel depends on, besides the structure of the scenarios.

    Attributes:
        slots: The PATHs that are chosen.
        measures: That of each term.
        means: Whether each is the mean over the scenarios, and not their highest.
        costing: How spending is counted.
        points: The steps of `OnGrid`, or 0 if the orbit is found in another way.
        ranges: For `Screened`, the number and the bounds of each variable that can move. Otherwise None.
        entries: How many levels each scenario's r0_sup is held at; see `OnGrid`. Or the rows of `ByRow`.
        course: How the course of the infection is followed, if it is.
        by_row: Whether the orbit is that of `ByRow`.
    """

    slots: tuple[Slot, ...]
    measures: tuple[Measure, ...]
    means: tuple[bool, ...]
    costing: Costing
    points: int
    ranges: tuple[tuple[int, float, float], ...] | None
    entries: int
    course: CourseGrid | None
    by_row: bool

    @property
    def averaged_levels(self) -> list[int]:
        """The terms that need a level in each scenario, to take the mean of."""
        return [i for i, measure in enumerate(self.measures) if self.means[i] and measure in BY_LEVEL]

    def split(self, x: ArrayT, scenarios: int) -> tuple[ArrayT, ArrayT, ArrayT, ArrayT]:
        """Return the choices, each scenario's own variables, and the logarithms of the levels and the relaxation."""
        own, levels = self.entries + len(self.averaged_levels), -1 - len(self.measures)
        first = levels - scenarios * own
        return x[:first], x[first:levels].reshape(scenarios, own), x[levels:-1], x[-1]


class Goal(NamedTuple):
    """The numbers that say what is sought. A change in them compiles nothing.

    Attributes:
        weights: The weight of each term in the objective.
        slope: That of each variable itself.
        sizes: Each term's level when its variable is 0.
        units: The change in each term that counts as 1 in a constraint.
        limited: Marks the terms that have a limit.
        source: The variable that each choice is read from, which is its own except in a constant plan.
    """

    weights: PerTerm
    slope: Float[np.ndarray, " variable"]
    sizes: PerTerm
    units: PerTerm
    limited: Bool[np.ndarray, " term"]
    source: Int[np.ndarray, " choice"]


class Members(NamedTuple):
    """The scenarios stacked along a first axis.

    Attributes:
        scenario: Their values.
        shares: The weight of each group in effort.
        generation: The years for which someone stays infected.
        held: The levels of r0_sup's entries when their variables are 0.
        served: Whether each term is taken over this scenario.
    """

    scenario: Scenario
    shares: Value
    generation: Value
    held: Value
    served: Value


class Found(NamedTuple):
    """The objective, the constraints, the figure of each term, and the cycle of each scenario in the long run."""

    objective: Scalar
    constraints: Constraints
    figures: Float[Array, " term"]
    followed: Followed | None


class Merit(eqx.Module):
    """The augmented Lagrangian under one goal, with the weights of every start and the cycles `near` its plan."""

    outline: Outline = eqx.field(static=True)
    members: Members
    goal: Goal
    weights: Weights
    near: Followed | None

    def __call__(self, x: Variables, start: Int[Array, ""]) -> Scalar:
        return self.with_parts(x, start)[0]

    def with_parts(self, x: Variables, start: Int[Array, ""]) -> tuple[Scalar, Found]:
        """Return the Lagrangian of one start, and what it is made of."""
        (multipliers, penalty), near = jax.tree.map(lambda a: a[start], (self.weights, self.near))
        found = parts(self.outline, self.members, self.goal, near, x)
        return lagrangian(found.objective, found.constraints, multipliers, penalty), found


def parts(outline: Outline, members: Members, goal: Goal, near: Followed | None, x: Variables) -> Found:
    """Evaluate a design at one point."""
    count = len(members.served)
    choices, own, log_levels, relaxation = outline.split(x, count)
    log_levels = jnp.log(goal.sizes) + log_levels + jnp.where(goal.limited, relaxation, 0)
    by_scenario = jnp.tile(log_levels, (count, 1))
    for column, term in enumerate(outline.averaged_levels, outline.entries):
        by_scenario = by_scenario.at[:, term].set(jnp.log(goal.sizes[term]) + own[:, column])
    measured = functools.partial(_measured, outline, goal.sizes, choices[goal.source])
    given = members, near, jnp.exp(own[:, : outline.entries]) * members.held, by_scenario
    if count > 1:
        each, followed = jax.vmap(measured)(*given)
    else:  # A batch of one would only compile and run more slowly.
        each, followed = jax.tree.map(lambda a: a[None], measured(*jax.tree.map(lambda a: a[0], given)))

    figures, constraints = [], []
    for term, (measure, is_mean, found) in enumerate(zip(outline.measures, outline.means, each, strict=True)):
        served, level = members.served[:, term], jnp.exp(log_levels[term])
        values = jnp.exp(by_scenario[:, term]) if measure in BY_LEVEL else found
        figures.append(jnp.mean(values, where=served) if is_mean else level)
        if measure in BY_LEVEL or not is_mean:
            excess = found if measure in BY_LEVEL else (found[:, None] - level) / goal.units[term]
            constraints.append(jnp.where(served[:, None], excess, -jnp.inf).ravel())
        if is_mean:
            constraints.append(jnp.where(goal.limited[term], (figures[-1] - level) / goal.units[term], -jnp.inf))
    return Found(
        goal.weights @ jnp.stack(figures) + goal.slope @ x, jnp.hstack(constraints), jnp.stack(figures), followed
    )


def _slopes(
    outline: Outline,
    forwards: bool,
    rows: tuple[int, ...] | None,
    members: Members,
    goal: Goal,
    near: Followed | None,
    x: Variables,
) -> tuple[Float[Array, "part value_and_variable"], Found]:
    """Return the objective and each constraint at one point, each followed by its gradient, and all else found.

    If only some `rows` are wanted, the gradients of the others are left at 0.
    """
    wanted = slice(None) if rows is None else np.array(rows)

    def values(x: Variables) -> tuple[Array, Found]:
        found = parts(outline, members, goal, near, x)
        return jnp.append(found.objective, found.constraints)[wanted], found

    jacobian, found = (jax.jacfwd if forwards else jax.jacrev)(values, has_aux=True)(x)
    if rows is not None:
        jacobian = jnp.zeros((1 + len(found.constraints), len(x))).at[wanted].set(jacobian)
    return jnp.column_stack([jnp.append(found.objective, found.constraints), jacobian]), found


slopes, screened_slopes = compiled(_slopes, static=(0, 1, 2)), compiled(_slopes, static=(0, 1, 2), effort="full")
without_slopes = compiled(parts, static=(0,))


@compiled
def values_and_gradients(merit: Merit, x: Float[Array, "start variable"]) -> tuple[ValueAndGradient[Parts], Found]:
    """Evaluate the Lagrangian and its gradient at each start's point."""
    (value, found), gradient = jax.vmap(jax.value_and_grad(merit.with_parts, has_aux=True))(x, jnp.arange(len(x)))
    return ValueAndGradient(value, gradient, Parts(found.objective, found.constraints)), found


def _under_plan(scenario: Scenario, slots: tuple[Slot, ...], x: Variables) -> tuple[Scenario, Scenario]:
    """Fill in the choices. Return the scenario as PATHs know it, and with any idle campaign of `periodic_alike`."""
    count = len(scenario.campaigns) - scenario.time_scales.padded
    own = replaced(scenario, campaigns=scenario.campaigns[:count]).set(values_of(slots, x))
    return own, replaced(own, campaigns=(*own.campaigns, *scenario.campaigns[count:]))


def _measured(
    outline: Outline,
    sizes: PerTerm,
    x: Variables,
    member: Members,
    near: Followed | None,
    held: Array,
    log_levels: Array,
) -> tuple[list[Array], Followed | None]:
    """Return each term in one scenario: its value, or if it is known `BY_LEVEL` its constraints."""
    measures, costing, course = outline.measures, outline.costing, outline.course
    (own, scenario), on_course, run = _under_plan(member.scenario, outline.slots, x), {}, None
    if course:
        run, years = course.run(scenario, near), course.extent and course.extent.years
        on_course = course.counting.measures(scenario, run.totals, run.peaks, costing.dose_prices, years)

    @functools.cache
    def orbit() -> OnGrid | ByRow | Screened | FromThresholds:
        from_zero = replaced(member.scenario, start=0.0, record=None)

        def applied(x: Variables) -> Scenario:
            return _under_plan(from_zero, outline.slots, x)[1]

        if outline.ranges is not None:
            r0 = measures.index("r0") if "r0" in measures else 0
            return Screened(
                applied, jnp.append(x, log_levels[r0]), outline.ranges, member.generation, jnp.log(sizes[r0])
            )
        if outline.by_row:
            return ByRow(applied(x), outline.points, member.generation, held)
        if outline.points:
            return OnGrid(applied(x), outline.points, member.generation, held, peaks="r0_sup" in measures)
        return FromThresholds(applied(x))

    def term(measure: Measure, log_level: Scalar) -> Value:
        if callable(measure):
            return measure(own)
        if measure == PEAK:
            return jnp.log(on_course[PEAK] * jnp.exp(-log_level) + 1e-12)
        if measure in on_course or measure in THRESHOLDS:
            return on_course[measure] if measure in on_course else orbit().excess(measure, log_level)
        if measure.startswith("effort"):
            if isinstance(found := orbit(), OnGrid):
                return effort(scenario, found.segments, member.shares, costing.rate, measure)
            parts = 1 if isinstance(scenario.parameters.get(costing.rate), Steps) and outline.by_row else 52
            cut = one_period(scenario, jnp.arange(1, parts) / parts * scenario.forcing_period, echoes=False)
            return effort(scenario, cut.timeline.segments, member.shares, costing.rate, measure)
        immunised, *given = orbit().doses()
        return immunised if measure == "doses" else costing.of_doses(measure, scenario, given)

    found = [
        term(measure, level) + costing.extras(measure, own) for measure, level in zip(measures, log_levels, strict=True)
    ]
    return list(map(jnp.asarray, found)), run and run.followed
