"""Turn what a user gave for [[campaign]] into checked campaigns, and list the rounds that take place."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxseir.ages import Bands, describe_ages
from jaxseir.arrays import Value, traced
from jaxseir.campaigns import Campaign, campaign_name
from jaxseir.dates import date_of, describe_time, is_calendar
from jaxseir.errors import InputError, suggest, within
from jaxseir.models.model import Model
from jaxseir.models.places import numbers_of
from jaxseir.scenario.cohorts import check_narrow
from jaxseir.scenario.data import ScenarioData, in_place
from jaxseir.scenario.values import check_shape, fields_of, read_fields
from jaxseir.schedules import Given, Pulse
from jaxseir.summaries import Summary
from jaxseir.units import TIE

MAX_CAMPAIGNS, MAX_ROUNDS = 200, 2000


def campaigns_value(given: object, model: Model, groups: tuple[str, ...]) -> tuple[Campaign, ...]:
    """Read and check all of a scenario's campaigns."""
    listed = [given] if isinstance(given, Mapping | Campaign) else given
    if not isinstance(listed, list | tuple) or not all(isinstance(each, Mapping | Campaign) for each in listed):
        raise InputError(f"campaign = {given!r}. Write [[campaign]] above the keys of each, or give a list of dicts.")
    if len(listed) > MAX_CAMPAIGNS:
        raise InputError(f"There are {len(listed)} campaigns, past the limit of {MAX_CAMPAIGNS}. Join their dates.")
    return tuple(campaign_value(each, model, groups, campaign_name(i)) for i, each in enumerate(listed))


def campaign_value(
    given: Mapping[str, Given] | Campaign, model: Model, groups: tuple[str, ...], place: str, rounds: int | None = None
) -> Campaign:
    """Read and check one campaign. It keeps its number of `rounds` if its dates are traced."""
    if isinstance(given, Campaign):
        rounds, given = given.rounds, fields_of(given)
    fields = read_fields(Campaign, given, "fraction", place)
    timing = [key for key in ("dates", "first", "every", "last") if fields[key] is not None]
    if timing not in (["dates"], ["first", "every"], ["first", "every", "last"]):
        raise InputError(
            f"{place} has {' and '.join(timing) or 'no dates'}. Give either dates = [...], or first and every, with "
            "last if it is to end."
        )
    for key in ("efficacy", *(key for key in timing if key != "dates")):
        check_shape(fields[key], [()], f"{place}.{key}")
    if fields["dates"] is not None:
        fields["dates"] = dates = fields["dates"].reshape(-1)
        if not 0 < len(dates) <= MAX_ROUNDS:
            raise InputError(f"{place}.dates holds {len(dates)} dates. Give 1 to {MAX_ROUNDS}.")
    places = model.placed.places.names if model.placed else ()
    by_place = [(rows, len(places)) for rows in (1, np.size(fields["dates"])) if places]
    if places and fields["dates"] is None and fields["coverage"].shape == (len(places),):
        fields["coverage"] = fields["coverage"][None]
    check_shape(fields["coverage"], [(), np.shape(fields["dates"]), *by_place], f"{place}.coverage")
    fields["places"] = _places(fields["places"], places, place)
    if fields["every"] is not None and not traced(fields["every"]) and fields["every"] < 1e-3:
        raise InputError(f"{place}.every = {fields['every']:g}. Give the years between rounds, such as 3.")
    if not isinstance(fields["name"], str | None):
        raise InputError(f"{place}.name = {fields['name']!r}. Give text in quotes.")
    if fields["correlation"] is not None:
        _check_correlation(fields["correlation"], model, f"{place}.correlation")
    with within(place):
        model.campaign_moves(fields["kind"])
    fields["groups"] = _groups(fields["groups"], groups, place)
    if fields["ages"] is not None:
        _check_ages(fields, groups, place)
    return Campaign(**fields, rounds=None if fields["last"] is None else _rounds(fields, rounds, place))


def _check_correlation(value: Value, model: Model, place: str) -> None:
    if model.cohorts is None:
        raise InputError(
            f"{place} is given, but model {model.name!r} keeps no record of who has had a routine dose. Leave it out, "
            'or use model = "programme".'
        )
    check_shape(value, [()], place)
    if not traced(value) and abs(float(value)) > 1:
        raise InputError(f"{place} = {value:g}. Give a value from -1 to 1.")


