"""One outbreak cannot tell r0. Can it, once a single survey says how many people were immune?

    python experiments/survey_resolves_ridge.py

Half a year of weekly measles cases is simulated, with one survey of 1,000 people in its first week. The same values are
then fitted to the cases alone, and to both.
"""

import numpy as np
import pandas as pd

import jaxseir as js

WEEKS, TESTED, REPORTING, DISPERSION = 26, 1000, 0.3, 12
FREE = {"beta": [100, 5000], "initial.S": [10_000, 400_000], "initial.I": [1, 500], "reporting": [0.05, 1]}
SHOWN = ("r0", "critical_coverage", "effective_reproduction_number")


def main() -> None:
    parameters = {"population": 500_000, "birth_rate": 0.02, "latent_period": "8 days", "infectious_period": "5 days"}
    truth = js.Scenario(js.models.seir, parameters=parameters | {"beta": 900}, initial={"S": 56_000, "E": 10, "I": 10})
    run, random = js.simulate(truth, times=np.arange(1, WEEKS + 1) * 7 / 365), np.random.default_rng(0)
    counts = random.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + REPORTING * np.asarray(run["onset"])))
    cases = pd.DataFrame({"day": 7 * np.arange(WEEKS), "cases": counts})
    immune = pd.DataFrame({"day": [7], "immune": random.binomial(TESTED, run["R"][0] / 500_000), "tested": TESTED})
    clock = {"time": "day", "time_unit": "days"}
    survey = {"data": immune, "column": "immune", "tested": "tested", "observe": "R", **clock}

    print(f"The true r0 is {float(js.thresholds(truth).r0):.3g}. These are 95% intervals.\n")
    print("| fitted to |", " | ".join(f"`{name}`" for name in SHOWN), "| not identified |\n" + "|---" * 5 + "|")
    for name, series in {"the cases alone": {}, "the cases and the survey": {"survey": survey}}.items():
        options = {"observe": "onset", "date_marks": "start", "series": series, "profile": True, **clock}
        found = js.fit(truth, cases, free=FREE, **options).summary()
        spans = (" to ".join(f"{end:.3g}" for end in found[f"{key}_interval"]) for key in SHOWN)
        print(f"| {name} |", " | ".join(spans), "|", ", ".join(f"`{path}`" for path in found["unidentified"]), "|")


if __name__ == "__main__":
    main()
