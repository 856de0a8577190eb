"""Share a budget for two measles campaigns among Nigeria's 37 states, so as to leave the fewest deaths.

    python experiments/nigeria_states.py FOLDER --out nigeria_states

The folder is that of `nigeria.py`, with two more files from the code of Thakkar et al. (2025): `states.csv`, of each
state's region, people and first-dose coverage in 2021, and `campaigns_by_state.csv`. Without them nothing is done.

Much is assumed. Every state has the country's pyramid, contacts and R0, and its coverage has always stood to the
country's as it did in 2021. People are away for 2% of their time, and ten times as often within their own region.

R0 is 15.9, unless `--fit` takes it and the seasons from the country's fit. The price of a dose is assumed too. The
campaigns are for under-fives, in October 2025 and 2027, and give no state a coverage below 10%. In the best plan Lagos,
Rivers and Abuja get only that floor.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

#: The values that `nigeria.py` fits to the country's cases, as they are taken without a fit.
UNFITTED = {"R0": 15.9, "beta.amplitude": 0.2, "beta.peak": 1 / 12}
_MOST_COVERAGE = 0.94

SCENARIO = """model = "programme"
start = 2025-01-01
ages = [0, 1, 2, 3, 4, 5, 10, 15, 20, 30, 45, 65]

[parameters]
R0 = {R0}
latent_period = "10 days"
infectious_period = "8 days"
beta = {{ kind = "cosine", amplitude = {amplitude}, peak = {peak} }}
imports = 20
population = {{ file = {pyramid}, hold = true, growth_rate = 0.025 }}
contact_matrix = {{ file = {contacts}, kind = "survey", reciprocal = true }}
fatality = {{ "0-4" = 0.021, "5+" = 0.0066 }}
maternal_period = "6 months"
unreached = 0.05
dose1_age = "9 months"
dose1_efficacy = 0.85
dose1_coverage = {{ kind = "table", file = "coverage.csv", by = "state", column = "MCV1" }}
dose2_age = "15 months"
dose2_efficacy = 0.95
dose2_coverage = {{ kind = "table", file = "coverage.csv", by = "state", column = "MCV2" }}

[places]
file = {states}
place = "state"
columns = {{ population = "total" }}
mixing = {{ file = "trips.csv", away = 0.02 }}

[initial]
from = "history"

[[campaign]]
name = "To be shared out"
dates = [2025-10-15, 2027-10-15]
ages = ["9 months", 5]
coverage = 0.5
efficacy = 0.93

[[campaign]]
file = {campaigns}
by = "state"
at_most = 0.85  # Most rounds report more doses than there were children.
efficacy = 0.93

[costs]
routine_dose = 0  # The budget is for campaigns alone.
campaign_dose = 1.4

[design]
minimise = "deaths"
horizon = 5
floor = 0.1
free = {{ "campaign[0].coverage[*]" = [0, 0.9] }}
subject_to = {{ cost = 10_000_000 }}
"""


def write_scenario(folder: Path, out: Path, values: dict[str, float]) -> Path:
    """Write the scenario of the states, with its tables of coverage and of trips."""
    out.mkdir(parents=True, exist_ok=True)
    states, country = (pd.read_csv(folder / name) for name in ("states.csv", "coverage.csv"))
    states["relative"] = states["mcv_est"] / np.average(states["mcv_est"], weights=states["u5"])
    coverage = states[["state", "relative"]].merge(country, how="cross")
    for dose in ("MCV1", "MCV2"):
        coverage[dose] = (coverage[dose] / 100 * coverage["relative"]).clip(upper=_MOST_COVERAGE).round(4)
    coverage[["state", "year", "MCV1", "MCV2"]].to_csv(out / "coverage.csv", index=False)
    pairs = states.merge(states, how="cross").query("state_x != state_y")
    weight = pairs["total_y"] * np.where(pairs["region_x"] == pairs["region_y"], 10, 1)
    trips = pd.DataFrame({"origin": pairs["state_x"], "destination": pairs["state_y"], "count": weight})
    trips.to_csv(out / "trips.csv", index=False)
    files = {name: f"{name}.csv" for name in ("pyramid", "contacts", "states")} | {
        "campaigns": "campaigns_by_state.csv"
    }
    fields = {key: json.dumps(str((folder / name).resolve())) for key, name in files.items()}
    fields |= {path.removeprefix("beta."): str(values[path]) for path in UNFITTED}
    (scenario := out / "states.toml").write_text(SCENARIO.format(**fields))
    return scenario


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("data/nigeria"), help="the folder of the files")
    parser.add_argument("--out", type=Path, default=Path("nigeria_states"), help="the folder to write to")
    parser.add_argument("--fit", type=Path, help="the folder of a fit of the country, whose R0 and seasons are taken")
    asked, began = parser.parse_args(argv), time.perf_counter()
    if not (asked.folder / "states.csv").is_file():
        print(f"Skipped: {asked.folder} holds no states.csv. Give the folder of Nigeria's files.")
        return
    values = json.loads((asked.fit / "summary.json").read_text())["estimates"] if asked.fit else UNFITTED
    plan = asked.out / "design"
    for words in (
        ["design", write_scenario(asked.folder, asked.out, values), "--out", plan],
        ["report", plan, "--title", "Campaigns in Nigeria's states", "--out", asked.out / "report.html"],
    ):
        if status := subprocess.call([sys.executable, "-m", "jaxseir", *map(str, words), "--overwrite"]):
            sys.exit(status)
    print(f"The states took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
