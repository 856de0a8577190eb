"""`risk`: many stochastic runs of a scenario, in whole people."""

import collections
import contextlib
import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.axes import axes_of
from jaxseir.analyses.blocks.pool import DevicePool
from jaxseir.analyses.blocks.store import model_key, open_store, work_key
from jaxseir.analyses.causes import explained
from jaxseir.analyses.draws import Draws
from jaxseir.analyses.risk.options import RiskOptions
from jaxseir.analyses.risk.points import checked_points, report_times, started
from jaxseir.analyses.risk.result import assemble, statistics
from jaxseir.analyses.risk.runs import Point, Runs
from jaxseir.backends import Source
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, suggest
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.data import without_history
from jaxseir.scenario.solvers import with_solver
from jaxseir.system.hosts import warn_of_uncounted
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.xla import MOST_FUSED_ROWS, cores, on_cpu, on_every_core, tuned_for_gpu

if TYPE_CHECKING:
    import distributed
    import xarray

    from jaxseir.analyses.draws import FitResult

MAX_POINTS = 10_000
#: The most runs times reports at one point, all of which are held at once to find the bands.
MAX_REPORTED = 200_000_000
#: The runs of a block on a CPU, for a small model and for a large one, and on a GPU. Few widths mean few kernels.
_WIDTH, _NARROW, _GPU_WIDTH = 500, 125, 16_000
#: For many places: the runs of a block on a CPU, and the rows of all its runs on a GPU.
_FEW, _GPU_ROWS = 16, 2_000_000
_SMALLER = "risk.runs or the points in risk.vary"


