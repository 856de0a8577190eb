"""The options of `design`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.optimisers import OPTIMISER
from jaxseir.arrays import Scalar
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, suggest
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
)
from jaxseir.scenario import Scenario, resolve
from jaxseir.schedules import Schedule
from jaxseir.units import known_quantity, scalar

if TYPE_CHECKING:
    import optax

#: The steps that are chosen when nothing else is.
_WEEKS = 52

Intervals = Float[np.ndarray, "interval 2"]


def _barred(given: object, place: str) -> Intervals:
    intervals = known_quantity(given, "time", place)
    if intervals.size and (intervals.shape[1:] != (2,) or intervals.max() > 1 or not np.diff(intervals).all()):
        raise InputError(
            f'{place} = {given!r}. Give [start, end] pairs within the year, such as [["150 days", "2/3"]].'
        )
    return intervals.reshape(-1, 2)


@dataclasses.dataclass(frozen=True)
class DesignOptions(Options):
    """The defaults that depend on the scenario are filled in by `for_scenario`."""

    command = "design"

    objective: str | Callable[[Scenario], Scalar] = option(
        "effort",
        Choice("effort", "doses", "doses_given", "cost", or_function=True),
        'The cost to minimise. "effort" is the mean vaccination rate over time and people, "doses" is the people '
        'who are immunised a year, "doses_given" is the doses given a year, to the immune too, and "cost" prices '
        "those doses by the `[costs]` section. In Python it may also be a differentiable function of the scenario. "
        'When a campaign is chosen, or the model is `programme`, "cost" takes the place of the default.',
    )
    constraint: str = option(
        None,
        Choice("r0_sup", "r0", "outbreak_probability"),
        'The quantity to keep below the limit: "r0", its upper bound "r0_sup", or "outbreak_probability", which is '
        'the mean chance that one imported case starts an outbreak. By default it is "r0_sup" if that is defined '
        'for the model, and otherwise "r0".',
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
        "there are 52 if nothing else is to be chosen, and otherwise none.",
    )
    max_rate: np.ndarray = option(
        5,
        Custom(lambda value, place: known_quantity(value, "rate", place)),
        "The highest vaccination rate a year that a step may have. With groups it may be a list, with a rate for "
        "each group.",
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
        "`coverage`, `efficacy` and `kind`. The chosen campaign replaces those of the scenario.",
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
        {}, PathTable(), "The amount that each unit of a PATH in `free` adds to the cost, as a dict by PATH."
    )
    robust: dict[str, object] = option(
        {},
        PathTable(),
        "Values that are uncertain, as a dict that gives a list of them for each PATH. The schedule must meet the "
        "limit in the scenario as it is written, and at every combination of these values.",
    )
    safe_share: float = option(
        0.95, Number(0.5, 0.999), "The share of a fit's `draws` in which the schedule must meet the limit."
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
        "steps alone, and otherwise 4.",
    )
    seed: int = option(0, Whole(0, 2**32 - 1), "The seed of the random starting points.")
    optimiser: "optax.GradientTransformation | None" = option(
        None, OPTIMISER, "An Optax optimiser, or its name and settings, to use in place of jaxseir's own method."
    )
    solver: "Solver | None" = solver_option()

    def for_programme(self, scenario: Scenario) -> bool:
        """Return whether plans are to be tried one by one, and not moved along a gradient."""
        return self.campaign is not None or scenario.model.cohorts is not None

    @classmethod
    def for_scenario(cls, scenario: Scenario, asked: Mapping[str, object]) -> "DesignOptions":
        """Check the options against each other and against a scenario."""
        given = cls.of(asked)
        free = {path: _bounds(scenario, path, pair) for path, pair in given.free.items()}
        if scenario.model.cohorts and given.campaign is None and not free:
            given = dataclasses.replace(given, campaign={})
        if planned := given.for_programme(scenario):
            defaults = {"objective": "cost", "constraint": "r0"}
            given = dataclasses.replace(given, **{key: value for key, value in defaults.items() if key not in asked})  # type: ignore[arg-type]
        steps = given.steps if "steps" in asked else 0 if free or given.pulses or planned else _WEEKS
        if not (steps or free or given.pulses or planned):
            raise InputError("design.steps = 0 leaves nothing to choose. Give steps, pulses or [design.free].")
        rate = _rate(scenario, given.rate, needed=steps > 0 and not planned)
        for path in (resolve(scenario, text) for text in free):
            if (path.head == rate and steps) or (path.head == "pulse" and given.pulses and path.key != "reach"):
                key = "pulses" if path.head == "pulse" else "steps"
                raise InputError(
                    f"design.free.{path.text} is already chosen by design.{key}. Remove one, or set {key} = 0."
                )
        if given.max_rate.shape not in ((), scenario.shape) or not given.max_rate.any():
            each = f", or one for each of the {len(scenario.groups)} groups" if scenario.groups else ""
            raise InputError(f"design.max_rate = {given.max_rate.tolist()}. Give one rate above 0{each}.")
        if given.max_fraction == 1 and given.objective == "effort":
            raise InputError("design.max_fraction = 1, but reaching everyone takes endless effort. Give less than 1.")
        if given.constraint == "outbreak_probability" and (given.eliminate or not {"budget", "limit"} & set(asked)):
            raise InputError('design.constraint = "outbreak_probability" needs a budget or a limit, and no eliminate.')
        if given.eliminate and given.budget is not None:
            raise InputError("design.eliminate asks for the cheapest schedule that is safe. Leave out design.budget.")
        return dataclasses.replace(
            given,
            constraint=_constraint(scenario, given.constraint),
            steps=steps,
            max_rate=np.broadcast_to(given.max_rate, scenario.shape),
            free=free,
            prices=_prices(scenario, given.prices, free),
            rate=rate,
        )


def _constraint(scenario: Scenario, name: str | None) -> str:
    # A file with a [design] section should load without these.
    from jaxseir.periodic.branching import why_undefined
    from jaxseir.periodic.linearised import Linearised

    if name == "outbreak_probability" and (reason := why_undefined(Linearised.of(scenario))):
        raise InputError(f'design.constraint = "{name}" is not defined here: {reason}. Give constraint = "r0".')
    why_not = Linearised.of(scenario).no_bounds()
    if name == "r0_sup" and why_not:
        raise InputError(f'design.constraint = "r0_sup" is not defined here: {why_not}. Give constraint = "r0".')
    return name or ("r0" if why_not else "r0_sup")


def _rate(scenario: Scenario, name: str | None, *, needed: bool) -> str:
    """Name the parameter that is the vaccination rate, or return "" if there is none and none is `needed`."""
    rates = [key for key, declared in scenario.model.parameters.items() if declared.unit in ("rate", "real")]
    if name is None and not needed:
        return "vaccination_rate" if "vaccination_rate" in rates else ""
    name = "vaccination_rate" if name is None else name
    if name not in rates:
        raise InputError(
            f"design.rate = {name!r} is not a rate of model {scenario.model.name!r}. "
            f"Set it to the parameter that is the vaccination rate. {suggest(name, rates)}"
        )
    return name


def _bounds(scenario: Scenario, text: str, pair: object) -> tuple[float, float]:
    path, place = resolve(scenario, text), f"design.free.{text}"
    if path.counts_people_at_start:
        raise InputError(f"{place}: the people present at the start are not a choice of policy. Remove it.")
    if isinstance(present := scenario.get(text), Schedule):
        raise InputError(f"{place} is a schedule. Name a part of it, such as {text}.{next(iter(present.fields))}.")
    ends = np.asarray(path.read(pair, place))
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"{place} = {pair!r}. Give [low, high], with low below high.")
    return float(ends[0]), float(ends[1])


def _prices(scenario: Scenario, given: Mapping[str, object], free: Mapping[str, object]) -> dict[str, float]:
    """Return the prices, each under the spelling that its PATH has among the `free` ones."""
    spelling, prices = {resolve(scenario, text): text for text in free}, {}
    for text, price in given.items():
        if (path := resolve(scenario, text)) not in spelling:
            raise InputError(f"design.prices.{text} prices a PATH that is not chosen. Add it to [design.free].")
        prices[spelling[path]] = scalar(price, "number", f"design.prices.{text}")
    return prices
