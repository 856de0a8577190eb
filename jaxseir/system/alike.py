"""Scenarios with different campaigns, restated so that they differ only in their values and can share one kernel."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxseir.campaigns import Campaign
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import repeats, replaced
from jaxseir.scenario.timing import PeriodScale
from jaxseir.schedules import Schedule, Table
from jaxseir.system.lean import without_settings
from jaxseir.units import TIE


def periodic_alike(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """Give periodic scenarios the same number of campaigns, and room for the jumps of the longest forcing period.

    Each gets a last campaign that reaches nobody, and whose interval is its forcing period. The results are for
    `thresholds` and the like: they must not be changed with `set`, other than in values that move no jump.
    """
    counts = [repeats(scenario) for scenario in scenarios]
    padded = _with_campaigns(scenarios, [[_plain(s, campaign) for campaign in s.campaigns] for s in scenarios], None)
    found = []
    for scenario, own in zip(padded, scenarios, strict=True):
        clock = _idle(None, own.forcing_period, own)
        scenario = replaced(scenario, campaigns=(*scenario.campaigns, clock), record=None)
        scales = (PeriodScale(name, max(each.get(name, 1) for each in counts), 1.0) for name in scenario.periodic)
        found.append(replaced(scenario, time_scales=own.time_scales._replace(periods=tuple(scales), padded=True)))
    return found


def dated_alike(scenarios: Sequence[Scenario], years: float) -> list[Scenario]:
    """Give scenarios as many campaigns, each on as many dates, and the same rows in each table, for some `years`."""

    def dated(scenario: Scenario, campaign: Campaign) -> Campaign:
        times = campaign.times
        if campaign.period is not None:
            count = int((scenario.start + years - times[0]) // campaign.period) + 1
            times = times[0] + campaign.period * np.arange(max(count, 1))
        coverage = _plain(scenario, campaign).coverage
        coverage = np.broadcast_to(coverage, (len(times), *np.shape(coverage)[1:]))
        return dataclasses.replace(_plain(scenario, campaign), dates=times, coverage=coverage, first=None, every=None)

    listed = [[dated(scenario, campaign) for campaign in scenario.campaigns] for scenario in scenarios]
    rounds = max((len(campaign.dates) for campaigns in listed for campaign in campaigns), default=1)

    def longer(campaign: Campaign) -> Campaign:
        spare = (0, rounds - len(campaign.dates))
        return dataclasses.replace(
            campaign,
            dates=np.pad(campaign.dates, spare, "edge"),
            coverage=np.pad(campaign.coverage, [spare, (0, 0)][: campaign.coverage.ndim]),
        )

    found = []
    for scenario in _with_tables(_with_campaigns(scenarios, [list(map(longer, each)) for each in listed], rounds)):
        scales = tuple(scale for scale in scenario.time_scales.periods if scale.name in scenario.periodic)
        scales = tuple(scale._replace(repeats=None) for scale in scales)
        found.append(replaced(scenario, time_scales=scenario.time_scales._replace(periods=scales)))
    return found


def _plain(scenario: Scenario, campaign: Campaign) -> Campaign:
    """Restate a campaign so that all but its kind is an array, and so can differ between lanes."""
    kind = scenario.model.campaign_moves(campaign.kind)[0]
    share = np.asarray(campaign.reach(scenario.groups), float)
    if scenario.places:
        coverage = campaign.by_round(scenario.places)
        campaign = dataclasses.replace(campaign, coverage=coverage[:1] if campaign.dates is None else coverage)
    return dataclasses.replace(
        campaign, places=None, kind=kind, share=share, ages=None, groups=None, name=None, last=None, rounds=None
    )


def _idle(rounds: int | None, every: object, scenario: Scenario) -> Campaign:
    """Return a campaign that reaches nobody, on so many dates or else `every` so many years."""
    share = np.ones(len(scenario.groups) or ())
    nobody = np.zeros((rounds or 1, len(scenario.places)) if scenario.places else rounds or ())
    if rounds is None:
        return Campaign(nobody, np.ones(()), first=np.zeros(()), every=np.asarray(every, float), share=share)
    return Campaign(nobody, np.ones(()), dates=np.zeros(rounds), share=share)


def _with_campaigns(scenarios: Sequence[Scenario], listed: list[list[Campaign]], rounds: int | None) -> list[Scenario]:
    """Fill each scenario's list up to the longest with idle campaigns."""
    longest, found = max(listed, key=len), []
    is_correlated = any(campaign.correlation is not None for campaigns in listed for campaign in campaigns)

    def filled(campaign: Campaign) -> Campaign:
        is_lacking = is_correlated and campaign.correlation is None
        return dataclasses.replace(campaign, correlation=np.zeros(())) if is_lacking else campaign

    for scenario, campaigns in zip(scenarios, listed, strict=True):
        idle = _idle(rounds, scenario.forcing_period if rounds is None else None, scenario)
        spare = (dataclasses.replace(idle, kind=campaign.kind) for campaign in longest[len(campaigns) :])
        found.append(replaced(without_settings(scenario), campaigns=tuple(map(filled, (*campaigns, *spare)))))
    return found


def _with_tables(scenarios: list[Scenario]) -> list[Scenario]:
    """Where a parameter is a table of steps in some scenarios and a number in the rest, make it one table in all."""
    for name in scenarios[0].parameters:
        values = [scenario.parameters.get(name) for scenario in scenarios]
        stepped = [value for value in values if isinstance(value, Table) and value.interpolation != "linear"]
        numbers = [
            value for value in values if value is not None and not isinstance(value, Schedule) and not np.ndim(value)
        ]
        by_group = any(np.ndim(table.scale * table.values[0]) for table in stepped)
        if not stepped or len(stepped) + len(numbers) < len(values) or by_group:
            continue
        times = np.unique(np.concatenate([table.times for table in stepped]))
        for index, (scenario, value) in enumerate(zip(scenarios, values, strict=True)):
            if isinstance(value, Table):
                value = value.scale * value.values[np.maximum(np.searchsorted(value.times, times + TIE) - 1, 0)]
            table = Table(tuple(times), np.full(len(times), value), np.ones(()))
            scenarios[index] = replaced(scenario, parameters=scenario.parameters | {name: table})
    return scenarios
