"""The basic reproduction number R0, of a population in which everyone is susceptible, and the beta that gives it."""

import numpy as np

from jaxseir.analyses.thresholds.endemic import next_generation
from jaxseir.analyses.thresholds.steady import SteadyEquations
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.scenario.initial import without_infection
from jaxseir.scenario.scenario import with_events
from jaxseir.schedules import Function, Periodic, Schedule, Table

#: The times in its period at which a schedule is sampled for its mean.
_SAMPLES = 5040


def basic_reproduction_number(scenario: Scenario) -> float:
    """Return R0 for the scenario's own pyramid, with each season at its mean and each table as it is at the start."""
    held = with_events(scenario, None, ()).freeze(scenario.start)
    means = {name: _mean(value) for name, value in held.parameters.items() if isinstance(value, Periodic)}
    if (form := scenario.model.as_field) is not None and form.reads_time:
        raise InputError(f"The field of model {scenario.model.name!r} depends on t, so it has no R0. Give beta itself.")
    equations = SteadyEquations(replaced(held, parameters=held.parameters | means))
    everyone = np.hstack(list(without_infection(scenario).values())) / equations.scale
    return next_generation(equations, everyone, equations.system.infected)[0]


def with_basic_reproduction_number(scenario: Scenario, wanted: float) -> Scenario:
    """Multiply beta, in every season and every group, by the one factor that makes R0 what is `wanted`."""
    from scipy.optimize import brentq

    beta = scenario.get("beta")
    levels = ["beta"]
    if isinstance(beta, Function):
        raise InputError("R0 cannot set the level of a beta that is a Function. Leave R0 out, and scale the function.")
    if isinstance(beta, Schedule):
        keys = (
            ["scale"] if isinstance(beta, Table) else [key for key, (unit, _) in beta.fields.items() if unit == "level"]
        )
        levels = [f"beta.{key}" for key in keys]

    def scaled(log_factor: float) -> Scenario:
        return scenario.set({path: scenario.get(path) * np.exp(log_factor) for path in levels})

    def excess(log_factor: float) -> float:
        return float(np.log(max(basic_reproduction_number(scaled(log_factor)), 1e-300) / wanted))

    guess = float(np.clip(-excess(0.0), -30, 30))
    if abs(excess(guess)) < 1e-12:  # In most models R0 is in proportion to beta.
        return scaled(guess)
    if not excess(-30) < 0 < excess(30):
        raise InputError(f"R0 = {wanted:g} cannot be reached by changing beta alone. Give beta in its place.")
    return scaled(brentq(excess, -30, 30, xtol=1e-12))


def _mean(schedule: Periodic) -> np.ndarray:
    if "mean" in schedule.fields:
        return schedule.mean  # type: ignore[attr-defined]
    return np.asarray(schedule((np.arange(_SAMPLES) + 0.5) / _SAMPLES * schedule.period)).mean(axis=0)
