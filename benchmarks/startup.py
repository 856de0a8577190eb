"""Time each command as a whole process, on its first run and again with another value.

    python benchmarks/startup.py [measles_london_weekly.csv]

Times are in multiples of a yardstick, which is importing the libraries that any command needs. The yardstick is timed
before and after each command, so that a machine whose speed drifts gives the same ratios. With the file, the fit to
London's measles is timed too.
"""

import sys
import tempfile
from pathlib import Path

from fit import scenario
from process import CONFIGS, whole_process

YARDSTICK = ["-c", "import jax, xarray, h5netcdf, matplotlib.figure"]
JOBS = {
    "simulate": CONFIGS / "measles_step.toml",
    "thresholds": CONFIGS / "measles_step.toml",
    "orbits": CONFIGS / "cascade_orbits.toml",
    "design": CONFIGS / "measles_design.toml",
    "sweep": CONFIGS / "measles_step.toml",
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        jobs = dict(JOBS)
        for data in sys.argv[1:]:
            jobs["fit"] = Path(folder, "london.toml")
            jobs["fit"].write_text(scenario(Path(data)), encoding="utf-8")
        before = whole_process(YARDSTICK)[0]
        for command, file in jobs.items():
            arguments = ["-m", "jaxseir", command, file, "--out", f"{folder}/out", "--overwrite"]
            first, again = (
                whole_process([*arguments, *change], JAXSEIR_CACHE=f"{folder}/{command}")[0]
                for change in ([], ["--set", "birth_rate=0.0199"])
            )
            after = whole_process(YARDSTICK)[0]
            unit, before = (before + after) / 2, after
            print(f"{command:11} first {first / unit:4.1f}, again {again / unit:4.1f}  ({first:.1f} s, {again:.1f} s)")


if __name__ == "__main__":
    main()
