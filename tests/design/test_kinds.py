import numpy as np
import pytest
from design.independent import M, filtered, susceptible
from lowering import check_lowers, lowering
from scipy.optimize import brentq, minimize, minimize_scalar

import jaxseir as js
from jaxseir.analyses.design import merit
from jaxseir.analyses.design.checks import for_scenario
from jaxseir.analyses.design.compare import with_constant_rate
from jaxseir.periodic import on_grid
from jaxseir.periodic.linearised import Linearised
from jaxseir.system.lean import without_zeros
from jaxseir.xla import compiled


def maternal(y, p):
    n = y.S + y.M + y.I + y.R
    return {
        "birth": js.Flow(None, "M", M * n),
        "fading": js.Flow("M", "S", 4 * y.M),
        "infection": js.Flow("S", "I", p.beta * y.S * y.I / (n + 50 * y.I)),
        "recovery": js.Flow("I", "R", 30 * y.I),
        "jab": js.Flow("S", "R", p.campaign * y.S, doses=True),
        **{f"death_{name}": js.Flow(name, None, M * y[name]) for name in y},
    }


def test_a_campaign_that_wraps_round_the_year_in_a_users_model_under_a_users_objective():
    rate = js.Parameter("rate")
    model = js.Model(maternal, compartments="SMIR", infected="I", parameters={"beta": rate, "campaign": rate})
    parameters = {
        "population": 1e6,
        "beta": {"kind": "cosine", "mean": 500, "amplitude": 0.3, "peak": 0.1},
        "campaign": {"kind": "window", "amplitude": 1, "start": 0.2, "end": 0.5},
    }

    def objective(scenario):
        amplitude, start, end = (scenario.get(f"campaign.{name}") for name in ("amplitude", "start", "end"))
        return amplitude * ((end - start) % 1)

    free = {"campaign.amplitude": [0, 5], "campaign.start": [0, 1], "campaign.end": [0, 1]}
    found = js.design(js.Scenario(model, parameters=parameters), objective=objective, free=free, starts=4)

    def slack(x, points=2048):
        amplitude, start, length = x
        t = np.arange(points) / points
        s = susceptible([0, length, 1], [amplitude, 0], t, inflow=4 * M / (4 + M))
        return 0.99 - filtered(s * 500 * (1 + 0.3 * np.cos(2 * np.pi * (t + start - 0.1))) / (30 + M), 30 + M)

    constraint, bounds = {"type": "ineq", "fun": lambda x: slack(x)[::4]}, [(0, 5), (0, 2), (0.01, 0.99)]
    best = minimize(lambda x: x[0] * x[2], [1.5, 0.85, 0.25], bounds=bounds, constraints=constraint)
    amplitude, start, end = map(float, found.values.values())
    assert end < start
    assert found.cost == pytest.approx(best.fun, rel=2e-4)
    assert slack([amplitude, start, (end - start) % 1], 2**17).min() >= 0


def test_a_constant_rate_is_costed_as_a_campaign_that_lasts_all_year(tmp_path):
    (tmp_path / "plan.toml").write_text(
        'model = "seir"\ndisease = "measles"\n'
        'parameters.vaccination_rate = { kind = "window", amplitude = 1, start = 0, end = 0.5 }\n'
        "design.free.vaccination_rate = { amplitude = [0, 5], start = [0, 1], end = [0, 1] }\n"
    )
    scenario = js.load(tmp_path / "plan.toml")
    steady = with_constant_rate(scenario, for_scenario(scenario, scenario.settings["design"]), 0.4)
    window = steady.get("vaccination_rate")
    assert window.amplitude * ((window.end - window.start) % 1) == pytest.approx(0.4, rel=1e-10)
    assert window.baseline == 0


