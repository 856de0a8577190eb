"""Each command on a GPU beside the CPU: python benchmarks/on_a_gpu.py [--together N] [JOB...]

Every job is a whole process, run twice on each device: the first time it compiles. The two devices' results are then
compared, number by number. With --together, so many jobs run at once and only once, which tests the numbers alone.

On an H100, the main job's r0 agrees with the CPU's to 1e-15, and its median cycle to 2e-15. The regimes that differ are
mostly "periodic" against "unresolved". Stochastic draws are in single precision, so a few runs of `risk` part ways.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from process import CONFIGS, whole_process

WIDE = "sweep.vary={{'vaccination_rate.amplitude' = {{start = 0, stop = 1, points = {}}}}}"
JOBS = {
    "main": ("sweep", "measles_step"),
    "main_xla": ("sweep", "measles_step", "sweep.backend=xla"),
    "wide": ("sweep", "measles_step", WIDE.format(2**16)),
    "million": ("sweep", "measles_step", WIDE.format(2**20)),
    "map": ("sweep", "measles_map"),
    "basins": ("sweep", "measles_basins"),
    "risk": ("risk", "measles_fade_out"),
    "risk_xla": ("risk", "measles_fade_out", "risk.backend=xla"),
    "towns": ("risk", "community_size"),
    "delay": ("simulate", "delay_pulse"),
    "pulse": ("thresholds", "sir_pulse"),
    "ages": ("thresholds", "measles_ages"),
    "orbits": ("orbits", "cascade_orbits"),
    "fit": ("fit", "measles_fit"),
    "design": ("design", "measles_design"),
    "districts": ("design", "districts"),
    "compare": ("compare", "programme"),
}


def differences(first: xr.Dataset, second: xr.Dataset) -> str:
    """The largest difference in any variable, against that variable's size.

    Chaos magnifies rounding, so a sweep is judged by its regimes, its r0 and the cycles that both devices found.
    """
    if "regime" in first:
        same = (first["regime"] == second["regime"]).values
        cycles = same & (first["period"].values > 0) & (first["period"] == second["period"]).values
        own, other = (np.sort(each["S"].values[cycles]) for each in (first, second))
        gaps = np.abs(own / other - 1).max(axis=-1)
        return (
            f"{(~same).sum()} of {same.size} regimes and {(gaps > 1e-5).sum()} of {gaps.size} cycles differ; "
            f"the median cycle by {np.median(gaps):.0e}, and r0 by {float(abs(first.r0 / second.r0 - 1).max()):.0e}"
        )
    gaps = {}
    for name, values in first.data_vars.items():
        if values.dtype.kind == "f" and (finite := np.isfinite(values.values)).any() and name != "optimality":
            own, other = values.values[finite], second[name].values[finite]
            gaps[name] = np.nan_to_num(np.abs(own - other).max() / (np.abs(own).max() or 1), nan=np.inf)
    return "; ".join(f"{name} {gaps[name]:.0e}" for name in sorted(gaps, key=gaps.get)[:-4:-1])


def row(job: str, runs: int) -> str:
    verb, scenario, *changes = JOBS[job]
    flags, cells, results = [part for change in changes for part in ("--set", change)], [], []
    with tempfile.TemporaryDirectory() as folder:
        caches = {"JAXSEIR_CACHE": f"{folder}/jaxseir", "WARP_CACHE_PATH": f"{folder}/warp"}
        for device in ("cpu", "gpu"):
            out = Path(folder, device)
            command = ["-m", "jaxseir", verb, CONFIGS / f"{scenario}.toml", "--out", out, "--overwrite", *flags]
            try:
                seconds = [whole_process([*command, "--device", device], **caches)[0] for _ in range(runs)]
            except SystemExit as failure:
                return f"| {job} | {failure}"
            cells.append(", ".join(f"{each:.1f}" for each in seconds))
            results.append(xr.load_dataset(out / "result.nc"))
    return f"| {verb} {' '.join([scenario, *changes])} | {' | '.join(cells)} | {differences(*results)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--together", type=int, default=1)
    asked = parser.parse_args()
    print("| job | seconds on the CPU | seconds on the GPU | largest differences |\n|---|---|---|---|")
    with ThreadPoolExecutor(asked.together) as pool:
        for job in asked.jobs:
            pending = pool.submit(row, job, 2 if asked.together == 1 else 1)
            pending.add_done_callback(lambda done: print(done.exception() or done.result(), flush=True))
