"""The options of `design`, checked against each other and against a scenario."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxseir.analyses.design.goal import (
    Term,
    name_of,
    terms_of,
)
from jaxseir.analyses.design.options import DesignOptions
from jaxseir.analyses.measures.counting import check_has_no_rounds, check_name
from jaxseir.errors import InputError, suggest, warn, within
from jaxseir.models.places import numbers_of
from jaxseir.periodic.branching import why_undefined
from jaxseir.periodic.linearised import Linearised
from jaxseir.scenario import Scenario, resolve
from jaxseir.schedules import Schedule
from jaxseir.system.system import System
from jaxseir.units import known_quantity, scalar

#: The steps that are chosen when nothing else is.
_WEEKS = 52


def for_scenario(scenario: Scenario, asked: Mapping[str, object]) -> DesignOptions:
    """Return the options that were `asked` for, with their terms and the defaults that depend on the scenario."""
    given = DesignOptions.of(asked)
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
    if given.max_fraction == 1 and given.names("effort"):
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
    if getattr(scenario.model.parameters.get(name), "unit", "") == "own" and scenario.model.imported:
        raise InputError(
            f"design.rate = {name!r} is in the file's own unit of time, but effort and max_rate are for a year. Add "
            f'rates = ["{name}"] to the model, and give that parameter as a rate a year.'
        )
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


def check_purpose(scenario: Scenario, options: DesignOptions, paths: list[str]) -> None:
    """Refuse or question options that are each valid, but make no sense together."""
    for path in options.robust:
        if any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths):
            raise InputError(f"design.robust.{path} varies a value that the design chooses. Remove one of the two.")
    for index, path in enumerate(paths):
        if any(resolve(scenario, path).overlaps(resolve(scenario, other)) for other in paths[:index]):
            raise InputError(f"design.free.{path} is chosen twice. Name each value once.")
    if options.trades_with_threshold and options.budget is None and options.limit >= 1:
        warn(f"design.limit = {options.limit:g} is not below 1, so the design need not keep infection out.")
    for term in options.terms:
        if callable(term.measure):
            if (shape := getattr(jax.eval_shape(term.measure, scenario), "shape", "none")) != ():
                raise InputError(
                    f"The design's function {term.name} returns a value of shape {shape}. Return one number."
                )
        elif term.name in ("doses", "doses_given", "cost") and not (
            System.of(scenario).immunising or options.follows_course
        ):
            raise InputError(
                f'The design counts "{term.name}", but model {scenario.model.name!r} counts no doses. '
                "Give its vaccination flows doses=True."
            )
        elif term.name.startswith("effort"):
            _check_effort(scenario, options, is_only_cost=sum(each.is_spending for each in options.terms) == 1)
        if term.name == "effort_squared":
            check_has_no_rounds(scenario)


def _check_effort(scenario: Scenario, options: DesignOptions, *, is_only_cost: bool) -> None:
    if not (options.rate or options.prices or scenario.pulse or scenario.campaigns):
        raise InputError(
            f"Model {scenario.model.name!r} has no vaccination_rate, so nothing takes effort. "
            "Set design.rate to the parameter that is the vaccination rate."
        )
    for path in options.free if is_only_cost else ():
        place = resolve(scenario, path)
        if place.head != options.rate and not place.is_event and place.unit != "time" and path not in options.prices:
            warn(f"{path} takes no effort, so it is free of charge. Give it a price under [design.prices].")
