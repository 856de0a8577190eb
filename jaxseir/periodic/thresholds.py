"""`thresholds`: every measure of whether infection can invade."""

import functools
import json
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.arrays import PerLane, Scalar, Tree, Value, under_transformation
from jaxseir.core.derivatives import through_jacobian
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError
from jaxseir.options import TOLERANCE
from jaxseir.periodic import bounds, disease_free, doses, group_bounds, invasion
from jaxseir.periodic.alternatives import warn_of_other_orbits
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.options import ThresholdsOptions
from jaxseir.periodic.result import Thresholds
from jaxseir.periodic.roots import Root
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import pinned, replaced
from jaxseir.scenario.solvers import with_solver
from jaxseir.solve.signs import warn_of_negative_flows
from jaxseir.solve.status import Status
from jaxseir.system.lean import for_one_period
from jaxseir.system.pyramid import check_pyramid
from jaxseir.xla import compiled, lanes

DEFAULT_TOLERANCE = 1e-7

Result = TypeVar("Result")


def thresholds(
    scenario: Scenario, *, tolerance: float = DEFAULT_TOLERANCE, solver: "Solver | str | None" = None
) -> Thresholds:
    """Return the thresholds of a periodic scenario. It is pure, and works under `jit`, `vmap` and `grad`.

    Args:
        scenario: A scenario in which everything is constant or repeats. `Scenario.freeze` makes any other so.
        tolerance: The bound on the estimated relative error before a last extrapolation, which gains a digit or two.
        solver: A Diffrax solver or its name, as in `sweep`. By default it is that of the `[thresholds]` section.

    Returns:
        r0, its bounds and the doses. A failure is reported in `ok`, and is not raised.

    Raises:
        InputError: The scenario is not periodic.
    """
    found = solved(scenario := for_thresholds(scenario, solver), tolerance)
    check_orbit(found)
    warn_of_negative_flows(scenario)
    return from_roots(*with_group_bounds(found))


def for_thresholds(scenario: Scenario, solver: "Solver | str | None") -> Scenario:
    """Return a scenario with the solver that a call or its `[thresholds]` section asks for, or that it needs.

    Its beta stays as it is when a value is tried, since a lever that kept R0 as it was would seem to do nothing.
    """
    options = ThresholdsOptions.of(ThresholdsOptions.asked(scenario, {"solver": solver}))
    if (imported := scenario.model.imported) and imported.is_guessed and scenario.model.infected:
        raise InputError(
            f"{scenario.model.name} does not say who is infected, which thresholds need. List them in model.infected. "
            f"They seem to be {json.dumps(scenario.model.infected)}."
        )
    check_infections_are_known(scenario)
    return with_solver(pinned(scenario), options.solver)


def check_infections_are_known(scenario: Scenario) -> None:
    """Refuse a vector field of which it is not known what part is new infections."""
    scenario.model.check_has_infected()
    if not scenario.model.counts_infections:
        raise InputError(
            f"Model {scenario.model.name!r} has no r0, since its field does not say which terms are new infections. "
            "Give Model.from_field new_infections(t, y, args) too."
        )


def check_orbit(found: "Solved") -> None:
    """Warn if the disease-free orbit is one of several, or has a pyramid far from the one given.

    Traced values are passed over.
    """
    if under_transformation(found.scenario):
        return
    warn_of_other_orbits(found.scenario)
    if found.scenario.groups:
        shares = Linearised.of(found.scenario).shares(np.asarray(found.roots.orbit.x))  # type: ignore[arg-type]
        check_pyramid(found.scenario, shares, "The thresholds refer to")


def without_multiplier(
    scenario: Scenario, tolerance: float = DEFAULT_TOLERANCE, *, by_group: bool = False
) -> Thresholds:
    """Return the thresholds in half the time, for a caller that reads neither the multiplier nor `ok`.

    Where new infections enter several compartments, r0_sup and r0_inf are left out unless `by_group` is set.
    """
    found = solved(scenario, tolerance, multiplier=False)
    return from_roots(*(with_group_bounds(found) if by_group else found))


def one_threshold(scenario: Scenario, name: str, tolerance: float = DEFAULT_TOLERANCE) -> Scalar:
    """Return "r0" or "r0_sup", with only the searches that it needs."""
    return getattr(without_multiplier(scenario, tolerance, by_group=name == "r0_sup"), name)


class Roots(NamedTuple):
    """The searches behind the thresholds. `z` is None where the model has no such curve; see `with_group_bounds`."""

    orbit: Root
    multiplier: Root
    r0: Root
    z: Root | None
    by_group: group_bounds.GroupRoot | None = None


