"""`places.mixing` in a scenario file: a gravity model or a file of trips, as where residents spend their time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.errors import InputError, check_keys, within
from jaxseir.io.table_keys import warn_of
from jaxseir.models.places import Links
from jaxseir.readers.cases import CaseOptions
from jaxseir.readers.places import Trips, read_trips
from jaxseir.schedules import Given
from jaxseir.units import known_quantity, scalar, whole

_KEY = "places.mixing"
#: The most links, which are all the pairs of 3,000 places.
MAX_LINKS = 9_000_000
#: A saved scenario holds up to so many links itself, and otherwise names their file.
_MOST_SAVED = 50_000
#: Shares of time add up to 1 within this, which allows for their rounding.
_ROUNDED = 0.02

PerPlace = Float[np.ndarray, " place"]


class Mixing(NamedTuple):
    """Where residents go, the share of their time for which they are `away`, and the `keys` that say so again."""

    links: Links
    away: np.ndarray
    keys: dict[str, Given]


def read_mixing(
    keys: Given, names: Sequence[str], coordinates: np.ndarray | None, people: PerPlace, folder: Path
) -> Mixing:
    """Read the keys, for places that have these `names` and so many `people`. Without any, nobody travels."""
    if keys is None:
        nowhere = np.zeros(0, int)
        if len(names) > 1:
            warn_of(_KEY, ['it is missing, so nobody travels. Give a file or a gravity model, or { kind = "none" }.'])
        return Mixing(Links.weighted(nowhere, nowhere, np.zeros(0), len(names)), np.zeros(()), {"kind": "none"})
    keys = {"file": keys} if isinstance(keys, str) else keys
    if not isinstance(keys, Mapping) or keys.get("kind") not in (None, "gravity", "none"):
        raise InputError(
            f'{_KEY} = {keys!r:.200}. Give {{ file = "..." }}, or a table with kind = "gravity" or "none".'
        )
    away = known_quantity(keys["away"], "fraction", f"{_KEY}.away") if "away" in keys else None
    if keys.get("kind") == "gravity":
        return _gravity(keys, away, names, coordinates, people)
    if keys.get("kind") == "none":
        check_keys(_KEY, keys, ["kind", "away"])
        trips = Trips(np.zeros(0, int), np.zeros(0, int), np.zeros(0), [])
    else:
        trips = _trips(keys, names, folder)
    links = Links.weighted(*trips[:3], len(names))
    away = _time_away(keys, trips, names, people) if away is None else away
    if len(links.share) > _MOST_SAVED and "file" in keys:
        return Mixing(links, away, {**keys, "file": str((folder / keys["file"]).resolve())})
    listed = {key: part.tolist() for key, part in zip(("origins", "destinations", "counts"), links, strict=True)}
    return Mixing(links, away, listed)


def _gravity(
    keys: Mapping[str, Given],
    away: np.ndarray | None,
    names: Sequence[str],
    coordinates: np.ndarray | None,
    people: PerPlace,
) -> Mixing:
    check_keys(_KEY, keys, ["kind", "away", "distance_power", "nearest", "sizes"])
    if away is None or "distance_power" not in keys:
        raise InputError(
            f"{_KEY} is a gravity model, which needs away and distance_power, such as 0.05 and 2. Add them."
        )
    if coordinates is None:
        raise InputError(f"{_KEY} is a gravity model, which needs the columns latitude and longitude. Add them.")
    power, count = scalar(keys["distance_power"], "number", f"{_KEY}.distance_power"), len(names)
    sizes = known_quantity(keys.get("sizes", people), "people", f"{_KEY}.sizes")
    nearest = min(whole(keys.get("nearest", count), f"{_KEY}.nearest", 1, 10**6), count - 1)
    if sizes.shape != (count,) or power > 20:
        raise InputError(f"{_KEY} needs a distance_power up to 20, and any sizes must be one for each place. Mend it.")
    if count * nearest > MAX_LINKS:
        raise InputError(
            f"{_KEY} links {count * nearest:,} pairs of places, past the limit of {MAX_LINKS:,}. Keep only the "
            "nearest to each, as with nearest = 20."
        )
    latitude, longitude = np.radians(coordinates).T
    points = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1)
    if nearest < count - 1:
        from scipy.spatial import KDTree

        destination = np.asarray(KDTree(points).query(points, nearest + 1)[1])
    else:
        destination = np.tile(np.arange(count), (count, 1))
    origin = np.broadcast_to(np.arange(count)[:, None], destination.shape)
    origin, destination = origin[origin != destination], destination[origin != destination]
    chord = np.sqrt(sum((axis[origin] - axis[destination]) ** 2 for axis in points.T))
    for link in np.flatnonzero(chord < 1e-9)[: int(power > 0)]:
        raise InputError(
            f"{names[origin[link]]!r} and {names[destination[link]]!r} have the same coordinates, so gravity between "
            "them is infinite. Correct them, or make them one place."
        )
    weight = sizes[destination] / (2 * np.arcsin(np.minimum(chord / 2, 1))) ** power
    return Mixing(Links.weighted(origin, destination, weight, count), away, {**keys, "sizes": sizes.tolist()})


def _trips(keys: Mapping[str, Given], names: Sequence[str], folder: Path) -> Trips:
    listed = ["origins", "destinations", "counts"]
    check_keys(_KEY, keys, ["file", "values", "away", "stay", "transpose", *listed, *CaseOptions.of_any_table()])
    if not isinstance(keys.get("transpose", False), bool) or {"away", "stay"} <= set(keys):
        raise InputError(
            f"{_KEY}.transpose must be true or false, and only one of away and stay can be given. Mend it."
        )
    if isinstance(keys.get("file"), str):
        with within(_KEY):
            options = CaseOptions.checked({key: keys[key] for key in CaseOptions.of_any_table() if key in keys})
            trips = read_trips(folder / keys["file"], options, names)
        warn_of(_KEY, dict.fromkeys(trips.doubts))
    elif "values" in keys:
        values = known_quantity(keys["values"], "number", f"{_KEY}.values")
        if values.shape != (len(names),) * 2:
            raise InputError(f"{_KEY}.values has the shape {values.shape}. Give a row and a column for each place.")
        origin, destination = np.nonzero(values)
        trips = Trips(origin, destination, values[origin, destination], [])
    elif set(listed) <= set(keys):
        parts = [known_quantity(keys[key], "number", f"{_KEY}.{key}").ravel() for key in listed]
        if len(set(map(len, parts))) > 1 or not np.isin(parts[:2], np.arange(len(names))).all():
            raise InputError(f"{_KEY} needs as many origins and destinations as counts, each the number of a place.")
        trips = Trips(parts[0].astype(int), parts[1].astype(int), parts[2], [])
    else:
        raise InputError(f'{_KEY} needs file = "...", values = [[...], ...] or kind = "gravity". Give one.')
    return trips._replace(origin=trips.destination, destination=trips.origin) if keys.get("transpose") else trips


def _time_away(keys: Mapping[str, Given], trips: Trips, names: Sequence[str], people: PerPlace) -> np.ndarray:
    """Work out for how much of their time the residents of each place are away, from what the counts seem to be."""
    origin, destination, count, _ = trips
    leaving, total = (np.bincount(origin, each, len(names)) for each in (count * (origin != destination), count))
    if not leaving.any():
        return np.zeros(())
    are_shares = count.max() <= 1
    if "stay" in keys:
        away = leaving * scalar(keys["stay"], "time", f"{_KEY}.stay") / people
    elif np.any(total > leaving):  # Those who stay at home are listed too.
        if are_shares and abs(total[worst := int(np.abs(total - 1).argmax())] - 1) > _ROUNDED:
            is_turned = np.abs(np.bincount(destination, count, len(names)) - 1).max() <= _ROUNDED
            remedy = "Its columns do: set `transpose`." if is_turned else "Correct it, or set `away`."
            raise InputError(
                f"{_KEY}: the shares of {names[worst]!r} add up to {total[worst]:.4g}, and not to 1. {remedy}"
            )
        for number in np.flatnonzero((total == leaving) & (leaving > 0))[:1]:
            doubt = (
                f"nobody from {names[number]!r} stays at home, as some from other places do. List them, or set `away`."
            )
            warn_of(_KEY, [doubt])
        away = leaving / np.where(total > 0, total, 1)
    elif are_shares:
        away = leaving
    else:
        away = leaving / people
        doubt = (
            f"each count was taken for the people who are there at any one time, so {leaving.sum() / people.sum():.2%} "
            "are away. If they are trips in a year, set `stay` to the length of one. Otherwise set `away`."
        )
        warn_of(_KEY, [doubt] if away.max() <= 1 else [])
    if away[worst := int(away.argmax())] > 1 + 1e-12:
        raise InputError(
            f"{_KEY}: the trips would keep the people of {names[worst]!r} away for {away[worst]:.0%} of their time. If "
            'they are trips in a year, set `stay` to the length of one, such as "2 days". Otherwise set `away`.'
        )
    return np.minimum(away, 1)
