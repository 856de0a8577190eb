"""The `Scenario` pytree."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import numpy as np

from jaxseir.ages import Bands
from jaxseir.arrays import Value, traced
from jaxseir.campaigns import Campaign, campaign_name
from jaxseir.core.solvers import Solver
from jaxseir.dates import describe_time, is_calendar
from jaxseir.errors import InputError, InputWarning, suggest
from jaxseir.events import CampaignEvent, CohortEvent, Event, PulseEvent
from jaxseir.models.builtin import PRESETS
from jaxseir.models.fingerprint import lasting_fingerprint, up_to_date
from jaxseir.models.model import Model
from jaxseir.models.structure import structure, with_fitting_immune
from jaxseir.models.transfers import Record
from jaxseir.scenario.assumptions import doubts_about_model
from jaxseir.scenario.campaigns import campaign_value, campaigns_value, check_campaigns, doubts_about_pulse
from jaxseir.scenario.card import scenario_card
from jaxseir.scenario.chance import Chance, chance_at, chance_value, with_chance_value
from jaxseir.scenario.checks import check_cohorts, check_history, check_rates
from jaxseir.scenario.initial import check_initial, completed, doubts_about_start, initial_values
from jaxseir.scenario.limits import check_sizes, check_speed, is_far, is_stiff
from jaxseir.scenario.paths import check_index, resolve, with_element
from jaxseir.scenario.record import RECORD, record_at, record_value
from jaxseir.scenario.settings import Settings, checked_settings
from jaxseir.scenario.timing import MAX_PERIOD, TimeScales, delay_scale, period_path, period_scales
from jaxseir.scenario.values import fields_of, parameter_value, pulse_value
from jaxseir.schedules import Fields, Given, Periodic, Pulse, Table
from jaxseir.units import calendar_time, check_range, shown


class Scenario(eqx.Module):
    """A model with its parameters, initial state, pulse and campaigns. It is an immutable pytree.

    Values are written as in a scenario file: numbers, text with units such as "8 days", and schedules as dicts or as
    objects from `jaxseir.schedules`. They are checked, and then held in years, rates per year and people.

    A PATH is the name of one value, such as `beta.amplitude`, `initial.S` or `pulse.fraction`. `get` reads the value at
    a PATH, and `set` returns a copy with some changed.

    The attributes `time_scales`, `solver`, `exact_start`, `record` and `with_fields` serve jaxseir itself, and may
    change.

    Args:
        model: The model, such as `jaxseir.models.seir`.
        parameters: The value or the schedule of each parameter, by name. One that is left out takes its default.
        initial: The people in each compartment at the start. The model's immune compartment takes the rest.
        disease: The name of a preset, such as "measles", which fills in the parameters that are left out.
        pulse: Pulse vaccination, as a `Pulse` or as a dict of its fields.
        groups: The label of each group, for a model that has groups.
        start: The calendar time of the initial state, in years or as a date.
        settings: The section of each command, which supplies the options that a call leaves out.
        campaigns: A dict for each campaign, with the keys of a file's `[[campaign]]`.
        chance: The keys of a file's `[chance]`, which say how runs by chance are stepped.

    Attributes:
        model: The model.
        parameters: Each parameter's array or schedule. One that defaults to another parameter is absent unless given.
        initial: The compartments that were given. `initial_state` returns them all.
        pulse: The pulse vaccination, or None.
        campaigns: The campaigns, in the order in which they were given.
        chance: The settings of runs by chance.
        groups: The labels of the groups. It is empty for a model without groups.
        start: The calendar time of the initial state, in years.
        settings: The section of each command, which is read-only.

    Raises:
        InputError: A name is unknown, or a value is missing or not valid. The message says how to mend it.
    """

    model: Model = eqx.field(static=True)
    parameters: dict[str, Given]
    initial: dict[str, Value]
    pulse: Pulse | None
    campaigns: tuple[Campaign, ...]
    chance: Chance
    #: What the cohorts of the initial state have been through, if that is known.
    record: Record | None
    groups: tuple[str, ...] = eqx.field(static=True)
    start: float = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)
    time_scales: TimeScales = eqx.field(static=True)
    #: The solver that the verb at work was asked for; see `solvers`.
    solver: "Solver | None" = eqx.field(static=True)
    #: Whether `initial` is a whole state that some run has reached, which need not add up to the population.
    exact_start: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        parameters: Mapping[str, Given] | None = None,
        initial: Mapping[str, Given] | None = None,
        disease: str | None = None,
        pulse: Pulse | Mapping[str, Given] | None = None,
        groups: Sequence[str] = (),
        start: Given = None,
        settings: Mapping[str, Mapping[str, Given]] | None = None,
        campaigns: Sequence[Mapping[str, Given]] | None = None,
        chance: Chance | Mapping[str, Given] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model = {model!r} is not a Model. Give one such as jaxseir.models.seir.")
        self.model, self.groups, self.exact_start, self.solver = model, tuple(map(str, groups)), False, None
        if model.grouped != bool(self.groups) or len(set(self.groups)) < len(self.groups):
            need = "distinct labels, or a labelled matrix file" if model.grouped else "none"
            raise InputError(f"groups = {list(self.groups)}, but model {model.name!r} needs {need}.")
        self.model = model = up_to_date(with_fitting_immune(model, self.shape), self.shape)
        given = _with_defaults(model, parameters or {}, disease)
        self.parameters = {
            name: parameter_value(given[name], model.parameters[name], self.shape, name) for name in sorted(given)
        }
        initial = dict(initial or {})
        record = initial.pop(RECORD, None) if model.cohorts else None
        self.initial, self.record = initial_values(model, initial, self.shape), None
        self.pulse = None if pulse is None else pulse_value(pulse, self.shape)
        if self.pulse is not None and model.immune is None and not model.campaigns:
            raise InputError(f"Model {model.name!r} has no immune compartment for a pulse to fill. Give it immune=.")
        self.campaigns = campaigns_value(campaigns or (), model, self.groups)
        self.chance = chance_value(chance, structure(model, self.shape).flows)
        self.start = default_start(self) if start is None else calendar_time(start, "start")
        self.settings = checked_settings(settings or {})
        check_cohorts(self)
        self.record = record_value(record, self, self.start)
        check_campaigns(self)
        self.time_scales = TimeScales(
            period_scales(_periods(self)), delay_scale(self.parameters[model.delay.by]) if model.delay else 0.0
        )
        check_initial(self)
        check_sizes(self, self.parameters)
        check_rates(self)
        check_speed(self)
        self.time_scales = self.time_scales._replace(stiff=is_stiff(self))
        check_history(self)
        doubts = [*doubts_about_start(self), *doubts_about_model(self), *doubts_about_pulse(self.pulse, pulse)]
        if start is None and self.start and not tables(self) and "fit" not in self.settings:
            doubts.append(
                f"start is not set, so the initial state is taken to be on {describe_time(self.start)}. Set it."
            )
        for doubt in doubts:
            warnings.warn(doubt, InputWarning, stacklevel=3)

    def __repr__(self) -> str:
        def table(key: str, values: Mapping[str, Given], order: Iterable[str]) -> list[str]:
            return [f"{key}={{", *(f"  {name!r}: {shown(values[name])}," for name in order if name in values), "},"]

        optional = {key: getattr(self, key) for key in ("pulse", "campaigns", "groups", "start", "settings")}
        optional["chance"] = self.chance.section()
        lines = [
            f"{self.model.name},",
            *table("parameters", self.parameters, self.model.parameters),
            *table("initial", self.initial, self.model.compartments),
            *(f"{key}={value!r}," for key, value in optional.items() if value),
        ]
        return "\n  ".join(["Scenario(", *lines]) + "\n)"

    def _repr_html_(self) -> str:
        return scenario_card(self).html()

    def model_fingerprint(self) -> str | None:
        """Return what stands for the model in the key of a kept program. This serves jaxseir itself."""
        return lasting_fingerprint(self.model, self.shape)

    def get(self, path: str) -> Given:
        """Return the value at a PATH: a schedule, or an array in years, rates per year or people.

        Args:
            path: The name of the value, such as "beta", "beta.amplitude", "initial.S" or "pulse.at[0]".

        Raises:
            InputError: The scenario has no such value.
        """
        place = resolve(self, path)
        head, key = place.head, str(place.key)
        value: Given
        if place.is_initial:
            value = self.initial[key] if key in self.initial else self.initial_state()[key]
        elif place.is_chance:
            value = chance_at(self.chance, key)
        elif place.key is not None:
            value = getattr(self.with_fields[head], key)
        else:
            value = self.parameters.get(head, self.parameters.get(str(self.model.parameters[head].default)))
        check_index(value, place)
        return _detached(value[place.index] if place.index else value)

    def set(self, changes: Mapping[str, Given]) -> "Scenario":
        """Return a copy with the value at each PATH replaced. Values may be traced; known ones are checked.

        Args:
            changes: The new value for each PATH, as in `{"beta.amplitude": 0.3}`. The key "campaign" takes a list,
                which replaces all the campaigns.

        Raises:
            InputError: A PATH is unknown, or a value is not valid.
        """
        if "campaign" in changes and "campaign" not in self.model.parameters:
            others = {path: value for path, value in changes.items() if path != "campaign"}
            return with_events(self, self.pulse, changes["campaign"]).set(others)
        parameters, initial, chance = dict(self.parameters), dict(self.initial), self.chance
        # A schedule is checked once all its fields are changed, since they may be valid only together.
        edited: dict[str, dict[str, Given]] = {}
        periods_changed = start_changed = False
        for text, value in changes.items():
            path = resolve(so_far := replaced(self, parameters=parameters), text)
            head, key = path.head, path.key or path.head
            if path.is_chance:
                chance = with_chance_value(chance, key, value, structure(self.model, self.shape).flows)
                continue
            if path.is_initial:
                holder = initial
            elif path.key is None:
                holder = parameters
            else:
                holder = edited.setdefault(head, fields_of(so_far.with_fields[head]))
            if path.index:
                whole = holder[key] if key in holder else self.get(path.whole)
                value = with_element(whole, path, path.read(value, text))
            if holder is parameters:
                edited.pop(head, None)
                value = parameter_value(value, self.model.parameters[head], self.shape, head)
            holder[key] = value
            periods_changed |= path.is_period or isinstance(value, Periodic)
            start_changed |= path.counts_people_at_start
        pulse = pulse_value(edited.pop("pulse"), self.shape) if "pulse" in edited else self.pulse
        campaigns = tuple(
            campaign_value(edited.pop(name), self.model, self.groups, name, old.rounds) if name in edited else old
            for name, old in _named_campaigns(self).items()
        )
        for name, fields in edited.items():
            parameters[name] = parameter_value(fields, self.model.parameters[name], self.shape, name)
        initial = initial_values(self.model, initial, self.shape)
        result = replaced(self, parameters=parameters, initial=initial, pulse=pulse, campaigns=campaigns, chance=chance)
        scales = self.time_scales
        check_initial(result)
        changed = {name: value for name, value in parameters.items() if value is not self.parameters.get(name)}
        check_sizes(result, changed)
        if any(is_far(self.parameters.get(name), value) for name, value in changed.items()):
            check_speed(result)
        check_cohorts(result)
        check_campaigns(result)
        if start_changed:
            check_history(result)
        if self.model.delay is not None:
            scales = scales._replace(delay=delay_scale(parameters[self.model.delay.by], scales.delay))
        if periods_changed or result.periodic.keys() != self.periodic.keys():
            scales = scales._replace(periods=period_scales(_periods(result), scales.periods))
        return replaced(result, time_scales=scales)

    def freeze(self, time: Given) -> "Scenario":
        """Return a periodic copy, which `thresholds`, `sweep` and `design` need.

        Each table is held at one value, and only those campaigns are kept that repeat for ever.

        Args:
            time: The calendar time at which the tables are read, in years or as a date.

        Raises:
            InputError: The time is before a table begins.
        """
        time = calendar_time(time, "freeze")
        changes = {}
        for name, table in tables(self).items():
            if time < table.times[0]:
                raise InputError(f"freeze = {time:g} is before {name}'s table. Give {table.times[0]:g} or later.")
            last = int(np.searchsorted(table.times, time, side="right")) - 1
            changes[name] = table.scale * table.values[last]
            if table.interpolation == "linear" and last + 1 < len(table.times):
                share = (time - table.times[last]) / (table.times[last + 1] - table.times[last])
                changes[name] = changes[name] + share * table.scale * (table.values[last + 1] - table.values[last])
        lasting = [campaign for campaign in self.campaigns if campaign.period is not None]
        return (
            replaced(self, campaigns=()).set(changes).set({"campaign": lasting})
            if self.campaigns
            else self.set(changes)
        )

    def initial_state(self) -> dict[str, Value]:
        """Return every compartment at the start. The model's immune, or else its susceptibles, are the rest."""
        return {name: _detached(value) for name, value in completed(self).items()}

    @property
    def forcing_period(self) -> Value:
        """The least common multiple of all periods, in years, or 1 if there are none."""
        counts = repeats(self)
        if not counts:
            return np.asarray(1.0)
        # Where the repeats are padded, that of the last campaign is still exact.
        name = campaign_name(len(self.campaigns) - 1) if self.time_scales.padded else next(iter(counts))
        return counts[name] * _periods(self)[name]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        return (len(self.groups),) if self.groups else ()

    @property
    def periodic(self) -> dict[str, Given]:
        """All that repeats for ever: schedules by parameter, "pulse", "campaign[0]" and so on, and monthly "ageing"."""
        items = {name: item for name, item in self.with_fields.items() if getattr(item, "period", None) is not None}
        return dict(sorted((items | {event.name: event for event in _cohort_events(self)}).items()))

    @property
    def with_fields(self) -> dict[str, Fields]:
        """The schedules, the pulse and the campaigns, each under the head of its PATHs."""
        items = self.parameters | {"pulse": self.pulse} | _named_campaigns(self)
        return {name: item for name, item in items.items() if isinstance(item, Fields)}


