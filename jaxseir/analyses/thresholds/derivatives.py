"""Derivatives of the critical values and the equilibria, which are searched for on the host at known values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from jaxseir.analyses.thresholds.endemic import EndemicSearch, with_susceptibles
from jaxseir.analyses.thresholds.steady import SteadyEquations
from jaxseir.arrays import Value
from jaxseir.numerics.implicit import as_root, holding_totals
from jaxseir.periodic.thresholds import one_threshold
from jaxseir.scenario import Scenario
from jaxseir.scenario.initial import without_infection

#: A singular value is taken for 0 below this share of the next. A fold's state is known to about eight digits.
_SINGULAR = 1e-5


def crossing(scenario: Scenario, path: str, name: str, value: float) -> Any:  # noqa: ANN401 (it stands for a float)
    """Return a value of a PATH at which the threshold of this name is 1, with its derivatives in the scenario."""

    def excess(value: Array) -> Array:
        return one_threshold(scenario.set({path: value}), name) - 1

    return as_root(excess, jnp.asarray(value))


def fold(scenario: Scenario, known: Scenario, path: str, value: float) -> Any:  # noqa: ANN401 (it stands for a float)
    """Return a value of a PATH at which two equilibria meet, with its derivatives in the scenario.

    It solves Moore and Spence's system, whose unknowns are the state, a null vector of the Jacobian, and the value.
    """
    with jax.core.eval_context():
        search = EndemicSearch.of(known.set({path: value}))[0]
        x, holding = search.lowest_point()[:-1], -search.totals.T @ search.totals
        _, sizes, (*_, null) = np.linalg.svd(search.equations(x)[1][:, :-1] + holding)
    if sizes[-1] > _SINGULAR * sizes[-2]:  # The branch turns at a kink of the model.
        return without_derivative(scenario, value)

    def residual(unknowns: Array) -> Array:
        (state, direction), changed = jnp.split(unknowns[:-1], 2), scenario.set({path: unknowns[-1]})
        change = _at_rest(changed, search.equations, holding, x)
        return jnp.hstack([*jax.jvp(change, (state,), (direction,)), null @ direction - 1])

    return as_root(residual, jnp.hstack([x, null, value]))[-1]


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
    root = as_root(_at_rest(scenario, known, holding_totals(known(x)[1][:, :-1], np), x), jnp.asarray(x))
    values = jnp.linalg.eigvals(equations.jacobian(root))
    nearest = jnp.argmin(jnp.abs(lax.stop_gradient(values)[None] - eigenvalues[:, None]), axis=1)
    people = system.unpack(root * equations.scale)
    return {name: people[name] for name in state}, values[nearest]


def critical_susceptibles(
    scenario: Scenario, known: SteadyEquations, disease_free: dict[str, Any], value: float
) -> Any:  # noqa: ANN401 (it stands for a float)
    """Return the number of susceptibles at which a trace of infection neither grows nor declines, with derivatives."""
    system, equations = known.system, known.with_values_of(scenario)
    x = system.pack(disease_free.get(name, jnp.zeros(system.shape)) for name in system.model.compartments)

    def growth(susceptibles: Array) -> Array:
        state = with_susceptibles(system, x, susceptibles) / equations.scale
        return jnp.max(jnp.linalg.eigvals(jax.jacfwd(equations.change)(state)[np.ix_(*[system.infected] * 2)]).real)

    return as_root(growth, jnp.asarray(value))


def _at_rest(scenario: Scenario, known: SteadyEquations, holding: Value, x: Value) -> Callable[[Array], Array]:
    """Return the function whose root is `x`. A total that the model conserves stays that of the initial state."""
    equations = known.with_values_of(scenario)
    start: Value = known.system.pack(without_infection(scenario).values()) / equations.scale
    return lambda state: equations.change(state) + holding @ (state - x - (start - lax.stop_gradient(start)))
