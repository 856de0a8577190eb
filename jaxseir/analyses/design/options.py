"""The options of `design`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.design.goal import (
    Measure,
    Term,
    Terms,
    read_limits,
    read_statistics,
    read_weights,
)
from jaxseir.analyses.optimisers import OPTIMISER
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError
from jaxseir.options import (
    Choice,
    Custom,
    Number,
    Options,
    PathTable,
    Plain,
    Quantity,
    Switch,
    Whole,
    option,
    solver_option,
    start_option,
)
from jaxseir.units import known_quantity, scalar

if TYPE_CHECKING:
    import optax

_MOST_BUDGETS = 40

Intervals = Float[np.ndarray, "interval 2"]


def _barred(given: object, place: str) -> Intervals:
    intervals = known_quantity(given, "time", place)
    if intervals.size and (intervals.shape[1:] != (2,) or intervals.max() > 1 or not np.diff(intervals).all()):
        raise InputError(
            f'{place} = {given!r}. Give [start, end] pairs within the year, such as [["150 days", "2/3"]].'
        )
    return intervals.reshape(-1, 2)


def _budgets(given: object, place: str) -> int | list[float]:
    if not isinstance(given, list | tuple | np.ndarray):
        return Whole(2, _MOST_BUDGETS).read(given, place)
    if not 0 < len(given) <= _MOST_BUDGETS:
        raise InputError(f"{place} has {len(given)} budgets. Give 1 to {_MOST_BUDGETS}, or only their number.")
    return sorted({scalar(each, "number", place, positive=True) for each in given})


@dataclasses.dataclass(frozen=True)
class DesignOptions(Options):
    """The defaults that depend on the scenario are filled in by `checks.for_scenario`, and so are the `terms`."""

    command = "design"

    minimise: dict[Measure, float] | None = option(
        None,
        Custom(read_weights, str, Mapping),
        'The measure to make least, such as "infections" or "deaths", or a dict of weights on several. Any name that '
        "`measure` takes will do, and in Python a differentiable function of the scenario.",
    )
    subject_to: dict[Measure, float] = option(
        {}, Custom(read_limits, Mapping), "The most that each of some measures may be, as a dict."
    )
    horizon: float | None = option(
        None,
        Quantity("time"),
        "The years from the scenario's start over which the measures are taken, and which `steps` divide. Without it "
        "they are taken in the long run, on the attractor.",
    )
    start: float | None = start_option("the plan begins")
    curve: int | list[float] | None = option(
        None,
        Custom(_budgets, int, list, tuple),
        "Further budgets at which to solve the design, for a curve of what is minimised against the budget. Give a "
        "list of them, or how many to spread up to twice the budget.",
    )
    objective: Measure = option(
        "effort",
        Choice("effort", "doses", "doses_given", "cost", or_function=True),
        'The cost to minimise. This key and the next three are shorthand for `minimise` and `subject_to`. "effort" '
        'is the mean vaccination rate over time and people, "doses" is the people '
        'who are immunised a year, "doses_given" is the doses given a year, to the immune too, and "cost" prices '
        "those doses by the `[costs]` section. In Python it may also be a differentiable function of the scenario. "
        'When a campaign is chosen, or the model is `programme`, "cost" takes the place of the default.',
    )
    constraint: str = option(
        None,
        Choice("r0_sup", "r0", "outbreak_probability"),
        'The quantity to keep below the limit: "r0", its upper bound "r0_sup", or "outbreak_probability", which is '
        'the mean chance that one imported case starts an outbreak. By default it is "r0_sup" if new infections '
        'enter one compartment, and otherwise "r0".',
    )
    limit: float = option(0.99, Quantity("number"), "The highest value that the constraint may have.")
    budget: float | None = option(
        None,
        Quantity("number"),
        "The highest cost that is allowed. If it is given, the constraint is made as low as that cost allows, and "
        "`limit` is not used.",
    )
    eliminate: bool = option(
        False,
        Switch(),
        "Whether to strengthen the schedule beyond the limit until no endemic state is left. That matters in "
        "models where infection can persist although r0 is below 1.",
    )
    steps: int = option(
        None,
        Whole(0, 1000),
        "The number of equal parts of the period, each of which gets a vaccination rate of its own. By default "
        "there are 52 if nothing else is to be chosen, or with places 1, and otherwise none.",
    )
    max_rate: np.ndarray = option(
        5,
        Custom(lambda value, place: known_quantity(value, "rate", place)),
        "The highest vaccination rate a year that a step may have. With groups it may be a list, with a rate for "
        "each group.",
    )
    floor: object = option(
        None,
        Plain("a number, a list or a table by place", int, float, str, list, tuple, Mapping, np.ndarray),
        "For fairness, the least that each place must get of whatever is shared out among places. It is one number, a "
        "list, or a dict by the names of some places.",
    )
    pulses: int = option(
        0,
        Whole(0, 52),
        "The number of pulses in each period. The date of each, and the fraction that it vaccinates, are chosen.",
    )
    max_fraction: float = option(
        0.99, Quantity("fraction"), "The largest fraction of the susceptibles that one pulse may vaccinate."
    )
    period: float | None = option(
        None,
        Quantity("time"),
        "The number of years after which the steps and pulses repeat. By default it is the forcing period, except "
        "that pulses keep the period of the scenario's own pulse.",
    )
    barred: Intervals = option(
        (),
        Custom(_barred, list),
        "The parts of each year in which no step or pulse may vaccinate, as a list of `[start, end]` pairs.",
    )
    campaign: Mapping[str, object] | None = option(
        None,
        Plain("a section, [design.campaign]", Mapping),
        "The campaigns to choose among, as a dict with any of the keys `from_age`, `until_age`, `every`, `months`, "
        "`coverage`, `efficacy`, `correlation` and `kind`. The chosen campaign replaces those of the scenario.",
    )
    simple: bool = option(
        True,
        Switch(),
        "Whether also to find the best plans that have only one campaign and only two, to set beside a schedule of "
        "steps.",
    )
    free: dict[str, tuple[float, float]] = option(
        {},
        PathTable(),
        "Further values of the scenario to choose, as a dict that gives the bounds `[low, high]` of each PATH.",
    )
    prices: dict[str, float] = option(
        {},
        PathTable(),
        "The amount that each unit of a PATH in `free` adds to the cost, as a dict by PATH. A negative price is paid "
        "for each unit below the upper bound, as for a cut in contacts.",
    )
    robust: dict[str, object] = option(
        {},
        PathTable(),
        "Values that are uncertain, as a dict that gives a list of them for each PATH. The schedule must meet the "
        "limit in the scenario as it is written, and at every combination of these values.",
    )
    ranges: dict[str, object] = option(
        {},
        PathTable(),
        "Values that are uncertain, as a dict that gives `[low, high]` for each PATH, or for `PATH.factor`. Draws are "
        "spread evenly over these ranges, and serve as those of a fit do.",
    )
    statistics: dict[str, str | float] = option(
        {},
        Custom(read_statistics, Mapping),
        'What stands for each measure over the draws, as a dict whose values are "mean", "highest" or a quantile such '
        "as 0.9. By default costs and whatever harm is minimised are means, and other limits hold in `safe_share`.",
    )
    safe_share: float = option(0.95, Number(0.5, 0.999), "The share of the draws in which a limit must hold.")
    samples: int = option(
        64,
        Whole(2, 255),
        "The number of draws that shape a design which needs each one's course or mean. As many others check it.",
    )
    rate: str = option(
        None,
        Plain("a parameter's name", str),
        "The name of the parameter that is the vaccination rate. By default it is `vaccination_rate`.",
    )
    starts: int | None = option(
        None,
        Whole(1, 128),
        "The number of starting points of the search. By default there are 16 if dates are chosen, usually 1 for "
        "steps alone under a threshold, and otherwise 4.",
    )
    seed: int = option(0, Whole(0, 2**32 - 1), "The seed of the random starting points.")
    optimiser: "optax.GradientTransformation | None" = option(
        None, OPTIMISER, "An Optax optimiser, or its name and settings, to use in place of jaxseir's own method."
    )
    solver: "Solver | None" = solver_option()

    #: All that is minimised or limited, with the shorthand written out.
    terms: Terms = ()

    @property
    def follows_course(self) -> bool:
        """Whether the infection is solved for. If not, doses and effort are those of the orbit without it."""
        return self.horizon is not None or any(term.is_harm for term in self.terms)

    @property
    def has_threshold(self) -> bool:
        return any(term.is_threshold for term in self.terms)

    @property
    def trades_with_threshold(self) -> bool:
        """Whether one cost is set against one threshold, which `objective`, `constraint` and their limit then say."""
        first, *others = self.terms
        if len(others) != 1 or self.follows_course or first.is_limited or others[0].weight or first.weight != 1:
            return False
        return first.is_threshold != others[0].is_threshold and not self.statistics

    def names(self, measure: Measure) -> bool:
        """Return whether a measure is minimised or limited."""
        return any(term.measure == measure for term in self.terms)

    def term(self, measure: Measure) -> Term:
        """Return the term of a measure, or one that neither weighs nor limits it."""
        return next((term for term in self.terms if term.measure == measure), Term(measure))
