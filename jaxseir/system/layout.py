"""Where each compartment lies in a flat state, and which rows belong together.

Sums and masks here work on whole compartments at a time, so a trace does not grow with the number of groups.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxseir.arrays import ArrayT, RowMask, Value, along_rows
from jaxseir.errors import InputError
from jaxseir.models.fingerprint import lasting_fingerprint
from jaxseir.models.model import Model
from jaxseir.models.populations import Population
from jaxseir.models.structure import Names, Structure, structure
from jaxseir.models.transfers import Transfer

#: A compartment's error is relative to its own size, but to no less than this share of those beside it.
ERROR_FLOOR = 1e-6
#: This keeps a quotient finite where everything is 0.
TINY = 1e-290
#: Past so many rows, a model with places is solved by products with vectors alone.
MOST_DENSE_ROWS = 400


class Totals(NamedTuple):
    """The size of each population, as masks over the rows of a state.

    Attributes:
        counted: The rows that add up to each total.
        scaled: The rows that grow when that total does, with all its fractions unchanged.
        free: Whether the model leaves that total free for any values of its parameters. Any other total may still
            be conserved for the values at hand.
    """

    counted: Bool[np.ndarray, "total row"]
    scaled: Bool[np.ndarray, "total row"]
    free: Bool[np.ndarray, " total"]

    def within(self, rows: RowMask) -> "Totals":
        """Return the masks for a state that holds only these rows."""
        return Totals(self.counted[:, rows], self.scaled[:, rows], self.free)


@dataclass(frozen=True)
class Layout:
    """The compartments lie end to end along the first axis of a state. Any further axes belong to a batch."""

    model: Model
    shape: tuple[int, ...]
    transfers: tuple[Transfer, ...] = ()

    @cached_property
    def structure(self) -> Structure:
        links = dict.fromkeys((each.source, str(each.target)) for each in self.transfers if each.action == "move")
        return structure(self.model, self.shape, tuple(links))

    def model_fingerprint(self) -> str | None:
        """Return what stands for the model in the key of a kept program."""
        return lasting_fingerprint(self.model, self.shape)

    @property
    def groups(self) -> int:
        """The number of rows in one compartment."""
        return math.prod(self.shape)

    @property
    def places(self) -> int:
        """The number of places, each of which has as many rows in a compartment. It is 1 in a model without any."""
        return len(self.model.placed.places) if self.model.placed else 1

    @property
    def is_large(self) -> bool:
        """Whether it has places, and too many rows for a matrix between all of them."""
        return self.model.placed is not None and self.size > MOST_DENSE_ROWS

    @property
    def has_period_matrix(self) -> bool:
        """Whether the Jacobian of a period map can be formed, as it cannot with a delay or with many places."""
        return self.model.memory.is_empty and not self.is_large

    def check_is_small(self, work: str, remedy: str) -> None:
        """Refuse some `work` that needs a matrix between all the rows, if they are too many."""
        if self.is_large:
            raise InputError(
                f"{work} needs a matrix between all compartments of all places. These have {self.size:,}, past the "
                f"limit of {MOST_DENSE_ROWS}. {remedy}"
            )

    def over_each_place(self, block: ArrayT) -> ArrayT:
        """Give each row of a compartment the total of its place. Without places that is one number for each lane."""
        if self.model.placed is None:
            return block.sum(axis=0) if self.shape else block
        totals = block.reshape(self.places, -1, *block.shape[1:]).sum(axis=1)
        return totals.repeat(self.groups // self.places, axis=0)

    def places_as_lanes(self, y: ArrayT) -> ArrayT:
        """Turn the rows of some compartments into those of one place, with a copy of the lanes for each place."""
        blocks = y.reshape(-1, self.places, self.groups // self.places, y.shape[1])
        return blocks.swapaxes(1, 2).reshape(-1, self.places * y.shape[1])

    def places_as_rows(self, y: ArrayT) -> ArrayT:
        """Undo `places_as_lanes`."""
        width = y.shape[1] // self.places
        return y.reshape(-1, self.groups // self.places, self.places, width).swapaxes(1, 2).reshape(-1, width)

    @property
    def size(self) -> int:
        """The number of rows in a state."""
        return len(self.model.compartments) * self.groups

    @property
    def infected_names(self) -> Names:
        """The infected compartments, in the order of the state."""
        return tuple(name for name in self.model.compartments if name in self.model.infected)

    @property
    def uninfected_names(self) -> Names:
        """The compartments that make up a state without infection. Tallies are left out."""
        left_out = {*self.model.infected, *self.structure.tallies}
        return tuple(name for name in self.model.compartments if name not in left_out)

    @property
    def infected_people(self) -> Names:
        """The infected compartments that hold individuals, or all of them if none does."""
        return tuple(name for name in self.infected_names if name in self.living_names) or self.infected_names

    def population_of(self, name: str) -> Names:
        """Return the compartments of the population that one belongs to."""
        return self.structure.population_of(name)

    @property
    def hosts(self) -> Names:
        """The compartments of the populations that results are about, such as women and men but not mosquitoes."""
        return self.structure.hosts

    @property
    def susceptibles(self) -> Names:
        """The model's susceptibles, and those of each population of hosts that has none of them."""
        others = (each.susceptible for each in self.structure.populations if each.susceptible in self.hosts)
        return tuple(dict.fromkeys((*self.model.susceptibles, *others)))

    @property
    def populations_in_own_units(self) -> list[Population]:
        """The populations that need not be of the size of the hosts: those that are not people or never infected."""
        moved, model = {transfer.source for transfer in self.transfers}, self.model
        return [
            each
            for each in self.structure.populations
            if not {*moved, *self.hosts}.intersection(each.compartments)
            and (each.susceptible in model.not_people or not set(model.infected).intersection(each.compartments))
        ]

    @property
    def living_names(self) -> Names:
        """The compartments that hold individuals, in any population. They are all counted in one unit."""
        left_out = {*self.structure.not_people, *self.structure.tallies}
        return tuple(name for name in self.model.compartments if name not in left_out)

    @property
    def infected(self) -> RowMask:
        return self.rows(self.model.infected)

    @property
    def tallies(self) -> RowMask:
        return self.rows(self.structure.tallies)

    @property
    def remainder(self) -> RowMask:
        """The rows that are adjusted to keep each population's total when its other rows are changed."""
        rest, populations = self.model.remainder, self.structure.populations
        return self.rows(rest if rest in names else susceptible for names, susceptible, _ in populations)

    @property
    def strains(self) -> Bool[np.ndarray, "strain row"]:
        return np.array([self.rows(strain.compartments) for strain in self.structure.strains])

    @cached_property
    def totals(self) -> Totals:
        """The size of each population, with one for each group where the groups do not mix. Each place has its own."""
        if placed := self.model.placed:
            own, each = Layout(placed.model, placed.shape, self.transfers).totals, np.eye(self.places, dtype=bool)

            def spread(masks: np.ndarray) -> np.ndarray:
                blocks = masks.reshape(len(masks), 1, len(self.model.compartments), 1, -1)
                return (blocks & each[None, :, None, :, None]).reshape(-1, self.size)

            return Totals(spread(own.counted), spread(own.scaled), own.free.repeat(self.places))
        free = {proportion.measured: proportion for proportion in self.structure.proportions}
        counted, scaled, is_free = [], [], []
        for names, _, groups_mix in self.structure.populations:
            proportion = free.get(names)
            for group in np.ones((1, self.groups), bool) if groups_mix else np.eye(self.groups, dtype=bool):
                in_group = np.tile(group, len(self.model.compartments))
                counted.append(self.rows(names) & in_group)
                # Groups that are free only together are represented by the first of them.
                is_free.append(proportion is not None and (proportion.by_group or bool(group[0])))
                if proportion is None or not is_free[-1]:
                    scaled.append(counted[-1])
                else:
                    scaled.append(self.rows(proportion.scaled) & (in_group | (not proportion.by_group)))
        return Totals(np.array(counted), np.array(scaled), np.array(is_free))

    def rows(self, names: Iterable[str]) -> RowMask:
        """Mark the rows of the named compartments."""
        return np.array(list(map(set(names).__contains__, self.model.compartments))).repeat(self.groups)

    def unpack(self, y: ArrayT, names: Iterable[str] | None = None) -> dict[str, ArrayT]:
        """Split the first rows of `y` among `names`, which are by default all the compartments."""
        width, names = self.groups, self.model.compartments if names is None else names
        return {name: y[i * width : (i + 1) * width] if self.shape else y[i] for i, name in enumerate(names)}

    def pack(self, values: Iterable[Value]) -> Array:
        """Lay compartments end to end."""
        return jnp.concatenate(list(values)) if self.shape else jnp.stack(list(values))

    def total(self, y: ArrayT, names: Sequence[str]) -> ArrayT:
        """Sum the named compartments of a state, over their groups too."""
        first, *rest = (block for name, block in self.unpack(y).items() if name in names)
        together = sum(rest, first)
        return together.sum(axis=0) if self.shape else together  # type: ignore[return-value]

    def error_scale(self, y: ArrayT) -> ArrayT:
        """Return the size that each row's error is relative to.

        An infected row is measured against its own strain within its own population, and a reservoir against itself,
        so that neither the units of a reservoir nor the size of another strain can hide an error.
        """
        size = abs(y[: self.size])
        floors = (along_rows(self.rows(names), size) * self.total(size, beside) for names, beside in self._neighbours)
        return size + ERROR_FLOOR * sum(floors) + TINY

    @cached_property
    def _neighbours(self) -> list[tuple[Names, Names]]:
        """Pair each set of compartments with the set whose total gives the floor of its errors."""
        found = [(self.structure.tallies, self.living_names), *(((n,), (n,)) for n in self.structure.reservoirs)]
        for population in self.structure.populations:
            everyone = population.compartments
            found.append((tuple(name for name in everyone if name not in self.model.infected), everyone))
            for strain in self.structure.strains:
                infected = tuple(name for name in everyone if name in strain.compartments)
                found.append((infected, infected))
        return [(names, beside) for names, beside in found if names]
