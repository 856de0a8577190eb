"""The gradient of r0 in every value of a scenario at once, by the adjoint method.

One forcing period maps the disease-free state and the make-up of a trace of infection onto themselves. At r0 the trace
neither grows nor shrinks. The gradient of its growth is that of a Lagrangian, whose multipliers solve one linear
system. Each product with that system is a reverse pass through the period, so no matrix of the infected is built, and
a whole contact matrix costs no more than one number. `jax.grad` of `thresholds` builds that matrix, so that it can be
traced and differentiated again. With 50 age groups it takes 11 s, and this takes 0.45 s (benchmarks/mechanisms.py).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxseir.arrays import Scalar, Value
from jaxseir.core.control import EqualSteps
from jaxseir.core.integrate import State, integrate
from jaxseir.errors import ComputationError
from jaxseir.numerics.implicit import holding_totals
from jaxseir.periodic.disease_free import following_totals
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.invasion import InvasionEquations
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.thresholds import Roots, Solved
from jaxseir.scenario import Scenario
from jaxseir.xla import compiled, lanes

#: The period is cut at least this often, so that a segment's steps are few enough to be stored.
_STOPS = 32
#: The residual that is sought, and the one that will do where two modes grow at nearly the same rate.
_RESIDUAL, _NEAR_A_TIE = 1e-10, 1e-6

#: The uninfected rows, then those of the trace, and last the logarithm of the number that divides transmission.
Point = Float[np.ndarray, " unknown"]


class _Pulled(NamedTuple):
    """The gradient of a Lagrangian in the scenario and in the `Point`."""

    scenario: Scenario
    point: Point


def log_r0_gradient(solved: Solved) -> Scenario:
    """Return d log r0 / d value, as a scenario, for a model without a delay whose r0 is above 0."""
    from scipy.sparse.linalg import LinearOperator, gmres

    scenario, roots = solved.scenario, jax.device_get(solved.roots)
    rows, unknowns = len(roots.orbit.x), len(roots.orbit.x) + len(roots.r0.outputs) - 1
    holding = holding_totals(roots.orbit.jacobian, np)

    def pulled(multipliers: np.ndarray, growth: float) -> _Pulled:
        return jax.device_get(_pull_back(scenario, roots, np.append(multipliers, growth)))

    def preconditioned(vector: np.ndarray) -> np.ndarray:
        return np.append(np.linalg.solve((roots.orbit.jacobian + holding).T, vector[:rows]), -vector[rows:])

    def product(vector: np.ndarray) -> np.ndarray:
        multipliers = preconditioned(vector)
        return pulled(multipliers, 0.0).point[:-1] + np.pad(multipliers[:rows] @ holding, (0, unknowns - rows))

    system, slopes = LinearOperator((unknowns, unknowns), product, dtype=float), pulled(np.zeros(unknowns), 1.0).point
    solution, failed = gmres(system, -slopes[:-1], rtol=_RESIDUAL, restart=unknowns, maxiter=3)
    if failed and not np.linalg.norm(product(solution) + slopes[:-1]) <= _NEAR_A_TIE * np.linalg.norm(slopes):
        raise ComputationError("r0 has no elasticities here, as where two strains or places tie for the highest r0.")
    found = pulled(preconditioned(solution), 1.0)
    return jax.tree.map(lambda slope: -slope / found.point[-1], found.scenario)


def prepare(scenario: Scenario, roots: Roots) -> None:
    """Get the program of `log_r0_gradient` ready in the background, given the shapes of the roots."""
    _pull_back.prepare(scenario, roots, np.zeros(roots.orbit.x.size + roots.r0.outputs.size))


@compiled
def _pull_back(scenario: Scenario, roots: Roots, weights: Value) -> _Pulled:
    """Differentiate the sum, with these `weights`, of one period's change in the state and of the trace's growth."""
    linear = Linearised.of(scenario)

    def lagrangian(scenario: Scenario, point: jax.Array) -> Scalar:
        stops = jnp.arange(1, _STOPS) / _STOPS * scenario.forcing_period
        period, point = lanes.one_lane((ForcingPeriod.of(scenario, 0.0, stops)[0], point))
        x, trace = following_totals(point[: linear.size], period), point[linear.size : -1]
        equations = InvasionEquations(linear, period, jnp.exp(-point[-1]))
        control = EqualSteps(roots.r0.steps_per_year, 2.0, reversible=True)
        first = State(jnp.vstack([x, trace, jnp.zeros(1)]))
        y = integrate(equations, linear.stepper(), control, first, period.timeline)[0].y
        total = jnp.sum(y[linear.size : -1])
        changes = y[: linear.size] - x, y[linear.size : -1] / total - trace, y[-1] + jnp.log(total / jnp.sum(trace))
        return jnp.dot(weights, jnp.vstack(changes)[:, 0])

    point = jnp.concatenate([roots.orbit.x, roots.r0.outputs[1:], roots.r0.x])
    return _Pulled(*jax.grad(lagrangian, (0, 1))(scenario, point))
