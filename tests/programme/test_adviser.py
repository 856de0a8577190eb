"""When a campaign is due, how sure a choice is, and whom a campaign reaches."""

import html
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CONFIGS

import jaxseir as js
from jaxseir.analyses.compare.summary import summarise
from jaxseir.events import _correlated

PEOPLE, BIRTHS, R0 = 1e6, 0.04, 10
FREE_OF_INFECTION = """
model = "sir"
start = 2030

[parameters]
R0 = 10
infectious_period = 0.1
birth_rate = 0.04
population = 1e6
beta = { kind = "cosine", amplitude = 0.3 }

[initial]
S = 40_000

[[campaign]]
dates = [2033]
coverage = 0.9

[simulate]
duration = 8
"""
PRICED = """
model = "sir"

[parameters]
R0 = 10
infectious_period = 0.1
birth_rate = 0.04
population = 1e6

[initial]
from = "endemic"

[outcomes.death]
share = 0.01

[compare]
duration = 3
willingness_to_pay = 1000
options = { none = {}, some = { newborn_coverage = 0.5 } }

[compare.ranges]
"outcomes.death.share.factor" = [0.5, 1.5]
"costs.routine_dose" = [2, 16]
"costs.campaign_round" = [0, 1]
"""


def due_after(share):
    """The years in which births bring a susceptible share up to 1 / R0."""
    return np.log((1 - share) / (1 - 1 / R0)) / BIRTHS


def test_R_passes_1_when_births_have_filled_the_gap(command, tmp_path):
    (tmp_path / "due.toml").write_text(FREE_OF_INFECTION)
    text = command("simulate", tmp_path / "due.toml", "--out", tmp_path / "out")[1]
    found = json.loads((tmp_path / "out" / "summary.json").read_text())["immunity"]
    assert (found["effective_r"], found["passes_1"]) == pytest.approx((0.4, 2030 + due_after(0.04)), abs=1e-5)
    left = 0.1 * (1 - 0.96 * np.exp(-3 * BIRTHS))
    assert found["after_campaign"]["passes_1"] == pytest.approx(2033 + due_after(left), abs=1e-5)
    assert f"passes 1 on {found['date']}, so a campaign is due before then" in text


def test_the_date_has_the_interval_of_a_stated_range(tmp_path):
    (tmp_path / "due.toml").write_text(FREE_OF_INFECTION)
    ranges = {"initial.S": [20_000, 60_000], "campaign.coverage.factor": [0.5, 1]}
    found = js.compare(js.load(tmp_path / "due.toml"), {"a": {}, "b": {"campaign": []}}, duration=4, ranges=ranges)
    assert set(found.dims) == {"option", "year", "draw", "unknown", "figure"}
    interval = summarise(found)["options"][1]["immunity"]["passes_1_interval"]
    assert interval == pytest.approx([2030 + due_after(0.059), 2030 + due_after(0.021)], abs=0.02)


@pytest.mark.parametrize(("after", "error"), [("R", 1e-6), ("S", 0.02)])
def test_the_effective_R_is_that_of_the_next_generation_matrix_in_the_midst_of_an_epidemic(after, error):
    matrix, people = np.array([[3.0, 1, 0.2], [1, 2, 0.5], [0.2, 0.5, 1]]), np.array([2e5, 3e5, 5e5])

    def flows(y, p):
        force = p.beta * (p.contact_matrix @ (y.I / sum(y.values())))
        return {"infection": js.Flow("S", "I", force * y.S), "recovery": js.Flow("I", after, p.recovery * y.I)}

    declared = {
        "beta": js.Parameter("rate"),
        "recovery": js.Parameter("rate"),
        "contact_matrix": js.Parameter("number", matrix=True),
    }
    model = js.Model(
        flows,
        compartments="SIR" if after == "R" else "SI",
        infected="I",
        susceptible="S",
        immune="R" if after == "R" else None,
        parameters=declared,
        grouped=True,
    )
    recovery = {"kind": "table", "times": [0, 0.25, 1], "values": [20, 30, 30]}
    values = {"beta": 15, "recovery": recovery, "contact_matrix": matrix, "population": people}
    scenario = js.Scenario(
        model, parameters=values, initial={"S": people - [10, 0, 0], "I": [10, 0, 0]}, groups=["0-4", "5-14", "15+"]
    )
    found = js.immunity(scenario, run := js.simulate(scenario, times=[0, 0.2, 0.24, 0.3, 1]))
    for time, susceptible, number in zip(run.time, np.asarray(run.S), found["effective_r"].values, strict=True):
        generation = 15 * susceptible[:, None] * matrix / people / (20 if time < 0.25 else 30)
        assert number == pytest.approx(np.abs(np.linalg.eigvals(generation)).max(), rel=error)
    assert found["susceptible_share"].values == pytest.approx(np.asarray(run.S) / people)


@pytest.mark.parametrize("name", ["host_vector", "delay_pulse"])
def test_the_effective_R_of_an_endemic_equilibrium_is_1(name):
    scenario = js.load(CONFIGS / f"{name}.toml")
    steady = {
        key: value.mean
        for key, value in scenario.parameters.items()
        if hasattr(value, "mean") and hasattr(value, "period")
    }
    scenario = scenario.set(steady | ({"pulse.fraction": 0} if scenario.pulse else {}))
    found = js.immunity(scenario, js.simulate(scenario, times=[400], tolerance=1e-7))
    assert found["effective_r"].values == pytest.approx(1, abs=0.01)


