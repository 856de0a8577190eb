"""A design that shares something out among places, and the two simple rules that it is set beside.

Each rule is a line of plans, from the least that the bounds allow to the most. One gives every place the same. The
other serves the least covered place first, and gives each in turn the most that the design gives any. A rule's plan is
the one on its line that just meets the limits.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.design.choices import Choices
from jaxseir.analyses.design.goal import minimised
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.groups import per_place
from jaxseir.dates import describe_time
from jaxseir.errors import InputError
from jaxseir.numerics.descent import Box
from jaxseir.numerics.newton import Vector
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import by_row, pinned, replaced
from jaxseir.scenario.paths import EACH_PLACE, at_place, flattened, laid_out
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Schedule
from jaxseir.summaries import Summary
from jaxseir.system.system import System
from jaxseir.units import TIE

if TYPE_CHECKING:
    from jaxseir.analyses.design.solution import Solution

#: The parameters that say how well a place is covered already, in the order in which they are looked for.
_COVERAGE = ("dose1_coverage", "newborn_coverage")
#: A rule's plan is found to this share of the way along its line.
_TOLERANCE = 1e-4
#: The ranked table has a column for each of up to so many rounds of a campaign.
_ROUNDS = 4


def spread_out(scenarios: list[Scenario], asked: dict[str, object]) -> list[Scenario]:
    """Give each place a value of its own wherever a free PATH ends in `[*]`, and take that ending off it."""
    tables = {key: dict(flattened(table)) for key in ("free", "prices") if isinstance(table := asked.get(key), Mapping)}
    starred = [text.removesuffix(EACH_PLACE) for text in tables.get("free", ()) if text.endswith(EACH_PLACE)]
    for key, table in tables.items():
        asked[key] = {text.removesuffix(EACH_PLACE): value for text, value in table.items()}

    def spread(scenario: Scenario, text: str) -> np.ndarray:
        if not scenario.places:
            raise InputError(f"design.free.{text}{EACH_PLACE} is for each place, but there are no [places]. Add them.")
        path = resolve(scenario, at_place(text, scenario.places[0]))
        if path.campaign is not None and (campaign := scenario.campaigns[path.campaign]).dates is not None:
            return np.array(campaign.by_round(scenario.places))
        return np.asarray(laid_out(scenario, path, value_at(scenario, text))[0])

    return [
        replaced(pinned(each).set({text: spread(each, text) for text in starred}), origin=each.origin)
        if starred
        else each
        for each in scenarios
    ]


def places_of(scenario: Scenario, text: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the number of the place that each value of a PATH is for, or -1 if it is not an amount for a place."""
    path, placed, axis = resolve(scenario, text), scenario.model.placed, None
    if placed and path.place is None and not path.index and path.unit != "time":
        lead = int(path.key == "values" or path.campaign is not None)
        own = 0 if path.campaign is not None else placed.axes_in_one_place("population" if path.is_event else path.head)
        axis = lead if len(shape) > lead + own else None
    return np.full(shape, -1) if axis is None else np.indices(shape)[axis]


def shared_out(scenario: Scenario, options: DesignOptions, found: Choices) -> Choices:
    """Mark the amounts that are for one place each, and put any floors under them."""
    places = np.concatenate([places_of(scenario, slot.path, slot.shape).ravel() for slot in found.slots])
    if options.floor is None:
        return replace(found, places=places)
    low, high, circular = found.box
    floors = np.where((places >= 0) & (high[0] > low[0]), np.asarray(options.floor)[places], -np.inf)
    if np.all(places < 0) or np.any(floors > high[0]):
        raise InputError(
            "design.floor needs something that is chosen for each place, and must be within its upper bound. Lower it, "
            "or choose steps or a PATH that ends in [*]."
        )
    bounds = [
        ("design.floor" if is_floor else own, upper)
        for is_floor, (own, upper) in zip(floors > low[0], found.bounds, strict=True)
    ]
    box = Box(np.maximum(low, floors), high, circular)
    return replace(found, box=box, bounds=bounds, starts=np.maximum(found.starts, box.low), places=places, least=low[0])


def _coverage(scenario: Scenario) -> np.ndarray:
    """Return how well each place is covered: its routine coverage if that differs, or else its share who are immune."""
    people = scenario.parameters["population"]
    for name in (name for name in _COVERAGE if name in scenario.parameters):
        value = scenario.parameters[name]
        value = by_row(scenario, np.asarray(value(scenario.start + 2 * TIE) if isinstance(value, Schedule) else value))
        if np.ptp(found := per_place(value * people, scenario) / per_place(people, scenario)) > 1e-9:
            return found
    state = scenario.initial_state()
    susceptible = np.sum([state[name] for name in System.of(scenario).susceptibles], axis=0)
    return 1 - per_place(susceptible, scenario) / per_place(people, scenario)