def replaced(scenario: Scenario, **attributes: object) -> Scenario:
    """Return a copy of a scenario with some attributes replaced. Nothing is checked."""
    result = object.__new__(Scenario)
    vars(result).update(vars(scenario) | attributes)
    return result


def with_past(scenario: Scenario) -> Scenario:
    """Return a copy with a record of its cohorts' past, so that a later change of a value acts only from the start."""
    return replaced(scenario, record=record_at(scenario, scenario.start))


def starting_at(scenario: Scenario, start: float) -> Scenario:
    """Return a copy whose initial state, with any record of its cohorts, applies at another calendar time."""
    record = record_value(scenario.record and scenario.record.shares, scenario, start)
    return replaced(scenario, start=start, record=record)


def with_events(scenario: Scenario, pulse: Pulse | None, campaigns: Sequence[Given]) -> Scenario:
    """Return a copy of a scenario with this pulse and these campaigns in place of its own."""
    checked = campaigns_value(campaigns, scenario.model, scenario.groups)
    result = replaced(scenario, pulse=pulse and pulse_value(pulse, scenario.shape), campaigns=checked)
    check_campaigns(result)
    scales = period_scales(_periods(result), scenario.time_scales.periods)
    return replaced(result, time_scales=scenario.time_scales._replace(periods=scales))


