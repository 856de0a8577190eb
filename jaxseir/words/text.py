"""Numbers, lists and tables as text."""

import math
from collections.abc import Container, Iterable, Sequence


def amount(value: float | None, digits: int = 3) -> str:
    """Write a number to so many significant digits, in full with commas. One that does not exist is a dash."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    text = f"{round(value, places):,.{max(places, 0)}f}"
    is_exact = float(text.replace(",", "")) == round(value, places + 6)
    return text.rstrip("0").rstrip(".") if "." in text and is_exact else text


def span(ends: Iterable[str]) -> str:
    """Join the two ends of a range, or give one if they read the same."""
    return " to ".join(dict.fromkeys(ends))


def with_span(middle: str, ends: Sequence[str]) -> str:
    """Put a range in brackets after a number, unless there is none or its ends read the same."""
    return f"{middle} ({span(ends)})" if len(set(ends)) > 1 else middle


def in_years(number: object) -> str:
    """Write a number of years, with its unit."""
    return f"{number} year{'' if number in (1, '1') else 's'}"


def chance(share: float, interval: Sequence[float]) -> str:
    """Write a probability that was counted in runs, with its 95% interval."""
    places = 1 if interval[1] - interval[0] > 0.004 else 2 if interval[1] - interval[0] > 0.0002 else 4
    low, high, middle = (f"{100 * value:.{places}f}" for value in (*interval, share))
    return f"{middle}% ({low} to {high})"


def capitalised(words: str) -> str:
    """Begin with a capital, and leave the rest as it is."""
    return words[:1].upper() + words[1:]


def listed(names: Sequence[str]) -> str:
    """Join some names as a sentence does."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def aligned(rows: Sequence[Sequence[str]], right: Container[int] | None = None) -> list[str]:
    """Lay a table out as lines. The columns numbered in `right` are set to the right: by default, all but the first."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    right = range(1, len(widths)) if right is None else right
    line = "".join(f"  {{:{'>' if number in right else '<'}{width}}}" for number, width in enumerate(widths))
    return [line.format(*row).rstrip() for row in rows]
