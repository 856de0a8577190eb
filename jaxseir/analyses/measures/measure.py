"""`measure` and `critical_value`."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.analyses.measures.attractor import LONGEST_CYCLE
from jaxseir.analyses.measures.counting import OUTBREAKS, THRESHOLDS, Counting
from jaxseir.analyses.measures.course import accurate_course
from jaxseir.analyses.prices import Prices
from jaxseir.analyses.thresholds.outbreak import mean_outbreak_probability
from jaxseir.arrays import Scalar, traced
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, warn
from jaxseir.numerics.implicit import as_root, bracketed_root
from jaxseir.options import Quantity
from jaxseir.periodic.thresholds import thresholds
from jaxseir.scenario import Scenario, resolve_number
from jaxseir.scenario.data import pinned
from jaxseir.scenario.solvers import read_solver, with_solver
from jaxseir.system.pyramid import has_ageing
from jaxseir.units import scalar


def measure(
    scenario: Scenario, name: str, horizon: float | str | None = None, *, solver: "Solver | str | None" = None
) -> Scalar:
    """Return one number of a scenario. The function is pure, so it works under `jit`, `vmap` and `grad`.

    These are means for one year, over all groups:

    - `infections` and `deaths` of the hosts, or any flow, compartment or output by its name;
    - each of the scenario's `[outcomes]` by its name, with their `dalys` and their `outcome_cost`;
    - `doses` that make someone immune, `doses_given` to the immune too, and their `cost` at the prices of `[costs]`;
    - `effort`, which is the vaccination rate over time and people, and `effort_squared`, that of its square. The
      rate is the parameter that `design.rate` names, by default `vaccination_rate`.

    `peak_infected` is the most hosts who are infected at once. `r0`, `r0_sup` and the mean `outbreak_probability` are
    those of `thresholds`, whatever the horizon.

    Args:
        scenario: The scenario.
        name: The measure.
        horizon: The years from the scenario's start over which it is taken. Without one it is taken on the `attractor`,
            which needs a periodic scenario.
        solver: A Diffrax solver or its name, as in `simulate`.

    Returns:
        The measure. It is NaN if the model could not be solved, or without a horizon if it settles on no cycle.

    Raises:
        InputError: The model has no such measure, or the scenario is not periodic and there is no horizon.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"measure is given a {type(scenario).__name__}. Give a Scenario, such as jaxseir.load returns."
        )
    scenario.model.check_has_infected()
    years = None if horizon is None else Quantity("time").read(horizon, "horizon")
    scenario = with_solver(scenario, None if solver is None else read_solver(solver, "solver"), years=years or math.inf)
    if name in THRESHOLDS:
        return _threshold(scenario, name)
    rate = scenario.settings["design"].get("rate", "vaccination_rate")
    counting = Counting.of(scenario, [name], rate)
    course = accurate_course(counting, scenario, years)
    if not traced(course) and np.isnan(course.peak):
        cause = (
            f"does not settle on a stable cycle of up to {LONGEST_CYCLE} forcing periods. Give a horizon, or use sweep"
        )
        warn(f"{name} is NaN: the model {cause if years is None else 'could not be solved. simulate says why'}.")
    elif not traced(course) and has_ageing(scenario):
        from jaxseir.analyses.blurring import check_blur

        check_blur(scenario, [name], years)
    prices = Prices.of_scenario(scenario) if name == "cost" else Prices.of({})
    return jnp.asarray(counting.measures(scenario, course.totals, course.peak, prices, years)[name])


def critical_value(
    scenario: Scenario,
    path: str,
    bounds: Sequence[float | str],
    name: str = "r0",
    level: float = 1.0,
    *,
    horizon: float | str | None = None,
    solver: "Solver | str | None" = None,
) -> Scalar:
    """Return the value of one PATH at which a measure reaches a level, such as the vaccination at which r0 is 1.

    Unlike `critical` it works under `jit` and `vmap`, as well as `grad`. Its derivatives are those of the implicit
    function theorem.

    Args:
        scenario: The scenario.
        path: The name of one number of the scenario, such as "vaccination_rate.amplitude".
        bounds: Two values of it, `[low, high]`, at which the measure is on either side of the level.
        name: The measure, as `measure` takes it.
        level: The level, which is above 0.
        horizon: The horizon of the measure, if it has one.
        solver: A Diffrax solver or its name, as in `simulate`.

    Returns:
        The value, or NaN if the measure does not cross the level between the bounds.

    Raises:
        InputError: The PATH does not name one number, or the bounds are not valid for it.
    """
    ends = resolve_number(scenario, path, "critical_value").read(bounds, "bounds")
    if ends.shape != (2,):
        raise InputError(f"bounds = {bounds!r}. Give [low, high].")
    level = scalar(level, "number", "level", positive=True) if not traced(level) else level
    scenario = pinned(scenario)  # The PATH is a lever, as in `critical`.
    scenario = with_solver(scenario, None, others=(scenario.set({path: end}) for end in ends))

    def excess(value: Scalar, scenario: Scenario) -> Scalar:
        return measure(scenario.set({path: value}), name, horizon, solver=solver) / level - 1

    frozen = lax.stop_gradient(scenario)
    root = bracketed_root(lambda value: excess(value, frozen), lax.stop_gradient(jnp.asarray(ends)))
    return as_root(lambda value: excess(value, scenario), root)


def _threshold(scenario: Scenario, name: str) -> Scalar:
    if name == OUTBREAKS:
        return mean_outbreak_probability(scenario)
    found = thresholds(scenario)
    if (value := getattr(found, name)) is None:
        raise InputError(f'{name} is not defined for model {scenario.model.name!r}: {found.no_bounds}. Use "r0".')
    return value
