"""Which solver a scenario gets: the one that was asked for, or an implicit one if it is stiff.

A verb notes its choice in the scenario that it works on, so everything that it goes on to compute uses that solver.
"""

import functools
import math
from collections.abc import Iterable

from jaxseir.arrays import traced
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, suggest
from jaxseir.scenario.data import replaced
from jaxseir.scenario.limits import is_stiff
from jaxseir.scenario.scenario import Scenario

#: The solver of a stiff scenario. It is L-stable, and of a high enough order for the tolerances of the thresholds.
STIFF_SOLVER = "Kvaerno5"
#: Diffrax's solvers of a single term that need no arguments. Its others are for stochastic or split equations.
SOLVERS = (
    "Dopri8", "Tsit5", "Dopri5", "Bosh3", "Heun", "Midpoint", "Ralston", "Euler", "ReversibleHeun", "LeapfrogMidpoint",
    "Kvaerno5", "Kvaerno4", "Kvaerno3", "ImplicitEuler",
)  # fmt: skip


def read_solver(value: object, place: str) -> Solver:
    """Return the Diffrax solver that a user gave or named."""
    import diffrax

    if isinstance(value, str):
        name = next((name for name in SOLVERS if name.casefold() == value.casefold()), None)
        if name is None:
            raise InputError(f"{place} = {value!r} is not a solver that jaxseir can name. {suggest(value, SOLVERS)}")
        return _named(name)
    if not isinstance(value, diffrax.AbstractSolver):
        raise InputError(f'{place} = {value!r}. Give a name such as "Kvaerno5", or a solver such as diffrax.Tsit5().')
    if value.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(
            f"{place} is {type(value).__name__}, which needs an equation in several terms, but a model has one. "
            f"Choose from: {', '.join(SOLVERS)}."
        )
    return value


def with_solver(
    scenario: Scenario, solver: "Solver | None", *, others: Iterable[Scenario] = (), years: float = math.inf
) -> Scenario:
    """Return a scenario that has this `solver`, or without one the solver that it has been given or needs.

    It needs an implicit one if it is stiff over so many `years`, or if any of the `others` is that are to share its
    compiled programs. A traced scenario stays as stiff as it was when it was made.
    """
    if solver is not None or scenario.solver is not None:
        return replaced(scenario, solver=solver or scenario.solver)
    if traced((scenario.parameters, scenario.initial)):
        return scenario
    stiff = any(is_stiff(each, years) for each in (scenario, *others))
    return replaced(scenario, time_scales=scenario.time_scales._replace(stiff=stiff))


def solver_of(scenario: Scenario) -> "Solver | None":
    """Return the solver that takes the place of each analysis's default, if any does."""
    return scenario.solver or (_named(STIFF_SOLVER) if scenario.time_scales.stiff else None)


@functools.cache
def _named(name: str) -> Solver:
    import diffrax

    return getattr(diffrax, name)()
