"""Which lever matters: the elasticity of r0 to each value of a scenario."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import Value
from jaxseir.errors import ComputationError
from jaxseir.periodic import adjoint
from jaxseir.periodic.thresholds import Roots, Solved, from_roots, r0_from_roots, solved
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import indexed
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
    if scenario.model.delay is None:
        gradient = adjoint.log_r0_gradient(Solved(scenario, roots, tolerance))
    else:
        gradient = _forward_gradient(scenario, roots, tolerance)
    for path, slope in _by_path(gradient).items():
        value = scenario.get(path)
        if resolve(scenario, path).is_period and len(scenario.periodic) > 1:
            continue
        if not value.any() or (path == "pulse.reach" and not scenario.groups):
            continue
        effect = value * np.asarray(slope)
        if value.size > 8:
            found[path] = float(effect.sum())
        else:
            found |= {indexed(path, at): float(effect[at]) for at in np.ndindex(value.shape) if value[at]}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def prepare(shapes: Solved) -> None:
    """Get the program of `elasticities` ready in the background."""
    if shapes.scenario.model.delay is None:
        adjoint.prepare(shapes.scenario, shapes.roots)
    else:
        _forward_gradient.prepare(*shapes)


@functools.partial(compiled, effort="least")
def _forward_gradient(scenario: Scenario, roots: Roots, tolerance: Value) -> Scenario:
    """A delay model has no groups, and so few values that forward mode will do."""
    return jax.grad(lambda scenario: jnp.log(r0_from_roots(scenario, roots, tolerance)))(scenario)


def _by_path(scenario: Scenario) -> dict[str, Value]:
    found = {name: value for name, value in scenario.parameters.items() if name not in scenario.with_fields}
    for name, item in scenario.with_fields.items():
        # A per cent of a calendar date means nothing.
        keys = (key for key in item.fields if key != "first" and getattr(item, key) is not None)
        found |= {f"{name}.{key}": getattr(item, key) for key in keys}
    return found
