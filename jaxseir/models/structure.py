"""What follows from a model's flows: its populations, tallies, reservoirs and strains.

Every analysis reads these facts from here, so that none of them assumes the shape of one disease. They are found
from the ends of the flows, and by evaluating the flows at generic values. So they hold for any values of the
parameters. Whether a population's births balance its deaths does depend on the values, and is checked when an
analysis runs.
"""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.models.model import Flow, Model
from jaxseir.models.survey import generic_point, rates, survey

Names = tuple[str, ...]
#: The source and target of something that moves people.
Link = tuple[str, str]


class Population(NamedTuple):
    """Compartments between which individuals move, such as hosts, vectors, or a town that nobody leaves.

    Without infection its members start in `susceptible`. Unless `groups_mix`, each group is a population of its own.
    """

    compartments: Names
    susceptible: str
    groups_mix: bool


class Proportion(NamedTuple):
    """A size that the model leaves free: doubling the `scaled` compartments doubles their flows.

    Analyses then follow fractions, by holding the total of the `measured` compartments where it starts. With
    `by_group`, each group has a size of its own.
    """

    measured: Names
    scaled: Names
    by_group: bool


class Strain(NamedTuple):
    """Infected compartments that rise and fall together, whatever the other infected compartments do.

    `flows` names the flows that stop without this strain, and `imported` says whether imports can seed it.
    """

    compartments: Names
    flows: frozenset[str]
    imported: bool


class Structure(NamedTuple):
    """The roles of a model's compartments.

    Attributes:
        flows: Each flow, without its rate.
        populations: The sets of compartments that hold individuals. That of the model's susceptibles comes first.
        hosts: The compartments of the populations whose infections, deaths and susceptibles a result adds up.
        infections: The flows by which an individual becomes infected, however r0 counts generations.
        tallies: Compartments that only add up a flow, such as deaths. Nothing depends on them.
        reservoirs: Infected compartments that belong to no population, such as bacteria in water.
        not_people: The reservoirs, and any other compartments that the model says have units of their own.
        strains: The sets of infected compartments that can fall to a trough alone.
        proportions: The sizes that the whole model leaves free.
        proportions_without_infection: The sizes that it leaves free while nobody is infected.
        feedback: The uninfected compartments in which the flows without infection are not linear, as where people
            imitate each other. With any, there may be several states without infection.
        waiting: The compartment in which people wait out the model's delay, if it has one.
        waiting_transmit: Whether those people infect others.
        kinked: Whether a rate may have a kink, such as a minimum of two terms that depend on the state.
        signed: The flows whose rates can be negative, such as those with a difference in them.
    """

    flows: dict[str, Flow]
    populations: tuple[Population, ...]
    hosts: Names
    infections: Names
    tallies: Names
    reservoirs: Names
    not_people: Names
    strains: tuple[Strain, ...]
    proportions: tuple[Proportion, ...]
    proportions_without_infection: tuple[Proportion, ...]
    feedback: Names
    waiting: str | None
    waiting_transmit: bool
    kinked: bool
    signed: Names

    def population_of(self, name: str) -> Names:
        """Return the compartments of the population that one belongs to."""
        return next((each.compartments for each in self.populations if name in each.compartments), (name,))

    @property
    def shares(self) -> Names:
        """The compartments that do not grow with the population, such as the share who trust a vaccine."""
        infected = {name for strain in self.strains for name in strain.compartments}
        growing = {name for proportion in self.proportions for name in proportion.scaled}
        return tuple(
            name for name in self.not_people if name not in growing and infected.isdisjoint(self.population_of(name))
        )


