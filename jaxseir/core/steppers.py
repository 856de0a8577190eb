"""One step of an ordinary differential equation, and one of a delay equation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import PerLane, Rows
from jaxseir.core.integrate import KEEP_NOTHING, Equations, Integrator, State, Step, Stepper
from jaxseir.core.past import NODES, Channels, Cubic, Pieces, cubic_through, remember, steps_at
from jaxseir.core.solvers import Solver, is_implicit, solver_step
from jaxseir.core.timeline import Segment
from jaxseir.units import TIE
from jaxseir.xla import fuse


def ordinary_step(
    solver: "Solver | None",
    field: Callable[[PerLane, Rows], Rows],
    y: Rows,
    t: PerLane,
    h: PerLane,
    *,
    rolled: bool = False,
) -> Rows:
    """Take one step of y' = field(t, y), by default by RK4. Each lane has its own `t` and `h`."""
    if solver is not None:
        return solver_step(solver, field, y, t, h)
    from jaxseir.core.rk4 import step  # Diffrax takes half a second to import, and a kept program does not need it.

    return step(field, y, t, h, rolled)


@dataclass(frozen=True)
class OrdinaryStepper(Stepper):
    """Steps an ordinary differential equation by a Diffrax `solver`, or by RK4, which may be `rolled`; see `RK4`."""

    solver: "Solver | None" = None
    rolled: bool = False

    @property
    def graded(self) -> bool:
        return is_implicit(self.solver)

    def step(self, equations: Equations, state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        def field(t: PerLane, y: Rows) -> Rows:
            return equations.field(t, y, segment, state.depth, None).change

        return state._replace(y=ordinary_step(self.solver, field, state.y, t, h, rolled=self.rolled))

    def prepared(self, integrator: Integrator, *, fused: bool) -> Step:
        """The stages of a Diffrax solver are a loop, which cannot be fused."""
        return super().prepared(integrator, fused=fused and self.solver is None)


@dataclass(frozen=True)
class DelayStepper(Stepper):
    """Steps a delay equation by the method of steps, with RK4 or a `solver`. `delay` names its parameter.

    While no step is longer than the delay, every stage reads only steps that are finished. Each step is then one of an
    ordinary equation, and RK4 keeps its order. The timeline is cut at the kinks that each jump sends forward.
    """

    delay: str
    solver: "Solver | None" = None
    # The number waiting is a difference of two flows, which soon loses its relative accuracy unless it is recounted.
    rescale_interval: ClassVar[int] = 32

    def step(self, equations: Equations, state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        return self.prepared(Integrator(equations, self, KEEP_NOTHING), fused=False)(state, t, h, segment)

    def prepared(self, integrator: Integrator, *, fused: bool) -> Step:
        """Only the arithmetic between reading the ring and writing to it can be fused."""
        arithmetic = functools.partial(self._arithmetic, integrator)
        arithmetic_step = fuse(arithmetic) if fused and self.solver is None else arithmetic

        def step(state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
            past, real = state.past, h > 16 * TIE
            assert past is not None
            assert segment.jumps_crossed is not None and segment.jumps_crossed_a_delay_ago is not None
            # A step reads the side of a kink that it lies on, which has the right slope for a derivative in the delay.
            side = jnp.stack([jnp.where(real, 1.0, -1.0), -jnp.ones_like(h), -jnp.ones_like(h)])
            numbers = steps_at(past, self._times(t, h, segment), segment.jumps_crossed_a_delay_ago, side)
            first = state._replace(past=None), jnp.zeros_like(past.cubic[0])
            state, cubic = arithmetic_step(first, past.pieces(numbers), t, h, segment)
            past = past._replace(earliest=jnp.where(real, numbers[0], past.earliest))
            return state._replace(past=remember(past, t, h, segment.jumps_crossed, cubic))

        return step

    def _times(self, t: PerLane, h: PerLane, segment: Segment) -> Float[Array, "3 lane"]:
        return jnp.stack([t, t + h / 2, t + h]) - segment.parameters[self.delay]

    def _arithmetic(
        self,
        integrator: Integrator,
        carry: tuple[State, Cubic],
        pieces: Pieces,
        t: PerLane,
        h: PerLane,
        segment: Segment,
    ) -> tuple[State, Cubic]:
        """Return the state after a step, as the observer leaves it, and the delayed flow over the step."""
        state, (first, middle, last) = carry[0], pieces.at(self._times(t, h, segment))

        def field(t: PerLane, y: Rows, delayed: Channels) -> tuple[Rows, Channels]:
            change, remembered = integrator.equations.field(t, y, segment, state.depth, delayed)
            assert remembered is not None
            return change, remembered

        def delayed_at(time: PerLane) -> Channels:
            """Read the delayed flow at any stage from the parabola through its three values."""
            u = (time - t) / jnp.where(h > 0, h, 1.0)
            return first + u * (last - first + 2 * (u - 1) * (first - 2 * middle + last))

        y, stages = state.y, iter((first, middle, middle, last))
        delayed = (lambda _: next(stages)) if self.solver is None else delayed_at
        after = ordinary_step(self.solver, lambda time, y: field(time, y, delayed(time))[0], y, t, h)
        (slope0, flow0), (slope1, flow1) = field(t, y, first), field(t + h, after, last)

        def flow_on_hermite_cubic(u: float) -> Channels:
            bend = (1 - 2 * u) * (after - y) + h * ((u - 1) * slope0 + u * slope1)
            return field(t + u * h, y + u * (after - y) + u * (u - 1) * bend, middle)[1]

        cubic = cubic_through([flow0, *map(flow_on_hermite_cubic, NODES[1:-1]), flow1])
        return integrator.observer.after_step(state, state._replace(y=after), t, h, segment), cubic
