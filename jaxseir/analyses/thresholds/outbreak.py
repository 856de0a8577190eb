"""`outbreak_probability`: the chance that one imported case starts an outbreak, by the date on which it arrives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxseir.arrays import Scalar, Value, traced, under_transformation
from jaxseir.core.solvers import Solver
from jaxseir.dates import undated
from jaxseir.errors import InputError, warn
from jaxseir.periodic import branching, disease_free
from jaxseir.periodic.forcing import ForcingPeriod, row_units
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.thresholds import Roots, Solved, for_thresholds, in_either_mode, solved
from jaxseir.scenario import Scenario
from jaxseir.system.cutting import one_period
from jaxseir.system.system import System
from jaxseir.units import quantity
from jaxseir.xla import compiled, lanes

#: A period is cut into so many equal parts, for its curves and so that the orbit can be followed backwards in each.
PARTS = 730
#: The vectors for each host that are taken, without a warning, for a count of individuals.
_FEWEST_VECTORS, _MOST_VECTORS = 0.02, 1e3


def outbreak_probability(
    scenario: Scenario, times: object, *, solver: "Solver | str | None" = None
) -> Float[Array, " *time"]:
    """Return the probability that one imported case starts an outbreak, for each time at which it may arrive.

    The case is newly infected, and arrives in a population that has settled without infection under the scenario's
    births and vaccination. An outbreak is a chain of infection that does not die out while cases are still few, so the
    probability is 0 if r0 is at most 1, unless the population grows. With groups, it is averaged over them in
    proportion to their `population`. The function is pure, so it works under `jit`, `vmap` and `grad`.

    Args:
        scenario: A periodic scenario.
        times: One or more calendar times, in years or as dates.
        solver: A Diffrax solver or its name, as in `thresholds`.

    Returns:
        The probabilities, in an array of the same shape as `times`. They are NaN if they could not be computed.

    Raises:
        InputError: The scenario is not periodic, or its model has a fixed delay or an infected reservoir.
    """
    warn_of_units(scenario := _checked(scenario, solver))
    at = quantity(undated(times), "time", "times")
    found = solved(scenario, multiplier=False)
    chances, ends = by_segment(*found, (jnp if traced(at) else np).ravel(at))
    return jnp.reshape(of_any_group(scenario, chances[ends, 1]), at.shape)


def warn_of_units(scenario: Scenario) -> None:
    """Warn if vectors that are `not_people` are so few or so many that they seem to have a unit of their own."""
    names = [name for name in scenario.model.not_people if name in scenario.model.infected]
    if not names or under_transformation(scenario):
        return
    for_each_host = System.of(scenario).unpack(row_units(scenario))
    if odd := [name for name in names if not _FEWEST_VECTORS < np.mean(for_each_host[name]) < _MOST_VECTORS]:
        warn(
            f"The outbreak probability takes {' and '.join(odd)} to be counted in the same unit as the population, "
            f"which makes about {np.mean(for_each_host[odd[0]]):.0g} of their kind for each host. If that is not so, "
            "it is wrong: count them in that unit."
        )


def mean_outbreak_probability(scenario: Scenario) -> Scalar:
    """Return the mean of `outbreak_probability` over the forcing period, by the trapezoidal rule on its parts."""
    found = solved(scenario := _checked(scenario, None), multiplier=False)
    chances, lengths = by_segment(*found, np.zeros(0))[0], _lengths(found.scenario)
    if not traced((chances, lengths)):  # NumPy compiles nothing.
        chances, lengths = jax.device_get((chances, lengths))
    return lengths @ of_any_group(scenario, chances).mean(axis=1) / lengths.sum()


def _checked(scenario: Scenario, solver: "Solver | str | None") -> Scenario:
    scenario = for_thresholds(scenario, solver)
    if reason := branching.why_undefined(Linearised.of(scenario)):
        raise InputError(f"Model {scenario.model.name!r} has no outbreak probability: {reason}.")
    return scenario


@functools.partial(compiled, effort="least")
def _lengths(scenario: Scenario) -> Float[Array, " segment"]:
    return one_period(scenario, jnp.arange(1, PARTS) / PARTS * scenario.forcing_period).timeline.segments.length


def of_any_group(scenario: Scenario, chances: Value) -> Value:
    """Average the chances along their last axis, if that holds groups."""
    sizes = scenario.parameters["population"]
    return chances @ sizes / sizes.sum() if scenario.shape else chances


@compiled
def by_segment(
    scenario: Scenario, roots: Roots, tolerance: Value, times: Float[Array, " time"]
) -> tuple[branching.BySegment, Int[Array, " time"]]:
    """Return the chances over a period cut into its `PARTS` and at some times, and the segment that ends at each."""
    linear = Linearised.of(scenario)

    def laid_out(linear: Linearised, given: Solved, times: Array) -> tuple[branching.Arguments, Int[Array, " stop"]]:
        length = given.scenario.forcing_period
        stops = jnp.append(jnp.arange(1, PARTS) / PARTS * length, times % length)
        period, ends = ForcingPeriod.of(given.scenario, given.tolerance, stops)
        x, _ = disease_free.measured(linear, given.roots.orbit, period)
        return branching.Arguments(x, period, given.roots.orbit.steps_per_year), ends[PARTS - 1 :]

    arguments, ends = laid_out(linear, *lax.stop_gradient((Solved(scenario, roots, tolerance), times)))
    means = disease_free.Means(*roots.orbit.outputs)
    # r0 is of shares. In a population that grows, the number of cases can rise while their share falls.
    transmits, may_invade = means.infections > 0, (roots.r0.x[0] > 0) | (means.growth > 1e-9)
    steps = jnp.maximum(roots.r0.steps_per_year, PARTS / arguments.period.length)
    inputs = lanes.one_lane((arguments, steps, transmits & roots.r0.ok & may_invade))
    root = lanes.first_lane(branching.find(linear, *inputs))
    root = root._replace(status=root.status + roots.orbit.status + roots.r0.status * transmits)

    def chances(linear: Linearised, given: tuple[Solved, Array, branching.Root]) -> branching.BySegment:
        return branching.measured(linear, given[2], laid_out(linear, *given[:2])[0])

    return in_either_mode(chances, scenario, (Solved(scenario, roots, tolerance), times, root)), ends
