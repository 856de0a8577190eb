"""Parameters that change with time, and pulses of vaccination.

The constructors, their fields, and calling a schedule at some times are public. The other methods serve the solver.
"""

from jaxseir.schedules.base import Crossed as Crossed
from jaxseir.schedules.base import Fields as Fields
from jaxseir.schedules.base import Given as Given
from jaxseir.schedules.base import JumpSeries as JumpSeries
from jaxseir.schedules.base import Periodic as Periodic
from jaxseir.schedules.base import Schedule as Schedule
from jaxseir.schedules.base import highest as highest
from jaxseir.schedules.base import levels_of as levels_of
from jaxseir.schedules.function import Function
from jaxseir.schedules.kinds import Cosine, Pulse, Spline, Steps, Table, TermTime, Window

__all__ = ["Cosine", "Function", "Pulse", "Spline", "Steps", "Table", "TermTime", "Window"]

KINDS: dict[str, type[Schedule]] = {
    kind.kind: kind for kind in (Cosine, TermTime, Window, Steps, Spline, Table, Function)
}
