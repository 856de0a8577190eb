"""`risk`, against exact simulation, closed forms and the branching process."""

import json

import distributed
import numpy as np
import pytest
import xarray
import zoo
from lowering import lowering
from samples import ROOT, constant
from scipy import linalg, stats

import jaxseir as js
from jaxseir.analyses.blocks.store import open_store
from jaxseir.analyses.risk import runs
from jaxseir.analyses.risk.summary import summarise
from jaxseir.words import describe_risk

REFERENCE = ROOT / "tests" / "reference"


@pytest.fixture(scope="module")
def school():
    return js.load(REFERENCE / "risk_school.toml", changes={"risk.runs": 1000, "risk.duration": 0.5})


def assert_agrees(name, fade_out, infections):
    expected = json.loads((REFERENCE / f"{name}.json").read_text())
    assert fade_out == pytest.approx(expected["fade_out_probability"], abs=0.02)
    assert infections.mean() == pytest.approx(expected["mean_infections"], rel=0.025)
    assert infections.std() == pytest.approx(expected["sd_infections"], rel=0.07)
    assert np.mean(infections < 40) == pytest.approx(expected.get("share_under_40", 0), abs=0.02)


def test_the_command_meets_exact_simulation_of_a_city(command, tmp_path):
    status, output, error = command("risk", REFERENCE / "risk_city.toml", "--json", "--out", tmp_path, "--runs", "5000")
    assert status == 0, error
    summary, result = json.loads(output), xarray.load_dataset(tmp_path / "result.nc", decode_timedelta=False)
    assert_agrees("risk_city", summary["fade_out_probability"], result["infections"].values)
    assert summary["fade_out_probability_error"] == pytest.approx(np.sqrt(0.2 * 0.8 / 5000), rel=0.05)
    assert float(result["mean_cases"].sum()) == pytest.approx(summary["mean_infections"])
    assert result["first_fade_out_probability"].values == pytest.approx(result["fade_out_probability"].values)


def test_a_school_meets_the_master_equation_and_keeps_its_people(school):
    with lowering((runs, "_stochastic_runs", (0, 1))):
        js.risk(school, runs=500)
    found = js.risk(school, runs=10_000, outbreak_size=[39, 500])
    assert_agrees("risk_school", found["fade_out_probability"][-1], found["infections"].values)
    assert (found["final_S"] + found["final_I"] + found["final_R"] == 200).all()
    assert (found["final_S"] == 198 - found["infections"]).all() and found["final_I"].min() == 0
    large, never = summarise(found)["large_outbreaks"]
    assert large["probability"] == np.mean(found["infections"].values > 39)
    assert never["probability_interval"] == pytest.approx(stats.binomtest(0, 10_000).proportion_ci(method="wilson"))


def test_the_sampling_errors_are_the_spread_between_seeds(school):
    found = xarray.concat([js.risk(school, runs=500, seed=seed).isel(time=3) for seed in range(40)], "seed")
    for name in ("mean_cases", "cases"):
        np.testing.assert_allclose(found[name].std("seed").sum(), found[f"{name}_error"].mean("seed").sum(), rtol=0.3)


def test_a_run_depends_on_its_seed_and_index_alone(school):
    whole = js.risk(school)["infections"].values
    assert js.risk(school, runs=30)["infections"].values.tolist() == whole[:30].tolist()
    assert js.risk(school, {"beta": [300, 146]})["infections"].values[1].tolist() == whole.tolist()
    assert js.risk(school, seed=1)["infections"].values.tolist() != whole.tolist()
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as client:
        assert js.risk(school, client=client)["infections"].values.tolist() == whole.tolist()


