"""The latent study: four diseases that are also passed on while latent, under periodic vaccination.

The model of Moneim (2021) is `seir` with constant contact, and a `beta_latent` that is half of `beta`. We assume the
start S, E, I = 60,000, 1,000, 1,000, and a yearly cosine of vaccination with an amplitude of 1. To test the bounds, its
mean is 10% above the one at which r0_sup is 1, or 10% below that for r0_inf. It is 0.2 where `beta_latent` is varied,
and 0.5 where it is added to newborn coverage. A full run gives:

                                                      measles  chickenpox       mumps     rubella
    r0_sup < 1: highest log10 I after 60 years           -186        -115         -86         -95
    r0_inf > 1: long-run mean I                            39         108         123         112
    mean I as beta_latent goes from 0 to beta       78 to 168  305 to 428  340 to 509  325 to 475
    critical newborn coverage, alone                    0.976       0.981       0.978       0.969
    the same with periodic vaccination                   0.37        0.50        0.42        0.20
    the mean rate that brings it under 0.6               0.31        0.39        0.34        0.24

With r0_sup below 1, S is within 1e-11 of the disease-free orbit after 120 years.

The search for cycles tries 90 mean rates up to the critical one, with 8 starts each. Only measles has cycles of more
than a year, and none under the cosine, where a two-year wobble near a mean of 0.5 lasts for centuries but dies away.
Vaccinating for four months gives two years at means of 0.39 to 0.58. One month gives two years at 0.35 to 0.62, and
three at 0.60 to 0.63. That cycle coexists with a shorter one, and 2 of its 10 runs are from the scenario's own start.
A cosine with a period of three years gives every disease cycles of three and six years, which are not counted.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import studies
from matplotlib.figure import Figure

import jaxseir as js

MEAN = "vaccination_rate.mean"
# Forms of the vaccination rate, each with a mean of 1. The search for orbits multiplies the first number.
FORMS = {
    "yearly cosine": {"kind": "cosine", "mean": 1, "amplitude": 1},
    "four months a year": {"kind": "window", "amplitude": 3, "start": 0, "end": 1 / 3},
    "one month a year": {"kind": "window", "amplitude": 12, "start": 0, "end": 1 / 12},
    "three-year cosine": {"kind": "cosine", "mean": 1, "amplitude": 1, "period": 3},
}
LAST = 60  # years over which the long run is judged: a whole number of cycles of up to six years


def scenario_of(disease: str) -> js.Scenario:
    values = studies.preset(disease)
    return js.load(studies.CONFIGS / "latent_study.toml").set(values | {"beta_latent": values["beta"] / 2})


def long_run_I(scenario: js.Scenario, run: js.Trajectory) -> float:
    """The exact time mean, from the number who recover."""
    return float(np.sum(run["recovery"][-12 * LAST :]) * scenario.get("infectious_period") / LAST)


def extinction(claims: studies.Claims, out: Path, quick: bool) -> None:
    diseases = studies.DISEASES[: 1 if quick else None]
    figure = Figure(figsize=(10, 4.5), dpi=150, layout="constrained")
    for (top, bottom), disease in zip(
        figure.subplots(2, len(diseases), sharex=True, squeeze=False).T, diseases, strict=True
    ):
        scenario = scenario_of(disease)
        dying = scenario.set({MEAN: 1.1 * studies.critical(scenario, MEAN, 5, "r0_sup")})
        living = scenario.set({MEAN: 0.9 * studies.critical(scenario, MEAN, 5, "r0_inf")})
        dies, lives, clean = map(js.simulate, (dying, living, dying.set({"initial.E": 0, "initial.I": 0})))
        gap = float(np.max(np.abs(dies["S"][-12:] / clean["S"][-12:] - 1)))
        claims.add("1a r0_sup < 1: S nears the disease-free orbit", disease, "relative gap", gap, "< 1e-6", gap < 1e-6)
        left = float(np.max(dies["log10_I"][-12 * LAST :]))
        claims.add("1b r0_sup < 1: I vanishes", disease, "highest late log10 I", left, "< -6", left < -6)
        mean = long_run_I(living, lives)
        claims.add("1c r0_inf > 1: infection persists", disease, "long-run mean I", mean, "> 1", mean > 1)
        for run, label in ((dies, "r0_sup < 1"), (lives, "r0_inf > 1")):
            top.plot(np.arange(241) / 12, run["S"][:241] / 1000, linewidth=1, label=label)
            bottom.plot(np.arange(241) / 12, run["log10_I"][:241], linewidth=1)
        top.set(title=disease, ylabel="S (thousands)")
        bottom.set(xlabel="years", ylabel="log10 I", ylim=(-20, 5))
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(out / "extinction.png")


def search(disease: str, form: str, points: int, starts: int) -> pd.DataFrame:
    """A row for each run that ends on a stable endemic cycle, at mean rates up to the critical one."""
    scenario = scenario_of(disease)
    means = studies.critical(scenario, MEAN, 5) * np.arange(1, points + 1) / (points + 1)
    field, unit = list(FORMS[form].items())[1]
    path = f"vaccination_rate.{field}"
    scenario = scenario.set({"vaccination_rate": FORMS[form]})
    swept = js.sweep(scenario, {path: unit * means}, starts=starts, transient=1000, samples=12)
    names = ["regime", "period", "forcing_period", "log10_trough", "S", "E", "I"]
    runs = swept[names].isel(sample=-1).to_dataframe().reset_index().query("regime == 'periodic'")
    years = (runs["period"] * runs["forcing_period"]).round().astype(int)
    return runs.assign(
        disease=disease, form=form, years=years, level=runs[path], mean_rate=runs[path] / unit, path=path
    )


def cycles(claims: studies.Claims, out: Path, quick: bool) -> None:
    if quick:
        runs = search("measles", "one month a year", points=30, starts=8)
    else:
        runs = pd.concat(search(disease, form, points=90, starts=8) for disease in studies.DISEASES for form in FORMS)
    runs.groupby(["disease", "form", "years"]).agg(
        lowest_mean_rate=("mean_rate", "min"),
        highest_mean_rate=("mean_rate", "max"),
        runs=("start", "size"),
        runs_from_own_start=("start", lambda start: (start == 0).sum()),
        highest_log10_trough=("log10_trough", "max"),
    ).to_csv(out / "orbits.csv")

    figure = Figure(figsize=(9, 3.2), dpi=150, layout="constrained")
    for years, axes in enumerate(figure.subplots(1, 3), 1):
        # A three-year orbit under three-year forcing is no news, so it does not count.
        found = runs[(runs.years == years) & (runs.forcing_period == 1)]
        case = ", ".join(found.disease.unique()) or "none found"
        claims.add(
            f"2 a stable {years}-year orbit exists", case, "runs that reach one", len(found), "> 0", len(found) > 0
        )
        if found.empty:
            continue
        found = found[found.disease == found.disease.iloc[0]]
        one = found.iloc[len(found) // 2]
        scenario = scenario_of(one.disease).set({"vaccination_rate": FORMS[one.form]})
        scenario = scenario.set({one.path: one.level} | {f"initial.{name}": one[name] for name in "SEI"})
        run = js.simulate(scenario, duration=3, every=1 / 240)
        axes.plot(run["S"] / 1000, run["log10_I"], "-o", linewidth=1, markevery=240, markersize=3)
        axes.set_title(f"{years}-year orbit of {one.disease}\n{one.form}, mean rate {one.mean_rate:.2f}", fontsize=9)
    figure.supxlabel("S (thousands); dots mark New Year")
    figure.supylabel("log10 I")
    figure.savefig(out / "orbits.png")


def latent_contact(claims: studies.Claims, out: Path, quick: bool) -> None:
    shares = np.linspace(0, 1, 2 if quick else 11)
    table = pd.DataFrame(index=pd.Index(shares, name="beta_latent / beta"))
    for disease in studies.DISEASES:
        # At this rate all four are endemic even with beta_latent = 0.
        scenario = scenario_of(disease).set({MEAN: 0.2})
        varied = [scenario.set({"beta_latent": share * scenario.get("beta")}) for share in shares]
        table[disease] = [long_run_I(one, js.simulate(one)) for one in varied]
        least = table[disease].diff().min(skipna=True)
        claims.add("3a long-run I rises with beta_latent", disease, "least rise in people", least, "> 0", least > 0)
    rise = table.iloc[-1] - table.iloc[0]
    for case, rises in (("in people", rise), ("in proportion", rise / table.iloc[0])):
        lead = rises[["chickenpox", "mumps"]].min() - rises[["measles", "rubella"]].max()
        claims.add("3b most for chickenpox and mumps", case, "their lead over the others", lead, "> 0", lead > 0)
        lead = rises.drop("measles").min() - rises["measles"]
        claims.add("3c least for measles", case, "the others' lead over measles", lead, "> 0", lead > 0)
    table.to_csv(out / "beta_latent.csv")
    figure = Figure(figsize=(5, 3.5), dpi=150, layout="constrained")
    table.plot(ax=figure.subplots(), marker="o", markersize=3, ylabel="long-run mean I (people)")
    figure.savefig(out / "beta_latent.png")


def coverage(claims: studies.Claims, out: Path) -> None:
    rows = {}
    for disease in studies.DISEASES:
        scenario = scenario_of(disease)
        row = rows[disease] = {
            "rate_for_60_percent": studies.critical(scenario.set({"newborn_coverage": 0.6}), MEAN, 5)
        }
        for name, one in (("alone", scenario.set({MEAN: 0})), ("with_rate", scenario)):
            row[name] = studies.critical(one, "newborn_coverage", 0.999)
            row[f"doses_{name}"] = float(js.thresholds(one.set({"newborn_coverage": row[name]})).doses_per_year)
        claims.near("4a newborn coverage alone must be 95%", disease, "critical coverage", row["alone"], 0.95, 0.02)
        needed = row["with_rate"]
        claims.add("4b periodic vaccination lowers it", disease, "critical coverage", needed, "< 0.6", needed < 0.6)
    pd.DataFrame(rows).T.to_csv(out / "coverage.csv", index_label="disease")


def main(argv: list[str] | None = None) -> None:
    arguments = studies.parser("latent_study", __doc__).parse_args(argv)
    claims = studies.Claims(arguments.out)
    extinction(claims, arguments.out, arguments.quick)
    cycles(claims, arguments.out, arguments.quick)
    latent_contact(claims, arguments.out, arguments.quick)
    coverage(claims, arguments.out)
    claims.save()


if __name__ == "__main__":
    main()
