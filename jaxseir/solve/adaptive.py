"""Adaptive steps from jump to jump, with `diffrax.diffeqsolve`."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseir.solve import depth
from jaxseir.solve.reverse import reversible
from jaxseir.solve.system import System
from jaxseir.solve.timeline import Segments

#: Steps in one segment, past which a scenario is too stiff for an explicit method.
MAX_STEPS = 500_000


class Reached(NamedTuple):
    """The end of a segment."""

    y: Array
    depth: Array
    totals: Array  # People moved by each flow during the segment.


class _Relative(diffrax.AbstractAdaptiveSolver):
    """Reports a solver's error relative to each compartment, and renews the depth after each step."""

    solver: diffrax.AbstractSolver
    system: System = eqx.field(static=True)
    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        n, infected = self.system.size, self.system.infected
        # A renewal outdates the last stage, so it is never reused as the next step's first.
        y1, error, _, solver_state, result = self.solver.step(terms, t0, t1, y0, args, solver_state, True)
        assert error is not None
        size = lax.stop_gradient(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        everyone = jnp.sum(size[:n])
        # The floors only let a compartment or a total start from exactly zero.
        floor = 1e-30 * jnp.where(infected, depth.total(size, infected) + 1e-270, everyone)
        error = error / (size + jnp.concatenate([floor, jnp.full(len(size) - n, 1e-12 * everyone)]))
        change = depth.renewal(y1[:n], y1[n], infected)
        y1 = jnp.concatenate([depth.rescale(y1[:n], change, infected), y1[n : n + 1] + change, y1[n + 1 :]])
        return y1, error, {"y0": y0, "y1": y1}, solver_state, result


def _segment(system: System, inputs: Any) -> tuple[Reached, Array]:
    y, level, start, length, parameters, longest, tolerance = inputs
    n = system.size

    def field(u: Any, state: Array, args: None) -> Array:
        # Time runs from 0 to 1 in every segment, which carries the derivative in its two ends.
        flows = system.flows(start + u * length, system.unpack(state[:n]), parameters)
        change = system.pack(system.model.balance(flows.values(), system.shape))
        totals = system.pack(system.true_rates(flows.values(), depth.factor(-state[n])))
        return length * jnp.concatenate([change, jnp.zeros(1), totals])

    # At an equilibrium the error estimate is zero, yet derivatives still move at the model's own rates.
    exits = jnp.diag(jax.jacfwd(lambda y: system.field(start, y, parameters))(y))
    fastest = jnp.maximum(jnp.max(jnp.nan_to_num(jnp.abs(exits), posinf=0)), 1 / longest)
    steps = lax.stop_gradient(jnp.maximum(jnp.abs(length) * fastest / 2, 1))
    hopeless = steps > MAX_STEPS
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        _Relative(diffrax.Dopri8(scan_kind="lax"), system),
        0.0,
        jnp.where(hopeless, 0.0, 1.0),
        1 / steps,
        jnp.concatenate([y, level[None], jnp.zeros(len(system.structure.flows) * n // len(system.model.compartments))]),
        stepsize_controller=diffrax.PIDController(
            rtol=0,
            atol=lax.stop_gradient(tolerance),
            dtmax=1 / steps,
            norm=lambda error: jnp.max(jnp.abs(error)),
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=MAX_STEPS,
        throw=False,
    )
    state = solution.ys[0]
    ok = (solution.result == diffrax.RESULTS.successful) & ~hopeless & jnp.all(jnp.isfinite(state))
    return Reached(state[:n], lax.stop_gradient(state[n]), state[n + 1 :]), 1.0 * ok


def advance(
    system: System, y: Array, segments: Segments, constants: dict[str, Any], longest: Array, tolerance: Array
) -> tuple[Reached, Array, Array]:
    """For each segment: its end, the doses of the pulse that began it, and whether all has gone well so far.

    `longest` is the longest step that resolves the smooth schedules.
    """
    solve = reversible(lambda inputs: _segment(system, inputs))

    def cross(carry: Any, segment: Segments) -> Any:
        y, level, ok = carry
        parameters = constants | segment.pieces
        doses = jnp.zeros(system.shape)
        if segment.pulse is not None:
            y, doses = system.pulse(y, segment.pulse)
        # Imports are not linear in the infected, so they need the true values.
        imported = system.has_imports(segment.start + segment.length / 2, parameters)
        change = jnp.where(imported, -level, depth.renewal(y, level, system.infected))
        y, level = depth.rescale(y, change, system.infected), level + change
        end, fine = solve((y, level, segment.start, segment.length * ok, parameters, longest, tolerance))
        ok = ok & (fine > 0)
        return (jnp.where(ok, end.y, y), lax.stop_gradient(jnp.where(ok, end.depth, level)), ok), (
            end,
            doses,
            ok,
        )

    return lax.scan(cross, (y, jnp.zeros(()), jnp.array(True)), segments)[1]
