"""The runs of a comparison: each option, once or in every draw."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxseir.analyses.blurring import blur_of
from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.analyses.compare.value import TOLERANCE, harms_among, variable_of
from jaxseir.analyses.draws import Draws
from jaxseir.analyses.groups import per_place
from jaxseir.analyses.immunity import Immunity
from jaxseir.analyses.origin import decided
from jaxseir.analyses.outcomes import Tally, tallies
from jaxseir.analyses.prices import Prices
from jaxseir.analyses.ranges import after_option
from jaxseir.analyses.thresholds.basic import prepare_effective
from jaxseir.errors import InputError, suggest, within
from jaxseir.models.transfers import CAMPAIGN_DOSES, ROUTINE_DOSES
from jaxseir.periodic.screening import prepare_r0, r0_of_each
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import is_periodic
from jaxseir.solve.batches import run_together
from jaxseir.system.alike import dated_alike
from jaxseir.system.hosts import death_flows
from jaxseir.system.system import System
from jaxseir.xla import lanes, on_every_core

#: The flows that each of our own series adds up.
Flows = dict[str, list[str]]


class Runs(NamedTuple):
    """What some runs gave. They are the options in order, or else the options of each draw in turn.

    Attributes:
        yearly: The totals of each series in each year.
        blur: The share by which the bands of age put each harm too high.
        r0: NaN where there is none.
        fewest: The fewest who are infected at any year's end.
        error: The steps' largest error, as a share of a series' mean.
        prices: The fields of `Prices`.
        immunity: That at the start and at the end of each month, if it was asked for.
        final: The first run's last state.
        by_place: Each place's totals over all the years, if there are places.
    """

    yearly: dict[str, Float[np.ndarray, "run year"]]
    blur: dict[str, Float[np.ndarray, " run"]]
    r0: Float[np.ndarray, " run"]
    fewest: Float[np.ndarray, " run"]
    error: Float[np.ndarray, " run"]
    prices: Float[np.ndarray, "run price"]
    immunity: Immunity | None
    final: dict[str, np.ndarray]
    by_place: dict[str, Float[np.ndarray, "run place"]]


def flows_of(options: Sequence[Scenario], deaths: str | Sequence[str] | None) -> Flows:
    """Name the flows of each series. Unless they are named, the `deaths` are those whose names say so."""
    system = System.of(options[0])
    named = list(death_flows(system)) if deaths is None else [deaths] if isinstance(deaths, str) else list(deaths)
    for name in named:
        if not isinstance(name, str) or name not in system.structure.flows:
            remedy = suggest(name, system.structure.flows)
            raise InputError(f"compare.deaths = {name!r} is not a flow of model {system.model.name!r}. {remedy}")
    return {
        "infections": list(system.host_infection_flows),
        **({"deaths": named} if named else {}),
        "immunised": list(dict.fromkeys(name for each in options for name in System.of(each).immunising)),
        "routine_doses": [ROUTINE_DOSES],
        "campaign_doses": [CAMPAIGN_DOSES],
    }


def series_of(scenario: Scenario, flows: Flows) -> dict[str, Tally]:
    """Return our own series and those of a scenario's outcomes, under their names in a result."""
    own = {key: Tally.of(names, np.ones(System.of(scenario).groups)) for key, names in flows.items()}
    return own | {variable_of(name): tally for name, tally in tallies(scenario).items()}


def run_all(scenarios: list[Scenario], flows: Flows, years: int, *, monthly: bool) -> Runs:
    """Run some scenarios as one batch, and add up each series year by year. If `monthly`, follow their immunity too."""
    system, periodic = System.of(scenarios[0]), list(filter(is_periodic, scenarios))
    if periodic:
        prepare_r0(periodic)
    series, alike = [series_of(each, flows) for each in scenarios], dated_alike(scenarios, years)
    counted = tuple(dict.fromkeys(name for tally in series[0].values() for name in tally.flows))
    per_year = 12 if monthly else 1
    times = np.arange(years * per_year + 1) / per_year
    if monthly:
        prepare_effective(alike[0], len(times))
    runs = run_together(alike, times[1:], counted, TOLERANCE)
    r0, found = iter(r0_of_each(periodic) if periodic else ()), []
    for scenario, lean, own, run in zip(scenarios, alike, series, runs, strict=True):
        harms = {name: own[variable_of(name)] for name in harms_among(own)}
        infected = sum(
            run.compartments[name][per_year - 1 :: per_year].reshape(years, -1) for name in system.infected_people
        )
        first = scenario.initial_state() | dict.fromkeys(run.totals, np.zeros(system.shape))
        states = {name: np.concatenate([first[name][None], v]) for name, v in (run.totals | run.compartments).items()}
        by_group = {key: tally.by_group(run.totals, len(times) - 1, system.groups) for key, tally in own.items()}
        found.append(
            Runs(
                yearly={key: totals.reshape(years, -1).sum(1) for key, totals in by_group.items()},
                blur=blur_of(scenario, harms, run.totals | run.compartments, years),  # type: ignore[arg-type]
                r0=np.array(next(r0) if is_periodic(scenario) else np.nan),
                fewest=np.sum(infected, axis=1).min(),
                error=np.array(run.error),
                prices=np.array(dataclasses.astuple(Prices.of_scenario(scenario))),
                immunity=Immunity.of(lean, times, states) if monthly else None,
                final={},
                by_place={k: per_place(v.sum(axis=0), scenario) for k, v in by_group.items() if scenario.places},
            )
        )
    final = {name: values[-1] for name, values in runs[0].compartments.items()}
    return _joined(np.stack, found)._replace(final=final)


def run_draws(
    scenario: Scenario,
    draws: Draws,
    asked: CompareOptions,
    flows: Flows,
    monthly: bool,
    progress: Callable[[int, int], None],
) -> Runs:
    """Run every option in every draw. An option's own values replace those that were drawn."""
    # Each lane has its own timeline, which for a programme takes tens of megabytes.
    size, done = max(lanes.cpu_lanes(System.of(scenario).size) // len(asked.options), 1), []

    def some(first: int) -> Runs:
        numbers = np.minimum(first + np.arange(size), len(draws) - 1).tolist()  # The last batch is filled up too.
        scenarios = []
        for number, begun in zip(numbers, draws.begun(scenario, numbers, asked.start, "compare.start"), strict=True):
            for name, changes in asked.options.items():
                with within(f'compare.options."{name}", in one of the draws'):
                    scenarios.append(after_option(decided(begun, changes), changes, draws.of_ranges(begun, number)))
        found = run_all(scenarios, flows, asked.duration, monthly=monthly)
        done.append(first)
        progress(min(len(done) * size, len(draws)), len(draws))
        return found

    parts = [some(0), *on_every_core(some, range(size, len(draws), size))]  # The first compiles for all.
    joined = _joined(
        lambda each: np.concatenate(each)[: len(draws) * len(asked.options)], [p._replace(final={}) for p in parts]
    )
    return joined._replace(final=parts[0].final)


def _joined(join: Callable[[Sequence[np.ndarray]], np.ndarray], parts: list[Runs]) -> Runs:
    joined = jax.tree.map(lambda *each: join(each), *parts)
    return joined._replace(yearly={key: joined.yearly[key] for key in parts[0].yearly})  # JAX sorts the keys.
