"""Outcomes by age, the blur of wide bands, and value for money."""

import html
import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CONFIGS, constant
from scipy.optimize import brentq

import jaxseir as js
from jaxseir.ages import Bands
from jaxseir.analyses.compare.value import Frontier
from jaxseir.analyses.fit.observations import observed_in

BIRTHS, R0 = 0.03, 6
AGED = """
model = "age_seir"
ages = [0, 5, 15, 45]

[parameters]
R0 = 6
latent_period = "10 days"
infectious_period = "11 days"
population = { values = [1393, 2231, 3784, 2592], hold = true }
contact_matrix = { values = [[1]], ages = [0], kind = "model" }

[initial]
from = "endemic"

[outcomes.admission]
share = 0.1
cost = 2

[outcomes.congenital]
share = { "0-14" = 0, "15-44" = 0.01, "45+" = 0 }
dalys = [0, 0, 25, 0]
flow = "onset"

[compare]
duration = 4
discount_rate = 0.05
health_discount_rate = 0.02
willingness_to_pay = 1000
options = { none = {}, some = { newborn_coverage = 0.5 }, dear = { vaccination_rate = 0.3 } }
"""


@pytest.fixture
def aged(tmp_path):
    (tmp_path / "aged.toml").write_text(AGED)
    return tmp_path / "aged.toml"


def share_in_childbearing_years(coverage, dose_age=0.75):
    """The share of all people who are infected at ages 15 to 44 in a year, for continuous age and random mixing."""

    def susceptible(force):
        return BIRTHS / (BIRTHS + force) * (1 - coverage * np.exp(-(BIRTHS + force) * dose_age))

    leaving = BIRTHS + (force := brentq(lambda force: R0 * susceptible(force) - 1, 1e-6, 1))
    return BIRTHS * (1 - coverage) * force / leaving * (np.exp(-15 * leaving) - np.exp(-45 * leaving))


def test_the_paradox_of_low_coverage_is_that_of_continuous_age():
    found = {}
    for coverage in (0, 0.5):
        scenario = js.load(CONFIGS / "rubella.toml", changes={"dose1_coverage": coverage})
        found[coverage] = float(js.measure(scenario, "CRS", horizon=10))
        assert found[coverage] == pytest.approx(0.01 * 1e7 * share_in_childbearing_years(coverage), rel=0.05)
    assert found[0.5] > 1.3 * found[0]


def test_bands_are_divided_only_for_a_harm_that_rises_with_age():
    file = CONFIGS / "rubella.toml"
    plain = {"initial": {"I": [1] * 12}, "outcomes": {}}
    falling, rising = (
        Bands.labelled(js.load(file, changes=plain | {"fatality": by_age}).groups)
        for by_age in ({"0-4": 0.02, "5+": 0.01}, {"0-14": 0, "15-44": 0.01, "45+": 0})
    )
    assert falling.widths[falling.low >= 5].min() == 5
    assert (
        rising.widths[(rising.low >= 5) & (rising.low < 15)].max(),
        rising.widths[rising.low < 45].max(),
    ) == pytest.approx((1 / 6, 1))


def test_outcomes_are_shares_of_flows_and_wide_bands_are_measured(aged, command, tmp_path):
    status, output, error = command("compare", aged, "--out", tmp_path / "out", "--json")
    summary, scenario = json.loads(output), js.load(aged)
    assert status == 0
    run = js.simulate(scenario.set({"newborn_coverage": 0.5}), times=[1, 2, 3, 4])
    none, some, _ = options = summary["options"]
    expected = {"admission": 0.1 * float(run.infection.sum()), "congenital": 0.01 * float(run.onset[:, 2].sum())}
    assert some["outcomes"] == pytest.approx(expected, rel=1e-4)
    assert (some["dalys"], some["outcome_cost"]) == pytest.approx(
        (25 * expected["congenital"], 2 * expected["admission"]), rel=1e-4
    )
    assert some["extra_cost"] == pytest.approx(some["cost"] + some["outcome_cost"] - none["outcome_cost"])

    # The estimate of the blur is near the true error, which is that against continuous age.
    true_excess = none["outcomes"]["congenital"] / (4 * 0.01 * 1e4 * share_in_childbearing_years(0)) - 1
    said = float(error.partition("the total is some ")[2].partition("% too high")[0]) / 100
    assert said == pytest.approx(true_excess, rel=0.3)
    assert "too wide for" in command("simulate", aged, "--set", "simulate.duration=1")[2]
    with pytest.warns(js.InputWarning, match="too wide for congenital"):
        js.measure(scenario, "congenital", 2)

    with warnings.catch_warnings(action="ignore", category=js.InputWarning):
        result = js.compare(scenario)
    cost, harm = (
        (result["cost"] + result["outcome_cost"]).values @ 1.05 ** -np.arange(4.0),
        result["dalys"].values @ 1.02 ** -np.arange(4.0),
    )
    assert summary["value"]["choice"] == result.attrs["choice"] == options[int(np.argmin(cost + 1000 * harm))]["name"]
    assert command("report", tmp_path / "out", "--out", tmp_path / "report.html")[0] == 0
    assert f'Choose "{result.attrs["choice"]}"' in html.unescape((tmp_path / "report.html").read_text())


