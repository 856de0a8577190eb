"""`compare`: the options for a programme, run side by side from one initial state."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.analyses.compare.result import assemble
from jaxseir.analyses.prices import Prices
from jaxseir.errors import InputError, InputWarning, suggest
from jaxseir.models.transfers import CAMPAIGN_DOSES, DOSES_GIVEN, ROUTINE_DOSES
from jaxseir.periodic.screening import prepare_r0, r0_of_each
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import rounds_between
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.scenario import tables
from jaxseir.solve.batches import run_together
from jaxseir.system.alike import dated_alike
from jaxseir.system.pyramid import check_pyramid
from jaxseir.system.system import System

if TYPE_CHECKING:
    import xarray

#: The relative error allowed in each year's totals.
_TOLERANCE = 1e-5


@CompareOptions.documents
def compare(
    scenario: Scenario,
    options: Mapping[str, Mapping[str, object]] | None = None,
    *,
    duration: int | None = None,
    discount_rate: float | str | None = None,
    deaths: str | Sequence[str] | None = None,
) -> "xarray.Dataset":
    """Return each option's yearly infections, deaths, doses and cost, what it averts against the first, and its r0.

    An option changes the scenario from its start onward. Its key "campaign" replaces the scenario's campaigns.
    """
    asked = CompareOptions.of(CompareOptions.asked(scenario, locals()))
    system, prices, years = System.of(scenario), Prices.of_scenario(scenario), asked.duration
    scenarios = {name: _applied(scenario, name, changes, years) for name, changes in asked.options.items()}
    periodic = {name: each for name, each in scenarios.items() if _is_periodic(each)}
    if periodic:
        prepare_r0(list(periodic.values()))

    series = {
        "infections": list(system.host_infection_flows),
        "deaths": _death_flows(system, asked.deaths),
        "immunised": list(dict.fromkeys(name for each in scenarios.values() for name in System.of(each).immunising)),
        "routine_doses": [ROUTINE_DOSES],
        "campaign_doses": [CAMPAIGN_DOSES],
    }
    counted = tuple(dict.fromkeys([*(name for names in series.values() for name in names), *DOSES_GIVEN]))
    alike = dated_alike(list(scenarios.values()), years)
    runs = run_together(alike, np.arange(1.0, years + 1), counted, _TOLERANCE)
    for name, run in zip(scenarios, runs, strict=True):
        if run.error > _TOLERANCE:
            message = (
                f"Option {name!r} is so sensitive, as under chaos, that its yearly numbers may be out by "
                f"{min(run.error, 1):.2g} of their mean. Rely on its totals at most."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    check_pyramid(scenario, {name: values[-1] for name, values in runs[0].compartments.items()}, "The run ends with")

    def yearly(names: list[str], run: int) -> np.ndarray:
        return sum((runs[run].totals[name].reshape(years, -1).sum(axis=1) for name in names), np.zeros(years))

    found = {key: np.array([yearly(names, run) for run in range(len(runs))]) for key, names in series.items()}
    if not series["deaths"]:
        del found["deaths"]
    rounds = {name: rounds_between(each, each.start, each.start + years) for name, each in scenarios.items()}
    r0 = dict(zip(periodic, r0_of_each(list(periodic.values())), strict=True)) if periodic else {}
    infected = [[run.compartments[name].reshape(years, -1) for name in system.infected_people] for run in runs]
    return assemble(scenario, asked, prices, found, rounds, r0, np.sum(infected, axis=(1, 3)).min(axis=1))


def prepare(scenario: Scenario) -> None:
    """Begin to compile the slowest program of `compare`, which does not depend on the initial state."""
    options = CompareOptions.of(CompareOptions.asked(scenario, {})).options
    if periodic := list(filter(_is_periodic, map(scenario.set, options.values()))):
        prepare_r0(periodic)


def _applied(scenario: Scenario, name: str, changes: Mapping[str, object], years: int) -> Scenario:
    try:
        changed = scenario.set(changes)
        check_tables(changed, years)
    except InputError as error:
        raise InputError(f'compare.options."{name}": {error}') from None
    return changed


def _is_periodic(scenario: Scenario) -> bool:
    return not tables(scenario) and all(campaign.period is not None for campaign in scenario.campaigns)


def _death_flows(system: System, given: str | Sequence[str] | None) -> list[str]:
    """Return the flows that were named, or else those of the infected whose name says that the disease killed them."""
    flows = system.structure.flows
    if given is None:
        return [
            name
            for name, flow in flows.items()
            if name.startswith("disease_death") and flow.source in system.model.infected
        ]
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not isinstance(name, str) or name not in flows:
            raise InputError(
                f"compare.deaths = {name!r} is not a flow of model {system.model.name!r}. {suggest(name, flows)}"
            )
    return names
