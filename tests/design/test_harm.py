"""The least harm for a budget, against SciPy, Pontryagin's principle and IPOPT's answers."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline

import jaxseir as js

OUTBREAK = """
model = "seir"
initial = { S = 900_000, I = 100 }
parameters = { population = 1e6, latent_period = "4 days", infectious_period = "7 days", beta = 130 }

[design]
minimise = "infections"
subject_to = { effort = 0.6, peak_infected = 1e6 }
steps = 6
horizon = 0.5
starts = 2
"""
SEASONS = {
    "population": 1e6,
    "birth_rate": 0.0125,
    "waning_rate": 2,
    "latent_period": "2 days",
    "infectious_period": "6 days",
    "beta": {"kind": "cosine", "mean": 100, "amplitude": 0.15},
}


@pytest.fixture(scope="module")
def outbreak(tmp_path_factory):
    (file := tmp_path_factory.mktemp("harm") / "outbreak.toml").write_text(OUTBREAK)
    return js.load(file)


def by_scipy(rates, beta=130):
    """Return the infections a year and the peak of the outbreak, under rates that divide half a year."""
    y, peak = [9e5, 0, 100], 0

    def field(t, y, rate):
        new = beta * y[0] * y[2] / 1e6
        return -new - rate * y[0], new - y[1] * 365 / 4, y[1] * 365 / 4 - y[2] * 365 / 7, new

    y = [*y, 0]
    for rate in rates:
        times = np.linspace(0, 0.5 / len(rates), 2000)
        run = solve_ivp(field, times[[0, -1]], y, "DOP853", times, args=(rate,), rtol=1e-11, atol=1e-9)
        y, peak = run.y[:, -1], max(peak, run.y[1:3].sum(axis=0).max())
    return 2 * y[3], peak


def rates(found):
    return found.values["vaccination_rate.values"]


def test_the_control_is_that_of_a_forward_and_backward_sweep():
    """Lenhart and Workman's SEIR epidemic (2007, chapter 13). So many steps go to the augmented Lagrangian."""
    b, d, c, e, g, a, weight, years = 0.525, 0.5, 1e-4, 0.5, 0.1, 0.2, 0.1, 20

    def flows(y, p):
        return {
            "birth": js.Flow(None, "S", b * (y.S + y.E + y.I + y.R)),
            "infection": js.Flow("S", "E", c * y.S * y.I),
            "onset": js.Flow("E", "I", e * y.E),
            "recovery": js.Flow("I", "R", g * y.I),
            "disease_death": js.Flow("I", None, a * y.I),
            "vaccination": js.Flow("S", "R", p.vaccination_rate * y.S, doses=True),
            **{f"death_{name}": js.Flow(name, None, d * y[name]) for name in y},
        }

    def forwards(t, y, u):
        S, E, I, N = y
        return b * N - (d + c * I + u(t)) * S, c * S * I - (e + d) * E, e * E - (g + a + d) * I, (b - d) * N - a * I

    def backwards(t, costate, u, state):
        (S, _, I, _), (s, x, i, n) = state(t), costate
        of_infectious = -weight + (s - x) * c * S + i * (g + a + d) + n * a
        return s * (d + c * I + u(t)) - x * c * I, x * (e + d) - i * e, of_infectious, -s * b - n * (b - d)

    t, control = np.linspace(0, years, 801), np.zeros(801)
    for _ in range(25):
        u, accurately = CubicSpline(t, control), {"dense_output": True, "rtol": 1e-8, "atol": 1e-10, "method": "DOP853"}
        state = solve_ivp(forwards, (0, years), [1000, 100, 50, 1165], args=(u,), **accurately).sol
        costate = solve_ivp(backwards, (years, 0), np.zeros(4), args=(u, state), **accurately).sol
        control = (control + np.clip(state(t)[0] * costate(t)[0] / 2, 0, 0.9)) / 2

    model = js.Model(
        flows, compartments="SEIR", infected="EI", parameters={"vaccination_rate": js.Parameter("rate", 0)}
    )
    scenario = js.Scenario(model, parameters={"population": 1165}, initial={"S": 1000, "E": 100, "I": 50})
    found = js.design(
        scenario, minimise={"I": weight, "effort_squared": 1}, horizon=years, steps=400, max_rate=0.9, starts=1
    )
    assert found.converged and found.optimality < 1e-2
    assert years * found.minimised == pytest.approx(simpson(weight * state(t)[2] + control**2, x=t), rel=1e-5)
    np.testing.assert_allclose(rates(found), control[1::2], atol=1e-3)
    assert found.gain_over_constant > 0