def test_an_interrupted_risk_goes_on(school, tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    vary = {"beta": [100, 146, 200]}
    with pytest.raises(KeyboardInterrupt):
        js.risk(school, vary, checkpoints=tmp_path, progress=interrupt)
    found = js.risk(school, vary, checkpoints=tmp_path)
    assert found.attrs["resumed"] == 1500
    assert found.equals(js.risk(school, vary))


def test_a_command_removes_its_own_checkpoints_and_no_others(school, command, tmp_path):
    file, blocks = tmp_path / "school.toml", tmp_path / "out" / ".blocks"
    js.save(school, file)
    with open_store(blocks, "sweep", "interrupted", 0, "") as store:
        store.put(0, {"r0": np.ones(3)})
    assert command("risk", file, "--out", "out")[0] == 0
    assert list(blocks.iterdir()) == [store.folder] and store.has(0)


def test_the_population_at_which_fade_out_is_as_likely_as_not(school):
    # With no spread, each of the first cases is still ill after five days with the chance 1 / e.
    scenario = school.set({"beta": 0, "initial.I": 1, "initial.S": 0})
    vary = {"population": [200, 400, 600]}
    with pytest.warns(js.InputWarning, match="same_shares"):
        js.risk(scenario, vary, runs=500, duration="5 days")
    found = js.risk(scenario, vary, runs=20_000, duration="5 days", same_shares=True)
    chances = (1 - np.exp(-1)) ** np.arange(1, 4)
    assert found["fade_out_probability"].values[:, -1] == pytest.approx(chances, abs=0.012)
    even = summarise(found)["even_chance"]
    assert even["interval"][0] - 5 < np.interp(-0.5, -chances, vary["population"]) < even["interval"][1] + 5
    assert all(axes.has_data() for axes in js.plot(found).axes)


def test_one_case_starts_an_outbreak_with_the_chance_that_thresholds_gives():
    beta = js.schedules.Cosine(mean=130, amplitude=0.5)
    parameters = {"population": 1e6, "beta": beta, "infectious_period": "5 days", "birth_rate": 0.02}
    scenario = js.Scenario(js.models.sir, parameters=parameters, initial={"S": 999_999, "I": 1})
    peaks = [0.1, 0.4, 0.8]
    found = js.risk(scenario, {"beta.peak": peaks}, runs=4000, duration=1, outbreak_size=2000)
    expected = js.outbreak_probability(scenario, [1 - peak for peak in peaks])
    assert np.ptp(expected) > 0.3
    assert found["large_outbreak_probability"].values[:, 0] == pytest.approx(np.asarray(expected), abs=0.025)


def test_a_given_step_is_the_euler_multinomial_scheme_with_its_noise(school):
    step, noise = 2 / 365, 0.08
    scenario = school.set(
        {"beta": 0, "initial.S": 0, "initial.I": 200, "chance.step": step, "chance.noise.recovery": 0}
    )
    found = js.risk(scenario, {"chance.noise.recovery": [0, noise]}, runs=20_000, duration=3 * step, observe="recovery")
    left, shape = found["final_I"].values, step / noise**2

    def staying(people):
        """The chance that so many given people all stay, from the gamma distribution's Laplace transform."""
        return np.array([np.exp(-3 * people * 73 * step), (1 + people * 73 * step / shape) ** (-3 * shape)])

    assert left.mean(axis=1) == pytest.approx(200 * staying(1), rel=0.015)
    assert left.var(axis=1) == pytest.approx(
        200 * staying(1) + 200 * 199 * staying(2) - (200 * staying(1)) ** 2, rel=0.04
    )
    assert found["mean_cases"].sum("time").values == pytest.approx(200 - left.mean(axis=1))
    assert "refinement" not in describe_risk(summarise(found))[0]


def test_finer_steps_are_advised_only_where_they_would_help(school):
    def is_advised(changes, vary=None):
        summary = summarise(js.risk(school.set(changes), vary, runs=120, duration=0.01))
        return "chance.refinement = 3" in describe_risk(summary)[0]

    assert is_advised({})
    assert is_advised({"chance.refinement": 3}, {"chance.refinement": [1, 3]})
    assert not is_advised({"chance.refinement": 3})
    older = summarise(js.risk(school, runs=120, duration=0.01))
    del older["refinement"]
    assert "chance.refinement = 3" in describe_risk(older)[0]


def test_groups_travel_and_a_campaign_reaches_one_of_them():
    travel = np.array([[0, 20, 10], [0, 0, 0], [30, 0, 0]])
    parameters = {"population": [900, 50, 50], "beta": 0, "gamma": 0, "mu": 0, "waning": 0, "travel": travel}
    campaign = {"dates": [0.05, 0.06, 0.5], "coverage": 0.6, "groups": ["b"]}  # The runs end before the last two.
    scenario = js.Scenario(
        zoo.towns, groups="abc", parameters=parameters, initial={"S": [899.5, 50, 50]}, campaigns=[campaign]
    )
    found = js.risk(scenario, runs=2000, duration=0.06)
    there = linalg.expm(0.05 * (travel.T - np.diag(travel.sum(1)))) @ np.array([899.5, 50, 50])
    assert (found["final_S"] + found["final_R"] == 1000).all()
    assert float(found["final_R"].mean()) == pytest.approx(0.5 + 0.6 * there[1], rel=0.004)


def test_imports_and_births_after_a_transient_follow_the_deterministic_mean():
    scenario = constant(js.models.sir).set({"imports": 20, "beta": 300, "initial.S": 330_000})
    found = js.risk(scenario, runs=4000, duration=1, transient=300)
    settled = js.simulate(scenario, times=300 + np.arange(24))["infection"][1]  # As the transient is run.
    # Each import leads to eight cases, so this multiplies the steps' error in r0 by eight.
    assert float(found["infections"].mean()) == pytest.approx(float(settled), rel=0.01)


def logistic(y, p):
    return {"infection": js.Flow("S", "I", p.beta * y.S * y.I / p.population), "growth": js.Flow(None, "S", 50 - y.S)}


def test_what_cannot_run_by_chance_is_refused_by_name(school):
    water = js.Scenario(zoo.water, parameters=dict.fromkeys(zoo.water.parameters, 1) | {"population": 100})
    for scenario, options, message in [
        (water, {}, "B is not people"),
        (constant(js.models.delay_seir), {}, "latent_period is a fixed delay"),
        (school.set({"population": 1, "initial.S": 0.9, "initial.I": 0.1}), {}, "whole people"),
        (school.set({"chance.step": 1e-9}), {}, "past the limit"),
        (school, {"observe": "recovry"}, "Did you mean 'recovery'"),
        (school, {"vary": {"initial.S": [100, 500]}}, "at initial.S = 500"),
        (school, {"runs": 10**7, "duration": 50}, "past the limit"),
    ]:
        with pytest.raises(js.InputError, match=message):
            js.risk(scenario, **options)
    with pytest.raises(js.InputError, match="no effect on a deterministic"):
        js.sweep(school, {"chance.noise.infection": [0.1]})
    model = js.Model(logistic, compartments="SI", infected="I", immune=None, parameters={"beta": js.Parameter("rate")})
    crowded = js.Scenario(model, parameters={"population": 100, "beta": 1}, initial={"I": 1}, chance={"step": 0.1})
    with pytest.raises(js.ComputationError, match=r"negative.*'growth'"):
        js.risk(crowded, runs=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"chance.stepp": 1}, "Did you mean 'step'"),
        ({"chance.noise.infecton": 0.1}, "Did you mean 'infection'"),
        ({"chance.noise": 0.1}, "Name the flow"),
        ({"chance.step": 0}, "above 0"),
        ({"chance.step": "1 day", "chance.refinement": 2}, "Remove one"),
    ],
)
def test_a_wrong_chance_section_is_refused(changes, message):
    with pytest.raises(js.InputError, match=message):
        js.load(REFERENCE / "risk_school.toml", changes=changes)


def test_the_chance_section_is_saved(school, tmp_path):
    js.save(school.set({"chance.step": "1 day", "chance.noise.infection": 0.1}), tmp_path / "saved.toml")
    saved = js.load(tmp_path / "saved.toml")
    assert (saved.get("chance.step"), saved.get("chance.noise.infection")) == (1 / 365, 0.1)
