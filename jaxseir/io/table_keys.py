"""A `table` in a scenario file: its keys, and the units of what its file holds."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.arrays import Value
from jaxseir.dates import undated
from jaxseir.errors import InputError, check_keys, warn, within
from jaxseir.schedules import Given
from jaxseir.units import Unit, quantity, scalar

if TYPE_CHECKING:
    from jaxseir.readers.tables import TextTable

_OWN_KEYS = ("kind", "file", "per", "counts", "scale", "interpolation", "lag", "at_most", "by")
_COUNTS = ("per row", "per year")
#: A share that reaches this was written in percent.
_SURELY_PERCENT = 3
_NAMES_A_SCALE = re.compile(r"%|per ?cent|per (?:1[ ,.]?0+[ ,.0]*\b|thousand|million)", re.IGNORECASE)


def table_fields(
    name: str, keys: Mapping[str, Given], unit: Unit, folder: Path, places: Sequence[str] = ()
) -> dict[str, Given]:
    """Return the fields of the `Table` that these keys describe, for a parameter of this `unit`."""
    fields = {key: value for key, value in keys.items() if key != "lag"}
    if "times" not in keys:
        fields = {key: keys[key] for key in ("kind", "scale", "interpolation") if key in keys}
        read = functools.partial(_by_place, places) if "by" in keys else _from_file
        fields["times"], fields["values"] = read(name, keys, unit, folder)
    elif "values" in keys:
        warn_of(name, too_fast_for(name, keys, quantity(keys["values"], "number", f"{name}.values")))
    if "lag" in keys:
        fields["times"] = quantity(undated(fields["times"]), "time", f"{name}.times") + scalar(
            keys["lag"], "time", f"{name}.lag"
        )
    return fields


def before_scale(values: np.ndarray, scale: float, *, in_percent: bool) -> np.ndarray:
    """Undo the reading of percentages as shares, where a `scale` is plainly meant to do the same."""
    return np.round(100 * values, 12) if in_percent and scale < 0.1 else values


def warn_of(name: str, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warn(f"{name}: {doubt}")


def parts_by_place(
    name: str, keys: Mapping[str, Given], folder: Path, places: Sequence[str], *, every: bool
) -> "dict[int, TextTable]":
    """Return the rows of each place in the file that some keys name. Their key `by` names its column of places."""
    from jaxseir.readers.cases import CaseOptions
    from jaxseir.readers.places import by_place

    if not (places and isinstance(keys["by"], str) and isinstance(keys.get("file"), str)):
        raise InputError(f"{name}.by names the column of places in {name}.file. Give both as text, and [places].")
    with within(name):
        options = CaseOptions.checked({key: keys[key] for key in CaseOptions.of_any_table() if key in keys})
        return by_place(folder / keys["file"], options, keys["by"], places, every=every)


def _by_place(
    places: Sequence[str], name: str, keys: Mapping[str, Given], unit: Unit, folder: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Read a series for each place. They are joined at all their times. Each has its first value until it begins."""
    parts = parts_by_place(name, keys, folder, places, every=True)
    each = [_from_file(name, keys, unit, folder, part) for part in parts.values()]
    times = np.unique(np.concatenate([own for own, _ in each]))
    if late := [place for place, (own, _) in zip(places, each, strict=True) if own[0] > times[0]]:
        warn_of(
            name, [f"{len(late)} place(s), such as {late[0]!r}, begin after {times[0]:g}. Their first value was held."]
        )
    if keys.get("interpolation") == "linear":
        return times, np.stack([np.interp(times, *series) for series in each], axis=1)
    return times, np.stack(
        [values[np.maximum(own.searchsorted(times, "right") - 1, 0)] for own, values in each], axis=1
    )


def _from_file(
    name: str, keys: Mapping[str, Given], unit: Unit, folder: Path, part: "TextTable | None" = None
) -> tuple[np.ndarray, np.ndarray]:
    from jaxseir.readers.cases import CaseOptions
    from jaxseir.readers.covariates import read_covariate

    check_keys(name, keys, [*_OWN_KEYS, *CaseOptions.model_fields])
    counts, per = keys.get("counts"), keys.get("per")
    if not isinstance(keys.get("file"), str):
        raise InputError(f'{name}.file is missing or not text. A table needs file = "...", or times and values.')
    if not isinstance(per, str | None):
        raise InputError(f"{name}.per = {per!r} must name a column. To divide by a number, use {name}.scale.")
    if counts not in (None, *_COUNTS):
        raise InputError(f'{name}.counts = {counts!r}. Give "per row" or "per year".')
    if counts == "per row" and unit == "fraction":
        raise InputError(f"{name} is a fraction, which the length of a row does not change. Remove {name}.counts.")
    with within(name):
        options = CaseOptions.checked({key: value for key, value in keys.items() if key not in _OWN_KEYS})
        found = read_covariate(part or folder / keys["file"], options, per, per_row=counts == "per row")

    scale, doubts = scale_of(name, keys), list(found.doubts)
    values = before_scale(found.values, scale, in_percent=found.in_percent)
    each_year = values / found.lengths
    values = each_year if counts == "per row" else values
    if "at_most" in keys:
        values = np.minimum(values, scalar(keys["at_most"], "number", f"{name}.at_most") / max(scale, 1e-300))
    if unit == "fraction" and 1 + 1e-12 < scale * values.max() < _SURELY_PERCENT:
        raise InputError(
            f"{name} is a share, but {keys['file']} gives {scale * values.max():.4g}, which is above 100%, for "
            f"{found.labels[values.argmax()]}. Coverage is reported so where the population was underestimated. Set "
            "`at_most` to 1 or less, to cut such values down."
        )
    if counts == "per row":
        doubts += found.doubts_about_lengths
    elif counts is None and unit == "rate" and len(values) > 1 and abs(np.median(found.lengths) - 1) > 0.02:
        doubts.append(
            f"the rows of {keys['file']} are about {365 * np.median(found.lengths):,.0f} days apart, and each "
            f"was taken as a rate for a year: {_span(scale * values)} a year. If each counts only its row, the rate "
            f'is {_span(scale * each_year)} a year. Set `counts` to "per year" or "per row".'
        )
    if too_fast := too_fast_for(name, keys, values):
        doubts += too_fast
    elif (
        "scale" not in keys
        and per is None
        and not found.in_percent
        and (said := _NAMES_A_SCALE.search(found.description))
    ):
        doubts.append(f"{keys['file']} says {said[0].strip()!r}, but its values were taken as they stand. Set `scale`.")
    warn_of(name, doubts)
    return found.times, values


def scale_of(name: str, keys: Mapping[str, Given]) -> float:
    return float(np.max(quantity(keys.get("scale", 1), "number", f"{name}.scale"), initial=0))


def too_fast_for(name: str, keys: Mapping[str, Given], values: Value) -> list[str]:
    """Doubt a rate of birth or death that looks like one for each 1,000 people, or like a count."""
    highest = scale_of(name, keys) * np.max(values, initial=0)
    if not re.search("birth|death", name) or highest <= 1 or keys.get("scale") == 1:
        return []
    count = ", or `per` to the column of the population for a count" if "file" in keys else ""
    return [
        f"it reaches {highest:.4g} a year for each individual. Set `scale` to 0.001 for a rate per 1,000{count}. "
        "Set `scale` to 1 if it is right."
    ]


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (values.min(), values.max())))
