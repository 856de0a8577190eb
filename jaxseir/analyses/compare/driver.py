"""`compare`: the options for a programme, run side by side from one initial state."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxseir.analyses.causes import explained
from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.analyses.compare.result import Outcomes, assemble, harms_among, variable_of
from jaxseir.analyses.compare.value import TOLERANCE
from jaxseir.analyses.draws import Draws
from jaxseir.analyses.outcomes import DALYS, Tally, tallies
from jaxseir.analyses.prices import Prices
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, InputWarning, suggest, warn, within
from jaxseir.models.transfers import CAMPAIGN_DOSES, DOSES_GIVEN, ROUTINE_DOSES
from jaxseir.periodic.alternatives import warn_of_other_orbits
from jaxseir.periodic.screening import prepare_r0, r0_of_each
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import rounds_between
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.data import is_periodic
from jaxseir.scenario.initial import warn_if_nobody_is_susceptible
from jaxseir.scenario.limits import check_motion
from jaxseir.scenario.scenario import with_past
from jaxseir.scenario.solvers import with_solver
from jaxseir.solve.batches import run_together
from jaxseir.solve.signs import warn_of_negative_flows
from jaxseir.system.alike import dated_alike
from jaxseir.system.blur import MOST_BLUR, correction_for, excess
from jaxseir.system.hosts import death_flows, warn_of_uncounted
from jaxseir.system.pyramid import check_pyramid
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.xla import lanes, on_every_core

if TYPE_CHECKING:
    import xarray

    from jaxseir.analyses.draws import FitResult


@untraceable("jaxseir.measure")
@explained
@CompareOptions.documents
def compare(
    scenario: Scenario,
    options: Mapping[str, Mapping[str, object]] | None = None,
    *,
    duration: int | None = None,
    discount_rate: float | str | None = None,
    health_discount_rate: float | str | None = None,
    harm: str | None = None,
    willingness_to_pay: float | None = None,
    deaths: str | Sequence[str] | None = None,
    draws: "FitResult | None" = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Compare options for a vaccination programme by their infections, deaths, doses, cost and r0.

    Every option is run from the same initial state, and changes the scenario from its start onward. The first option is
    the baseline against which the others are measured. Prices come from the scenario's `[costs]` section, and
    further harms from its `[outcomes]`.

    Args:
        scenario: The scenario that each option changes.
        draws: What `jaxseir.fit` returned, or the dataset in the `result.nc` of a fit. The options then start where the
            data end, and are run once for each of the fit's draws.
        progress: A function that is called with the number of draws that are finished and their total. It is called
            only if `draws` is given.

    Returns:
        A dataset over `option` and `year`. It holds `infections`, `deaths` if the model has any, `doses_given` and
            `cost`, and their differences from the first option as `infections_averted`, `deaths_averted` and
            `extra_cost`. Outcomes add `outcome_NAME`, `dalys` and `outcome_cost`. Each option has its `standing` and
            `incremental_ratio` on the frontier of cost and harm, and the attribute `choice` names the best. Each also
            has its `r0`, which is NaN if the option is not periodic or its r0 could not be computed.
            With `draws`, each of these is a mean over the draws, and a variable such as
            `infections_by_draw` holds the value in every draw.

    Raises:
        InputError: There are fewer than two options, an option gives a value that is not valid, or the draws do not
            belong to this scenario.
        ComputationError: The model could not be solved.
    """
    asked = CompareOptions.of(CompareOptions.asked(scenario, locals()))
    scenario, prices = _solvable(scenario, asked), Prices.of_scenario(scenario)
    drawn = None if draws is None else Draws.of(draws, scenario, projects=True)
    begun, years = with_past(scenario) if drawn is None else drawn.continued(scenario), asked.duration
    warn_if_nobody_is_susceptible(begun)
    warn_of_uncounted(System.of(scenario))
    whence = "" if drawn is None else ", which starts where the fit's data end"
    scenarios = {
        name: _applied(begun, f'compare.options."{name}"{whence}', changes, years)
        for name, changes in asked.options.items()
    }
    for name, each in zip(scenarios, dated_alike(list(scenarios.values()), years), strict=True):
        warn_of_negative_flows(each, years, f" in option {name!r}")
    flows = {
        "infections": list(System.of(scenario).host_infection_flows),
        "deaths": _death_flows(System.of(scenario), asked.deaths),
        "immunised": list(dict.fromkeys(name for each in scenarios.values() for name in System.of(each).immunising)),
        "routine_doses": [ROUTINE_DOSES],
        "campaign_doses": [CAMPAIGN_DOSES],
    }
    ones = np.ones(System.of(scenario).groups)
    series = {key: Tally.of(names, ones) for key, names in flows.items() if names or key != "deaths"}
    series |= {variable_of(name): tally for name, tally in tallies(scenario).items()}
    if asked.harm not in (None, *(known := harms_among(series))):
        raise InputError(f"compare.harm = {asked.harm!r} is not a harm of this scenario. {suggest(asked.harm, known)}")
    if drawn is None:
        outcomes = _outcomes(list(scenarios.values()), series, years)
    else:
        outcomes = _over_draws(scenario, drawn, asked, series, progress or (lambda done, total: None))
    for name, error in zip(scenarios, np.median(outcomes.error.reshape(-1, len(scenarios)), axis=0), strict=True):
        if error > TOLERANCE:
            warn(
                f"Option {name!r} is so sensitive, as under chaos, that its yearly numbers may be out by "
                f"{min(error, 1):.2g} of their mean. Rely on its totals at most."
            )
    _warn_of_blur(scenario, list(scenarios), outcomes)
    is_deadly = "deaths" in series and outcomes.yearly["deaths"].any()
    if asked.harm is None and is_deadly and DALYS in series and not set(series[DALYS].flows) & set(flows["deaths"]):
        warn(
            "The choice goes by DALYs, which leave out the deaths. Add an outcome with flow = "
            f'"{flows["deaths"][0]}", share = 1 and the dalys of a death, or else set compare.harm.'
        )
    for each in filter(is_periodic, scenarios.values()):
        warn_of_other_orbits(each)
    check_pyramid(scenario, outcomes.final, "The run ends with")
    rounds = {name: rounds_between(each, each.start, each.start + years) for name, each in scenarios.items()}
    periodic = [is_periodic(each) for each in scenarios.values()]
    return assemble(begun, asked, prices, outcomes, rounds, periodic, drawn)


