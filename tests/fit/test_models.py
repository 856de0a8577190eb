"""Each kind of model is fitted to exact counts from the adaptive solver, which shares no steps with the fit's."""

import numpy as np
import pandas as pd
import pytest

import jaxseir as js

MEASLES = {"population": 1e6, "birth_rate": 0.02, "latent_period": "8 days", "infectious_period": "5 days"}


def recovers(scenario, free, observe, group=None):
    truth = {path: np.asarray(scenario.get(path)) for path in free}
    run = js.simulate(scenario, times=np.arange(1, 79) * 7 / 365, tolerance=1e-8)[observe]
    counts = np.asarray(run if group is None else run[:, scenario.groups.index(group)])
    guess = scenario.set({path: 0 * truth[path] + bounds[0] for path, bounds in free.items()})
    table = pd.DataFrame({"week": range(78), "cases": counts})
    with pytest.warns(js.InputWarning, match="not whole"):
        found = js.fit(
            guess, table, free=free, observe=observe, group=group, likelihood="poisson", time_unit="weeks",
            date_marks="start", cumulative=False, starts=12, draws=20, thresholds=False,
        )  # fmt: skip
    for path, value in truth.items():
        assert found.estimates[path] == pytest.approx(value, rel=1e-4)
    assert found.to_xarray()["fitted"].values == pytest.approx(counts, rel=1e-4)


def test_a_users_model_under_pulses_a_spline_and_a_table():
    def flows(y, p):
        N = y.S + y.I + y.R
        return {
            "birth": js.Flow(None, "S", p.births * N),
            "infection": js.Flow("S", "I", p.contact * y.S * y.I / (N + 50 * y.I)),
            "recovery": js.Flow("I", "R", 30 * y.I),
        }

    rate = js.Parameter("rate")
    scenario = js.Scenario(
        js.Model(flows, compartments="SIR", infected="I", parameters={"births": rate, "contact": rate}),
        parameters={
            "population": 1e6,
            "births": {"kind": "table", "times": [0, 0.6, 1.2], "values": [0.03, 0.06, 0.02]},
            "contact": {"kind": "spline", "values": [330, 280, 300]},
        },
        initial={"S": 120_000, "I": 1000},
        pulse={"fraction": 0.1, "at": 0.31},
    )
    recovers(scenario, {"contact.values": [100, 900], "pulse.fraction": [0, 0.5], "pulse.at": [0.1, 0.6]}, "infection")


def test_a_delay():
    beta = {"kind": "term_time", "mean": 1200, "amplitude": 0.2, "holidays": [[0.5, 0.7]]}
    scenario = js.Scenario(js.models.delay_seir, parameters=MEASLES | {"beta": beta}, initial={"S": 65_000, "I": 200})
    recovers(scenario, {"beta.mean": [600, 2000], "latent_period": [5 / 365, 12 / 365]}, "onset")


def test_one_age_group():
    scenario = js.Scenario(
        js.models.age_seir,
        parameters=MEASLES
        | {"population": [3e5, 7e5], "beta": 800, "contact_matrix": [[3, 1], [0.5, 1]], "ageing_rate": 0.05},
        initial={"S": [30_000, 20_000], "I": [100, 10]},
        groups=["young", "old"],
    )
    recovers(scenario, {"beta": [300, 2000], "initial.S[0]": [10_000, 90_000]}, "onset", "old")
