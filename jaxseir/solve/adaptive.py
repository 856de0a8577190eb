"""Adaptive steps by any Diffrax solver, with `diffrax.diffeqsolve`."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxseir.arrays import Scalar
from jaxseir.core.derivatives import reversible
from jaxseir.core.integrate import Control, Integrator, State
from jaxseir.core.timeline import Segment
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.status import Status, failing
from jaxseir.system import troughs
from jaxseir.xla import lanes

#: At a tolerance of 1e-10 a high order needs the fewest evaluations.
DEFAULT_SOLVER = diffrax.Dopri8(scan_kind="lax")
#: The steps in one segment, past which a solver gives up.
MAX_STEPS = 500_000
#: An explicit step spans at most this many of the shortest stays in any compartment.
_STAYS_PER_STEP = 2
#: A solver of this order or more can keep the relative accuracy of a compartment that starts from exactly 0.
_HIGH_ORDER = 5
#: The floors of the error's scale, as shares of the population or the strain. They only let a row start from 0.
_COMPARTMENT_FLOOR, _TOTAL_FLOOR = 1e-30, 1e-12

#: One lane's rows, followed by the depth of each strain.
_Flat = Float[Array, " row_and_strain"]


class AdaptiveSteps(Control):
    """A Diffrax solver crosses each segment of one lane, keeping each step's error within `tolerance` of each row.

    It takes the place of the run's stepper. `longest` is the longest step that resolves the smooth schedules.
    Derivatives are taken forwards; see `Reversible`.
    """

    solver: diffrax.AbstractSolver = eqx.field(static=True)
    tolerance: Scalar
    longest: Scalar

    def cross(self, integrator: Integrator, state: State, segment: Segment) -> State:
        equations, status = integrator.equations, state.status
        assert isinstance(equations, ModelEquations) and state.depth is not None and status is not None
        state, rows = equations.rescale(state, segment.start, segment), len(state.y)
        assert state.depth is not None

        fastest = 1 / self.longest
        if not is_implicit(self.solver):
            # At an equilibrium the error estimate is 0, yet derivatives still move at the model's own rates.
            point = lanes.first_lane((segment.start, equations.compartments(state.y), segment.parameters))
            fastest = jnp.maximum(fastest, equations.system.fastest_exit(*point))
        steps = lax.stop_gradient(jnp.maximum(jnp.abs(segment.length[0]) * fastest / _STAYS_PER_STEP, 1))
        status = failing(status, steps > MAX_STEPS, Status.TOO_FAST)
        going = status[0] == Status.OK
        length = jnp.where(going, segment.length, 0.0)

        def field(u: PyTree, flat: _Flat, args: None) -> _Flat:
            # Time runs from 0 to 1 in every segment, which carries the derivative in its two ends.
            slopes = equations.field(segment.start + u * length, flat[:rows, None], segment, flat[rows:, None], None)
            return jnp.pad(length[0] * slopes.change[:, 0], (0, len(flat) - rows))

        tolerance = lax.stop_gradient(self.tolerance)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            _Relative(_with_error_estimate(self.solver, tolerance), equations, is_implicit(self.solver)),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=jnp.concatenate([state.y, state.depth])[:, 0],
            stepsize_controller=diffrax.PIDController(
                rtol=0, atol=tolerance, dtmax=jnp.where(going, 1 / steps, 1.0), norm=lambda e: jnp.max(jnp.abs(e))
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=MAX_STEPS,
            throw=False,
        )
        end = solution.ys[0]
        stopped = solution.result != diffrax.RESULTS.successful
        # A solver that runs out of steps without moving has met a rate that is not a number.
        stuck = stopped & (solution.stats["num_accepted_steps"] < MAX_STEPS / 2)
        status = failing(status, stuck | ~jnp.all(jnp.isfinite(end)), Status.NOT_FINITE)
        status = failing(status, stopped, Status.TOO_MANY_STEPS)
        y, depth = (jnp.where(status == Status.OK, new[:, None], old) for new, old in (
            (end[:rows], state.y), (end[rows:], state.depth),
        ))  # fmt: skip
        return state._replace(y=y, depth=lax.stop_gradient(depth), status=status)


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    """Return whether a solver, or the one that it wraps, solves an equation in each step."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return is_implicit(solver.solver)
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def order_of(solver: diffrax.AbstractSolver) -> int:
    """Return a solver's order of accuracy on an ordinary differential equation."""
    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1


