"""`threshold_draws`: r0 in each draw of a fit, and so the probability that it is below 1."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.draws import BAND, Draws, share_of, spread_of
from jaxseir.analyses.thresholds.critical import critical
from jaxseir.core.solvers import Solver
from jaxseir.errors import ComputationError
from jaxseir.periodic.screening import r0_of_each
from jaxseir.periodic.thresholds import for_thresholds, without_multiplier
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import pinned, without_history
from jaxseir.summaries import Summary
from jaxseir.tracing import untraceable
from jaxseir.xla import on_every_core

if TYPE_CHECKING:
    import xarray

    from jaxseir.analyses.draws import FitResult

#: The draws between reports of progress.
_AT_ONCE = 20


@untraceable("jaxseir.thresholds")
def threshold_draws(
    scenario: Scenario, draws: "FitResult", *, solver: "Solver | str | None" = None
) -> "xarray.Dataset":
    """Compute r0 in each of a fit's draws, to show how uncertain it is.

    Args:
        scenario: The fitted scenario, with any changes to be assessed, such as a higher coverage. It must be periodic.
        draws: What `jaxseir.fit` returned, or the dataset in the `result.nc` of a fit.
        solver: A Diffrax solver or its name, as in `thresholds`.

    Returns:
        A dataset that holds `r0` for each `draw`, and `r0_sup` too where that is defined. The mean of `r0 < 1` is the
            probability that r0 is below 1. The attribute `uncertainty` says what the draws include and what they leave
            out.

    Raises:
        InputError: The draws do not belong to this scenario, or the scenario is not periodic.
        ComputationError: r0 could not be computed in one of the draws.
    """
    import xarray

    drawn = Draws.of(draws, scenario := for_thresholds(scenario, solver))
    found = {name: ("draw", values) for name, values in thresholds_of(scenario, drawn).items()}
    return xarray.Dataset(found, attrs={"uncertainty": drawn.describe()["statement"]})


def thresholds_of(
    scenario: Scenario, draws: Draws, progress: Callable[[int, int], None] = lambda done, total: None
) -> dict[str, np.ndarray]:
    """Return `thresholds_in` the scenario under each draw."""
    return thresholds_in([draws.applied(without_history(scenario), number) for number in range(len(draws))], progress)


def thresholds_in(
    drawn: list[Scenario], progress: Callable[[int, int], None] = lambda done, total: None
) -> dict[str, np.ndarray]:
    """Return r0 in each scenario. r0_sup comes with it, except with cohorts, where that would take far longer."""
    rows: list[dict[str, float]] = []

    def both(each: Scenario) -> dict[str, float]:
        found = without_multiplier(each, by_group=True)
        return {"r0": float(found.r0)} | ({} if found.r0_sup is None else {"r0_sup": float(found.r0_sup)})

    for first in range(0, len(drawn), _AT_ONCE):
        some = drawn[first : first + _AT_ONCE]
        rows += [{"r0": r0} for r0 in r0_of_each(some)] if some[0].model.cohorts else on_every_core(both, some)
        progress(len(rows), len(drawn))
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for number in np.flatnonzero(np.isnan(found["r0"]))[:1]:
        cause = without_multiplier(drawn[number]).why_not_ok()
        raise ComputationError(f"r0 could not be computed in draw {number}: {cause}")
    return found


def summarised(draws: Draws, found: dict[str, np.ndarray]) -> Summary:
    """Return each threshold's median and interval, and the probability that it is below 1."""
    summary = draws.describe()
    for name, values in found.items():
        below = share_of(values < 1)
        summary[name] = spread_of(values)
        summary |= {
            f"probability_{name}_below_1": below["share"],
            f"probability_{name}_below_1_interval": below["interval"],
        }
    return summary


def critical_interval(scenario: Scenario, draws: Draws, path: str, value: float) -> list[float] | None:
    """Return the 95% interval of the value of a PATH at which r0 is 1, which is `value` at the estimates.

    The draws are ranked by their r0 at that value, and only those at the two ends are solved.
    """
    scenario, draws = pinned(scenario), draws.without(scenario, [path])
    order = np.argsort(thresholds_of(scenario.set({path: value}), draws)["r0"])
    ends = [critical(draws.applied(scenario, order[round(level * (len(order) - 1))]), path).r0 for level in BAND]
    return None if None in ends else sorted(ends)  # type: ignore[arg-type]
