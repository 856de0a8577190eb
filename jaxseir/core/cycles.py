"""The period map of a periodic equation, its cycles, and their Floquet multipliers."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, PyTree

from jaxseir.core.ode import ODE, Event, Field, as_arrays, solve_repeating
from jaxseir.errors import InputError
from jaxseir.numerics.implicit import fixed_point
from jaxseir.units import whole
from jaxseir.xla import broadcasting

_MOST_PERIODS = 10_000


class Cycle(NamedTuple):
    """A state that comes back after some periods.

    Attributes:
        y: The state at the start, before any event there. It is NaN if none was found.
        ok: Whether one was found. If not, try a guess that is nearer, such as the end of a long run.
    """

    y: PyTree
    ok: Bool[Array, ""]


def period_map(ode: ODE, y: PyTree, args: PyTree = None, *, periods: int = 1, start: ArrayLike = 0.0) -> PyTree:
    """Return the state that `y` leads to after some whole periods, or NaN if the equation cannot be solved.

    Args:
        ode: An equation that has a period.
        y: The state at the time `start`, before any event there.
        args: The parameters, as any pytree.
        periods: The number of periods.
        start: The time of `y`.

    Raises:
        InputError: The equation has no period.
    """
    if ode.period is None:
        raise InputError("A period map needs an ODE that has a period. If the field does not depend on t, give any.")
    end = jnp.reshape(start + whole(periods, "periods", 1, _MOST_PERIODS) * ode.period, 1)
    return jax.tree.map(lambda ys: ys[0], solve_repeating(*as_arrays((ode, y, end, args, start, periods))).ys)


def cycle(ode: ODE, guess: PyTree, args: PyTree = None, *, periods: int = 1, start: ArrayLike = 0.0) -> Cycle:
    """Find a cycle near a guess, whether it is stable or not, by Newton's method on the period map.

    Its derivatives are those of the implicit function theorem, and do not pass through the iterations. A sum of entries
    that the equation conserves, such as a population, keeps the value that it has in `guess`.

    Args:
        ode: An equation that has a period.
        guess: A state near the cycle at the time `start`. Each entry is found relative to its size here.
        args: The parameters, as any pytree.
        periods: The length of the cycle, in periods. A cycle whose length divides it may be found instead.
        start: The time at which the state is wanted.

    Raises:
        InputError: The equation has no period.
    """
    return _cycle(*as_arrays((ode, guess, args, start, periods)))


def floquet_multipliers(
    ode: ODE, y: PyTree, args: PyTree = None, *, periods: int = 1, start: ArrayLike = 0.0
) -> Complex[Array, " mode"]:
    """Return the eigenvalues of the period map's Jacobian at `y`, from the largest modulus down.

    A cycle is stable if they are all within the unit circle, other than a 1 for each sum that the equation conserves.
    The linearised equations are solved under error control of their own. A multiplier has a first derivative wherever
    it differs from the others. JAX finds eigenvalues only on a CPU or an NVIDIA GPU.

    Args:
        ode: An equation that has a period.
        y: The state of a cycle at the time `start`.
        args: The parameters, as any pytree.
        periods: The length of the cycle, in periods.
        start: The time of `y`.

    Raises:
        InputError: The equation has no period.
    """
    return _multipliers(*as_arrays((ode, y, args, start, periods)))


@eqx.filter_jit
@broadcasting
def _cycle(ode: ODE, guess: PyTree, args: PyTree, start: Array, periods: int) -> Cycle:
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), guess))

    def image(y: Array) -> Array:
        return ravel_pytree(period_map(ode, unravel(y), args, periods=periods, start=start))[0]

    found = fixed_point(image, flat, jnp.abs(flat) + ode.atol / ode.rtol, 1000 * ode.rtol)[0]
    return Cycle(unravel(found), jnp.all(jnp.isfinite(found)))


@eqx.filter_jit
@broadcasting
def _multipliers(ode: ODE, y: PyTree, args: PyTree, start: Array, periods: int) -> Complex[Array, " mode"]:
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y))
    sizes = jax.lax.stop_gradient(jnp.abs(flat)) + ode.atol / ode.rtol

    def with_tangent(function: Field) -> Field:
        def on_vector(t: Array, y: Array, args: PyTree) -> Array:
            return ravel_pytree(function(t, unravel(y), args))[0].astype(float)

        return lambda t, pair, args: jax.jvp(lambda y: on_vector(t, y, args), pair[:1], pair[1:])

    events = [Event(event.times, with_tangent(event.action)) for event in ode.events]
    linearised = dataclasses.replace(ode, field=with_tangent(ode.field), events=events)

    def column(direction: Array) -> Array:
        return period_map(linearised, (flat, direction * sizes), args, periods=periods, start=start)[1] / sizes

    values = jnp.linalg.eigvals(jax.vmap(column, out_axes=1)(jnp.eye(len(flat))))
    return values[jnp.argsort(-jnp.abs(values), stable=True)]