def all_events(scenario: Scenario) -> tuple[Event, ...]:
    """Return a scenario's events in the order in which they act: ageing, the pulse, and then each campaign."""
    common = scenario.model, scenario.groups, scenario.parameters, scenario.record
    pulses = [PulseEvent("pulse", *common, scenario.pulse)] if scenario.pulse else []
    campaigns = [CampaignEvent(name, *common, campaign) for name, campaign in _named_campaigns(scenario).items()]
    return *_cohort_events(scenario), *pulses, *campaigns


def _cohort_events(scenario: Scenario) -> list[CohortEvent]:
    model = scenario.model
    if model.cohorts is None or (bands := Bands.labelled(scenario.groups)) is None:
        return []
    return [CohortEvent("ageing", model, scenario.groups, scenario.parameters, scenario.record, model.cohorts, bands)]


def _named_campaigns(scenario: Scenario) -> dict[str, Campaign]:
    return {campaign_name(number): campaign for number, campaign in enumerate(scenario.campaigns)}


def tables(scenario: Scenario) -> dict[str, Table]:
    """Return the parameters that are tables over calendar time."""
    return {name: value for name, value in scenario.parameters.items() if isinstance(value, Table)}


def default_start(scenario: Scenario) -> float:
    """Return the time by which every table has begun, or else the year of the first campaign's date, or else 0."""
    if found := tables(scenario):
        return max(table.times[0] for table in found.values())
    first = min((np.min(each.times) for each in scenario.campaigns if not traced(each.times)), default=0.0)
    return float(math.floor(first)) if is_calendar(first) else 0.0


