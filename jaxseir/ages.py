"""Age bands: how people label them, and how much of each lies within a range of ages."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxseir.arrays import Value, traced
from jaxseir.units import DAYS_PER_YEAR, TIE

PerBand = Float[np.ndarray, " band"]

_YEARS_IN = {"y": 1.0, "m": 1 / 12, "w": 7 / DAYS_PER_YEAR, "d": 1 / DAYS_PER_YEAR}
_AGE = r"(\d{1,9}(?:\.\d+)?) ?(y(?:ears?|rs?)?|m(?:onths?|os?|ths?)?|w(?:eeks?|ks?)?|d(?:ays?)?)?"
_FILLER = re.compile(r"^'|^(?:age[ds]?|x)[ _:]*|\b(?:of age|olds?)\b")
_UNDER = re.compile(rf"(?:<|under|less than) ?{_AGE}")
_OVER = re.compile(rf"(?:>=|≥) ?{_AGE}|{_AGE} ?(?:\+|_?plus|(?:and|or) (?:over|older|more|above)) ?(?:y(?:ears?)?)?")
_RANGE = re.compile(rf"{_AGE} ?(?:[-_\u2013\u2014]|to) ?{_AGE}|[\[(]{_AGE}, ?{_AGE}[)\]]")
#: An open band as R and Python write an interval.
_TO_INFINITY = re.compile(r"^[\[(]?([^,]+?) ?[-,] ?\+?(?:inf|infinity|∞)[)\]]?$")


class AgeLabel(NamedTuple):
    """The ages that a label names, in years. `high` is None if it gives one age, and `unit` is what it counts in."""

    low: float
    high: float | None
    unit: float
    excludes_high: bool = False


@dataclass(frozen=True)
class Bands:
    """Consecutive bands of age. The `edges` are in years, and the last is infinite if the oldest band is open."""

    edges: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.edges) - 1

    @classmethod
    def labelled(cls, labels: Sequence[str]) -> "Bands | None":
        """Read labels such as "9-11m", "1-4" and "75+". Return None unless they are ages that follow on in order.

        "0-4", "5-9" and "0-5", "5-10" are the same bands. Bare numbers are where bands begin, if the first is 0.
        """
        return cls._labelled(tuple(labels))

    @classmethod
    @functools.lru_cache(64)  # Every change to a scenario asks again.
    def _labelled(cls, labels: tuple[str, ...]) -> "Bands | None":
        read = [each for each in map(read_label, labels) if each is not None]
        if not read or len(read) < len(labels) or (all(each.high is None for each in read) and read[0].low > 0):
            return None
        last_excludes = read[-1].excludes_high
        for band, following in pairwise(read):
            if following.low <= band.low:
                return None
            if band.high is not None:
                gap = following.low - band.high
                if abs(gap) > TIE and (band.excludes_high or abs(gap - band.unit) > TIE):
                    return None
                last_excludes |= abs(gap) <= TIE and not band.excludes_high
        end = math.inf if read[-1].high is None else read[-1].high + read[-1].unit * (not last_excludes)
        return cls((*(each.low for each in read), end))

    @property
    def low(self) -> PerBand:
        return np.array(self.edges[:-1])

    @property
    def widths(self) -> PerBand:
        return np.diff(self.edges)

    @property
    def exact_until(self) -> float:
        """The age up to which the bands are as narrow as the first, and so hold single cohorts."""
        return self.edges[int(np.argmax(self.widths > self.widths[0] + TIE))]

    def labels(self) -> list[str]:
        """Return labels that `labelled` reads back. Each has a unit, so that no spreadsheet takes it for a date."""
        return [describe_ages(low, high) for low, high in pairwise(self.edges)]

    def share_from(self, age: Value | float) -> Value:
        """Return the share of each band that has reached `age`, with people spread evenly within a band."""
        xp, closed = jnp if traced(age) else np, np.isfinite(self.widths)
        younger = (age - self.low) / np.where(closed, self.widths, 1.0)
        # At an edge the derivative is that on its later side, whichever way the age was rounded.
        inside = xp.where((younger > -TIE) & (younger < 1 - TIE), younger, xp.round(xp.clip(younger, 0, 1)))
        rounding = lax.stop_gradient(jnp.minimum(inside, 0)) if traced(age) else np.minimum(inside, 0)
        return xp.where(closed, 1 - (inside - rounding), younger <= TIE)

    def holding(self, other: "Bands") -> np.ndarray:
        """Return the number of the band in which each of the `other` bands begins."""
        return np.searchsorted(self.edges, other.low + TIE) - 1

    def cut_at(self, ages: Sequence[float]) -> "Bands":
        """Return these bands, divided further at those of the `ages` that lie within them."""
        inside = [age for age in ages if self.edges[0] < age < self.edges[-1]]
        return Bands((*sorted({_exact(age) for age in (*self.edges[:-1], *inside)}), self.edges[-1]))


def read_label(label: str) -> AgeLabel | None:
    """Read the label of one band, or return None if it is no age."""
    text = " ".join(_FILLER.sub("", str(label).strip().casefold()).split())
    text = _TO_INFINITY.sub(r"\1+", text)
    for pattern in (_RANGE, _UNDER, _OVER, re.compile(_AGE)):
        if match := pattern.fullmatch(text):
            parts = [pair for pair in zip(match.groups()[::2], match.groups()[1::2], strict=True) if pair[0]]
            unit = _YEARS_IN[(parts[-1][1] or "y")[0]]
            ages = [_exact(float(number) * (_YEARS_IN[own[0]] if own else unit)) for number, own in parts]
            if pattern is _UNDER:
                return AgeLabel(0.0, ages[0], unit, True)
            high = ages[1] if pattern is _RANGE else math.inf if pattern is _OVER else None
            is_half_open = text[0] + text[-1] in ("[)", "(]")
            return AgeLabel(ages[0], high, unit, is_half_open) if high is None or high >= ages[0] else None
    return None


def ages_in(label: str) -> tuple[float, float] | None:
    """Return the ages from and until which a label goes, in completed units. One number needs its unit, as in 3y."""
    if (read := read_label(label)) is None or (read.high is None and label.strip()[-1].isdigit()):
        return None
    return read.low, _exact_end(read)


def _exact_end(label: AgeLabel) -> float:
    end = (label.low if label.high is None else label.high) + (0 if label.excludes_high else label.unit)
    return end if end == math.inf else _exact(end)


def describe_ages(low: float, high: float) -> str:
    """Write the ages from `low` until `high` as a label, which counts completed months or years."""
    whole_years = all(abs(age - round(age)) < TIE for age in (low, high) if age < math.inf)
    per_year, unit = (1, "y") if whole_years else (12, "m")
    first, end = low * per_year, high * per_year
    if high == math.inf:
        return f"{first:.9g}{unit}+"
    if abs(first - round(first)) + abs(end - round(end)) > 1e-6:
        return f"[{first:.9g}m,{end:.9g}m)"
    return f"{first:.0f}{unit}" if round(end - first) == 1 else f"{first:.0f}-{end - 1:.0f}{unit}"


def _exact(age: float) -> float:
    """Undo the rounding of an age such as a third of a month, so that two spellings of it are one number."""
    simple = float(Fraction(age).limit_denominator(2 * DAYS_PER_YEAR))
    return simple if abs(simple - age) < 1e-8 * max(age, 1) else age
