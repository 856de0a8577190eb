"""The number at which a positive map has the spectral radius 1, from products with vectors alone.

The map is one forcing period of a model that is too large for a matrix. The secant method moves the number, while
Arnoldi's method follows the mode from each trial to the next, so the whole search takes some tens of products. Then the
time steps are halved until two roots agree.

The map need only be homogeneous, as a maximum over time is. Each trial then takes its Jacobian at the last mode.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxseir.arrays import LaneMask, PerLane, Rows, Scalar
from jaxseir.numerics.krylov import improved_mode
from jaxseir.numerics.newton import Progress, newton

_MOST_TRIALS = 150
#: Halving the steps of RK4 divides its error by 16.
_RICHARDSON = 15
#: The radius need only be known to this share of its logarithm, while that is far from 0.
_ROUGHLY = 0.01
#: Each trial starts with at least this share of an even vector, so that a mode is seen which the last one left out.
_EVEN = 1e-5


class Map(NamedTuple):
    """A map that falls as its number rises.

    Attributes:
        image: From (number, vector, steps a year, arguments), gives the image and the logarithm of a factor it lacks.
        reference: For a map that is not linear, takes the same and gives the vector at which to linearise it.
        vectors: The most vectors in a basis.
    """

    image: Callable[[PerLane, Rows, PerLane, PyTree], tuple[Rows, PerLane]]
    reference: Callable[[PerLane, Rows, PerLane, PyTree], Rows] | None = None
    vectors: int = 30


class Trial(NamedTuple):
    """The `number`, its mode, the `steps` a year, and an estimate of the slope of the log radius in that number."""

    number: PerLane
    vector: Rows
    steps: PerLane
    slope: PerLane


class _Iterate(NamedTuple):
    """The next trial, the last number whose log radius is known and that `value`, and the root under longer steps."""

    trial: Trial
    before: PerLane
    value: PerLane
    coarse: PerLane


def unit_radius(
    of: Map, arguments: PyTree, first: Trial, tolerance: PerLane, most_steps: PerLane, lowest: float
) -> tuple[Trial, LaneMask]:
    """Return the root in each lane, and whether it was found. A search that passes the `lowest` number ends there.

    A lane whose `most_steps` are 0 is left as it is.
    """

    def correct(progress: Progress[_Iterate]) -> Progress[_Iterate]:
        (number, vector, steps, slope), before, last_value, coarse = progress.iterate
        steps_now, moved = steps * progress.unfinished, jnp.nan_to_num(jnp.abs(number - before), nan=1.0)
        start = vector + jnp.where(jnp.isnan(coarse), jnp.clip(moved, _EVEN, 1), 0) / len(vector) / 10

        def apply(vector: Rows) -> tuple[Rows, PerLane]:
            return of.image(number, vector, steps_now, arguments)

        if of.reference is not None:
            start = of.reference(number, start, steps_now, arguments)
            apply = functools.partial(_linearised, apply, start)
        least = 0.1 * tolerance * -slope
        mode, is_known = improved_mode(
            apply, start, lambda value: jnp.maximum(_ROUGHLY * abs(value), least), of.vectors
        )
        value, is_finite = mode.log_radius, jnp.isfinite(mode.log_radius + jnp.sum(mode.vector, axis=0))
        is_known &= is_finite
        secant = (value - last_value) / (number - before)
        slope = jnp.where(
            is_known & (secant < 0) & (moved > 10 * tolerance), jnp.clip(secant, 10 * slope, slope / 10), slope
        )
        step = jnp.where(is_known, jnp.clip(value / slope, -1, 1), 0)
        # The secant's own error is about the product of its last two steps.
        is_root = is_known & (jnp.abs(step) * jnp.clip(10 * moved, _ROUGHLY, 1) < 0.1 * tolerance)
        error = (number - step - coarse) / _RICHARDSON
        is_done, is_finer = is_root & (jnp.abs(error) <= tolerance), is_root | ~is_finite
        trial = Trial(
            number - step + jnp.where(is_done, error, 0),
            jnp.where(is_finite, mode.vector, vector),
            jnp.where(is_finer & ~is_done, 2 * steps, steps),
            slope,
        )
        before, value = jnp.where(is_known, number, before), jnp.where(is_known, value, last_value)
        iterate = _Iterate(trial, before, jnp.where(is_finer, jnp.nan, value), jnp.where(is_root, trial.number, coarse))
        return Progress(iterate, is_done | (trial.number < lowest), trial.steps > most_steps)

    unknown = jnp.full_like(first.number, jnp.nan)
    begun = Progress(_Iterate(first, unknown, unknown, unknown), unknown > 0, ~(first.steps <= most_steps))
    last = newton(correct, begun, _MOST_TRIALS)
    return last.iterate.trial, last.converged


def _linearised(apply: Callable[[Rows], tuple[Rows, PerLane]], at: Rows, vector: Rows) -> tuple[Rows, PerLane]:
    return jax.jvp(apply, (at,), (vector,), has_aux=True)[1:]


@eqx.filter_custom_jvp
def with_derivative(arguments: PyTree, root: Trial, *, of: Map) -> Scalar:
    """Return the root of one lane, with its first derivative in the `arguments`. That takes the left mode too."""
    return root.number


@with_derivative.def_jvp
def _with_derivative_jvp(primals: PyTree, tangents: PyTree, *, of: Map) -> tuple[Scalar, Scalar]:
    arguments, root = primals

    def image(number: Scalar, vector: Array, arguments: PyTree) -> Array:
        found, log_factor = of.image(*jax.tree.map(lambda a: a[..., None], (number, vector, root.steps, arguments)))
        return found[:, 0] * jnp.exp(log_factor[0])

    pull_back = jax.vjp(lambda vector: image(root.number, vector, arguments), root.vector)[1]

    def again(progress: Progress[Rows]) -> Progress[Rows]:
        mode, is_known = improved_mode(
            lambda left: (pull_back(left[:, 0])[0][:, None], jnp.zeros(1)),
            progress.iterate,
            lambda _: jnp.full(1, 1e-9),
            of.vectors,
        )
        return Progress(mode.vector, is_known, jnp.isnan(mode.log_radius))

    no = jnp.zeros(1, bool)
    last = newton(again, Progress(jnp.ones((len(root.vector), 1)), no, no), _MOST_TRIALS)
    left = lax.stop_gradient(last.iterate[:, 0] * jnp.where(last.converged, 1, jnp.nan))
    slope = jax.jvp(lambda number: left @ image(number, root.vector, arguments), (root.number,), (jnp.ones(()),))[1]
    _, change = eqx.filter_jvp(lambda given: left @ image(root.number, root.vector, given), (arguments,), tangents[:1])
    return root.number, jnp.zeros(()) if change is None else -change / slope