@functools.lru_cache(64)
def structure(model: Model, shape: tuple[int, ...], events: tuple[Link, ...] = ()) -> Structure:
    """Work out the structure of `model`, with compartments of this `shape` and events between these compartments."""
    probe = _Probe(model, shape)
    links = [(flow.source, flow.target) for flow in probe.flows.values() if flow.source and flow.target]
    links += [*events, *(move for moves in model.campaigns.values() for move in moves.items())]
    links += [(each.source, each.target) for each in (model.cohorts.transfers if model.cohorts else ()) if each.target]
    tallies = _tallies(probe, links)
    components = _connected([name for name in model.compartments if name not in tallies], links)
    reservoirs = tuple(name for names in components if set(names) <= set(model.infected) for name in names)
    populations = [_population(probe, names) for names in components if names[0] not in reservoirs]
    populations.sort(key=lambda population: model.susceptible not in population.compartments)
    waiting = None if model.delay is None else probe.flows[model.delay.flow].target
    not_people = tuple(name for name in model.compartments if name in (*reservoirs, *model.not_people))
    return Structure(
        flows=probe.flows,
        populations=tuple(populations),
        hosts=_hosts(probe, [names for names, _, _ in populations if names[0] not in not_people]),
        infections=tuple(name for name in probe.infections if probe.flows[name].target not in not_people),
        tallies=tallies,
        reservoirs=reservoirs,
        not_people=not_people,
        strains=_strains(probe, events),
        proportions=_proportions(probe, populations, reservoirs),
        proportions_without_infection=_proportions_without_infection(probe, populations, reservoirs),
        feedback=tuple(name for population in populations for name in _feedback(probe, population)),
        waiting=waiting,
        waiting_transmit=bool(model.delay and waiting and model.delay.flow in probe.running([waiting])),
        kinked=probe.kinked,
        signed=probe.signed,
    )


def with_fitting_immune(model: Model, shape: tuple[int, ...]) -> Model:
    """Return the model with a better default for `immune`, if its last compartment cannot hold the immune.

    That is the last uninfected compartment of the susceptibles' population. Without one, the default stands.
    """
    found = structure(model, shape)
    if not model.immune_is_default or not (model.immune is None or model.immune in found.tallies):
        return model
    left_out = (model.susceptible, *model.infected)
    for name in [name for name in found.populations[0].compartments if name not in left_out][-1:]:
        model = copy.copy(model)
        object.__setattr__(model, "immune", name)
    return model


