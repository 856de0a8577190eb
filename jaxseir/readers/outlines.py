"""The outlines of places, from a GeoJSON file. They are only ever drawn."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxseir.errors import InputError, warn
from jaxseir.readers.places import matched
from jaxseir.readers.text import fold, printable, read_text

MAX_BYTES = 100_000_000
#: The outlines are kept on a grid of so many points along the country's longer side, which is finer than a figure's.
_RESOLUTION = 1500


def read_outlines(path: Path, names: Sequence[str]) -> str:
    """Return as JSON a list of rings for each place. A feature is known by the property that holds most names."""
    try:
        document = json.loads(read_text(path, limit=MAX_BYTES))
        features = [each for each in document["features"] if each.get("geometry")]
        labels = [{"id": each.get("id"), **(each.get("properties") or {})} for each in features]
        rings = [_rings(each["geometry"]) for each in features]
        points = np.vstack([ring for own in rings for ring in own])
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not a GeoJSON FeatureCollection of polygons. Export it as one.") from None
    if not np.all(np.abs(points) <= [360, 90]):
        raise InputError(f"{path} has coordinates that are not degrees. Export it in WGS 84, as GeoJSON requires.")
    known, keys = set(map(fold, names)), dict.fromkeys(key for own in labels for key in own)
    key = max(keys, key=lambda key: len(known.intersection(fold(str(own.get(key))) for own in labels)))
    given = [printable(" ".join(str(own.get(key)).split())) for own in labels]
    if known - set(map(fold, given)):  # If every place is drawn, the other features are only its neighbours.
        matched(given, names, f"{path}, by its property {key!r},")
    found: list[list[Any]] = [[] for _ in names]
    step = np.ptp(points, axis=0).max() / _RESOLUTION + 1e-9
    mine = [i for i, name in enumerate(given) if fold(name) in known]
    for feature, number in zip(mine, matched([given[i] for i in mine], names, str(path)), strict=True):
        for ring in (np.round(ring / step) * step for ring in rings[feature]):
            moved = np.append(True, np.diff(ring, axis=0).any(axis=1))
            found[number].append(ring[moved].round(5).tolist())
    if absent := [name for name, own in zip(names, found, strict=True) if not own]:
        warn(f"{path} has no outline for {len(absent)} place(s), such as {absent[0]!r}, so maps leave them out.")
    return json.dumps(found, separators=(",", ":"))


def _rings(geometry: dict[str, Any]) -> list[np.ndarray]:
    """Return the outer ring of each polygon, as longitude and latitude."""
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    polygons = {"Polygon": [geometry["coordinates"]], "MultiPolygon": geometry["coordinates"]}.get(geometry["type"], [])
    return [np.array([point[:2] for point in polygon[0]], float).reshape(-1, 2) for polygon in polygons]
