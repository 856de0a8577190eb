import jax
import numpy as np
import pytest
from samples import AMPLITUDE, constant, measles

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
    with pytest.warns(js.InputWarning, match="mass action"):
        constant(beta=0.0018)


def test_tables_must_be_frozen_for_a_periodic_analysis():
    scenario = constant(birth_rate={"kind": "table", "times": [1950, 1960], "values": [0.02, 0.01]})
    assert scenario.start == 1950
    with pytest.raises(js.InputError, match="freeze"):
        js.thresholds(scenario)
    assert [scenario.freeze(year).get("birth_rate") for year in (1959.9, 1960)] == [0.02, 0.01]


def test_a_traced_period_among_others_is_refused():
    with pytest.raises(js.InputError, match="common multiple"):
        jax.grad(lambda period: js.thresholds(measles({"beta.period": period})).r0)(1.0)