def _rounds(fields: Mapping[str, Given], before: int | None, place: str) -> int:
    first, every, last = times = fields["first"], fields["every"], fields["last"]
    if traced(times):
        if before is None:
            raise InputError(f"{place}.last sets the number of rounds, so its dates cannot be traced at first.")
        return before
    if last < first - TIE:
        raise InputError(f"{place}.last = {describe_time(last)} is before first = {describe_time(first)}. Swap them.")
    # A leap day moves a date by up to a day as a share of its year, and must not lose the last round.
    rounds = math.floor((last - first + (1.01 / 365 if is_calendar(last) and every > 0.02 else TIE)) / every) + 1
    if rounds > MAX_ROUNDS:
        raise InputError(f"{place} has {rounds:,} rounds, past the limit of {MAX_ROUNDS:,}. Leave out {place}.last.")
    return rounds


def _groups(given: object, groups: tuple[str, ...], place: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    chosen = tuple(map(str, given if isinstance(given, list | tuple) else [given]))
    if not chosen:
        raise InputError(f"{place}.groups is empty. Name at least one, or leave it out for everyone.")
    for name in chosen:
        if name not in groups:
            remedy = suggest(name, groups) if groups else "This model has no groups: leave it out."
            raise InputError(f"{place}.groups has {name!r}, which is not a group of the scenario. {remedy}")
    return chosen


def _places(given: object, places: tuple[str, ...], place: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    chosen = tuple(map(str, given if isinstance(given, list | tuple) else [given]))
    if not (chosen and places):
        cause = "is empty" if places else "is given, but the scenario has no [places]"
        raise InputError(f"{place}.places {cause}. Leave it out for a campaign that is held everywhere.")
    numbers_of(chosen, places, f"{place}.places")
    return chosen


def _check_ages(fields: Mapping[str, Given], groups: tuple[str, ...], place: str) -> None:
    ages, bands = fields["ages"], Bands.labelled(groups)
    if fields["groups"] is not None:
        raise InputError(f"{place} has both ages and groups. Give one of them.")
    if bands is None:
        remedy = f'label them as ages, like "0-4" and "5+", or give {place}.groups' if groups else "leave it out"
        raise InputError(f"{place}.ages needs age bands, but the groups are {list(groups[:4])}: {remedy}.")
    if ages.shape not in ((1,), (2,)) or (not traced(ages) and np.any(np.diff(ages) <= 0)):
        raise InputError(
            f'{place}.ages = {ages.tolist()}. Give [from, until], such as ["9 months", 5] for those under five, or '
            "[from] for everyone older."
        )
    oldest = max(edge for edge in bands.edges if edge < math.inf)
    if not traced(ages) and (ages[0] < bands.edges[0] - TIE or ages[-1] > oldest + TIE):
        raise InputError(
            f"{place}.ages = {ages.round(4).tolist()} lies outside the bands, which tell ages apart from "
            f"{bands.edges[0]:g} to {oldest:g} years. Keep within those, add a band, or give [from] for everyone older."
        )


def check_campaigns(scenario: ScenarioData) -> None:
    """Refuse a round before the start, and coverage of more people than can be reached."""
    model = scenario.model
    for number, campaign in enumerate(scenario.campaigns):
        place = campaign_name(number)
        if not traced(campaign.times) and (first := np.min(campaign.times)) < scenario.start - TIE:
            raise InputError(
                f"{place}.{'first' if campaign.dates is None else 'dates'} has {describe_time(first)}, before the "
                f"start at {describe_time(scenario.start)}. Start earlier, or give a later date. For past campaigns, "
                'write from = "history" under [initial].'
            )
        check_narrow(scenario, campaign, place)
    unreached = None if model.unreached is None else scenario.parameters[model.unreached]
    if not isinstance(unreached, np.ndarray):
        return
    if scenario.places:
        for number, name in enumerate(scenario.places if unreached.any() and not traced(scenario) else ()):
            with within(f"In {name!r}"):
                check_campaigns(in_place(scenario, number))
        return
    for place, coverage, reach in (
        *(
            (f"{campaign_name(i)}.coverage", c.coverage, c.reach(scenario.groups))
            for i, c in enumerate(scenario.campaigns)
        ),
        *([("pulse.fraction", scenario.pulse.fraction, scenario.pulse.reach)] if scenario.pulse else []),
    ):
        if not traced((coverage, reach)) and np.any(np.max(coverage) * reach > 1 - unreached + 1e-12):
            raise InputError(
                f"{place} = {np.max(coverage):.6g}, but {model.unreached} = {np.max(unreached):.6g} of the people "
                "are out of reach. Coverage is a share of everyone: lower one of the two."
            )


def doubts_about_pulse(pulse: Pulse | None, given: object) -> Iterator[str]:
    """Yield a warning for a pulse whose times look like the dates of single campaigns."""
    if pulse is None or traced(pulse):
        return
    period_left_out = isinstance(given, Mapping) and "period" not in given
    if np.ptp(pulse.at) >= pulse.period - TIE or (period_left_out and is_calendar(np.max(pulse.at))):
        yield (
            f"pulse.at = {np.ravel(pulse.at).round(4).tolist()} looks like dates, but each pulse repeats every "
            f"{pulse.period:g} year(s) for ever after. For campaigns that happen once, write [[campaign]] with dates."
        )


def rounds_between(scenario: ScenarioData, first: float, end: float, *, settled: bool = False) -> list[Summary]:
    """List the rounds of the pulse and the campaigns from the calendar time `first` until `end`, in order.

    If they have `settled`, those that repeat for ever count as having always done so.
    """
    found = []
    for name, campaign, times, coverages in _series(scenario):
        ages = None if campaign.ages is None else describe_ages(*np.append(campaign.ages, math.inf)[:2])
        for time, coverage in zip(times, coverages, strict=True):
            rounds: Value = np.array([time])
            if (period := campaign.period) is not None:
                begin, stop = (math.ceil((edge - TIE - time) / period) for edge in (first, end))
                rounds = time + period * np.arange(begin if settled else max(begin, 0), stop)
            found += [
                {"name": name, "time": float(at), "date": date_of(at), "coverage": float(coverage)}
                | {"efficacy": float(campaign.efficacy), "ages": ages, "groups": campaign.groups}
                | ({} if campaign.correlation is None else {"correlation": float(campaign.correlation)})
                for at in rounds
                if first - TIE <= at < end - TIE
            ]
    return sorted(found, key=lambda each: round(each["time"] / TIE / 10))


def _series(scenario: ScenarioData) -> Iterator[tuple[str, Campaign, Sequence[float], Sequence[float]]]:
    if (pulse := scenario.pulse) is not None:
        times, fractions = np.broadcast_arrays(np.atleast_1d(pulse.at), pulse.fraction)
        yield "pulse", Campaign(pulse.fraction, every=pulse.period), times.tolist(), fractions.tolist()
    for number, campaign in enumerate(scenario.campaigns):
        coverages = campaign.by_round(scenario.places)
        if scenario.places:  # It is a share of those of its ages in the whole country.
            people = scenario.parameters["population"].reshape(len(scenario.places), -1) * campaign.reach(
                scenario.groups
            )
            coverages = coverages @ people.sum(axis=1) / max(people.sum(), 1e-300)
        yield campaign.name or campaign_name(number), campaign, np.asarray(campaign.times).tolist(), coverages.tolist()


def remaining(campaign: Campaign, start: float) -> Campaign | None:
    """Return a campaign without its rounds before `start`, or None if it has none left."""
    past = campaign.times < start - TIE
    if campaign.period is not None:
        skipped = max(math.ceil((start - TIE - campaign.first) / campaign.every), 0)
        return dataclasses.replace(campaign, first=np.asarray(campaign.first + skipped * campaign.every))
    if past.all():
        return None
    if campaign.dates is None:
        return dataclasses.replace(campaign, first=np.asarray(campaign.times[~past][0]), rounds=int(np.sum(~past)))
    coverage = campaign.coverage[~past] if campaign.coverage.shape[:1] == past.shape else campaign.coverage
    return dataclasses.replace(campaign, dates=campaign.dates[~past], coverage=coverage)