def _outcomes(scenarios: list[Scenario], series: Mapping[str, Tally], years: int) -> Outcomes:
    """Run some scenarios as one batch, and add up the flows of each of the `series` year by year."""
    system, periodic = System.of(scenarios[0]), list(filter(is_periodic, scenarios))
    if periodic:
        prepare_r0(periodic)
    counted = tuple(dict.fromkeys([*(name for tally in series.values() for name in tally.flows), *DOSES_GIVEN]))
    runs = run_together(dated_alike(scenarios, years), np.arange(1.0, years + 1), counted, TOLERANCE)

    def people(state: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
        return Tally.of(tuple(names), np.ones(system.groups)).by_group(state, years, system.groups)

    found = [{key: each.by_group(run.totals, years, system.groups) for key, each in series.items()} for run in runs]
    corrections = [
        correction_for(
            scenarios[0],
            own["infections"].mean(axis=0),
            *(people(run.compartments, names).mean(axis=0) for names in (system.susceptibles, system.hosts)),
        )
        for run, own in zip(runs, found, strict=True)
    ]
    r0 = iter(r0_of_each(periodic) if periodic else ())
    return Outcomes(
        yearly={key: np.array([own[key].sum(axis=1) for own in found]) for key in series},
        blur={
            name: np.array(
                [excess(own[variable_of(name)].sum(axis=0), c) for own, c in zip(found, corrections, strict=True)]
            )
            for name in harms_among(series)
        },
        r0=np.array([next(r0) if is_periodic(each) else np.nan for each in scenarios]),
        fewest=np.array([people(run.compartments, system.infected_people).sum(axis=1).min() for run in runs]),
        error=np.array([run.error for run in runs]),
        final={name: values[-1] for name, values in runs[0].compartments.items()},
    )


def _warn_of_blur(scenario: Scenario, names: list[str], outcomes: Outcomes) -> None:
    """Name the harm and the option that the bands of age put out most, if that is by much."""
    errors = {
        (harm, name): error
        for harm, each in outcomes.blur.items()
        for name, error in zip(names, np.median(each.reshape(-1, len(names)), axis=0), strict=True)
    }
    (harm, name), error = max(errors.items(), key=lambda item: abs(item[1]))
    if abs(error) > MOST_BLUR:
        cohorts = ", and leave out cohorts_until or raise it" if scenario.model.cohorts else ""
        warn(
            f"The bands of age are too wide for {harm}: in option {name!r} the total is some "
            f"{min(abs(error), 100):.0%} too {'high' if error > 0 else 'low'}, since people leave a wide band at the "
            f"right age only on average. Give narrower `ages` before and where that harm falls{cohorts}."
        )


def _over_draws(
    scenario: Scenario,
    draws: Draws,
    asked: CompareOptions,
    series: Mapping[str, Tally],
    progress: Callable[[int, int], None],
) -> Outcomes:
    """Run every option in every draw. An option's own values replace those that were drawn."""
    # Each lane has its own timeline, which for a programme takes tens of megabytes.
    size, done = max(lanes.cpu_lanes(System.of(scenario).size) // len(asked.options), 1), []

    def some(first: int) -> Outcomes:
        # The last batch is filled up, so that one kernel serves all.
        begun = [
            draws.continued(draws.applied(scenario, i), i) for i in np.minimum(first + np.arange(size), len(draws) - 1)
        ]
        found = _outcomes(
            [each.set(changes) for each in begun for changes in asked.options.values()], series, asked.duration
        )
        done.append(first)
        progress(min(len(done) * size, len(draws)), len(draws))
        return found

    parts = on_every_core(some, range(0, len(draws), size))
    joined = jax.tree.map(
        lambda *each: np.concatenate(each)[: len(draws) * len(asked.options)],
        *(part._replace(final={}) for part in parts),
    )
    return joined._replace(final=parts[0].final)


def prepare(scenario: Scenario) -> None:
    """Begin to compile the slowest program of `compare`, which does not depend on the initial state."""
    options = CompareOptions.of(CompareOptions.asked(scenario, {})).options
    if periodic := list(filter(is_periodic, map(scenario.set, options.values()))):
        prepare_r0(periodic)


def _solvable(scenario: Scenario, asked: CompareOptions) -> Scenario:
    """Give a scenario the one solver that suits all its options. One that is not valid is explained later."""
    others = []
    for changes in asked.options.values():
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
            others.append(scenario.set(changes))
    return with_solver(scenario, asked.solver, others=others, years=asked.duration)


def _applied(scenario: Scenario, place: str, changes: Mapping[str, object], years: int) -> Scenario:
    with within(place):
        changed = scenario.set(changes)
        check_tables(changed, years)
        check_motion(changed, years)
    return changed


def _death_flows(system: System, given: str | Sequence[str] | None) -> list[str]:
    """Return the flows that were named, or else those whose names say that the disease killed a host."""
    flows = system.structure.flows
    if given is None:
        return list(death_flows(system))
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not isinstance(name, str) or name not in flows:
            raise InputError(
                f"compare.deaths = {name!r} is not a flow of model {system.model.name!r}. {suggest(name, flows)}"
            )
    return names
