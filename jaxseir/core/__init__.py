"""Ordinary differential equations with jumps and events: their solutions, period maps, cycles and Floquet multipliers.

These functions know nothing of epidemics or files. They are pure, and work under `jit`, `vmap`, `grad` and `jvp` in
the state, in any pytree of parameters, and in the times of jumps and events. The other modules of this package are the
engine on which they and every analysis run, and may change.
"""

from jaxseir.core.cycles import Cycle, cycle, floquet_multipliers, period_map
from jaxseir.core.ode import ODE, Event, Solution, solve

__all__ = ["ODE", "Cycle", "Event", "Solution", "cycle", "floquet_multipliers", "period_map", "solve"]
