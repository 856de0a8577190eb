"""How busy a cluster would be on a million points, by simulation from measured costs: python benchmarks/schedule.py

Some of the sweep's blocks are timed on this machine's cores, and so is the saving of each. Every block of the simulated
sweep then takes one of those times at random, and goes to the first worker that is free. The network is left out.

On two cores each of the 489 blocks takes 2.8 to 3.2 s. The client's writing is not counted.
"""

import argparse
import heapq
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from process import CONFIGS

import jaxseir as js
from jaxseir.analyses.blocks.store import Store
from jaxseir.analyses.sweep import workers
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.tuning import Tuning
from jaxseir.xla import find_devices, on_every_core

POINTS, TRIALS, TARGET = 1_000_000, 200, 0.8


def elapsed(costs: np.ndarray, hands: int, start_up: float, saving: float) -> float:
    """Return the time at which the last block is saved. The client saves one at a time."""
    free, ends = [start_up] * hands, []
    for cost in costs:
        ends.append(free[0] + cost)
        heapq.heapreplace(free, ends[-1])
    saved = 0.0
    for end in sorted(ends):
        saved = max(saved, end) + saving
    return saved


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--workers", type=int, default=64)
    parser.add_argument("--timed", type=int, default=24, help="the blocks to time")
    given, random = parser.parse_args(), np.random.default_rng(0)
    grid = make_grid(
        js.load(CONFIGS / "measles_step.toml"), {"vaccination_rate.amplitude": np.linspace(0, 1, POINTS)}, 1
    )
    options = SweepOptions.of({})
    tuning = Tuning.of(grid, options, "cpu", given.workers)
    blocks = grid.blocks(tuning.block)

    def timed(number: int) -> tuple[float, float]:
        began, job = time.perf_counter(), workers.Job(number, grid.block(*blocks[number]), options, tuning)
        results = workers.solve(job, find_devices()[0], threading.Event())
        with tempfile.TemporaryDirectory() as folder:
            solved = time.perf_counter()
            Store(Path(folder)).put(number, results)
            return solved - began, time.perf_counter() - solved

    start_up = max(timed(0)[0] - timed(0)[0], 0)
    costs, savings = np.array(on_every_core(timed, random.choice(len(blocks), given.timed, replace=False).tolist())).T
    print(f"{len(blocks)} blocks take {costs.min():.1f} to {costs.max():.1f} s each, {costs.mean():.1f} s on average.")
    print(f"Saving one takes {savings.mean():.3f} s, and a worker's first takes {start_up:.1f} s more.")
    trials = random.choice(costs, (TRIALS, len(blocks)))
    for name, first in (("counting start-up as idle", start_up), ("once started", 0.0)):
        times = np.array([elapsed(each, given.workers, first, savings.mean()) for each in trials])
        busy = trials.sum(1) / (given.workers * times)
        print(
            f"{given.workers} workers, {name}: {times.mean():.0f} s, {busy.mean():.0%} busy, at worst {busy.min():.0%}."
        )
    return int(busy.min() < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
