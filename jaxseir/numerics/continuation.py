"""Pseudo-arclength continuation of the solutions of F(z) = 0, where z has one entry more than F.

The last entries of z are positions, each of which is 0 at the start of a parameter's range and 1 at its stop. The
driver here predicts, chooses the steps and keeps within the ranges. A `DefiningSystem` corrects, and knows the ends
that are its own.
"""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

_FIRST_STEP, _LEAST_STEP = 0.02, 1e-8
#: A branch that cannot take the first of these steps may be at a corner, and is then sought the second beyond it.
_AT_CORNER, _PAST_CORNER = 1e-7, 1e-4
#: The most that one step may turn a branch, in radians.
TURN = 0.3

#: A state, and then the positions.
Point = Float[np.ndarray, " unknown"]


class Lost(Exception):
    """No solution was found. The message says why."""


class Solution(Protocol):
    """A point on a branch, and the branch's direction there, of length 1."""

    @property
    def z(self) -> Point: ...

    @property
    def tangent(self) -> Point: ...


S = TypeVar("S", bound=Solution)
#: A function that acts as `DefiningSystem.correct`.
Corrector = Callable[[Point, Point, S, float], S]


class End(NamedTuple, Generic[S]):
    """Why a branch stops, and where it meets any other. It is `complete` unless more of it may lie within range."""

    reason: str
    complete: bool = True
    junction: S | None = None


CLOSED: End = End("closes on itself")


@functools.cache
def weights(size: int, paths: int = 1) -> np.ndarray:
    """Weight each entry's square in a length, so that a step need not grow with the size of the state."""
    return np.append(np.full(size - paths, 5 / (size - paths)), np.ones(paths))


def dot(a: np.ndarray, b: np.ndarray, paths: int = 1) -> np.ndarray:
    return (a * b) @ weights(a.shape[-1], paths)


def length(a: np.ndarray, paths: int = 1) -> float:
    return float(np.sqrt(dot(a, a, paths)))


def holding(size: int, entry: int = -1) -> Point:
    """Return the normal that holds one entry fixed, which by default is the last position."""
    normal = np.zeros(size)
    normal[entry] = 1
    return normal


class DefiningSystem(abc.ABC, Generic[S]):
    """The equations of one kind of branch. Each method may raise `Lost`, which shortens the step.

    Where a branch ends, a method returns the solutions that take the place of `here`, and the `End`.
    """

    #: For each position, what stands before the words start and stop in the reason for an end.
    ranges: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def correct(self, guess: Point, normal: Point, near: S, reach: float) -> S:
        """Find the solution within about `reach` of `guess`, on the plane through it that has this `normal`."""

    @abc.abstractmethod
    def longest_step(self, here: S, max_step: float) -> float:
        """Return the longest step that the state allows. The driver limits that of the positions."""

    @abc.abstractmethod
    def strain(self, here: S, new: S, step: float) -> float:
        """Measure how hard a step was. Above 1, it may have left the branch or passed several things at once."""

    @abc.abstractmethod
    def end_ahead(self, here: S, step: float) -> tuple[list[S], End[S]] | None:
        """End the branch if it can go no further, or if the next step would run into another."""

    @abc.abstractmethod
    def end_within(self, here: S, new: S) -> tuple[list[S], End[S]] | None:
        """End the branch if this step has passed its end."""

    @abc.abstractmethod
    def passes(self, a: S, b: S, solution: S) -> S | None:
        """Return `solution` if it lies on the step from `a` to `b`, in that step's direction, and otherwise None."""

    def round_corner(self, here: S, distance: float) -> list[S]:
        """Return the solution at a corner, and one at this distance along the other arm."""
        raise Lost("the branch has a corner or a jump")

    def stuck(self, here: S, error: Lost) -> End[S]:
        """Say why no step, however short, can be taken."""
        return End(f"cannot be continued: {error}", False)