def test_outcomes_are_measures_with_derivatives_and_are_saved(tmp_path):
    outcomes = {"admission": {"share": 0.1, "dalys": 3, "cost": 7}}
    scenario = js.Scenario(
        js.models.seir, disease="measles", initial={"S": 1e5, "I": 10}, settings={"outcomes": outcomes}
    )
    js.save(scenario, tmp_path / "saved.toml")
    assert js.load(tmp_path / "saved.toml").settings["outcomes"] == outcomes

    def with_slope(name):
        return np.array(jax.value_and_grad(lambda v: js.measure(scenario.set({"vaccination_rate": v}), name, 1))(0.1))

    assert with_slope("dalys") == pytest.approx(0.3 * with_slope("infections"), rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"outcomes.admission.share": 10}, "admission.share = 10"),
        ({"outcomes.admission.flow": "onsett"}, "Did you mean 'onset'"),
        ({"outcomes.admission.dalys": [1, 2]}, "2 values for 4"),
        ({"outcomes.admission.daly": 1}, "Did you mean 'dalys'"),
        ({"outcomes.deaths.share": 1}, "cannot have that name"),
        ({"outcomes.onset.share": 1}, "already uses"),
        ({"outcomes.other.cost": 1}, "share is missing"),
        ({"compare.harm": "congenitl"}, "Did you mean 'congenital'"),
    ],
)
def test_a_bad_outcome_is_named(aged, changes, said):
    with pytest.raises(js.InputError, match=said):
        js.compare(js.load(aged, changes={"initial": {"S": [9] * 4, "I": [1] * 4}} | changes))


def test_a_frontier_by_hand():
    frontier = Frontier.of(np.array([0.0, 10, 12, 20, 50]), np.array([100.0, 98, 99, 80, 70]))
    assert frontier.standing == ["on the frontier", "dominated by a mix", "dominated", *["on the frontier"] * 2]
    assert frontier.ratio == pytest.approx([np.nan, np.nan, np.nan, 1, 3], nan_ok=True)
    assert [frontier.choice(worth) for worth in (0.5, 2, 4, None)] == [0, 3, 4, 4]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), min_size=2, max_size=8), st.floats(0.01, 30))
def test_the_choice_has_the_highest_net_benefit(points, worth):
    cost, harm = np.array(points, float).T
    loss = cost + worth * harm
    assert loss[Frontier.of(cost, harm).choice(worth)] == pytest.approx(loss.min())


def test_a_choice_that_depends_on_the_horizon_is_said_to():
    scenario = constant().set({"initial.I": 1000})
    options = {"none": {}, "once": {"campaign": [{"dates": [0.999], "coverage": 0.9}]}}
    with warnings.catch_warnings(action="ignore", category=js.InputWarning):
        value = json.loads(js.compare(scenario, options, duration=3, willingness_to_pay=1e4).attrs["value"])
    assert [(each["from"], each["choice"]) for each in value["by_horizon"]] == [(1, "none"), (2, "once")]


def test_dalys_that_leave_out_the_deaths_are_doubted():
    file = CONFIGS / "measles_step.toml"
    scenario = js.load(file, changes={"disease_death_rate": 0.1, "outcomes.deafness": {"share": 0.001, "dalys": 5}})
    with pytest.warns(js.InputWarning, match="leave out the deaths"):
        js.compare(scenario, {"a": {}, "b": {"newborn_coverage": 0.5}}, duration=1)


def test_a_series_may_observe_a_range_of_ages(small):
    scenario = small(**{"fit.group": "2-6"})
    edges = Bands.labelled(scenario.groups).edges
    for label, ages in (("2-6", (2, 7)), ("<1", (0, 1)), ("3y+", (3, np.inf)), ("2-5m", (1 / 6, 0.5))):
        assert [edges[number] for number in observed_in(scenario, "R", label).groups] == pytest.approx(ages)
    with pytest.raises(js.InputError, match=r"at age 5\. Add that to `ages`"):
        observed_in(scenario, "R", "1-4")
