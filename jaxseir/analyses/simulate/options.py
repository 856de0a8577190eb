"""The options of `simulate`."""

from dataclasses import dataclass

from jaxseir.core.solvers import Solver
from jaxseir.options import TOLERANCE, Options, Plain, Quantity, option, solver_option


@dataclass(frozen=True)
class SimulateOptions(Options):
    command = "simulate"

    duration: float = option(20, Quantity("time"), "The number of years to simulate.")
    every: float = option(
        "1/52", Quantity("time"), 'The time between reports, as a number of years or as text such as "1 day".'
    )
    flows: str | list[str] | None = option(
        None,
        Plain("a flow's name, or a list of them", str, list, tuple),
        "The flows to add up, besides infections, deaths, doses and outcomes. By default these are all the others, "
        "or with many places none.",
    )
    solver: "Solver | None" = solver_option('"Dopri8"')
    tolerance: float | None = option(
        None,
        TOLERANCE,
        "The error that is allowed in each step, relative to the size of each compartment. By default it is 1e-10, "
        "or 1e-7 for a solver of first or second order and past 10,000 rows.",
    )
