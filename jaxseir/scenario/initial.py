"""The initial state: what the user gave, and the rest of the population.

`population` counts everyone in the initial state, if they all fit within it. If they do not, and the model has several
populations, it counts only the hosts, or failing that the population of the first susceptibles. Each other population
is as large as [initial] makes it. What is not people is never counted.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError, suggest, warn, within
from jaxseir.models.model import Model
from jaxseir.models.probe import Probe
from jaxseir.models.structure import structure
from jaxseir.scenario.data import ScenarioData, in_place
from jaxseir.scenario.paths import resolve, unit_at_start
from jaxseir.scenario.values import of_compartment
from jaxseir.schedules import Given
from jaxseir.units import quantity

#: The key under [initial] that says that the compartments need not add up to the population.
EXACT = "exact"
_ROUNDING = 1e-12
#: A population up to this size may be in other units than people, such as per cent.
_FEW_PEOPLE = 100
#: A file's population up to this size is in shares, some of which it may leave out.
_SHARES = 1.1
#: Names that usually mean the dead, or a running count.
_NOT_IMMUNE = ("d", "dead", "deaths", "deceased", "c", "cases", "cumulative")


class _Census(NamedTuple):
    """The compartments of the susceptibles' population with the tallies of its members, and those of all others.

    `other_hosts` are those of the others that are hosts too, such as men beside women.
    """

    own: list[str]
    other_hosts: list[str]
    others: list[str]

    @classmethod
    def of(cls, scenario: ScenarioData) -> "_Census":
        model, found = scenario.model, structure(scenario.model, scenario.shape)
        first, *rest = found.populations
        fed = {flow.target for flow in found.flows.values() if flow.source is not None}
        tallies = [
            name for name in found.tallies if (name in fed and name not in model.tallies) or name == model.immune
        ]
        others = [name for each in rest for name in each.compartments if name not in found.not_people]
        return cls([*first.compartments, *tallies], [name for name in others if name in found.hosts], others)


def by_compartment(model: Model, initial: Given) -> Mapping[str, Given]:
    """Name the entries of an initial state that is given as an array, as a vector field takes it."""
    if isinstance(initial, Mapping | None):
        return initial or {}
    if isinstance(initial, str) or not np.iterable(initial) or len(list(initial)) != len(model.compartments):
        raise InputError(
            f"initial = {initial!r:.200}. Give a dict by name, or an entry for each of {', '.join(model.compartments)}."
        )
    return dict(zip(model.compartments, initial, strict=True))


def initial_values(model: Model, given: Mapping[str, object], shape: tuple[int, ...]) -> dict[str, Value]:
    """Read what the user gave. A compartment left out is 0, except the model's remainder, which stays absent."""
    state: dict[str, Value] = {name: np.zeros(shape) for name in model.compartments if name != model.remainder}
    if model.imported:  # One that its file works out from other values stays absent, so that it follows them.
        state = {
            name: np.full(shape, program(float)[0]) for name, program in model.imported.initial if not program.names
        }
    for typed, value in given.items():
        if (name := model.spelt(typed, model.compartments)) not in model.compartments:
            raise InputError(f"Unknown compartment initial.{name}. {suggest(name, model.compartments)}")
        state[name] = quantity(value, unit_at_start(model, name), f"initial.{name}")
        own, places = (model.placed.shape, len(model.placed.places)) if model.placed else (shape, 0)
        state[name] = of_compartment(state[name], own, places, f"initial.{name}")
    return state


def starts_as_given(scenario: ScenarioData) -> bool:
    """Return whether a vector field or a file has no population, so its initial state alone says who there is."""
    return scenario.exact_start and bool(scenario.model.as_field or scenario.model.imported)


def population_at_start(scenario: ScenarioData) -> Value:
    """Return the size of the first population of a file's model. It is 1 if that is in shares, or is not people."""
    state, model = completed(scenario), scenario.model
    size = sum(state[name] for name in structure(model, scenario.shape).populations[0].compartments)
    xp = jnp if traced(size) else np
    return xp.where(bool(model.infected) & (size > _SHARES), size, 1.0)


def unassigned(scenario: ScenarioData) -> Value:
    """Return how many of the population the initial state leaves out. It is negative if the state holds too many."""
    census, population = _Census.of(scenario), scenario.parameters["population"]
    if starts_as_given(scenario):
        return 0 * population
    rest = population - _given(scenario, census.own)
    if not census.others:
        return rest
    hosts, others = _given(scenario, census.other_hosts), _given(scenario, census.others)
    hosts_fit, others_fit = ((each <= rest + _ROUNDING * population).all() for each in (hosts, others))
    return rest - hosts * hosts_fit - (others - hosts) * others_fit


