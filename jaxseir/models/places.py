"""A country's places, and where their residents spend their time.

The residents of place i are away for the share a[i] of their time, of which the share q[i, j] is spent in place j. The
shares a are a parameter, which can be swept and fitted. The matrix q belongs to the model, so that all the runs of a
batch share one copy of it.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.arrays import Value
from jaxseir.errors import InputError, suggest

#: The name of the parameter for the share of their time that residents spend in other places.
AWAY = "places.mixing.away"
#: The fields of a schedule that set the times of its jumps, which all places share.
SHARED_FIELDS = ("period", "holidays", "start", "end")
#: A product with the whole matrix is the quicker if more than this share of all pairs of places are linked.
_DENSE = 0.02
#: An error lists so many of the names that it could not match.
_LISTED = 12

ByPlace = Float[Array, "place column"]


class Links(NamedTuple):
    """The entries of q that are not 0, in order of their origin. The shares of each origin add up to 1."""

    origin: Int[np.ndarray, " link"]
    destination: Int[np.ndarray, " link"]
    share: Float[np.ndarray, " link"]

    @classmethod
    def weighted(cls, origin: np.ndarray, destination: np.ndarray, weight: np.ndarray, count: int) -> "Links":
        """Share out time away in proportion to some weights. Whoever has nowhere to go stays at home."""
        kept = (weight > 0) & (origin != destination)
        alone = np.setdiff1d(np.arange(count), origin[kept])
        origin, destination = np.append(origin[kept], alone), np.append(destination[kept], alone)
        weight, order = np.append(weight[kept], np.ones(len(alone))), np.lexsort((destination, origin))
        return cls(origin[order], destination[order], (weight / np.bincount(origin, weight)[origin])[order])


@dataclass(frozen=True, init=False, repr=False)
class Places:
    """The places of a scenario. Only their digest is compared, since a compiled call does that every time.

    Attributes:
        names: The name of each, in the order of every array over places.
        coordinates: The latitude and longitude of each in degrees, if they are known.
        links: Where the residents go while they are away.
        keys: What a saved scenario holds under `[places]`, besides the names and the coordinates.
        outlines: For a map, the rings of each place as JSON, if they are known.
    """

    digest: str

    def __init__(
        self,
        names: Sequence[str],
        links: Links,
        coordinates: Float[np.ndarray, "place 2"] | None = None,
        keys: Mapping[str, Any] | None = None,
        outlines: str = "",
    ) -> None:
        described = repr((tuple(names), None if coordinates is None else coordinates.tolist(), outlines))
        digest = hashlib.sha256(b"".join([described.encode(), *(part.tobytes() for part in links)])).hexdigest()
        matrix = None
        if len(links.share) > _DENSE * len(names) ** 2:
            matrix = np.zeros((len(names),) * 2)
            matrix[links.origin, links.destination] = links.share
        vars(self).update(digest=digest, _names=tuple(names), _links=links, _matrix=matrix)
        vars(self).update(_coordinates=coordinates, _keys=dict(keys or {}), _outlines=outlines)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<{len(self):,} places>"

    @property
    def names(self) -> tuple[str, ...]:
        return vars(self)["_names"]

    @property
    def coordinates(self) -> Float[np.ndarray, "place 2"] | None:
        return vars(self)["_coordinates"]

    @property
    def links(self) -> Links:
        return vars(self)["_links"]

    @property
    def keys(self) -> dict[str, Any]:
        return vars(self)["_keys"]

    @property
    def outlines(self) -> str:
        return vars(self)["_outlines"]

    def number(self, name: object, where: str) -> int:
        """Return the position of one place."""
        return numbers_of([str(name)], self.names, where)[0]

    def present(self, residents: ByPlace, away: Value) -> ByPlace:
        """Return the people who are in each place at any one time."""
        travelling = jnp.reshape(away, (-1, 1)) * residents
        return residents - travelling + self._times(travelling, transposed=True)

    def experienced(self, force: ByPlace, away: Value) -> ByPlace:
        """Return the mean of a force in each place, over the time that the residents of each spend there."""
        away = jnp.reshape(away, (-1, 1))
        return (1 - away) * force + away * self._times(force, transposed=False)

    def _times(self, columns: ByPlace, *, transposed: bool) -> ByPlace:
        if (matrix := vars(self)["_matrix"]) is not None:
            return jnp.matmul(matrix.T if transposed else matrix, columns)
        origin, destination, share = self.links
        source, target = (origin, destination) if transposed else (destination, origin)
        return jax.ops.segment_sum(share[:, None] * columns[source], target, len(self))


def numbers_of(given: Iterable[str], names: Sequence[str], where: str) -> list[int]:
    """Return the position of each given name. Refuse those that are no place's, each with the nearest that is."""
    position, given = {name: number for number, name in enumerate(names)}, list(given)
    if unknown := [name for name in dict.fromkeys(given) if name not in position]:
        unused = [name for name in names if name not in set(given)] or names
        listed = "; ".join(f"{name!r}{_nearest(name, unused)}" for name in unknown[:_LISTED])
        more = f"; and {len(unknown) - _LISTED:,} more" if len(unknown) > _LISTED else ""
        raise InputError(
            f"{where} names {len(unknown):,} place(s) that the scenario does not have: {listed}{more}. Spell each as "
            f"the file of places does, which begins {', '.join(map(repr, names[:3]))}."
        )
    return [position[name] for name in given]


def _nearest(name: str, known: Sequence[str]) -> str:
    remedy = suggest(name, known)
    return f" (nearest: {remedy.removeprefix('Did you mean ')[:-1]})" if remedy.startswith("Did") else ""
