import dataclasses
import json
from pathlib import Path

import numpy as np
import optax
import pytest
import xarray
from design.independent import least_effort, z_of_steps
from lowering import check_lowers, lowering

import jaxseir as js
from jaxseir.analyses.design import judge, merit
from jaxseir.analyses.design.summary import design_lines
from jaxseir.numerics import descent, sqp

BUNDLED = Path(__file__).parents[2] / "configs" / "measles_design.toml"
MEASLES = js.Scenario(
    js.models.seir,
    disease="measles",
    parameters={"beta": {"kind": "cosine", "amplitude": 0.3}},
    initial={"S": 60_000, "E": 1_000, "I": 1_000},
)
# From IPOPT: the least cost of any schedule, and the cost of the best constant rate.
COSINE = 0.3958117144409615, 0.45096281411543176
DOSES = 19030.632534752127, 19150.67604487958
TERMS = 0.4039561986527746, 0.4160496308747386
NO_SEASON = 0.34337469240370494
UNVACCINATED = 1800 / (1 + 0.02 * 9.49 / 365) / 100.02  # r0, without seasons.


def rates(found):
    return found.values["vaccination_rate.values"]


@pytest.fixture(scope="module")
def cosine():
    with lowering((merit, "slopes", (0, 1)), (judge, "accurate_effort", (2, 3))):
        return js.design(MEASLES)


def test_least_effort_under_cosine_contact_with_kernels_that_lower_for_cuda(cosine):
    assert cosine.converged
    assert COSINE[0] <= cosine.cost <= COSINE[0] * 1.002
    assert cosine.cost == pytest.approx(rates(cosine).mean(), rel=1e-12)
    assert cosine.constant_rate_cost == pytest.approx(COSINE[1], rel=2e-6)
    assert 0.98999 < z_of_steps(rates(cosine), 52 * 2048).max() <= 0.99


def test_where_quadratic_programming_gives_up_the_lagrangian_finds_the_same_cost(cosine, monkeypatch):
    monkeypatch.setattr(sqp, "_ITERATIONS", 1)
    with lowering((merit, "values_and_gradients", ()), (descent, "_begin", 0), (descent, "_direction", ())):
        found = js.design(MEASLES)
    assert found.converged
    assert found.cost == pytest.approx(cosine.cost, rel=1e-5)


def test_least_doses_which_serve_a_lower_contact_rate_too():
    with lowering((merit, "slopes", (0, 1))):
        found = js.design([MEASLES.set({"beta.mean": 1500}), MEASLES], objective="doses")
    np.testing.assert_allclose(found.levels, [0.99 * 1500 / 1800, 0.99], rtol=1e-5)
    assert DOSES[0] <= found.cost <= DOSES[0] * 1.0002
    assert found.constant_rate_cost == pytest.approx(DOSES[1], rel=1e-6)
    assert z_of_steps(rates(found), 52 * 2048).max() <= 0.99


def test_the_kernel_of_the_exact_r0_lowers_for_cuda(monkeypatch):
    def lower(*arguments, kernel=merit.slopes):
        check_lowers(kernel, *arguments, static=(0, 1))
        raise InterruptedError

    monkeypatch.setattr(merit, "slopes", lower)
    with pytest.raises(InterruptedError):
        js.design(MEASLES, constraint="r0")


def test_the_summary_is_plain_data(cosine):
    assert json.loads(json.dumps(cosine.summary()))["values"] == {"vaccination_rate.values": list(rates(cosine))}


def test_no_comparison_is_claimed_with_a_policy_that_the_model_lacks(cosine):
    def flows(y, p):
        return {"infection": js.Flow("S", "I", 1e-4 * y.S * y.I), "recovery": js.Flow("I", "R", 30 * y.I)}

    bare = js.Scenario(js.Model(flows, compartments="SIR", infected="I", parameters={}), parameters={"population": 1e6})
    assert [line.split()[0] for line in design_lines(cosine)[-2:]] == ["Best", "Critical"]
    assert design_lines(dataclasses.replace(cosine, scenarios=[bare], rate="")) == design_lines(cosine)[:-2]


def test_the_comparison_says_what_the_constant_rate_goes_without(cosine):
    helped = dataclasses.replace(cosine, values=cosine.values | {"newborn_coverage": np.array(0.8)})
    assert "leaving" not in design_lines(cosine)[-2]
    assert "leaving newborn_coverage as in the scenario" in design_lines(helped)[-2]


