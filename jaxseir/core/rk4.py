"""The Runge-Kutta step of the analyses, as a Diffrax solver."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxseir.arrays import PerLane, Rows, Value

_SHARES, _WEIGHTS = np.array([0, 0.5, 0.5, 1]), np.array([1.0, 2, 2, 1])


class RK4(diffrax.AbstractSolver):
    """The classical Runge-Kutta step, written out so that XLA can fuse its stages.

    Diffrax's own Runge-Kutta solvers loop over their stages, which a batch cannot afford. On these models RK4 is also
    more accurate than Tsit5 or Dopri5 for the same work: each stage reads only the one before it, and the fast latent
    and recovery rates take away the others' extra order.

    If it is `rolled` it does loop over its stages. That halves the time to compile, and suits a few short runs.
    """

    rolled: bool = False
    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree) -> int:
        return 4

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: Rows, args: None) -> None:
        return None

    def func(self, terms: PyTree, t0: PyTree, y0: Rows, args: None) -> Rows:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: PyTree, t0: PyTree, t1: PyTree, y0: Rows, args: None, solver_state: None, made_jump: PyTree
    ) -> tuple[Rows, None, dict[str, Rows], None, PyTree]:
        h, middle = jnp.expand_dims(t1 - t0, range(y0.ndim - jnp.ndim(t1 - t0))), (t0 + t1) / 2

        def stage(slopes: tuple[Rows, Rows], tableau: tuple[Value, Value]) -> tuple[tuple[Rows, Rows], None]:
            (last, total), (share, weight) = slopes, tableau
            slope = terms.vf(t0 + share * (t1 - t0), y0 + (share * h) * last, args)
            return (slope, total + weight * slope), None

        if self.rolled:
            total = lax.scan(stage, (jnp.zeros_like(y0), jnp.zeros_like(y0)), (_SHARES, _WEIGHTS))[0][1]
        else:
            k1 = terms.vf(t0, y0, args)
            k2 = terms.vf(middle, y0 + (0.5 * h) * k1, args)
            k3 = terms.vf(middle, y0 + (0.5 * h) * k2, args)
            total = k1 + 2 * (k2 + k3) + terms.vf(t1, y0 + h * k3, args)
        y1 = y0 + ((1 / 6) * h) * total
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def step(field: Callable[[PerLane, Rows], Rows], y: Rows, t: PerLane, h: PerLane, rolled: bool) -> Rows:
    """Take one step of y' = field(t, y) in every lane."""
    # Time is counted from the start of the step, so that a calendar time does not round the step.
    term = diffrax.ODETerm(lambda since, y, _: field(t + since, y))
    return RK4(rolled).step(term, 0.0, h, y, None, None, False)[0]
