"""The `Scenario` pytree."""

import os
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxseir.arrays import Value, traced
from jaxseir.campaigns import names_a_list
from jaxseir.dates import describe_time
from jaxseir.errors import InputError, suggest, warn
from jaxseir.models.builtin import PRESETS
from jaxseir.models.fingerprint import lasting_fingerprint, up_to_date
from jaxseir.models.model import Model
from jaxseir.models.places import Places
from jaxseir.models.structure import structure, with_fitting_immune
from jaxseir.scenario.assumptions import doubts_about_model
from jaxseir.scenario.campaigns import campaign_value, campaigns_value, check_campaigns, doubts_about_pulse
from jaxseir.scenario.card import scenario_card
from jaxseir.scenario.chance import Chance, chance_value, with_chance_value
from jaxseir.scenario.checks import check_rates, check_repeating
from jaxseir.scenario.cohorts import RECORD, check_cohorts, record_at, record_value
from jaxseir.scenario.data import (
    Origin,
    ScenarioData,
    default_start,
    in_place,
    named_campaigns,
    periods,
    pinned,
    replaced,
    tables,
    trends,
)
from jaxseir.scenario.delays import check_history, delay_scale
from jaxseir.scenario.initial import (
    EXACT,
    check_initial,
    completed,
    doubts_about_start,
    initial_values,
    population_at_start,
)
from jaxseir.scenario.limits import check_sizes, check_speed, is_far, is_stiff
from jaxseir.scenario.paths import laid_out, names_R0, resolve, with_element
from jaxseir.scenario.reading import value_at
from jaxseir.scenario.settings import checked_settings
from jaxseir.scenario.timing import TimeScales, period_scales
from jaxseir.scenario.values import fields_of, parameter_value, pulse_value
from jaxseir.schedules import Given, Periodic, Pulse, Schedule
from jaxseir.units import calendar_time, shown


