"""The error that the age bands of the bundled programme leave, against finer ones.

    python experiments/band_error.py

Each row divides more of childhood into monthly cohorts, or makes the cohorts smaller. The last is the standard.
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
