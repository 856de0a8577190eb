"""One filter's log-likelihood, and what its weights say about the data."""

import functools
import warnings
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.particles import Filter, Filtered, filtered
from jaxseir.analyses.fit.space import Space
from jaxseir.arrays import Scalar, Value, under_transformation
from jaxseir.errors import InputError, InputWarning
from jaxseir.scenario import Scenario
from jaxseir.solve.status import Status

#: A row is unexplained if its weight falls on fewer particles than this, or if its likelihood is below the second.
_FEWEST_EFFECTIVE, _LEAST_LIKELIHOOD = 2.0, 1e-9
_MOST_LISTED = 6


def of_one_filter(
    scenario: Scenario, data: Observations, fixed: dict[str, Value], particles: int, seed: int | Int[Array, ""]
) -> Scalar:
    """Return one filter's log-likelihood. Outside a transformation, warn where it is not to be trusted."""
    given = Filter.of(scenario, [data], fixed, Space(()))
    if under_transformation((given, seed)):
        return _without_gradient(particles, given, jnp.array([seed, 0]))
    found = jax.device_get(filtered(given, particles, np.array([seed, 0]), np.zeros(0)))
    if found.status:
        warnings.warn(f"Some particles failed: {Status(found.status).explanation}", InputWarning, stacklevel=3)
    elif len(rows := unexplained(data, *by_row(given, found))):
        warnings.warn(describe_unexplained(data, rows), InputWarning, stacklevel=3)
    return jnp.asarray(found.log_likelihoods.sum())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(particles: int, given: Filter, seed: Value) -> Scalar:
    return jnp.sum(filtered(given, particles, seed, np.zeros(0)).log_likelihoods)


@_without_gradient.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "A particle filter's log-likelihood has no gradient: it moves in whole people, so JAX would find 0 for most "
        'values. Use fit, which needs none, or process="deterministic".'
    )


def by_row(given: Filter, found: Filtered) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """Return the log-likelihood and the effective sample size at each row of the first series."""
    stops = given.timetable.within[0][:, 0]
    return np.asarray(found.log_likelihoods)[stops], np.asarray(found.effective_sizes)[stops]


def unexplained(
    data: Observations, log_likelihoods: np.ndarray, effective_sizes: np.ndarray
) -> Int[np.ndarray, " row"]:
    """Return the rows whose count next to no particle could have given."""
    rows = data.fitted
    return rows[(effective_sizes[rows] < _FEWEST_EFFECTIVE) | (log_likelihoods[rows] < np.log(_LEAST_LIKELIHOOD))]


def describe_unexplained(data: Observations, rows: Int[np.ndarray, " row"]) -> str:
    listed = ", ".join(data.labels[row] for row in rows[:_MOST_LISTED]) + ", ..." * (len(rows) > _MOST_LISTED)
    return (
        f"The filter could not explain {len(rows)} of {len(data.fitted)} rows ({listed}), so its log-likelihood is "
        "noisy and may be far too low. Check those counts, allow more noise or imports, or use more particles."
    )