class Solved(NamedTuple):
    """A scenario as the kernels take it, with its roots and their tolerance."""

    scenario: Scenario
    roots: Roots
    tolerance: Value


#: The curves, the guarantee and the elasticities of a scenario are asked for in turn, and all need the same roots.
_last_solved: dict[Callable[..., object], tuple[Hashable, Any]] = {}


def find_all(
    linear: Linearised, period: ForcingPeriod, *, apart: bool = False, skip_above: PerLane | float = np.inf
) -> Roots:
    """Solve for everything in a batch, without derivatives. The options are those of `invasion.find`."""
    if linear.system.is_large:
        from jaxseir.periodic import places

        return Roots(*places.find(linear, period, skip_above), None)
    orbit = disease_free.find(linear, period)
    z = None if linear.no_curve() else bounds.find(linear, orbit, period)
    return Roots(orbit, *invasion.find(linear, orbit, period, apart=apart, skip_above=skip_above), z)


def measure(linear: Linearised, roots: Roots, period: ForcingPeriod, *, with_doses: bool = True) -> Thresholds:
    """Return one lane's thresholds, which can be differentiated forwards in `period`."""
    if linear.system.is_large:
        from jaxseir.periodic import places

        x, means, log_multiplier, r0 = places.measured(linear, roots.orbit, roots.multiplier, roots.r0, period)
    else:
        x, means = disease_free.measured(linear, roots.orbit, period)
        log_multiplier = invasion.measured_multiplier(linear, roots.multiplier, x, period)
        r0 = invasion.measured_r0(linear, roots.r0, x, period)
    z = None if roots.z is None else bounds.measured(linear, roots.z, x, period)
    transmits = means.infections > 0
    status = jnp.where(roots.orbit.ok, roots.r0.status * transmits, roots.orbit.status)
    status = status if roots.z is None else jnp.where(status == Status.OK.value, roots.z.status, status)
    none = 0.0 if linear.system.model.counts_infections else jnp.nan
    values = {
        # With no transmission r0 is 0. So is r0_mean, which has r0's one-sided derivative if contact is constant.
        "r0": jnp.where(transmits, r0, none if z is None else z.r0_mean),
        **(dict.fromkeys(bounds.Bounds._fields) if z is None else z._asdict()),
        "log_floquet_multiplier": log_multiplier * jnp.where(roots.multiplier.ok, 1.0, jnp.nan),
        "mean_susceptible": means.susceptible * period.population,
        "doses_per_year": means.doses * period.population,
    }
    if roots.by_group is not None:
        if roots.by_group.modes is None:
            both = jnp.where(transmits, jnp.stack(places.measured_bounds(linear, roots.by_group.root, x, period)), 0)
        else:
            both = group_bounds.measured(linear, roots.by_group, x, period)
        bounds_status = jnp.max(roots.by_group.root.status) * (transmits | (roots.by_group.modes is not None))
        both *= jnp.where(bounds_status == Status.OK.value, 1, jnp.nan)
        values |= {"r0_sup": both[0], "r0_inf": both[1]}
    elif linear.is_steady and not linear.no_bounds():
        values |= dict.fromkeys(("r0_sup", "r0_inf"), values["r0"])
    if with_doses:
        routine, campaign = doses.measured(linear, x, period, roots.orbit.steps_per_year)
        values |= {"doses_given_per_year": routine + campaign, "routine_doses_per_year": routine}
    values = jax.tree.map(lambda value: value * jnp.where(status == Status.OK.value, 1.0, jnp.nan), values)
    status = jnp.where(status == Status.OK.value, roots.multiplier.status, status)
    if roots.by_group is not None:
        status = jnp.where(status == Status.OK.value, bounds_status, status)
    reason = linear.no_bounds() or linear.no_curve()
    return Thresholds(**values, ok=status == Status.OK.value, no_bounds=reason, _status=status)


def solved(scenario: Scenario, tolerance: float = DEFAULT_TOLERANCE, *, multiplier: bool = True) -> Solved:
    """Run the searches. They are compiled apart from `from_roots`, so that derivatives and curves can share them."""
    scenario, accuracy = _as_kernels_take(scenario, tolerance)
    skip_above = np.asarray(np.inf if multiplier else -1.0)
    if under_transformation(scenario):
        return Solved(scenario, _search(lax.stop_gradient(scenario), accuracy, skip_above), accuracy)
    return Solved(scenario, _remembered(_search, scenario, accuracy, skip_above), accuracy)


