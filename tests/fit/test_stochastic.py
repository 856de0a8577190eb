"""The particle filter against the forward algorithm, and the fit that climbs it."""

import json
import runpy
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from samples import ROOT
from scipy import optimize, special, stats

import jaxseir as js
from jaxseir.analyses.fit import stochastic
from jaxseir.analyses.fit.particles import Walk, filtered
from jaxseir.analyses.fit.site_filter import Filter

PEOPLE, DAYS, REPORTING = 60, 120, 0.7


def sis(y, p):
    return {
        "infection": js.Flow("S", "I", p.beta * (y.I + p.visitors) * y.S / p.population),
        "recovery": js.Flow("I", "S", 60 * y.I),
    }


def normal(count, mean, p):
    return jax.scipy.stats.norm.logpdf(count, mean, p.spread * p.reporting)


PARAMETERS = {
    "visitors": js.Parameter("people", 1, imports=True),
    "beta": js.Parameter("rate"),
    "spread": js.Parameter("number", 8),
}
MODEL = js.Model(sis, compartments="SI", infected="I", immune=None, parameters=PARAMETERS, likelihoods={"mine": normal})
READING = {"time": "day", "time_unit": "days", "date_marks": "start", "cumulative": False, "start": 0}
FIT = READING | {"observe": "I", "likelihood": "poisson", "reporting": REPORTING, "thresholds": False}
SCENARIO = js.Scenario(
    MODEL,
    parameters={"population": PEOPLE, "beta": 100},
    initial={"I": 20},
    chance={"step": "1 day"},
    settings={"fit": FIT},
)
STATES = np.arange(PEOPLE + 1)


def transitions(beta):
    """The chance of each number infected a day later, in the Euler-multinomial scheme."""
    rows = []
    for now in STATES:
        new = stats.binom.pmf(STATES[: PEOPLE - now + 1], PEOPLE - now, -np.expm1(-beta * (now + 1) / PEOPLE / 365))
        rows.append(np.convolve(new, stats.binom.pmf(STATES[: now + 1], now, np.exp(-60 / 365))))
    return np.array(rows)


def exact(table, beta=100, density=lambda y: stats.poisson.pmf(y, REPORTING * STATES)):
    belief, total, matrix = 1.0 * (STATES == 20), 0, transitions(beta)
    for count in table["cases"]:
        belief = belief @ matrix * (1 if np.isnan(count) else density(count))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


@pytest.fixture(scope="module")
def table():
    random, matrix, path = np.random.default_rng(0), transitions(100), [20]
    for _ in range(DAYS):
        path.append(random.choice(STATES, p=matrix[path[-1]]))
    counts = 1.0 * random.poisson(REPORTING * np.array(path[1:]))
    counts[[5, 6, 40]] = np.nan
    return pd.DataFrame({"day": np.arange(1, DAYS + 1), "cases": counts})


def test_the_filter_is_unbiased_and_the_same_on_any_number_of_cores(table):
    each = [float(js.log_likelihood(SCENARIO, table, particles=2000, seed=seed)) for seed in range(8)]
    assert special.logsumexp(each) - np.log(8) == pytest.approx(exact(table), abs=0.2)
    assert 0.02 < np.std(each) < 0.4
    # Under a transformation one core takes all the particles.
    traced = jax.jit(lambda seed: js.log_likelihood(SCENARIO, table, particles=2000, seed=seed))(3)
    assert traced == pytest.approx(each[3], abs=1e-9)


def test_a_models_own_density_and_a_row_that_no_particle_explains(table):
    def density(count):
        return stats.norm.pdf(count, REPORTING * STATES, 8 * REPORTING)

    options = {"likelihood": "mine", "particles": 1500}
    assert js.log_likelihood(SCENARIO, table, **options) == pytest.approx(exact(table, density=density), abs=1)
    with pytest.warns(js.InputWarning, match=r"could not explain 1 of 117 rows \(31\)"):
        js.log_likelihood(SCENARIO, table.assign(cases=table["cases"].mask(table["day"] == 31, 90)), **options)


