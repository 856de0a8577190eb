"""Time a country of many places: python benchmarks/places.py {sizes,share,chance} [--laser PYTHON]

`sizes` takes 77 to 7,740 places of 16 ages, each linked to its ten nearest, and then 774 that are all linked. `share`
shares out doses among 774 places of `seir`. `chance` makes stochastic runs of those, beside the compartmental model of
laser-measles if PYTHON has it. All but `chance` are whole processes that compile afresh.

In `chance` both take daily steps, and laser-measles runs in two processes. It mixes only the infectious, and jaxseir
everyone. `sizes` spends some 15 s compiling. Its larger countries report less often, which bounds the memory.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from process import whole_process

import jaxseir as js
from jaxseir.xla import cores

MEASLES = {"birth_rate": 0.03, "latent_period": "8 days", "infectious_period": "5 days"}
RUNS, YEARS = 32, 10
#: The same places, rates and daily steps. It prints its seconds.
RIVAL = """
import json, sys, time, numpy as np, polars as pl
from laser.measles import create_component as part
from laser.measles.compartmental import CompartmentalModel, CompartmentalParams, components as c
from laser.measles.mixing.gravity import GravityMixing, GravityParams
file, years, *seeds = sys.argv[1:]
places = pl.read_csv(file).select(
    id="place", pop="population", lat="latitude", lon="longitude", mcv1="newborn_coverage")
def run(seed, days):
    model = CompartmentalModel(places, CompartmentalParams(num_ticks=days, seed=seed, start_time="2000-01",
        show_progress=False, verbose=False))
    mixer = GravityMixing(params=GravityParams(c=2.0, k=0.05))
    model.components = [
        part(c.VitalDynamicsProcess, c.VitalDynamicsParams(crude_birth_rate=30, crude_death_rate=30, mcv1_efficacy=1)),
        part(c.InfectionProcess, c.InfectionParams(beta=1100 / 365, exp_mu=8, inf_mu=5, seasonality=0.2, mixer=mixer)),
        c.FadeOutTracker,
    ]
    states, people = model.patches.states, places["pop"].to_numpy()
    states.S[:], states.I[:] = people // 15, 10
    states.R[:] = people - states.S - states.I
    model.run()
run(0, 2)
began = time.perf_counter()
for seed in seeds:
    run(int(seed), 365 * int(years))
print(time.perf_counter() - began)
"""


def country(folder: Path, count: int, *, ages: bool, nearest: int | None = None, **sections: object) -> Path:
    """Write a scenario of invented places, whose people add up to about 200 million."""
    random = np.random.default_rng(0)
    people = np.round(random.lognormal(0, 0.7, count) * 1.6e8 / count).astype(int)
    places = pd.DataFrame({"place": [f"P{i}" for i in range(count)], "population": people})
    places[["latitude", "longitude", "newborn_coverage"]] = random.uniform([4, 3, 0.3], [13, 14, 0.95], (count, 3))
    mixing = {"kind": "gravity", "away": 0.05, "distance_power": 2} | ({"nearest": nearest} if nearest else {})
    keys = {"model": "seir", "parameters": MEASLES | {"beta": 1100}, "places": {"file": "places.csv", "mixing": mixing}}
    if ages:
        age = np.arange(16)
        pyramid = 1e5 * np.append(1.15 ** -age[:-1], 1.15**-15 / 0.13)
        contacts = 0.6 + 3 * np.exp(-np.abs(age[:, None] - age) - 0.1 * np.minimum(age[:, None], age))
        by_age = {"population": pyramid, "ageing_rate": 0.2 * (age < 15), "contact_matrix": contacts}
        keys["parameters"] |= {name: value.tolist() for name, value in by_age.items()} | {"beta": 700}
        initial = {"S": (pyramid / 10).tolist(), "I": (pyramid / 1e4).tolist()}
        keys |= {"model": "age_seir", "groups": [f"{5 * i}" for i in age], "initial": initial}
    else:
        places["initial.S"], keys["initial"] = people // 15, {"I": 10}
    places.to_csv(folder / "places.csv", index=False)
    (folder / "country.toml").write_text(tomli_w.dumps(keys | sections))
    return folder / "country.toml"


def timed(verb: str, scenario: Path, *changes: str) -> tuple[str, dict]:
    flags = [part for change in changes for part in ("--set", change)]
    command = ["-m", "jaxseir", verb, scenario, "--out", scenario.parent / verb, "--overwrite", "--json", *flags]
    seconds, memory, printed = whole_process(command, JAXSEIR_CACHE=tempfile.mkdtemp(dir=scenario.parent))
    return f"{seconds:.0f} s, {memory:.1f} GB", json.loads(printed)


def sizes(folder: Path) -> None:
    print("| places | links of each | thresholds | ten years |\n|---|---|---|---|")
    for count, nearest in ((77, 10), (774, 10), (774, None), (7740, 10)):
        scenario = country(folder, count, ages=True, nearest=nearest)
        cells = timed("thresholds", scenario)[0], timed("simulate", scenario, "simulate.duration=10")[0]
        print(f"| {count:,} | {nearest or 'all'} | {' | '.join(cells)} |", flush=True)


def share(folder: Path) -> None:
    cost, summary = timed("design", country(folder, 774, ages=False, design={"limit": 0.95}))
    gains = ", ".join(f"{rule['gain']:.1%} below {name}" for name, rule in summary["allocation"].items() if rule)
    print(f"774 places: {cost}. The effort is {gains}.")


def chance(folder: Path, laser: str | None) -> None:
    seasons = MEASLES | {"beta": {"kind": "cosine", "mean": 1100, "amplitude": 0.2}}
    scenario = js.load(country(folder, 774, ages=False, parameters=seasons, chance={"step": "1 day"}))
    for words in ("the first time", "once compiled"):
        began = time.perf_counter()
        found = js.risk(scenario, runs=RUNS, duration=YEARS)
        print(f"jaxseir, {RUNS} runs of {YEARS} years, {words}: {time.perf_counter() - began:.1f} s", flush=True)
    print(f"A place loses the infection {float(found['fade_outs'].mean()):.1f} times in a run.")
    if laser:
        command = [laser, "-c", RIVAL, folder / "places.csv", str(YEARS)]
        shares = np.array_split(np.arange(RUNS).astype(str), cores())
        rivals = [subprocess.Popen([*command, *seeds], stdout=subprocess.PIPE, text=True) for seeds in shares]
        seconds = max(float(each.communicate()[0].split()[-1]) for each in rivals)
        print(f"laser-measles, a process on each core, without its start-up: {seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["sizes", "share", "chance"])
    parser.add_argument("--laser", help="an interpreter that has laser-measles")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        jobs = {"sizes": sizes, "share": share, "chance": lambda folder: chance(folder, asked.laser)}
        jobs[asked.job](Path(name))
