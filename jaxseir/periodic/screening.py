"""Thresholds and doses without derivatives, quickly enough to screen thousands of plans in a model with many groups.

`thresholds` finds the disease-free orbit by Newton's method, with a lane for each of its rows. Here Anderson's method
finds it in one lane, in steps that are set beforehand. So an answer is NaN unless a check of those steps passes.
With 50 age groups r0 then takes 0.05 s, against 1 s (benchmarks/mechanisms.py).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import PerLane, Scalar
from jaxseir.periodic import disease_free, invasion
from jaxseir.periodic.accelerated import orbit_without_matrix
from jaxseir.periodic.doses import ByKind, DoseEquations
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised, cross_period
from jaxseir.periodic.thresholds import without_multiplier
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.system.alike import periodic_alike
from jaxseir.xla import compiled, lanes, on_every_core

#: The tolerance of `r0_of_each`, which its extrapolation improves by a digit or two.
_R0_TOLERANCE = 1e-5
#: Up to so many uninfected rows, Newton's method costs no more.
_FEW_ROWS = 24


class Screened(NamedTuple):
    """The growth a year of a trace whose transmission is divided, and the doses a year that immunise and are given."""

    growth: PerLane
    immunised: PerLane
    given: ByKind


def screen(linear: Linearised, period: ForcingPeriod, divisor: PerLane, refinement: Scalar) -> Screened:
    """Screen a batch in `refinement` times the usual steps. The growth is at most 0 where r0 <= `divisor`."""
    found, one = orbit_without_matrix(linear, period, refinement), jnp.ones(())
    means, equations = disease_free.Means(*found.outputs), DoseEquations(linear, period)
    # The trace's shape settles at the infected's own rates, and faster by the root of their reproduction number.
    reproduction = means.infections / jnp.maximum(means.removals, 1e-3 * means.turnover) / divisor
    turnover = linear.system.resolved(means.turnover / linear.system.groups)
    steps = turnover * jnp.ceil(2 * jnp.sqrt(jnp.maximum(reproduction, 1))) / 2
    steps = jnp.maximum(found.steps_per_year, refinement * steps)
    growth = invasion.log_multiplier(linear, found.x, period, divisor, steps) / period.length
    doses = cross_period(equations, linear, period, equations.begin(found.x), found.steps_per_year, one).y
    screened = Screened(growth, means.doses * period.population, equations.per_year(doses))
    return jax.tree.map(lambda value: jnp.where(found.ok, value, jnp.nan), screened)


def r0_of_each(scenarios: list[Scenario]) -> list[float]:
    """Return the r0 of periodic scenarios that may have different campaigns, from one compiled kernel."""
    alike = [replaced(scenario, start=0.0) for scenario in periodic_alike(scenarios)]
    large = _is_screened(scenarios[0])
    found = on_every_core(lambda scenario: float(_r0(scenario)) if large else np.nan, alike)
    return [r0 if r0 > 0 else float(without_multiplier(each).r0) for r0, each in zip(found, alike, strict=True)]


def prepare_r0(scenarios: list[Scenario]) -> None:
    """Get the program of `r0_of_each` ready in the background."""
    if _is_screened(scenarios[0]):
        _r0.prepare(replaced(periodic_alike(scenarios)[0], start=0.0))


def _is_screened(scenario: Scenario) -> bool:
    """Return whether a screening is the quicker. With many places `thresholds` forms no matrix either."""
    linear = Linearised.of(scenario)
    return linear.size > _FEW_ROWS and not linear.system.is_large


@compiled
def _r0(scenario: Scenario) -> Scalar:
    linear, period = Linearised.of(scenario), lanes.one_lane(ForcingPeriod.of(scenario, _R0_TOLERANCE)[0])
    root = invasion.find(linear, orbit_without_matrix(linear, period), period, apart=True)[1]
    return jnp.where(root.ok, jnp.exp(root.x[0]), jnp.nan)[0]
