"""The equilibria of a scenario whose parameters are constant."""

import contextlib
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Complex

from jaxseir.analyses.thresholds import derivatives
from jaxseir.analyses.thresholds.endemic import EndemicSearch, next_generation, with_susceptibles
from jaxseir.analyses.thresholds.steady import Shares, SteadyEquations
from jaxseir.arrays import traced, under_transformation
from jaxseir.display import Card, Rows, describe_values
from jaxseir.errors import InputError, warn
from jaxseir.periodic.critical import COVERAGE, critical_coverage
from jaxseir.periodic.result import Thresholds
from jaxseir.periodic.thresholds import for_thresholds
from jaxseir.scenario import Scenario
from jaxseir.tracing import known_values

#: A real part, per year, that is nearer to 0 than this is rounding.
_NEUTRAL = 1e-10


@dataclass(frozen=True)
class Equilibrium:
    """A state in which nothing changes.

    Attributes:
        state: The people in each compartment, as a list where there are groups. Tallies are left out.
        eigenvalues: The eigenvalues per year, from the largest real part down. The eigenvalue of 0 is left out for each
            population whose size is free to take any value.
        leading_real_part: The largest real part of the eigenvalues: the rate a year at which a disturbance grows.
        stable: Whether a small disturbance dies away.
    """

    state: dict[str, float | list[float]]
    eigenvalues: Complex[np.ndarray, " mode"]
    leading_real_part: float
    stable: bool

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        growth = f"The eigenvalues' largest real part is {self.leading_real_part:.6g} a year."
        return Card(f"Equilibrium, which is {standing(self)}", {"Compartments": _states({"value": self})}, [growth])


@dataclass(frozen=True)
class Equilibria:
    """The equilibria of a scenario whose parameters are constant.

    Attributes:
        disease_free: The equilibrium without infection.
        endemic: The stable endemic equilibrium of the highest prevalence, or else the highest of all. It is None where
            there is none.
        inter_epidemic_period: The years between epidemics near the endemic equilibrium, or None if they do not recur.
        critical_susceptibles: The number of susceptibles below which a trace of infection declines, or None.
        critical_coverage: The `newborn_coverage` at which r0 is 1. It is 0 if none is needed, and None if none is
            enough or the model has no such parameter.
        all: The disease-free equilibrium, and then each endemic one from the lowest prevalence up.
    """

    disease_free: Equilibrium
    endemic: Equilibrium | None
    inter_epidemic_period: float | None
    critical_susceptibles: float | None
    critical_coverage: float | None
    all: list[Equilibrium] = field(default_factory=list)

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        endemic = self.all[1:]
        points = {f"endemic {n}" if endemic[1:] else "endemic": point for n, point in enumerate(endemic, 1)}
        points = {"disease-free": self.disease_free} | points
        rows = [*_states(points), ["stability", *map(standing, points.values())]]
        title = "Equilibria" if endemic else "Equilibria: there is no endemic one"
        return Card(title, {"Compartments": rows}, describe_numbers(self))


def standing(point: Equilibrium) -> str:
    """Say whether an equilibrium is stable, unstable or neutral."""
    return "stable" if point.stable else "unstable" if point.leading_real_part > _NEUTRAL else "neutral"


def describe_numbers(found: Equilibria) -> list[str]:
    """Put in sentences what follows from the equilibria."""
    numbers = {
        "Near the endemic equilibrium, epidemics recur every {} years.": found.inter_epidemic_period,
        "A trace of infection declines while the susceptibles are fewer than {}.": found.critical_susceptibles,
        "The critical newborn coverage, the least that keeps r0 at 1 or below, is {}.": found.critical_coverage,
    }
    return [text.format(f"{value:,.7g}") for text, value in numbers.items() if value is not None]


def _states(points: dict[str, Equilibrium]) -> Rows:
    """Return a column for each equilibrium, with each compartment summed over its groups."""
    states = [point.state for point in points.values()]
    rows = [[name, *(describe_values(np.sum(state[name]), digits=7) for state in states)] for name in states[0]]
    return [["", *points], *rows]


