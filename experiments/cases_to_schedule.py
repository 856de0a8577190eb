"""From a case file to a vaccination schedule that allows for the fit's uncertainty, in four commands.

    python experiments/cases_to_schedule.py london.csv
    python experiments/cases_to_schedule.py town.csv --scenario town.toml

Without a case file it fits the bundled simulated counts. Each command is printed as it is run.

The default scenario is for London's weekly measles of 1950-63 (He, Ionides and King 2010, from the R package spatPomp).
It assumes 3.3 million people, a birth rate of 0.018, 8 days latent and 5 infectious. Those counts give:

                    estimate  95% interval
    beta.mean           1936  1529 to 2452
    beta.amplitude     0.259  0.073 to 0.445
    reporting          0.453  0.198 to 1

The log-likelihood is -4604.08, which 105 of 192 starts reach. The residuals' autocorrelation is 0.92, and the intervals
are widened 13 times. The schedule's mean rate is 0.640 a year. The draws do not cover errors in the assumed values.
"""

import shlex
from pathlib import Path

import studies

from jaxseir import cli


def main(argv: list[str] | None = None) -> None:
    parser = studies.parser("cases_to_schedule", __doc__)
    parser.add_argument("cases", nargs="?", type=Path, help="the case file")
    parser.add_argument("--scenario", type=Path, help="its model, [fit] and [design]; by default those of London")
    asked = parser.parse_args(argv)
    scenario = asked.scenario or studies.CONFIGS / ("cases_to_schedule.toml" if asked.cases else "measles_fit.toml")
    changes = [f"fit.data={asked.cases.resolve()}"] if asked.cases else []
    changes += ["fit.starts=24", "fit.draws=60", "design.steps=12", "design.simple=false"] * asked.quick
    fit, plan, check = (asked.out / name for name in ("fit", "plan", "check"))
    for command in (
        ["fit", scenario, "--out", fit, *(f"--set={change}" for change in changes)],
        ["design", fit / "scenario.toml", "--draws", fit / "result.nc", "--out", plan],
        ["thresholds", plan / "scenario.toml", "--draws", fit / "result.nc", "--out", check],
        ["report", fit, plan, check, "--out", asked.out / "report.html"],
    ):
        print("$ jaxseir", shlex.join(words := [*map(str, command), "--overwrite"]), flush=True)
        if status := cli.main(words):
            raise SystemExit(status)


if __name__ == "__main__":
    main()
