"""The defining system of a curve of bifurcations in two PATHs: its steps, its special points and its ends."""

import contextlib
from dataclasses import replace

import numpy as np

from jaxseir.analyses.orbits import junctions
from jaxseir.analyses.orbits.curves.critical import CriticalOrbit, as_guess, critical_orbit
from jaxseir.analyses.orbits.curves.normal_forms import DEGENERATE, KINDS_BORN, RESONANCES, TIP, TORUS_ENDS
from jaxseir.analyses.orbits.cycles import AT_THRESHOLD, Shooting, moved
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import Orbit, correct, passes
from jaxseir.numerics.continuation import (
    End,
    Lost,
    Point,
    bending,
    between,
    dot,
    holding,
    length,
    zero_between,
    zero_near,
)

#: The furthest that a straight line between neighbouring points may stray from the curve, as a share of the ranges.
SAG = 3e-4
#: A curve is joined to the point at which it ends once it is this near, as a share of the ranges.
_JOINED = 1.5e-3
#: The distance from a cycle of shorter period at which a curve's end on it is sought, and that at which it stops.
_MERGING, _MERGED = 0.08, 2e-3
#: The logarithm of the share infected below which a curve is left. It is about 1e-300.
_DEEPEST = -690
#: A share of a forcing period in which a cycle's sections move by more than the next number, unlike an equilibrium's.
_A_WHILE, _MOVING = 0.37, 0.05

Ending = tuple[list[CriticalOrbit], End]


