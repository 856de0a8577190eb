"""The waning study: both equilibria of `seivs` for four diseases, under each reading of the study's units.

The study has beta 6, beta_latent 5, births 0.015, waning 0.07, a vaccination rate of 0.001 and a newborn coverage of
0.1, from S, E, I = 990,000, 2,000, 6,000. We assume the presets' latent and infectious periods. A full run gives:

    R0                                  measles  chickenpox  mumps  rubella
    rates per year                         0.18        0.35   0.42     0.33
    rates per day                            58          98    113       94
    per year, with the presets' beta       17.6        27.6   24.3     21.9

To test the threshold, both transmission rates are also scaled to give R0 = 0.995 and 1.5. After six lifetimes, each of
the 20 runs is within 1e-5 people of its equilibrium.
"""

import numpy as np
import studies
from matplotlib.figure import Figure

import jaxseir as js

RATES = ("beta", "beta_latent", "birth_rate", "waning_rate", "vaccination_rate")


def readings(disease: str) -> dict[str, js.Scenario]:
    values = studies.preset(disease)
    beta = values.pop("beta")
    yearly = js.load(studies.CONFIGS / "waning_study.toml").set(values)
    return {
        "per year": yearly,
        "per day": yearly.set({path: 365 * yearly.get(path) for path in RATES}),
        "preset beta": yearly.set({"beta": beta}),
    }


def with_r0(scenario: js.Scenario, r0: float) -> js.Scenario:
    factor = r0 / float(js.thresholds(scenario).r0)
    return scenario.set({path: factor * scenario.get(path) for path in ("beta", "beta_latent")})


def main(argv: list[str] | None = None) -> None:
    arguments = studies.parser("waning_study", __doc__).parse_args(argv)
    claims = studies.Claims(arguments.out)
    figure = Figure(figsize=(10, 5), dpi=150, layout="constrained")
    for (top, bottom), disease in zip(
        figure.subplots(2, 4, sharex=True, sharey="row").T, studies.DISEASES, strict=True
    ):
        read = readings(disease)
        scaled = {f"R0 = {r0}": with_r0(read["per year"], r0) for r0 in (0.995, 1.5)}
        for name, scenario in (scaled | read).items():
            case, r0, points = f"{disease}, {name}", float(js.thresholds(scenario).r0), js.equilibria(scenario)
            if name in read:
                claims.add("2 the disease is endemic", case, "R0", r0, "> 1", r0 > 1)
            if arguments.quick and disease != "measles":
                continue
            # Six lifetimes, whichever the unit.
            times = np.geomspace(1e-4, 6 / float(scenario.get("birth_rate")), 2000)
            run = js.simulate(scenario, times=times, tolerance=1e-8)
            goal = (points.endemic if r0 > 1 else points.disease_free).state
            gap = float(np.max([abs(run[compartment][-1] - people) for compartment, people in goal.items()]))
            claim = "1b R0 > 1 leads to the endemic point" if r0 > 1 else "1a R0 < 1 leads to extinction"
            claims.add(claim, case, "people from the equilibrium", gap, "< 0.001", gap < 0.001)
            (line,) = top.loglog(times, run["S"], linewidth=1, label=name)
            bottom.semilogx(times, run["log10_I"], linewidth=1)
            top.plot(times[-1], goal["S"], "o", color=line.get_color(), markersize=4)
            if r0 > 1:
                bottom.plot(times[-1], np.log10(goal["I"]), "o", color=line.get_color(), markersize=4)
        top.set(title=disease, ylabel="S", ylim=(3e2, 2e6))
        bottom.set(xlabel="years", ylabel="log10 I", ylim=(-12, 6.5))
    for axes in figure.axes:
        axes.label_outer()
    legend = {"loc": "outside upper center", "ncols": 5, "frameon": False, "title": "dots mark the equilibria"}
    figure.legend(*figure.axes[0].get_legend_handles_labels(), **legend)
    figure.savefig(arguments.out / "equilibria.png")
    claims.save()


if __name__ == "__main__":
    main()
