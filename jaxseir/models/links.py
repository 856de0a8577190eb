"""Between which compartments of a vector field individuals move, as its Jacobian shows at generic values.

A move takes from one compartment what it gives to another. If its rate is linear, as recovery's is, it is an entry of
the Jacobian that does not depend on the state, and that the loss on the diagonal covers whatever the parameters are.
Shedding into water fails that test, since the shedder loses nothing. If its rate is not linear, as infection's is not,
the parts of the two rows that change with the state cancel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

#: The source and the target of something that moves individuals.
Link = tuple[str, str]
Slopes = Float[np.ndarray, "trial_and_state row column"]

_ROUNDING = 1e-9


class Jacobians(NamedTuple):
    """The Jacobians of a field and of its new infections, at two states for each of some sets of parameters.

    `alone` is the field's Jacobian for each set where the infected have nobody to infect.
    """

    names: tuple[str, ...]
    infected: tuple[str, ...]
    unread: tuple[str, ...]
    apart: tuple[str, ...]
    whole: Slopes
    of_new: Slopes
    alone: Slopes

    def may_join(self, a: str, b: str) -> bool:
        return a != b and (a in self.apart) == (b in self.apart)


def infection_sources(found: Jacobians, entries: list[str]) -> dict[str, str | None]:
    """Return an uninfected compartment from which the new infections into each entry come, if there is one."""
    exchanges = _exchanges(found)
    return {entry: next((a for a, b in exchanges if b == entry and a not in found.infected), None) for entry in entries}


def moves(found: Jacobians, entries: list[str]) -> tuple[Link, ...]:
    """Return the pairs between which individuals move, other than by infection into the `entries`."""
    names, infected = found.names, found.infected
    links = _linear_moves(found)
    # These only join a population, so each leads away from the infected, where it cannot be taken for an infection.
    links += [(b, a) for a, b in _exchanges(found) if a not in infected and (b in infected or a < b)]
    people = [name for name in names if name not in (*found.apart, *found.unread)]
    if not any(a in infected and b not in infected for a, b in links):  # The field is too tangled to tell.
        links += [(a, b) for a in people for b in people if b not in infected and a != b]
    # Whatever else leads back into an entry decides whether r0 has bounds.
    feeds = np.abs(found.whole - found.of_new) > _ROUNDING * np.abs(found.whole)
    joined = {name for link in links for name in link}
    for entry in entries:
        back = (a for a in infected if feeds[:, names.index(entry), names.index(a)].any())
        links += [(a, entry) for a in back if found.may_join(a, entry) and a in joined]
    return tuple(dict.fromkeys(links))


def _linear_moves(found: Jacobians) -> list[Link]:
    names, slopes, links = found.names, found.whole - found.of_new, []
    first, second = slopes[::2], slopes[1::2]
    is_linear = np.all(np.abs(first - second) <= _ROUNDING * np.abs(first), axis=0) & np.all(first > 0, axis=0)
    for j, source in enumerate(names):
        loss = -(found.alone if source in found.infected else first)[:, j, j]
        # The largest flows claim the loss first, and a count of a flow never goes before the flow itself.
        for i in sorted(
            np.flatnonzero(is_linear[:, j]), key=lambda i: (names[i] in found.unread, -first[:, i, j].sum())
        ):
            is_infection = names[i] in found.infected and source not in found.infected
            if (
                found.may_join(source, names[i])
                and not is_infection
                and np.all(first[:, i, j] <= loss * (1 + _ROUNDING))
            ):
                links.append((source, names[i]))
                loss = loss - first[:, i, j]
    return links


def _exchanges(found: Jacobians) -> list[Link]:
    """Return each pair, in both orders, whose rows belong to a set in which the terms that are not linear cancel."""
    bends = (found.whole[::2] - found.whole[1::2]).swapaxes(0, 1).reshape(len(found.names), -1)
    bends = np.nan_to_num(bends, posinf=0, neginf=0)
    sizes = np.linalg.norm(bends, axis=1)
    is_bent: Bool[np.ndarray, " row"] = sizes > _ROUNDING * np.linalg.norm(np.nan_to_num(found.whole), axis=(0, 2))
    rows = np.flatnonzero(is_bent & ~np.isin(found.names, found.unread))
    if len(rows) < 2:
        return []
    left, values, _ = np.linalg.svd(bends[rows] / sizes[rows, None], full_matrices=False)
    cancelling = left[:, values < 1e-7]
    # Rows that cancel have weights of one sign. Weights of opposite signs would be two copies of a term.
    together = np.argwhere(cancelling @ cancelling.T > 1e-6)
    pairs = ((found.names[rows[i]], found.names[rows[j]]) for i, j in together)
    return [(a, b) for a, b in pairs if found.may_join(a, b)]
