"""How often do the 95% intervals of `fit` cover the truth?

Counts are simulated again and again from known values, and each series is fitted by the deterministic model, from the
poor guess in configs/measles_fit.toml. Some epidemics are that model's own. The others run by chance, with more and
more noise on transmission, as real ones do. One in which infection dies out is left out.

Of 100 series of each kind, these shares of the intervals hold the truth, and the last column's are widened:

                   series  beta.mean  beta.amplitude  initial.S  initial.I  reporting  widened
    deterministic     100        93%             93%        95%        94%        89%       0%
    stochastic        100        75%             92%        79%        75%        95%      67%
    noise of 0.01      99        91%             99%        92%        87%        99%      95%
    noise of 0.03      85        86%             99%        89%        94%       100%     100%
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from simulated_counts import DISPERSION, REPORTING, SCENARIO, TRUTH, by_chance, weekly_means, with_noise

import jaxseir as js

#: Each kind of epidemic, and the intensity of its noise.
KINDS = {"deterministic": None, "chance alone": 0.0, "noise 0.01": 0.01, "noise 0.03": 0.03}


def fits(kind: str, repeats: int, weeks: int, first_seed: int) -> pd.DataFrame:
    """One row for each simulated series and quantity."""
    scenario, means, noise = js.load(SCENARIO), weekly_means(weeks), KINDS[kind]
    epidemics = [means["cases"]] * repeats if noise is None else by_chance(weeks, repeats, noise, first_seed)
    r0 = float(js.thresholds(scenario.set(TRUTH)).r0)
    # Vaccinating newborns scales the susceptibles, and so r0, by 1 - coverage.
    truth = TRUTH | {"reporting": REPORTING, "dispersion": DISPERSION, "r0": r0, "critical_coverage": 1 - 1 / r0}
    rows = []
    for seed, epidemic in enumerate(epidemics, first_seed):
        if not np.any(epidemic[-10:]):
            continue
        counts = with_noise(means.assign(cases=epidemic), seed)
        found = js.fit(scenario, counts, holdout=0, starts=24, draws=20, seed=seed).summary()
        for name, value in truth.items():
            low, high = found["intervals"].get(name) or found[f"{name}_interval"] or (np.nan, np.nan)
            narrow = found.get("independent_intervals", found["intervals"]).get(name, (np.nan, np.nan))
            unwidened = float(narrow[0] <= value <= narrow[1]) if name in found["intervals"] else np.nan
            rows.append((kind, seed, name, value, low, high, low <= value <= high, unwidened, found["widened_by"]))
    columns = ["epidemic", "series", "quantity", "truth", "low", "high", "covered", "covered_unwidened", "widened_by"]
    return pd.DataFrame(rows, columns=columns)


def draw(coverage: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 3.4), dpi=200, layout="constrained")
    axes = figure.subplots()
    axes.axvline(0.95, color="0.4", linestyle=":")
    for number, (kind, marker) in enumerate(zip(coverage, "os^d", strict=False)):
        axes.plot(coverage[kind], np.arange(len(coverage)) + 0.15 * (number - 1.5), marker, markersize=4, label=kind)
    axes.set(
        xlabel="share of 95% intervals that cover the truth", yticks=range(len(coverage)), yticklabels=coverage.index
    )
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/interval_coverage"), help="folder for the results")
    parser.add_argument("--series", type=int, default=100, help="the series of each kind")
    parser.add_argument("--seed", type=int, default=1000, help="that of the first series")
    parser.add_argument("--quick", action="store_true", help="two series of each kind")
    asked = parser.parse_args()
    table = pd.concat(fits(kind, 2 if asked.quick else asked.series, 208, asked.seed) for kind in KINDS)
    asked.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(asked.out / "interval_coverage.csv", index=False)
    for column in ("covered_unwidened", "covered"):
        coverage = table.pivot_table(column, "quantity", "epidemic", sort=False).astype(float)
        print(f"\n{column.replace('_', ', ')}:\n{coverage.to_string(float_format='{:.0%}'.format)}")
    draw(coverage).savefig(asked.out / "interval_coverage.png")
    each = table.drop_duplicates(["epidemic", "series"]).groupby("epidemic", sort=False)["widened_by"]
    print("\n", each.agg(series="size", share_widened=lambda by: np.mean(by > 1), median_widening="median"))


if __name__ == "__main__":
    main()
