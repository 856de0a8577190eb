"""The error that the age bands of the bundled programme leave, against finer ones.

    python experiments/band_error.py

Each row divides more of childhood into monthly cohorts, or makes the cohorts smaller. The last is the standard.

Against bands of single months up to 14 years, the errors in the three options are these. Doses are within 0.1%.

                                          groups  r0                  deaths
    cohorts_until = 0                         36  0.0%, +5.2%, +4.9%  -3.3%, +4.5%, -4.7%
    the default                               50  0.0%, +0.1%, +1.6%  -0.8%, -0.5%, +0.4%
    cohorts_until = 5                         77  0.0%, 0.0%, 0.0%    -0.1%, 0.0%, -0.1%
    the same, with cohorts_per_year = 24     137  0.0%, +0.4%, +0.2%  -0.1%, +4.6%, +6.6%

Narrow bands matter most when a campaign's range of ages is about as long as its interval.
"""

import warnings
from pathlib import Path

import jaxseir as js

SCENARIO = Path(__file__).parents[1] / "configs" / "programme.toml"
BANDS = {
    "yearly past the doses, `cohorts_until = 0`": {"cohorts_until": 0},
    "the default": {},
    "`cohorts_until = 5`": {"cohorts_until": 5},
    "the same, with `cohorts_per_year = 24`": {"cohorts_until": 5, "cohorts_per_year": 24},
    "`cohorts_until = 14`": {"cohorts_until": 14},
}


def main() -> None:
    warnings.simplefilter("ignore", js.InputWarning)  # The widest bands draw the warning that this measures.
    results = {}
    for name, changes in BANDS.items():
        scenario = js.load(SCENARIO, changes=changes)
        results[name] = len(scenario.groups), js.compare(scenario).sum("year")
    finest = list(results.values())[-1][1]
    print("| bands | groups | r0 | deaths | doses given |\n|---|---|---|---|---|")
    for name, (groups, result) in results.items():
        if result is finest:
            continue
        errors = (
            ", ".join(f"{error:+.1%}" for error in (result[key] / finest[key] - 1).values)
            for key in ("r0", "deaths", "doses_given")
        )
        print(f"| {name} | {groups} | {' | '.join(errors)} |")


if __name__ == "__main__":
    main()
