"""Every curve through some bifurcations, and every curve that meets those."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from jaxseir.analyses.orbits import junctions
from jaxseir.analyses.orbits.branches import Branch, Limits
from jaxseir.analyses.orbits.curves.critical import CriticalOrbit
from jaxseir.analyses.orbits.curves.normal_forms import DEGENERATE, KINDS_BORN, KINDS_THROUGH, TIP
from jaxseir.analyses.orbits.curves.system import Bifurcations
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import Orbit, is_negative
from jaxseir.numerics.continuation import CLOSED, End, Lost, follow, holding

MAX_CURVES = 200
#: A bifurcation is compared with a curve's steps that pass as near as this, as a share of the ranges.
_BESIDE = 2e-3
#: A fold that has no multiplier this near to 1 is a corner.
_AT_A_CORNER = 0.02
#: How far along the doubled orbit a curve that is born at a doubling is sought, and at what levels above a faint one a
#: fold is sought beside a threshold.
_SPLITS, _LEVELS = (0.15, 0.05, 0.015), (7.0, 4.0)
#: How far from a tongue's tip its other side is sought, as shares of the ranges.
_FROM_TIP = (0.01, 0.003)


@dataclass(frozen=True)
class Curve:
    """Bifurcations of one kind and period, in order. An end's junction lies on another curve."""

    orbits: list[CriticalOrbit]
    ends: tuple[End, End]

    @property
    def points(self) -> list[CriticalOrbit]:
        """The orbits, between the junctions at which the curve ends."""
        return [orbit for orbit in (self.ends[0].junction, *self.orbits, self.ends[1].junction) if orbit]


