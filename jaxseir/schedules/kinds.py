"""The schedules that a few numbers describe, and pulses of vaccination."""

from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxseir.arrays import PerGroup, Scalar, Value
from jaxseir.dates import undated
from jaxseir.errors import InputError
from jaxseir.schedules.base import Crossed, Fields, Given, JumpSeries, Periodic, Schedule
from jaxseir.xla import cos_turns


class Cosine(Periodic):
    """A smooth season, whose value is `mean * (1 + amplitude * cos(2 * pi * (t - peak) / period))`.

    Attributes:
        mean: The mean over a period, in the parameter's own unit.
        amplitude: How far the value swings to either side, as a share of the mean from 0 to 1.
        peak: The time at which the value is highest, in years.
        period: The time after which it repeats, in years.
    """

    kind = "cosine"
    fields: ClassVar = {
        "mean": ("level", 0),
        "amplitude": ("number", 0),
        "peak": ("time", 0),
        "period": ("time", 0),
    }
    mean: Given
    amplitude: Given
    peak: Given = 0.0
    period: Given = 1.0

    def piece(self, crossed: Crossed) -> PyTree:
        return self.mean, self.mean * self.amplitude, self.peak, 1 / self.period

    @staticmethod
    def value(t: Scalar, piece: PyTree) -> PerGroup:
        mean, swing, peak, frequency = piece
        return mean + swing * cos_turns((t - peak) * frequency)

    def highest(self) -> float:
        return float(np.max(self.mean * (1 + self.amplitude)))

    def check(self, place: str) -> None:
        _check_amplitude(self.amplitude, place)


class TermTime(Periodic):
    """School terms. The value is `mean * (1 - amplitude)` in the holidays, and in term whatever keeps the mean.

    Attributes:
        mean: The mean over a period, in the parameter's own unit.
        amplitude: How far the value falls in the holidays, as a share of the mean from 0 to 1.
        holidays: A `[start, end]` pair for each holiday, in years. An end before its start wraps round the period.
        period: The time after which it repeats, in years.
    """

    kind = "term_time"
    fields: ClassVar = {
        "mean": ("level", 0), "amplitude": ("number", 0), "holidays": ("time", 2), "period": ("time", 0),
    }  # fmt: skip
    mean: Given
    amplitude: Given
    holidays: Given
    period: Given = 1.0

    def _edges(self, xp: ModuleType = jnp) -> tuple[Array, Array]:
        start, end = xp.asarray(self.holidays, dtype=float).T
        return start, end + self.period * (end < start)

    def _term(self, xp: ModuleType = jnp) -> Array:
        start, end = self._edges(xp)
        share = xp.sum(end - start) / self.period
        return self.mean * (1 + self.amplitude * share / (1 - share))

    def jump_series(self) -> JumpSeries:
        return JumpSeries(jnp.concatenate(self._edges()), 1)

    def piece(self, crossed: Crossed) -> PyTree:
        begun, ended = crossed.reshape(2, -1)
        away = jnp.sum(begun - ended)
        return away * (self.mean * (1 - self.amplitude)) + (1 - away) * self._term()

    def highest(self) -> float:
        return float(np.max(self._term(np)))

    def check(self, place: str) -> None:
        _check_amplitude(self.amplitude, place)
        if self.holidays.shape[1] != 2:
            raise InputError(f"{place}.holidays = {self.holidays.tolist()}. Give [start, end] pairs.")
        for start, end in self.holidays:
            _check_interval(start, end, self.period, f"{place}.holidays")
        start, end = (edge[np.argsort(self.holidays[:, 0])] for edge in self._edges(np))
        gaps = np.append(start[1:], start[0] + self.period) - end
        if gaps.min() < -1e-12 or gaps.sum() < 1e-12:
            raise InputError(
                f"{place}.holidays = {self.holidays.round(6).tolist()} overlap or leave no term. "
                "Give separate intervals that leave part of the period free."
            )


class Window(Periodic):
    """A value that is raised for a part of each period, as the vaccination rate is during a yearly campaign.

    Attributes:
        amplitude: What is added to the baseline within the window, in the parameter's own unit.
        start: The time at which the window opens, in years.
        end: The time at which it closes, in years. An end before the start wraps round the period.
        baseline: The value outside the window.
        period: The time after which it repeats, in years.
    """

    kind = "window"
    fields: ClassVar = {
        "amplitude": ("level", 0), "start": ("time", 0), "end": ("time", 0),
        "baseline": ("level", 0), "period": ("time", 0),
    }  # fmt: skip
    amplitude: Given
    start: Given
    end: Given
    baseline: Given = 0.0
    period: Given = 1.0

    def jump_series(self) -> JumpSeries:
        end = self.end + self.period * (self.end < self.start)
        return JumpSeries(jnp.array([self.start, end], dtype=float), 1)

    def piece(self, crossed: Crossed) -> PyTree:
        return self.baseline + self.amplitude * (crossed[0] - crossed[1])

    def highest(self) -> float:
        return float(np.max(self.baseline + self.amplitude))

    def check(self, place: str) -> None:
        _check_interval(self.start, self.end, self.period, f"{place}.start and {place}.end")


class _Knots(Periodic):
    """Values at equal spacing round the period."""

    fields: ClassVar = {"values": ("level", 1), "period": ("time", 0)}
    values: Given
    period: Given = 1.0

    def jump_series(self) -> JumpSeries:
        # Even a spline jumps at each knot, in its third derivative, which would cost a solver its order.
        return JumpSeries(jnp.zeros(1), len(self.values))


