"""Options side by side, and the cheapest plan."""

import functools
import itertools

import numpy as np
import pytest
from samples import CONFIGS, constant, measles
from scipy.optimize import brentq

import jaxseir as js
from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.periodic.thresholds import without_multiplier

pytestmark = pytest.mark.filterwarnings("ignore:.*(pyramid far from|only on average)")

OPTIONS = """
[costs]
routine_dose = 2
campaign_round = 1000

[compare]
duration = 3
discount_rate = "3%"

[compare.options.today]
[compare.options."=rising"]
dose1_coverage = { kind = "table", file = "rising.csv" }
[compare.options.campaigns]
campaign = [{ first = 2026-07-01, every = 2, ages = [1, 3], coverage = 0.7 }]
"""


def test_an_option_that_changes_several_keys_of_a_campaign_keeps_the_others():
    asked = {"same": {}, "later": {"campaign": {"first": 2, "every": 3, "coverage": 0.5}}}
    changes = CompareOptions.of({"options": asked}).options["later"]
    scenario = js.load(CONFIGS / "sir_pulse.toml").set(
        {"campaign": [{"first": 1, "every": 4, "coverage": 0.9, "efficacy": 0.8}]}
    )
    assert [scenario.set(changes).get(f"campaign.{key}") for key in ("every", "efficacy")] == [3, 0.8]


def test_each_option_is_its_own_simulation(small, tmp_path, compilations):
    (tmp_path / "rising.csv").write_text("year,coverage\n2026,0.8\n2027,0.85\n2028,0.9\n")
    scenario = small(OPTIONS)
    with compilations() as compiled:
        result = js.compare(scenario)
    assert sum("reports" in name for name in compiled) <= 1  # One batch, with a table or a campaign in some lanes.
    for name in ("=rising", "campaigns"):
        option, changed = result.sel(option=name), scenario.set(scenario.settings["compare"]["options"][name])
        run = js.simulate(changed, times=[1, 2, 3])
        infections = run.infection + run.infection_after_dose + run.infection_unreached
        for key, expected in (
            ("infections", infections),
            ("deaths", run.disease_death),
            ("doses_given", run.doses_given),
        ):
            np.testing.assert_allclose(option[key], expected.sum(1), rtol=1e-4, atol=1e-4 * float(expected.sum()) / 3)
    np.testing.assert_allclose(option["cost"], option["doses_given"] + option["routine_doses"] + [1000, 0, 1000])
    weights, first = 1.03 ** -np.arange(3.0), result.sel(option="today")
    extra, averted = (option["cost"] - first["cost"]).values, (first["deaths"] - option["deaths"]).values
    assert option["cost_per_death_averted"] == pytest.approx(extra @ weights / (averted @ weights))
    assert option["r0"] == pytest.approx(float(js.thresholds(changed).r0), rel=1e-5)
    assert np.isnan(result["r0"].sel(option="=rising")) and first["r0"] > option["r0"]


def test_options_that_give_the_same_doses_cost_exactly_the_same():
    result = js.compare(constant(vaccination_rate=0.3), {"a": {}, "b": {"beta": 900}}, duration=3)
    assert not result["extra_cost"].any()
    assert result["infections_averted"].sel(option="b").all()


def test_a_bad_option_is_named():
    with pytest.raises(js.InputError, match=r'compare.options."b": Unknown PATH .*newborn_coverage'):
        js.compare(constant(), {"a": {}, "b": {"newborn_coverge": 0.5}})
    with pytest.raises(js.InputError, match="Give the scenario 2 to 64"):
        js.compare(constant(), {"a": {}})


