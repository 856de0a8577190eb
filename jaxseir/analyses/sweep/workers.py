"""Hand blocks to this machine's cores or cards. A block's numbers do not depend on who ran it."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from dataclasses import dataclass
from itertools import islice

import jax

from jaxseir.analyses.sweep.attractors import start_factors
from jaxseir.analyses.sweep.batch import Batch
from jaxseir.analyses.sweep.classify import Classifier
from jaxseir.analyses.sweep.findings import Results
from jaxseir.analyses.sweep.grid import Block
from jaxseir.analyses.sweep.launch import Launcher
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.oscillations import name_oscillations
from jaxseir.analyses.sweep.tuning import Tuning
from jaxseir.system.system import System
from jaxseir.xla import cores, tuned_for_gpu

Finished = Generator[tuple[int, Results], None, None]

_THREADS_PER_GPU = 8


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
    launch = Launcher.on(device, tuning.lanes, stop, len(factors))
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
    """Return a device for each block that is computed at once. XLA keeps a loop on the CPU to one core."""
    return devices * cores() if len(devices) == 1 and not tuned_for_gpu(devices[0].platform) else devices


def _threads(places: list[jax.Device]) -> list[jax.Device]:
    """Return a device for each thread. A GPU has several, so that it works while the host sorts out their runs."""
    return places * (min(max(cores() // len(places), 1), _THREADS_PER_GPU) if tuned_for_gpu(places[0].platform) else 1)


def locally(jobs: Iterable[Job], places: list[jax.Device], report: Callable[[float], None]) -> Finished:
    """Yield results as they finish, and tell `report` the work that is under way, in runs."""
    places = _threads(places)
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
