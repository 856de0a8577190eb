"""r0 and the critical coverage of a fitted scenario, with intervals by the delta method."""

from collections.abc import Callable

import numpy as np

from jaxseir.analyses.fit.space import OBSERVATION, Space
from jaxseir.analyses.fit.uncertainty import Spread
from jaxseir.errors import InputError
from jaxseir.periodic.critical import COVERAGE, critical_coverage, held_constant
from jaxseir.periodic.thresholds import without_multiplier
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.scenario import tables
from jaxseir.summaries import Summary


def derived(scenario: Scenario, space: Space, u: np.ndarray, spread: Spread) -> tuple[Summary, list[str]]:
    """Return each number with its 95% interval, or None where it does not exist, and notes that say why."""
    found: Summary = dict.fromkeys(("r0", "r0_interval", "critical_coverage", "critical_coverage_interval"))
    notes = []
    if held := tables(scenario):
        notes.append(
            f"r0 and the critical coverage hold {' and '.join(held)} at the start, {scenario.start:.6g}. For another "
            "date, or to sweep or design, run the fitted scenario with --set freeze=YEAR."
        )

    def frozen(u: np.ndarray) -> Scenario:
        return space.apply(scenario, space.values(u)).freeze(scenario.start)

    def r0(u: np.ndarray, coverage: float | None = None) -> float:
        return float(
            without_multiplier(frozen(u) if coverage is None else held_constant(frozen(u), COVERAGE, coverage)).r0
        )

    def error(function: Callable[[np.ndarray], float]) -> float:
        """Return half of a 95% interval. Differences are of second order, since along a ridge they must cancel."""
        gradient, centre = np.zeros(len(u)), function(u)
        for i, free in enumerate(space.each):
            if free.path not in OBSERVATION and not resolve(scenario, free.path).is_initial:
                move = (-1e-4 if u[i] > 0.5 else 1e-4) * np.eye(len(u))[i]
                gradient[i] = (4 * function(u + move) - function(u + 2 * move) - 3 * centre) / (2 * move[i])
        # No value is less certain than its bounds allow.
        variances, axes = np.linalg.eigh(spread.covariance)
        return spread.quantile * float(np.sqrt(np.sum(np.clip(variances, 0, 1) * (gradient @ axes) ** 2)))

    try:
        estimate = r0(u)
    except InputError as refusal:
        return found, [*notes, f"This scenario has no r0. {refusal}"]
    if not np.isfinite(estimate):
        return found, [
            *notes,
            f"r0 could not be computed at the estimates: {without_multiplier(frozen(u)).why_not_ok()}",
        ]
    factor = np.exp(error(lambda u: np.log(r0(u)))) if estimate > 0 else np.nan
    found |= {"r0": estimate, "r0_interval": [estimate / factor, estimate * factor] if np.isfinite(factor) else None}
    if COVERAGE not in scenario.model.parameters:
        return found, notes
    if (critical := critical_coverage([frozen(u)])) is None:
        return found, [*notes, "There is no critical coverage: vaccinating every newborn leaves r0 above 1."]
    if critical == 0:
        return found | {"critical_coverage": 0.0}, [*notes, "r0 is below 1 with no newborn coverage at all."]
    # In log(1 - coverage), against which log r0 is a straight line in the simplest models.
    slope = np.log(r0(u, critical + 1e-4 * (1 - critical))) / np.log1p(-1e-4)
    factor = np.exp(error(lambda u: np.log(r0(u, critical))) / slope)
    interval = [max(1 - (1 - critical) * factor, 0.0), 1 - (1 - critical) / factor] if np.isfinite(factor) else None
    return found | {"critical_coverage": critical, "critical_coverage_interval": interval}, notes
