"""Newton's method on quantities that come from `march`, refining the steps as it goes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.solve import lanes
from jaxseir.solve.compiling import broadcasting
from jaxseir.solve.fixed import extrapolate, refined

MAX_ITERATIONS = 80


class Trial(NamedTuple):
    """The equations at one iterate, in one lane. Errors are those of the time steps."""

    x: Array
    residual: Array
    outputs: Array
    jacobian: Array
    residual_error: Array
    output_error: Array


class Equations(NamedTuple):
    """A root to find.

    `run(x, args, density, refine)` gives a residual and further outputs, over lanes. In one lane,
    `judge(trial, args)` gives the next iterate, whether this one was close enough, and the steps' error over
    its tolerance; `solve` inverts the Jacobian. `nudge` is the finite difference that estimates it.
    """

    run: Callable[[Array, Any, Array, Array], tuple[Array, Array]]
    judge: Callable[[Trial, Any], tuple[Array, Array, Array]]
    solve: Callable[[Array, Array], Array]
    nudge: float


class Root(NamedTuple):
    x: Array
    outputs: Array
    jacobian: Array
    density: Array
    ok: Array


def search(equations: Equations, guess: Array, args: Any, density: Array, limit: Array, outputs: int) -> Root:
    """Solve each lane to tolerance, from `density` steps a year up to `limit`. Has no derivative: see `implicit`.

    The Jacobian only steers the iteration, so it comes from differences in extra lanes, which cost nothing to compile.
    """
    n, width = guess.shape
    nudges = equations.nudge * jnp.eye(n, n + 1, 1)[:, :, None]
    tiled = lanes.tile(args, n + 1)

    def unfinished(root: Root) -> Array:
        return ~root.ok & (root.density <= limit)

    def iterate(carry: tuple[Root, Any]) -> tuple[Root, Any]:
        root, count = carry
        active = unfinished(root)
        xs, density = (
            (root.x[:, None] + nudges).reshape(n, -1),
            lanes.tile(jnp.where(active, root.density, 0), n + 1),
        )
        found = extrapolate(lambda refine: equations.run(xs, tiled, density, refine))
        (residual, values), errors = lanes.untile(found, n + 1)
        jacobian = (residual[:, 1:] - residual[:, :1]) / equations.nudge
        # Unstable steps may show in the nudged lanes alone, where the iterate is an equilibrium.
        unstable = jnp.max(jnp.abs(errors[0][:, 1:] - errors[0][:, :1]), axis=(0, 1)) > 0.01 * equations.nudge * (
            1 + jnp.max(jnp.abs(jacobian), axis=(0, 1))
        )
        trial = Trial(root.x, residual[:, 0], values[:, 0], jacobian, *(jnp.abs(error[:, 0]) for error in errors))
        x, close, excess = lanes.across(equations.judge)(trial, args)
        usable = jnp.isfinite(jnp.sum(x, axis=0) + excess) & ~unstable
        accurate = usable & (excess <= 1)
        density = jnp.where(accurate, root.density, refined(root.density, jnp.where(usable, excess, jnp.nan)))
        new = Root(jnp.where(usable, x, root.x), trial.outputs, jacobian, density, accurate & close)
        return jax.tree.map(lambda new, old: jnp.where(active, new, old), new, root), count + 1

    first = Root(guess, jnp.zeros((outputs, width)), jnp.zeros((n, n, width)), density, jnp.zeros(width, bool))
    root, _ = lax.while_loop(lambda c: jnp.any(unfinished(c[0])) & (c[1] < MAX_ITERATIONS), iterate, (first, 0))
    # Nothing further should be run at the density that a failed search gave up at.
    return root._replace(density=jnp.where(root.ok, root.density, 0))


def implicit(equations: Equations, root: Root, args: Any, *, moves: bool = True) -> tuple[Array, Array]:
    """One lane's root and outputs, with the derivatives in `args` that the implicit function theorem gives.

    Without `moves`, x is held where it is and only the outputs change.
    """
    return _implicit(args, root.x, root.outputs, root.density, equations=equations, moves=moves)


@eqx.filter_custom_jvp
def _implicit(args: Any, x: Array, outputs: Array, density: Array, *, equations: Equations, moves: bool) -> Any:
    return x, outputs


@_implicit.def_jvp
@broadcasting
def _implicit_jvp(primals: Any, tangents: Any, *, equations: Equations, moves: bool) -> Any:
    args, density = primals[0], primals[3]
    x, outputs = _implicit(*primals, equations=equations, moves=moves)

    def evaluate(x: Array, args: Any) -> Any:
        inputs: tuple[Array, Any, Array] = lanes.one_lane((x, args, density))
        return lanes.first_lane(extrapolate(lambda refine: equations.run(*inputs, refine))[0])

    changes = eqx.filter_jvp(lambda args: evaluate(x, args), (args,), (tangents[0],))[1]
    pushed, moved = jax.tree.map(lambda v, d: jnp.zeros_like(v) if d is None else d, (x, outputs), changes)
    if not moves:
        return (x, outputs), (jnp.zeros_like(x), moved)
    jacobian, slopes = jax.jacfwd(evaluate)(x, args)
    dx = -equations.solve(jacobian, pushed)
    return (x, outputs), (dx, moved + slopes @ dx)