def _with_error_estimate(solver: diffrax.AbstractSolver, tolerance: Scalar) -> diffrax.AbstractSolver:
    """Give a solver an error estimate if it has none, and give its root finder our tolerance if it has one."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = _with_root_tolerance(solver.solver, tolerance)
        solver = eqx.tree_at(lambda wrapper: wrapper.solver, solver, inner)
    solver = _with_root_tolerance(solver, tolerance)
    return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)


def _with_root_tolerance(solver: diffrax.AbstractSolver, tolerance: Scalar) -> diffrax.AbstractSolver:
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    settings = tolerance, tolerance, lambda e: jnp.max(jnp.abs(e))
    return eqx.tree_at(lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, settings)


class _Step(NamedTuple):
    """What a Diffrax solver's `step` returns."""

    y: _Flat
    error: _Flat
    dense_info: dict[str, _Flat]
    solver_state: None
    result: diffrax.RESULTS


class _Relative(diffrax.AbstractAdaptiveSolver):
    """Reports a solver's error relative to each row, and rescales the depth after each step.

    A rescaling outdates whatever the solver kept from its last step, so each step begins afresh.
    """

    solver: diffrax.AbstractSolver
    equations: ModelEquations = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)
    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> PyTree:
        return self.solver.error_order(terms)

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: _Flat, args: None) -> None:
        return None

    def func(self, terms: PyTree, t0: PyTree, y0: _Flat, args: None) -> _Flat:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: PyTree, t0: PyTree, t1: PyTree, y0: _Flat, args: None, solver_state: None, made_jump: PyTree
    ) -> _Step:
        unit, start = jnp.ones_like(y0), y0
        if self.implicit:
            # Its linear algebra mixes the rows, whose sizes may differ by 1e100, so it works on rows of size 1.
            unit = self._scale(jnp.abs(y0) + jnp.abs((t1 - t0) * terms.vf(t0, y0, args)), floored=True)
            field, first, span = terms.vf, t0, t1 - t0
            terms = diffrax.ODETerm(lambda u, z, _: span * field(first + u * span, z * unit, None) / unit)
            t0, t1, start = jnp.zeros(()), jnp.ones(()), y0 / unit
        inner_state = self.solver.init(terms, t0, t1, start, args)
        y1, error, _, _, result = self.solver.step(terms, t0, t1, start, args, inner_state, False)
        assert error is not None
        y1, floored = y1 * unit, self.implicit or order_of(self.solver) < _HIGH_ORDER
        error = error * unit / self._scale(jnp.maximum(jnp.abs(y0), jnp.abs(y1)), floored=floored)

        system = self.equations.system
        y, depth = jnp.split(y1[:, None], [len(y1) - len(system.strains)])
        change = troughs.change_of_depth(system, y, depth)
        y1 = jnp.concatenate([troughs.rescale(system, y, change), jnp.round(depth) + change])[:, 0]
        return _Step(y1, error, {"y0": y0, "y1": y1}, None, result)

    def _scale(self, size: _Flat, *, floored: bool) -> _Flat:
        """Return what each row is measured against. If `floored`, that is at least a millionth of its neighbours."""
        system, size = self.equations.system, lax.stop_gradient(size)
        compartments, totals, depth = jnp.split(size, [system.size, len(size) - len(system.strains)])
        everyone = beside = system.total(compartments, system.living_names)
        for rows, strain in zip(system.strains, system.structure.strains, strict=True):
            beside = jnp.where(rows, system.total(compartments, strain.compartments) + 1e-270, beside)
        compartments = (system.error_scale(compartments) if floored else compartments) + _COMPARTMENT_FLOOR * beside
        return jnp.concatenate([compartments, totals + _TOTAL_FLOOR * everyone, jnp.ones_like(depth)])


class Reversible(Control):
    """Another control, with each segment made `reversible`. It is for one lane of a model without a delay.

    A segment depends only on its first state and its own few values. So a gradient costs the same however many values
    the schedules have in all.
    """

    control: Control

    def cross(self, integrator: Integrator, state: State, segment: Segment) -> State:
        equations = integrator.equations
        assert isinstance(equations, ModelEquations) and state.past is None

        def across(inputs: tuple[Control, State, Segment]) -> State:
            control, state, segment = inputs
            return control.cross(integrator, state._replace(y=equations.with_empty_totals(state.y)), segment)

        # The totals so far, and the events that are over, would only add columns to the Jacobian.
        before = state._replace(y=state.y[: equations.first_total])
        after = reversible(across)((lax.stop_gradient(self.control), before, segment._replace(moves=())))
        y = after.y.at[equations.first_total :].add(equations.totals(state.y))
        return after._replace(y=y, depth=lax.stop_gradient(after.depth))
