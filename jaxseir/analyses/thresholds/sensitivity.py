"""Which lever matters: the elasticity of r0 to each value of a scenario."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import Value
from jaxseir.core.solvers import Solver
from jaxseir.errors import ComputationError
from jaxseir.periodic import adjoint
from jaxseir.periodic.thresholds import Roots, Solved, for_thresholds, from_roots, r0_from_roots, solved
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.paths import indexed
from jaxseir.scenario.reading import value_at
from jaxseir.schedules import Function
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.xla import compiled


@untraceable("jax.grad of jaxseir.thresholds")
def elasticities(scenario: Scenario, *, solver: "Solver | str | None" = None) -> dict[str, float]:
    """Return the elasticity of r0 to each value of a scenario, which shows the values that matter most.

    An elasticity is d log r0 / d log value. So an elasticity of -0.5 means that raising the value by 1% lowers r0 by
    about 0.5%.

    Args:
        scenario: A periodic scenario.
        solver: A Diffrax solver or its name, as in `thresholds`.

    Returns:
        A dict of elasticities by PATH, from the largest in size to the smallest. It is empty if r0 is 0. Values that
            are 0 are left out. A list of more than eight values, or any list where there are places, has one entry,
            for scaling all of them together. A period is left out unless it is the scenario's only one, since several
            periods must keep a common multiple. So is a `Function`.

    Raises:
        InputError: The scenario is not periodic.
        ComputationError: r0 could not be computed, or it has no derivative, as when two strains have the same r0.
    """
    scenario, roots, tolerance = solved(for_thresholds(scenario, solver))
    numbers = from_roots(scenario, roots, tolerance)
    if np.isnan(r0 := float(numbers.r0)):
        raise ComputationError(f"r0 could not be computed, so it has no elasticities: {numbers.why_not_ok()}")
    if r0 == 0:
        return {}
    found = {}
    if System.of(scenario).has_period_matrix:
        gradient = adjoint.log_r0_gradient(Solved(scenario, roots, tolerance))
    else:
        gradient = _plain_gradient(scenario, roots, tolerance)
    for path, slope in _by_path(gradient).items():
        value = value_at(scenario, path)
        if resolve(scenario, path).is_period and len(scenario.periodic) > 1:
            continue
        if not value.any() or (path == "pulse.reach" and not scenario.shape):
            continue
        effect = value * np.asarray(slope)
        if value.size > 8 or scenario.places:
            found[path] = float(effect.sum())
        else:
            found |= {indexed(path, at): float(effect[at]) for at in np.ndindex(value.shape) if value[at]}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def prepare(shapes: Solved) -> None:
    """Get the program of `elasticities` ready in the background."""
    if System.of(shapes.scenario).has_period_matrix:
        adjoint.prepare(shapes.scenario, shapes.roots)
    else:
        _plain_gradient.prepare(*shapes)


@functools.partial(compiled, effort="least")
def _plain_gradient(scenario: Scenario, roots: Roots, tolerance: Value) -> Scenario:
    """Return the gradient of log r0 for a delay model, which has few values, or for many places."""
    return jax.grad(lambda scenario: jnp.log(r0_from_roots(scenario, roots, tolerance)))(scenario)


def _by_path(scenario: Scenario) -> dict[str, Value]:
    found = {name: value for name, value in scenario.parameters.items() if name not in scenario.with_fields}
    for name, item in scenario.with_fields.items():
        if isinstance(item, Function):  # A per cent of a weight means nothing, and the period does not stretch it.
            continue
        # A per cent of a calendar date means nothing.
        keys = (key for key in item.fields if key != "first" and getattr(item, key) is not None)
        found |= {f"{name}.{key}": getattr(item, key) for key in keys}
    return found
