"""The options of `risk`."""

from dataclasses import dataclass

import numpy as np

from jaxseir.errors import InputError
from jaxseir.options import SEED, Custom, Options, PathTable, Plain, Quantity, Switch, Whole, option
from jaxseir.units import known_quantity

_MOST_SIZES = 100


def _sizes(given: object, place: str) -> tuple[float, ...]:
    sizes = np.atleast_1d(known_quantity(given, "people", place))
    if sizes.ndim > 1 or not 0 < len(sizes) <= _MOST_SIZES:
        raise InputError(f"{place} = {given!r}. Give a number of people, or a list of up to {_MOST_SIZES}.")
    return tuple(np.unique(sizes).tolist())


@dataclass(frozen=True)
class RiskOptions(Options):
    command = "risk"

    runs: int = option(1000, Whole(2, 10_000_000), "The runs at each point.")
    duration: float = option(10, Quantity("time"), "The years that each run lasts.")
    every: float = option("7 days", Quantity("time"), "The time between reports.")
    seed: int = option(0, SEED, "The seed. A run's numbers depend on it and on the run's index alone.")
    outbreak_size: tuple[float, ...] = option(
        100, Custom(_sizes), "The infections in a whole run above which it is a large outbreak. It may be a list."
    )
    observe: str | list[str] | None = option(
        None,
        Plain("a flow's name, or a list of them", str, list, tuple),
        "The flows that count as cases in the bands. They are the new infections unless given.",
    )
    vary: dict[str, object] = option(
        {}, PathTable(nested=True), "For each PATH, a list of values or a table of start, stop and points."
    )
    same_shares: bool = option(False, Switch(), "Whether the initial state grows with a population that is varied.")
    transient: int = option(
        0, Whole(0, 10_000), "The forcing periods without chance before the runs, which then start on the attractor."
    )