class Scenario(ScenarioData):
    """A model with its parameters, initial state, pulse and campaigns. It is an immutable pytree.

    Values are written as in a scenario file: numbers, text with units such as "8 days", and schedules as dicts or as
    objects from `jaxseir.schedules`. They are checked, and then held in years, rates per year and people. As in a
    file, `R0` may take the place of `beta`, `initial` may say where it comes `from`, and a value may name a file.

    A PATH is the name of one value, such as `beta.amplitude`, `initial.S` or `pulse.fraction`. `get` reads the value at
    a PATH, and `set` returns a copy with some changed. With places, `beta.mean[Kano]` is a value in one of them.

    The attributes `time_scales`, `solver`, `exact_start`, `record`, `origin` and `with_fields` serve jaxseir itself,
    and may change.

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
        chance: The keys of a file's `[chance]`, which say how stochastic runs are stepped.
        ages: The ages at which bands begin, in place of `groups`. The population and a contact matrix are regrouped.
        cohorts_until: For the model `programme`, the age up to which bands are narrow.
        cohorts_per_year: For the model `programme`, how many narrow bands make a year.
        places: The keys of a file's `[places]`, which spread the model over places that mix.

    Attributes:
        model: The model.
        parameters: Each parameter's array or schedule. One that defaults to another parameter is absent unless given.
        initial: The compartments that were given. `initial_state` returns them all.
        pulse: The pulse vaccination, or None.
        campaigns: The campaigns, in the order in which they were given.
        chance: The settings of stochastic runs.
        groups: The labels of the groups. It is empty for a model without groups.
        places: The names of the places. It is empty for a scenario without them.
        start: The calendar time of the initial state, in years.
        settings: The section of each command, which is read-only.

    Raises:
        InputError: A name is unknown, or a value is missing or not valid. The message says how to mend it.
    """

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
        ages: Given = None,
        cohorts_until: Given = None,
        cohorts_per_year: int | None = None,
        places: Mapping[str, Given] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model = {model!r} is not a Model. Give one such as jaxseir.models.seir.")
        model, spread = model.in_one_place(), places if isinstance(places, Places) else None
        bands = {
            "places": None if spread else places,
            "ages": ages,
            "cohorts_until": cohorts_until,
            "cohorts_per_year": cohorts_per_year,
        }
        is_listed = isinstance(campaigns, list | tuple) and names_a_list(campaigns)
        if (
            is_listed
            or any(value is not None for value in bands.values())
            or _leaves_work(model, parameters or {}, initial or {})
        ):
            from jaxseir.io.scenario_file import from_python

            keys = {"parameters": parameters, "initial": initial, "disease": disease, "pulse": pulse, "start": start}
            keys |= {"groups": groups or None, "settings": settings, "campaign": campaigns, "chance": chance}
            for name, value in vars(from_python(model, keys | bands)).items():
                setattr(self, name, value)
            return
        self.model, self.groups, self.exact_start, self.solver = model, tuple(map(str, groups)), False, None
        self.origin = Origin()
        if model.grouped != bool(self.groups) or len(set(self.groups)) < len(self.groups):
            need = "distinct labels, or a labelled matrix file" if model.grouped else "none"
            raise InputError(f"groups = {list(self.groups)}, but model {model.name!r} needs {need}.")
        own = self.shape
        self.model = model = up_to_date(with_fitting_immune(model, own), own)
        if spread:
            from jaxseir.models.placed import in_places

            self.model = model = in_places(model, own, spread)
        initial, given = dict(initial or {}), dict(parameters or {})
        record = initial.pop(RECORD, None) if model.cohorts else None
        if EXACT not in model.compartments and (exact := initial.pop(EXACT, False)) is not False:
            if exact is not True:
                raise InputError(f"initial.{EXACT} = {exact!r}. Give true or false.")
            initial, self.exact_start = {model.remainder: np.zeros(self.shape)} | initial, True
        self.initial, self.record = initial_values(model, initial, self.shape), None
        has_population = "population" in given or disease or model.parameters["population"].default is not None
        if model.imported:
            from jaxseir.scenario.imported import check_values, refuse_population

            given = {model.spelt(name, model.parameters): value for name, value in given.items()}
            refuse_population(model, given)
            given["population"], self.exact_start = 1.0, True  # It stands until the initial state is known.
        elif model.as_field and initial and not has_population:
            self.initial, self.exact_start = {model.remainder: np.zeros(self.shape)} | self.initial, True
            given["population"] = sum(
                self.initial[name] for name in structure(model, self.shape).populations[0].compartments
            )
        given = _with_defaults(model, given, disease)
        self.parameters = {name: _parameter(self, name, given[name]) for name in sorted(given)}
        if model.imported:
            check_values(model, self.parameters, self.initial)
            self.parameters["population"] = population_at_start(self)
        self.pulse = None if pulse is None else _pulse(self, pulse)
        if self.pulse is not None and model.immune is None and not model.campaigns:
            raise InputError(f"Model {model.name!r} has no immune compartment for a pulse to fill. Give it immune=.")
        self.campaigns = campaigns_value(campaigns or (), model, self.groups)
        self.chance = chance_value(chance, structure(model, self.shape).flows)
        self.start = default_start(self) if start is None else calendar_time(start, "start")
        self.settings = checked_settings(settings or {})
        check_cohorts(self)
        self.record = record_value(record, self, self.start)
        check_campaigns(self)
        self.time_scales = TimeScales(period_scales(periods(self)), delay_scale(self))
        check_initial(self)
        check_sizes(self, self.parameters)
        check_rates(self)
        check_repeating(self, self.parameters)
        check_speed(self)
        self.time_scales = self.time_scales._replace(stiff=is_stiff(self))
        check_history(self)
        doubts = [*doubts_about_start(self), *doubts_about_model(self), *doubts_about_pulse(self.pulse, pulse)]
        if start is None and self.start and not tables(self) and "fit" not in self.settings:
            doubts.append(
                f"start is not set, so the initial state is taken to be on {describe_time(self.start)}. Set it."
            )
        for doubt in doubts:
            warn(doubt)

    def __repr__(self) -> str:
        def table(key: str, values: Mapping[str, Given], order: Iterable[str]) -> list[str]:
            return [f"{key}={{", *(f"  {name!r}: {shown(values[name])}," for name in order if name in values), "},"]

        optional = {key: getattr(self, key) for key in ("pulse", "campaigns", "groups", "start", "settings")}
        optional["places"] = self.model.placed and self.model.placed.places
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
        """Return the value at a PATH: a schedule, a pytree, or an array in years, rates per year or people.

        Args:
            path: The name of the value, such as "beta", "beta.amplitude", "initial.S" or "pulse.at[0]".

        Raises:
            InputError: The scenario has no such value.
        """
        if (place := resolve(self, path)).is_R0 and self.origin.R0 is None:
            from jaxseir.analyses.origin import R0_of

            return R0_of(self) if place.place is None else R0_of(self)[place.place]
        value = value_at(self, path)
        if self.places and place.counts_people_at_start and not place.index and place.place is None:
            value = value.reshape(self.grid)
        skeleton = getattr(self.model.parameters.get(place.whole), "skeleton", None)
        return _detached(value) if skeleton is None or place.index else skeleton.filled(_detached(value))

    def set(self, changes: Mapping[str, Given]) -> "Scenario":
        """Return a copy with the value at each PATH replaced. Values may be traced; known ones are checked.

        If the scenario was given `R0`, beta is worked out again, unless its own level is set. If its initial state
        comes `from` its past, that is worked out again too, as if the new values had always held. Only a change to
        vaccination acts from the start onward. All this can be differentiated.

        Args:
            changes: The new value for each PATH, as in `{"beta.amplitude": 0.3}`. The key "campaign" takes a list,
                which replaces all the campaigns.

        Raises:
            InputError: A PATH is unknown, or a value is not valid.
        """
        if self.origin.R0 is None and self.origin.history is None and not any(names_R0(self, each) for each in changes):
            return self._set(changes)
        from jaxseir.analyses.origin import changed

        return changed(self, changes)

    def _set(self, changes: Mapping[str, Given]) -> "Scenario":
        """Replace some values, and work nothing out again."""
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
            if path.index or path.place is not None:
                whole = holder[key] if key in holder else value_at(self, path.whole)
                whole = path.read(whole, text) if self.places and not isinstance(whole, Schedule) else whole
                value = with_element(*laid_out(so_far, path, whole), path.read(value, text))
            if holder is parameters:
                edited.pop(head, None)
                value = _parameter(self, head, value)
            holder[key] = value
            periods_changed |= path.is_period or isinstance(value, Periodic)
            start_changed |= path.counts_people_at_start
        pulse = _pulse(self, edited.pop("pulse")) if "pulse" in edited else self.pulse
        campaigns = tuple(
            campaign_value(edited.pop(name), self.model, self.groups, name, old.rounds) if name in edited else old
            for name, old in named_campaigns(self).items()
        )
        for name, fields in edited.items():
            parameters[name] = _parameter(self, name, fields)
        initial = initial_values(self.model, initial, self.shape)
        result = replaced(self, parameters=parameters, initial=initial, pulse=pulse, campaigns=campaigns, chance=chance)
        if self.model.imported:
            from jaxseir.scenario.imported import check_values, refuse_population

            refuse_population(self.model, [resolve(self, text).head for text in changes])
            check_values(self.model, parameters, initial if start_changed else {})
            if not traced(population := population_at_start(result)):
                parameters["population"] = population
        scales = self.time_scales._replace(delay=delay_scale(result, self.time_scales.delay))
        check_initial(result)
        changed = {name: value for name, value in parameters.items() if value is not self.parameters.get(name)}
        check_sizes(result, changed)
        check_repeating(result, {name: value for name, value in changed.items() if name not in edited})
        if any(is_far(self.parameters.get(name), value) for name, value in changed.items()):
            check_speed(result)
        check_cohorts(result)
        check_campaigns(result)
        if start_changed:
            check_history(result)
        if periods_changed or result.periodic.keys() != self.periodic.keys():
            scales = scales._replace(periods=period_scales(periods(result), scales.periods))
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
        changes |= {name: np.asarray(trend(time)) for name, trend in trends(self).items() if name in self.parameters}
        lasting = [campaign for campaign in self.campaigns if campaign.period is not None]
        held = replaced(pinned(self), campaigns=()).set(changes)
        return replaced(held.set({"campaign": lasting}) if self.campaigns else held, origin=self.origin)

    def place(self, name: str) -> "Scenario":
        """Return one of the places on its own, with its values and its initial state, as a scenario without places.

        Args:
            name: The name of the place.

        Raises:
            InputError: The scenario has no such place.
        """
        if self.model.placed is None:
            raise InputError(f"The scenario has no places, and so no {name!r}. Give it [places].")
        return in_place(self, self.model.placed.places.number(name, "place"))

    def initial_state(self) -> dict[str, Value]:
        """Return every compartment at the start. The model's immune, or else its susceptibles, are the rest.

        With places, each is one list, in which the groups of one place follow those of another.
        """
        return {name: _detached(value) for name, value in completed(self).items()}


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
    result = replaced(scenario, pulse=pulse and _pulse(scenario, pulse), campaigns=checked)
    check_campaigns(result)
    scales = period_scales(periods(result), scenario.time_scales.periods)
    return replaced(result, time_scales=scenario.time_scales._replace(periods=scales))