def equilibria(scenario: Scenario) -> Equilibria:
    """Return the equilibria, without imports. A population that grows or shrinks is followed in fractions.

    The numbers can be differentiated once by `grad` and `jvp`. Under `jit` or `vmap`, use `attractor`.

    Args:
        scenario: A scenario whose parameters are all constant.

    Returns:
        The equilibria with their stability, and the numbers that follow from them.

    Raises:
        InputError: A parameter has a schedule, or there is a pulse or a campaign.
        ComputationError: The equilibria could not be computed.
    """
    if scenario.periodic:
        raise InputError(
            f"Equilibria need constant parameters, but {', '.join(scenario.periodic)} varies. Use thresholds."
        )
    if under_transformation(scenario):
        known = known_values(scenario, "equilibria", "jaxseir.attractor")
        with jax.core.eval_context():
            found, equations = equilibria(known), SteadyEquations(known)
        return _with_derivatives(found, scenario, equations) if traced(scenario) else found
    search, numbers = EndemicSearch.of(scenario := for_thresholds(scenario, None))
    disease_free, points = describe(search.equations, search.disease_free), endemic_equilibria(search)
    chosen = max(reversed(points), key=lambda point: point.stable, default=None)
    if chosen is not None and leaves_out_groups(scenario, chosen):
        warn(
            "Infection does not pass between all the groups or places, so the equilibria that were found leave some "
            "without it, and there may be others. Take each on its own, as Scenario.place gives it, or let them mix."
        )
    waves = [] if chosen is None else [value.imag for value in chosen.eigenvalues if value.imag > 1e-9]
    return Equilibria(
        disease_free,
        chosen,
        float(2 * np.pi / waves[0]) if waves else None,
        _critical_susceptibles(search, numbers),
        critical_coverage([scenario]),
        [disease_free, *points],
    )


def leaves_out_groups(scenario: Scenario, point: Equilibrium) -> bool:
    """Return whether an endemic equilibrium is unstable and has groups without infection, as it may if none mix."""
    infected = np.sum([point.state[name] for name in scenario.model.infected], axis=0)
    return not point.stable and bool(np.min(infected) < 1e-12 * np.max(infected))


def _with_derivatives(found: Equilibria, scenario: Scenario, known: SteadyEquations) -> Equilibria:
    def differentiated(point: Equilibrium) -> Equilibrium:
        state, values = derivatives.equilibrium(scenario, known, point.state, point.eigenvalues)
        return Equilibrium(state, values, values[0].real if len(values) else point.leading_real_part, point.stable)  # type: ignore[arg-type]

    points = list(map(differentiated, found.all))
    chosen = next((new for old, new in zip(found.all, points, strict=True) if old is found.endemic), None)
    period, susceptibles, coverage = found.inter_epidemic_period, found.critical_susceptibles, found.critical_coverage
    if period is not None and chosen is not None and found.endemic is not None:
        period = 2 * np.pi / chosen.eigenvalues[np.argmax(found.endemic.eigenvalues.imag > 1e-9)].imag
    susceptibles = susceptibles and derivatives.critical_susceptibles(scenario, known, points[0].state, susceptibles)
    coverage = coverage and derivatives.crossing(scenario, COVERAGE, "r0", coverage)
    return Equilibria(points[0], chosen, period, susceptibles, coverage, points)


def endemic_equilibria(search: EndemicSearch) -> list[Equilibrium]:
    """Return the endemic equilibria, with a warning if some are at rest only as fractions of a size that matters."""
    found = search.equilibria()
    lasting = list(filter(search.equations.lasts, found))
    if len(lasting) < len(found):
        warn(
            f"Model {search.system.model.name!r} has no endemic equilibrium at this population: its size would change, "
            "and the flows are not in proportion to it. Other sizes were not searched; simulate shows where it goes."
        )
    return [describe(search.equations, x) for x in lasting]


def describe(equations: SteadyEquations, x: Shares) -> Equilibrium:
    """Return the equilibrium at `x`."""
    system, values = equations.system, equations.eigenvalues(x)
    people = system.unpack(x * equations.scale)
    state = {name: value.tolist() for name, value in people.items() if name not in system.structure.tallies}
    leading = float(values.real.max(initial=-np.inf))
    return Equilibrium(state, values, leading, leading < -_NEUTRAL)


def _critical_susceptibles(search: EndemicSearch, numbers: Thresholds) -> float | None:
    """Find how many must be susceptible for r0 to be 1, if the immune of the one host population make up the rest."""
    from scipy.optimize import brentq

    equations, system, x = search.equations, search.system, search.disease_free
    model, blocks = system.model, system.unpack(x)
    if model.immune not in system.hosts or system.hosts != system.population_of(model.susceptible):
        return None
    now = float(np.sum(blocks[model.susceptible]))
    everyone = now + float(np.sum(blocks[model.remainder]))

    def reproduction(share: float) -> float:
        return next_generation(equations, with_susceptibles(system, x, share), system.infected)[0]

    share, r0 = (now, float(numbers.r0)) if now else (everyone, reproduction(everyone))
    if not r0 > 0:
        return None
    # In most models r0 is in proportion to the susceptibles, and the answer may then exceed the population.
    if np.isclose(2 * reproduction(share / 2), reproduction(share), rtol=1e-9):
        return float(equations.population) * share / r0
    with contextlib.suppress(ValueError):
        return float(equations.population) * brentq(lambda share: reproduction(share) - 1, 0, everyone, xtol=1e-15)
    return None