def test_its_gradient_is_refused(table):
    with pytest.raises(js.InputError, match="has no gradient"):
        jax.grad(lambda beta: js.log_likelihood(SCENARIO.set({"beta": beta}), table, particles=2000))(100.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "least_squares"}, "no density for one count"),
        ({"likelihood": "mine", "process": "deterministic"}, "only a filter takes"),
        ({"free": {"chance.noise.infection": [0.01, 1]}, "process": "deterministic"}, "no effect without chance"),
        ({"free": {"chance.step": [0.001, 0.01]}}, "cannot be fitted"),
        ({"posterior": True}, "no gradient for the sampler"),
    ],
)
def test_what_a_stochastic_fit_cannot_do_is_refused(table, options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit(SCENARIO, table, **{"free": {"beta": [20, 500]}, "process": "stochastic"} | options)


def test_a_fit_from_a_poor_start_finds_the_exact_peak_and_its_intervals(table, tmp_path):
    best = optimize.minimize_scalar(lambda beta: -exact(table, beta), (80, 120))
    ends = [optimize.brentq(lambda b: exact(table, b) + best.fun + 1.92, best.x, far) for far in (50, 200)]
    options = {"free": {"beta": [20, 500]}, "process": "stochastic", "particles": 1000, "iterations": 12, "draws": 40}

    def interrupt(done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        js.fit(SCENARIO.set({"beta": 400}), table, checkpoints=tmp_path, progress=interrupt, **options)
    found = js.fit(SCENARIO.set({"beta": 400}), table, checkpoints=tmp_path, **options)
    summary, width = found.summary(), np.ptp(ends)
    assert found.estimates["beta"] == pytest.approx(best.x, abs=0.1 * width)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.1 + 3 * summary["log_likelihood_error"])
    assert found.intervals["beta"] == pytest.approx(ends, abs=0.2 * width)
    assert not summary["unexplained"] and 300 < summary["effective_sample_size"]["median"] <= 1000
    assert np.nanstd(found.to_xarray()["residual"]) == pytest.approx(1, abs=0.2)
    assert all(axes.has_data() for axes in js.plot(found).axes)

    profiled = js.fit(SCENARIO.set({"beta": 400}), table, profile=True, **options)
    assert profiled.estimates == found.estimates
    assert profiled.intervals["beta"] == pytest.approx(ends, abs=0.1 * width)


def test_a_stated_R0_is_held_in_each_particle_and_in_the_deterministic_start(table, monkeypatch):
    def searched(evidence, *_):
        raise LookupError(evidence)

    def rough(objective, guess, *_):
        raise LookupError(objective.evidence.sites[0].space.held)

    monkeypatch.setattr("jaxseir.analyses.fit.driver.estimate_stochastic", searched)
    monkeypatch.setattr(stochastic, "rough_optimum", rough)
    parameters = {"population": 5000, "R0": 2, "infectious_period": "5 days"}
    scenario = js.Scenario(js.models.sir, parameters=parameters, initial={"S": 4980, "I": 20}, settings={"fit": FIT})
    with pytest.raises(LookupError) as stopped:
        js.fit(scenario, table[:4], free={"infectious_period": [0.005, 0.05]}, process="stochastic")
    (evidence,) = stopped.value.args
    with pytest.raises(LookupError, match="'R0', 2"):
        stochastic._deterministic(evidence, 0)  # noqa: SLF001
    # Particles that carry their own values must take nothing from the swarm's centre.
    site, own = Filter.of(evidence, evidence.sites[0]), evidence.guess()
    walk = Walk(np.tile(own, (1, 20)), np.zeros(1), np.zeros(1))
    near, far = (filtered(site, 20, np.array([0, 1]), centre, walk).log_likelihoods for centre in (own, own + 0.3))
    np.testing.assert_array_equal(near, far)


def test_hastings_has_its_published_likelihood(real_data, monkeypatch, capsys):
    files = {"cases": "measles_hastings_weekly", "demography": "demography_hastings", "parameters": "he2010_parameters"}
    arguments = [f"--{key}={real_data / name}.csv" for key, name in files.items()]
    arguments += ["--town=Hastings", "--particles=3000", "--filters=2", "--json"]
    monkeypatch.setattr(sys, "argv", ["he2010.py", *arguments])
    runpy.run_path(str(ROOT / "experiments/he2010.py"), run_name="__main__")
    assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(-1583.7, abs=5)
