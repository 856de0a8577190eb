"""Roots and fixed points whose derivatives come from the implicit function theorem, in either mode."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxseir.arrays import ArrayT
from jaxseir.numerics.newton import Progress, newton

Vector = Float[Array, " unknown"]
Matrix = Float[Array, "unknown unknown"]

#: A singular value below this share of the largest belongs to a conserved total. Differences leave about 1e-12.
_CONSERVED = 1e-10
_MOST_ITERATIONS = 40
#: A function whose values are of the order of 1 has a root only where it is smaller than this.
_SMALL = 1e-6
#: Newton's step is shortened to change no entry by more than this share of its size.
_LONGEST_STEP = 0.8


def holding_totals(jacobian: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """Return a term that makes a singular Jacobian invertible when it is added, by fixing each conserved total.

    Each such total is a left null vector of the Jacobian. It may be a whole population, or a part that nothing moves,
    such as the recovered where there are no births and no waning.
    """
    left, sizes, _ = xp.linalg.svd(jacobian)
    totals = left * (sizes <= _CONSERVED * sizes[0])
    return -xp.where(sizes[0] > 0, sizes[0], 1.0) * totals @ totals.T


def as_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """Return a known `root`, with its derivatives in whatever `residual` closes over."""

    def solve_tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        slopes = jax.jacfwd(linear)(jnp.zeros_like(root))
        return jnp.linalg.solve(slopes, change) if jnp.ndim(root) else change / slopes

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, root: root, solve_tangent)


class _Bracket(NamedTuple):
    """Two points on either side of a root, the newer last, with their values. The first two passes only find those."""

    ends: Float[Array, " 2"]
    values: Float[Array, " 2"]
    taken: Array


def bracketed_root(function: Callable[[Array], Array], ends: Float[Array, " 2"]) -> Array:
    """Return the root between two ends by the Illinois method, or NaN if there is none. It has no derivative.

    The function is traced once. Optimistix's bisection traces it four times, which adds half a minute for r0.
    """

    def correct(progress: Progress[_Bracket]) -> Progress[_Bracket]:
        (older, newer), (at_older, at_newer), taken = progress.iterate
        x = jnp.where(taken < 2, ends[taken % 2], (older * at_newer - newer * at_older) / (at_newer - at_older))
        value = function(x)
        keeps_older = (taken >= 2) & (value * at_newer > 0)
        kept = jnp.where(keeps_older, jnp.stack([older, at_older / 2]), jnp.stack([newer, at_newer]))
        bracket = _Bracket(jnp.stack([kept[0], x]), jnp.stack([kept[1], value]), taken + 1)
        # At a jump the sign changes too, but the values do not shrink with the steps.
        is_close = (taken >= 2) & (jnp.abs(x - newer) <= 1e-10 * jnp.abs(x)) & (jnp.abs(value) <= _SMALL)
        return Progress(bracket, is_close | (value == 0), jnp.isnan(value) | ((taken == 1) & (value * at_newer > 0)))

    no = jnp.array(False)
    last = newton(correct, Progress(_Bracket(ends, jnp.array([-1.0, 1.0]), jnp.zeros((), int)), no, no), 100)
    return jnp.where(last.converged, last.iterate.ends[1], jnp.nan)


class _Iterate(NamedTuple):
    z: Vector
    slopes: Matrix
    holding: Matrix


def fixed_point(
    image: Callable[[Vector], Vector], guess: Vector, sizes: Vector, tolerance: float
) -> tuple[Vector, Matrix]:
    """Return the fixed point near `guess`, or NaN, and the map's Jacobian there in units of the `sizes`.

    Any total that the map conserves keeps the value that it has in `guess`. Optimistix's Newton solver would take the
    shortest step instead, which lets such a total drift. The Jacobian has no derivative.
    """
    sizes = lax.stop_gradient(sizes)
    first = guess / sizes

    def change(z: Vector) -> Vector:
        return image(z * sizes) / sizes - z

    def search(function: Callable[[Vector], Vector], first: Vector) -> tuple[_Iterate, Array]:
        def correct(progress: Progress[_Iterate]) -> Progress[_Iterate]:
            z = progress.iterate.z
            slopes, gap = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(z)
            holding = holding_totals(jnp.nan_to_num(slopes))
            step = jnp.linalg.solve(slopes + holding, gap + holding @ (z - first))
            length = jnp.max(jnp.abs(step) / jnp.maximum(jnp.abs(z), 1))
            after = z - step * jnp.minimum(1, _LONGEST_STEP / length)
            return Progress(_Iterate(after, slopes, holding), length <= tolerance, ~jnp.isfinite(length))

        blank, no = jnp.zeros((len(first), len(first))), jnp.array(False)
        return newton(correct, Progress(_Iterate(first, blank, blank), no, no), _MOST_ITERATIONS)[:2]

    # The search sees the map's parameters without their derivatives, so nothing passes through its iterations.
    converted, parameters = jax.closure_convert(change, first)
    found, converged = search(lambda z: converted(z, *lax.stop_gradient(parameters)), lax.stop_gradient(first))
    z = as_root(lambda z: change(z) + found.holding @ (z - first), found.z)
    return z * sizes * jnp.where(converged, 1, jnp.nan), found.slopes + jnp.eye(len(z))
