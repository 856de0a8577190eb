"""The strategy study: newborn coverage, a yearly step of vaccination, or both, under school terms.

The model is `seir`, with one holiday in the middle third of the year. In the constant strategy p1 is the newborn
coverage. In the step it is the vaccination rate in the first two thirds of the year. The mixed strategy is the step
with half of all newborns vaccinated too.

We assume a contact amplitude of 0.4, which gives the measles diagrams that Moneim (2013) describes, and the start
S, E, I = 60,000, 1,000, 1,000. The amplitude moves the critical coverages by less than 0.002. A full run gives:

                                               measles  chickenpox  rubella
    critical p1, constant                        0.943       0.964    0.954
    critical p1, step                            0.503       0.807    0.630
    the step's p1 at r0_mean = 1                 0.513       0.827    0.647
    critical p1, mixed over step                 0.469       0.479    0.475
    S at p1 = 1, mixed over step                 0.500       0.500    0.500
    mixed: points of 601 with a chaotic start        4           3        4
    doses a year at the critical p1, constant   18,869      19,277   19,086
    the same, step                              18,873      19,281   19,089
    the same, mixed                             18,871      19,279   19,088

In all nine diagrams, every point with r0_mean below 1 is extinct. They are drawn from that one start, after 2,000
years. The count of chaos tries 32 starts at each point, and keeps what is still chaotic after 20,000 years, all of
which is at p1 of 0.1 or less. Rounding decides where a chaotic transient ends, so that count varies a little between
machines. Many runs fall below one infected person, where a real population would lose the infection: about half of
the endemic points of measles under the constant strategy do. `--quick` may miss chaos, or take a transient for it.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import studies
import xarray as xr
from matplotlib.figure import Figure

import jaxseir as js

DISEASES = ("measles", "chickenpox", "rubella")
COVERAGE, RATE = "newborn_coverage", "vaccination_rate.amplitude"
# The PATH that p1 sets, and the value of the other one.
STRATEGIES = {"constant": (COVERAGE, {RATE: 0}), "step": (RATE, {COVERAGE: 0}), "mixed": (RATE, {COVERAGE: 0.5})}
COLOURS = {"extinct": "0.55", "periodic": "#0072B2", "chaotic": "#D55E00", "unresolved": "#E69F00"}


def scenario_of(disease: str, strategy: str) -> js.Scenario:
    values = studies.preset(disease)
    values["beta.mean"] = values.pop("beta")
    return js.load(studies.CONFIGS / "measles_step.toml").set(values | STRATEGIES[strategy][1])


def diagram(
    disease: str, strategy: str, p1: np.ndarray, transient: int, lanes: int | None, starts: int = 1
) -> xr.Dataset:
    path, fixed = STRATEGIES[strategy]
    # Varying both PATHs, in one order, lets all nine diagrams share a compilation.
    vary = {name: p1 if name == path else [fixed[name]] for name in (COVERAGE, RATE)}
    swept = js.sweep(scenario_of(disease, strategy), vary, transient=transient, samples=50, lanes=lanes, starts=starts)
    return swept.squeeze(list(fixed), drop=True).rename({path: "p1"})


def chaotic(disease: str, p1: np.ndarray, transient: int, lanes: int | None, starts: int) -> np.ndarray:
    """The values at which some start of the mixed strategy is chaotic."""
    if not len(p1):
        return p1
    regime = diagram(disease, "mixed", p1, transient, lanes, starts)["regime"].values
    return p1[(regime == "chaotic").reshape(len(p1), -1).any(1)]


def critical_values(disease: str, strategy: str) -> dict[str, float]:
    scenario, path = scenario_of(disease, strategy), STRATEGIES[strategy][0]
    high = 0.999 if path == COVERAGE else 3
    p1 = {measure: studies.critical(scenario, path, high, measure) for measure in ("r0", "r0_mean", "r0_sup")}
    return p1 | {"doses_per_year": float(js.thresholds(scenario.set({path: p1["r0"]})).doses_per_year)}


def draw(diagrams: dict[tuple[str, str], xr.Dataset], table: pd.DataFrame, out: Path) -> None:
    figure = Figure(figsize=(8, 6), dpi=130, layout="constrained")
    for axes, (case, swept) in zip(
        figure.subplots(3, 3, sharex=True, sharey="row").flat, diagrams.items(), strict=True
    ):
        for regime, colour in COLOURS.items():
            S = swept["S"].where(swept["regime"] == regime).transpose("p1", "sample")
            axes.plot(
                np.repeat(S["p1"].values, S.shape[1]), S.values.ravel() / 1000, ".", ms=0.8, c=colour, label=regime
            )
        axes.axvline(table.loc[case, "r0"], color="0.2", linestyle=":", linewidth=1, label="r0 = 1")
        axes.set_title(", ".join(case), fontsize=10)
    figure.supxlabel("p1: newborn coverage (constant), or vaccination rate per year (step, mixed)", fontsize=10)
    figure.supylabel("S at New Year (thousands)", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, markerscale=10, frameon=False)
    figure.savefig(out / "diagrams.png")

    figure = Figure(figsize=(8, 3), dpi=150, layout="constrained")
    labels = {"r0": "critical p1", "doses_per_year": "doses a year at the critical p1"}
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        table[column].unstack(sort=False).plot.bar(ax=axes, rot=0, xlabel="", ylabel=label, legend=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(out / "critical.png")


def main(argv: list[str] | None = None) -> None:
    arguments = studies.parser("strategy_study", __doc__).parse_args(argv)
    claims = studies.Claims(arguments.out)
    cases = list(itertools.product(DISEASES, STRATEGIES))
    index = pd.MultiIndex.from_tuples(cases, names=["disease", "strategy"])
    table = pd.DataFrame([critical_values(*case) for case in cases], index)
    points, transient, lanes, starts = (8, 200, 8, 1) if arguments.quick else (601, 2000, None, 32)
    p1 = np.linspace(0, 1, points)
    diagrams = {case: diagram(*case, p1, transient, lanes) for case in cases}
    for regime in (*COLOURS, "failed"):
        table[f"points_{regime}"] = [int((swept["regime"] == regime).sum()) for swept in diagrams.values()]
    endemic = [swept["log10_trough"].where(swept["regime"] != "extinct") for swept in diagrams.values()]
    table["endemic_points_below_one_person"] = [int((trough < 0).sum()) for trough in endemic]

    for disease in DISEASES:
        constant, step, mixed = (table.loc[disease, strategy] for strategy in STRATEGIES)
        claims.near("1 coverage must pass about 0.95", disease, "critical p1", constant.r0, 0.95, 0.02)
        claims.add("2 the step eliminates below 0.6", disease, "critical p1", step.r0, "< 0.6", step.r0 < 0.6)
        claims.near("3a mixed needs a third of the step's p1", disease, "ratio", mixed.r0 / step.r0, 1 / 3, 0.08)
        last = {strategy: float(diagrams[disease, strategy]["S"].sel(p1=1).mean()) for strategy in ("mixed", "step")}
        claims.near("3b mixed halves S at p1 = 1", disease, "ratio", last["mixed"] / last["step"], 0.5, 0.05)
        # Chaos coexists with cycles here, and rounding can decide which a start reaches, so there are many starts.
        # Chaotic transients can last for centuries, so each suspect is run for ten times as long.
        suspects = chaotic(disease, p1[p1 < mixed.r0], transient, lanes, starts)
        chaos = chaotic(disease, suspects, 10 * transient, lanes, starts)
        if len(suspects):
            print(f"Mixed {disease} looks chaotic at p1 = {suspects.round(4)}, and stays so at {chaos.round(4)}.")
        claims.add("3c mixed has no chaos", disease, f"chaotic points of {len(p1)}", len(chaos), "0", len(chaos) == 0)
        # Between the two critical values, r0_mean is above 1 and infection dies out all the same.
        gap = step.r0_mean - step.r0
        claims.add("4a r0_mean < 1 is necessary", disease, "step's p1 by r0_mean less by r0", gap, "< 1e-5", gap < 1e-5)
        below = [diagrams[disease, name].sel(p1=p1 > table.loc[(disease, name), "r0_mean"]) for name in STRATEGIES]
        alive = sum(int((swept["regime"] != "extinct").sum()) for swept in below)
        claims.add(
            "4b r0_mean < 1 is sufficient", disease, "points with r0_mean < 1 not extinct", alive, "0", alive == 0
        )

    table.rename(columns={name: f"p1_by_{name}" for name in ("r0", "r0_mean", "r0_sup")}).to_csv(
        arguments.out / "critical.csv"
    )
    draw(diagrams, table, arguments.out)
    claims.save()


if __name__ == "__main__":
    main()
