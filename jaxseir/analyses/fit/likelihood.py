"""The one likelihood, which `log_likelihood` and every stage of `fit` evaluate, and which JAX differentiates.

They differ only in the control of the time steps. `of_site` is under error control. A search needs a hundred
thousand runs, so `on_lanes` takes equal steps in a batch, and the fit checks its answer on shorter ones.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.fit.evidence import Counts, Site
from jaxseir.analyses.fit.runs import Coordinates, SiteRun, TrueCounts
from jaxseir.analyses.fit.space import Space
from jaxseir.arrays import Scalar, Value
from jaxseir.core.control import FixedSteps
from jaxseir.core.derivatives import through_jacobian
from jaxseir.numerics.least_squares import Quadratic
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import fits_population
from jaxseir.solve.observed import Readings, Timetable
from jaxseir.solve.runs import accurate_run
from jaxseir.system.cutting import Extent
from jaxseir.system.lean import without_settings
from jaxseir.xla import compiled

#: The tolerance of `of_site`.
_TOLERANCE = 1e-10


def of_site(site: Site, observation: Mapping[str, Value]) -> Scalar:
    """Return the log-likelihood of a site's series together, or minus infinity where its scenario cannot be solved."""
    # What follows the last fitted row need not be solved.
    site = site._replace(series=tuple(data.first_rows(data.fitted[-1] + 1) for data in site.series))
    timetable = site.timetable()
    extent, counts = Extent.of(site.scenario, float(timetable.stops[-1])), Counts.of(site.series)
    return _accurately(site.readings, extent, without_settings(site.scenario), timetable, counts, dict(observation))


@functools.partial(compiled, static=(0, 1))
def _accurately(
    readings: Readings,
    extent: Extent,
    scenario: Scenario,
    timetable: Timetable,
    counts: Counts,
    observation: dict[str, Array],
) -> Scalar:
    tolerance = jnp.asarray(_TOLERANCE * scenario.model.memory.tolerance_factor)
    found = timetable.by_row(accurate_run(readings.equations, scenario, timetable.stops, extent, tolerance, readings))
    total = _score(counts, jnp.concatenate(found), {key: value[None] for key, value in observation.items()})
    return jnp.where(~jnp.isnan(total) & fits_population(scenario), total, -jnp.inf)


def _score(counts: Counts, true: Float[Array, " row"], observation: Mapping[str, Array]) -> Value:
    """Score what the model gives for every row, before reporting."""
    scale, k = counts.observation(observation, jnp)
    return counts.family.total(counts.y, counts.family.link(scale * true[counts.rows], jnp), k, xp=jnp)


class Likelihood(eqx.Module):
    """The likelihood of all the series, as a function of the coordinates of a `Space`.

    `fixed` holds each reporting and dispersion, which apply where they are not free.
    """

    space: Space = eqx.field(static=True)
    runs: tuple[SiteRun, ...]
    fixed: dict[str, Value]
    counts: Counts

    def true_counts(self, u: Coordinates, stops_needed: Int[Array, " site"] | None = None) -> TrueCounts:
        """Return every row before reporting, and under those the last state of each site."""
        found = [site(u, None if stops_needed is None else stops_needed[i]) for i, site in enumerate(self.runs)]
        return jnp.concatenate([*(rows for rows, _ in found), *(last for _, last in found)])

    def observation(self, u: Float[Array, " coordinate"]) -> dict[str, Array]:
        """Return each reporting and dispersion at one point, as `Counts.observation` takes them."""
        found = self.space.observation(self.space.values(u, jnp), self.fixed)
        return {key: jnp.asarray(value)[None] for key, value in found.items()}

    def score(self, u: Float[Array, " coordinate"], true: Float[Array, " row"]) -> Value:
        """Return the log-likelihood at one point, given what the model gives there."""
        return _score(self.counts, true, self.observation(u))

    def on_lanes(self, u: Coordinates) -> Float[Array, " lane"]:
        """Return the log-likelihood at each point."""
        return jnp.asarray(jax.vmap(self.score, (0, -1))(u, self.true_counts(u)))

    def __call__(self, u: Float[Array, " coordinate"], start: Int[Array, ""]) -> Scalar:
        """Return minus the log-likelihood at one point, as a `Loss` takes it."""
        if isinstance(self.runs[0].control, FixedSteps):
            return -self.on_lanes(u[None])[0]

        def value(given: tuple[Likelihood, Coordinates]) -> Scalar:
            return -given[0].on_lanes(given[1])[0]

        return through_jacobian(value)((self, u[None]))


def forwards(
    likelihood: Likelihood, u: Coordinates, directions: Coordinates, stops_needed: Int[Array, " site"]
) -> tuple[Float[Array, "lane row"], Float[Array, "lane row"]]:
    """Return each lane's true counts, and their derivative along its own direction."""
    return jax.jvp(lambda u: likelihood.true_counts(u, stops_needed).T, (u,), (directions,))


def alone(
    likelihood: Likelihood, u: Coordinates, directions: Coordinates | None, stops_needed: Int[Array, " site"]
) -> tuple[Float[Array, "direction row"], Float[Array, "direction row"] | None]:
    """Act as `forwards` at one point, along all the `directions` or none.

    The rows of a large model fill the vectors by themselves, and its directions then share one run.
    """
    if directions is None:
        return likelihood.true_counts(u, stops_needed).T, None
    true, slopes = jax.vmap(lambda direction: forwards(likelihood, u, direction[None], stops_needed))(directions)
    return true[:, 0], slopes[:, 0]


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
            scale, k = likelihood.counts.observation(likelihood.observation(u), jnp)
            return family.link(scale * jnp.where(used, true, 0.5), jnp), k

        lane = np.maximum(np.cumsum(dynamic) - 1, 0)
        true_slopes = jnp.where(np.array(dynamic)[:, None], dynamic_slopes[lane], 0.0)
        (link, k), linear = jax.linearize(link_and_dispersion, u, true[0])
        jacobian, k_slopes = jax.vmap(linear)(scoring.basis, true_slopes)
        value, slope = jax.value_and_grad(lambda link: family.total(y, link, k, used, jnp))(link)
        k_scores = used * family.dispersion_scores(y, link, k)
        gradient = jacobian @ slope + jnp.sum(k_slopes * k_scores, axis=1)

        information = jnp.asarray(family.information(y, link, k, used, jnp))
        weight = used * jnp.where(scoring.information, information, family.weight(y, link, slope, information))
        # The dispersion is orthogonal to the means in expectation. Its floor keeps a step to a quarter of its range.
        of_dispersion = jnp.sum((k_slopes * k_scores) ** 2, axis=1)
        diagonal = jnp.where(of_dispersion > 0, jnp.maximum(of_dispersion, 4 * jnp.abs(gradient)), 0)
        return Quadratic(value, gradient, (jacobian * weight) @ jacobian.T + jnp.diag(diagonal))

    true, slopes = (
        jnp.concatenate(blocks)[: len(u) * each, likelihood.counts.rows].reshape(len(u), each, -1)
        for blocks in zip(*runs, strict=True)
    )
    return jax.vmap(at_point)(u, true, slopes)
