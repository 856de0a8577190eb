"""The log-likelihood of He, Ionides and King's (2010) measles model for one town, at that paper's estimates.

    python experiments/he2010.py --cases CASES.csv --demography YEARS.csv --parameters ESTIMATES.csv --town London

The case file has the columns date and cases, with each week dated by its last day. The second file has year, births
and population. The third has a row of estimates for each town. The model is written on jaxseir's public interface.

The manual's figures are from five filters of 10,000 particles.
"""

import argparse
import json
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr

import jaxseir as js

DAY = 1 / 365
#: The holidays between the paper's terms, in days of the year, and the share of the year that it takes as term.
HOLIDAYS, TERM = np.array([[356, 7], [100, 115], [199, 252], [300, 308]]), 0.7589
SCHOOL_ENTRY = 251


def flows(y: js.Values, p: js.Values) -> dict[str, js.Flow]:
    force = p.beta * (y.I + p.iota) ** p.alpha / p.census
    return {
        "entry": js.Flow(None, "S", p.births * p.entry),
        "infection": js.Flow("S", "E", force * y.S),
        "onset": js.Flow("E", "I", p.sigma * y.E),
        "recovery": js.Flow("I", None, p.gamma * y.I),
        # The force of infection is divided by the census, so the recovered need not be followed.
        **{f"death_{name}": js.Flow(name, None, p.mu * y[name]) for name in "SEI"},
    }


def rounded_normal(count: Array, mean: Array, p: js.Values) -> Array:
    """Return the log-likelihood of a report: a normal variable that is rounded, and is 0 below one half."""
    deviation = jnp.sqrt(mean * (1 - p.reporting + p.psi**2 * mean)) + 1e-18
    below = jnp.where(count > 0, ndtr((count - 0.5 - mean) / deviation), 0)
    return jnp.log(jnp.maximum(ndtr((count + 0.5 - mean) / deviation) - below, 0) + 1e-18)


MODEL = js.Model(
    flows,
    compartments="SEI",
    infected="EI",
    immune=None,
    parameters={
        **dict.fromkeys(("beta", "sigma", "gamma", "mu", "births"), js.Parameter("rate")),
        **dict.fromkeys(("alpha", "psi", "entry"), js.Parameter("number")),
        "census": js.Parameter("people"),
        "iota": js.Parameter("people", imports=True),
    },
    likelihoods={"rounded_normal": rounded_normal},
    name="he2010",
)


def scenario_of(cases: Path, years: pd.DataFrame, town: pd.Series) -> js.Scenario:
    """Return the model of one town, with the 14 years of its cases that the paper used."""
    fit = {"data": str(cases), "column": "cases", "date_marks": "end", "first": "1950-01-01", "last": "1963-12-31"}
    start = js.cases(cases, **{key: value for key, value in fit.items() if key != "data"}).start[0]
    fit |= {"observe": "recovery", "likelihood": "rounded_normal", "reporting": town.rho, "process": "stochastic"}

    beta = town.R0 * -np.expm1(-(town.gamma + town.mu) * DAY) / DAY
    in_term, in_holiday = beta * (1 + town.amplitude * (1 - TERM) / TERM), beta * (1 - town.amplitude)
    mean = in_term + (in_holiday - in_term) * np.sum(np.diff(HOLIDAYS) % 365) * DAY
    entry = (SCHOOL_ENTRY + np.array([-1, 0])) * DAY
    census, born = years.dropna(subset="population"), years.dropna(subset="births")
    population = np.interp(start, census.year, census.population)
    shares = town[["S_0", "E_0", "I_0", "R_0"]].to_numpy(float)
    people = np.round(population * shares / shares.sum())
    return js.Scenario(
        MODEL,
        parameters={
            **{name: town[name] for name in ("sigma", "gamma", "mu", "alpha", "iota", "psi")},
            "population": people[:3].sum(),
            "beta": js.schedules.TermTime(mean, 1 - in_holiday / mean, HOLIDAYS * DAY),
            "entry": js.schedules.Window(town.cohort / DAY, *entry, baseline=1 - town.cohort),
            "census": js.schedules.Table(census.year, census.population.to_numpy(), interpolation="linear"),
            "births": js.schedules.Table(born.year + 0.5 + town.delay, born.births.to_numpy(), interpolation="linear"),
        },
        initial=dict(zip("SEI", people, strict=False)),
        start=start,
        chance={"step": DAY, "noise": {"infection": town.sigmaSE}},
        settings={"fit": fit},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("cases", "demography", "parameters"):
        parser.add_argument(f"--{name}", type=Path, required=True)
    parser.add_argument("--town", required=True)
    parser.add_argument("--particles", type=int, default=10_000)
    parser.add_argument("--filters", type=int, default=5)
    parser.add_argument("--json", action="store_true")
    asked = parser.parse_args()
    if asked.filters < 2:
        parser.error("--filters must be 2 or more, for a Monte Carlo error.")
    try:
        towns = pd.read_csv(asked.parameters, index_col="town")
        if asked.town not in towns.index:
            parser.error(f"{asked.parameters} has no town {asked.town!r}. Choose from: {', '.join(towns.index)}.")
        town, began = towns.loc[asked.town], time.perf_counter()
        scenario = scenario_of(asked.cases, pd.read_csv(asked.demography), town)
        each = np.array([js.log_likelihood(scenario, particles=asked.particles, seed=i) for i in range(asked.filters)])
    except (OSError, js.InputError) as error:
        parser.error(str(error))
    # Each filter's likelihood is unbiased, and its logarithm is not. So the likelihoods are what is averaged.
    weights = np.exp(each - each.max())
    found = {
        "town": asked.town,
        "log_likelihood": each.max() + np.log(weights.mean()),
        "monte_carlo_error": weights.std(ddof=1) / weights.mean() / np.sqrt(len(each)),
        "published": town.get("loglik"),
        "filters": each.tolist(),
        "particles": asked.particles,
        "seconds": time.perf_counter() - began,
    }
    print(json.dumps(found) if asked.json else "\n".join(f"{key}: {value}" for key, value in found.items()))


if __name__ == "__main__":
    main()
