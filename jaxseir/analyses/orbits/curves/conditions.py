"""The one equation that makes an orbit a bifurcation, and its gradient.

For a real multiplier it is Kuznetsov's bordered test function (Elements of Applied Bifurcation Theory, chapter 10),
bordered by the least singular vectors of the matrix itself. For a pair of multipliers it is their product less 1,
which stays smooth where they meet on the real axis. At the elimination threshold it is the infection's growth.

The gradient needs the period map's second derivatives along the critical directions. They are central differences of
its Jacobians, which are exact, so the kernel of one PATH serves and nothing more is compiled. Their error slows
Newton's method a little, but does not move its root.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.orbits.period_map import MappedSections, PeriodMap
from jaxseir.analyses.orbits.sections import NO_INFECTION
from jaxseir.analyses.orbits.shooting import Linearised
from jaxseir.numerics.continuation import Lost, Point
from jaxseir.periodic.monodromy import monodromy

#: The step of the differences. Third derivatives then have errors of about 1e-6 from truncation and from rounding.
_STEP = 2e-4
#: The largest entry of a Jacobian that this step suits.
_ORDINARY = 100

Jacobians = Float[np.ndarray, "section row row"]


class Subspace(NamedTuple):
    """The directions of the multipliers that are on the unit circle: one if it is real, and otherwise two.

    Attributes:
        right: For a complex pair, the real and imaginary parts of an eigenvector.
        left: For a pair, the dual of `right`. A single vector has length 1, since there may be no dual.
        multipliers: A pair is real where it has passed a resonance of 1:1 or 1:2.
    """

    right: Float[np.ndarray, "row direction"]
    left: Float[np.ndarray, "row direction"]
    multipliers: np.ndarray

    @property
    def cosine(self) -> float:
        """The cosine of the multipliers' angle."""
        return float(self.multipliers.mean().real)


class Jets(NamedTuple):
    """The derivatives of the period map at each section, along the critical directions as the map carries them.

    Attributes:
        right: The directions at each section.
        left: The left vectors at each section's image.
        second: The derivative of the Jacobian along each direction. The positions have the last columns.
        third: The second derivative of the Jacobian along each direction.
    """

    right: Float[np.ndarray, "section row direction"]
    left: Float[np.ndarray, "section row direction"]
    second: Float[np.ndarray, "direction section row column"]
    third: Float[np.ndarray, "direction section row column"]


def real_subspace(matrix: np.ndarray, multiplier: int, like: Subspace | None = None) -> Subspace:
    """Return the direction of a multiplier of 1 or -1. Its two vectors point the way that those of `like` do."""
    left, _, right = np.linalg.svd(matrix - multiplier * np.eye(len(matrix)))
    right, left = right[-1:].T, left[:, -1:]
    if like is not None:
        right, left = right * np.copysign(1, right.T @ like.right), left * np.copysign(1, left.T @ like.left)
    return Subspace(right, left, np.array([multiplier], complex))


def critical_pair(values: np.ndarray, cosine: float | None = None) -> tuple[float, float]:
    """Return the sum and the product of the two multipliers that are nearest to a conjugate pair on the unit circle.

    The pair's angle has this `cosine`, if that is known.
    """
    first, second = (values[indices] for indices in np.triu_indices(len(values), 1))
    astray = first - second.conj() if cosine is None else (first + second) / 2 - cosine
    best = np.argmin(np.abs(first * second - 1) + np.abs(astray))
    return (first + second)[best].real, (first * second)[best].real


def pair_subspace(matrix: np.ndarray, cosine: float) -> Subspace:
    """Return the plane of the two multipliers that are nearest to the unit circle at the angle of this `cosine`."""
    total, product = critical_pair(np.linalg.eigvals(matrix).astype(complex), cosine)
    left, _, right = np.linalg.svd(matrix @ matrix - total * matrix + product * np.eye(len(matrix)))
    right, left = right[-2:].T, left[:, -2:]
    multipliers, vectors = np.linalg.eig(right.T @ matrix @ right)
    if np.iscomplexobj(multipliers) and multipliers[0].imag:
        right = right @ np.column_stack([vectors[:, 0].real, vectors[:, 0].imag])
    return Subspace(right, left @ np.linalg.inv(right.T @ left), multipliers.astype(complex))


