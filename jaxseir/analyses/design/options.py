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
    name_of,
    read_limits,
    read_statistics,
    read_weights,
    terms_of,
)
from jaxseir.analyses.optimisers import OPTIMISER
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, suggest, within
from jaxseir.models.places import numbers_of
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
from jaxseir.scenario import Scenario, resolve
from jaxseir.schedules import Schedule
from jaxseir.units import known_quantity, scalar

if TYPE_CHECKING:
    import optax

#: The steps that are chosen when nothing else is.
_WEEKS = 52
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
    """The defaults that depend on the scenario are filled in by `for_scenario`, and so are the `terms`."""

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

    def term(self, measure: Measure) -> Term:
        """Return the term of a measure, or one that neither weighs nor limits it."""
        return next((term for term in self.terms if term.measure == measure), Term(measure))

    @classmethod
    def for_scenario(cls, scenario: Scenario, asked: Mapping[str, object]) -> "DesignOptions":
        """Check the options against each other and against a scenario."""
        given = cls.of(asked)
        free = {path: _bounds(scenario, path, pair) for path, pair in given.free.items()}
        if scenario.model.cohorts and given.campaign is None and not (free or given.steps or given.pulses):
            given = dataclasses.replace(given, campaign={})
        planned = given.campaign is not None or scenario.model.cohorts is not None
        usual = 0 if free or given.pulses or planned else 1 if scenario.places else _WEEKS
        steps = given.steps if "steps" in asked else usual
        if not (steps or free or given.pulses or planned):
            raise InputError("design.steps = 0 leaves nothing to choose. Give steps, pulses or [design.free].")
        rate = _rate(scenario, given.rate, needed=steps > 0)
        for path in (resolve(scenario, text) for text in free):
            if (path.head == rate and steps) or (path.head == "pulse" and given.pulses and path.key != "reach"):
                key = "pulses" if path.head == "pulse" else "steps"
                raise InputError(
                    f"design.free.{path.text} is already chosen by design.{key}. Remove one, or set {key} = 0."
                )
        if given.max_rate.shape not in ((), scenario.grid[-1:], scenario.grid) or not given.max_rate.any():
            each = f", or one for each of the {len(scenario.groups)} groups" if scenario.groups else ""
            raise InputError(f"design.max_rate = {given.max_rate.tolist()}. Give one rate above 0{each}.")
        given = _with_terms(scenario, given, asked, planned=planned)
        if given.max_fraction == 1 and given.term("effort") in given.terms:
            raise InputError("design.max_fraction = 1, but reaching everyone takes endless effort. Give less than 1.")
        return dataclasses.replace(
            given,
            steps=steps,
            max_rate=np.broadcast_to(given.max_rate, scenario.grid),
            floor=_floor(scenario, given.floor),
            free=free,
            prices=_prices(scenario, given.prices, free),
            rate=rate,
        )


def _with_terms(
    scenario: Scenario, given: DesignOptions, asked: Mapping[str, object], *, planned: bool
) -> DesignOptions:
    """Write out `objective`, `constraint`, `limit` and `budget` as terms, and then make them agree with the terms."""
    from jaxseir.periodic.linearised import Linearised  # A file with a [design] section should load without it.

    weights, limits = dict(given.minimise or {}), dict(given.subject_to)
    named = [Term(measure) for measure in (*weights, *limits)]
    costs = sorted((term.measure for term in named if term.is_spending), key=lambda measure: measure != "cost")
    objective = given.objective if "objective" in asked else [*costs, "cost" if planned else "effort"][0]
    usual = "r0" if planned or Linearised.of(scenario).no_curve() else "r0_sup"
    constraint = given.constraint or str([*(term.measure for term in named if term.is_threshold), usual][0])
    if given.budget is not None:
        limits = {objective: given.budget} | limits
    weights = weights or {constraint if objective in limits else objective: 1.0}
    has_purpose = not all(Term(measure).is_spending for measure in (*weights, *limits))
    is_asked = given.eliminate or bool({"limit", "constraint"} & set(asked))
    if (is_asked or not has_purpose) and constraint not in (*weights, *limits):
        if constraint == "outbreak_probability" and "limit" not in asked:
            raise InputError('design.constraint = "outbreak_probability" needs a budget or a limit.')
        limits[constraint] = given.limit
    if given.eliminate and (constraint not in limits or constraint == "outbreak_probability"):
        raise InputError(
            "design.eliminate lowers a limit on r0 or r0_sup until the plan is safe, and there is no such limit. "
            "Give one, and leave out design.budget."
        )
    terms = terms_of(weights, limits, given.statistics)
    for term in terms:
        _check_measure(scenario, term, asked)
    if "objective" in asked and objective not in (*weights, *limits):
        raise InputError(f"design.objective = {name_of(objective)!r} is not used beside design.minimise. Remove it.")
    if given.prices and objective not in (*weights, *limits):
        raise InputError("design.prices adds to a cost, but none is minimised or limited. Name effort or cost there.")
    limit, budget = limits.get(constraint, given.limit), limits.get(objective)
    return dataclasses.replace(
        given, terms=terms, objective=objective, constraint=constraint, limit=limit, budget=budget
    )


def _check_measure(scenario: Scenario, term: Term, asked: Mapping[str, object]) -> None:
    from jaxseir.analyses.measures.counting import check_name
    from jaxseir.periodic.branching import why_undefined
    from jaxseir.periodic.linearised import Linearised

    if callable(name := term.measure):
        return
    key = "constraint" if asked.get("constraint") == name else "minimise" if term.weight else "subject_to"
    with within(f"design.{key}"):
        check_name(scenario, name)
    why_not = {"r0_sup": Linearised.no_bounds, "outbreak_probability": why_undefined}.get(name)
    if why_not and (reason := why_not(Linearised.of(scenario))):
        raise InputError(f'design.{key}: {name} is not defined here, since {reason}. Give "r0" in its place.')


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


def _floor(scenario: Scenario, given: object) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(given, Mapping) and scenario.places:
        named = dict(zip(numbers_of(map(str, given), scenario.places, "design.floor"), given.values(), strict=True))
        given = [named.get(number, 0) for number in range(len(scenario.places))]
    floors = known_quantity(given, "number", "design.floor") if scenario.places else None
    if floors is None or floors.shape not in ((), scenario.grid[:1]):
        raise InputError("design.floor is the least for each place. Give [places], and one number or one for each.")
    return np.broadcast_to(floors, len(scenario.places))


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
        prices[spelling[path]] = scalar(price, "real", f"design.prices.{text}")
    return prices
