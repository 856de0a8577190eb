"""A fit's draws in the other commands, against closed forms and SciPy."""

import functools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from samples import ROOT
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.analyses.simulate import projection
from jaxseir.cli import main

PEOPLE, BIRTHS, RECOVERY, DAYS = 50_000, 0.02, 73, 30
SCENARIO = {
    "parameters": {"beta": 300, "birth_rate": BIRTHS},
    "initial": {"S": 49_000, "I": 20},
    "fit": {"reporting": 0.02, "starts": 6, "draws": 80, "free": {"beta": [80, 600]}},
    "simulate": {"duration": 1},
    "risk": {"duration": 1, "runs": 400},
    "design": {"constraint": "r0", "steps": 1, "safe_share": 0.8},
    "compare": {"duration": 1, "options": {"none": {}, "vaccinate": {"vaccination_rate": 20}}},
}


def solved(beta, days, y=(49_000, 20), rate=0):
    """S, I and the infections so far, at the end of each day."""

    def field(t, y):
        new = beta * y[0] * y[1] / PEOPLE
        return BIRTHS * (PEOPLE - y[0]) - new - rate * y[0], new - (RECOVERY + BIRTHS) * y[1], new

    times = np.arange(days + 1) / 365
    return solve_ivp(field, times[[0, -1]], [*y[:2], 0], "DOP853", times, rtol=1e-10, atol=1e-8).y


@pytest.fixture(scope="module")
def fitted(outbreak, tmp_path_factory):
    """The folder of a fit to the first month of an outbreak."""
    folder = tmp_path_factory.mktemp("draws")
    counts = np.random.default_rng(0).poisson(0.02 * np.diff(solved(150, DAYS)[2]))
    pd.DataFrame({"day": range(DAYS), "cases": counts}).to_csv(folder / "cases.csv", index=False)
    (folder / "scenario.toml").write_text(outbreak.file(**SCENARIO))
    assert main(["fit", str(folder / "scenario.toml"), "--out", str(folder / "fit")]) == 0
    return folder / "fit"


@pytest.fixture(scope="module")
def draws(fitted):
    return xarray.load_dataset(fitted / "result.nc", decode_timedelta=False)


@pytest.fixture(scope="module")
def betas(draws):
    return draws["draws"].values[:, 0]


@pytest.fixture
def with_draws(fitted, command):
    def run(name, *more):
        status, output, error = command(
            name, fitted / "scenario.toml", "--draws", fitted / "result.nc", "--out", name, "--json", *more
        )
        assert status == 0, error
        assert command("report", name, "--out", f"{name}.html")[0] == 0
        assert "They leave out" in Path(f"{name}.html").read_text(encoding="utf-8")
        return json.loads(output), xarray.load_dataset(f"{name}/result.nc", decode_timedelta=False)

    return run


@pytest.fixture(scope="module")
def last_states(betas):
    return np.array([solved(beta, DAYS)[:, -1] for beta in betas])


@pytest.fixture(scope="module")
def still_to_come(betas, last_states):
    """Each draw's infections in the year after the data, under a rate of vaccination."""
    return functools.cache(
        lambda rate=0: np.array([solved(beta, 365, y, rate)[2, -1] for beta, y in zip(betas, last_states, strict=True)])
    )


def test_a_projection_goes_on_from_the_fitted_state(with_draws, last_states, still_to_come):
    summary, result = with_draws("simulate")
    ends = np.quantile(last_states[:, 1], [0.025, 0.975], method="inverted_cdf")
    assert summary["start"] == pytest.approx(DAYS / 365)
    assert [result["I_low"][0], result["I_high"][0]] == pytest.approx(ends, rel=1e-4)
    assert summary["draws"]["infections"]["interval"] == pytest.approx(
        np.quantile(still_to_come(), [0.025, 0.975]), rel=1e-4
    )
    assert "chance in the epidemic itself" in summary["draws"]["leaves_out"]


def test_runs_by_chance_take_the_draws_in_turn(with_draws, still_to_come):
    summary, result = with_draws("risk")
    by_draw = result["infections"].values.reshape(5, 80).mean(axis=0)
    assert by_draw == pytest.approx(still_to_come(), rel=0.015)
    assert "chance in the epidemic itself" in summary["draws"]["includes"]


