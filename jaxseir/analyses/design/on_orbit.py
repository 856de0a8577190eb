"""The measures that the optimiser takes on the orbit without infection: the thresholds, and doses.

A threshold is held to a level by constraints that are smooth, and each near the logarithm of the threshold over that
level. There are four ways to them, all with the same two methods. `OnGrid` is the quickest wherever its matrices fit.
A programme's hundreds of rows do not, and are `Screened`. With places r0 is held down `ByRow`. Whatever those cannot
give comes `FromThresholds`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxseir.analyses.measures.counting import OUTBREAKS
from jaxseir.analyses.thresholds.outbreak import mean_outbreak_probability, of_any_group
from jaxseir.arrays import Scalar, Value
from jaxseir.periodic import disease_free, doses, on_grid
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.thresholds import one_threshold, without_multiplier
from jaxseir.scenario import Scenario
from jaxseir.xla import lanes

Excess = Float[Array, " constraint"]
#: The people who are immunised a year, the routine doses and those of campaigns.
Doses = Sequence[Value] | Value

#: The optimiser works on the logarithm of a level, so it takes a smaller chance than this to be none.
_LEAST_CHANCE = 1e-5
#: The finite difference, as a share of each variable's range.
_NUDGE = 1e-5
#: Where the steps of a screening prove too long, it is made again in three times as many, up to this many times.
_MOST_REFINEMENT = 9


class OnGrid:
    """Multiple shooting on so many `points`. `generation` turns a growth rate into about the logarithm of r0.

    With groups, r0_sup is within a level if each entry's z(t) is within that multiple of the level at which the entry
    is `held`. The optimiser chooses those too.
    """

    def __init__(self, scenario: Scenario, points: int, generation: Value, held: Array, *, peaks: bool) -> None:
        self.scenario, self.linear, self.generation, self.held = scenario, Linearised.of(scenario), generation, held
        period, self.stops = on_grid.grid(scenario, points, peaks=peaks)
        self.segments, self.orbit = period.timeline.segments, on_grid.orbit(self.linear, period)

    def doses(self) -> Doses:
        return on_grid.doses(self.linear, self.orbit), *on_grid.doses_given(self.linear, self.orbit)

    def excess(self, threshold: str, log_level: Scalar) -> Excess:
        linear, orbit = self.linear, self.orbit
        if threshold == "r0":
            return on_grid.growth_rate(linear, orbit, jnp.exp(log_level))[None] * self.generation
        if threshold == OUTBREAKS:
            chance = of_any_group(self.scenario, on_grid.outbreak_probability(linear, orbit))
            return jnp.log(jnp.maximum(chance, _LEAST_CHANCE))[None] - log_level
        if self.held.size:
            z = on_grid.upper_curves(linear, orbit, self.held) / self.held[:, None]
        else:
            z = on_grid.upper_curve(linear, orbit)
        return jnp.log(jnp.maximum(z[..., self.stops], 1e-12)).ravel() - log_level


class ByRow:
    """r0 and the doses of a model with places, in so many `points` of time.

    r0 is within a level if and only if some positive trace of infection grows in no row when transmission is divided
    by that level (Collatz and Wielandt). The optimiser chooses that trace too, as `held`. So no eigenvalue is solved
    for, and there is no kink where two places tie for the highest r0, as at the optimum nearly all do.
    """

    def __init__(self, scenario: Scenario, points: int, generation: Value, held: Array) -> None:
        from jaxseir.periodic import accelerated

        self.linear = replace(Linearised.of(scenario), reversible=True)
        self.period = lanes.one_lane(ForcingPeriod.of(scenario, 0.0)[0])
        self.points, self.generation = points, generation
        x, self.steps, found = accelerated.first_state(self.linear, lax.stop_gradient(self.period), 1.0)
        self.x = accelerated.with_derivative(self.linear, x, self.period, self.steps) * jnp.where(found, 1, jnp.nan)
        self.held, self.people = held[:, None], scenario.parameters["population"]

    def doses(self) -> Doses:
        period = self.period._replace(start=lax.stop_gradient(self.period.start))
        means = disease_free.one_period(self.linear, 1, self.x, period, self.steps, jnp.ones(()))[1]
        given = doses.measured(self.linear, *lanes.first_lane((self.x, period, self.steps)))
        return means[0, 0] * period.population[0], *given

    def excess(self, threshold: str, log_level: Scalar) -> Excess:
        from jaxseir.periodic.places import TraceEquations

        system, period = self.linear.system, self.period
        equations = TraceEquations(self.linear, period, jnp.exp(-log_level)[None], jnp.zeros(1))
        if self.linear.is_steady:
            growth = (equations.steady_change(self.x, self.held) / self.held)[:, 0]
        else:
            after, log_factor = equations.image(self.x, self.held, self.points / period.length)
            growth = (jnp.log(jnp.maximum(after / self.held, 1e-100)) + log_factor)[:, 0] / period.length
        # Each row's multiplier is then about as large as its constraint, which suits one penalty for them all.
        shares = jnp.tile(system.over_each_place(self.people), len(system.infected_names))
        return growth * self.generation * jnp.sqrt(shares / shares.sum())


class Screened:
    """r0 and the doses by `screen`. `applied` gives the scenario under a plan, and `x` ends with r0's log level.

    A screening has no derivative of its own. Differences in the variables that have a range take a lane each, which
    for a few of them costs less than one reverse pass would. A level that only limits r0 stays near its `usual` value,
    so it has no lane, and its logarithm is taken from the excess there.
    """

    def __init__(
        self,
        applied: Callable[[Array], Scenario],
        x: Array,
        ranges: Sequence[tuple[int, float, float]],
        generation: Value,
        usual: Scalar,
    ) -> None:
        (numbers, low, high), self.generation = np.array(ranges).reshape(-1, 3).T, generation
        numbers = numbers.astype(int)
        x = x if len(x) - 1 in numbers else x.at[-1].set(usual)
        frozen, self._log_level = lax.stop_gradient(x), x[-1]
        nudges = _NUDGE * (high - low) * jnp.where(frozen[numbers] > (low + high) / 2, -1, 1)
        points = frozen[:, None] + jnp.zeros((len(x), 1 + len(numbers))).at[numbers, 1:].set(jnp.diag(nudges))
        found = _screened(lanes.across(applied)(points[:-1]), jnp.exp(points[-1]))
        self._found = found[:, 0] + (found[:, 1:] - found[:, :1]) / nudges @ (x - frozen)[numbers]

    def doses(self) -> Doses:
        return self._found[1:]

    def excess(self, threshold: str, log_level: Scalar) -> Excess:
        return self.generation * self._found[:1] + self._log_level - log_level


def _screened(scenarios: Scenario, divisor: Array) -> Float[Array, "4 lane"]:
    from jaxseir.periodic.screening import screen

    period = lanes.across(lambda scenario: ForcingPeriod.of(scenario, 0.0)[0])(scenarios)

    def finer(last: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        return jnp.vstack(screen(Linearised.of(scenarios), period, divisor, last[1])), 3 * last[1]

    def has_failed(last: tuple[Array, Scalar]) -> Array:
        return ~jnp.all(jnp.isfinite(last[0])) & (last[1] <= _MOST_REFINEMENT)

    return lax.while_loop(has_failed, finer, (jnp.full((4, len(divisor)), jnp.nan), jnp.ones(())))[0]


@dataclass(frozen=True)
class FromThresholds:
    """`thresholds` itself and its derivatives, which serve any model. r0_sup then has kinks."""

    scenario: Scenario

    def doses(self) -> Doses:
        found = without_multiplier(self.scenario)
        routine = jnp.asarray(found.routine_doses_per_year)
        return found.doses_per_year, routine, jnp.asarray(found.doses_given_per_year) - routine

    def excess(self, threshold: str, log_level: Scalar) -> Excess:
        scenario = self.scenario
        level = mean_outbreak_probability(scenario) if threshold == OUTBREAKS else one_threshold(scenario, threshold)
        return jnp.log(jnp.maximum(level, _LEAST_CHANCE))[None] - log_level
