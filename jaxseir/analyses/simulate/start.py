"""An initial state that need not be typed: the endemic one, or the one that a history of coverage leaves."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.analyses.thresholds.basic import basic_reproduction_number
from jaxseir.analyses.thresholds.steady import SteadyEquations
from jaxseir.analyses.today import after_history
from jaxseir.arrays import Value, under_transformation
from jaxseir.errors import InputError, warn, within
from jaxseir.models.flows import balance
from jaxseir.numerics.implicit import fixed_point
from jaxseir.scenario import Scenario
from jaxseir.scenario.checks import check_tables, highest_values
from jaxseir.scenario.cohorts import record_at, record_value
from jaxseir.scenario.data import Origin, by_row, pinned, replaced, tables
from jaxseir.scenario.initial import without_infection
from jaxseir.scenario.limits import check_motion, growth
from jaxseir.scenario.scenario import with_events
from jaxseir.schedules import Schedule
from jaxseir.solve.batches import reports, run_together
from jaxseir.solve.equations import ModelEquations
from jaxseir.system.cutting import Extent
from jaxseir.system.fractions import rescaled_like
from jaxseir.system.labels import in_fractions
from jaxseir.system.lean import without_settings, without_zeros, zero_parameters
from jaxseir.system.system import System
from jaxseir.units import TIE, people
from jaxseir.xla import Zero, broadcasting, lanes

#: The years in which infection settles before the history begins. They replace everyone who was alive at their start.
RUN_IN = 120
MAX_HISTORY = 1000
#: A run that ends within about this share of the given population is not made again from another size.
_NEAR_ITS_SIZE = 0.1
#: The share of the population that is infected when those years begin.
_SEED = 1e-4
#: The limits of the growth a year that the size at the beginning allows for.
_GROWTH = -0.05, 0.05


class Equilibrium(NamedTuple):
    """An endemic equilibrium as `shares` of the population in each row's `units`, and its conserved `totals`."""

    shares: Float[np.ndarray, " row"]
    units: Float[np.ndarray, " row"]
    totals: Float[np.ndarray, "total row"]