def test_chances_indices_and_switches_are_those_of_the_closed_form(command, tmp_path):
    (tmp_path / "priced.toml").write_text(PRICED)
    assert command("compare", tmp_path / "priced.toml", "--out", tmp_path / "out")[0] == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    some, found = summary["options"][1], summary["sensitivity"]
    # The lead is worth * factor - price * doses.
    worth, doses = 1000 * 0.01 * some["infections_averted"], some["doses_given"]
    factor, price = np.meshgrid(np.linspace(0.5, 1.5, 400), np.linspace(2, 16, 400))
    assert some["chance_best"] == pytest.approx(np.mean(worth * factor > price * doses), abs=0.03)
    variances = np.array([worth**2, (14 * doses) ** 2, 0])
    names = "outcomes.death.share.factor", "costs.routine_dose", "costs.campaign_round"
    for order in ("first", "total"):
        indices = [found["unknowns"][name][order]["lead"] for name in names]
        assert indices == pytest.approx(variances / variances.sum(), abs=0.01)
    (switch,) = (each for each in found["switches"] if each["unknown"] == "costs.routine_dose")
    assert switch["value"] == pytest.approx(worth / doses, rel=0.02)

    assert command("report", tmp_path / "out", "--out", tmp_path / "report.html")[0] == 0
    first_screen = html.unescape((tmp_path / "report.html").read_text().partition("</aside>")[0])
    for words in (f'Choose "{summary["value"]["choice"]}"', "It is the best in", "if the price of a routine dose were"):
        assert words in first_screen


@pytest.mark.parametrize(
    ("key", "ends", "words"),
    [
        ("fatality", [0.01, 0.02], "fatality.factor"),
        ("dose1_coverage.factor", [0.9, 1.5], "reaches a value that is not allowed"),
        ("dose1_eficacy", [0.8, 0.9], "dose1_efficacy"),
        ("costs.dose", [1, 2], "no such value"),
        ("campaign.coverage", [0.5, 0.9], "No campaign is to come"),
        ("imports", [2, 1], "low below high"),
    ],
)
def test_a_bad_range_is_refused_with_its_remedy(small, key, ends, words):
    with pytest.raises(js.InputError, match=f"compare.ranges.{key}.*{words}"):
        js.compare(small(), {"a": {}, "b": {"dose1_efficacy": 0.9}}, duration=1, ranges={key: ends})


def test_a_factor_acts_on_the_past_and_on_each_option():
    def scenario(factor):
        coverage = {"kind": "table", "times": [1990, 2000], "values": [0, 0.6 * factor]}
        values = {"R0": 8, "infectious_period": 0.1, "birth_rate": BIRTHS, "population": PEOPLE, "imports": 5}
        return js.Scenario(
            js.models.sir, parameters=values | {"newborn_coverage": coverage}, initial={"from": "history"}, start=2010
        )

    def infections(factor, **options):
        both = {"now": {}, "more": {"newborn_coverage": 0.8 * factor}}
        return js.compare(scenario(factor), both, duration=2, **options)["infections"].values

    ranges = {"newborn_coverage.factor": [0.5, 0.5 + 1e-9]}
    assert infections(1, ranges=ranges, samples=16) == pytest.approx(infections(0.5), rel=1e-5)


@given(*(st.floats(0, 1) for _ in range(2)), st.floats(-1, 1))
@settings(max_examples=50, derandomize=True, deadline=None)
def test_a_correlation_keeps_the_number_of_doses(coverage, had, correlation):
    without, with_one = _correlated(np.array(coverage), np.array(had), np.array(correlation))
    assert (1 - had) * without + had * with_one == pytest.approx(coverage, abs=1e-9)
    assert np.sign(correlation) * (with_one - without) >= -1e-9


def test_a_correlated_campaign_misses_the_children_whom_routine_doses_missed(small):
    scenario = small("[[campaign]]\ndates = [2026.04]\ncoverage = 0.6\nefficacy = 0.9")
    band, reached, had = scenario.groups.index("1-2y"), 0.6 / 0.96, 0.8 / 0.96
    scenario = scenario.set({"initial.F": [0] * band + [1000] + [0] * (len(scenario.groups) - band - 1)})
    for correlation, expected in {
        1: (0, reached / had),
        0.5: (reached / 2, (reached + reached / had) / 2),
        -1: (1, (reached - (1 - had)) / had),
    }.items():
        run = js.simulate(scenario.set({"campaign.correlation": correlation}), times=[0.04 - 1e-6, 0.04 + 1e-6])
        moved = [1 - run[name][1, band] / run[name][0, band] for name in "SF"]
        assert moved == pytest.approx(0.9 * np.array(expected), abs=1e-4)
    with pytest.raises(js.InputError, match="keeps no record of who has had a routine dose"):
        js.load(CONFIGS / "measles_step.toml").set({"campaign": [{"dates": [1], "coverage": 0.5, "correlation": 0.5}]})
