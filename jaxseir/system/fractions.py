"""Populations that grow or shrink, followed as fractions of their own size."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxseir.arrays import ArrayT, PerGroup, Value, along_rows, traced
from jaxseir.system.layout import TINY, Layout


def growth_rates(layout: Layout, state: Mapping[str, PerGroup], change: Mapping[str, PerGroup]) -> dict[str, Array]:
    """Return the rate at which each compartment's population grows, where nothing but its start sets its size.

    Taking that rate times the compartment from its `change` holds the population's size. The result leaves out the
    compartments of a population that settles at a size of its own. One that `state` leaves out counts as empty.
    """
    rates: dict[str, Array] = {}
    for measured, scaled, by_group in layout.structure.proportions_without_infection:
        first, *rest = (name for name in measured if name in state)
        size, gain = (sum((values[name] for name in rest), values[first]) for values in (state, change))
        if layout.shape and not by_group:
            size, gain = layout.over_each_place(size), layout.over_each_place(gain)
        rates |= dict.fromkeys(scaled, gain / jnp.where(size > 0, size, 1.0))
    return rates


def rescaled_like(layout: Layout, state: Mapping[str, Value], sizes: Mapping[str, Value]) -> dict[str, Value]:
    """Rescale each group of each population to its total in `sizes`, and empty the tallies.

    A population that `sizes` leaves empty has settled at a size of its own. It follows the first, as reservoirs do.
    So does a variable in its own units if it grows with the hosts, and one that does not, such as a share, is kept.
    """
    found: dict[str, Value] = {name: np.zeros(layout.shape) for name in layout.structure.tallies}
    xp = jnp if traced((state, sizes)) else np
    overall: Value | None = None
    growing = {name for each in layout.structure.proportions for name in each.scaled}
    for population in layout.structure.populations:
        names = population.compartments
        if population in layout.populations_in_own_units:
            found |= {name: state[name] for name in names if name not in growing}
            continue
        present, wanted = (xp.asarray(sum(people[name] for name in names)) for people in (state, sizes))
        overall = wanted.sum() / present.sum() if overall is None else overall
        factor = xp.where(wanted.any(), wanted / xp.where(present == 0, 1, present), overall)
        found |= {name: state[name] * factor for name in names}
    assert overall is not None
    return {name: found.get(name, overall * value) for name, value in state.items()}


def with_totals_of(layout: Layout, held: Bool[np.ndarray, " total"], wanted: ArrayT, y: ArrayT) -> ArrayT:
    """Rescale the populations of `y` so that their `held` totals are those of `wanted`."""
    counted, scaled, free = layout.totals
    for chosen in (held & free, held & ~free):  # Rescaling a free total may change the others.
        ratio = (1.0 * counted @ wanted + TINY) / (1.0 * counted @ y + TINY)
        y = y * (1 + 1.0 * scaled.T @ (along_rows(chosen, y) * (ratio - 1)))
    return y
