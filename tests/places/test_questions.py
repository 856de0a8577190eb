"""Thresholds, designs and fits by place."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from places.country import BIRTHS, SEIR, gravity, loaded, r0
from samples import CONFIGS
from scipy.optimize import brentq, minimize

import jaxseir as js
from jaxseir.numerics.constrained import Weights
from jaxseir.numerics.descent import Box
from jaxseir.numerics.sqp import Slopes, minimise_smooth

TABLE = pd.read_csv(CONFIGS / "districts_places.csv")
PEOPLE, BETA, COVERED = (TABLE[name].to_numpy(float) for name in ("population", "beta", "newborn_coverage"))
SHARES = gravity(PEOPLE, TABLE["latitude"].to_numpy(), TABLE["longitude"].to_numpy(), 0.05)


def r0_under(rates, shares=SHARES):
    return r0(shares, PEOPLE, BETA, (1 - COVERED) * BIRTHS / (BIRTHS + rates))


def test_each_place_has_its_own_r0_and_its_name_stays_text(command, tmp_path):
    names = ["=1+1", "$x_1$", "<b>007</b>", *TABLE["place"][3:]]
    TABLE.assign(place=names).to_csv(tmp_path / "districts_places.csv", index=False)
    (tmp_path / "districts.toml").write_text((CONFIGS / "districts.toml").read_text())
    assert command("thresholds", "districts.toml", "--out", "out")[0] == command("report", "out")[0] == 0
    result = xarray.load_dataset(tmp_path / "out/result.nc")
    own = [r0(np.eye(1), PEOPLE[i : i + 1], BETA[i], 1 - COVERED[i]) for i in range(9)]
    assert json.loads((tmp_path / "out/summary.json").read_text())["r0"] == pytest.approx(r0_under(0), rel=1e-8)
    np.testing.assert_allclose(result["own_r0"], own, rtol=1e-6)
    assert (result["place"].values.tolist(), result["sustains"].values.tolist()) == (names, [r > 1 for r in own])
    assert "'=1+1" in (tmp_path / "out/result.csv").read_text()
    assert "&lt;b&gt;007" in next(tmp_path.rglob("*.html")).read_text()


@pytest.mark.parametrize("floor", [None, 0.03])
def test_doses_are_shared_out_as_scipy_shares_them(floor):
    found, weights = js.design(js.load(CONFIGS / "districts.toml"), floor=floor), PEOPLE / PEOPLE.sum()
    limit = {"type": "ineq", "fun": lambda rates: np.log(0.95 / r0_under(rates))}
    best = minimize(lambda v: weights @ v, np.full(9, 0.1), bounds=[(floor or 0, 5)] * 9, constraints=limit, tol=1e-12)
    rates, uniform = found.to_xarray()["allocation"].values, brentq(lambda v: r0_under(v) - 0.95, 0, 5)
    assert found.minimised == pytest.approx(best.fun, rel=1e-4)
    assert r0_under(rates) <= 0.95 + 1e-8 and rates.min() >= (floor or 0)
    assert found.summary()["allocation"]["uniform"]["gain"] == pytest.approx(1 - best.fun / uniform, abs=1e-3)


def test_a_fit_finds_each_places_own_value_and_a_shared_one(tmp_path):
    values = {"population": [4e5, 1e5], "beta": [500.0, 300], "initial.S": [1e5, 4e4], "initial.I": [20, 0]}
    truth = loaded(tmp_path, values, {"values": [[0, 1], [1, 0]], "away": 0.02}, SEIR)
    times = np.arange(27) / 26
    cases = np.round(0.4 * np.asarray(js.simulate(truth, times=times)["infection"])[1:])
    rows = [(time, f"p{place}", row[place]) for time, row in zip(times[1:], cases, strict=True) for place in (1, 0)]
    pd.DataFrame(rows, columns=["time", "district", "cases"]).to_csv(tmp_path / "cases.csv", index=False)
    asked = {
        "by": "district",
        "time_unit": "year",
        "observe": "infection",
        "free": {"beta[*]": [200, 700], "reporting": [0.1, 1]},
    }
    guess = truth.set({"beta": np.array([450.0, 350])})
    found = js.fit(guess, tmp_path / "cases.csv", likelihood="poisson", starts=2, **asked)
    np.testing.assert_allclose(found.to_xarray()["estimate_beta"], [500, 300], rtol=2e-3)
    assert found.estimates["reporting"] == pytest.approx(0.4, rel=5e-3)
    with pytest.raises(js.InputError, match="block particle filter"):
        js.fit(guess, tmp_path / "cases.csv", process="stochastic", **asked)


def test_a_dear_problem_takes_its_jacobian_only_where_a_step_is_accepted():
    curvature, tried, differentiated = np.array([1.0, 30, 400]), set(), set()

    def values(x):
        tried.add(x.tobytes())
        return np.array([curvature @ (x - 0.6) ** 2, x.sum() - 1])

    def slopes(x):
        differentiated.add(x.tobytes())
        return Slopes(values(x), np.array([2 * curvature * (x - 0.6), np.ones(3)]))

    box, weights = Box(np.zeros((1, 3)), np.ones((1, 3)), np.zeros(3, bool)), Weights(np.zeros((1, 1)), 1)
    found = minimise_smooth(slopes, box, np.full((1, 3), 0.1), weights, values_alone=values)
    assert found.converged[0] and differentiated < tried
    assert found.objective[0] == pytest.approx(0.36 + 0.2**2 / (1 / 30 + 1 / 400), rel=1e-3)


def test_a_budget_for_campaigns_goes_to_the_place_and_the_date_that_need_it(command, tmp_path):
    values = {"population": [2e5, 2e5], "initial.S": [4e4, 2e3], "initial.I": [5, 5]}
    asked = {"minimise": "infections", "horizon": 1, "subject_to": {"doses_given": 1e5}, "floor": {"P1": 0.02}}
    asked["free"] = {"campaign.coverage[*]": [0, 0.9]}
    rounds = [{"dates": [0.02, 0.9], "coverage": 0.1}]
    loaded(
        tmp_path,
        values,
        {"values": [[0, 1], [1, 0]], "away": 0.01},
        SEIR | {"beta": 600},
        design=asked,
        campaign=rounds,
    )
    assert command("design", "country.toml", "--out", "out")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    np.testing.assert_allclose(summary["values"]["campaign.coverage"], [[0.46, 0.02], [0, 0.02]], atol=1e-4)
    assert summary["by_place"]["place"] == ["P0", "P1"] and summary["allocation"]["uniform"]["gain"] > 0.5
