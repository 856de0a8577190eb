"""Time each command as a whole process, on its first run and again with another value.

    python benchmarks/startup.py [measles_london_weekly.csv] [--large] [--programme]

Times are in multiples of a yardstick, which is importing the libraries that any command needs. The yardstick is timed
before and after each command, so that a machine whose speed drifts gives the same ratios. With the file, the fit to
London's measles is timed too. `--large` times models of many groups or stages instead, and
`--programme` the bundled programme.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import jobs
from fit import scenario
from process import CONFIGS, whole_process

import jaxseir as js

YARDSTICK = ["-c", "import jax, xarray, h5netcdf, matplotlib.figure"]
SMALL = [
    ("simulate", CONFIGS / "measles_step.toml"),
    ("thresholds", CONFIGS / "measles_step.toml"),
    ("orbits", CONFIGS / "cascade_orbits.toml"),
    ("design", CONFIGS / "measles_design.toml"),
    ("sweep", CONFIGS / "measles_step.toml"),
]


def large(folder: Path) -> list[tuple[str, Path]]:
    (folder / "stages.py").write_text(jobs.STAGES)
    (folder / "stages.toml").write_text(jobs.STAGES_SCENARIO)
    for groups in (16, 80, 160):
        js.save(jobs.ages(groups), folder / f"ages_{groups}.toml")
    names = {"thresholds": ["stages", "ages_16", "ages_80", "ages_160"], "sweep": ["ages_16"], "design": ["ages_16"]}
    return [(command, folder / f"{name}.toml") for command, each in names.items() for name in each]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--programme", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timed = large(folder) if options.large else list(SMALL)
        if options.programme:
            timed = [(command, CONFIGS / "programme.toml") for command in ("compare", "thresholds", "design")]
        if options.data:
            (folder / "london.toml").write_text(scenario(options.data), encoding="utf-8")
            timed.append(("fit", folder / "london.toml"))
        print("| command | first run | run again | seconds | GB |\n|---|---|---|---|---|")
        before = whole_process(YARDSTICK)[0]
        for number, (command, file) in enumerate(timed):
            arguments, seconds, ratios = (
                ["-m", "jaxseir", command, file, "--out", folder / "out", "--overwrite"],
                [],
                [],
            )
            for run in range(2 if options.large or options.programme else 4):
                value = "R0=14.1" if options.programme else f"birth_rate={0.02 - run * 1e-5}"
                change = ["--set", value] if run else []
                took, memory, _ = whole_process([*arguments, *change], JAXSEIR_CACHE=str(folder / f"cache_{number}"))
                after = whole_process(YARDSTICK)[0]
                seconds, ratios, before = [*seconds, took], [*ratios, 2 * took / (before + after)], after
            figures = f"{ratios[0]:.1f} | {median(ratios[1:]):.1f} | {seconds[0]:.1f}, {median(seconds[1:]):.1f}"
            print(f"| `{command}`, `{file.stem}` | {figures} | {memory:.2f} |", flush=True)


if __name__ == "__main__":
    main()
