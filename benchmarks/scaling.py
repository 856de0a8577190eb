"""Whole-process time and memory as the main job grows: python benchmarks/scaling.py [--million]"""

import argparse
import tempfile

from process import sweep_process, whole_process

POINTS = "sweep.vary.vaccination_rate.amplitude.points"
JOBS = {
    "the main job": ("measles_step",),
    "ten times the points": ("measles_step", f"{POINTS}=40960"),
    "ten times the years": ("measles_step", "sweep.transient=4000", "sweep.samples=1000"),
    "a 256 x 256 map": ("measles_map",),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="also a million points: needs 10 GB of disk")
    jobs = JOBS | ({"a million points": ("measles_step", f"{POINTS}=1000000")} if parser.parse_args().million else {})
    print(f"jaxseir --help: {min(whole_process(['-m', 'jaxseir', '--help'])[0] for _ in range(5)):.2f} s")
    print("| job | seconds | GB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (scenario, *changes) in jobs.items():
            sweep_process(scenario, f"{folder}/out", f"{folder}/cache", f"{POINTS}=1")  # Fills the cache.
            seconds, memory, _ = sweep_process(scenario, f"{folder}/out", f"{folder}/cache", *changes)
            print(f"| {name} | {seconds:.1f} | {memory:.2f} |", flush=True)


if __name__ == "__main__":
    main()
