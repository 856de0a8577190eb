"""Each command on a GPU beside the CPU: python benchmarks/on_a_gpu.py [--together N] [JOB...]

Every job is a whole process, run twice on each device: the first time it compiles. The two devices' results are then
compared, number by number. With --together, so many jobs run at once and only once, which tests the numbers alone.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from process import CONFIGS, whole_process

JOBS = {
    "main": ("sweep", "measles_step"),
    "main_xla": ("sweep", "measles_step", "sweep.backend=xla"),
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
    "compare": ("compare", "programme"),
}


def differences(first: xr.Dataset, second: xr.Dataset) -> str:
    """The largest difference in any variable, against that variable's size. Chaos magnifies rounding, so is left out."""
    notes = []
    if "regime" in first:
        same = first["regime"] == second["regime"]
        notes.append(f"{int((~same).sum())} of {same.size} regimes differ")
        regular = same & (first["period"] > 0) & (first["period"] == second["period"])
        first, second = first.where(regular), second.where(regular)
    gaps = {}
    for name, values in first.data_vars.items():
        if values.dtype.kind == "f" and np.isfinite(values).any():
            if values.shape != second[name].shape:
                return f"the shapes of {name} differ"
            finite = np.isfinite(values.values)
            own, other = values.values[finite], second[name].values[finite]
            gaps[name] = np.nan_to_num(np.abs(own - other).max() / (np.abs(own).max() or 1), nan=np.inf)
    return "; ".join([*notes, *(f"{name} {gaps[name]:.0e}" for name in sorted(gaps, key=gaps.get)[:-4:-1])])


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
