"""Intervals from the profile likelihood, for the free values and for any function of them.

The 95% region is all the points whose log-likelihood, as it is `Widened`, is within a level of the best.
Each interval is the range of one quantity over that one region, so the intervals agree with each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.uncertainty import Spread, Widened
from jaxseir.numerics.descent import Points
from jaxseir.numerics.least_squares import Quadratic, levenberg_marquardt

Point = Float[np.ndarray, " coordinate"]

#: The normal approximation is poor where it is out by more than this share of an interval's half.
_POOR = 0.2
#: A walk takes at most so many strides, and stops this far past the level.
_STRIDES, _PAST = 40, 1.3
#: The rise in the root of twice the drop that a stride aims at, and that is too long to interpolate.
_AIM, _TOO_LONG = 0.4, 0.9
#: A function is held this many times more tightly than one stride.
_STIFFNESS = 3


class Profile(NamedTuple):
    """The points of a walk to both sides, how far each is below the best, and the two ends of the interval."""

    points: Points
    drop: Float[np.ndarray, " point"]
    ends: Float[np.ndarray, "2 coordinate"]


class Region:
    """The 95% region about the estimates `u`. `edge` holds the points of its edge that have been found so far."""

    def __init__(self, objective: Objective, u: Point, spread: Spread) -> None:
        self._space, self._u, self._spread = objective.space, u, spread
        self._likelihood = Widened.of(objective, u, spread)
        self._top, self.level = self._likelihood.values(u[None])[0], spread.quantile**2 / 2
        if objective.family.name == "least_squares":  # The F test.
            self.level = len(objective.y) / 2 * np.log1p(spread.quantile**2 / len(objective.y))
        self.edge = u[None]

    def doubtful(self) -> Bool[np.ndarray, " coordinate"]:
        """Mark the coordinates at whose limits the likelihood has not fallen as the normal approximation says."""
        spread, u = self._spread, self._u
        moves = spread.intervals(u) - u
        points = np.clip(u + moves[..., None] * (spread.covariance / np.diag(spread.covariance)[:, None]), 0, 1)
        drop = self._top - self._likelihood.values(points.reshape(-1, len(u))).reshape(2, -1)
        off = np.sqrt(np.maximum(drop, 0) / self.level) - np.abs(moves) / spread.halves
        return (np.abs(off) > _POOR).any(axis=0) | spread.on_ridge(self._space, u)

    def is_poor(self, index: int, profile: Profile) -> bool:
        """Return whether a coordinate's profile interval is materially other than the normal approximation's."""
        normal = self._spread.intervals(self._u)[:, index]
        return bool(np.max(np.abs(profile.ends[:, index] - normal)) > _POOR * np.ptp(normal) / 2)

    def of_coordinate(self, index: int) -> Profile:
        """Walk a coordinate both ways, fitting the others again, until the level or a bound is passed."""
        pinned = np.arange(len(self._u)) == index

        def climb(ahead: Point, *_: object) -> tuple[Point, float]:
            points, values = levenberg_marquardt(
                self._likelihood.about, ahead[None], steps=25, gain=5e-4, pinned=pinned[None]
            )
            return points[0], values[0]

        return self._both_ways(lambda _: 1.0 * pinned, climb)

    def of_function(self, gradient: Callable[[Point], Point]) -> Profile:
        """Walk a function both ways. A penalty holds it, in place of a constraint.

        Wherever the penalised likelihood peaks, no point with the same value of the function is more likely. So each
        peak lies on the profile, however loosely the penalty holds.
        """

        def climb(ahead: Point, slope: Point, stride: float) -> tuple[Point, float]:
            point = ahead
            for _ in range(2):  # The function is taken as linear, the second time about the first peak.
                held, centre = slope * _STIFFNESS / stride, point

                def about(u: Points, held: Point = held, centre: Point = centre) -> Quadratic:
                    (value, rise, curvature), off = self._likelihood.about(u), (u - centre) @ held
                    return Quadratic(value - off**2 / 2, rise - off[:, None] * held, curvature + np.outer(held, held))

                point = levenberg_marquardt(about, point[None], steps=15, gain=5e-4)[0][0]
                slope = gradient(point)
                if not np.isfinite(slope).all():
                    return point, -np.inf
            return point, self._likelihood.values(point[None])[0]

        return self._both_ways(gradient, climb)

    def include(self, profile: Profile) -> None:
        self.edge = np.vstack([self.edge, profile.ends])

    def _both_ways(self, gradient: Callable[[Point], Point], climb: Callable[..., tuple[Point, float]]) -> Profile:
        (down, low), (up, high) = (self._walk(sign, gradient, climb) for sign in (-1, 1))
        ends = np.array([self._crossing(down, low), self._crossing(up, high)])
        return Profile(np.vstack([down[:0:-1], up]), np.append(low[:0:-1], high), ends)

    def _walk(
        self, sign: int, gradient: Callable[[Point], Point], climb: Callable[..., tuple[Point, float]]
    ) -> tuple[Points, np.ndarray]:
        """Return points ever further to one side, and their drops. A stride is a change in the function."""
        points, drops, slope = [self._u], [0.0], sign * gradient(self._u)
        if not (variance := slope @ self._spread.within_bounds @ slope) > 0:
            return np.array(points), np.array(drops)
        heading, stride = self._spread.within_bounds @ slope / variance, 0.5 * np.sqrt(variance)
        for _ in range(_STRIDES):
            at = points[-1]
            room = np.sum(np.where(slope > 0, 1 - at, -at) * slope)
            if drops[-1] > _PAST * self.level or not room > 1e-9 * stride:
                break
            point, value = climb(np.clip(at + stride * heading, 0, 1), slope, stride)
            rise = np.sqrt(2 * max(self._top - value, 0)) - np.sqrt(2 * max(drops[-1], 0))
            if rise > _TOO_LONG:  # It may also have left the ridge.
                stride /= 3
                continue
            if (gained := (point - at) @ slope) <= 1e-3 * min(stride, room):  # The bounds let it go no further.
                break
            points.append(point)
            drops.append(self._top - value)
            heading, slope = (point - at) / gained, sign * gradient(point)
            stride *= np.clip(_AIM / max(rise, 1e-3), 0.5, 2)
        return np.array(points), np.array(drops)

    def _crossing(self, points: Points, drops: np.ndarray) -> Point:
        """Find where the drop reaches the level, by interpolating its root, which is linear for a parabola."""
        last = np.flatnonzero(drops < self.level)[-1]
        if last == len(drops) - 1:
            return points[-1]
        share = np.interp(np.sqrt(self.level), np.sqrt(np.maximum(drops[last : last + 2], 0)), [0, 1])
        return points[last] + share * (points[last + 1] - points[last])