class Bifurcations(Shooting[CriticalOrbit]):
    """Curves of every kind. Each orbit says which kind its neighbours are."""

    ranges = ("orbits.", "orbits.second.")

    def __init__(self, plane: PeriodMap) -> None:
        super().__init__(plane)
        self.is_forced = any(map(plane.is_forced, plane.landmarks))

    def correct(self, guess: Point, normal: Point, near: CriticalOrbit, reach: float) -> CriticalOrbit:
        return critical_orbit(self.period_map, guess, normal, near, reach, is_forced=self.is_forced, exact=False)

    def exact(self, guess: Point, normal: Point, near: CriticalOrbit, reach: float) -> CriticalOrbit:
        """Act as `correct`, with the accuracy that locating a point on a curve needs."""
        return critical_orbit(self.period_map, guess, normal, near, reach, is_forced=self.is_forced, exact=True)

    def near(self, orbit: Orbit, kind: str, normal: Point, reach: float = 0.1) -> CriticalOrbit:
        """Find the bifurcation of this kind that is near an orbit, on the plane through it that has this normal."""
        try:
            return self.exact(orbit.z, normal, as_guess(self.period_map, orbit, kind, is_forced=self.is_forced), reach)
        except np.linalg.LinAlgError:
            raise Lost("its multipliers are not simple") from None

    def longest_step(self, here: CriticalOrbit, max_step: float) -> float:
        return min(super().longest_step(here, max_step), _nearest_shorter(here)[1] / 2)

    def strain(self, here: CriticalOrbit, new: CriticalOrbit, step: float) -> float:
        # The cubic through both ends and tangents has its middle this far from that of the chord.
        sag, chord = length(new.z - here.z, 2) * (here.tangent - new.tangent)[-2:] / 8, new.positions - here.positions
        if np.hypot(*chord) > 8 * np.hypot(*sag):
            sag = sag - chord * (sag @ chord) / (chord @ chord)
        strain = max(bending(here, new, 2), np.sqrt(np.hypot(*sag) / SAG))
        if step < 1e-5 or here.span != new.span or here.is_noisy or new.is_noisy:
            return strain
        return max(strain, moved(here.multipliers, new.multipliers))

    def passes(self, a: CriticalOrbit, b: CriticalOrbit, solution: CriticalOrbit) -> CriticalOrbit | None:
        """Two curves may run side by side, so the step is solved again where `solution` seems to lie."""
        if a.kind != solution.kind or not (beside := passes(a, b, solution)):
            return None
        chord = b.z - a.z
        with contextlib.suppress(Lost):
            guess = a.z + chord * dot(beside.z - a.z, chord, 2) / dot(chord, chord, 2)
            found = self.correct(guess, chord / length(chord, 2), a, length(chord, 2))
            if found.coincides(solution, max(1e-4, 100 * self.period_map.tolerance)):
                return found
        return None

    def end_ahead(self, here: CriticalOrbit, step: float) -> Ending | None:
        if here.disease_free:
            return None
        return self._end_on_shorter(here) if here.period > 1 else self._end_at_threshold(here)

    def end_within(self, here: CriticalOrbit, new: CriticalOrbit) -> Ending | None:
        if here.kind == "torus" and abs(new.subspace.cosine) >= 1:
            side = int(np.sign(new.subspace.cosine))
            if side * here.subspace.cosine > 1 - 1e-7:
                return _ending([], here, TORUS_ENDS[side])
            last = zero_between(between(self.exact, here, new, 2), lambda orbit: orbit.subspace.cosine - side)
            return _ending([here], last, TORUS_ENDS[side])
        if not new.disease_free and new.sections[:, -1].min() < _DEEPEST:
            return [here, new], End("has a trough below 1e-300 of the population")
        return self._end_at_tip(here, new) or super().end_within(here, new)

    def sharpened(self, orbits: list[CriticalOrbit]) -> list[CriticalOrbit]:
        """Make the tests exact at both ends of each step over which one seems to change sign."""
        orbits, ends = list(orbits), [(i, i + 1) for i in range(len(orbits) - 1) if self._changing(*orbits[i : i + 2])]
        for i in {i for pair in ends for i in pair if not orbits[i].special}:
            with contextlib.suppress(Lost):
                orbits[i] = replace(self.exact(orbits[i].z, orbits[i].tangent, orbits[i], 1e-3), z=orbits[i].z)
        return orbits

    def special_points(self, a: CriticalOrbit, b: CriticalOrbit) -> list[CriticalOrbit]:
        """Locate the points of codimension two between two neighbours, in order. Raise `Lost` if that fails."""
        found = []
        for name in self._changing(a, b):

            def test(orbit: CriticalOrbit, name: str = name) -> float:
                return orbit.tests.get(name, 0.0)

            orbit = zero_between(between(self.exact, a, b, 2), test, 1e-6)
            # A sign also changes at a pole, or where two multipliers become real.
            if name in orbit.tests and abs(test(orbit)) < 0.01 * max(abs(test(a)), abs(test(b))):
                found.append(replace(orbit, special=name))
        return sorted(found, key=lambda orbit: float(dot(orbit.z - a.z, b.z - a.z, 2)))

    def _changing(self, a: CriticalOrbit, b: CriticalOrbit) -> list[str]:
        """Name the tests whose sign differs. Without forcing nothing resonates."""
        names = [name for name, value in a.tests.items() if value * b.tests.get(name, 0) < 0]
        return names if self.is_forced else [name for name in names if name not in RESONANCES]

    def _end_at_tip(self, here: CriticalOrbit, new: CriticalOrbit) -> Ending | None:
        """End a fold of cycles where the forcing vanishes. Every phase is a solution there, so it is extrapolated."""
        axis = int(np.abs(new.positions - 0.5).argmax()) - 2
        gap = (edge := round(new.z[axis])) - new.z[axis]
        if new.kind != "fold" or not self.is_forced or abs(gap) >= min(_JOINED, abs(edge - here.z[axis])):
            return None

        def after(span: float, sections: np.ndarray) -> np.ndarray:
            return self.period_map.over(span)(sections, new.positions + gap * holding(2, axis), new.steps_per_year)[0]

        # Without forcing, a period may be crossed in two parts that both begin at its start.
        later = after(_A_WHILE, new.sections)
        forcing = np.abs(after(1 - _A_WHILE, later) - after(1, new.sections)).max()
        if not (np.abs(later - new.sections).max() > _MOVING and forcing < 100 * self.period_map.tolerance):
            return None
        if abs(gap) < 1e-6:
            raise Lost("the tip of its tongue could not be located")
        z = new.z + gap / new.tangent[axis] * new.tangent
        z[axis] = edge
        return _ending([here, new], replace(new, z=z), TIP)

    def _end_on_shorter(self, here: CriticalOrbit) -> Ending | None:
        """End a curve whose cycle merges with a shorter one. Folds and tori do that on its curve of doublings."""
        period, distance = _nearest_shorter(here)
        if distance > _MERGING:
            return None
        if _nearest_shorter(replace(here, z=here.z + distance / 10 * here.tangent))[1] > distance:  # It is moving away.
            return None
        if 2 * period == here.period and (name := {kind: at for at, kind in KINDS_BORN.items()}.get(here.kind)):
            with contextlib.suppress(Lost):
                z = junctions.folded(here, period)
                parent = replace(here, z=z, jacobians=here.jacobians[:period])
                if ending := self._joined(here, parent, "period_doubling", name):
                    return ending
        return ([here], End(f"merges with a cycle of period {period}")) if distance < _MERGED else None

    def _end_at_threshold(self, here: CriticalOrbit) -> Ending | None:
        """End a curve on which infection fades away. Folds do that where a backward bifurcation begins."""
        plane, sinking = self.period_map, -here.tangent[-3]
        influence = junctions.influence(plane, here.jacobians) / here.span
        if influence > 1e-2 or np.hypot(*here.tangent[-2:]) > _JOINED * sinking or plane.has_imports(here.positions):
            return None
        if here.kind == "fold":
            with contextlib.suppress(Lost):
                if ending := self._joined(here, replace(here, growth=0.0), "transcritical", DEGENERATE):
                    return ending
        return ([here], End(AT_THRESHOLD)) if influence < junctions.FAINT / 10 else None

    def _joined(self, here: CriticalOrbit, guess: Orbit, kind: str, name: str) -> Ending | None:
        """End a curve at the special point of a curve of another kind, if that point is near."""
        normal = holding(len(guess.z), int(np.abs(here.tangent[-2:]).argmax()) - 2)
        if guess.disease_free:
            line = self.period_map.along(0, here.positions[1])
            free = correct(line, guess.z[:-1], holding(len(guess.z) - 1), guess.steps_per_year, disease_free=True)
            guess = replace(free, z=np.append(free.z, here.positions[1]))
        point = zero_near(self.exact, self.near(guess, kind, normal), lambda orbit: orbit.tests[name], 1e-6)
        if np.hypot(*(point.positions - here.positions)) > 2 * _JOINED or np.abs(point.positions - 0.5).max() > 0.5:
            return None
        return [here], End(f"ends at a {name}", junction=replace(point, special=name))


def _ending(before: list[CriticalOrbit], last: CriticalOrbit, name: str) -> Ending:
    return [*before, replace(last, special=name)], End(f"ends at a {name}")


def _nearest_shorter(orbit: Orbit) -> tuple[int, float]:
    """Return the shorter period that the orbit most nearly has, and its distance from having it."""
    distances = {
        period: length(orbit.z - orbit.shifted(orbit.z, period), 2) / 2
        for period in range(1, orbit.period)
        if orbit.period % period == 0
    }
    return min(distances.items(), key=lambda item: item[1], default=(1, np.inf))
