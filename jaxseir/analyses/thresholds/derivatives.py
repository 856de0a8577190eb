"""Derivatives of the critical values and the equilibria, which are searched for on the host at known values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from jaxseir.analyses.thresholds.steady import SteadyEquations
from jaxseir.arrays import Value
from jaxseir.numerics.implicit import as_root, holding_totals
from jaxseir.periodic.thresholds import without_multiplier
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import without_infection


def crossing(scenario: Scenario, path: str, name: str, value: float) -> Any:  # noqa: ANN401 (it stands for a float)
    """Return a value of a PATH at which the threshold of this name is 1, with its derivatives in the scenario."""
    return as_root(lambda v: getattr(without_multiplier(scenario.set({path: v})), name) - 1, jnp.asarray(value))


def without_derivative(scenario: Scenario, value: float) -> Any:  # noqa: ANN401 (it stands for a float)
    """Return a value whose derivative is NaN, where a plain number would be taken for a constant."""
    return _undefined(jnp.asarray(value), sum(jnp.sum(leaf) for leaf in jax.tree.leaves(scenario)))


@jax.custom_jvp
def _undefined(value: Array, cause: Array) -> Array:
    return value


_undefined.defjvps(None, lambda tangent, value, *_: tangent * jnp.nan)


def equilibrium(
    scenario: Scenario, known: SteadyEquations, state: dict[str, Any], eigenvalues: np.ndarray
) -> tuple[dict[str, Any], Complex[Array, " mode"]]:
    """Return a known equilibrium's state and eigenvalues, with their derivatives in a scenario that is being traced."""
    system, equations = known.system, known.with_values_of(scenario)
    x = np.hstack([state.get(name, np.zeros(system.shape)) for name in system.model.compartments]) / known.scale
    # A total that the model conserves stays that of the initial state.
    start: Value = system.pack(without_infection(scenario).values()) / equations.scale
    holding, held = holding_totals(known(x)[1][:, :-1], np), x + (start - lax.stop_gradient(start))
    root = as_root(lambda x: equations.change(x) + holding @ (x - held), jnp.asarray(x))
    values = jnp.linalg.eigvals(equations.jacobian(root))
    nearest = jnp.argmin(jnp.abs(lax.stop_gradient(values)[None] - eigenvalues[:, None]), axis=1)
    people = system.unpack(root * equations.scale)
    return {name: people[name] for name in state}, values[nearest]
