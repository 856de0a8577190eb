"""The delay study: measles under pulses of vaccination, with and without a fixed latent delay.

We assume S, I = 60,000, 100, with the first pulse at mid-year, and the school terms of the strategy study. The flow
`treatment` among the extras is our reading of the study. A full run gives these critical fractions:

    years between pulses                    1      2      3      4      5
    sir, with or without school terms   0.291  0.508  0.678  0.814  0.926
    seir                                0.290  0.505  0.669  0.798  0.900
    delay_seir                          0.289  0.501  0.659  0.778  0.868
    seir, school terms                  0.286  0.498  0.662  0.790  0.892
    delay_seir, school terms            0.278  0.485  0.640  0.759  0.850
    seir with extras                    0.213  0.384  0.525  0.641  0.740

From the boundary at two years, a fraction 20% larger or an interval 25% shorter keeps I below 1e-70 in years 30 to 60,
in every model. A fraction 20% smaller or an interval 25% longer leaves 3,700 to 6,200 infections a year.

With a tenth vaccinated yearly, the delay puts peak I 63% below that of `sir`, and 1.4% above that of `seir`. Leaving
out unresolved runs, its cycle differs from that of `sir` at 29 of 60 fractions, and from that of `seir` at none.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import studies
from matplotlib.figure import Figure

import jaxseir as js

FRACTION, INTERVAL = "pulse.fraction", "pulse.period"
# The study's seir has all of these. Their values are assumed.
EXTRAS = {"death_rate": 0.015, "disease_death_rate": 0.2, "newborn_coverage": 0.2, "treated_fraction": 0.1}
TERMS = {"beta": {"kind": "term_time", "mean": 1800, "amplitude": 0.4, "holidays": [["1/3", "2/3"]]}}
YEARS, LAST = 60, 30  # years simulated, and those at the end over which the long run is judged


def scenarios(quick: bool) -> dict[str, js.Scenario]:
    def load(model: str) -> js.Scenario:
        return js.load(studies.CONFIGS / "delay_pulse.toml", changes={"model": model})

    sir, seir, delay = map(load, ("sir", "seir", "delay_seir"))
    made = {"sir": sir, "delay_seir": delay}
    if not quick:
        made |= {"seir": seir, "seir with extras": seir.set(EXTRAS)}
        made |= {f"{name}, school terms": made[name].set(TERMS) for name in ("sir", "seir", "delay_seir")}
    return made


def follow(scenario: js.Scenario, fraction: float, interval: float) -> js.Trajectory:
    scenario = scenario.set({FRACTION: fraction, INTERVAL: interval})
    return js.simulate(scenario, duration=YEARS, every=1 / 52, tolerance=1e-6)


def boundary(models: dict[str, js.Scenario], intervals: list[int], out: Path) -> pd.DataFrame:
    """The critical fraction of each model at each interval."""
    table = pd.DataFrame(index=pd.Index(intervals, name="interval (years)"))
    for name, scenario in models.items():
        table[name] = [studies.critical(scenario.set({INTERVAL: T}), FRACTION, 0.999) for T in intervals]
    table.to_csv(out / "boundary.csv")
    figure = Figure(figsize=(9, 3.5), dpi=150, layout="constrained")
    left, right = figure.subplots(1, 2)
    table.plot(ax=left, marker="o", markersize=3, legend=False, ylabel="critical fraction: eradication lies above")
    (table.div(table["sir"], axis=0) * 100 - 100).plot(ax=right, marker="o", markersize=3, legend=False)
    right.set_ylabel("difference from sir (%)")
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(out / "boundary.png")
    return table


def eradication(claims: studies.Claims, name: str, scenario: js.Scenario, f: float, T: float, quick: bool) -> None:
    """Simulate on both sides of the boundary's point (f, T). Each new interval is compiled anew, so `quick` keeps T."""
    more, less = {"larger fraction": (1.2 * f, T)}, {"smaller fraction": (0.8 * f, T)}
    if not quick:
        more["shorter interval"], less["longer interval"] = (f, 0.75 * T), (f, 1.25 * T)
    for side, pulses in more.items():
        left = float(np.max(follow(scenario, *pulses)["log10_I"][-52 * LAST :]))
        claims.add(f"1a a {side} eradicates", name, "highest late log10 I", left, "< -6", left < -6)
    for side, pulses in less.items():
        cases = float(np.sum(follow(scenario, *pulses)["infection"][-52 * LAST :])) / LAST
        claims.add(f"1b with a {side} infection stays", name, "late infections a year", cases, "> 1", cases > 1)


def dynamics(claims: studies.Claims, models: dict[str, js.Scenario], out: Path, quick: bool) -> None:
    names = [name for name in ("sir", "seir", "delay_seir") if name in models]
    figure = Figure(figsize=(9, 3.5), dpi=150, layout="constrained")
    panels = figure.subplots(1, 1 if quick else 2, squeeze=False)[0]
    peaks, periods = {}, {}
    for name in names:
        scenario = models[name]
        run = follow(scenario, scenario.get(FRACTION), 1)
        peaks[name] = float(np.max(run["I"][-104:]))
        width = 3 if name == "seir" else 1  # or delay_seir would hide it
        panels[0].plot(YEARS + np.arange(-520, 1) / 52, run["log10_I"][-521:], linewidth=width, label=name)
        if not quick:
            swept = js.sweep(scenario, {FRACTION: np.linspace(0.005, 0.3, 60)}, transient=400, samples=30)
            periods[name] = swept["period"].to_series().where(swept["regime"].to_series() != "unresolved")
            panels[1].plot(np.repeat(swept[FRACTION].values, 30), swept["S"].values.ravel() / 1000, ".", ms=2 * width)
            panels[1].set(xlabel="fraction of each yearly pulse", ylabel="S at New Year (thousands)")
    panels[0].set(xlabel="years, with a tenth vaccinated each year", ylabel="log10 I")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(out / "dynamics.png")
    for name in names[:-1]:
        change, case = peaks["delay_seir"] / peaks[name] - 1, f"against {name}"
        claims.add(
            "2a the delay changes the dynamics", case, "change in peak I", change, "beyond 1%", abs(change) > 0.01
        )
        if not quick:
            differ = int(((periods["delay_seir"] - periods[name]).abs() > 0).sum())
            claims.add("2b and the cycle's length", case, "fractions of 60 where it differs", differ, "> 0", differ > 0)


def main(argv: list[str] | None = None) -> None:
    arguments = studies.parser("delay_study", __doc__).parse_args(argv)
    claims, models = studies.Claims(arguments.out), scenarios(arguments.quick)
    T, intervals = (1, [1]) if arguments.quick else (2, [1, 2, 3, 4, 5])
    table = boundary(models, intervals, arguments.out)
    for name, scenario in models.items():
        eradication(claims, name, scenario, table.loc[T, name], T, arguments.quick)
    dynamics(claims, models, arguments.out, arguments.quick)
    for name in table.columns.intersection(["sir", "seir", "sir, school terms", "seir, school terms"]):
        delayed = "delay_seir, school terms" if "terms" in name else "delay_seir"
        change = table.loc[T, delayed] / table.loc[T, name] - 1
        quantity = f"change in the critical fraction at interval {T}"
        claims.add("2c and the threshold", f"against {name}", quantity, change, "beyond 1e-5", abs(change) > 1e-5)
    claims.save()


if __name__ == "__main__":
    main()
