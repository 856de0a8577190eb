"""The warning that wide bands of age put a harm out. `system.blur` has the estimate."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxseir.analyses.outcomes import OUTCOME_COST, Tally, tallies
from jaxseir.arrays import Value
from jaxseir.errors import warn
from jaxseir.scenario import Scenario
from jaxseir.solve.batches import run_together
from jaxseir.system.blur import MOST_BLUR, correction_for, excess
from jaxseir.system.hosts import death_flows
from jaxseir.system.lean import without_settings
from jaxseir.system.system import System

#: The years whose second half stands for the long run.
_LONG_RUN = 60


def harms_of(scenario: Scenario) -> dict[str, Tally]:
    """Return a scenario's deaths, outcomes and DALYs, as far as it has them."""
    system = System.of(scenario)
    found = {"deaths": Tally.of(death_flows(system), np.ones(system.groups))} | tallies(scenario)
    return {name: tally for name, tally in found.items() if tally.flows and name != OUTCOME_COST}


def blur_of(
    scenario: Scenario, harms: Mapping[str, Tally], series: Mapping[str, Value], years: float
) -> dict[str, float]:
    """Return the share by which each harm is too high, from a run's flows and compartments over so many `years`."""
    system = System.of(scenario)
    rows, ones = len(series[scenario.model.susceptible]), np.ones(system.groups)

    def total(tally: Tally) -> np.ndarray:
        by_row = tally.by_group({name: np.asarray(series[name]) for name in tally.flows}, rows, system.groups)
        return by_row.reshape(rows * system.places, -1).sum(axis=0)

    infections, susceptible, people = (
        total(Tally.of(tuple(names), ones))
        for names in (system.host_infection_flows, system.susceptibles, system.hosts)
    )
    correction = correction_for(scenario, infections / years, susceptible / rows, people / rows)
    return {name: excess(total(tally), correction) for name, tally in harms.items()}


def warn_of_blur(scenario: Scenario, errors: Mapping[tuple[str, str], float]) -> None:
    """Name the harm that is put out most, if that is by much. Each key is a harm, and words that say in which run."""
    (harm, where), error = max(errors.items(), key=lambda item: abs(item[1]), default=(("", ""), 0.0))
    if abs(error) > MOST_BLUR:
        cohorts = ", and leave out cohorts_until or raise it" if scenario.model.cohorts else ""
        warn(
            f"The bands of age are too wide for {harm}: {where}the total is some {min(abs(error), 100):.0%} too "
            f"{'high' if error > 0 else 'low'}, since people leave a wide band at the right age only on average. Give "
            f"narrower `ages` before and where that harm falls{cohorts}."
        )


def check_blur(scenario: Scenario, names: Collection[str], horizon: float | None) -> None:
    """Run a scenario over a horizon, or for long, to warn of any blur in those of some measures that are harms."""
    if not (harms := {name: tally for name, tally in harms_of(scenario).items() if name in names}):
        return
    years, kept = horizon or _LONG_RUN, slice(None if horizon else 30, None)
    counted = {*System.of(scenario).host_infection_flows, *(flow for tally in harms.values() for flow in tally.flows)}
    (run,) = run_together([without_settings(scenario)], np.arange(1, 61) / 60 * years, tuple(sorted(counted)), None)
    series = {name: values[kept] for name, values in (run.totals | run.compartments).items()}
    warn_of_blur(scenario, {(k, ""): v for k, v in blur_of(scenario, harms, series, horizon or years / 2).items()})