class Steps(_Knots):
    """A value that is constant on each of some equal pieces of the period, such as the weeks of a year.

    Attributes:
        values: The value on each piece, in the parameter's own unit. The first piece begins at time 0.
        period: The time after which it repeats, in years.
    """

    kind = "steps"

    def piece(self, crossed: Crossed) -> PyTree:
        return jnp.asarray(self.values, dtype=float)[(crossed[0] - 1) % len(self.values)]

    def highest(self) -> float:
        return float(np.max(self.values))


class Spline(_Knots):
    """A smooth season of any shape. It is the periodic cubic spline through the logarithms of some values.

    Attributes:
        values: The values at equally spaced times, of which the first is 0. Each must be above 0.
        period: The time after which it repeats, in years.
    """

    kind = "spline"

    def piece(self, crossed: Crossed) -> PyTree:
        n, knot = len(self.values), crossed[0] - 1
        heights = jnp.log(jnp.asarray(self.values, dtype=float))
        one = np.eye(n)
        neighbours = np.roll(one, 1, 0) + np.roll(one, -1, 0)
        bends = jnp.tensordot(np.linalg.solve(neighbours + 4 * one, neighbours - 2 * one), heights, 1)
        here, there = knot % n, (knot + 1) % n
        slope = heights[there] - heights[here] - 2 * bends[here] - bends[there]
        return n / self.period, 1.0 * knot, heights[here], slope, 3 * bends[here], bends[there] - bends[here]

    @staticmethod
    def value(t: Scalar, piece: PyTree) -> PerGroup:
        frequency, knot, a, b, c, d = piece
        u = t * frequency - knot
        return jnp.exp(a + u * (b + u * (c + u * d)))

    def highest(self) -> float:
        with jax.ensure_compile_time_eval():
            return float(self(np.linspace(0, self.period, 64 * len(self.values) + 1)).max())

    def check(self, place: str) -> None:
        if np.min(self.values) == 0:
            raise InputError(f'{place}.values holds 0, but a spline is positive. Raise it, or use kind = "steps".')


class Table(Schedule):
    """A value that follows the calendar and does not repeat, such as each year's birth rate.

    Attributes:
        times: The calendar time of each value, in increasing order. Each is given in years or as a date.
        values: The value at each of those times, which may be a list by group. The last holds for ever after.
        scale: The factor by which every value is multiplied.
        interpolation: By default, or with "step", each value holds until the next time. With "linear" it runs straight
            to the next value.
    """

    kind = "table"
    fields: ClassVar = {"values": ("number", 1), "scale": ("number", 0)}
    times: tuple[float, ...] = eqx.field(static=True, converter=lambda times: tuple(float(undated(t)) for t in times))
    values: Given
    scale: Given = 1.0
    interpolation: str | None = eqx.field(static=True, default=None)

    def crossed(self, t: Scalar) -> Crossed:
        return jnp.searchsorted(jnp.array(self.times), t, side="right")[None]

    def piece(self, crossed: Crossed) -> PyTree:
        values, last = self.scale * jnp.asarray(self.values, dtype=float), jnp.maximum(crossed[0] - 1, 0)
        if self.interpolation != "linear":
            return values[last]
        times, following = jnp.array(self.times), jnp.minimum(crossed[0], len(self.times) - 1)
        slope = (values[following] - values[last]) / jnp.where(following > last, times[following] - times[last], 1)
        return values[last], slope, times[last]

    @staticmethod
    def value(t: Scalar, piece: PyTree) -> PerGroup:
        if not isinstance(piece, tuple):
            return piece
        first, slope, since = piece
        return first + slope * (t - since)

    def highest(self) -> float:
        return float(np.max(self.scale * self.values))

    def check(self, place: str) -> None:
        if self.interpolation not in (None, "step", "linear"):
            raise InputError(f'{place}.interpolation = {self.interpolation!r}. Give "step" or "linear".')
        if len(self.times) != len(self.values) or not (np.diff([-np.inf, *self.times, np.inf]) > 0).all():
            raise InputError(
                f"{place} has {len(self.times)} times for {len(self.values)} values. "
                "Give one time for each value, in increasing order."
            )


class Pulse(Fields):
    """Pulse vaccination, which makes a share of the susceptibles immune at one instant of each period.

    Attributes:
        fraction: The share of the susceptibles that a pulse makes immune. A list gives several pulses in a period.
        period: The time between one pulse and its repeat, in years.
        at: The time of the first pulse, in years. A list gives several pulses in a period.
        reach: In a model with groups, the share of each group that the pulses are offered to.
    """

    fields: ClassVar = {
        "fraction": ("fraction", 0),
        "period": ("time", 0),
        "at": ("time", 0),
        "reach": ("fraction", 0),
    }
    fraction: Given
    period: Given = 1.0
    at: Given = 0.0
    reach: Given = 1.0


def _check_amplitude(amplitude: Value, place: str) -> None:
    if np.max(amplitude) > 1:
        raise InputError(
            f"{place}.amplitude = {np.max(amplitude):.10g} makes the schedule go negative. "
            "It is a share of the mean: give a value from 0 to 1."
        )


def _check_interval(start: float, end: float, period: float, place: str) -> None:
    if max(start, end - start) > period * (1 + 1e-12):
        raise InputError(
            f"{place}: the interval from {start:.10g} to {end:.10g} does not fit a period of {period:.10g}. "
            'Bare numbers are years: write days as "100 days", or set a longer period.'
        )