def with_group_bounds(found: Solved) -> Solved:
    """Add r0_sup and r0_inf to a model that has them without a curve z(t). They cost as much as all the rest."""
    scenario, roots, tolerance = found
    if not _has_group_bounds(scenario):
        return found
    given = scenario, roots.orbit, roots.r0, tolerance
    if under_transformation(given):
        return found._replace(roots=roots._replace(by_group=_search_by_group(*lax.stop_gradient(given))))
    return found._replace(roots=roots._replace(by_group=_remembered(_search_by_group, *given)))


def prepare(scenario: Scenario, *, by_group: bool = True) -> Solved | None:
    """Get the programs of `thresholds` ready in the background. Return `solved` with shapes for its roots."""
    scenario, accuracy = _as_kernels_take(scenario, DEFAULT_TOLERANCE)
    if (roots := _search.prepare(scenario, accuracy, np.zeros(()))) is None:
        return None
    wanted = by_group and _has_group_bounds(scenario)
    shapes = _search_by_group.prepare(scenario, roots.orbit, roots.r0, accuracy) if wanted else None
    from_roots.prepare(scenario, roots._replace(by_group=shapes), accuracy)
    return Solved(scenario, roots, accuracy)


def _has_group_bounds(scenario: Scenario) -> bool:
    linear = Linearised.of(scenario)
    return bool(linear.no_curve()) and not linear.no_bounds() and not linear.is_steady


def _remembered(search: Callable[..., Result], *arguments: object) -> Result:
    leaves, structure = jax.tree.flatten(arguments)
    key = structure, tuple((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)
    if (last := _last_solved.get(search)) is None or last[0] != key:
        last = _last_solved[search] = key, search(*arguments)
    return last[1]


def _as_kernels_take(scenario: Scenario, tolerance: float) -> tuple[Scenario, np.ndarray]:
    return replaced(for_one_period(scenario), start=0.0), np.asarray(TOLERANCE.read(tolerance, "thresholds.tolerance"))


@compiled
def _search(scenario: Scenario, tolerance: Value, skip_above: Value) -> Roots:
    period, linear = lax.stop_gradient(ForcingPeriod.of(scenario, tolerance)[0]), Linearised.of(scenario)

    def of_lanes(given: tuple[ForcingPeriod, PerLane]) -> Roots:
        batched = len(given[1]) > 1
        return find_all(replace(linear, batched=batched), given[0], apart=batched, skip_above=given[1])

    return lanes.as_single(of_lanes)((period, jnp.asarray(skip_above)))


@compiled
def _search_by_group(scenario: Scenario, orbit: Root, r0: Root, tolerance: Scalar) -> group_bounds.GroupRoot:
    if (linear := Linearised.of(scenario)).system.is_large:
        from jaxseir.periodic.places import find_bounds

        return group_bounds.GroupRoot(None, find_bounds(linear, orbit, r0, ForcingPeriod.of(scenario, tolerance)[0]))
    return group_bounds.find(linear, scenario, orbit, tolerance)


@compiled
def from_roots(scenario: Scenario, roots: Roots, tolerance: Value) -> Thresholds:
    """Return the thresholds of a scenario that is `solved`, with their derivatives."""

    def measured(linear: Linearised, given: Solved) -> Thresholds:
        return measure(linear, given.roots, ForcingPeriod.of(given.scenario, given.tolerance)[0])

    return in_either_mode(measured, scenario, Solved(scenario, roots, tolerance))


def r0_from_roots(scenario: Scenario, roots: Roots, tolerance: Value) -> Scalar:
    """Return r0 alone, where it is above 0. Its derivative compiles sooner than those of all the thresholds."""

    def measured(linear: Linearised, given: Solved) -> Scalar:
        period = ForcingPeriod.of(given.scenario, given.tolerance)[0]
        if linear.system.is_large:
            return measure(linear, given.roots._replace(by_group=None), period, with_doses=False).r0
        x, _ = disease_free.measured(linear, given.roots.orbit, period)
        return invasion.measured_r0(linear, given.roots.r0, x, period)

    return in_either_mode(measured, scenario, Solved(scenario, roots, tolerance))


def in_either_mode(function: Callable[[Linearised, Tree], Result], scenario: Scenario, inputs: Tree) -> Result:
    """Call a function that steps along a scenario's orbit, so that it has both forward and reverse derivatives."""
    if scenario.model.memory.is_empty:
        return function(replace(Linearised.of(scenario), reversible=True), inputs)
    return through_jacobian(functools.partial(function, Linearised.of(scenario)))(inputs)
