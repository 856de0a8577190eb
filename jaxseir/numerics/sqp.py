"""Minimisation of a smooth function under constraints, by SciPy's sequential quadratic programming.

Where the constraints' whole Jacobian is affordable, this takes tens of evaluations where an augmented Lagrangian takes
thousands: a design of 52 rates takes 0.3 s against 2.7 s (benchmarks/mechanisms.py). It is less sure to arrive, so its
answer counts only if it meets the Karush-Kuhn-Tucker conditions. Otherwise `constrained` takes over.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.numerics.constrained import Parts, Search, Weights
from jaxseir.numerics.descent import Box, Points, ValueAndGradient
from jaxseir.numerics.newton import Vector

_ITERATIONS = 300
#: The method begins with a curvature of 1. Weighting the objective lengthens its first steps, which suits a problem
#: that is nearly linear but costs it precision. So it goes on from where it stopped with each of these in turn.
_BOLDNESS = (25, 1, 0.2)
#: These apply to an objective and constraints of order 1: the change at which to stop, and the violation to accept.
_PRECISION, _VIOLATION = 1e-10, 1e-7
#: A constraint or a bound is active within this distance, and the Lagrangian is level within this share of the slope.
_ACTIVE, _LEVEL = 1e-6, 2e-3
#: Where each Jacobian takes seconds, a rougher level will do. The objective is then within about its square.
_ROUGH_LEVEL, _ROUGH_VIOLATION = 3e-2, 1e-5
#: At a minimum where nothing is active the slope itself vanishes, and must be below this.
_FLAT = 1e-5

Values = Callable[[Vector], Float[np.ndarray, " part"]]


class Slopes(NamedTuple):
    """The objective followed by the constraints, none of which may be above 0, and the Jacobian of them all."""

    values: Float[np.ndarray, " part"]
    jacobian: Float[np.ndarray, "part variable"]


class _End(NamedTuple):
    """Where one start ended, with the gradient of its Lagrangian."""

    x: Vector
    values: Float[np.ndarray, " part"]
    multipliers: Float[np.ndarray, " constraint"]
    gradient: Vector
    is_optimum: bool


def minimise_smooth(
    slopes: Callable[[Vector], Slopes],
    box: Box,
    x: Points,
    weights: Weights,
    *,
    polish: bool = True,
    values_alone: Values | None = None,
) -> Search:
    """Minimise from each row of `x`. A start has converged if it has reached a local minimum.

    Unless it is to `polish` that, it stops at the first point which counts as one. A problem whose Jacobian is dear
    gives its `values_alone` too, for the line search, and is solved more roughly.
    """
    found: dict[bytes, _End] = {}
    # A variable that goes round may move by a whole turn either way.
    turn = np.where(box.circular, box.high - box.low, 0)
    low, high = np.where(turn > 0, x - turn, box.low), np.where(turn > 0, x + turn, box.high)
    keys = [start.tobytes() for start in np.hstack([x, low, high])]
    for key, *start in zip(keys, x, low, high, strict=True):
        found[key] = found.get(key) or _Scaled(slopes, values_alone, *start, polish=polish).minimised()
    x, values, multipliers, gradient, converged = map(np.array, zip(*map(found.__getitem__, keys), strict=True))
    evaluation = ValueAndGradient(values[:, 0], gradient, Parts(values[:, 0], values[:, 1:]))
    return Search(x, weights._replace(multipliers=multipliers), evaluation, converged)


class _ArrivedError(Exception):
    """Carries an optimum out of SciPy's loop."""


