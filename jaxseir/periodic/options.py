"""The options of `thresholds`, and of the functions that build on it."""

from dataclasses import dataclass

from jaxseir.core.solvers import Solver
from jaxseir.options import Options, solver_option


@dataclass(frozen=True)
class ThresholdsOptions(Options):
    command = "thresholds"

    solver: "Solver | None" = solver_option()
