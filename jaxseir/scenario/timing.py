"""The forcing period: how the periods of a scenario's schedules fit together.

Periods are ordinary values that may be swept or differentiated, but the number of jumps sets array sizes.
`Timing` holds the little that must be known before tracing, and changes only when that structure does.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from jaxseir.errors import InputError
from jaxseir.units import traced

MAX_FORCING_PERIOD = 100
MAX_REPEATS = 1000
# A traced period may fall to this share of the last known one before a simulation runs out of jumps.
_ROOM = 0.25


class Timing(NamedTuple):
    repeats: int | None  # Own periods in the forcing period; None where a traced period hides it.
    shortest: float  # A lower bound of the period: a power of two.
    known: bool = True


def timing(periods: Mapping[str, Any], before: Mapping[str, Timing]) -> dict[str, Timing]:
    """The timing of each named period. `before` is that of the scenario whose values are being changed."""
    if not traced(dict(periods)):
        repeats = _repeats({name: float(period) for name, period in periods.items()})
        return {name: Timing(repeats[name], power_of_two(period)) for name, period in periods.items()}
    result = {}
    for name, period in periods.items():
        old = before.get(name, Timing(None, 1.0))
        shortest = old.shortest * (_ROOM if old.known else 1) if traced(period) else power_of_two(period)
        result[name] = Timing(1 if len(periods) == 1 else None, shortest, not traced(period))
    return result


def history_size(delay: Any, before: int = 128) -> int:
    """Steps of the past to keep: a power of two, enough for 4,000 a year. A traced delay keeps the last size."""
    return before if traced(delay) else int(min(max(2 * power_of_two(4000 * float(delay)), 128), 8192))


def power_of_two(period: float) -> float:
    """The largest one that is at most `period`."""
    return 2.0 ** math.floor(math.log2(period))


def _repeats(periods: dict[str, float]) -> dict[str, int]:
    if len(periods) < 2:
        return dict.fromkeys(periods, 1)
    longest = max(periods.values())
    ratios = {name: Fraction(period / longest).limit_denominator(MAX_REPEATS) for name, period in periods.items()}
    cycles = math.lcm(*(ratio.numerator for ratio in ratios.values()))
    exact = all(abs(ratios[name] * longest / period - 1) < 1e-9 for name, period in periods.items())
    if (
        not exact
        or (cycles > 1 and cycles * longest > MAX_FORCING_PERIOD)
        or cycles / min(ratios.values()) > MAX_REPEATS
    ):
        listed = ", ".join(f"{name}.period = {period:.10g}" for name, period in periods.items())
        raise InputError(
            f"{listed} have no common multiple within {MAX_FORCING_PERIOD} years and {MAX_REPEATS} repeats. "
            'Give periods in a simple ratio, and write thirds and the like exactly, as "1/3".'
        )
    return {name: int(cycles / ratio) for name, ratio in ratios.items()}
