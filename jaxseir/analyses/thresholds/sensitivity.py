"""Which lever matters: the elasticity of r0 to each value of a scenario."""

import functools

import jax
import numpy as np

from jaxseir.arrays import Value
from jaxseir.errors import ComputationError
from jaxseir.periodic.thresholds import Roots, from_roots, r0_from_roots, solved
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import indexed
from jaxseir.schedules import Pulse, Schedule
from jaxseir.xla import compiled


def elasticities(scenario: Scenario) -> dict[str, float]:
    """Return d log r0 / d log value for each PATH that is not 0, largest effect first. There are none if r0 is 0.

    A list of more than eight values counts as one lever that scales them all. A period is left out unless
    it is the only one, since it cannot change alone and keep a common multiple with the others.
    """
    scenario, roots, tolerance = solved(scenario)
    numbers = from_roots(scenario, roots, tolerance)
    if np.isnan(r0 := float(numbers.r0)):
        raise ComputationError(f"r0 could not be computed, so it has no elasticities: {numbers.why_not_ok()}")
    if r0 == 0:
        return {}
    found = {}
    for path, slope in _by_path(_gradient(scenario, roots, tolerance)).items():
        value = scenario.get(path)
        if resolve(scenario, path).is_period and len(scenario.periodic) > 1:
            continue
        if not value.any() or (path == "pulse.reach" and not scenario.groups):
            continue
        effect = value * np.asarray(slope) / r0
        if value.size > 8:
            found[path] = float(effect.sum())
        else:
            found |= {indexed(path, at): float(effect[at]) for at in np.ndindex(value.shape) if value[at]}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


@functools.partial(compiled, effort="least")
def _gradient(scenario: Scenario, roots: Roots, tolerance: Value) -> Scenario:
    return jax.grad(r0_from_roots)(scenario, roots, tolerance)


def _by_path(scenario: Scenario) -> dict[str, Value]:
    found: dict[str, Value] = {}
    for name, value in (scenario.parameters | {"pulse": scenario.pulse}).items():
        if isinstance(value, Schedule | Pulse):
            found |= {f"{name}.{field}": getattr(value, field) for field in value.fields}
        elif value is not None:
            found[name] = value
    return found
