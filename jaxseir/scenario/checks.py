"""Checks that span several values of a scenario. Traced values are passed over."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxseir.ages import Bands
from jaxseir.arrays import Value, traced
from jaxseir.dates import describe_time
from jaxseir.errors import InputError, warn
from jaxseir.models.flows import TIME
from jaxseir.models.survey import rates
from jaxseir.scenario.data import ScenarioData
from jaxseir.scenario.initial import completed, without_infection
from jaxseir.schedules import Function, Given, Periodic, Schedule, Table
from jaxseir.units import TIE


def highest_values(scenario: ScenarioData) -> dict[str, Value]:
    """Return the parameters, with each schedule at its highest."""

    def highest(value: Given) -> Value:
        if isinstance(value, Function):
            return value.sampled(scenario.start).max(axis=0)
        return np.asarray(value.highest()) if isinstance(value, Schedule) else value

    found = {name: highest(value) for name, value in scenario.parameters.items()}
    if (form := scenario.model.as_field) is not None:
        found[TIME] = np.asarray(scenario.start if form.period is None else form.generic_time)
    return found


def check_repeating(scenario: ScenarioData, changed: Mapping[str, Given]) -> None:
    """Check that a field, and each `changed` parameter that is a `Function`, repeats after its period."""
    for name, value in changed.items():
        if (
            isinstance(value, Function)
            and value.period is not None
            and not traced(value)
            and not value.repeats_itself()
        ):
            warn(
                f"The function of {name} does not repeat after its period of {value.period:g}, so it is read from 0 to "
                "that time, again and again. If it is meant to go on, give Function period=None. If it is meant to "
                "repeat, write it in terms of t % period."
            )
    model, form = scenario.model, scenario.model.as_field
    if not (changed and form and form.reads_time and form.period) or traced((scenario.parameters, scenario.initial)):
        return
    p = highest_values(scenario)
    state = dict.fromkeys(model.compartments, p["population"] / len(model.compartments))
    for time in form.period * np.array([0.318, 0.577, 0.866]):
        first, later = (
            np.hstack(list(rates(model, state, p | {TIME: np.asarray(t)}).values())) for t in (time, time + form.period)
        )
        if not np.allclose(first, later, rtol=1e-7, atol=1e-9 * np.abs(first).max(), equal_nan=True):
            raise InputError(
                f"Model {model.name!r} has period = {form.period:g}, but at these values its field differs between "
                f"t = {time:.3g} and t = {time + form.period:.3g}. Give its true period, or none. To vary a period, "
                "give the parameter a schedule in place of the field's own t."
            )


def check_rates(scenario: ScenarioData) -> None:
    """Refuse a model whose rates are not numbers at the states that every analysis visits."""
    if traced((scenario.parameters, scenario.initial)):
        return
    model, p = scenario.model, highest_values(scenario)
    for where, state in (
        ("the initial state", completed(scenario)),
        ("the state without infection", without_infection(scenario)),
    ):
        for name, rate in rates(model, state, p).items():
            if not np.isfinite(rate).all():
                raise InputError(
                    f"Model {model.name!r}: flow {name!r} has the rate {rate.tolist()} at {where}. "
                    "Look for a division by zero, or a root or logarithm of a negative number."
                )


def check_history(scenario: ScenarioData) -> None:
    """Refuse a start that leaves too few people for those who are already waiting out the delay."""
    model = scenario.model
    if model.delay is None or traced((scenario.parameters, scenario.initial)):
        return
    delay, state = float(scenario.parameters[model.delay.by]), completed(scenario)
    with jax.ensure_compile_time_eval():
        p = {k: v(scenario.start - delay / 2) if isinstance(v, Schedule) else v for k, v in scenario.parameters.items()}
        waiting = delay * float(rates(model, state, p)[model.delay.flow] * np.exp(-delay * model.delay_loss(p) / 2))
    if waiting > 1.001 * state[model.remainder]:
        raise InputError(
            f"The initial state's history puts about {waiting:,.0f} people in the delay, but [initial] leaves only "
            f"{float(state[model.remainder]):,.0f} of the population for them. Lower initial.{model.susceptible}."
        )


def check_cohorts(scenario: ScenarioData) -> None:
    """Refuse bands or values that do not suit a model whose people age in steps, or who may be out of reach."""
    model, parameters = scenario.model, scenario.parameters
    if isinstance(parameters.get(str(model.unreached)), Schedule):
        raise InputError(f"{model.unreached} is given a schedule, but it cannot change with time. Give a constant.")
    if model.cohorts is None:
        return
    bands = Bands.labelled(scenario.groups)
    if bands is None or bands.edges[0] > 0 or np.isfinite(bands.edges[-1]) or len(bands) < 2:
        raise InputError(
            f"groups = {list(scenario.groups[:5])}, but model {model.name!r} needs age bands from birth, with an open "
            "last one. In a scenario file give ages = [0, 1, 5, 15], or the like, in place of groups."
        )
    step = bands.widths[0]
    if abs(1 / step - round(1 / step)) > 1e-6 or bands.widths.min() < step - TIE:
        raise InputError(
            f"The youngest band, {scenario.groups[0]}, sets the step in which everyone ages. So it must divide a year, "
            f"and no band may be narrower, as {scenario.groups[bands.widths.argmin()]} is. Widen it, or raise "
            "cohorts_per_year."
        )
    if not all(isinstance(value, np.ndarray | Schedule) for value in parameters.values()) or traced(parameters):
        return
    # Coverages must fit each other at all times, so they are compared wherever a table changes and round each period.
    times = {scenario.start}
    fractions = {name: v for name, v in parameters.items() if model.parameters[name].unit == "fraction"}
    for value in fractions.values():
        if isinstance(value, Table | Periodic):
            times.update(value.times if isinstance(value, Table) else np.linspace(0, value.period or 1, 49))
    stops = np.array(sorted(times))
    with jax.ensure_compile_time_eval():
        series = {name: np.asarray(value(stops + TIE)) for name, value in fractions.items() if callable(value)}
    for index, time in enumerate(stops):
        try:
            model.cohorts.check(bands, parameters | {name: values[index] for name, values in series.items()})
        except InputError as error:
            raise InputError(f"At {describe_time(time)}, {error}" if series else str(error)) from None


def check_tables(scenario: ScenarioData, years: float) -> None:
    """Refuse a start before a table begins, and warn of a run of so many `years` that goes past its end."""
    for name, table in scenario.parameters.items():
        if not isinstance(table, Table):
            continue
        first, last, end = table.times[0], table.times[-1], scenario.start + years
        if scenario.start < first - TIE:
            raise InputError(f"start = {scenario.start:g} is before {name}'s table. Start at {first:g} or later.")
        if len(table.times) > 1 and end > 2 * last - table.times[-2] + TIE:
            warn(f"{name}'s table ends at {last:g}; its last value is held until {end:g}.")
