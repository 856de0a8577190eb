"""Go from Nigeria's files to a recommendation: fit, compare, design and report, each as a user's command.

    python experiments/nigeria.py FOLDER --out nigeria

The folder holds a scenario `fit.toml` with the files that it names: the pyramid (UN World Population Prospects), the
contacts (Prem et al. 2021), the coverage (WHO and UNICEF) and the monthly cases (WHO). None of them is bundled, and
without the folder nothing is done. Prices, the worth of a death averted and the stated ranges are assumed.

The coverage of past campaigns is assumed too. It takes four minutes on two cores, of which the fit takes under two.

The fit to the 163 monthly counts is poor: its yearly totals have a correlation of 0.56 with the reported ones. Even
that takes some 6,600 infectious visitors, who stand for the places that campaigns miss, and 1.9% of cases reported.
With few visitors, one well-mixed country all but loses the infection after each campaign, and the fit is far worse. R0
is 11, but anything from 8 to 21 will do. The share of cases that are fatal matters most to the choice: below 0.45 times
what is assumed, no campaign is worth its price.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray

#: One well-mixed country falls to a handful of cases after each campaign, where the real one keeps thousands in the
#: places that were missed. Infectious visitors stand for those, so their number is fitted too.
FREE = """{ R0 = [8, 25], "beta.amplitude" = [0, 0.5], "beta.peak" = ["9 months", "16 months"], imports = [10, 30000],
reporting = [0.001, 0.2] }"""
UNDER_FIVE = 'ages = ["9 months", 5], coverage = 0.85, efficacy = 0.93'
QUESTIONS = f"""
[compare]
start = 2025-01-01
duration = 10
discount_rate = 0.03
willingness_to_pay = 1500
samples = 128

[compare.options."No more campaigns"]

[compare.options."Under-fives every 3 years"]
campaign = [{{ first = 2025-10-15, every = 3, {UNDER_FIVE} }}]

[compare.options."Under-fives every 2 years"]
campaign = [{{ first = 2025-10-15, every = 2, {UNDER_FIVE} }}]

[compare.options."Under-fives every year"]
campaign = [{{ first = 2025-10-15, every = 1, {UNDER_FIVE} }}]

[compare.ranges]
"fatality.factor" = [0.3, 1.5]
"campaign.coverage" = [0.6, 0.9]
"campaign.efficacy" = [0.85, 0.95]
"campaign.correlation" = [0, 0.8]
"costs.campaign_dose" = [1, 3]

[design]
start = 2025-01-01
objective = "cost"
limit = 0.95

[design.campaign]
until_age = [3, 5, 10]
every = [1, 2, 3]
coverage = [0.5, 0.9]
efficacy = 0.93
"""


def command(*words: str | Path) -> None:
    began = time.perf_counter()
    if status := subprocess.call([sys.executable, "-m", "jaxseir", *map(str, words), "--overwrite"]):
        sys.exit(status)
    print(f"\n{words[0]} took {time.perf_counter() - began:.0f} s.\n", flush=True)


def describe_fit(folder: Path) -> str:
    """Say how near the fitted curve is to the reported cases, beside what the calendar month alone tells of them."""
    with xarray.open_dataset(folder / "result.nc") as result:
        known = result[["count", "fitted", "start"]].to_dataframe().dropna()
    logs, months = np.log1p(known[["count", "fitted"]]), (known["start"] * 12 + 0.5) // 1 % 12
    usual, years = logs["count"].groupby(months).transform("mean"), known.groupby(known["start"] // 1).sum()
    model, calendar = (np.exp(np.median(np.abs(logs["count"] - guess))) for guess in (logs["fitted"], usual))
    reporting = json.loads((folder / "summary.json").read_text())["estimates"]["reporting"]
    return (
        f"In a typical month the fitted curve is out by a factor of {model:.1f}, and that month's average over the "
        f"years by {calendar:.1f}. So the model describes the reports {'better' if model < calendar else 'no better'} "
        f"than the calendar does. The correlation of its yearly totals with the reported ones is "
        f"{years['count'].corr(years['fitted']):.2f}. It takes {reporting:.1%} of cases to be reported, in every year."
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("data/nigeria"), help="the folder of the files")
    parser.add_argument("--out", type=Path, default=Path("nigeria"), help="the folder to write to")
    asked, began = parser.parse_args(argv), time.perf_counter()
    if not (asked.folder / "fit.toml").is_file():
        print(f"Skipped: {asked.folder} holds no fit.toml. Give the folder of Nigeria's files.")
        return
    fitted, options, plan = (asked.out / name for name in ("fit", "compare", "design"))
    free = "fit.free=" + " ".join(FREE.split())
    command("fit", asked.folder / "fit.toml", "--set", free, "--set", "fit.draws=128", "--out", fitted)
    (scenario := fitted / "questions.toml").write_text((fitted / "scenario.toml").read_text() + QUESTIONS)
    command("compare", scenario, "--draws", fitted / "result.nc", "--out", options)
    command("design", scenario, "--out", plan)
    command("report", options, plan, fitted, "--title", "Measles in Nigeria", "--out", asked.out / "report.html")
    print(describe_fit(fitted), f"It all took {time.perf_counter() - began:.0f} s.", sep="\n")
    print(f"To share campaigns out among the states, run nigeria_states.py {asked.folder} --fit {fitted}")


if __name__ == "__main__":
    main()
