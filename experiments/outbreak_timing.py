"""When to vaccinate if elimination is out of reach: for the lowest r0, or for the lowest chance of an outbreak?

    python experiments/outbreak_timing.py

Carmona and Gandon (2020) found that the two differ. Here one budget is spent on each, in 24 steps of the year.
The disease is invented: its R0 is 2 on average, its season is strong, and immunity lasts for six months.
"""

import numpy as np

import jaxseir as js

BUDGET, STEPS = 0.5, 24


def main() -> None:
    beta = js.schedules.Cosine(mean=52, amplitude=0.8)
    parameters = {"population": 1e6, "beta": beta, "infectious_period": "2 weeks", "waning_rate": 2}
    scenario = js.Scenario(js.models.sir, parameters=parameters)
    times = (np.arange(STEPS) + 0.5) / STEPS
    print("| made lowest | middle of the campaign, in days after contact peaks | r0 | mean chance of an outbreak |")
    print("|---|---|---|---|")
    for constraint in ("r0", "outbreak_probability"):
        found = js.design(scenario, constraint=constraint, budget=BUDGET, steps=STEPS, max_rate=12, simple=False)
        middle = np.angle(found.values["vaccination_rate.values"] @ np.exp(2j * np.pi * times)) / (2 * np.pi) % 1
        chance = js.outbreak_probability(found.scenario, (np.arange(365) + 0.5) / 365).mean()
        print(f"| `{constraint}` | {365 * middle:.0f} | {found.r0:.4f} | {chance:.2%} |")


if __name__ == "__main__":
    main()
