"""What the analyses assume of a model, tried at a scenario's own values.

These give warnings and not errors, because a model that breaks one can still be simulated.
"""

from collections.abc import Iterator

import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.models.flows import TIME
from jaxseir.models.structure import structure
from jaxseir.models.survey import rates
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.data import ScenarioData, in_place
from jaxseir.scenario.delays import doubts_about_delay
from jaxseir.scenario.initial import without_infection
from jaxseir.schedules import Table

#: No known disease has an R0 near this.
_MOST_CASES = 200
#: Crude rates of birth and death for each 1,000 people are mostly above this, and hardly any host's own rate is.
_FASTEST_DEMOGRAPHY = 5


def doubts_about_model(scenario: ScenarioData) -> Iterator[str]:
    """Yield a warning for each assumption that the model breaks. Traced values are passed over."""
    if traced((scenario.parameters, scenario.initial)) or not scenario.model.infected:
        return
    if scenario.places:  # The model is the same in each.
        scenario = in_place(scenario, 0)
    p = highest_values(scenario) | dict.fromkeys(scenario.model.import_parameters, np.zeros(()))
    mixed = _evenly_spread(scenario)
    if not scenario.model.imported:  # A file's names and units are its own.
        yield from _mass_action(scenario, mixed, p)
        yield from _likely_slips_of_unit(scenario, p)
    yield from _out_of_proportion(scenario, mixed, p)
    yield from list(_left_in_the_field(scenario, mixed, p)) or _overdrawn(scenario, mixed, p)
    yield from doubts_about_delay(scenario, mixed, p)


def _evenly_spread(scenario: ScenarioData) -> dict[str, Value]:
    """Return a state in which nothing is empty, with each population spread evenly over its compartments."""
    totals, population = without_infection(scenario), scenario.parameters["population"]
    state = dict.fromkeys(totals, population / len(totals))
    for names, susceptible, _ in structure(scenario.model, scenario.shape).populations:
        state |= dict.fromkeys(names, np.where(totals[susceptible] > 0, totals[susceptible], population) / len(names))
    return state


def _mass_action(scenario: ScenarioData, state: dict[str, Value], p: dict[str, Value]) -> Iterator[str]:
    model, population = scenario.model, float(np.sum(p["population"]))
    beta = float(np.max(p.get("beta", np.inf)))
    if not (beta < 0.5 and beta * population > 1):
        return
    flows = structure(model, scenario.shape).flows
    found = sum(np.sum(rate) for name, rate in rates(model, state, p).items() if model.is_infection(flows[name]))
    # Under mass action the rate is of the order of beta N^2, and otherwise of beta N.
    if model.counts_infections and found < beta * population * max(1, population**0.5 / len(state) ** 2):
        yield (
            f"beta is at most {beta:.3g} a year. If that is for mass action (beta S I), multiply it by the "
            f"population, {population:.10g}: here infection is beta S I / N. For a daily rate write '/ day'."
        )


def _likely_slips_of_unit(scenario: ScenarioData, p: dict[str, Value]) -> Iterator[str]:
    model, period = scenario.model, float(np.max(p.get("infectious_period", 0)))
    if not model.grouped and period >= 1 and (cases := float(np.max(p.get("beta", 0))) * period) > _MOST_CASES:
        yield (
            f"infectious_period is {period:g} years, in which one case would infect about {cases:,.0f} people. A bare "
            f'number is in years: for days, write "{period:g} days", and likewise for latent_period.'
        )
    for name in ("birth_rate", "death_rate"):
        is_table = isinstance(scenario.parameters.get(name), Table)  # Its reader has warned already.
        # Without a limit it may be a number of births, and not a rate for each person.
        is_per_head = name in scenario.parameters and model.parameters[name].most is not None
        if is_per_head and not is_table and (rate := float(np.min(p[name]))) > _FASTEST_DEMOGRAPHY:
            yield f"{name} is {rate:g} a year for each person. If that is for each 1,000 people, write {rate / 1000:g}."


def _out_of_proportion(scenario: ScenarioData, state: dict[str, Value], p: dict[str, Value]) -> Iterator[str]:
    model = scenario.model
    flows = structure(model, scenario.shape).flows
    few, fewer = (
        rates(model, state | {name: state[name] * share for name in model.infected}, p) for share in (1e-40, 1e-80)
    )
    # The terms of a field may cancel at one size, and leave their rounding at the other.
    floor = 1e-300 if model.as_field is None else 1e-85 * float(np.sum(p["population"]))
    for name, flow in flows.items():
        if {flow.source, flow.target} & set(model.infected) and np.any(
            abs(fewer[name]) > 1.001e-40 * abs(few[name]) + floor
        ):
            yield (
                f"Model {model.name!r}: flow {name!r} is not in proportion to the infected when they are few, as with "
                "a power below 1. So r0 does not exist, and infection below 1e-120 of the population is not accurate."
            )


def _left_in_the_field(scenario: ScenarioData, state: dict[str, Value], p: dict[str, Value]) -> Iterator[str]:
    """Without its new infections, a field's change of a few infected cannot depend on who the uninfected are."""
    model, found = scenario.model, structure(scenario.model, scenario.shape)
    if (form := model.as_field) is None or model.imported:
        return
    even = state | {name: 1e-12 * state[name] for name in model.infected}
    uneven = dict(even)
    for names, susceptible, _ in found.populations:
        for name in set(names) - {susceptible, *model.infected}:
            uneven[name], uneven[susceptible] = even[name] / 2, uneven[susceptible] + even[name] / 2
    for time in scenario.start + (form.period or 1) * np.array([0.118, 0.377, 0.666]):
        before, after = (rates(model, each, p | {TIME: np.asarray(time)}) for each in (even, uneven))
        for name in form.infections:
            rest = f"change_of_{(target := found.flows[name].target)}"
            if abs(after[rest] - before[rest]) > 1e-6 * (abs(before[name]) + abs(before[rest])):
                yield (
                    f"Model {model.name!r}: new_infections does not match the field, which at t = {time:.4g} has "
                    f"{'more' if after[rest] < before[rest] else 'fewer'} infections into {target}. Unless that is "
                    "meant, r0 and the totals of infections are wrong. Have the field call new_infections."
                )
                return


def _overdrawn(scenario: ScenarioData, state: dict[str, Value], p: dict[str, Value]) -> Iterator[str]:
    model, found = scenario.model, structure(scenario.model, scenario.shape)
    for source in dict.fromkeys(
        flow.source for flow in found.flows.values() if flow.source not in (None, found.waiting)
    ):
        for name, rate in rates(model, state | {str(source): 0 * state[str(source)]}, p).items():
            # In a field, the source of an infection may be only one of several.
            is_own = not (model.as_field and model.is_reported(name))
            if found.flows[name].source == source and is_own and np.any(rate > 0):
                yield (
                    f"Model {model.name!r}: flow {name!r} goes on when {source} is empty, so {source} can fall "
                    f"below 0, where no result is valid. Make its rate vanish with {source}."
                )