def test_the_command_gives_the_plan_its_curve_and_the_price_of_its_budget(command):
    Path("outbreak.toml").write_text(OUTBREAK)
    status, out, _ = command("design", "outbreak.toml", "--out", "plan", "--set", "design.curve=[0.59, 0.61, 1.2]")
    summary = json.loads(Path("plan/summary.json").read_text())
    plan, measures = summary["values"]["vaccination_rate.values"], summary["measures"]
    assert status == 0 and summary["optimality"] < 1e-4
    assert (measures["infections"], measures["peak_infected"]) == pytest.approx(by_scipy(plan), rel=1e-6)
    assert summary["measures_without"]["infections"] == pytest.approx(by_scipy([0])[0], rel=1e-6)
    assert summary["constant_plan"]["minimised"] == pytest.approx(by_scipy([0.6])[0], rel=1e-6)
    assert np.mean(plan) == pytest.approx(0.6) and measures["effort"] <= 0.6
    below, own, above, double = (each["minimised"] for each in summary["curve"])
    assert below > own == summary["minimised"] > above > double
    assert summary["shadow_prices"] == pytest.approx({"effort": (below - above) / 0.02, "peak_infected": 0}, rel=1e-3)
    assert "a limit on effort that is 0.01 higher would prevent" in out and "does not bind" in out
    assert js.measure(js.load("plan/scenario.toml"), "infections", 0.5) == pytest.approx(own, rel=1e-8)
    with xarray.open_dataset("plan/result.nc") as result:
        assert result["infected"].max() == pytest.approx(measures["peak_infected"], rel=1e-4)
        np.testing.assert_allclose(result["choice_to"], np.arange(1, 7) / 12)
    assert command("report", "plan")[0] == 0
    assert "Which plan gives the least infections a year over 0.5 years" in Path("report.html").read_text()


def test_limits_that_conflict_are_named_with_the_nearest_that_can_be_had(outbreak):
    with pytest.raises(js.ComputationError, match=r"effort at or below 0\.2 and peak_infected at or below") as caught:
        js.design(outbreak, subject_to={"effort": 0.2, "peak_infected": 2e4})
    closest = caught.value.closest
    assert closest.measures["effort"] / 0.2 == pytest.approx(by_scipy(rates(closest))[1] / 2e4, rel=1e-3)
    # A dose does most at the very start.
    assert closest.conflicts["peak_infected"] == pytest.approx(by_scipy([1.2, 0, 0, 0, 0, 0])[1], rel=1e-5)
    least = js.design(outbreak, subject_to={"effort": 1.001 * closest.conflicts["effort"], "peak_infected": 2e4})
    assert 1.98e4 < by_scipy(rates(least))[1] <= 2e4


def test_a_cut_in_contacts_that_only_delays_the_epidemic_is_called_that(outbreak):
    scenario = outbreak.set({"beta": js.schedules.Table((0, 0.25), [130, 130])})
    asked = {"free": {"beta.values": [40, 130]}, "prices": {"beta.values": -1}, "steps": 0}
    with pytest.warns(js.InputWarning, match="pushes the epidemic past the horizon"):
        found = js.design(scenario, subject_to={"effort": 120}, **asked)
    assert found.measures["effort"] == pytest.approx(260 - found.values["beta.values"].sum())
    assert found.measures["effort"] == pytest.approx(120) and found.postponed > 0.9


def test_a_mean_and_a_quantile_over_a_range(outbreak):
    asked = {"ranges": {"beta": [100, 160]}, "samples": 8, "subject_to": {"effort": 5, "peak_infected": 3e4}}
    found = js.design(
        outbreak,
        minimise={"effort": 1e6, "infections": 1},
        statistics={"infections": "mean", "peak_infected": 0.75},
        **asked,
    )
    betas = [float(each.get("beta")) for each in found.scenarios[1:]]
    infections, peaks = np.array([by_scipy(rates(found), beta) for beta in betas]).T
    assert len(betas) == 8 and 100 < min(betas) < 110 and 150 < max(betas) < 160
    assert found.measures["infections"] == pytest.approx(infections.mean(), rel=1e-6)
    assert found.measures["peak_infected"] == pytest.approx(np.sort(peaks)[5], rel=1e-6)
    assert np.sum(peaks <= 3e4) == 6 and np.sort(peaks)[5] == pytest.approx(3e4, rel=1e-4)
    assert found.draws["checked_on"] == 8 and "stated ranges of beta" in found.draws["statement"]


def test_the_long_run_is_the_attractor_even_where_the_yearly_cycle_is_unstable():
    scenario = js.Scenario(js.models.seir, parameters=SEASONS, initial={"S": 6e5, "I": 1000})
    asked = {"minimise": "infections", "steps": 12, "starts": 2}
    found = js.design(scenario, subject_to={"effort": 0.6}, **asked)
    assert found.minimised == pytest.approx(387078.93234717083, rel=1e-6)  # From IPOPT.
    assert (found.cycle_periods, found.agreeing_starts) == (1, 2)

    with warnings.catch_warnings(action="error"):
        found = js.design(scenario.set({"waning_rate": 1, "beta.amplitude": 0.25}), subject_to={"effort": 0.3}, **asked)
    run = js.simulate(found.scenario, times=[120, 240])
    assert found.cycle_periods > 1 and found.minimised == pytest.approx(float(run.infection[1]) / 120, rel=1e-4)
    assert found.minimised < 192_343  # What the plan that is best on the unstable cycle really gives.