def fits_population(scenario: ScenarioData) -> Value:
    """Return whether the initial state holds no more people than there are. Traced values are not checked for that."""
    return (unassigned(scenario) >= -_ROUNDING * scenario.parameters["population"]).all()


def completed(scenario: ScenarioData) -> dict[str, Value]:
    """Return every compartment at the start."""
    if scenario.exact_start:
        imported = scenario.model.imported
        state = imported.completed(scenario.initial, scenario.parameters) if imported else scenario.initial
        if imported and scenario.places:  # A formula of shared values gives one number for all.
            state = {name: value * np.ones(scenario.shape) for name, value in state.items()}
        return {name: state[name] for name in scenario.model.compartments}
    rest, state, remainder = unassigned(scenario), dict(scenario.initial), scenario.model.remainder
    state[remainder] = state.get(remainder, 0) + rest * (rest >= 0)
    return {name: state[name] for name in scenario.model.compartments}


def with_same_shares(scenario: ScenarioData, changes: Mapping[str, float]) -> dict[str, object]:
    """Add to some changes those that keep the initial state's shares, if they change the population."""
    before = scenario.parameters["population"]
    after = np.array(before).reshape(scenario.grid)
    for text, value in changes.items():
        if (path := resolve(scenario, text)).head == "population":
            after[path.index] = value
    after = after.reshape(scenario.shape)
    factor, shares = after / np.where(before > 0, before, 1), structure(scenario.model, scenario.shape).shares
    scaled = {f"initial.{name}": count * factor for name, count in scenario.initial.items() if name not in shares}
    return {**({} if np.array_equal(before, after) else scaled), **changes}


def without_infection(scenario: ScenarioData) -> dict[str, Value]:
    """Return every compartment, with the initial total of each population among its susceptibles."""
    found, initial = structure(scenario.model, scenario.shape), completed(scenario)
    state: dict[str, Value] = dict.fromkeys(initial, np.zeros(scenario.shape))
    alone = len(found.populations) == 1 and not found.tallies and not starts_as_given(scenario)
    for names, susceptible, _ in found.populations:
        total = sum((initial[name] for name in names), np.zeros(scenario.shape))
        state[susceptible] = scenario.parameters["population"] if alone else total
    return state


def warn_if_nobody_is_susceptible(scenario: ScenarioData) -> None:
    """Warn before a run through time that starts without susceptibles, as one does if [initial] is forgotten."""
    model = scenario.model
    if scenario.exact_start or traced((scenario.parameters["population"], scenario.initial)):
        return
    state = completed(scenario)
    susceptibles = sum(np.sum(state[name]) for name in model.susceptibles)
    if susceptibles == 0:
        message = (
            f"Nobody is susceptible at the start, since all whom [initial] leaves out are in {model.remainder}. Give "
            f'initial.{model.susceptible}, or write from = "endemic" under [initial] to have the state worked out.'
        )
    elif susceptibles < 1 < np.sum(scenario.parameters["population"]) / _FEW_PEOPLE:
        message = (
            f"initial.{model.susceptible} is {susceptibles:g}, which is less than one person. [initial] counts people, "
            "so multiply shares by the population."
        )
    else:
        return
    warn(message)


def check_initial(scenario: ScenarioData) -> None:
    """Refuse an initial state that does not fit the population. Traced values are passed over."""
    model, initial, population = scenario.model, scenario.initial, scenario.parameters["population"]
    if traced((population, initial)) or scenario.exact_start:
        return
    if scenario.places:  # Only a place that may be at fault is looked at, on its own.
        rest = unassigned(scenario)
        for row in (int(np.argmin(rest / population)), int(np.argmax(rest / population))):
            with within(f"In {scenario.places[number := row * len(scenario.places) // len(rest)]!r}"):
                check_initial(in_place(scenario, number))
        return
    waiting = structure(model, scenario.shape).waiting
    if waiting is not None and np.any(initial[waiting] > 0):
        raise InputError(
            f"initial.{waiting} = {np.sum(initial[waiting]):.10g}, but in model {model.name!r} {waiting} follows "
            "from the history of the other compartments. Leave it out."
        )
    census, rest, counted = _Census.of(scenario), unassigned(scenario), _counted(scenario)
    named = " + ".join(f"initial.{name}" for name, value in initial.items() if name in counted and value.any())
    found = f"{named or 'The initial state'} = {_given(scenario, counted).tolist()} people"
    if np.any(rest < -_ROUNDING * population):
        raise InputError(f"{found}, more than population = {population.tolist()}. Lower them, or raise the population.")
    if np.all(rest <= 1e-9 * population):
        return
    if model.remainder in initial:
        raise InputError(
            f"{found}, fewer than population = {population.tolist()}. "
            f"Leave out initial.{model.remainder}: it is the rest of the population."
        )
    if model.remainder not in counted:
        raise InputError(
            f"{found}, fewer than population = {population.tolist()}, and the rest cannot go to {model.remainder}, "
            f"which is in another population. Give all of {', '.join(census.own)}, or set the model's immune=."
        )