class _Probe:
    """Evaluates a model's flows at a generic point, with some compartments emptied or scaled."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        self.model, self.shape = model, shape
        self.flows, self.read, self.kinked, self.signed = survey(model, shape)
        self.y, self.p = generic_point(model, shape)

    def state(self, infected: Iterable[str]) -> dict[str, np.ndarray]:
        """Return the generic state, with nobody in the infected compartments other than those named."""
        emptied = set(self.model.infected) - set(infected)
        return {name: value * (name not in emptied) for name, value in self.y.items()}

    def running(self, infected: Iterable[str], *, imports: bool = False) -> set[str]:
        """Name the flows that run when only these infected compartments are occupied."""
        p = self.p | dict.fromkeys(self.model.import_parameters, np.asarray(1.0 * imports))
        return {name for name, rate in rates(self.model, self.state(infected), p).items() if np.any(rate != 0)}

    @functools.cached_property
    def infections(self) -> Names:
        """Name the flows that r0 counts, and any others by which the infected infect someone who was not."""
        infected = self.model.infected
        spreading = [
            name
            for name, flow in self.flows.items()
            if flow.infection is False and flow.target in infected and flow.source not in (None, *infected)
        ]
        spreading = list(self.running(infected).intersection(spreading)) if spreading else []
        return tuple(name for name, flow in self.flows.items() if self.model.is_infection(flow) or name in spreading)

    def infects(self, sources: Names, targets: Names) -> bool:
        """Return whether the infected among some compartments infect anyone in others by contact."""
        running = self.running(sources)
        return any(name in running and self.flows[name].source in targets for name in self.infections)

    def in_proportion(
        self, names: Sequence[str], *, infection: bool, by_group: bool = False, unaffected: Sequence[str] = ()
    ) -> bool:
        """Return whether scaling the named compartments scales their flows alike, and leaves those of `unaffected`."""
        y = self.state(self.model.infected if infection else ())
        before = rates(self.model, y, self.p)
        # Powers of two round nothing. The larger one would pass any capacity that is written as a plain number.
        for size in (2.0, 2.0**20):
            factor = size * 2.0 ** (np.arange(self.shape[0]) % 5) if by_group else size
            after = rates(self.model, y | {name: y[name] * factor for name in names}, self.p)
            for name, flow in self.flows.items():
                owner = flow.source or flow.target
                expected = before[name] * factor if owner in names else before[name]
                if owner in (*names, *unaffected) and not np.allclose(after[name], expected, rtol=1e-12, atol=0):
                    return False
        return True


def _connected(names: Sequence[str], links: Iterable[Link]) -> list[Names]:
    """Split `names` into the sets that `links` join, keeping their order."""
    label = {name: name for name in names}
    for a, b in links:
        if a in label and b in label:
            label = {name: label[a] if old == label[b] else old for name, old in label.items()}
    return [tuple(name for name in names if label[name] == each) for each in dict.fromkeys(label.values())]


def _tallies(probe: _Probe, links: list[Link]) -> Names:
    """Find the compartments that nobody leaves, that no rate reads, and that cannot hold the living.

    The recovered of a closed epidemic under mass action pass the first two tests, and are still part of their
    population. Where there are births, or where the flows divide by a total that leaves it out, such a compartment
    can only be a count.
    """
    model, flows = probe.model, probe.flows.values()
    left = {flow.source for flow in flows} | {source for source, _ in links}
    unread = [
        name for name in model.compartments if name not in {*left, *probe.read, *model.infected, model.susceptible}
    ]
    unread = [name for name in unread if name != model.immune or model.immune_is_default]
    if set(unread) <= set(model.tallies):
        return tuple(unread)
    born_into = {flow.target for flow in flows if flow.source is None}
    divides_by_total = probe.in_proportion(model.compartments, infection=True)
    found: list[str] = []
    for names in _connected(model.compartments, links):
        living = [name for name in names if name not in unread]
        if not living or divides_by_total or born_into.intersection(living):
            found += names
    return tuple(name for name in unread if name in (*found, *model.tallies))


def _population(probe: _Probe, names: Names) -> Population:
    model = probe.model
    own = [flow for flow in probe.flows.values() if flow.source in names or flow.target in names]
    exposed = {probe.flows[name].source for name in probe.infections}
    uninfected = [name for name in names if name not in model.infected]
    susceptible = next(
        (name for name in (*model.susceptibles, *filter(exposed.__contains__, names)) if name in uninfected),
        uninfected[0],
    )
    return Population(names, susceptible, model.cohorts is not None or any(flow.shift or flow.matrix for flow in own))


def _hosts(probe: _Probe, populations: list[Names]) -> Names:
    """Find the populations of the model's susceptibles, and those that one kind of campaign doses along with them.

    If the model does not name its susceptibles, another population counts too if it infects both its own kind and the
    first, and is infected by the first. So it is with two towns, and not with vectors or animals that only pass it on.
    """
    model = probe.model

    def holding(names: Iterable[str]) -> set[Names]:
        return {population for name in names for population in populations if name in population}

    hosts = holding(model.susceptibles)
    for dosed in map(holding, model.campaigns.values()):
        hosts |= dosed if hosts & dosed else set()
    for _ in populations[1:] if model.susceptible_is_default else ():  # Towns may be linked in a chain.
        known = tuple(name for names in hosts for name in names)
        hosts |= {
            names
            for names in set(populations) - hosts
            if probe.infects(names, names) and probe.infects(names, known) and probe.infects(known, names)
        }
    return tuple(name for names in populations if names in hosts for name in names)


def _strains(probe: _Probe, events: tuple[Link, ...]) -> tuple[Strain, ...]:
    """Join two infected compartments if one of them, alone, sends anyone into the other."""
    infected = [name for name in probe.model.compartments if name in probe.model.infected]
    links = [(name, str(probe.flows[flow].target)) for name in infected for flow in probe.running([name])]
    seeded = {probe.flows[flow].target for flow in probe.running((), imports=True)}
    strains = []
    for names in _connected(infected, [*links, *events]):
        stopped = set(probe.flows) - probe.running(set(infected) - set(names))
        strains.append(Strain(names, frozenset(stopped & probe.running(infected)), bool(seeded.intersection(names))))
    return tuple(strains)


def _proportions(probe: _Probe, populations: list[Population], reservoirs: Names) -> tuple[Proportion, ...]:
    """Find each population that can be scaled without affecting the others, and then try the rest together."""
    everything = [*_compartments(populations), *reservoirs]

    def free(measured: Names, scaled: Names, groups_mix: bool) -> list[Proportion]:
        for by_group in (True, False) if probe.shape and not groups_mix else (False,):
            if probe.in_proportion(scaled, infection=True, by_group=by_group, unaffected=everything):
                return [Proportion(measured, scaled, by_group)]
        return []

    found = [each for names, _, groups_mix in populations for each in free(names, names, groups_mix)]
    rest = [each for each in populations if all(each.compartments != known.measured for known in found)]
    for some in _with_and_without_bystanders(probe, rest):
        scaled, groups_mix = (*_compartments(some), *reservoirs), any(population.groups_mix for population in some)
        if (len(some) > 1 or reservoirs) and (together := free(some[0].compartments, scaled, groups_mix)):
            return (*found, *together)
    return tuple(found)


def _with_and_without_bystanders(probe: _Probe, populations: list[Population]) -> list[list[Population]]:
    """Return the sets of populations that may grow together. One that is never infected may be a mere share."""
    infected = [each for each in populations if set(each.compartments) & set(probe.model.infected)]
    return [some for some in (populations, infected if infected != populations else []) if some]


def _compartments(populations: list[Population]) -> Names:
    return tuple(name for population in populations for name in population.compartments)


def _feedback(probe: _Probe, population: Population) -> list[str]:
    """Find the compartments in which the flows without infection are not linear.

    Many people are added to each in place of the susceptibles, and to the susceptibles in place of nobody. If the
    flows are linear, that has the same effect on a state that is nearly empty as on a full one.
    """
    infected, uninfected = set(probe.model.infected), probe.state(())
    flows = [name for name, flow in probe.flows.items() if not {flow.source, flow.target} & infected]

    def added(name: str | None) -> np.ndarray:
        """Return the rates at both states, with those people in this compartment."""
        states = ({key: size * value for key, value in uninfected.items()} for size in (2.0**-16, 2.0**20))
        more = {name: 2.0**20 * probe.y[population.susceptible]} if name else {}
        found = (rates(probe.model, y | {key: y[key] + more[key] for key in more}, probe.p) for y in states)
        return np.array([np.hstack([0, *(each[flow].ravel() for flow in flows)]) for each in found])

    def differ(first: np.ndarray, second: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            curvature = np.abs(np.diff(first - second, axis=0))
            return not np.all(curvature <= 1e-12 * (np.abs(first) + np.abs(second)).sum(axis=0))

    susceptibles = added(population.susceptible)
    names = [name for name in population.compartments if name not in infected]
    return [name for name in names if differ(susceptibles, added(None if name == population.susceptible else name))]


def _is_no_population(probe: _Probe, names: Names) -> bool:
    """Return whether uninfected compartments are a variable whose size matters, such as a fading memory of cases."""
    if set(names) & set(probe.model.infected):
        return False
    births = [name for name in probe.running(()) if probe.flows[name].source is None]
    return names[0] in probe.model.not_people or not any(probe.flows[name].target in names for name in births)


def _proportions_without_infection(
    probe: _Probe, populations: list[Population], reservoirs: Names
) -> tuple[Proportion, ...]:
    """Find each population whose births and deaths are in proportion to its own size.

    Reservoirs grow with the first of these, and so do other populations if they are born in proportion to it.
    """
    found: list[Proportion] = []
    rest: list[Population] = []
    for population in populations:
        names, _, groups_mix = population
        if probe.in_proportion(names, infection=False):
            if _is_no_population(probe, names):
                continue
            apart = bool(probe.shape) and not groups_mix and probe.in_proportion(names, infection=False, by_group=True)
            found.append(Proportion(names, names, apart))
        else:
            rest.append(population)
    for others in map(_compartments, _with_and_without_bystanders(probe, rest)):
        measured = found[0].measured if found else ()
        if probe.in_proportion([*measured, *others], infection=False):
            found[:1] = [Proportion(measured or others, (*measured, *others), False)]
            break
    return (found[0]._replace(scaled=(*found[0].scaled, *reservoirs)), *found[1:]) if found else ()