def threshold_condition(linearised: Linearised, z: Point, images: MappedSections, steps_per_year: float) -> Linearised:
    """Add to the equations of a disease-free orbit that infection neither grows nor fades."""
    gradient = images.jacobian[0, -1].copy()
    gradient[images.value.size - 1] = 0  # The level is held fixed.
    return np.vstack([linearised[0], gradient]), np.append(linearised[1], images.value[0, -1] - NO_INFECTION)


class MultiplierCondition:
    """Adds to an orbit's equations that it has the multipliers of one kind of bifurcation.

    It serves one use of Newton's method, after which `subspace` and `jets` are those of the orbit that was found. The
    jets are taken again whenever the method has moved further than `stale`.
    """

    jets: Jets

    def __init__(self, period_map: PeriodMap, kind: str, expected: Subspace, stale: float) -> None:
        self.period_map, self.kind, self.subspace, self.stale = period_map, kind, expected, stale
        self._differenced_at: Point | None = None

    def __call__(self, linearised: Linearised, z: Point, images: MappedSections, steps_per_year: float) -> Linearised:
        (matrix, residual), (_, rows) = linearised, images.value.shape
        whole = monodromy(images.jacobian[..., :rows])
        if not np.isfinite(whole).all():
            raise Lost("the multipliers overflow")
        if self.kind == "torus":
            right, left, _ = self.subspace = pair_subspace(whole, self.subspace.cosine)
            (a, b), (c, d) = left.T @ whole @ right
            test, cofactors = a * d - b * c - 1, np.array([[d, -c], [-b, a]])
        else:
            right, left, (multiplier,) = self.subspace = real_subspace(whole, int(self.subspace.cosine), self.subspace)
            test, cofactors = (left.T @ (whole @ right - multiplier.real * right)).item(), np.ones((1, 1))
        if self._differenced_at is None or np.abs(z - self._differenced_at).max() > self.stale:
            self._differenced_at, self.jets = z, self._jets(z, images, steps_per_year)
            by_section = np.einsum("srd,dsrc->sc", self.jets.left @ cofactors, self.jets.second)
            self._gradient = np.append(by_section[:, :rows], by_section[:, rows:].sum(0))
        if self.kind == "transcritical":
            # Two branches cross here, so the matrix is singular. This keeps the orbit on the one that it is on.
            matrix[-rows:, :rows] += left @ left.T
        return np.concatenate([matrix, [self._gradient]]), np.append(residual, test)

    def _jets(self, z: Point, images: MappedSections, steps_per_year: float) -> Jets:
        (period, rows), jacobians = images.value.shape, images.jacobian
        rights, lefts = [self.subspace.right], [self.subspace.left]
        for earlier, later in zip(jacobians[:-1, :, :rows], jacobians[:0:-1, :, :rows], strict=True):
            rights, lefts = [*rights, earlier @ rights[-1]], [later.T @ lefts[0], *lefts]
        right, sections = np.array(rights), z[: period * rows].reshape(period, rows)
        directions = np.moveaxis(right, -1, 0)
        # The map magnifies what is of second order in the step, by much if the orbit is very unstable.
        sizes = np.sqrt(np.maximum(np.abs(jacobians[..., :rows]).max((1, 2)) / _ORDINARY, 1))[:, None]
        steps = _STEP / (sizes * np.abs(directions).max(-1, keepdims=True))
        beside = np.array([sections + steps * directions, sections - steps * directions])
        found = self.period_map(beside.reshape(-1, rows), z[period * rows :], steps_per_year).jacobian
        if not np.isfinite(found).all():
            raise Lost("the model's solution is not finite")
        (ahead, behind), steps = found.reshape(2, -1, *jacobians.shape), steps[..., None]
        return Jets(right, np.array(lefts), (ahead - behind) / (2 * steps), (ahead - 2 * jacobians + behind) / steps**2)
