"""The past of a programme's cohorts goes with its state: into a saved file, into `compare`, and on from a fit."""

import numpy as np
import pandas as pd
import pytest

import jaxseir as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxseir.InputWarning")

MONTHLY = np.arange(1, 16) / 12
RAISED = {"dose1_coverage": 0.9, "dose2_coverage": 0.55}


def test_a_saved_programme_keeps_its_past(today, tmp_path):
    js.save(today, tmp_path / "saved.toml")
    for changes in ({}, RAISED):
        saved, expected = js.load(tmp_path / "saved.toml", changes=changes), today.set(changes)
        np.testing.assert_allclose(*(js.simulate(each, times=MONTHLY).V for each in (saved, expected)), rtol=1e-12)


def test_an_option_leaves_the_past_of_a_typed_state_alone(small):
    table = {"kind": "table", "times": [2000, 2026], "values": [0.8, 0.95]}
    options = {"number": {"dose1_coverage": 0.95}, "table": {"dose1_coverage": table}}
    found = js.compare(
        small("[[campaign]]\ndates = [2030]\ncoverage = 0.5", **{"initial.F": [3000, 3000, 3000, 3000]}),
        options,
        duration=1,
    )
    np.testing.assert_allclose(*found["infections"], rtol=1e-10)


def test_a_projection_goes_on_from_the_past_of_its_fit(small):
    scenario, weeks = small(dose1_coverage=0.5, dose2_coverage=0.5), np.arange(1, 14)
    cases = np.round(js.simulate(scenario, times=weeks * 7 / 365).onset.sum(axis=1))
    data = pd.DataFrame({"date": pd.date_range("2026-01-01", periods=13, freq="7D"), "cases": np.asarray(cases)})
    settings = {"likelihood": "poisson", "date_marks": "start", "starts": 1, "draws": 20, "thresholds": False}
    fit = js.fit(scenario, data, free={"reporting": [0.5, 1]}, observe="onset", **settings)
    raised, kept = (js.project(fit.scenario.set(each), fit, duration=0.25, every=0.25) for each in (RAISED, {}))
    # The data end on 2 April, so the children who reach six months in May and June had the first dose at 50%.
    ratio = (raised["doses_given"] / kept["doses_given"]).sel(group="6m")[-1]
    assert float(ratio) == pytest.approx((0.5 + 0.5 + 0.55) / 1.5, rel=2e-3)