def is_periodic(scenario: Scenario) -> bool:
    """Return whether nothing in a scenario is tied to dates, as a table or a campaign that ends is."""
    return not tables(scenario) and all(campaign.period is not None for campaign in scenario.campaigns)


def repeats(scenario: Scenario) -> dict[str, int]:
    """Count the cycles of each periodic item in the forcing period. Refuse a scenario that is not periodic."""
    for name, table in tables(scenario).items():
        raise InputError(
            f"{name} is a table over calendar time, but this analysis needs a periodic scenario. Hold the "
            f"tables at one date: --set freeze={table.times[-1]:g}, or scenario.freeze({table.times[-1]:g})."
        )
    for name, campaign in _named_campaigns(scenario).items():
        if campaign.period is None:
            raise InputError(
                f"{name} happens only on its dates, but this analysis needs a periodic scenario. Give it first and "
                f"every, without last. To leave out all that end, use --set freeze={np.max(campaign.times):.0f}."
            )
    for name, period in _periods(scenario).items():
        remedy = "This analysis repeats the period many times: shorten it, or use simulate."
        check_range(period, period_path(name), 0, MAX_PERIOD, "years", remedy)
    if any(scale.repeats is None for scale in scenario.time_scales.periods):
        raise InputError(
            f"A traced period has no common multiple with the others ({', '.join(scenario.periodic)}). "
            "Vary a period continuously only where it is the scenario's one period."
        )
    return {scale.name: scale.repeats or 1 for scale in scenario.time_scales.periods}


