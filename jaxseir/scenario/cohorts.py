"""A scenario whose people age in cohorts: its checks, and the record of their past, which is a part of its state.

The compartments do not say what share of each age has had a dose. Without a record, that is read from the scenario's
values, as if they had always held. With one, those values apply only from the start, so changing them rewrites no past.
"""

import contextlib
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxseir.ages import Bands
from jaxseir.arrays import Value, traced
from jaxseir.campaigns import NARROW, NARROW_UNTIL, Campaign
from jaxseir.dates import describe_time
from jaxseir.errors import InputError, check_keys, warn, within
from jaxseir.events import record_in_place
from jaxseir.models.cohorts import Cohorts, Record, earlier_values, last_step, past_of
from jaxseir.models.flows import Operand
from jaxseir.scenario.data import ScenarioData, in_place
from jaxseir.scenario.values import of_compartment
from jaxseir.schedules import Periodic, Schedule, Table
from jaxseir.units import TIE, quantity
from jaxseir.xla import compiled

if TYPE_CHECKING:
    from jaxseir.models.placed import Placed

#: The key under [initial] that holds the record.
RECORD = "cohorts"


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
    if placed := model.placed:
        differ = any(
            placed.in_place(name, value, 0) is not value and name in model.cohorts.parameters
            for name, value in parameters.items()
            if isinstance(value, Schedule) or np.ndim(value)
        )
        for number, name in enumerate(scenario.places if differ else scenario.places[:1]):
            with within(f"In {name!r}") if differ else contextlib.nullcontext():
                check_cohorts(in_place(scenario, number))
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


def wide_bands(bands: Bands) -> Bool[np.ndarray, " band"]:
    """Mark the bands of children that are too wide for a campaign to reach the ages that it names."""
    return (bands.widths > NARROW + 1 / 12 + TIE) & (bands.low < NARROW_UNTIL)


def check_narrow(scenario: ScenarioData, campaign: Campaign, place: str) -> None:
    """Warn of a campaign that takes in a wide band, in a model that could keep ages exact."""
    groups, ages = scenario.groups, campaign.ages
    if scenario.model.cohorts is None or ages is None or traced(ages) or (bands := Bands.labelled(groups)) is None:
        return
    wide = wide_bands(bands) & (campaign.reach(groups) > 0)
    if len(ages) > 1 and wide.any():
        warn(
            f"{place}.ages takes in the band {groups[wide.argmax()]}, which children leave at the right age only on "
            f"average. That can put r0 out by a tenth. Set cohorts_until = {min(ages[1], NARROW_UNTIL):g}."
        )


def record_value(given: object, scenario: ScenarioData, time: float) -> Record | None:
    """Read the shares that a file or a fit holds, as the record of a state at this calendar `time`."""
    cohorts, bands, place = scenario.model.cohorts, Bands.labelled(scenario.groups), f"initial.{RECORD}"
    if given is None or cohorts is None or bands is None:
        return None
    if not isinstance(given, Mapping) or not set(cohorts.at_birth) <= set(given):
        raise InputError(f"{place} needs a list for each of {', '.join(cohorts.at_birth)}. Give them, or remove it.")
    check_keys(place, given, cohorts.at_birth)
    shares = {name: quantity(given[name], "fraction", f"{place}.{name}") for name in cohorts.at_birth}
    own = (len(scenario.groups),)
    shares = {name: of_compartment(v, own, len(scenario.places), f"{place}.{name}") for name, v in shares.items()}
    return Record(np.asarray(last_step(bands, time - 4 * TIE)), shares)


def record_at(scenario: ScenarioData, time: float) -> Record | None:
    """Return the record that a scenario's own run has at a calendar `time`, before any step that is due just then."""
    cohorts, bands = scenario.model.cohorts, Bands.labelled(scenario.groups)
    if cohorts is None or bands is None:
        return None
    step = np.asarray(last_step(bands, time - 4 * TIE))
    if scenario.record is not None and not traced(scenario.record) and scenario.record.time == step:
        return scenario.record
    shares = _recorded(cohorts, bands, scenario.model.placed, scenario.parameters, scenario.record, step)
    return Record(step, dict(shares if traced(shares) else jax.device_get(shares)))


@functools.partial(compiled, static=(0, 1, 2), effort="least")
def _recorded(
    cohorts: Cohorts,
    bands: Bands,
    placed: "Placed | None",
    parameters: Mapping[str, Operand],
    record: Record | None,
    time: Value,
) -> Mapping[str, Value]:
    def of_one(parameters: Mapping[str, Operand], record: Record | None) -> Mapping[str, Value]:
        return cohorts.recorded(bands, earlier_values(parameters, time), past_of(cohorts, bands, record, time))

    if placed is None:
        shares = of_one(parameters, record)
    else:
        each = jax.vmap(lambda i: of_one(placed.values_in_place(parameters, i), record_in_place(placed, record, i)))
        shares = jax.tree.map(jnp.ravel, each(jnp.arange(len(placed.places))))
    # Rounding must not leave a share that a file could not give.
    return {name: jnp.where(share < 1e-12, 0.0, jnp.minimum(share, 1.0)) for name, share in shares.items()}
