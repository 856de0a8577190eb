"""One periodic orbit, by Newton's method on a section for each of its forcing periods."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.continuation.period_map import MAX_DENSITY, NO_INFECTION, Images, PeriodMap, adjusted

_ITERATIONS = 10
_CONVERGED = 1e-8


class Lost(Exception):
    """No orbit was found. The message says why."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """`z` holds the sections end to end, then the position. `tangent` is the branch's direction, of length 1."""

    z: np.ndarray
    tangent: np.ndarray
    jacobians: np.ndarray
    multipliers: np.ndarray  # From the largest modulus down.
    density: float
    growth: float | None  # On a disease-free orbit, the log of the infection's multiplier.
    kind: str = ""  # The bifurcation that happens here.
    neutral: int = 0  # The multiplier, 1 or -1, that this bifurcation is known to have.

    @property
    def period(self) -> int:
        return len(self.jacobians)

    @property
    def sections(self) -> np.ndarray:
        return self.z[:-1].reshape(self.period, -1)

    @property
    def position(self) -> float:
        return float(self.z[-1])

    @property
    def free(self) -> bool:
        return self.growth is not None

    @property
    def unstable(self) -> int:
        """How many multipliers lie outside the unit circle."""
        return int(np.sum(np.abs(self.multipliers) > 1 + 1e-6 * bool(self.kind)))

    def crossing(self, multiplier: int) -> float:
        """A smooth function along a branch, whose sign changes as a real multiplier passes 1 or -1."""
        factors = 1 - multiplier * self.multipliers
        # Where a range ends at a rate of 0, a multiplier may come to 1 and its side be a matter of rounding.
        touches = self.position in (0, 1) and np.abs(factors).min() < 1e-10
        return 0.0 if touches or self.neutral == multiplier else float(np.prod(factors).real)

    def reversed(self) -> "Orbit":
        return replace(self, tangent=-self.tangent)

    def phases(self) -> np.ndarray:
        """`z` as it would be if the orbit began at each of its sections."""
        return np.array([np.append(np.roll(self.sections, i, axis=0), self.position) for i in range(self.period)])

    def coincides(self, other: "Orbit") -> bool:
        if (self.period, self.free) != (other.period, other.free):
            return False
        return bool(np.abs(self.phases() - other.z).max(1).min() < 1e-5)


def weights(size: int) -> np.ndarray:
    """The squared scale of each entry of `z` in lengths, so that the step need not grow with period or groups."""
    return np.append(np.full(size - 1, 5 / (size - 1)), 1.0)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b) @ weights(a.shape[-1])


def length(a: np.ndarray) -> float:
    return float(np.sqrt(dot(a, a)))


def along_path(size: int) -> np.ndarray:
    """The normal that holds the PATH's value fixed."""
    return np.append(np.zeros(size - 1), 1.0)


def monodromy(jacobians: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda product, jacobian: jacobian @ product, jacobians)


def correct(
    period_map: PeriodMap,
    guess: np.ndarray,
    normal: np.ndarray,
    density: float,
    *,
    free: bool = False,
    reach: float = 1,
) -> Orbit:
    """The orbit on the plane through `guess` across `normal`, within about `reach` of it. Raises `Lost`.

    A disease-free orbit keeps a trace of infection, whose make-up is solved for and whose level is not.
    """
    rows, z, last, left = period_map.system.size + 1, guess.copy(), np.inf, _ITERATIONS
    if free:
        z[rows - 1 : -1 : rows] = NO_INFECTION
    refinements = 2
    while left:
        sections = z[:-1].reshape(-1, rows)
        images = period_map(sections, z[-1], density)
        if left == _ITERATIONS and refinements and not images.excess < 2:  # The steps suited another orbit.
            density, refinements = adjusted(density, images.excess), refinements - 1
            continue
        if not (np.isfinite(images.excess) and np.isfinite(images.jacobian).all()):
            raise Lost("the model's solution is not finite")
        matrix, residual = _linearise(sections, images, free)
        bordered = np.vstack([matrix, weights(len(z)) * normal])
        try:
            step, tangent = np.linalg.solve(bordered, np.stack([np.append(-residual, 0), along_path(len(z))], 1)).T
        except np.linalg.LinAlgError:
            raise Lost("the orbit is not isolated") from None
        step[-1] *= normal[:-1].any()  # Rounding must not move a position that is held fixed.
        size = length(step)
        if size < _CONVERGED or np.abs(residual).max() < 1e-12:
            if images.excess <= 1:
                z += step * (size < _CONVERGED)
                return _orbit(period_map, z, tangent / length(tangent), images, density, free)
            if density >= MAX_DENSITY:
                raise Lost(f"the rates are too fast for {MAX_DENSITY:,.0f} steps a year")
            density, last, left = adjusted(density, images.excess), np.inf, _ITERATIONS
            continue
        if not size < min(2 * last, 2 * reach + 1e-5):
            break
        z, last, left = z + step, size, left - 1
    raise Lost("Newton's method does not converge")


def _step_from(period_map: PeriodMap, orbit: Orbit, distance: float) -> Orbit:
    """The orbit a pseudo-arclength `distance` along the branch."""
    guess = orbit.z + distance * orbit.tangent
    return correct(period_map, guess, orbit.tangent, orbit.density, free=orbit.free, reach=abs(distance))


def zero_near(period_map: PeriodMap, orbit: Orbit, test: Callable[[Orbit], float]) -> Orbit:
    """The orbit near this one on its branch at which `test` is 0, by the secant method."""
    before, distance = orbit, 1e-4
    for _ in range(12):
        now = _step_from(period_map, before, distance)
        change = test(now) - test(before)
        before, distance = now, -distance * test(now) / change if change else np.inf
        if abs(distance) < 1e-9:
            return now
        if abs(distance) > 1:
            break
    raise Lost("a bifurcation could not be located")


def _linearise(sections: np.ndarray, images: Images, free: bool) -> tuple[np.ndarray, np.ndarray]:
    period, rows = sections.shape
    residual, jacobian = images.value - np.roll(sections, -1, axis=0), images.jacobian.copy()
    if free:
        residual[:, -1] = jacobian[:, -1] = jacobian[:, :, -2] = 0
    blocks, each = np.zeros((period, rows, period, rows)), np.arange(period)
    blocks[each, :, each] = jacobian[..., :-1]
    blocks[each, :, (each + 1) % period] -= np.eye(rows)
    return np.column_stack([blocks.reshape(sections.size, -1), jacobian[..., -1].ravel()]), residual.ravel()


def _orbit(
    period_map: PeriodMap, z: np.ndarray, tangent: np.ndarray, images: Images, density: float, free: bool
) -> Orbit:
    jacobians = images.jacobian[..., :-1]
    matrix, growth = monodromy(jacobians), None
    if not np.isfinite(matrix).all():
        raise Lost("the multipliers overflow")
    if free:
        # The matrix is block triangular, and its infected block is relative to the infection's own growth.
        growth, infected = float(np.sum(images.value[:, -1] - NO_INFECTION)), np.append(period_map.infected, True)
        own, rest = (np.linalg.eigvals(matrix[np.ix_(rows, rows)]) for rows in (infected, ~infected))
        values = np.append(own * np.exp(min(growth, 300)), rest)
    else:
        values = np.linalg.eigvals(matrix)
    # The shares of the infected add up to 1, and each pool to its total: each gives a multiplier of 0.
    values = values[np.argsort(-np.abs(values), kind="stable")][: -1 - len(period_map.pools)]
    return Orbit(z, tangent, jacobians, values.astype(complex), adjusted(density, images.excess), growth)