class _Scaled:
    """The problem in the variables that are `free` to move, each in a `unit` of about its own size."""

    def __init__(
        self,
        slopes: Callable[[Vector], Slopes],
        values: Values | None,
        first: Vector,
        low: Vector,
        high: Vector,
        *,
        polish: bool,
    ) -> None:
        self.is_dear, self.polish = values is not None, polish and values is None
        self.first, self.free = np.clip(first, low, high), high > low
        self.low, self.high = low[self.free], high[self.free]
        self.unit = np.clip(np.abs(self.first[self.free]), 0.1 * (self.high - self.low), self.high - self.low)
        self._slopes = functools.lru_cache(2)(lambda z: slopes(self.point(np.frombuffer(z))))
        self._values = values and functools.lru_cache(2)(lambda z: values(self.point(np.frombuffer(z))))

    def minimised(self) -> _End:
        z = self.first[self.free] / self.unit
        try:
            for boldness in _BOLDNESS[self.is_dear :] if len(z) else ():
                if (end := self.end_at(z := self.descend(z, boldness))).is_optimum:
                    return end
        except _ArrivedError as arrival:
            return arrival.args[0]
        except FloatingPointError:
            pass
        return self.end_at(z)

    def point(self, z: Vector) -> Vector:
        x = self.first.copy()
        x[self.free] = np.clip(z * self.unit, self.low, self.high)
        return x

    def at(self, z: Vector) -> Slopes:
        values, jacobian = self._slopes(z.tobytes())
        limited = values != -np.inf  # A constraint whose limit is infinite is left out.
        found = Slopes(values[limited], jacobian[limited][:, self.free] * self.unit)
        if not all(np.isfinite(part).all() for part in found):
            raise FloatingPointError
        return found

    def values_at(self, z: Vector) -> Float[np.ndarray, " part"]:
        if self._values is None:
            return self.at(z).values
        values = self._values(z.tobytes())
        if not np.isfinite(values := values[values != -np.inf]).all():
            raise FloatingPointError
        return values

    def descend(self, z: Vector, boldness: float) -> Vector:
        from scipy import optimize

        weight, at, values = boldness * len(z), self.at, self.values_at

        def gradient(z: Vector) -> Vector:
            if not self.polish and (end := self.end_at(z)).is_optimum:
                raise _ArrivedError(end)
            return weight * at(z).jacobian[0]

        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # It clips its own steps to the bounds.
            return optimize.minimize(
                lambda z: weight * values(z)[0],
                z,
                jac=gradient,
                bounds=optimize.Bounds(self.low / self.unit, self.high / self.unit),
                constraints={"type": "ineq", "fun": lambda z: -values(z)[1:], "jac": lambda z: -at(z).jacobian[1:]},
                method="SLSQP",
                options={"maxiter": _ITERATIONS, "ftol": weight * _PRECISION},
            ).x

    def end_at(self, z: Vector) -> _End:
        """Return a point with its multipliers. It is an optimum if it is feasible, and no feasible way leads down."""
        from scipy.optimize import nnls

        x, (values, jacobian), one = self.point(z), self._slopes(z.tobytes()), np.eye(len(z))
        active = values[1:] > -(_ROUGH_VIOLATION if self.is_dear else _ACTIVE)
        scaled, multipliers = jacobian[:, self.free] * self.unit, np.zeros(len(values) - 1)
        if np.isnan(values).any() or not np.isfinite(scaled).all():
            return _End(x, np.full_like(values, np.nan), multipliers, np.full_like(x, np.nan), is_optimum=False)
        on_low, on_high = (np.abs(x[self.free] - bound) < _ACTIVE * self.unit for bound in (self.low, self.high))
        # SciPy needs at least one row and one column.
        normals = np.pad(np.vstack([scaled[1:][active], -one[on_low], one[on_high]]), (0, 1)).T
        shares, residual = nnls(normals, -np.append(scaled[0], 0), maxiter=50 * normals.shape[1])
        multipliers[active] = shares[: active.sum()]
        level, violation = (_ROUGH_LEVEL, _ROUGH_VIOLATION) if self.is_dear else (_LEVEL, _VIOLATION)
        is_optimum = values[1:].max() <= violation and residual <= level * np.linalg.norm(scaled[0]) + _FLAT
        return _End(x, values, multipliers, jacobian[0] + multipliers[active] @ jacobian[1:][active], is_optimum)
