"""`project`: a scenario's time series from the end of a fit's data, with bands over the fit's draws."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxseir.analyses.draws import BAND, Draws, spread_of
from jaxseir.analyses.groups import figures_by_place
from jaxseir.analyses.simulate.driver import simulate
from jaxseir.analyses.simulate.programmes import check_harms, immunity_of, with_immunity
from jaxseir.analyses.simulate.result import Trajectory
from jaxseir.analyses.simulate.summary import summarise
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario
from jaxseir.summaries import Summary
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.units import DAYS_PER_YEAR
from jaxseir.xla import on_every_core

if TYPE_CHECKING:
    import xarray

    from jaxseir.analyses.draws import FitResult
    from jaxseir.analyses.immunity import Immunity

#: The most numbers in all the draws' series, which are held at once to find the bands.
MAX_VALUES = 200_000_000
#: The spread of the draws is far above the error that this tolerance leaves.
_TOLERANCE = 1e-7
_WITH_INTERVALS = ("infections", "doses_given", "immunised", "peak_infected", "peak_time")


@untraceable("jaxseir.simulate")
def project(scenario: Scenario, draws: "FitResult", **options: object) -> "xarray.Dataset":
    """Project a fitted scenario forward from the end of its data, with bands that show the fit's uncertainty.

    The model is solved once for each of the fit's draws, from that draw's own state at the end of the data.

    Args:
        scenario: The fitted scenario, with any changes for the future, such as a new campaign.
        draws: What `jaxseir.fit` returned, or the dataset in the `result.nc` of a fit.
        **options: Any option of `simulate`, such as `duration`.

    Returns:
        A dataset with each series of `simulate` as its median over the draws. The variables that end in `_low` and
            `_high` are the limits within which 95% of the draws lie. The attribute `uncertainty` says what these bands
            include and what they leave out. A scenario with ages or campaigns also gets the series of `immunity`.

    Raises:
        InputError: The draws do not belong to this scenario, the model has a fixed delay, or an option is not valid.
        ComputationError: The model could not be solved in one of the draws.
    """
    return projected(scenario, Draws.of(draws, scenario, projects=True), options, lambda done, total: None)[0]


def projected(
    scenario: Scenario, draws: Draws, options: dict[str, object], progress: Callable[[int, int], None]
) -> tuple["xarray.Dataset", Summary]:
    """Return a projection and its summary, in which each number is a median over the draws."""
    options, done = ({} if "tolerance" in scenario.settings["simulate"] else {"tolerance": _TOLERANCE}) | options, []

    def one(number: int) -> "tuple[Trajectory, Summary, Immunity | None]":
        drawn = draws.continued(draws.applied(scenario, number), number)
        run = jax.device_get(simulate(drawn, **options))  # type: ignore[arg-type]
        done.append(number)
        progress(len(done), len(draws))
        return run, summarise(drawn, run), immunity_of(drawn, run)

    first = one(0)
    if (size := len(draws) * sum(map(np.size, jax.tree.leaves(first[0])))) > MAX_VALUES:
        raise InputError(
            f"The draws' series hold {size:,} numbers, past the limit of {MAX_VALUES:,}. "
            f"{_fewer_reports(np.asarray(first[0].time), MAX_VALUES / size)}"
        )
    runs, summaries, immunities = zip(first, *on_every_core(one, range(1, len(draws))), strict=True)
    result, system = first[0].to_xarray(), System.of(scenario)
    result = result.drop_vars(figures_by_place(result))
    series = {str(name): [run[str(name)] for run in runs] for name in result}
    totals = {"all_infected": system.infected_people, "all_infections": system.host_infection_flows}
    for name, parts in totals.items():
        series[name] = [sum(run[part].reshape(len(run.time), -1).sum(axis=1) for part in parts) for run in runs]
        result[name] = ("time", series[name][0], {"units": result[parts[0]].attrs["units"]})
    for name, values in series.items():
        low, median, high = np.quantile(values, [BAND[0], 0.5, BAND[1]], axis=0, method="inverted_cdf")
        own = result[name]
        result[name] = own.copy(data=median)
        for part, limit in (("low", low), ("high", high)):
            result[f"{name}_{part}"] = (own.dims, limit, {"units": own.attrs["units"], "role": "band"})
    described = draws.describe() | {
        key: spread_of(np.array([each[key] for each in summaries])) for key in _WITH_INTERVALS
    }
    summary = jax.tree.map(lambda *each: np.quantile(each, 0.5, axis=0, method="inverted_cdf"), *summaries)
    summary |= {key: {name: summary[key][name] for name in summaries[0][key]} for key in ("initial", "final", "totals")}
    check_harms(begun := draws.continued(scenario), first[0])
    result, summary = with_immunity(begun, result, summary, list(immunities))
    return result.assign_attrs(uncertainty=described["statement"]), summary | {"start": draws.end, "draws": described}


def _fewer_reports(times: np.ndarray, share: float) -> str:
    """Say how to keep only this share of the reports. The first and the last are always made."""
    if (intervals := math.floor(share * len(times)) - 1) < 1:
        return "Fit again with fewer fit.draws."
    days = math.ceil(DAYS_PER_YEAR * times[-1] / intervals)
    return f'Report less often, as with simulate.every = "{days} days", or shorten simulate.duration.'