class History(eqx.Module):
    """How an initial state follows from the values that held before it.

    `worked_out` finds the state from known values. Traced ones go the same way, with its last three fields.

    Attributes:
        scenario: Those values, with the tables and the campaigns of the past.
        first: The calendar time of the first of those. Without any it is the `end`, and the state is the endemic one.
        end: The calendar time of the initial state.
        size: The factor on the population at the beginning, beyond what its growth at the end would ask for.
        refinement: The factor on the time steps that keeps them stable.
        equilibrium: Where nothing varies, the equilibrium from which that of other values is sought.
    """

    scenario: Scenario
    first: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    size: Value = eqx.field(default_factory=lambda: np.ones(()))
    refinement: Value = eqx.field(default_factory=lambda: np.ones(()))
    equilibrium: Equilibrium | None = None

    @property
    def years(self) -> float:
        """The length of the run that leads to the state."""
        return self.end - self.first + RUN_IN

    @property
    def values(self) -> Scenario:
        """The scenario that is run. A table has its first value until it begins, or if endemic its value at the end."""
        return self.scenario if self.first < self.end else self.scenario.freeze(self.end)

    def beginning(self) -> Scenario:
        """Return the scenario from which that run begins."""
        scenario, system = self.values, System.of(self.values)
        model, at_end = scenario.model, replaced(scenario, start=self.end)
        everyone = without_infection(at_end)
        seed, xp = dict[str, Any](everyone), jnp if under_transformation(self) else np
        if model.remainder != model.susceptible and model.remainder in system.population_of(model.susceptible):
            number = xp.maximum(basic_reproduction_number(at_end), 1)
            number = number.repeat(system.groups // system.places) if scenario.places else number
            seed[model.susceptible] = everyone[model.susceptible] / number
            seed[model.remainder] = everyone[model.susceptible] - seed[model.susceptible]
        for name in system.infected_people:
            seed[name] = _SEED * sum(everyone[other] for other in system.population_of(name))
        # Imports are a number of people, so a population that grows must start small enough to end near its given size.
        scale = self.size * xp.exp(-self.years * _growth_at_start(at_end))
        parameters = scenario.parameters | {"population": xp.asarray(scale * scenario.parameters["population"])}
        initial = {name: xp.asarray(v if name in system.structure.shares else scale * v) for name, v in seed.items()}
        return replaced(scenario, start=self.end - self.years, initial=initial, parameters=parameters)

    def applied(self, scenario: Scenario, y: Value) -> Scenario:
        """Give each group of each population its make-up in `y`, and the size that the scenario gives it."""
        system = System.of(scenario)
        state = rescaled_like(system, system.unpack(y), without_infection(scenario))  # type: ignore[type-var]
        left_out = scenario.model.remainder, system.structure.waiting
        begun = pinned(scenario).set({f"initial.{name}": v for name, v in state.items() if name not in left_out})
        return replaced(self.recorded(begun), origin=Origin(scenario.origin.R0, self))

    def recorded(self, scenario: Scenario) -> Scenario:
        """Give a scenario the record of what its cohorts have been through."""
        record = record_at(self.values, self.end)
        return replaced(scenario, record=record_value(record and record.shares, scenario, scenario.start))

    def traced_state(self) -> Float[Array, " row"]:
        """Return the state at the end as a pure JAX function, or NaN if there is none."""
        if self.equilibrium is not None:
            return _equilibrium_near(self.equilibrium, self.values)
        early = without_zeros(self.beginning())
        equations, extent = ModelEquations(System.of(early)), Extent.of(early, self.years)
        y, status = reports(equations, extent, True, lanes.one_lane(early), np.array([self.years]), self.refinement)
        return jnp.where(status[0] == 0, jnp.where(y[0, :, 0] < 0, 0, y[0, :, 0]), jnp.nan)

    def worked_out(self, scenario: Scenario, *, resized: bool = True) -> Scenario:
        """Return a scenario with the initial state that this history leads to. Unless `resized`, `size` is kept."""
        if under_transformation((self, scenario)):
            return broadcasting(lambda: self.applied(scenario, self.traced_state()))()
        before = self.values
        is_steady = not before.periodic and set(before.model.import_parameters) <= zero_parameters(before)
        is_solved = is_steady and self.first == self.end and not System.of(scenario).is_large
        history, y = (self._at_rest() if is_solved else None) or self._run(resized)
        begun = history.applied(scenario, y)
        infected = float(sum(np.sum(begun.initial_state()[name]) for name in System.of(begun).infected_people))
        if infected < 1e-6 or (infected < 1 and not in_fractions(scenario)):
            count = people(np.log10(infected), fractions=in_fractions(scenario)) if infected else "nobody"
            warn(
                f"The initial state that was worked out has {count} infected. Give imports, so that infection can "
                "return."
            )
        return begun

    def _at_rest(self) -> tuple["History", np.ndarray] | None:
        """Return the endemic equilibrium, unless the search has left out groups that infection could invade."""
        from jaxseir.analyses.thresholds.endemic import EndemicSearch
        from jaxseir.analyses.thresholds.equilibria import endemic_equilibria, leaves_out_groups

        search = EndemicSearch.of(scenario := self.values)[0]
        if not (found := endemic_equilibria(search)):
            raise InputError(
                'initial.from = "endemic", but there is no endemic state at these values. Give the compartments.'
            )
        if leaves_out_groups(scenario, chosen := max(reversed(found), key=lambda point: point.stable)):
            return None
        state, equations = chosen.state, search.equations
        y = np.hstack([state.get(name, np.zeros(scenario.shape)) for name in scenario.model.compartments])
        equilibrium = Equilibrium(y / equations.scale, equations.scale / equations.population, search.totals)
        return dataclasses.replace(self, equilibrium=equilibrium), y

    def _run(self, resized: bool) -> tuple["History", np.ndarray]:
        scenario = replaced(self.values, start=self.end)
        scenario.model.memory.refuse("initial.from needs constant values and no imports. Give the compartments.")
        with within(f"initial.from runs the model for {self.years:.4g} years"):
            check_motion(self.values, self.years)
        system, everyone = System.of(scenario), without_infection(scenario)
        fastest = np.clip(growth(scenario, system.hosts, everyone, highest_values(scenario)), *_GROWTH)
        size, hosts = np.exp(self.years * (_growth_at_start(scenario) - fastest)), system.rows(system.hosts)
        for _ in range(2):
            history = History(self.scenario, self.first, self.end, np.asarray(size) if resized else self.size)
            (run,) = run_together([without_zeros(history.beginning())], np.array([self.years]), (), None)
            y = np.hstack([each[0] for each in run.compartments.values()])
            excess = y[hosts].sum() / np.hstack(list(everyone.values()))[hosts].sum()
            if not resized or abs(np.log(excess)) < _NEAR_ITS_SIZE:
                break
            size = size / excess
        return dataclasses.replace(history, refinement=np.asarray(run.refinement)), y


def from_endemic_state(scenario: Scenario) -> Scenario:
    """Start from where infection settles without the campaigns, with each table held at its value at the start.

    That is the endemic equilibrium if nothing varies. Under seasons it is the state after a long run.
    """
    begun = scenario.pulse is not None and np.min(scenario.pulse.at) < scenario.start - TIE
    before = with_events(without_settings(scenario), scenario.pulse if begun else None, ())
    return History(before, scenario.start, scenario.start).worked_out(scenario)


def from_history(scenario: Scenario, start: float) -> Scenario:
    """Start at `start`, from the state that endemic infection, the tables and the earlier campaigns lead to."""
    past = [table.times[0] for table in tables(scenario).values()] + [np.min(c.times) for c in scenario.campaigns]
    if not (first := float(min(past, default=start))) < start - TIE:
        raise InputError(
            'initial.from = "history", but no table or campaign begins before start. Give coverage as a table and '
            'set start to a later date, or write from = "endemic".'
        )
    if start - first > MAX_HISTORY:
        raise InputError(
            f"The history runs from {first:.10g} to start = {start:.10g}, past the limit of {MAX_HISTORY:,} years. "
            "Give the tables, the campaigns and the start on one clock."
        )
    for name, table in tables(scenario).items():
        if "coverage" in name and np.any(level := table.scale * table.values[0]):
            warn(
                f"{name} is {np.max(level):.3g} in its first row, at {table.times[0]:g}, and is taken to have been so "
                "for a century before. Begin its table with a row of 0 if it was not."
            )
    check_tables(replaced(scenario, start=start), 0.0)
    return History(without_settings(scenario), first, start).worked_out(after_history(scenario, start))


def _growth_at_start(scenario: Scenario) -> Value:
    """Return the rate a year at which the hosts grow without infection. Traced values may change it."""
    system, everyone = System.of(scenario), without_infection(scenario)
    with jax.ensure_compile_time_eval():
        values = {k: v(scenario.start) if isinstance(v, Schedule) else v for k, v in scenario.with_clock.items()}
    if not under_transformation(scenario):
        known = {name: np.zeros(()) if isinstance(v, Zero) else np.asarray(v) for name, v in values.items()}
        return np.clip(growth(scenario, system.hosts, everyone, known), *_GROWTH)
    size = sum(everyone[name] for name in system.hosts)
    gain = sum(balance(scenario.model.evaluate(everyone, values).values(), system.hosts, system.shape))
    born = by_row(scenario, values["birth_rate"]) * size if scenario.model.cohorts else 0
    return jnp.clip(jnp.sum(gain + born) / jnp.sum(size), *_GROWTH)


def _equilibrium_near(known: Equilibrium, scenario: Scenario) -> Float[Array, " row"]:
    """Return the endemic equilibrium that Newton's method reaches from a `known` one, or NaN."""
    equations = SteadyEquations(scenario, known.units)
    system, strains = equations.system, 1.0 * equations.system.strains
    sizes = strains @ known.shares
    wanted = system.pack(without_infection(scenario).values()) / equations.scale

    def image(x: Float[Array, " row"]) -> Float[Array, " row"]:
        # Dividing each strain's equations by its size takes away the root at which it is absent.
        grown = jnp.where(sizes > 0, strains @ x / jnp.where(sizes > 0, sizes, 1), 1)
        drift = known.totals.T @ (known.totals @ (x - wanted))
        return x + equations.change(x) / jnp.where(system.infected, grown @ strains, 1) - drift

    first = jnp.asarray(known.shares)
    x = fixed_point(image, first, system.error_scale(first) + 1e-12, 1e-11)[0]
    return jnp.where(jnp.all(strains @ x >= 0) & jnp.all(x > -1e-9), jnp.maximum(x, 0) * equations.scale, jnp.nan)
