import pytest

import jaxseir as js
from jaxseir.analyses.design.checks import for_scenario

WINDOW = {"kind": "window", "amplitude": 1, "start": 0, "end": 0.5}
MEASLES = js.Scenario(js.models.seir, disease="measles", parameters={"vaccination_rate": WINDOW})
AMPLITUDE = {"vaccination_rate.amplitude": [0, 5]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "dose"}, "Did you mean 'doses'"),
        ({"objective": lambda s: s.get("vaccination_rate.values")}, r"shape \(52,\)"),
        ({"constraint": "r0_mean"}, "Choose from: r0_sup, r0"),
        ({"limit": 0}, "design.limit = 0"),
        ({"limit": 0.9, "budget": 1}, "Give one"),
        ({"steps": 0}, "nothing to choose"),
        ({"steps": 10**9}, "from 0 to 1000"),
        ({"steps": 2.5}, "whole number"),
        ({"max_rate": [1, 2]}, "design.max_rate"),
        ({"max_rate": 1e9}, "past the limit"),
        ({"pulses": 1, "max_fraction": 1}, "endless effort"),
        ({"barred": [0.1, 0.2]}, "pairs within the year"),
        ({"barred": [[0, 1]]}, "all 52 steps"),
        ({"barred": [[0, 1]], "pulses": 1}, "no date"),
        ({"barred": [[0, 0.5]], "period": 1.5}, "drifts"),
        ({"barred": [[0, 0.5]], "free": AMPLITUDE}, "acts on steps and pulses"),
        ({"free": {"newborn_coverge": [0, 1]}}, "Did you mean 'newborn_coverage'"),
        ({"free": {"newborn_coverage": [0.9, 0.1]}}, "low below high"),
        ({"free": {"vaccination_rate": [0, 1]}}, "Name a part"),
        ({"free": {"vaccination_rate.start": [0, 200]}}, "reaches 200"),
        ({"free": AMPLITUDE, "steps": 12}, "already chosen"),
        ({"prices": {"newborn_coverage": 1}}, "not chosen"),
        ({"robust": {"beta": 1800}}, "Give a list"),
        ({"robust": {"beta": range(100, 1000)}}, "limit of 256"),
        ({"robust": {"vaccination_rate.amplitude": [1, 2]}, "free": AMPLITUDE}, "that the design chooses"),
        ({"minimise": "infection_s"}, "design.minimise: .* Did you mean 'infections'"),
        ({"minimise": {}}, "Give a measure"),
        ({"minimise": {"deaths": 0}}, "design.minimise.deaths = 0"),
        ({"subject_to": {"efort": 1}}, "design.subject_to: .* Did you mean 'effort'"),
        ({"subject_to": 3}, "a number for each measure"),
        ({"minimise": "deaths", "objective": "doses"}, "not used"),
        ({"minimise": "deaths", "curve": 5}, "nothing is limited"),
        ({"minimise": "deaths", "free": AMPLITUDE, "prices": {"vaccination_rate.amplitude": 1}}, "none is minimised"),
        ({"minimise": "effort_squared", "pulses": 1}, "infinite"),
        ({"minimise": "deaths", "horizon": 5000}, "past the limit"),
        ({"budget": 1, "eliminate": True}, "no such limit"),
        ({"statistics": {"deaths": "mean"}}, "neither minimised nor limited"),
        ({"statistics": {"r0_sup": "median"}}, "or a quantile"),
        ({"statistics": {"r0_sup": 0.9}}, "Give draws or ranges"),
        ({"ranges": {"vaccination_rate": [0, 1]}}, "Name a part"),
        ({"ranges": {"newborn_coverage": [0, 1]}, "free": {"newborn_coverage": [0, 1]}}, "has a range"),
        ({"curve": 400}, "from 2 to 40"),
        ({"campaign": {"months": [6]}, "barred": [[0.4, 0.6]]}, "not barred"),
        ({"rate": "vaccination"}, "Did you mean 'vaccination_rate'"),
    ],
)
def test_bad_options_are_refused_with_a_remedy(options, message):
    with pytest.raises(js.InputError, match=message):
        js.design(MEASLES, **options)


@pytest.mark.parametrize(
    ("short", "written_out"),
    [
        ({}, {"minimise": "effort", "subject_to": {"r0_sup": 0.99}}),
        ({"objective": "doses", "constraint": "r0", "limit": 0.9}, {"minimise": "doses", "subject_to": {"r0": 0.9}}),
        ({"budget": 0.3}, {"minimise": "r0_sup", "subject_to": {"effort": 0.3}}),
        ({"campaign": {}}, {"campaign": {}, "minimise": "cost", "subject_to": {"r0": 0.99}}),
        ({"minimise": "deaths", "budget": 0.3}, {"minimise": "deaths", "subject_to": {"effort": 0.3}}),
    ],
)
def test_the_older_keys_are_shorthand(short, written_out):
    one, other = (for_scenario(MEASLES, asked) for asked in (short, written_out))
    for name in ("terms", "objective", "constraint", "limit", "budget", "trades_with_threshold"):
        assert getattr(one, name) == getattr(other, name)


def test_scenarios_of_different_structure_are_refused():
    with pytest.raises(js.InputError, match="Scenario 1 "):
        js.design([MEASLES, MEASLES.set({"beta": {"kind": "cosine", "mean": 1800, "amplitude": 0.1}})])


def test_the_command_suggests_the_nearest_key(command, tmp_path):
    (tmp_path / "plan.toml").write_text('model = "seir"\ndisease = "measles"\n[design]\nmaxrate = 3\n')
    status, _, err = command("design", "plan.toml")
    assert status == 2
    assert "Did you mean 'max_rate'" in err
