"""r0 and the critical coverage of a fitted scenario, with intervals by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxseir.errors import InputError
from jaxseir.fitting.space import OBSERVATION, Space
from jaxseir.fitting.uncertainty import Spread
from jaxseir.scenario import Scenario
from jaxseir.schedules import Table
from jaxseir.stability.threshold import thresholds

_COVERAGE = "newborn_coverage"


def compile_ahead(scenario: Scenario, device: Any) -> None:
    """Compile the thresholds, for another thread to do while the search runs."""
    with jax.default_device(device):
        thresholds(scenario.freeze(scenario.start))


def derived(scenario: Scenario, space: Space, u: np.ndarray, spread: Spread) -> tuple[dict[str, Any], list[str]]:
    """Each number with its 95% interval, or None where it does not exist, and notes that say why."""
    from scipy.optimize import brentq

    found: dict[str, Any] = dict.fromkeys(("r0", "r0_interval", "critical_coverage", "critical_coverage_interval"))
    notes = []
    if tables := [name for name, value in scenario.parameters.items() if isinstance(value, Table)]:
        notes.append(
            f"r0 and the critical coverage hold {' and '.join(tables)} at the start, {scenario.start:.6g}. For another "
            "date, or to sweep or design, run the fitted scenario with --set freeze=YEAR."
        )

    def r0(u: np.ndarray, coverage: float | None = None) -> float:
        frozen = space.apply(scenario, space.values(u)).freeze(scenario.start)
        if coverage is not None:
            frozen = frozen.set({_COVERAGE: np.full(np.shape(frozen.get(_COVERAGE)) if plain else (), coverage)})
        return float(thresholds(frozen).r0)

    def error(function: Callable[[np.ndarray], float]) -> float:
        """Half of a 95% interval. Differences are of second order, since along a ridge they must cancel."""
        gradient, centre = np.zeros(len(u)), function(u)
        for i, free in enumerate(space.each):
            if free.path not in OBSERVATION and scenario._locate(free.path).head != "initial":
                move = (-1e-4 if u[i] > 0.5 else 1e-4) * np.eye(len(u))[i]
                gradient[i] = (4 * function(u + move) - function(u + 2 * move) - 3 * centre) / (2 * move[i])
        # No value is less certain than its bounds allow.
        variances, axes = np.linalg.eigh(spread.covariance)
        return spread.quantile * float(np.sqrt(np.sum(np.clip(variances, 0, 1) * (gradient @ axes) ** 2)))

    plain = isinstance(scenario.parameters.get(_COVERAGE), np.ndarray)
    try:
        estimate = r0(u)
    except InputError as refusal:
        return found, [*notes, f"This scenario has no r0. {refusal}"]
    if not np.isfinite(estimate):
        return found, [*notes, "r0 could not be computed at the estimates: no disease-free orbit was found."]
    factor = np.exp(error(lambda u: np.log(r0(u)))) if estimate > 0 else np.nan
    found |= {"r0": estimate, "r0_interval": [estimate / factor, estimate * factor] if np.isfinite(factor) else None}
    if _COVERAGE not in scenario.model.parameters:
        return found, notes
    if r0(u, 0) <= 1:
        return found | {"critical_coverage": 0.0}, [*notes, "r0 is below 1 with no newborn coverage at all."]
    if not r0(u, 1 - 1e-6) < 1:
        return found, [*notes, "There is no critical coverage: vaccinating every newborn leaves r0 above 1."]
    critical = brentq(lambda coverage: r0(u, coverage) - 1, 0, 1 - 1e-6, xtol=1e-10)
    # In log(1 - coverage), against which log r0 is a straight line in the simplest models.
    slope = np.log(r0(u, critical + 1e-4 * (1 - critical))) / np.log1p(-1e-4)
    factor = np.exp(error(lambda u: np.log(r0(u, critical))) / slope)
    interval = [max(1 - (1 - critical) * factor, 0.0), 1 - (1 - critical) / factor] if np.isfinite(factor) else None
    return found | {"critical_coverage": critical, "critical_coverage_interval": interval}, notes