def follow(
    system: DefiningSystem[S], first: S, max_step: float, max_points: int, report: Callable[[], None]
) -> tuple[list[S], End[S]]:
    """Follow a branch from `first` along its tangent. Return its solutions, and how they end."""
    found, step, paths = [first], _FIRST_STEP, len(system.ranges)
    while len(found) < max_points:
        here = found[-1]
        headings = here.tangent[-paths:]
        for name, position, heading in zip(system.ranges, here.z[-paths:], headings, strict=True):
            if (position >= 1 and heading > 0) or (position <= 0 and heading < 0):
                return found, End(f"reaches {name}{'stop' if heading > 0 else 'start'}")
        step = min(step, max_step / max(np.abs(headings).max(), 1e-12), system.longest_step(here, max_step))
        try:
            if not (ending := system.end_ahead(here, step)):
                new = _next(system, found[max(len(found) - 2, 0)], here, step)
                if not (strain := system.strain(here, new, step)) <= 1:
                    raise Lost("the branch has a corner or a jump")
                ending = system.end_within(here, new)
        except Lost as error:
            if step < _AT_CORNER <= 2 * step:
                with contextlib.suppress(Lost):
                    found[-1:], step = system.round_corner(here, _PAST_CORNER), _PAST_CORNER
                    continue
            if (step := step / 2) < _LEAST_STEP:
                return found, system.stuck(here, error)
            continue
        if ending:
            return found[:-1] + ending[0], ending[1]
        report()
        if len(found) > 3 and (back := system.passes(here, new, first)):
            return [*found, back], CLOSED
        found.append(new)
        step *= min(0.7 / max(strain, 1e-9), 1.6)
    return found, End(f"has used its max_points = {max_points}", False)


def bending(here: Solution, new: Solution, paths: int = 1) -> float:
    """Return how far a step turned, or drifted from its tangent, as a share of what is allowed."""
    chord = new.z - here.z
    turn = np.arccos(np.clip(dot(here.tangent, new.tangent, paths), -1, 1))
    drift = length(chord - dot(chord, here.tangent, paths) * here.tangent, paths) / max(length(chord, paths), 1e-6)
    return float(max(turn, 2 * drift) / TURN)


def between(correct: Corrector[S], a: S, b: S, paths: int = 1) -> Callable[[float], S]:
    """Return the branch between two solutions as a function, which gives `a` at 0 and `b` at 1."""
    chord = b.z - a.z
    span = length(chord, paths)
    leaving, arriving = (span * np.sign(dot(each.tangent, chord, paths)) * each.tangent - chord for each in (a, b))

    @functools.cache
    def solution_at(share: float) -> S:
        if share in (0, 1):
            return b if share else a
        hermite = a.z + share * chord + share * (1 - share) * ((1 - share) * leaving - share * arriving)
        return correct(hermite, chord / span, a, span)

    return solution_at


def zero_between(solution_at: Callable[[float], S], test: Callable[[S], float], accuracy: float = 1e-8) -> S:
    """Return the solution at which `test` changes sign, on a step that `between` gave."""
    from scipy.optimize import brentq

    return solution_at(brentq(lambda share: test(solution_at(share)), 0, 1, xtol=accuracy, disp=False))


def zero_near(correct: Corrector[S], near: S, test: Callable[[S], float], accuracy: float = 1e-9) -> S:
    """Return the solution near this one on its branch at which `test` is 0, by the secant method."""
    before, distance = near, np.sqrt(10 * accuracy)
    for _ in range(12):
        now = correct(before.z + distance * before.tangent, before.tangent, before, abs(distance))
        change = test(now) - test(before)
        before, distance = now, -distance * test(now) / change if change else np.inf
        if abs(distance) < accuracy:
            return now
        if not abs(distance) <= 1:
            break
    raise Lost("a bifurcation could not be located")


def _next(system: DefiningSystem[S], before: S, here: S, step: float) -> S:
    """Take one step along the branch, or go to the end of a range if that comes first."""
    paths = len(system.ranges)
    positions, headings = here.z[-paths:], here.tangent[-paths:]
    edges = 1.0 * (headings > 0)
    to_edges = np.abs(edges - positions) / np.maximum(np.abs(headings), 1e-300)
    if to_edges[nearest := int(to_edges.argmin())] >= 1.05 * step:
        # Allowing for the bend of the last step saves one of Newton's iterations.
        bend = (here.tangent - before.tangent) / max(length(here.z - before.z, paths), step / 2)
        new = system.correct(here.z + step * here.tangent + step**2 / 2 * bend, here.tangent, here, step)
    else:
        guess = here.z + to_edges[nearest] * here.tangent
        guess[nearest - paths] = edges[nearest]
        new = system.correct(guess, np.sign(headings[nearest]) * holding(len(guess), nearest - paths), here, step)
    if not all(0 <= position <= 1 for position in new.z[-paths:]):
        raise Lost("it runs along the end of the range")
    return new
