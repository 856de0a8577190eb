"""A filter's log-likelihood, and what its weights say about the data."""

import functools
from collections.abc import Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.analyses.fit.evidence import Evidence
from jaxseir.analyses.fit.particles import Filtered, filtered
from jaxseir.analyses.fit.site_filter import Filter
from jaxseir.arrays import Scalar, Value, under_transformation
from jaxseir.errors import InputError, warn
from jaxseir.solve.status import Status

#: A row is unexplained if its weight falls on fewer particles than this, or if its likelihood is below the second.
_FEWEST_EFFECTIVE, _LEAST_LIKELIHOOD = 2.0, 1e-9
_MOST_LISTED = 6


def of_one_filter(evidence: Evidence, particles: int, seed: int | Int[Array, ""]) -> Scalar:
    """Return one filter's log-likelihood. Outside a transformation, warn where it is not to be trusted."""
    sites = [Filter.of(evidence, site) for site in evidence.sites]
    if under_transformation((sites, seed)):
        return sum(
            (_without_gradient(particles, each, jnp.array([seed, i])) for i, each in enumerate(sites)), jnp.zeros(())
        )
    found = jax.device_get(
        [filtered(each, particles, np.array([seed, i]), np.zeros(0)) for i, each in enumerate(sites)]
    )
    if status := max(int(each.status) for each in found):
        warn(describe_failures(status))
    elif len(rows := unexplained(evidence, *by_row(sites, found)[:2])):
        warn(describe_unexplained(evidence, rows))
    return jnp.asarray(sum(each.log_likelihoods.sum() for each in found))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(particles: int, given: Filter, seed: Value) -> Scalar:
    return jnp.sum(filtered(given, particles, seed, np.zeros(0)).log_likelihoods)


@_without_gradient.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "A particle filter's log-likelihood has no gradient: it moves in whole people, so JAX would find 0 for most "
        'values. Use fit, which needs none, or process="deterministic".'
    )


def log_mean_exp(totals: Float[np.ndarray, "filter site"]) -> tuple[float, float]:
    """Return the log-likelihood from several filters at each site, and its standard error by the jackknife.

    A filter's likelihood is unbiased and its logarithm is not, so the likelihoods are what is averaged.
    """

    def averaged(chosen: np.ndarray) -> float:
        return float(np.sum(np.logaddexp.reduce(chosen, axis=0) - np.log(len(chosen))))

    without_one = [averaged(np.delete(totals, i, axis=0)) for i in range(len(totals))]
    return averaged(totals), float(np.sqrt(len(totals) - 1) * np.std(without_one))


def by_row(sites: Sequence[Filter], found: Sequence[Filtered]) -> list[np.ndarray]:
    """Return the log-likelihood, the effective sample size, the mean and the predictions at every row."""
    parts = [
        (each.log_likelihoods[stops], each.effective_sizes[stops], each.means[stops, i], each.predictions[stops, i])
        for site, each in zip(sites, found, strict=True)
        for i, stops in enumerate(within[:, 0] for within in site.timetable.within)
    ]
    return list(map(np.concatenate, zip(*parts, strict=True)))


def unexplained(
    evidence: Evidence, log_likelihoods: np.ndarray, effective_sizes: np.ndarray
) -> Int[np.ndarray, " row"]:
    """Return the rows whose count almost no particle could have given.

    Series whose rows end at the same time have one likelihood between them, so the limit allows for their number.
    """
    rows, least = evidence.counts.rows, max(len(site.series) for site in evidence.sites) * np.log(_LEAST_LIKELIHOOD)
    return rows[(effective_sizes[rows] < _FEWEST_EFFECTIVE) | (log_likelihoods[rows] < least)]


def describe_unexplained(evidence: Evidence, rows: Int[np.ndarray, " row"]) -> str:
    labels = list(dict.fromkeys(evidence.joined("labels")[rows]))
    shown = ", ".join(labels[:_MOST_LISTED]) + (", ..." if len(labels) > _MOST_LISTED else "")
    return (
        f"The filter could not explain {len(rows)} of {len(evidence.counts.y)} rows ({shown}), so its log-likelihood "
        "is noisy and may be too low. Check those counts, allow more noise or imports, or use more particles."
    )


def describe_failures(status: int) -> str:
    cause = {  # The usual words for these two are about a delay and about solvers, which a filter does not have.
        Status.NEGATIVE_START: "their initial state holds more people than the population. Lower it, or its bounds.",
        Status.TOO_FAST: "a rate is too fast for the steps. Check its units, or set chance.step.",
    }.get(Status(status), Status(status).explanation)
    return f"Some particles failed, and were given no weight: {cause}"
