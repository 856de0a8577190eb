import jax
import numpy as np
import pytest
from samples import AMPLITUDE, CONFIGS, constant, measles

import jaxseir as js


def test_set_returns_a_changed_copy():
    before = measles()
    after = before.set({AMPLITUDE: "0.002 / day", "beta.holidays[0][1]": 0.7, "initial.S": 5, "birth_rate": 0.03})
    assert (before.get(AMPLITUDE), after.get(AMPLITUDE)) == (0.3, pytest.approx(0.73))
    assert (before.get("beta.holidays.0.1"), after.get("beta.holidays.0.1")) == (2 / 3, 0.7)
    assert after.get("initial.R") == 1e6 - 2005
    assert after.get("death_rate") == 0.03
    with pytest.raises(AttributeError):
        before.start = 1


def test_changing_a_value_that_was_read_leaves_the_scenario_alone():
    scenario = measles()
    mean, holidays, state = scenario.get("beta.mean"), scenario.get("beta.holidays[0]"), scenario.initial_state()
    mean *= 2
    holidays += 0.1
    state["S"] -= 1
    assert [scenario.get(path) for path in ("beta.mean", "beta.holidays[0][0]", "initial.S")] == [1800, 1 / 3, 60_000]


def test_repr_shows_the_values():
    text = repr(constant(beta=js.schedules.Steps(np.arange(1000.0)), pulse={"fraction": [0.25, 0.5]}))
    assert "'latent_period': 0.026," in text and "'S': 60000," in text
    assert "Steps(values=[0, 1, 2, ..., 997, 998, 999], period=1)" in text
    assert "Pulse(fraction=[0.25, 0.5], period=1, at=0, reach=1)" in text
    seen = []
    jax.eval_shape(lambda scenario: seen.append(repr(scenario)), measles())
    assert "TermTime(mean=" in seen[0]


def test_settings_are_a_mapping():
    settings = measles().settings
    assert list(settings) == ["simulate", "sweep"] and "fit" not in settings and settings["fit"] == {}


def test_a_subclass_of_a_schedule_is_not_taken_for_its_parent():
    class Squared(js.schedules.Cosine):
        @staticmethod
        def value(t, piece):
            return js.schedules.Cosine.value(t, piece) ** 2

    with pytest.raises(js.InputError, match="beta is a Squared"):
        constant(beta=Squared(40, 0.1))


def test_new_values_keep_the_pytree_structure():
    changed = measles({"beta.mean": 1000, "waning_rate": 0.1, "vaccination_rate.end": 0.5})
    assert jax.tree.structure(changed) == jax.tree.structure(measles())


def test_a_preset_fills_what_is_missing():
    scenario = js.Scenario(js.models.sir, disease="rubella", parameters={"beta": {"kind": "cosine", "amplitude": 0.1}})
    assert (scenario.get("beta.mean"), scenario.get("infectious_period")) == (700, 11.67 / 365)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"birthrate": 1}, "Did you mean 'birth_rate'"),
        ({"beta.amplitud": 1}, "Did you mean 'beta.amplitude'"),
        ({"birth_rate.mean": 1}, "birth_rate is a constant"),
        ({"pulse.fraction": 1}, r"Add a \[pulse\]"),
        ({"latent_period": "3 / day"}, "latent_period = '3 / day' is a rate"),
        ({"latent_period": "3 dayss"}, "Did you mean 'day'"),
        ({"latent_period": 0}, "latent_period = 0"),
        ({"birth_rate": "3 days"}, "birth_rate = '3 days' is a time"),
        ({"birth_rate": -1}, "birth_rate = -1 is negative"),
        ({"birth_rate": np.nan}, "birth_rate = nan"),
        ({"birth_rate": True}, "birth_rate is True"),
        ({"birth_rate": [1, 2]}, "birth_rate holds 2 values"),
        ({"newborn_coverage": 95}, "newborn_coverage = 95 is above 1"),
        ({"newborn_coverage": {"kind": "cosine", "mean": 0.9, "amplitude": 0.5}}, "reaches 1.35"),
        ({"beta.amplitude": 1.2}, "beta.amplitude = 1.2 makes the schedule go negative"),
        ({"beta.holidays": [[0, 0.5], [0.4, 0.6]]}, "overlap"),
        ({"beta.holidays[1][0]": 0}, "Indices count from 0"),
        ({"beta": {"kind": "cosin"}}, "Did you mean 'cosine'"),
        ({"beta": {"kind": "window", "amplitude": 1}}, "beta.start is missing"),
        ({"vaccination_rate.end": 240}, "Bare numbers are years"),
        ({"vaccination_rate.period": 2**0.5}, "no common multiple"),
        ({"initial.S": 2e6}, "more than population"),
        ({"initial.R": 5}, "Leave out initial.R"),
    ],
)
def test_bad_values_name_their_place(changes, message):
    with pytest.raises(js.InputError, match=message):
        measles(changes)


def test_a_mass_action_beta_is_warned_of():
    with pytest.warns(js.InputWarning, match="mass action") as caught:
        constant(beta=0.0018)
    assert caught[0].filename.endswith("samples.py")  # That is where the scenario is made.


def test_a_change_reaches_into_an_option_whose_name_or_path_has_dots():
    changes = {
        "compare.options.at 0.9": {"newborn_coverage": 0.9},
        "compare.options.at 0.9.beta.mean": 900,
        "compare.options.new.beta.amplitude": 0.1,
    }
    assert js.load(CONFIGS / "measles_step.toml", changes=changes).settings["compare"]["options"] == {
        "at 0.9": {"newborn_coverage": 0.9, "beta.mean": 900},
        "new": {"beta.amplitude": 0.1},
    }


def test_tables_must_be_frozen_for_a_periodic_analysis():
    scenario = constant(birth_rate={"kind": "table", "times": [1950, 1960], "values": [0.02, 0.01]})
    assert scenario.start == 1950
    with pytest.raises(js.InputError, match="freeze"):
        js.thresholds(scenario)
    assert [scenario.freeze(year).get("birth_rate") for year in (1959.9, 1960)] == [0.02, 0.01]


def test_a_traced_period_among_others_is_refused():
    with pytest.raises(js.InputError, match="common multiple"):
        jax.grad(lambda period: js.thresholds(measles({"beta.period": period})).r0)(1.0)


@pytest.mark.parametrize(("verb", "key"), [("simulate", "duration"), ("sweep", "transient"), ("orbits", "max_period")])
def test_a_misspelt_setting_is_refused_without_a_file_too(verb, key):
    scenario = js.Scenario(js.models.sir, disease="measles", settings={verb: {key[:-1]: 3}})
    with pytest.raises(js.InputError, match=f"Unknown key {verb}.{key[:-1]}.*{key}"):
        getattr(js, verb)(scenario)
