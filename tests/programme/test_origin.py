"""What a scenario leaves to be worked out follows a change, in every verb, and a fit leads on to today."""

import jax
import numpy as np
import pandas
import pytest

import jaxseir as js
from jaxseir.analyses.blocks import journal as journals
from jaxseir.analyses.today import advanced

PEOPLE, BIRTHS = 1e6, 0.03
COVERAGE = {"kind": "table", "times": [1990, 2000, 2012], "values": [0, 0.5, 0.7]}


def endemic(**parameters):
    given = {"R0": 5, "infectious_period": 0.1, "birth_rate": BIRTHS, "population": PEOPLE} | parameters
    return js.Scenario(js.models.sir, parameters=given, initial={"from": "endemic"})


def with_past(**parameters):
    given = {"R0": 8, "infectious_period": 0.1, "birth_rate": BIRTHS, "population": PEOPLE, "imports": 5}
    return js.Scenario(
        js.models.sir,
        parameters=given | {"newborn_coverage": COVERAGE} | parameters,
        initial={"from": "history"},
        campaigns=[{"dates": [2004.5, 2011.5], "coverage": 0.5}],
        start=2010,
    )


def test_beta_and_the_endemic_state_follow_R0_and_what_it_depends_on():
    changed = endemic().set({"R0": 8, "infectious_period": 0.05})
    assert changed.get("beta") == pytest.approx(8 * (20 + BIRTHS))
    assert changed.get("initial.S") == pytest.approx(PEOPLE / 8)
    assert endemic().set({"infectious_period": 0.05}).get("beta") == pytest.approx(5 * (20 + BIRTHS))
    assert endemic().set({"beta": 100}).get("R0") == pytest.approx(100 / (10 + BIRTHS))
    scenario = endemic()
    slope = jax.grad(lambda number: scenario.set({"R0": number}).get("initial.S"))
    assert slope(4.0) == pytest.approx(-PEOPLE / 16, rel=1e-6)


def test_vaccination_acts_from_the_start_and_all_else_has_always_held():
    scenario = with_past()
    assert scenario.set({"vaccination_rate": 0.1}).get("initial.S") == scenario.get("initial.S")
    assert scenario.set({"R0": 12}).get("initial.S") == pytest.approx(with_past(R0=12).get("initial.S"), rel=1e-9)

    def susceptible(number):
        return scenario.set({"R0": number}).get("initial.S")

    assert jax.grad(susceptible)(8.0) == pytest.approx((susceptible(8.001) - susceptible(7.999)) / 0.002, rel=1e-3)


def test_sweeps_and_orbits_keep_R0_while_a_period_varies():
    found = js.sweep(endemic(), {"infectious_period": [0.05, 0.2]}, transient=4, samples=4)
    assert found["r0"].values == pytest.approx(5, rel=1e-5)
    branch = js.orbits(endemic(), "infectious_period", start=0.1, stop=0.3, transient=4)["S"].values
    assert branch[np.isfinite(branch)] == pytest.approx(PEOPLE / 5, rel=1e-5)


def test_a_lever_keeps_beta_and_an_option_says_so():
    assert js.critical(endemic(), "infectious_period").r0 == pytest.approx(1 / (5 * (10 + BIRTHS) - BIRTHS), rel=1e-5)
    options = {"today": {}, "treated": {"infectious_period": 0.05}, "belief": {"R0": 10}}
    with pytest.warns(js.InputWarning, match="'treated' keeps beta, and so changes R0 from 5 to 2.50"):
        found = js.compare(endemic(), options, duration=2)
    assert found["r0"].values == pytest.approx([5, 5 * 10.03 / 20.03, 10], rel=1e-5)
    assert found["infections"].sel(option="belief").values == pytest.approx(BIRTHS * PEOPLE * 0.9, rel=1e-5)


def test_a_scenario_that_is_carried_on_gives_the_same_run_and_can_be_saved(small, tmp_path):
    scenario = small("[[campaign]]\ndates = [2026.5, 2027, 2027.5]\ncoverage = 0.6")
    js.save(advanced([scenario], 2027, "start")[0], tmp_path / "later.toml")
    later, whole = js.simulate(js.load(tmp_path / "later.toml"), times=[1]), js.simulate(scenario, times=[2])
    for name in "SFVI":
        assert np.asarray(later[name]) == pytest.approx(np.asarray(whole[name]), rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_a_fit_finds_R0_through_the_past_and_goes_on_from_today():
    times = np.arange(1, 49) / 12
    cases = 0.3 * np.asarray(js.simulate(with_past(R0=11), times=times)["infection"])
    data = pandas.DataFrame(
        {"month": pandas.date_range("2010-01", periods=48, freq="MS").strftime("%Y-%m"), "cases": cases.round()}
    )
    bests, free = [], {"R0": [6, 16], "reporting": [0.1, 1]}
    fit = js.fit(
        with_past(),
        data,
        free=free,
        observe="infection",
        likelihood="poisson",
        starts=4,
        thresholds=False,
        draws=20,
        improved=bests.append,
    )
    assert fit.estimates == pytest.approx({"R0": 11, "reporting": 0.3}, rel=0.01)
    assert bests == sorted(set(bests)) and bests[-1] == pytest.approx(fit.log_likelihood, abs=0.01)

    options = {"as now": {}, "campaign": {"campaign": [{"dates": [2014.5], "coverage": 0.5}]}}
    found, whole = js.compare(fit.scenario, options, duration=2), js.simulate(fit.scenario, times=[4, 5, 6])
    assert found["year"].values == pytest.approx([2014, 2015])
    assert found["infections"].values[0] == pytest.approx(np.asarray(whole["infection"][1:]), rel=1e-4)
    assert js.compare(fit.scenario, options, duration=1, start=2010)["year"].values == pytest.approx([2010])
    drawn = js.compare(fit.scenario, options, duration=2, draws=fit)
    assert drawn["infections"].values == pytest.approx(found["infections"].values, rel=0.02)
    plan = js.design(fit.scenario, steps=1, constraint="r0", limit=0.9, draws=fit, safe_share=0.5)
    rate = BIRTHS * (0.3 * fit.estimates["R0"] / 0.9 - 1)
    assert (plan.scenario.start, plan.cost) == pytest.approx((2014, rate), rel=0.01)


def test_a_search_retraces_its_evaluations_after_an_interruption(tmp_path, monkeypatch):
    monkeypatch.setattr(journals, "_SECONDS_A_PAGE", -1)
    with pytest.raises(KeyboardInterrupt), journals.open_journal(tmp_path, "fit", lambda: "key") as journal:
        journal.recalled(("values", np.ones(2)), lambda: [np.arange(3.0)])
        raise KeyboardInterrupt
    with journals.open_journal(tmp_path, "fit", lambda: "key") as journal:
        assert journal.recalled(("values", np.ones(2)), pytest.fail)[0].tolist() == [0, 1, 2]
        assert journal.recalled(("values", np.zeros(2)), lambda: [np.ones(1)])[0].tolist() == [1]
