"""One periodic orbit, by Newton's method on a section for each of its forcing periods."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from jaxseir.analyses.orbits.period_map import MAX_STEPS_PER_YEAR, MappedSections, PeriodMap, next_steps
from jaxseir.analyses.orbits.sections import NO_INFECTION, ConsecutiveSections
from jaxseir.numerics.newton import Correction, NoConvergenceError, newton_on_host
from jaxseir.periodic.monodromy import eigenvalues, monodromy

_ITERATIONS = 10
_CONVERGED = 1e-8

#: The sections of an orbit end to end, and then the position.
Point = Float[np.ndarray, " unknown"]


class Lost(Exception):
    """No orbit was found. The message says why."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """One periodic orbit on a branch.

    Attributes:
        z: Its sections and its position.
        tangent: The direction of the branch, of length 1.
        jacobians: Those of the period map at each section.
        multipliers: Its Floquet multipliers, from the largest modulus down.
        steps_per_year: The time steps that suit its neighbours.
        growth: On a disease-free orbit, the logarithm of the infection's multiplier.
        kind: The bifurcation that happens here, if any.
        neutral: The multiplier, 1 or -1, that this bifurcation is known to have.
    """

    z: Point
    tangent: Point
    jacobians: Float[np.ndarray, "section coordinate coordinate"]
    multipliers: Complex[np.ndarray, " multiplier"]
    steps_per_year: float
    growth: float | None
    kind: str = ""
    neutral: int = 0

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
    def disease_free(self) -> bool:
        return self.growth is not None

    @property
    def unstable(self) -> int:
        """How many multipliers lie outside the unit circle."""
        return int(np.sum(np.abs(self.multipliers) > (1 + 1e-6 if self.kind else 1)))

    def crossing(self, multiplier: int) -> float:
        """Evaluate a smooth test function, whose sign changes along a branch as a real multiplier passes 1 or -1."""
        factors = 1 - multiplier * self.multipliers
        # Where a range ends at a rate of 0, a multiplier may come to 1 and its side be a matter of rounding.
        touches = self.position in (0, 1) and np.abs(factors).min() < 1e-10
        return 0.0 if touches or self.neutral == multiplier else float(np.prod(factors).real)

    def reversed(self) -> "Orbit":
        return replace(self, tangent=-self.tangent)

    def phases(self) -> np.ndarray:
        """Return `z` as it would be if the orbit began at each of its sections in turn."""
        return np.array([np.append(np.roll(self.sections, i, axis=0), self.position) for i in range(self.period)])

    def coincides(self, other: "Orbit") -> bool:
        if (self.period, self.disease_free) != (other.period, other.disease_free):
            return False
        return bool(np.abs(self.phases() - other.z).max(1).min() < 1e-5)


def weights(size: int) -> np.ndarray:
    """Weight each entry's square in a length, so that a step need not grow with the period or the groups."""
    return np.append(np.full(size - 1, 5 / (size - 1)), 1.0)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b) @ weights(a.shape[-1])


def length(a: np.ndarray) -> float:
    return float(np.sqrt(dot(a, a)))


def along_path(size: int) -> np.ndarray:
    """Return the normal that holds the PATH's value fixed."""
    return np.append(np.zeros(size - 1), 1.0)


