"""How often do the 95% intervals of `fit` cover the truth?

Counts are simulated again and again from known values, and each series is fitted from the poor guess in
configs/measles_fit.toml. The model is then exactly right, which is the best case: on real data the residuals
are autocorrelated and the intervals are too narrow.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from simulated_counts import DISPERSION, REPORTING, SCENARIO, TRUTH, weekly_means, with_noise

import jaxseir as js


def fits(repeats: int, weeks: int) -> pd.DataFrame:
    """One row for each simulated series and quantity."""
    scenario, means = js.load(SCENARIO), weekly_means(weeks)
    r0 = float(js.thresholds(scenario.set(TRUTH)).r0)
    # Vaccinating newborns scales the susceptibles, and so r0, by 1 - coverage.
    truth = TRUTH | {"reporting": REPORTING, "dispersion": DISPERSION, "r0": r0, "critical_coverage": 1 - 1 / r0}
    rows = []
    for seed in range(repeats):
        found = js.fit(scenario, with_noise(means, seed), holdout=0, starts=24, draws=20, seed=seed).summary()
        for name, value in truth.items():
            free = name in found["estimates"]
            low, high = found["intervals"][name] if free else found[f"{name}_interval"]
            rows.append((seed, name, value, found["estimates"][name] if free else found[name], low, high))
    table = pd.DataFrame(rows, columns=["series", "quantity", "truth", "estimate", "low", "high"])
    return table.assign(covered=table["truth"].between(table["low"], table["high"]))


def draw(coverage: pd.Series, repeats: int) -> Figure:
    figure = Figure(figsize=(6, 3.2), dpi=200, layout="constrained")
    axes = figure.subplots()
    chance = np.array(stats.binom.interval(0.95, repeats, 0.95)) / repeats
    axes.axvspan(*chance, color="0.9", label=f"chance range of {repeats} series")
    axes.axvline(0.95, color="0.4", linestyle=":", label="nominal")
    axes.plot(coverage, coverage.index, "o")
    axes.set_xlabel("share of 95% intervals that cover the truth")
    axes.invert_yaxis()
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/interval_coverage"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="4 series instead of 200")
    arguments = parser.parse_args()
    repeats = 4 if arguments.quick else 200
    table = fits(repeats, weeks=208)
    coverage = table.groupby("quantity", sort=False)["covered"].mean()
    arguments.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.out / "interval_coverage.csv", index=False)
    draw(coverage, repeats).savefig(arguments.out / "interval_coverage.png")
    print(f"Coverage of 95% intervals over {repeats} simulated series of four years:")
    for name, share in coverage.items():
        print(f"  {name:18} {share:.1%}")


if __name__ == "__main__":
    main()
