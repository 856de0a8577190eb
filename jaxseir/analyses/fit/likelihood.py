"""The one likelihood, which `log_likelihood` and every stage of `fit` evaluate, and which JAX differentiates.

They differ only in the control of the time steps. `of_scenario` is under error control. A search needs a hundred
thousand runs, so `on_lanes` takes equal steps in a batch, and the fit checks its answer on shorter ones.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.fit.families import Family
from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.space import Space
from jaxseir.arrays import Scalar, Value
from jaxseir.numerics.least_squares import Quadratic
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import fits_population
from jaxseir.solve.control import FixedSteps
from jaxseir.solve.integrate import Control
from jaxseir.solve.observed import Readings, Timetable
from jaxseir.solve.reverse import reversible
from jaxseir.solve.runs import Course, accurate_run, run
from jaxseir.solve.steppers import stepper_for
from jaxseir.system.cutting import Extent
from jaxseir.system.lean import without_settings
from jaxseir.system.system import System
from jaxseir.xla import compiled

#: The tolerance of `of_scenario`, without a delay and with one.
_TOLERANCE, _DELAY_TOLERANCE = 1e-10, 1e-8

Coordinates = Float[Array, "lane coordinate"]
TrueCounts = Float[Array, "row lane"]


class Counts(eqx.Module):
    """The rows of one series that the likelihood sees, and what was counted in them."""

    family: Family = eqx.field(static=True)
    rows: Int[np.ndarray, " fitted"]
    y: Float[np.ndarray, " fitted"]

    @classmethod
    def of(cls, data: Observations) -> "Counts":
        return cls(data.family, data.fitted, data.count[data.fitted])

    def log_likelihood(self, true: Float[Array, " row"], reporting: Value, dispersion: Value) -> Value:
        """Score what the model gives for every row, before reporting."""
        return self.family.total(self.y, self.family.link(reporting * true[self.rows], jnp), dispersion, xp=jnp)


def of_scenario(
    scenario: Scenario, series: Sequence[Observations], reporting: Sequence[Value], dispersion: Sequence[Value]
) -> Scalar:
    """Return the log-likelihood of some series together, or minus infinity where the scenario cannot be solved."""
    ends = [data.fitted[-1] + 1 for data in series]
    intervals = [(d.start[:n] - scenario.start, d.end[:n] - scenario.start) for d, n in zip(series, ends, strict=True)]
    timetable, readings = (
        Timetable.of(intervals),
        Readings(System.of(scenario), tuple(data.observed for data in series)),
    )
    scored = list(zip(map(Counts.of, series), reporting, dispersion, strict=True))
    return _accurately(
        readings, Extent.of(scenario, float(timetable.stops[-1])), without_settings(scenario), timetable, scored
    )


@functools.partial(compiled, static=(0, 1))
def _accurately(
    readings: Readings,
    extent: Extent,
    scenario: Scenario,
    timetable: Timetable,
    scored: list[tuple[Counts, Scalar, Scalar]],
) -> Scalar:
    tolerance = jnp.asarray(_TOLERANCE if scenario.model.delay is None else _DELAY_TOLERANCE)
    found = timetable.by_row(accurate_run(readings.equations, scenario, timetable.stops, extent, tolerance, readings))
    total = sum(counts.log_likelihood(true, *values) for true, (counts, *values) in zip(found, scored, strict=True))
    return jnp.where(~jnp.isnan(total) & fits_population(scenario), total, -jnp.inf)


class Likelihood(eqx.Module):
    """The likelihood of one series, as a function of the coordinates of a `Space`.

    Attributes:
        space: The free values.
        readings: What is observed.
        extent: What sizes the arrays of a run.
        ring: The steps that a delay model remembers.
        scenario: The values that are not free.
        fixed: The reporting and the dispersion, which apply where they are not free.
        timetable: The stops of a run.
        counts: The data.
        control: The time steps.
    """

    space: Space = eqx.field(static=True)
    readings: Readings = eqx.field(static=True)
    extent: Extent = eqx.field(static=True)
    ring: int = eqx.field(static=True)
    scenario: Scenario
    fixed: dict[str, Value]
    timetable: Timetable
    counts: Counts
    control: Control

    def true_counts(self, u: Coordinates, stops_needed: Int[Array, ""] | None = None) -> TrueCounts:
        """Return what the model gives for every row before reporting, or NaN where it cannot be solved.

        Troughs are not rescaled. Infection below 1e-308 people is lost, long after any likelihood has ruled it out.
        """
        equations, system = self.readings.equations, self.readings.system

        def lay_out(u: Float[Array, " coordinate"]) -> Course:
            scenario = self.space.apply(self.scenario, self.space.values(u, jnp))
            course = Course.of(scenario, self.timetable.stops, self.extent)
            # A power such as I^0.97 has no derivative at 0, so no compartment of a strain starts wholly empty.
            strains = 1.0 * system.strains
            initial = course.initial + 1e-100 * (strains @ course.initial) @ strains
            return course._replace(initial=initial * jnp.where(fits_population(scenario), 1, jnp.nan))

        course = jax.vmap(lay_out, out_axes=-1)(u)
        if not self.space.moves_jumps(self.scenario):
            course = course._replace(stops=course.stops[:, 0])
        state = course.begin(equations, self.ring, rescales=False)
        readings = run(
            equations, stepper_for(system.model), self.control, state, course, self.readings, stops_needed=stops_needed
        )
        return self.timetable.by_row(readings)[0]

    def observation(self, u: Float[Array, " coordinate"], name: str) -> Value:
        """Return the reporting or the dispersion at one point."""
        return (self.fixed | self.space.by_path(self.space.values(u, jnp)))[name]

    def on_lanes(self, u: Coordinates) -> Float[Array, " lane"]:
        """Return the log-likelihood at each point."""

        def score(u: Float[Array, " coordinate"], true: Float[Array, " row"]) -> Value:
            return self.counts.log_likelihood(true, self.observation(u, "reporting"), self.observation(u, "dispersion"))

        return jnp.asarray(jax.vmap(score, (0, -1))(u, self.true_counts(u)))

    def __call__(self, u: Float[Array, " coordinate"], start: Int[Array, ""]) -> Scalar:
        """Return minus the log-likelihood at one point, as a `Landscape` takes it."""
        if isinstance(self.control, FixedSteps):
            return -self.on_lanes(u[None])[0]

        def value(given: tuple[Likelihood, Coordinates]) -> Scalar:
            return -given[0].on_lanes(given[1])[0]

        return reversible(value)((self, u[None]))


def forwards(
    likelihood: Likelihood, u: Coordinates, directions: Coordinates, stops_needed: Int[Array, ""]
) -> tuple[Float[Array, "lane row"], Float[Array, "lane row"]]:
    """Return each lane's true counts, and their derivative along its own direction."""
    return jax.jvp(lambda u: likelihood.true_counts(u, stops_needed).T, (u,), (directions,))


