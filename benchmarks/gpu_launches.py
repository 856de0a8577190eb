"""Count what a GPU would launch and wait for, without one, and estimate its time. Nothing here is measured on a card.

Each kernel is compiled by XLA for an A100. The launches in each of its loops are multiplied by the passes that the
same kernel makes when the job is run on the CPU. It needs Linux, and takes about ten core-minutes for all the jobs.

Without Warp the main job makes 187,000 launches, and the London fit (`--london FILE`) 1,480,000. A model with a delay
waits for the host at every step. With Warp the main job makes 50 launches, in which a thread needs 144 registers, or
218 with a tangent. With `--check`, as in CI, this fails if a sweep's launches or waits for each step grow by a tenth.

`JAXSEIR_AS_GPU=1` makes the CPU run a GPU's kernels. With `backend = "xla"`, the main job's sections and regimes are
then identical to the usual ones at every point, the chaotic ones too.
"""

import argparse
import json
import multiprocessing
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpu import compiler

#: The assumed seconds of a launch, and of a wait for the host.
LAUNCH, WAIT = 5e-6, 15e-6
#: The assumed cores that feed a card.
HOST_CORES = 8
#: The launches and the waits for each step, past which `--check` fails. They are a tenth above today's.
LIMITS = {"plain": (0.43, 0.033), "with a tangent": (0.75, 0.03)}
JOBS = ("sweep", "million_points", "thresholds", "fit", "design")


class Card(NamedTuple):
    """The assumed float64 operations a second, and bytes a second to or from the host."""

    operations: float
    bandwidth: float

    def seconds(self, costs: Counter[str]) -> float:
        """Estimate the card's own time, with nothing overlapped."""
        overheads = LAUNCH * costs["launches"] + WAIT * costs["host_waits"]
        return overheads + costs["operations"] / self.operations + costs["bytes"] / self.bandwidth

    def whole_seconds(self, costs: Counter[str]) -> float:
        """Estimate a sweep's time once compiled. The host works on other blocks while the card works on one."""
        return max(
            (self.seconds(costs) + costs["host_seconds"]) / min(costs["blocks"], HOST_CORES), self.seconds(costs)
        )


#: An A100 peaks at 4.85e12 float64 instructions a second and an RTX 4090 at 0.645e12. We assume 50% and 80% of that.
CARDS = {"data-centre card": Card(2.4e12, 10e9), "consumer card": Card(0.5e12, 10e9)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--only", choices=JOBS, nargs="+", default=JOBS, help="the jobs to count")
    parser.add_argument("--london", type=Path, help="London's weekly measles; without it, the bundled fit is counted")
    parser.add_argument("--check", action="store_true", help="only fail if a sweep's launches for each step have grown")
    parser.add_argument("--plugin", type=Path, help="the folder for the GPU compiler, which is installed if absent")
    options = parser.parse_args()
    os.environ.update(JAX_PLATFORMS="cpu", JAXSEIR_AS_GPU="1", TF_CPP_MIN_LOG_LEVEL="2")
    compiler.ensure_plugin(options.plugin)
    if options.check:
        return check()
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), multiprocessing.get_context("spawn")) as pool:
        report = dict(zip(options.only, pool.map(partial(count, london=options.london), options.only), strict=True))
    if "fit" in report:
        report["fit"]["data"] = "London" if options.london else "bundled"
    print(json.dumps(report, indent=1) if options.json else tables(report))
    return 0


def count(name: str, london: Path | None) -> dict[str, object]:
    from gpu import jobs

    print(f"Counting: {name}", file=sys.stderr)
    counters = jobs.main_job, jobs.million_points, jobs.thresholds, partial(jobs.fitting, london), jobs.designing
    costs = counters[JOBS.index(name)]()
    found = {key: round(costs[key]) for key in ("launches", "host_waits", "operations", "bytes")}
    if not costs["blocks"]:
        return found
    return found | {
        "host_seconds": costs["host_seconds"],
        "estimated_card_seconds": {kind: card.seconds(costs) for kind, card in CARDS.items()},
        "estimated_seconds": {kind: card.whole_seconds(costs) for kind, card in CARDS.items()},
    }


def check() -> int:
    from gpu import jobs

    costs, grown = jobs.for_each_step(), False
    for name, (launches, waits) in LIMITS.items():
        found = costs[name]["launches"], costs[name]["host_waits"]
        print(f"Each step, {name}: {found[0]:.3f} launches of {launches} allowed, {found[1]:.3f} waits of {waits}.")
        grown |= found[0] > launches or found[1] > waits
    return int(grown)


def tables(report: dict[str, dict]) -> str:
    lines = ["| job | launches | waits | float64 operations |", "|---|---|---|---|"]
    for name, job in report.items():
        label = f"{name}, {job['data']} data" if "data" in job else name
        lines.append(f"| {label} | {job['launches']:,} | {job['host_waits']:,} | {job['operations']:.1e} |")
    lines += ["", "| ESTIMATES, not measured | card, s | host, core-s | whole, s |", "|---|---|---|---|"]
    for name, job in report.items():
        for kind, whole in job.get("estimated_seconds", {}).items():
            card = job["estimated_card_seconds"][kind]
            lines.append(f"| {name}, {kind} | {card:.1f} | {job['host_seconds']:.1f} | {whole:.1f} |")
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())
