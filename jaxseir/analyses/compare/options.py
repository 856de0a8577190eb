"""The options of `compare`."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError
from jaxseir.options import (
    SEED,
    Custom,
    Options,
    PathTable,
    Plain,
    Quantity,
    Whole,
    option,
    solver_option,
    start_option,
)
from jaxseir.scenario.paths import flattened

MAX_OPTIONS = 64


def _named_changes(given: object, place: str) -> dict[str, dict[str, object]]:
    if not isinstance(given, Mapping) or not all(isinstance(changes, Mapping) for changes in given.values()):
        raise InputError(f'{place} = {given!r}. Give each option a section, as in [{place}."A second dose"].')
    if not 2 <= len(given) <= MAX_OPTIONS:
        raise InputError(
            f"{place} names {len(given)} option{'s' if len(given) != 1 else ''}. Give the scenario 2 to "
            f'{MAX_OPTIONS}, each as a section like [{place}."A second dose"] with the values that it changes. The '
            "first is what the others are compared with, and may be empty."
        )
    return {str(name): dict(flattened(changes, kinds=True)) for name, changes in given.items()}


@dataclass(frozen=True)
class CompareOptions(Options):
    command = "compare"

    options: dict[str, dict[str, object]] = option(
        {},
        Custom(_named_changes, Mapping),
        "The options to compare, by name. Each is a dict of the PATHs that it changes and their new values, and "
        'may be empty. The key "campaign" replaces all of the scenario\'s campaigns.',
    )
    duration: int = option(20, Whole(1, 200), "The number of whole years over which the options are compared.")
    start: float | None = start_option("the options begin")
    discount_rate: float = option(
        0,
        Quantity("fraction", positive=False),
        "The yearly rate at which later costs are discounted, such as 0.03. It affects the ratios and the choice, "
        "and not the totals.",
    )
    health_discount_rate: float | None = option(
        None, Quantity("fraction", positive=False), "The same for later harm. By default it is `discount_rate`."
    )
    harm: str | None = option(
        None,
        Plain("the name of a harm", str),
        'What the options are chosen to avert: "dalys", "deaths", an outcome or "infections". By default it is the '
        "first of these that there is any of.",
    )
    willingness_to_pay: float | None = option(
        None,
        Quantity("number", positive=False),
        "The most that is worth paying for each unit of that harm averted. Without it, the choice is the option "
        "with the least harm.",
    )
    deaths: str | list[str] | None = option(
        None,
        Plain("a flow's name, or a list of them", str, list, tuple),
        "The name of the flow that counts deaths from the disease, or a list of such names. By default they are "
        "the flows whose names begin with `disease_death`.",
    )
    ranges: dict[str, object] = option(
        {},
        PathTable(),
        "Values that are uncertain, as a dict that gives `[low, high]` for each PATH, or for `PATH.factor`. A key may "
        "also be `campaign.coverage` or `campaign.efficacy` for all campaigns, or a key of `costs` or `outcomes`.",
    )
    samples: int | None = option(
        None, Whole(16, 10_000), "The number of draws. By default it is all of a fit's, or 128 from ranges alone."
    )
    seed: int = option(0, SEED, "The seed of the draws from the ranges.")
    solver: "Solver | None" = solver_option()
