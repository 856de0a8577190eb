"""A model's populations: which are hosts, which have feedback, and which may take any size."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxseir.models.probe import Names, Probe
from jaxseir.models.survey import rates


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


def as_population(probe: Probe, names: Names) -> Population:
    """Return the population that some linked compartments form."""
    model = probe.model
    own = [flow for flow in probe.flows.values() if flow.source in names or flow.target in names]
    exposed = {probe.flows[name].source for name in probe.infections}
    uninfected = [name for name in names if name not in model.infected]
    susceptible = next(
        (name for name in (*model.susceptibles, *filter(exposed.__contains__, names)) if name in uninfected),
        uninfected[0],
    )
    return Population(names, susceptible, model.cohorts is not None or any(flow.shift or flow.matrix for flow in own))


def find_hosts(probe: Probe, populations: list[Names]) -> Names:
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


def find_feedback(probe: Probe, population: Population) -> list[str]:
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


def find_proportions(probe: Probe, populations: list[Population], reservoirs: Names) -> tuple[Proportion, ...]:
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


def find_proportions_without_infection(
    probe: Probe, populations: list[Population], reservoirs: Names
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


def _with_and_without_bystanders(probe: Probe, populations: list[Population]) -> list[list[Population]]:
    """Return the sets of populations that may grow together. One that is never infected may be a mere share."""
    infected = [each for each in populations if set(each.compartments) & set(probe.model.infected)]
    return [some for some in (populations, infected if infected != populations else []) if some]


def _is_no_population(probe: Probe, names: Names) -> bool:
    """Return whether uninfected compartments are a variable whose size matters, such as a fading memory of cases."""
    if set(names) & set(probe.model.infected):
        return False
    births = [name for name in probe.running(()) if probe.flows[name].source is None]
    return names[0] in probe.model.not_people or not any(probe.flows[name].target in names for name in births)


def _compartments(populations: list[Population]) -> Names:
    return tuple(name for population in populations for name in population.compartments)
