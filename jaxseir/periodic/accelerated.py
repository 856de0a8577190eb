"""The disease-free orbit by Anderson's method, which needs no Jacobian, and so serves a model with very many rows.

Without infection no place affects another, so each place is iterated as a lane of its own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.arrays import LaneMask, PerGroup, PerLane, Rows, Scalar
from jaxseir.core.control import RICHARDSON
from jaxseir.core.timeline import Segment
from jaxseir.numerics.anderson import fixed_point
from jaxseir.numerics.newton import Progress, newton
from jaxseir.periodic import disease_free
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.roots import Root, status_of
from jaxseir.periodic.settling import settle
from jaxseir.system.layout import TINY
from jaxseir.xla import lanes

#: The largest change in any share of a place's population over one period that counts as none.
_SETTLED = 1e-12
#: The steps in the shortest stay of the uninfected, and the relative error that they may leave.
_STEPS_PER_STAY, _STEP_ERROR = 6, 1e-5
_MOST_HALVINGS = 8


def orbit_without_matrix(linear: Linearised, period: ForcingPeriod, refinement: Scalar | float = 1.0) -> Root:
    """Find the orbit as `disease_free.find` does, in steps that are set beforehand. It fails if they prove too long."""
    if linear.system.structure.feedback and not linear.system.is_large:  # Anderson's could end on an unstable orbit.
        return disease_free.find(linear, period._replace(tolerance=jnp.full_like(period.tolerance, _STEP_ERROR)))
    x, steps, converged = first_state(linear, period, refinement)
    change, means = disease_free.one_period(linear, len(disease_free.Means._fields), x, period, steps, jnp.asarray(2.0))
    accurate = jnp.all(jnp.abs(change) <= _STEP_ERROR * jnp.abs(x) + 1e-10, axis=0) & jnp.all(x > -1e-9, axis=0)
    status = status_of(converged & accurate)
    return Root(jnp.maximum(x, 0), means, jnp.zeros((0, 0, x.shape[1])), steps, status)


def first_state(
    linear: Linearised, period: ForcingPeriod, refinement: Scalar | float
) -> tuple[Rows, PerLane, LaneMask]:
    """Return the state that one period leaves as it is, the steps a year that were taken, and whether it was found."""
    start, steps = period.start, refinement * _usual_steps(linear, period)

    def change(x: Rows, steps: PerLane, finer: Scalar) -> Rows:
        return disease_free.one_period(linear, 0, x, period, steps, finer)[0]

    if linear.system.structure.feedback:
        near, at_rest = settle(change, period)
        start, steps = jnp.where(at_rest, near.x, jnp.nan), jnp.maximum(steps, refinement * near.steps_per_year)
    x, converged = _fixed_point(linear, lambda x: x + change(x, steps, jnp.ones(())), start, period.start)
    return x, steps, converged


def accurate_orbit(linear: Linearised, period: ForcingPeriod) -> Root:
    """Halve the steps until two orbits agree within the period's tolerance. Any stable steps find an equilibrium."""

    def correct(progress: Progress[tuple[Root, PerLane]]) -> Progress[tuple[Root, PerLane]]:
        coarse, refinement = progress.iterate
        fine = orbit_without_matrix(linear, period, refinement)
        error = jnp.abs(fine.x - coarse.x) / (RICHARDSON * (fine.x + 1e-3 * jnp.mean(fine.x, axis=0)))
        return Progress(
            (fine, 2 * refinement),
            fine.ok & (jnp.all(error <= 0.1 * period.tolerance, 0) | linear.is_steady),
            progress.abandoned,
        )

    width, no = len(period.length), period.length < 0
    means = jnp.zeros((len(disease_free.Means._fields), width))
    first = Root(jnp.full_like(period.start, jnp.nan), means, jnp.zeros((0, 0, width)), 0.0 * no, no.astype(int))
    last = newton(correct, Progress((first, jnp.ones(width)), no, no), _MOST_HALVINGS)
    return last.iterate[0]._replace(status=status_of(last.converged))


def with_derivative(linear: Linearised, x: Rows, period: ForcingPeriod, steps: PerLane) -> Rows:
    """Return an orbit's first state, with its derivatives in `period`. The `linear` system must be reversible."""
    frozen = period._replace(start=lax.stop_gradient(period.start))

    def change(x: Rows) -> Rows:
        after = x + disease_free.one_period(linear, 0, x, frozen, steps, jnp.ones(()))[0]
        return _with_sizes_of(linear, period.start, after) - x

    def solve(times: Callable[[Rows], Rows], wanted: Rows) -> Rows:
        y, converged = _fixed_point(linear, lambda y: y + times(y) - wanted, -wanted, 1e3 * wanted)
        return y * jnp.where(converged, 1, jnp.nan)

    def solve_tangent(times: Callable[[Rows], Rows], wanted: Rows) -> Rows:
        return lax.custom_linear_solve(times, wanted, solve, solve)

    return lax.custom_root(change, lax.stop_gradient(x), lambda _, x: x, solve_tangent)


def _usual_steps(linear: Linearised, period: ForcingPeriod) -> PerLane:
    """Return the steps a year that follow the uninfected."""
    system = linear.system
    uninfected, people = system.rows(system.uninfected_names), linear.in_people(period.start, period)

    def fastest(segment: Segment, people: dict[str, PerGroup]) -> Scalar:
        y = jnp.zeros(system.size).at[uninfected].set(system.pack(people[name] for name in system.uninfected_names))
        return system.fastest_exit(segment.middle, y, segment.parameters, system.uninfected_names)

    def of_segment(segment: Segment) -> PerLane:
        return lanes.across(fastest)(period.timeline.with_constants(segment), people)

    fastest_rate = jnp.max(jax.vmap(of_segment)(period.timeline.segments), axis=0)
    if linear.is_steady and system.model.placed:  # Any stable steps leave an equilibrium where it is.
        return jnp.maximum(fastest_rate, 1 / period.length)
    return jnp.maximum(
        _STEPS_PER_STAY * fastest_rate, period.least_steps_per_year / (1 if system.model.cohorts is None else 2)
    )


def _fixed_point(linear: Linearised, image: Callable[[Rows], Rows], guess: Rows, like: Rows) -> tuple[Rows, LaneMask]:
    """Iterate each place apart, until its change is small beside its total in `like`."""
    system = linear.system
    if not system.model.placed:
        return fixed_point(image, guess, _SETTLED)
    scale = jnp.sum(jnp.abs(system.places_as_lanes(like)), axis=0) + TINY

    def scaled(x: Rows) -> Rows:
        return system.places_as_lanes(image(system.places_as_rows(x * scale))) / scale

    x, converged = fixed_point(scaled, system.places_as_lanes(guess) / scale, _SETTLED)
    return system.places_as_rows(x * scale), converged.reshape(system.places, -1).all(axis=0)


def _with_sizes_of(linear: Linearised, wanted: Rows, x: Rows) -> Rows:
    """Rescale each population whose size is free, so that it is no neutral direction of the map."""
    system, state, start = linear.system, linear.shares(x), linear.shares(wanted)
    for measured, scaled, by_group in system.structure.proportions_without_infection:

        def size(people: dict[str, Array], measured: tuple[str, ...] = measured, by_group: bool = by_group) -> Array:
            total = sum((people[name] for name in measured if name in people), jnp.asarray(1e-100))
            return total if by_group else system.over_each_place(total)

        factor = size(start) / size(state)
        state |= {name: state[name] * factor for name in scaled if name in state}
    return system.pack(state.values())