def beside_rules(solution: "Solution") -> Summary:
    """Return each rule's measures and the share by which the design is lower, or None if it cannot meet the limits."""
    problem, x = solution.run.problem, solution.x
    choices, scenario = problem.choices, problem.scenarios[0]
    low, high, is_shared_out = choices.box.low[0], choices.box.high[0], choices.places >= 0
    top = np.maximum(np.minimum(high, x[is_shared_out].max()), low)
    people = per_place(scenario.parameters["population"], scenario) / scenario.parameters["population"].sum()
    order = np.argsort(_coverage(scenario), kind="stable")
    before = np.empty(len(order))
    before[order] = np.cumsum(people[order]) - people[order]

    def uniform(share: float) -> Vector:
        # Most of the line lies below the design's own highest value, where the answer usually is.
        level = np.interp(share, [0, 0.75, 1], [0, top[is_shared_out].max(), high[is_shared_out].max()])
        return np.where(is_shared_out, np.clip(level, low, high), x)

    def least_covered_first(share: float) -> Vector:
        served = np.clip((share - before) / people, 0, 1)[choices.places]
        return np.where(is_shared_out, low + served * (top - low), x)

    return {rule.__name__: _along(solution, rule) for rule in (uniform, least_covered_first)}


def _along(solution: "Solution", rule: Callable[[float], Vector]) -> Summary | None:
    from scipy.optimize import brentq, minimize_scalar

    problem, terms = solution.run.problem, solution.run.terms

    @functools.cache
    def figures(share: float) -> dict[str, float]:
        return problem.judge.figures(problem.applied(rule(share)), terms)

    def excess(share: float, spending: bool) -> float:
        """Return by how much the limits on spending, or else the others, are passed. It is nearly linear."""
        own = (figures(share)[t.name] / t.limit for t in terms if t.is_limited and t.is_spending == spending)
        return max(own, default=0.0) - 1 if spending else 1 - 1 / max([1e-12, *own])

    def edge(spending: bool, within: float, beyond: float) -> float | None:
        """Return the share at which some limits are just met, or the end of the line if they always are."""
        if not any(term.is_limited and term.is_spending == spending for term in terms) or excess(beyond, spending) <= 0:
            return beyond
        if not excess(within, spending) <= 0:
            return None
        return float(brentq(excess, within, beyond, (spending,), xtol=_TOLERANCE, rtol=_TOLERANCE))

    if (most := edge(True, 0.0, 1.0)) is None or (least := edge(False, most, 0.0)) is None:
        return None
    aims = {term.is_spending for term in terms if term.weight}
    share = least if aims == {True} else most
    if len(aims) > 1:
        bounds, options = (least, most), {"xatol": 30 * _TOLERANCE}
        share = minimize_scalar(lambda s: minimised(terms, figures(s)), bounds=bounds, options=options).x
    reached = minimised(terms, figures(share))
    return {
        "minimised": reached,
        "measures": figures(share),
        "gain": 1 - solution.minimised / reached if reached else 0.0,
    }


def by_place(scenario: Scenario, values: Mapping[str, np.ndarray]) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
    """Return what each place gets of each PATH that is shared out: a sum over rounds, or a mean over time."""
    from jaxseir.analyses.glossary import Glossary

    people = scenario.parameters["population"].reshape(len(scenario.places), -1)
    found: dict[str, tuple[str, np.ndarray, dict[str, str]]] = {}
    for text, value in values.items():
        if np.any(places_of(scenario, text, value.shape) >= 0):
            path, words = resolve(scenario, text), Glossary.of(scenario).path(text.removesuffix(".values"))
            if path.campaign is not None:
                own, words = value.sum(axis=0), words + f", added up over {len(value)} rounds" * (len(value) > 1)
            else:
                own = (value.mean(axis=0) if path.key == "values" else value).reshape(len(people), -1)
                own = (own * people).sum(axis=1) / people.sum(axis=1)
            found[f"allocation_{len(found) + 1}" if found else "allocation"] = "place", own, {"long_name": words}
            dates = None if path.campaign is None else scenario.campaigns[path.campaign].dates
            if dates is not None and 1 < len(dates) <= _ROUNDS:
                for date, share in zip(map(describe_time, dates), value, strict=True):
                    found[f"on_{date}"] = "place", share, {"long_name": f"coverage on {date}"}
    others = {"people": (people.sum(axis=1), "people"), "covered": (_coverage(scenario), "share covered already")}
    return found | {name: ("place", own, {"long_name": words}) for name, (own, words) in others.items() if found}