def test_rates_by_age_group_and_priced_newborn_coverage():
    contacts, ageing, a, g = np.array([[6, 0.3], [1.5, 0.7]]), 0.1, 365 / 9.49, 100
    parameters = {
        "population": [5e5, 5e5],
        "ageing_rate": ageing,
        "contact_matrix": contacts,
        "vaccination_rate": [0, 0],
    }
    scenario = js.Scenario(js.models.age_seir, disease="measles", groups=["young", "old"], parameters=parameters)
    free = {"vaccination_rate": [0, 5], "newborn_coverage": [0, 0.6]}
    found = js.design(scenario, free=free, prices={"newborn_coverage": 0.02}, starts=1)

    older = np.array([[ageing, 0], [-ageing, 0]])
    sizes = np.linalg.solve(older + M * np.eye(2), [M, 0])  # Not the initial halves.

    def r0(x):
        s = np.linalg.solve(older + np.diag(M + x[:2]), [M * (1 - x[2]), 0])
        stay = np.linalg.inv(older + (M + g) * np.eye(2)) @ np.linalg.inv(older + (M + a) * np.eye(2)) * a
        return np.abs(np.linalg.eigvals(1800 * s[:, None] * contacts @ stay)).max()

    constraint = {"type": "ineq", "fun": lambda x: np.log(0.99 / r0(x))}
    prices, bounds = np.append(sizes, 0.02), [(0, 5), (0, 5), (0, 0.6)]
    best = minimize(lambda x: prices @ x, [1, 0.1, 0.3], bounds=bounds, constraints=constraint, tol=1e-11)
    chosen = np.append(*found.values.values())
    assert found.constraint == "r0" and found.r0_sup == pytest.approx(found.r0, rel=1e-7)
    assert r0(chosen) <= 0.99
    assert found.cost == pytest.approx(best.fun, rel=1e-5)
    assert found.cost == pytest.approx(prices @ chosen, rel=1e-8)
    assert found.blocking_bounds == ["the upper bound of newborn_coverage, 0.6"]
    assert list(found.to_xarray()["choice_group"]) == ["young", "old", ""]


def test_two_pulses_with_a_delay_and_school_terms():
    # R(t) jumps as term begins, so one pulse must come just before, and the other when R(t) is back at the limit.
    terms = {"kind": "term_time", "amplitude": 0.4, "holidays": [["1/3", "2/3"]]}
    scenario = js.Scenario(js.models.delay_seir, disease="measles", parameters={"beta": terms})
    with lowering((merit, "values_and_gradients", ())):
        found = js.design(scenario, pulses=2, starts=6)
    most = 0.99 * (100 + M) * np.exp(M * 9.49 / 365) / (1800 * 1.2)

    def grown(s, time):
        return 1 - (1 - s) * np.exp(-M * time)

    def effort(gap):
        first, second = grown(most, -gap), grown(most, gap - 2 / 3)
        return np.log(grown(most, 1 / 3) / first) + np.log(most / second)

    best = minimize_scalar(effort, bounds=(0.01, 0.66))
    assert found.converged
    assert found.r0_sup <= 0.99
    assert found.cost == pytest.approx(best.fun, rel=1e-4)
    assert found.cost == pytest.approx(-np.log1p(-found.scenario.pulse.fraction).sum())
    assert np.min(np.abs(found.scenario.pulse.at - 2 / 3)) < 1e-4


def test_growth_with_a_delay_is_nil_at_the_exact_r0():
    scenario = js.Scenario(js.models.delay_seir, disease="measles", pulse={"fraction": 0.5, "period": 2})

    def growth(divisor):
        lean = without_zeros(scenario)
        linear = Linearised.of(lean)
        return on_grid.growth_rate(linear, on_grid.orbit(linear, on_grid.grid(lean, 832, peaks=False)[0]), divisor)

    # The reference is from SciPy's DOP853, by the method of steps.
    kernel = compiled(growth, effort="least")
    assert brentq(kernel, 0.9, 1.1) == pytest.approx(1.00280011244139, rel=1e-4)
    check_lowers(kernel, 1.0)