@functools.partial(compiled, effort="full")
def in_reverse(likelihood: Likelihood, u: Coordinates) -> tuple[Float[Array, " lane"], Coordinates]:
    """Return each lane's log-likelihood and whole gradient, at a cost that does not grow with the coordinates."""
    values, pull_back = jax.vjp(likelihood.on_lanes, u)
    return values, pull_back(jnp.ones_like(values))[0]


class Scoring(NamedTuple):
    """What `about` is asked for.

    Attributes:
        basis: The change in the space's coordinates along each direction.
        used: The fitted rows that count.
        information: Whether the curvature is Fisher's information, or else that of `Family.weight`.
    """

    basis: Float[np.ndarray, "direction coordinate"]
    used: Bool[np.ndarray, " fitted"]
    information: bool


@functools.partial(compiled, static=(0,))
def about(
    dynamic: tuple[bool, ...],
    likelihood: Likelihood,
    u: Float[Array, "point coordinate"],
    runs: list[tuple[Float[Array, "lane row"], Float[Array, "lane row"]]],
    scoring: Scoring,
) -> Quadratic:
    """Carry the derivatives of the true counts on through the reporting and the family.

    `runs` are the results of `forwards`, in which each point has a lane for each of the `dynamic` directions.
    """
    family, y, used, each = likelihood.counts.family, jnp.asarray(likelihood.counts.y), scoring.used, sum(dynamic)

    def at_point(u: Array, true: Array, dynamic_slopes: Array) -> Quadratic:
        def link_and_dispersion(u: Array, true: Array) -> tuple[Value, Value]:
            mean = likelihood.observation(u, "reporting") * jnp.where(used, true, 1.0)
            return family.link(mean, jnp), likelihood.observation(u, "dispersion")

        lane = np.maximum(np.cumsum(dynamic) - 1, 0)
        true_slopes = jnp.where(np.array(dynamic)[:, None], dynamic_slopes[lane], 0.0)
        (link, k), linear = jax.linearize(link_and_dispersion, u, true[0])
        jacobian, k_slopes = jax.vmap(linear)(scoring.basis, true_slopes)
        value, slope = jax.value_and_grad(lambda link: family.total(y, link, k, used, jnp))(link)
        k_scores = used * family.dispersion_scores(y, link, k)
        gradient = jacobian @ slope + k_slopes * jnp.sum(k_scores)

        information = jnp.asarray(family.information(y, link, k, used, jnp))
        weight = used * jnp.where(scoring.information, information, family.weight(y, link, slope, information))
        # The dispersion is orthogonal to the means in expectation. Its floor keeps a step to a quarter of its range.
        of_dispersion = k_slopes**2 * jnp.sum(k_scores**2)
        diagonal = jnp.where(of_dispersion > 0, jnp.maximum(of_dispersion, 4 * jnp.abs(gradient)), 0)
        return Quadratic(value, gradient, (jacobian * weight) @ jacobian.T + jnp.diag(diagonal))

    true, slopes = (
        jnp.concatenate(blocks)[: len(u) * each, likelihood.counts.rows].reshape(len(u), each, -1)
        for blocks in zip(*runs, strict=True)
    )
    return jax.vmap(at_point)(u, true, slopes)