def _parameter(scenario: Scenario, name: str, value: Given) -> Given:
    shape = scenario.model.placed.shape if scenario.model.placed else scenario.shape
    return parameter_value(value, scenario.model.parameters[name], shape, name, len(scenario.places))


def _pulse(scenario: Scenario, given: Given) -> Pulse:
    return pulse_value(
        given, scenario.model.placed.shape if scenario.model.placed else scenario.shape, len(scenario.places)
    )


def _detached(value: Given) -> Given:
    """Return a copy, since `value *= 2` would otherwise change the scenario that the array came from."""
    return value.copy() if isinstance(value, np.ndarray) else value


def _leaves_work(model: Model, parameters: Mapping[str, Given], initial: Mapping[str, Given]) -> bool:
    """Return whether some value must be read from a file, or worked out from others."""

    def is_open(name: str, value: Given) -> bool:
        if name not in model.parameters:
            return name in ("R0", "r0") and model.spelt(name, model.parameters) == name
        if model.parameters[name].matrix or name == "population":
            is_file = model.parameters[name].matrix and isinstance(value, str | os.PathLike)
            return is_file or (isinstance(value, Mapping) and not {"file", "values"}.isdisjoint(value))
        return isinstance(value, Mapping) and value.get("kind") == "table" and "file" in value

    return any(is_open(*item) for item in parameters.items()) or (
        "from" in initial and "from" not in model.compartments
    )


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