def correct(
    period_map: PeriodMap,
    guess: Point,
    normal: Point,
    steps_per_year: float,
    *,
    disease_free: bool = False,
    reach: float = 1,
) -> Orbit:
    """Find an orbit by Newton's method from `guess`, on the plane through it that is perpendicular to `normal`.

    Raise `Lost` if there is none within about `reach`. A disease-free orbit carries an infinitesimal infection, whose
    distribution over the compartments is solved for, and whose amount is held fixed.
    """
    rows, z, refinements = period_map.system.size + 1, guess.copy(), 2
    if disease_free:
        z[rows - 1 : -1 : rows] = NO_INFECTION

    def correction(z: Point) -> Correction[tuple[Point, MappedSections]]:
        nonlocal steps_per_year, refinements
        sections = z[:-1].reshape(-1, rows)
        while not (images := period_map(sections, z[-1], steps_per_year)).excess < 2 and refinements:
            # The time steps were chosen for another orbit.
            steps_per_year, refinements = next_steps(steps_per_year, images.excess), refinements - 1
        refinements = 0
        if not (np.isfinite(images.excess) and np.isfinite(images.jacobian).all()):
            raise Lost("the model's solution is not finite")
        matrix, residual = _linearise(sections, images, disease_free)
        bordered = np.vstack([matrix, weights(len(z)) * normal])
        step, tangent = np.linalg.solve(bordered, np.stack([np.append(-residual, 0), along_path(len(z))], 1)).T
        step[-1] *= normal[:-1].any()  # Rounding must not move a position that is held fixed.
        size, exact = length(step), np.abs(residual).max() < 1e-12
        step *= size < _CONVERGED or not exact
        return Correction(step, size, size < _CONVERGED or exact, (tangent, images))

    while True:
        try:
            z, (tangent, images) = newton_on_host(correction, z, _ITERATIONS, reach=reach + 1e-5)
        except np.linalg.LinAlgError:
            raise Lost("the orbit is not isolated") from None
        except NoConvergenceError as error:
            raise Lost(str(error)) from None
        if images.excess <= 1:
            period_map.rough |= images.rough
            return _orbit(period_map, z, tangent / length(tangent), images, steps_per_year, disease_free)
        if steps_per_year >= MAX_STEPS_PER_YEAR:
            raise Lost(f"the rates are too fast for {MAX_STEPS_PER_YEAR:,.0f} steps a year")
        steps_per_year = next_steps(steps_per_year, images.excess)


def beyond_corner(period_map: PeriodMap, orbit: Orbit, distance: float) -> Orbit:
    """Return the orbit at this `distance` along the other arm of a corner, which a kink in a rate makes in a branch."""
    ahead = (orbit.z + 0.1 * distance * orbit.tangent)[:-1].reshape(orbit.period, -1)
    matrix, _ = _linearise(ahead, period_map(ahead, orbit.position, orbit.steps_per_year), orbit.disease_free)
    direction = np.linalg.svd(np.nan_to_num(matrix))[2][-1]
    for arm in (direction / length(direction), -direction / length(direction)):
        with contextlib.suppress(Lost):
            found = correct(period_map, orbit.z + distance * arm, arm, orbit.steps_per_year, reach=0.1 * distance)
            if dot(found.z - orbit.z, orbit.tangent) > -0.999 * length(found.z - orbit.z):
                return found
    raise Lost("the branch has a corner or a jump")


def _step_from(period_map: PeriodMap, orbit: Orbit, distance: float) -> Orbit:
    """Find the orbit that lies a pseudo-arclength `distance` along the branch."""
    guess = orbit.z + distance * orbit.tangent
    return correct(
        period_map, guess, orbit.tangent, orbit.steps_per_year, disease_free=orbit.disease_free, reach=abs(distance)
    )


def zero_near(period_map: PeriodMap, orbit: Orbit, test: Callable[[Orbit], float]) -> Orbit:
    """Return the orbit near this one on its branch at which `test` is 0, by the secant method."""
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


def _linearise(
    sections: ConsecutiveSections, images: MappedSections, disease_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    period, rows = sections.shape
    residual, jacobian = images.value - np.roll(sections, -1, axis=0), images.jacobian.copy()
    if disease_free:
        residual[:, -1] = jacobian[:, -1] = jacobian[:, :, -2] = 0
    blocks, each = np.zeros((period, rows, period, rows)), np.arange(period)
    blocks[each, :, each] = jacobian[..., :-1]
    blocks[each, :, (each + 1) % period] -= np.eye(rows)
    return np.column_stack([blocks.reshape(sections.size, -1), jacobian[..., -1].ravel()]), residual.ravel()


def _orbit(
    period_map: PeriodMap, z: Point, tangent: Point, images: MappedSections, steps_per_year: float, disease_free: bool
) -> Orbit:
    jacobians = images.jacobian[..., :-1]
    matrix, growth = monodromy(jacobians), None
    if not np.isfinite(matrix).all():
        raise Lost("the multipliers overflow")
    if disease_free:
        # The matrix is block triangular, and its infected block is relative to the infection's own growth.
        growth, infected = float(np.sum(images.value[:, -1] - NO_INFECTION)), np.append(period_map.infected, True)
        matrix = matrix * (infected[:, None] == infected) * np.where(infected, np.exp(min(growth, 300)), 1)
    multipliers = eigenvalues(matrix, period_map.zero_multipliers)
    return Orbit(z, tangent, jacobians, multipliers, next_steps(steps_per_year, images.excess), growth)
