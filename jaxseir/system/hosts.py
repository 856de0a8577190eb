"""Which flows a total of infections or of deaths adds up, in a model that may have several populations."""

from jaxseir.errors import warn
from jaxseir.models.structure import Names
from jaxseir.system.system import System


def death_flows(system: System) -> Names:
    """Name the flows whose names say that the disease killed someone, from whichever compartment.

    Deaths of vectors are left out. So is a flow that only moves the dead on, such as burial, or that fills a tally of
    the deaths that other flows count.
    """
    found = system.structure
    named = {name: flow for name, flow in found.flows.items() if name.startswith("disease_death")}
    not_hosts = {*found.not_people, *(name for names in _others_infected(system) for name in names)}
    dead = {flow.target for flow in named.values()}
    dying = {name: flow for name, flow in named.items() if flow.source not in {None, *not_hosts, *dead}}
    return tuple(dying or (name for name, flow in named.items() if flow.source is None))


def warn_of_uncounted(system: System) -> None:
    """Warn if the totals leave out the infections of a population that could as well be hosts.

    A population is taken for vectors, without a warning, if its members stay infected for life while hosts do not.
    """
    flows, infected = system.structure.flows.values(), system.model.infected

    def recover(names: Names) -> bool:
        return any(
            flow.source in names and flow.source in infected and flow.target not in (None, *infected) for flow in flows
        )

    for names, susceptible, _ in system.structure.populations:
        if names in _others_infected(system) and (recover(names) or not recover(system.hosts)):
            warn(
                f"Model {system.model.name!r}: the totals of infections and deaths are those of "
                f"{', '.join(system.hosts)}, and leave out {', '.join(names)}. If those are people too, give the model "
                f"susceptible={[*system.susceptibles, susceptible]}. If they are not, list them under not_people."
            )


def _others_infected(system: System) -> list[Names]:
    """Return the populations other than the hosts in which individuals become infected."""
    targets = (str(system.structure.flows[name].target) for name in system.infection_flows)
    return [system.population_of(name) for name in targets if name not in system.hosts]
