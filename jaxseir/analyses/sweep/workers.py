"""Hand blocks to cores, devices or a Dask cluster. A block's numbers do not depend on who ran it."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING

import jax

from jaxseir.analyses.sweep.attractors import start_factors
from jaxseir.analyses.sweep.batch import Batch
from jaxseir.analyses.sweep.classify import Classifier
from jaxseir.analyses.sweep.findings import Results
from jaxseir.analyses.sweep.grid import Block
from jaxseir.analyses.sweep.launch import Launcher, Tuning
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.oscillations import name_oscillations
from jaxseir.errors import ComputationError
from jaxseir.models.model import Model
from jaxseir.scenario.scenario import replaced
from jaxseir.system.system import System
from jaxseir.xla import cores, describe_devices, find_devices

if TYPE_CHECKING:
    import distributed

Finished = Generator[tuple[int, Results], None, None]


@dataclass(frozen=True)
class Job:
    number: int
    block: Block
    options: SweepOptions
    tuning: Tuning


def solve(
    job: Job, device: jax.Device, stop: threading.Event, report: Callable[[float], None] = lambda share: None
) -> Results:
    """Run one block, and `report` the share of it that is done."""
    options, tuning = job.options, job.tuning
    factors = start_factors(System.of(job.block.scenario), options.starts, options.seed)
    launch = Launcher(device, tuning.lanes, stop)
    batch = Batch(job.block, factors, options.tolerance, launch, tuning.periods_per_launch, options.starts > 1)
    classifier = Classifier(batch, options)
    batch.compile_ahead()
    runs = classifier.transient(lambda share: report(0.6 * share))
    thresholds = batch.thresholds()
    report(0.7)
    if len(runs):
        classifier.observe(runs, thresholds)
        report(0.85)
        name_oscillations(batch, classifier.found)
        classifier.confirm_chaos()
    return classifier.found.results(batch, thresholds)


def places(devices: list[jax.Device]) -> list[jax.Device]:
    """Return a device for each thread. XLA keeps a loop on the CPU to one core, so each core gets a thread."""
    return devices * cores() if len(devices) == 1 and devices[0].platform == "cpu" else devices


def locally(jobs: Iterable[Job], places: list[jax.Device], report: Callable[[float], None]) -> Finished:
    """Yield results as they finish, with a thread for each place. `report` is told the work under way, in runs."""
    free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in places:
        free.put(device)
    stop, jobs = threading.Event(), iter(jobs)
    under_way: dict[int, float] = {}

    def work(job: Job) -> tuple[int, Results]:
        device = free.get()
        try:
            runs = len(job.block.runs)
            return job.number, solve(job, device, stop, lambda share: under_way.update({job.number: share * runs}))
        finally:
            free.put(device)

    with futures.ThreadPoolExecutor(len(places)) as pool:
        try:
            running = {pool.submit(work, job) for job in islice(jobs, 2 * len(places))}
            while running:
                done, running = futures.wait(running, timeout=0.2, return_when=futures.FIRST_COMPLETED)
                running |= {pool.submit(work, job) for job in islice(jobs, len(done))}
                for future in done:
                    under_way.pop(future.result()[0], None)
                    yield future.result()
                report(sum(list(under_way.values())))
        finally:
            stop.set()


def cluster_device(client: "distributed.Client", choice: str) -> tuple[str, str]:
    """Return the platform of a cluster's workers, and its description."""
    return client.submit(_device_here, choice, pure=False).result()


def _device_here(choice: str) -> tuple[str, str]:
    devices = find_devices(choice)
    return devices[0].platform, f"Dask workers on {describe_devices(devices[:1])}"


def remotely(jobs: Iterable[Job], client: "distributed.Client", platform: str, model_key: str) -> Finished:
    """Yield results as they finish. Dask runs again whatever a lost worker held."""
    import distributed

    jobs, running = iter(jobs), distributed.as_completed()

    def top_up() -> None:
        # Only a few at a time, so that finished blocks do not pile up on the workers.
        room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
        for job in islice(jobs, max(room, 0)):
            running.add(client.submit(_solve_here, _Opaque(job), platform, model_key, pure=False))

    top_up()
    try:
        for future in running:
            yield future.result()
            top_up()
    except (distributed.KilledWorker, futures.CancelledError) as error:
        raise ComputationError(f"The cluster lost a block ({error}). Run the same command again to go on.") from None
    finally:
        client.cancel(list(running.futures))


class _Opaque:
    """Keeps Dask from taking a job's dataclasses apart."""

    def __init__(self, job: Job) -> None:
        self.job = job


_models: dict[str, Model] = {}


def _solve_here(parcel: _Opaque, platform: str, model_key: str) -> tuple[int, Results]:
    # A user's model arrives as a new function with every job; keeping the first keeps its kernels too.
    job, scenario = parcel.job, parcel.job.block.scenario
    block = replace(job.block, scenario=replaced(scenario, model=_models.setdefault(model_key, scenario.model)))
    devices = find_devices(platform)
    return job.number, solve(replace(job, block=block), devices[job.number % len(devices)], threading.Event())
