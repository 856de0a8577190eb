"""The equilibria of a scenario whose parameters are constant."""

import warnings
from dataclasses import dataclass

import numpy as np

from jaxseir.analyses.thresholds.endemic import endemic, next_generation
from jaxseir.analyses.thresholds.steady import Shares, SteadyEquations
from jaxseir.errors import ComputationError, InputError, InputWarning
from jaxseir.periodic.critical import critical_coverage
from jaxseir.periodic.thresholds import from_roots, solved
from jaxseir.scenario import Scenario


@dataclass(frozen=True)
class Equilibrium:
    """A state in people, and its eigenvalues per year, from the largest real part down.

    Tallies are left out, and so is the eigenvalue of 0 of each population whose size is free to take any value.
    """

    state: dict[str, float | list[float]]
    eigenvalues: np.ndarray


@dataclass(frozen=True)
class Equilibria:
    """`endemic` is None where there is no such point, and `inter_epidemic_period` where it does not oscillate.

    Below `critical_susceptibles` people infection declines. `critical_coverage` is the `newborn_coverage`
    at which r0 is 1: 0 if none is needed, None if none is enough or the model has no such parameter.
    """

    disease_free: Equilibrium
    endemic: Equilibrium | None
    inter_epidemic_period: float | None
    critical_susceptibles: float | None
    critical_coverage: float | None


def equilibria(scenario: Scenario) -> Equilibria:
    """Return the equilibria, without imports. A population that grows or shrinks is followed in fractions."""
    if scenario.periodic:
        raise InputError(
            f"Equilibria need constant parameters, but {', '.join(scenario.periodic)} varies. Use thresholds."
        )
    found, equations = solved(scenario), SteadyEquations(scenario)
    numbers, system = from_roots(*found), equations.system
    if not numbers.ok:
        raise ComputationError(f"No disease-free equilibrium was found: {numbers.why_not_ok()}")

    def describe(x: Shares) -> Equilibrium:
        people = system.unpack(x * equations.scale)
        state = {name: value.tolist() for name, value in people.items() if name not in system.structure.tallies}
        return Equilibrium(state, equations.eigenvalues(x))

    disease_free, r0 = np.zeros(system.size), float(numbers.r0)
    disease_free[system.rows(system.uninfected_names)] = found.roots.orbit.x
    x = endemic(equations, disease_free, r0) if r0 > 0 else None
    if x is not None and not equations.lasts(x):
        message = (
            f"Model {system.model.name!r} has no endemic equilibrium at this population: its size would change, and "
            "the flows are not in proportion to it. Other sizes were not searched; simulate shows where it goes."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        x = None
    point = None if x is None else describe(x)
    waves = [] if point is None else [value.imag for value in point.eigenvalues if value.imag > 1e-9]
    return Equilibria(
        describe(disease_free),
        point,
        float(2 * np.pi / waves[0]) if waves else None,
        float(numbers.mean_susceptible) / r0 if r0 > 0 else _critical_if_all_susceptible(equations, disease_free),
        critical_coverage([scenario]),
    )


def _critical_if_all_susceptible(equations: SteadyEquations, disease_free: Shares) -> float | None:
    """Where nobody is left to infect, return the critical susceptibles of a population that is wholly susceptible."""
    system, hosts = equations.system, equations.system.structure.populations[0]
    everyone = sum(system.unpack(disease_free)[name] for name in hosts.compartments)
    x = np.where(
        system.rows(hosts.compartments),
        system.rows([hosts.susceptible]) * np.resize(everyone, system.size),
        disease_free,
    )
    reproduction = next_generation(equations, x)[0]
    return equations.population * float(np.sum(everyone)) / reproduction if reproduction > 0 else None