def test_constant_contact_takes_the_constant_rate_and_nothing_recompiles(compilations):
    js.design(MEASLES)
    with compilations() as compiled:
        found = js.design(MEASLES.set({"beta.amplitude": 0}))
    assert not compiled
    np.testing.assert_allclose(rates(found), NO_SEASON, rtol=1e-5)
    assert found.critical_coverage == pytest.approx(1 - 1 / UNVACCINATED, rel=1e-6)
    assert found.matching_coverage == pytest.approx(1 - 0.99 / UNVACCINATED, rel=1e-6)


def test_one_schedule_for_several_contact_patterns_of_a_waning_disease_with_latent_transmission():
    changes = {"beta.mean": 700, "latent_period": "10.65 days", "infectious_period": "11.67 days"}
    rubella = MEASLES.set(changes | {"waning_rate": 0.01, "beta_latent": 100})
    found = js.design(rubella, robust={"beta.peak": [0, 0.2]})
    same = {"beta": 700, "latent": 10.65, "infectious": 11.67, "waning": 0.01, "beta_latent": 100}
    diseases = [same | {"peak": peak} for peak in (0, 0.2)]
    assert found.cost == pytest.approx(least_effort(*diseases), rel=5e-4)
    highest = [z_of_steps(rates(found), 52 * 2048, **disease).max() for disease in diseases]
    assert max(highest) <= 0.99
    np.testing.assert_allclose(found.levels, highest, rtol=1e-6)


def test_barred_weeks_get_no_vaccination():
    found = js.design(MEASLES, barred=[[0.7, 0.1]])
    week = np.arange(52)
    allowed = (week >= 0.1 * 52) & (week + 1 <= 0.7 * 52)
    assert not rates(found)[~allowed].any()
    assert found.cost == pytest.approx(least_effort({}, high=5 * allowed), rel=5e-4)
    assert "barred" in found.blocking_bounds


def test_the_least_cost_as_a_budget_buys_the_limit(cosine):
    found = js.design(MEASLES, budget=cosine.cost)
    assert found.cost <= cosine.cost
    assert found.r0_sup == pytest.approx(0.99, rel=1e-4)
    assert found.constant_rate == pytest.approx(cosine.cost)
    assert found.constant_rate_level == pytest.approx(z_of_steps([cosine.cost], 4096).max(), rel=1e-6)


def test_a_disease_that_cannot_invade_costs_nothing():
    found = js.design(MEASLES.set({"beta.mean": 50}))
    assert (found.cost, found.constant_rate, found.critical_coverage) == (0, 0, 0)


def test_an_unreachable_limit_gives_the_lowest_value_and_the_bound(monkeypatch):
    # With no feasible point, SLSQP uses every iteration that it has. The command's test below allows it them all.
    monkeypatch.setattr(sqp, "_ITERATIONS", 20)
    with pytest.raises(js.ComputationError, match=r"lowest r0_sup that can be reached is 1\.457.*max_rate = 0\.3") as e:
        js.design(MEASLES, max_rate=0.3)
    assert not e.value.closest.feasible
    assert e.value.closest.r0_sup == pytest.approx(z_of_steps([0.3], 4096).max(), rel=1e-5)


def test_the_command_designs_for_school_terms_and_its_answer_eliminates(command):
    status, out, _ = command("design", BUNDLED, "--out", "plan", "--json")
    summary = json.loads(out)
    assert status == 0
    assert summary["converged"]
    assert TERMS[0] <= summary["cost"] <= TERMS[0] * 1.002
    assert summary["constant_rate_cost"] == pytest.approx(TERMS[1], rel=1e-6)
    with xarray.open_dataset("plan/result.nc") as result:
        assert 0.9899 < result["z_t"].max() <= summary["r0_sup"]
        np.testing.assert_array_equal(result["choice_value"], summary["values"]["vaccination_rate.values"])
    assert len(Path("plan/result.csv").read_text().splitlines()) == 53

    answer = js.load("plan/scenario.toml")
    assert answer.get("vaccination_rate").kind == "steps"
    assert summary["r0"] < js.thresholds(answer).r0_sup <= 0.99
    infected = js.simulate(answer).to_xarray()["log10_I"]
    assert infected[0] == pytest.approx(3)
    assert infected[-1] < -10


def test_the_command_fails_with_its_files_written(command):
    status, out, err = command("design", BUNDLED, "--out", "plan", "--set", "design.max_rate=0.3")
    assert status == 1
    assert out.startswith("NOT FEASIBLE")
    assert "max_rate = 0.3" in err
    assert json.loads(Path("plan/summary.json").read_text())["feasible"] is False


def test_another_optax_optimiser_finds_a_safe_schedule():
    found = js.design(MEASLES, optimiser=optax.adam(0.01))
    assert found.r0_sup <= 0.99
    assert found.cost == pytest.approx(COSINE[0], rel=5e-3)
