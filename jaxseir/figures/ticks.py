"""Ticks that a reader can take in: each shows its whole value in few digits, and they never touch."""

import abc
import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, Formatter, Locator, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from jaxseir.figures.fitting import POINTS_PER_INCH

#: Numbers from the first of these to the second are written in full, and others with a power of ten.
_IN_FULL = (1e-4, 1e8)
#: Smaller numbers have no comma, so that a year has none.
_COMMAS_FROM = 1e4
#: On a logarithmic axis, the powers of ten that are written in full.
_POWERS_IN_FULL = range(-3, 8)
_MOST_STEPS, _MOST_DIGITS = 8, 15
#: In points: the width of a digit, the gap between two labels side by side, and the room for one above another.
_DIGIT, _GAP, _LINE = 5.8, 10, 17
_POWER_STEPS = (1, 2, 3, 5, 10)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MINUS, _TIMES = "\N{MINUS SIGN}", "\N{MULTIPLICATION SIGN}"


def make_readable(axis: Axis) -> None:
    """Give an axis these ticks, unless it has been given others."""
    if axis.get_scale() == "log":
        axis.set_major_locator(_Powers(of_logs=False))
        axis.set_major_formatter(_PowerLabels(of_logs=False))
        axis.set_minor_locator(LogLocator(subs="auto"))
        axis.set_minor_formatter(NullFormatter())
        return
    if isinstance(axis.get_major_locator(), AutoLocator):
        axis.set_major_locator(_Round())
    if isinstance(axis.get_major_formatter(), ScalarFormatter):
        axis.set_major_formatter(_Labels())


def as_powers(axis: Axis) -> None:
    """Mark an axis of base-10 logarithms with the numbers themselves, which may be far below floating point."""
    axis.set_major_locator(_Powers(of_logs=True))
    axis.set_major_formatter(_PowerLabels(of_logs=True))


def holds_logs(axis: Axis) -> bool:
    """Return whether an axis was marked by `as_powers`."""
    return isinstance(locator := axis.get_major_locator(), _Powers) and locator.of_logs


def as_whole_numbers(axis: Axis) -> None:
    """Put ticks only at whole numbers."""
    axis.set_major_locator(_Round(whole=True))


class _Labels(Formatter):
    """Writes all the ticks of a linear axis alike, with the fewest digits that give each exactly."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ticks = np.asarray(values, float)
        largest = np.abs(ticks).max(initial=0)
        power = 0 if largest == 0 or _IN_FULL[0] <= largest < _IN_FULL[1] else math.floor(math.log10(largest) + 1e-9)
        ticks = ticks / 10.0 ** max(power, -307)
        slack = 1e-3 * (np.abs(np.diff(ticks)).min() if len(ticks) > 1 else np.abs(ticks).sum())
        places = next((n for n in range(_MOST_DIGITS) if (np.abs(ticks.round(n) - ticks) <= slack).all()), _MOST_DIGITS)
        comma, scale = ("," if largest >= _COMMAS_FROM else ""), (f"{_TIMES}{_ten_to(power)}" if power else "")
        return [
            f"{tick:{comma}.{places}f}".replace("-", _MINUS) + scale if tick else "0" for tick in ticks.round(places)
        ]


class _PowerLabels(Formatter):
    """Writes the ticks of a logarithmic axis."""

    def __init__(self, *, of_logs: bool) -> None:
        self.of_logs = of_logs

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        logs = np.asarray(values, float) if self.of_logs else np.log10(values)
        powers = np.floor(logs + 1e-9).astype(int).tolist()
        if all(power in _POWERS_IN_FULL for power in powers):
            return [f"{10**log:,.8g}" for log in logs]
        factors = (f"{10 ** (log - power):.6g}" for log, power in zip(logs, powers, strict=True))
        return [
            _ten_to(power) if factor == "1" and power else factor + (f"{_TIMES}{_ten_to(power)}" if power else "")
            for factor, power in zip(factors, powers, strict=True)
        ]


def _ten_to(power: int) -> str:
    return "10" if power == 1 else "10" + str(power).translate(_RAISED)


class _Spaced(Locator, abc.ABC):
    """Takes the closest ticks whose labels have room, whatever size the axis has when it is drawn."""

    axis: Axis

    def __call__(self) -> Sequence[float]:
        low, high = sorted(self.axis.get_view_interval())
        best = np.zeros(0)
        for steps in range(_MOST_STEPS, 0, -1):
            ticks = self.candidates(low, high, steps)
            slack = 1e-9 * (np.abs(ticks) if self.axis.get_scale() == "log" else high - low)
            ticks = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
            if len(ticks) > 1 or not len(best):
                best = ticks
                if len(ticks) > 1 and self._have_room(ticks):
                    return ticks.tolist()
        fewer = (best[:: max(len(best) - 1, 1)], best[:1])
        return next(ticks for ticks in fewer if len(ticks) < 2 or self._have_room(ticks)).tolist()

    @abc.abstractmethod
    def candidates(self, low: float, high: float, steps: int) -> np.ndarray:
        """Return round values that cut the range into no more than so many steps."""

    def _have_room(self, ticks: np.ndarray) -> bool:
        axes, across = self.axis.axes, self.axis is self.axis.axes.xaxis
        scale = self.axis.get_transform().transform
        length = (axes.bbox.width if across else axes.bbox.height) * POINTS_PER_INCH / axes.figure.dpi
        gap = np.diff(scale(ticks)).min() / np.ptp(scale(np.array(self.axis.get_view_interval()))) * length
        widest = max(map(len, self.axis.get_major_formatter().format_ticks(ticks.tolist())))
        return bool(gap >= (_DIGIT * widest + _GAP if across else _LINE))


class _Round(_Spaced):
    """The ticks of a linear axis."""

    def __init__(self, *, whole: bool = False) -> None:
        self.whole = whole

    def candidates(self, low: float, high: float, steps: int) -> np.ndarray:
        return np.asarray(MaxNLocator(steps, steps=[1, 2, 5, 10], integer=self.whole).tick_values(low, high))


class _Powers(_Spaced):
    """The ticks of a logarithmic axis: powers of ten, or round numbers between them where the range is short."""

    def __init__(self, *, of_logs: bool) -> None:
        self.of_logs = of_logs

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if self.of_logs:
            return super().nonsingular(v0, v1)
        (usual := LogLocator()).set_axis(self.axis)
        return usual.nonsingular(v0, v1)

    def candidates(self, low: float, high: float, steps: int) -> np.ndarray:
        low, high = (low, high) if self.of_logs else np.log10([low, high])
        base = math.floor(low)
        if high - low < 1:
            round_numbers = _Round().candidates(10 ** (low - base), 10 ** (high - base), steps)
            logs = base + np.log10(round_numbers[round_numbers > 0])
        elif 3 * (high - low) <= steps or (high - low < 2 and 2 * (high - low) <= steps):
            factors = (1, 2, 5) if 3 * (high - low) <= steps else (1, 3)
            logs = np.array([base + n + math.log10(factor) for n, factor in itertools.product(range(4), factors)])
        else:
            logs = np.asarray(
                MaxNLocator(steps, steps=_POWER_STEPS, integer=True, min_n_ticks=1).tick_values(low, high)
            )
        return logs if self.of_logs else 10.0**logs
