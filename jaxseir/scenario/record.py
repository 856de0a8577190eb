"""The record of what a model's cohorts have been through, which is a part of the initial state.

The compartments do not say what share of each age has had a dose. Without a record, that is read from the scenario's
values, as if they had always held. With one, those values apply only from the start, so changing them rewrites no past.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.ages import Bands
from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError, check_keys
from jaxseir.events import earlier_values, last_step, past_of
from jaxseir.models.flows import Operand
from jaxseir.models.transfers import Cohorts, Record
from jaxseir.scenario.data import ScenarioData
from jaxseir.scenario.values import check_shape
from jaxseir.units import TIE, quantity
from jaxseir.xla import compiled

#: The key under [initial] that holds the record.
RECORD = "cohorts"


def record_value(given: object, scenario: ScenarioData, time: float) -> Record | None:
    """Read the shares that a file or a fit holds, as the record of a state at this calendar `time`."""
    cohorts, bands, place = scenario.model.cohorts, Bands.labelled(scenario.groups), f"initial.{RECORD}"
    if given is None or cohorts is None or bands is None:
        return None
    if not isinstance(given, Mapping) or not set(cohorts.at_birth) <= set(given):
        raise InputError(f"{place} needs a list for each of {', '.join(cohorts.at_birth)}. Give them, or remove it.")
    check_keys(place, given, cohorts.at_birth)
    shares = {name: quantity(given[name], "fraction", f"{place}.{name}") for name in cohorts.at_birth}
    for name, share in shares.items():
        check_shape(share, [scenario.shape], f"{place}.{name}")
    return Record(np.asarray(last_step(bands, time - 4 * TIE)), shares)


def record_at(scenario: ScenarioData, time: float) -> Record | None:
    """Return the record that a scenario's own run has at a calendar `time`, before any step that is due just then."""
    cohorts, bands = scenario.model.cohorts, Bands.labelled(scenario.groups)
    if cohorts is None or bands is None:
        return None
    step = np.asarray(last_step(bands, time - 4 * TIE))
    if scenario.record is not None and not traced(scenario.record) and scenario.record.time == step:
        return scenario.record
    shares = _recorded(cohorts, bands, scenario.parameters, scenario.record, step)
    return Record(step, shares if traced(shares) else jax.device_get(shares))


@functools.partial(compiled, static=(0, 1), effort="least")
def _recorded(
    cohorts: Cohorts, bands: Bands, parameters: Mapping[str, Operand], record: Record | None, time: Value
) -> dict[str, Value]:
    shares = cohorts.recorded(bands, earlier_values(parameters, time), past_of(cohorts, bands, record, time))
    # Rounding must not leave a share that a file could not give.
    return {name: jnp.where(share < 1e-12, 0.0, jnp.minimum(share, 1.0)) for name, share in shares.items()}