def doubts_about_start(scenario: ScenarioData) -> Iterator[str]:
    """Yield a warning for each way in which the rest of the population, or a pulse, may go to the wrong place."""
    model, population = scenario.model, scenario.parameters["population"]
    if traced((population, scenario.initial)) or (scenario.exact_start and not starts_as_given(scenario)):
        return
    census, name, rest = _Census.of(scenario), model.remainder, float(np.sum(unassigned(scenario)))
    filled, remedy = rest > 1e-9 * np.sum(population), "Set the model's immune= to say which compartment is meant."
    taken = f"{name} starts with the rest of the population, {rest:,.10g} people"
    others = [each for each in census.others if each in _counted(scenario) and np.any(scenario.initial.get(each, 0))]
    if filled and others and name in census.own:
        yield f"{taken}, after {' and '.join(others)} were counted in population too. Give initial.{name} to be sure."
    found, last = structure(model, scenario.shape), model.compartments[-1]
    is_guessed = (model.susceptible_is_default or model.immune_is_default) and model.counts_infections
    shape = model.placed.shape if model.placed else scenario.shape
    exposed = Probe(model.in_one_place(), shape).exposed(census.own) if is_guessed else []
    if model.susceptible_is_default and exposed and model.susceptible not in exposed:
        yield (
            f"{model.susceptible} is taken to hold the susceptibles because it is listed first, but nobody in it is "
            f"infected. Results count it as them, and pulses take from it. Give the model susceptible={exposed}."
        )
    is_dosed = scenario.pulse or (scenario.campaigns and not model.campaigns)
    if not model.immune_is_default or model.immune is None or not (filled or is_dosed):
        return
    taken = taken if filled else f"{'Pulses' if scenario.pulse else 'Campaigns'} move people to {name}"
    recovered = {flow.target for flow in found.flows.values() if flow.source in model.infected}
    is_safer = name in exposed and bool(recovered.intersection(census.own).difference(exposed, model.infected))
    left = {flow.source for flow in found.flows.values()}
    dead_ends = [each for each in census.own if each not in {*left, *found.tallies} and each != model.susceptible]
    if last in found.tallies and last != name and last not in model.tallies:
        yield f"{taken}, because the last compartment, {last}, only keeps a tally. {remedy}"
    elif name in found.tallies:
        yield f"{taken}, because it is listed last, but it only keeps a tally. Give the model immune=None."
    elif name in census.others:
        yield f"{taken}, because it is listed last, but it is in another population than {model.susceptible}. {remedy}"
    elif is_safer or name.casefold() in _NOT_IMMUNE or (name in dead_ends and len(dead_ends) > 1):
        yield f"{taken}, because it is listed last, but it may not hold the immune. {remedy}"


def describe_remainder(scenario: ScenarioData) -> list[str]:
    """Say where the people whom [initial] leaves out were put if that was a guess, or how a model's file was read."""
    model = scenario.model
    if model.imported:
        lines = [f"The file's {old} is called {new} here." for old, new in model.imported.renamed]
        if model.infected and model.imported.is_guessed:
            lines.append(f"The infected are taken to be {', '.join(model.infected)}. If not, set model.infected.")
        return lines
    if not model.immune_is_default or model.remainder in scenario.initial:
        return []
    return [f"{model.remainder} holds everyone whom [initial] leaves out. To choose another, give the model immune=."]


def _given(scenario: ScenarioData, names: Iterable[str]) -> Value:
    return sum((scenario.initial[name] for name in names if name in scenario.initial), np.zeros(scenario.shape))


def _counted(scenario: ScenarioData) -> list[str]:
    """Name the compartments that `population` counts."""
    census, population = _Census.of(scenario), scenario.parameters["population"]
    wider = ([*census.own, *others] for others in (census.others, census.other_hosts))
    return next((each for each in wider if np.all(_given(scenario, each) <= population * (1 + _ROUNDING))), census.own)