@pytest.mark.slow
def test_the_best_plan_is_that_of_a_search_over_a_grid(tmp_path):
    """The grid has every plan and three routine coverages, and `thresholds` finds the campaign's coverage for each."""
    changes = {"groups": ["0-4", "5-14", "15+"], "contact_matrix": [[2, 1, 0.5], [1, 3, 0.5], [0.5, 0.5, 0.7]]}
    scenario = js.load(
        CONFIGS / "measles_ages.toml", changes=changes | {"vaccination_rate": 0, "costs.routine_dose": 3}
    )
    allowed = {"until_age": [5, 15], "every": [1, 2], "months": [2, 8], "coverage": [0, 0.95], "efficacy": 0.95}
    found = js.design(scenario, campaign=allowed, free={"newborn_coverage": [0.6, 0.9]}, limit=0.9)

    @functools.cache
    def at(until, every, month, routine, coverage):
        campaign = {"first": (month - 0.5) / 12, "every": every, "ages": [0, until], "efficacy": 0.95}
        return without_multiplier(
            scenario.set({"campaign": [campaign | {"coverage": coverage}], "newborn_coverage": routine})
        )

    costs = {}
    for plan in itertools.product([5, 15], [1, 2], [2, 8], [0.6, 0.75, 0.9]):
        if at(*plan, 0.95).r0 < 0.9:
            # The reciprocal of r0 is nearly linear in the coverage.
            needed = brentq(lambda coverage, plan=plan: 0.9 / at(*plan, coverage).r0 - 1, 0, 0.95, xtol=1e-7)
            doses = at(*plan, needed)
            costs[plan] = float(doses.doses_given_per_year + 2 * doses.routine_doses_per_year)
    best = min(costs, key=costs.get)
    assert found.feasible and found.converged and js.thresholds(found.scenario).r0 <= 0.9
    assert 0.99 * costs[best] < found.cost < (1 + 1e-4) * costs[best]
    first, every = (found.values[f"campaign[0].{key}"] for key in ("first", "every"))
    assert (found.values["campaign[0].ages"][1], every, 12 * first + 0.5) == pytest.approx(best[:3])
    for each in found.alternatives[1:]:
        assert each["cost"] < (1 + 1e-4) * min(cost for plan, cost in costs.items() if plan[1] == each["every"])

    with pytest.raises(js.ComputationError, match="No schedule within the bounds") as caught:
        js.design(scenario, campaign=allowed, free={"newborn_coverage": [0.6, 0.9]}, limit=0.01)
    assert caught.value.closest.campaign["every"] == 1


def test_simple_plans_keep_the_limit_and_cost_more():
    scenario = js.load(CONFIGS / "measles_design.toml")
    found = js.design(scenario)
    one, two = found.simple_plans
    assert found.cost < two["cost"] < one["cost"] < found.constant_rate_cost
    assert 0 < two["extra_cost"] < 0.01
    for plan in (one, two):
        assert js.thresholds(found.scenario.set(plan["values"])).r0_sup <= 0.99
        assert plan["cost"] == pytest.approx(sum(each["rate"] * each["length"] for each in plan["campaigns"]))
    assert found.doses_given_per_year == pytest.approx(1e6 * found.cost)


def test_doses_given_are_an_objective():
    found = js.design(js.load(CONFIGS / "sir_pulse.toml"), objective="doses_given", free={"pulse.fraction": [0, 1]})
    period, population = found.scenario.get("pulse.period"), found.scenario.get("population")
    assert (
        found.cost == found.doses_given_per_year == pytest.approx(population * found.values["pulse.fraction"] / period)
    )
    assert found.r0_sup == pytest.approx(0.99, rel=1e-5)


def test_a_free_interval_under_seasons_is_the_best_whole_one():
    scenario = measles({"vaccination_rate.amplitude": 0, "campaign": [{"first": 0.6, "every": 1, "coverage": 0.5}]})
    free = {"campaign.every": [1, 2.5], "campaign.coverage": [0, 0.99]}
    found = js.design(scenario, objective="doses_given", free=free, starts=1)
    assert [each["every"] for each in found.alternatives] == [1, 2]
    assert found.cost == min(each["cost"] for each in found.alternatives)
    assert found.cost == pytest.approx(1e6 * found.values["campaign.coverage"] / found.values["campaign.every"])
