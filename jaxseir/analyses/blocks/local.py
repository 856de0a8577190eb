"""Hand blocks to this machine's cores or cards. A block's numbers do not depend on who ran it."""

import abc
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from itertools import islice
from typing import Self

import jax
import numpy as np

from jaxseir.scenario import Scenario
from jaxseir.xla import cores, tuned_for_gpu

#: The arrays that one block gives, by name.
Results = dict[str, np.ndarray]
Finished = Generator[tuple[int, Results], None, None]

_THREADS_PER_GPU = 8
#: With so many runs times rows for each core, a whole command gains by a GPU. Below, opening one costs what it saves.
_BREAK_EVEN = 1024 * 4


class Job(abc.ABC):
    """One block of work, which any device of any machine can do. `number` tells it from the others."""

    number: int

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The runs in the block."""

    @abc.abstractmethod
    def with_scenario(self, change: Callable[[Scenario], Scenario]) -> Self:
        """Return the same job, with this change to its scenario."""

    @abc.abstractmethod
    def run(self, device: jax.Device, stop: threading.Event, report: Callable[[float], None]) -> Results:
        """Do the work, and `report` the share of it that is done. Long work gives up once `stop` is set."""


def is_wide(width: int) -> bool:
    """Return whether a GPU is likely to beat this machine's cores on so many runs times rows."""
    return width >= _BREAK_EVEN * cores()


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
            return job.number, job.run(device, stop, lambda share: under_way.update({job.number: share * job.size}))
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