def test_options_are_compared_in_each_draw(with_draws, still_to_come):
    averted = still_to_come() - still_to_come(20)
    none, vaccinate = with_draws("compare")[0]["options"]
    assert vaccinate["infections_averted"] == pytest.approx(averted.mean(), rel=1e-4)
    assert vaccinate["intervals"]["infections_averted"] == pytest.approx(np.quantile(averted, [0.025, 0.975]), rel=1e-4)
    assert (none["probability_r0_below_1"], vaccinate["probability_r0_below_1"]) == (0, 1)


def test_the_probability_that_r0_is_below_1(with_draws, betas):
    coverage = 1 - (RECOVERY + BIRTHS) / np.quantile(betas, 0.3)
    summary = with_draws("thresholds", "--set", f"newborn_coverage={coverage}", "--critical", "newborn_coverage")[0]
    assert summary["draws"]["probability_r0_below_1"] == 0.3
    assert summary["draws"]["critical_r0_interval"] == pytest.approx(1 - (RECOVERY + BIRTHS) / np.sort(betas)[[2, 77]])


def test_a_design_serves_its_share_of_the_draws_whatever_the_first_guess(fitted, with_draws, draws, betas):
    summary = with_draws("design")[0]
    rates = BIRTHS * (betas / (RECOVERY + BIRTHS) / 0.99 - 1)
    # With 90% confidence, the 36th of 40 draws is above 80% of all.
    (rate,) = summary["values"]["vaccination_rate.values"]
    assert rate == pytest.approx(np.sort(rates[:40])[35], rel=1e-5)
    assert summary["draws"]["share_safe"] == np.mean(rates[40:] <= rate)

    guess = js.load(fitted / "scenario.toml").set({"beta": 9999})
    with pytest.warns(js.InputWarning, match="The draws replace"):
        found = js.design(guess, draws=draws)
    assert found.cost == pytest.approx(summary["cost"], rel=1e-6)
    assert found.scenario.get("beta") == js.load(fitted / "scenario.toml").get("beta")


def test_too_many_reports_are_refused_with_a_remedy_that_works(fitted, draws, monkeypatch):
    scenario = js.load(fitted / "scenario.toml")
    monkeypatch.setattr(projection, "MAX_VALUES", 20_000)
    with pytest.raises(js.InputError, match="past the limit of 20,000") as refusal:
        js.project(scenario, draws, duration=1, every="1 day")
    every = re.search(r'simulate.every = "(\d+ days)"', str(refusal.value))[1]
    assert js.project(scenario, draws, duration=1, every=every).sizes["time"] > 5


def test_an_option_that_begins_before_the_data_end_is_refused(fitted, draws):
    scenario = js.load(fitted / "scenario.toml")
    options = {"none": {}, "early": {"campaign": [{"dates": [scenario.start], "coverage": 0.5}]}}
    with pytest.raises(js.InputError, match=r"which starts where the fit's data end: .* before the start"):
        js.compare(scenario, options, draws=draws)


def test_draws_that_do_not_fit_are_refused(fitted, draws, command):
    scenario, result, stored = fitted / "scenario.toml", fitted / "result.nc", ROOT / "tests" / "stored"
    for arguments, message in [
        (("simulate", scenario, "--draws", stored / "sweep_1.nc"), "is the result of sweep"),
        (("simulate", scenario, "--draws", "absent.nc"), "There is no file"),
        (("simulate", ROOT / "configs/measles_fit.toml", "--draws", stored / "fit_1.nc"), "Run the fit again"),
        (("thresholds", scenario, "--draws", stored / "fit_1.nc"), "do not fit this scenario"),
        (("risk", scenario, "--draws", result, "--set", "risk.transient=5"), "so do the draws"),
        (("design", scenario, "--draws", result, "--set", "design.safe_share=0.99"), "Raise fit.draws"),
    ]:
        status, _, error = command(*arguments)
        assert (status, message in error) == (2, True), error
    with pytest.warns(js.InputWarning, match="The draws replace the scenario's beta"):
        js.threshold_draws(js.load(scenario).set({"beta": 99}), draws)
