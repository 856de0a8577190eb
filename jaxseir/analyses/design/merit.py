"""The augmented Lagrangian of a design on the optimiser's grid, as a JAX function of the chosen values."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxseir.analyses.design.choices import Slot, values_of
from jaxseir.analyses.design.costs import Costing, effort, rounds_a_year
from jaxseir.analyses.design.levels import LEAST_CHANCE, OUTBREAKS
from jaxseir.analyses.thresholds.outbreak import of_any_group
from jaxseir.arrays import Scalar, Value
from jaxseir.numerics.constrained import Parts, Weights, lagrangian
from jaxseir.numerics.descent import ValueAndGradient
from jaxseir.periodic import on_grid
from jaxseir.periodic.linearised import Linearised
from jaxseir.scenario import Scenario
from jaxseir.xla import compiled

#: The chosen values, followed by the logarithm of the level to keep below.
Variables = Float[Array, " variable"]


class Goal(NamedTuple):
    """Minimise the cost, or with `lowest` the level, and spend at most `budget`. `scale` is a unit of cost."""

    lowest: bool
    budget: float
    scale: float


class Outline(NamedTuple):
    """All that the compiled kernel depends on, besides the structure of the scenarios."""

    slots: tuple[Slot, ...]
    costing: Costing
    constraint: str
    points: int


class Members(NamedTuple):
    """The scenarios stacked along a first axis, with the weight of each group in effort, and the generation time."""

    scenario: Scenario
    shares: Value
    generation: Value


class Merit(eqx.Module):
    """The Lagrangian under one goal and the weights of every start."""

    outline: Outline = eqx.field(static=True)
    members: Members
    goal: Goal
    weights: Weights

    def __call__(self, x: Variables, start: Int[Array, ""]) -> Scalar:
        return self.with_parts(x, start)[0]

    def with_parts(
        self, x: Variables, start: Int[Array, ""]
    ) -> tuple[Scalar, tuple[Scalar, Float[Array, " constraint"]]]:
        """Return the Lagrangian of one start, with its objective and its constraints."""
        found = parts(self.outline, self.members, self.goal, x)
        return lagrangian(*found, self.weights.multipliers[start], self.weights.penalty[start]), found


def parts(outline: Outline, members: Members, goal: Goal, x: Variables) -> tuple[Scalar, Float[Array, " constraint"]]:
    """Return the objective and the constraints, of which the last is the budget."""
    costs, excess = jax.vmap(functools.partial(_measure, outline, x))(members)
    cost = jnp.mean(costs)
    return jnp.where(goal.lowest, x[-1], cost / goal.scale), jnp.append(excess, (cost - goal.budget) / goal.scale)


@functools.partial(compiled, static=(0,))
def slopes(outline: Outline, members: Members, goal: Goal, x: Variables) -> Float[Array, "part value_and_variable"]:
    """Return the objective and each constraint at one point, each followed by its gradient."""

    def twice(x: Variables) -> tuple[Array, Array]:
        values = jnp.append(*parts(outline, members, goal, x))
        return values, values

    # Under r0_sup a scenario has one constraint for each time, and otherwise only one.
    jacobian, values = (jax.jacfwd if outline.constraint == "r0_sup" else jax.jacrev)(twice, has_aux=True)(x)
    return jnp.column_stack([values, jacobian])


@compiled
def values_and_gradients(merit: Merit, x: Float[Array, "start variable"]) -> ValueAndGradient[Parts]:
    """Evaluate the Lagrangian and its gradient at each start's point."""
    (value, parts), gradient = jax.vmap(jax.value_and_grad(merit.with_parts, has_aux=True))(x, jnp.arange(len(x)))
    return ValueAndGradient(value, gradient, Parts(*parts))


def _measure(outline: Outline, x: Variables, member: Members) -> tuple[Scalar, Float[Array, " *constraint"]]:
    """Return one scenario's cost and constraints. Each is near the logarithm of a threshold over the level."""
    costing, scenario = outline.costing, member.scenario.set(values_of(outline.slots, x))
    period, stops = on_grid.grid(scenario, outline.points, peaks=outline.constraint == "r0_sup")
    linear = Linearised.of(scenario)
    orbit = on_grid.orbit(linear, period)
    if callable(costing.objective):
        cost = costing.objective(scenario)
    elif costing.objective == "doses":
        cost = on_grid.doses(linear, orbit)
    elif costing.counts_doses:
        cost = jnp.asarray(
            costing.dose_prices.cost(*on_grid.doses_given(linear, orbit), rounds=rounds_a_year(scenario))
        )
    else:
        cost = effort(scenario, period.timeline.segments, member.shares, costing.rate)
    if outline.constraint == "r0":
        excess = member.generation * on_grid.growth_rate(linear, orbit, jnp.exp(x[-1]))
    elif outline.constraint == OUTBREAKS:
        chance = of_any_group(scenario, on_grid.outbreak_probability(linear, orbit))
        excess = jnp.log(jnp.maximum(chance, LEAST_CHANCE)) - x[-1]
    else:
        excess = jnp.log(jnp.maximum(on_grid.upper_curve(linear, orbit)[stops], 1e-12)) - x[-1]
    return cost + costing.extras(scenario), jnp.asarray(excess)