@untraceable("jaxseir.outbreak_probability")
@explained
@RiskOptions.documents
def risk(
    scenario: Scenario,
    vary: Mapping[str, object] | None = None,
    *,
    runs: int | None = None,
    duration: float | str | None = None,
    every: float | str | None = None,
    seed: int | None = None,
    outbreak_size: float | Sequence[float] | None = None,
    observe: str | Sequence[str] | None = None,
    same_shares: bool | None = None,
    transient: int | None = None,
    draws: "FitResult | None" = None,
    backend: str | None = None,
    device: str = "auto",
    client: "distributed.Client | None" = None,
    checkpoints: str | os.PathLike[str] | None = None,
    solver: "Solver | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Estimate the probability of fade-out and of a large outbreak, from many stochastic runs of a scenario.

    Each run moves whole people at random, at the rates of the model's flows. Fade-out means that nobody is infected.
    The scenario's `[chance]` section may fix the time step, or add noise to the rates.

    Args:
        scenario: The scenario to run. Its population must be a number of people, and its model must have no fixed delay
            and no reservoir.
        draws: What `jaxseir.fit` returned, or the dataset in the `result.nc` of a fit. The runs then start where the
            data end, and take the fit's draws in turn.
        device: Where to compute: "cpu", "gpu" or "auto". With "auto", a GPU is used if there is one and there are
            enough runs to gain by it. All local devices of the chosen kind are used.
        client: A `dask.distributed.Client`. If it is given, its workers do the runs.
        checkpoints: A folder in which finished runs are kept. After an interruption, the same call goes on from them.
        progress: A function that is called with the number of blocks of runs that are finished and their total.

    Returns:
        A dataset with a dimension for each PATH in `vary`. `fade_out_probability` is the probability that nobody is
            infected at each `time`, and `first_fade_out_probability` is the probability that infection has died out at
            least once by then. `large_outbreak_probability` is given for each `size`. The 95% limits of each
            probability are in the variables that end in `_low` and `_high`. `cases` holds quantiles of the cases
            between reports, and `infections` holds the total of each `run`.

    Raises:
        InputError: The scenario cannot be run stochastically, an option is not valid, the work is too large, or the
            call is made under `jit`, `vmap` or `grad`.
        ComputationError: A run could not go on, as when a rate is negative, or the cluster was lost.
    """
    options = RiskOptions.of(RiskOptions.asked(scenario, locals()))
    scenario.model.check_has_infected()
    scenario = with_solver(scenario if draws is None else without_history(scenario), options.solver)
    system, axes = System.of(scenario), axes_of(scenario, options.vary, "risk", 0)
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"risk.vary asks for {count:,} points. Keep to {MAX_POINTS:,}.")
    warn_of_uncounted(system)
    observed = _observed(system, options.observe)
    points = checked_points(scenario, axes, options, observed)
    stops, runs = report_times(points, options), options.runs
    if runs * len(stops) > MAX_REPORTED:
        raise InputError(
            f"risk.runs = {runs:,} with {len(stops):,} reports each is past the limit of {MAX_REPORTED:,} in all. "
            "Ask for fewer runs, or raise risk.every."
        )
    drawn = None if draws is None else _drawn(scenario, draws, options, list(axes))
    scenario = scenario if drawn is None else drawn.continued(scenario)
    check_tables(scenario, options.duration)

    pool = DevicePool(device, client, runs * min(system.size, MOST_FUSED_ROWS), options.backend)
    width = _WIDTH if system.size <= MOST_FUSED_ROWS and runs >= _WIDTH else _NARROW
    width = min(-(-runs // _WIDTH) * _WIDTH, _GPU_WIDTH) if tuned_for_gpu(pool.platform) else width
    if system.is_large:  # The places of one run fill a core, and a few hundred runs fill a card.
        width = min(runs, max(_GPU_ROWS // system.size, 1)) if tuned_for_gpu(pool.platform) else _FEW

    def translate() -> Source:
        begun = started(*points[0], 0, list(axes), drawn)
        return Runs(0, begun, 0, 1, width, options.seed, stops, observed).source()

    backend = pool.backend("risk", translate, system.size)
    firsts, model = range(0, runs, width), model_key(system)
    values = axes | ({} if drawn is None else {"": np.c_[drawn.values, drawn.states]})
    key = work_key(scenario, model, values, dataclasses.replace(options, vary={}), width, backend)
    size = runs * (5 * len(stops) + 8 * system.size + 8 * count * (len(scenario.model.compartments) + 2))

    def blocks_of(point: int) -> range:
        """The store holds each finished point under its own number, and the blocks of the others after those."""
        return range(count + point * len(firsts), count + (point + 1) * len(firsts))

    with open_store(checkpoints, "risk", key, size + 160 * count * len(stops), _SMALLER) as store:
        unfinished = [point for point in range(count) if not store.has(point)]
        missing = {point: [number for number in blocks_of(point) if not store.has(number)] for point in unfinished}
        left = collections.Counter({point: len(numbers) for point, numbers in missing.items()})
        resumed = done = count * len(firsts) - left.total()

        def begin(point: int) -> tuple[int, Point]:
            with on_cpu():  # One run alone would take a GPU several times as long.
                return point, started(*points[point], options.transient, list(axes), drawn)

        def jobs() -> Iterator[Runs]:
            at_once = cores()  # Solved one by one, the transients would keep a GPU or many cores waiting.
            parts = (unfinished[first : first + at_once] for first in range(0, len(unfinished), at_once))
            for point, begun in (each for part in parts for each in on_every_core(begin, part)):
                for number in missing[point]:
                    first = firsts[number - blocks_of(point).start]
                    yield Runs(
                        number, begun, first, min(first + width, runs), width, options.seed, stops, observed, backend
                    )

        def finish(point: int) -> None:
            blocks = list(map(store.whole, blocks_of(point)))
            joined = {name: np.concatenate([block[name] for block in blocks], axis=-1) for name in blocks[0]}
            store.put(point, statistics(system, joined, stops, options.outbreak_size))
            for number in blocks_of(point):
                store.drop(number)

        for point in (point for point in unfinished if not left[point]):
            finish(point)
        with contextlib.closing(pool.run(jobs(), model, lambda under_way: None)) as finished:
            for number, results in finished:
                store.put(number, results)
                left[point := (number - count) // len(firsts)] -= 1
                if not left[point]:
                    finish(point)
                if progress is not None:
                    progress(done := done + 1, count * len(firsts))
        result = assemble(scenario, axes, options, observed, stops, list(map(store.whole, range(count))))
    if drawn is not None:
        result.attrs["draws"] = json.dumps(drawn.describe(is_stochastic=True))
    return result.assign_attrs(device=pool.description, backend=backend, resumed=min(resumed * width, count * runs))


def _drawn(scenario: Scenario, fit: "FitResult", options: RiskOptions, varied: list[str]) -> Draws:
    """Return a fit's draws, less the values that are varied."""
    keys = ["transient"] if options.transient else []
    keys += [f"vary.{path}" for path in varied if resolve(scenario, path).counts_people_at_start]
    if keys:
        raise InputError(f"risk.{keys[0]} sets where the runs start, but so do the draws. Leave out one of the two.")
    return Draws.of(fit, scenario, projects=True).without(scenario, varied)


def _observed(system: System, given: str | Sequence[str] | None) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else system.host_infection_flows if given is None else tuple(given)
    for name in names or [given]:
        if name not in system.total_names:
            remedy = suggest(name, system.total_names)
            raise InputError(f"risk.observe = {name!r} is not a flow of model {system.model.name!r}. {remedy}")
    return tuple(dict.fromkeys(names))
