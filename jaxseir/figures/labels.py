"""The labels of a result's axes: plain words, then the unit, and then the name that a scenario file uses."""

from collections.abc import Iterable

from xarray import Dataset

from jaxseir.analyses.glossary import Glossary
from jaxseir.system.labels import OWN_UNITS
from jaxseir.units import TIE
from jaxseir.words import capitalised

_UNITS = {"year": "years", "fraction": "as a fraction", OWN_UNITS: "in its own units"}

CYCLE_TIME = "Time in the cycle of seasons and vaccination, years"
SHARE_SUSCEPTIBLE = "Share of people susceptible, s(t)"
OUTBREAK_CHANCE = "Chance that one case starts an outbreak"
R_T = "R(t): further cases from one case, at each time"
Z_T = "z(t): R(t) averaged over the recent past"
#: What each threshold is, in few enough words for a legend.
THRESHOLDS = {
    "r0": "reproduction number r0",
    "r0_sup": "peak reproduction number r0_sup",
    "outbreak_probability": "mean chance of an outbreak",
}


def composed(words: str, units: str, name: str = "") -> str:
    """Join the parts of a label. The name is left out where the words already end with it."""
    text = capitalised(words) + (f", {_UNITS.get(units, units)}" if units else "")
    return text if not name or words.split()[-1:] == [name] != [words] else f"{text} ({name})"


def path_words(result: Dataset, path: str) -> str:
    """Say what a PATH or a schedule of a result is. Results of earlier releases do not record that themselves."""
    return str(result[path].attrs.get("long_name") or Glossary.stored(result.attrs).path(path))


def path_label(result: Dataset, path: str) -> str:
    """Label a PATH or a schedule, as in "Time between pulses, years (pulse.period)"."""
    return composed(path_words(result, path), result[path].attrs.get("units", ""), path)


def series_words(result: Dataset, name: str) -> str:
    """Say who is in a compartment, or in the one whose logarithm is named. The answer may be empty."""
    return str(result[name].attrs.get("long_name") or Glossary.stored(result.attrs).compartment(_unlogged(name)))


def series_label(result: Dataset, name: str, when: str = "") -> str:
    """Label a compartment, its logarithm, a flow or an output. `when` says at which times it is read."""
    attrs, plain = result[name].attrs, _unlogged(name)
    units = attrs.get("units", "").removeprefix("log10 ")
    units = ", ".join(filter(None, [_UNITS.get(units, units), when, ("log scale" if is_log10(name) else "")]))
    if attrs.get("role") in ("flow", "output"):
        return composed(name.replace("_", " ") if "_" in name else f"{attrs['role']} {name}", units, name)
    return composed(series_words(result, name) or f"compartment {plain}", units, plain)


def is_yearly(result: Dataset) -> bool:
    """Return whether a result records that its forcing period is one year throughout."""
    return "forcing_period" in result and bool((abs(result["forcing_period"] - 1) < TIE).all())


def is_log10(name: str) -> bool:
    """Return whether a variable holds logarithms."""
    return name.startswith("log10_")


def _unlogged(name: str) -> str:
    return name.removeprefix("log10_")


def shortened(text: object, most: int = 48) -> str:
    """Return a user's label on one line, without its middle if it is too long. Labels often differ at the end."""
    words, tail = " ".join(str(text).split()), (most - 1) // 3
    return words if len(words) <= most else f"{words[: most - 1 - tail]}\N{HORIZONTAL ELLIPSIS}{words[-tail:]}"


def told_apart(texts: Iterable[object], most: int) -> list[str]:
    """Shorten some labels, and number them if any would otherwise become alike."""
    names = [shortened(text, most) for text in texts]
    return names if len(set(names)) == len(names) else [f"{i}. {name}" for i, name in enumerate(names, 1)]
