"""One step of an ordinary differential equation, and one of a delay equation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxseir.arrays import PerLane, Rows
from jaxseir.models.model import Model
from jaxseir.solve.integrate import Equations, State, Stepper
from jaxseir.solve.past import NODES, Channels, recall, remember
from jaxseir.system.timeline import Segment
from jaxseir.units import TIE


class RK4(diffrax.AbstractSolver):
    """The classical Runge-Kutta step, written out so that XLA can fuse its stages.

    Diffrax's own Runge-Kutta solvers loop over their stages, which a batch cannot afford. On these models RK4 is also
    more accurate than Tsit5 or Dopri5 for the same work: each stage reads only the one before it, and the fast latent
    and recovery rates take away the others' extra order.
    """

    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree) -> int:
        return 4

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: Rows, args: None) -> None:
        return None

    def func(self, terms: PyTree, t0: PyTree, y0: Rows, args: None) -> Rows:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: PyTree, t0: PyTree, t1: PyTree, y0: Rows, args: None, solver_state: None, made_jump: PyTree
    ) -> tuple[Rows, None, dict[str, Rows], None, PyTree]:
        h, middle = t1 - t0, (t0 + t1) / 2
        h = jnp.expand_dims(h, range(y0.ndim - jnp.ndim(h)))
        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, y0 + (0.5 * h) * k1, args)
        k3 = terms.vf(middle, y0 + (0.5 * h) * k2, args)
        k4 = terms.vf(t1, y0 + h * k3, args)
        y1 = y0 + ((1 / 6) * h) * (k1 + 2 * (k2 + k3) + k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def rk4(field: Callable[[PerLane, Rows], Rows], y: Rows, t: PerLane, h: PerLane) -> Rows:
    """Take one step of y' = field(t, y). Each lane has its own `t` and `h`."""
    # Time is counted from the start of the step, so that a calendar time does not round the step.
    term = diffrax.ODETerm(lambda since, y, _: field(t + since, y))
    return RK4().step(term, 0.0, h, y, None, None, False)[0]


@dataclass(frozen=True)
class OrdinaryStepper(Stepper):
    """Steps an ordinary differential equation by RK4."""

    def step(self, equations: Equations, state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        return state._replace(
            y=rk4(lambda t, y: equations.field(t, y, segment, state.depth, None).change, state.y, t, h)
        )


@dataclass(frozen=True)
class DelayStepper(Stepper):
    """Steps a delay equation by RK4 and the method of steps. `delay` names the parameter that holds the delay.

    While no step is longer than the delay, every stage reads only steps that are finished. Each step is then one of an
    ordinary equation, and RK4 keeps its order. The timeline is cut at the kinks that each jump sends forward.
    """

    delay: str
    # The number waiting is a difference of two flows, which soon loses its relative accuracy unless it is renewed.
    renewal_interval: ClassVar[int] = 32

    def step(self, equations: Equations, state: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        y, past, delay = state.y, state.past, segment.parameters[self.delay]
        assert past is not None and segment.jumps_crossed is not None and segment.jumps_crossed_a_delay_ago is not None
        # A step reads the side of a kink that it lies on, which has the right slope for a derivative in the delay.
        side = jnp.stack([jnp.where(h > 16 * TIE, 1.0, -1.0), -jnp.ones_like(h), -jnp.ones_like(h)])
        times = jnp.stack([t, t + h / 2, t + h]) - delay
        first, middle, last = recall(past, times, segment.jumps_crossed_a_delay_ago, side)

        def field(t: PerLane, y: Rows, delayed: Channels) -> tuple[Rows, Channels]:
            change, remembered = equations.field(t, y, segment, state.depth, delayed)
            assert remembered is not None
            return change, remembered

        stages = iter((first, middle, middle, last))
        after = rk4(lambda t, y: field(t, y, next(stages))[0], y, t, h)
        (slope0, flow0), (slope1, flow1) = field(t, y, first), field(t + h, after, last)

        def flow_on_hermite_cubic(u: float) -> Channels:
            bend = (1 - 2 * u) * (after - y) + h * ((u - 1) * slope0 + u * slope1)
            return field(t + u * h, y + u * (after - y) + u * (u - 1) * bend, middle)[1]

        flows = [flow0, *map(flow_on_hermite_cubic, NODES[1:-1]), flow1]
        past = remember(past, t, h, segment.jumps_crossed, flows, delay, jnp.sum(after, axis=0))
        return state._replace(y=after, past=past)


def stepper_for(model: Model) -> Stepper:
    """Return the deterministic stepper that a model needs."""
    return OrdinaryStepper() if model.delay is None else DelayStepper(model.delay.by)
