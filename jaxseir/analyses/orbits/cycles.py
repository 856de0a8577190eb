"""The defining system of a branch of periodic orbits in one PATH, and what it shares with those in two."""

from dataclasses import replace

import numpy as np

from jaxseir.analyses.orbits import junctions
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import AnyOrbit, Orbit, beyond_corner, correct, is_negative, passes
from jaxseir.numerics.continuation import DefiningSystem, End, Lost, Point, bending, dot, holding, length, zero_near

#: The most that one step may move a multiplier.
_MOVE = 0.25
#: Past this, rounding in the largest multiplier hides those near the unit circle.
_MOST_UNSTABLE = 1e10

AT_THRESHOLD = "meets the elimination threshold"
AT_DOUBLING = "meets the branch of half its period"


class Shooting(DefiningSystem[AnyOrbit]):
    """Any branch whose solutions are orbits of a period map."""

    def __init__(self, period_map: PeriodMap) -> None:
        self.period_map = period_map

    def longest_step(self, here: AnyOrbit, max_step: float) -> float:
        return max_step * max(25, 0 if here.disease_free else -here.sections[:, -1].min())

    def end_within(self, here: AnyOrbit, new: AnyOrbit) -> tuple[list[AnyOrbit], End] | None:
        if is_negative(self.period_map, new):
            return [here, new], End("would make a compartment negative")
        if abs(new.multipliers[0]) > _MOST_UNSTABLE:
            return [here, new], End(f"is too unstable to go on: a multiplier passes {_MOST_UNSTABLE:.0e}", False)
        return None

    def stuck(self, here: AnyOrbit, error: Lost) -> End:
        if (largest := abs(here.multipliers[0])) > _MOST_UNSTABLE / 1e3:
            return End(f"is too unstable to go on: a multiplier is {largest:.0e}", False)
        return super().stuck(here, error)


def moved(before: np.ndarray, after: np.ndarray) -> float:
    """Return how far a step moved any multiplier, as a share of what is allowed. Large ones count as of size 2."""
    a, b = (multipliers / np.maximum(np.abs(multipliers) / 2, 1) for multipliers in (before, after))
    apart = np.abs(a[:, None] - b)
    return float(max(apart.min(0).max(), apart.min(1).max()) / _MOVE)


class Cycles(Shooting[Orbit]):
    """Periodic orbits, which end where they meet those of half their period or those without infection."""

    ranges = ("",)

    def correct(self, guess: Point, normal: Point, near: Orbit, reach: float) -> Orbit:
        return correct(self.period_map, guess, normal, near.steps_per_year, disease_free=near.disease_free, reach=reach)

    def strain(self, here: Orbit, new: Orbit, step: float) -> float:
        if step < 1e-5:
            return bending(here, new)
        real = sum(here.crossing(sign) * new.crossing(sign) < 0 for sign in (1, -1))
        crossed = abs(here.unstable - new.unstable)
        tangled = crossed > 2 or real > 1 or (crossed == 2 and real > 0)
        return max(bending(here, new), moved(here.multipliers, new.multipliers), 2.0 * tangled)

    def end_ahead(self, here: Orbit, step: float) -> tuple[list[Orbit], End] | None:
        if here.period % 2 == 0 and junctions.split(here.z) @ junctions.split(here.z + 1.2 * step * here.tangent) < 0:
            parent = self._halved(here)
            last = junctions.doubled(parent)
            last = last.reversed() if dot(last.tangent, here.tangent) < 0 else last
            if length(last.z - here.z) > 2 * step or self.strain(here, last, step) > 1:
                raise Lost("its meeting with the branch of half its period could not be located")
            if 0 <= parent.position <= 1:
                return [here, last], End(AT_DOUBLING, junction=parent)
        sinking = here.period == 1 and not here.disease_free and here.tangent[-2] < -0.5
        faint = sinking and junctions.influence(self.period_map, here.jacobians) < junctions.FAINT
        if faint and not self.period_map.has_imports(here.position):
            at = self._threshold(here)
            if -1e-9 <= at.position <= 1 + 1e-9:
                return [here, at], End(AT_THRESHOLD, junction=at)
        return None

    def end_within(self, here: Orbit, new: Orbit) -> tuple[list[Orbit], End] | None:
        if not (new.growth or 0) > 0:
            return super().end_within(here, new)
        at = self._threshold(new)
        again = at.coincides(here)
        if (again and here.kind) or not (again or passes(here, new, at)):
            raise Lost("the elimination threshold could not be located")
        return [at] if again else [here, at], End(AT_THRESHOLD, junction=at)

    def passes(self, a: Orbit, b: Orbit, solution: Orbit) -> Orbit | None:
        return passes(a, b, solution) if solution.neutral <= 0 else None  # A branch does not close at its own birth.

    def round_corner(self, here: Orbit, distance: float) -> list[Orbit]:
        if not self.period_map.system.structure.kinked or here.disease_free:
            return super().round_corner(here, distance)
        new = beyond_corner(self.period_map, here, distance)
        return [replace(here, kind="fold", neutral=1) if new.tangent[-1] * here.tangent[-1] < 0 else here, new]

    def _halved(self, orbit: Orbit) -> Orbit:
        """Find the period doubling from which a nearby orbit was born, on the branch of half its period."""
        guess = junctions.folded(orbit, orbit.period // 2)
        parent = self.correct(guess, holding(len(guess)), orbit, 1)
        found = zero_near(self.correct, parent, lambda o: o.crossing(-1))
        return replace(found, kind="period_doubling", neutral=-1)

    def _threshold(self, near: Orbit) -> Orbit:
        """Find the disease-free orbit at which infection neither grows nor fades, which is where r0 = 1."""
        if not near.disease_free:
            near = junctions.disease_free_orbit(self.period_map, near.sections[0], near.position, near.steps_per_year)
        return replace(zero_near(self.correct, near, lambda o: o.growth or 0.0), kind="transcritical", neutral=1)