class Portrait:
    """The curves that have been found so far.

    Attributes:
        missed: What the portrait lacks, each with its place and the reason.
        left: How many bifurcations were not followed for lack of room.
    """

    def __init__(self, plane: PeriodMap, limits: Limits, report: Callable[[], None]) -> None:
        self.system, self.limits, self.report = Bifurcations(plane), limits, report
        self.curves: list[Curve] = []
        self.missed: list[str] = []
        self.left = 0

    def add_branch(self, line: PeriodMap, branch: Branch) -> None:
        """Follow each bifurcation of a branch. If it breaks off while it is stable, note that one may lie beyond."""
        for orbit in branch.bifurcations():
            self._add(line, orbit)
        for orbit, end in zip((branch.orbits[0], branch.orbits[-1]), branch.ends, strict=True):
            if not end.complete and not orbit.unstable:
                self._miss(_in_plane(line, orbit), "any curve beyond the stable cycle", f"its branch {end.reason}")

    def _miss(self, orbit: Orbit, what: str, reason: str) -> None:
        where = self.system.period_map.where(orbit.positions)
        self.missed.append(f"{what.replace('_', ' ')} of period {orbit.period} near {where}: {reason}")

    def _add(self, line: PeriodMap, orbit: Orbit) -> None:
        """Follow a bifurcation that was found along a line, unless it is on a known curve."""
        orbit = replace(_in_plane(line, orbit), kind=(kind := "torus" if orbit.kind == "hopf" else orbit.kind))
        try:
            if orbit.disease_free and (kind != "transcritical" or self.system.period_map.has_imports(0.5)):
                raise Lost("imports take away the threshold" if kind == "transcritical" else "it has no infection")
            if kind == "fold" and np.abs(orbit.multipliers - 1).min() > _AT_A_CORNER:
                raise Lost("it is a corner that a kink in a rate makes, and such curves are not followed")
            waiting = deque([self.system.near(orbit, kind, holding(len(orbit.z), -1 - line.axis))])
        except Lost as error:
            self._miss(orbit, f"the {kind}", str(error))
            return
        while waiting:
            if self._holds(first := waiting.popleft(), self.curves):
                continue
            if len(self.curves) == MAX_CURVES:
                self.left += 1
                continue
            curve = self._grow(first)
            # A seed may lie just beyond the last point of a curve, and lead back to it.
            if len(curve.orbits) > 1 and not self._repeats(curve, self.curves):
                self.curves = [known for known in self.curves if not self._repeats(known, [curve])] + [curve]
                waiting += (seed for point in curve.points if point.special for seed in self._meeting(point))
            elif len(curve.orbits) == 1:
                for end in [end for end in curve.ends if not end.complete][:1]:
                    self._miss(first, f"the {first.kind}", f"its curve {end.reason}")

    def _repeats(self, curve: Curve, others: list[Curve]) -> bool:
        """Return whether a curve lies on others. Its ends are left out, since they may be too singular to compare."""
        inner = np.linspace(0.2, 0.8, 4) * len(curve.orbits)
        return all(self._holds(curve.orbits[int(i)], others) for i in inner)

    def _holds(self, orbit: CriticalOrbit, curves: list[Curve]) -> bool:
        for orbits in (curve.orbits for curve in curves):
            if (orbits[0].kind, orbits[0].period) == (orbit.kind, orbit.period):
                offsets = np.array([each.positions for each in orbits]) - orbit.positions
                low, high = np.minimum(offsets[:-1], offsets[1:]), np.maximum(offsets[:-1], offsets[1:])
                for i in np.flatnonzero(((low < _BESIDE) & (high > -_BESIDE)).all(1)):
                    a, b = orbits[i : i + 2]
                    if orbit.coincides(a) or orbit.coincides(b) or self.system.passes(a, b, orbit):
                        return True
        return False

    def _grow(self, first: CriticalOrbit) -> Curve:
        def one_way(first: CriticalOrbit) -> tuple[list[CriticalOrbit], End]:
            _, max_step, max_points = self.limits
            orbits, end = follow(self.system, first, max_step, max_points, self.report)
            orbits = self.system.sharpened(orbits)
            located = orbits[:1]
            for a, b in pairwise(orbits):
                try:
                    located += [*self.system.special_points(a, b), b]
                except Lost as error:
                    located.append(b)
                    self._miss(b, "a point of codimension two", str(error))
            return located[: len(located) - is_negative(self.system.period_map, located[-1])] or [first], end

        ahead, last = one_way(first)
        behind, origin = ([first], CLOSED) if last is CLOSED else one_way(first.reversed())
        # Only the half that ends at once on a resonance knows that the first orbit is one.
        middle = behind[0] if behind[0].special else ahead[0]
        return Curve([*behind[:0:-1], middle, *ahead[1:]], (origin, last))

    def _meeting(self, point: CriticalOrbit) -> Iterator[CriticalOrbit]:
        """Yield an orbit on each curve that meets this special point."""
        for kind in KINDS_THROUGH.get(point.special, ()):
            yield from self._first_of(kind, [(point, holding(len(point.z), axis)) for axis in (-1, -2)])
        born = KINDS_BORN.get(point.special) if point.kind == "period_doubling" else None
        if born and 2 * point.period <= self.limits.max_period:
            twice = junctions.doubled(point)
            guesses = [(replace(twice, z=twice.z + split * twice.tangent), twice.tangent) for split in _SPLITS]
            yield from self._first_of(born, guesses)
        if point.special == DEGENERATE:
            level = holding(len(point.z), -3)
            raised = (point.z + (point.faint + above - point.z[-3]) * level for above in _LEVELS)
            yield from self._first_of("fold", [(replace(point, z=z, growth=None), level) for z in raised])
        if point.special == TIP:
            yield from self._first_of("fold", [self._mirrored(point, distance) for distance in _FROM_TIP])

    def _mirrored(self, tip: CriticalOrbit, distance: float) -> tuple[Orbit, np.ndarray]:
        """Guess a tongue's other side, which is this side with the opposite forcing, half a forcing period later."""
        axis = int(np.abs(tip.positions - 0.5).argmax()) - 2
        beyond = replace(tip, z=tip.z + distance / abs(tip.tangent[axis]) * tip.tangent)
        later = self.system.period_map.over(0.5)(beyond.sections, beyond.positions, tip.steps_per_year).value
        z = np.append(later, beyond.positions)
        z[axis] = 2 * tip.z[axis] - z[axis]
        jacobians = self.system.period_map(later, z[-2:], tip.steps_per_year).jacobian[..., :-2]
        return replace(tip, z=z, jacobians=jacobians), holding(len(z), axis)

    def _first_of(self, kind: str, guesses: list[tuple[Orbit, np.ndarray]]) -> Iterator[CriticalOrbit]:
        """Yield the first bifurcation in range that one of these guesses, each with its normal, leads to."""
        for guess, normal in guesses:
            with contextlib.suppress(Lost):
                found = self.system.near(guess, kind, normal, 0.5)
                is_saddle = kind == "torus" and abs(found.subspace.cosine) > 1 + 1e-5
                if np.abs(found.positions - 0.5).max() <= 0.5 and not is_saddle:
                    yield found
                    return


def _in_plane(line: PeriodMap, orbit: Orbit) -> Orbit:
    """Give an orbit on a line the positions of both PATHs."""
    return replace(orbit, z=np.append(orbit.sections, line.placed(orbit.position)))