def _periods(scenario: Scenario) -> dict[str, Value]:
    return {name: item.period for name, item in scenario.periodic.items()}


def _detached(value: Given) -> Given:
    """Return a copy, since `value *= 2` would otherwise change the scenario that the array came from."""
    return value.copy() if isinstance(value, np.ndarray) else value


def _with_defaults(model: Model, parameters: Mapping[str, Given], disease: str | None) -> dict[str, Given]:
    if disease is not None and str(disease) not in PRESETS:
        raise InputError(f"disease = {disease!r} is unknown. {suggest(disease, PRESETS)}")
    preset = PRESETS.get(disease or "", {})
    given = dict(parameters)
    for name, value in given.items():
        if name not in model.parameters:
            raise InputError(f"Unknown parameter {name!r} for model {model.name!r}. {suggest(name, model.parameters)}")
        if name in preset and isinstance(value, Mapping) and value.get("kind") in ("cosine", "term_time"):
            given[name] = {"mean": preset[name], **value}
    for name, declared in model.parameters.items():
        default = preset.get(name, declared.default)
        if name not in given and default is None:
            raise InputError(f"Parameter {name!r} is missing: model {model.name!r} needs it. Add it to [parameters].")
        if name in preset or not isinstance(default, str):
            given.setdefault(name, default)
    return given
