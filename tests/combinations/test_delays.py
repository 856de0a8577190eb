"""A fixed delay in several places, against each of them alone and against closed forms."""

import numpy as np
import pytest

import jaxseir as js

DELAY, STAY = 0.03, 0.05


def country(count, away, **changes):
    values = {"beta": np.linspace(50, 80, count).tolist(), "birth_rate": np.linspace(0.02, 0.4, count).tolist()}
    return js.Scenario(
        js.models.delay_seir,
        parameters={"population": 1e6, "latent_period": DELAY, "infectious_period": STAY} | changes,
        initial={"S": 3e5, "I": 1e3},
        places={
            "names": [f"place {i}" for i in range(count)],
            "values": values,
            "mixing": {"values": np.roll(np.eye(count), 1, axis=1).tolist(), "away": away},
        },
    )


@pytest.mark.slow
def test_places_that_hardly_mix_have_the_equilibria_and_the_eigenvalues_of_each_alone():
    both = js.equilibria(scenario := country(2, 1e-8)).endemic
    alone = [js.equilibria(scenario.place(name)).endemic for name in scenario.places]
    births = np.array([0.02, 0.4])
    r0 = np.array([50, 80]) * np.exp(-births * DELAY) / (1 / STAY + births)
    np.testing.assert_allclose(np.ravel(both.state["S"]), 1e6 / r0, rtol=1e-5)
    expected = np.concatenate([each.eigenvalues for each in alone])
    assert len(both.eigenvalues) == len(expected)
    assert np.abs(np.subtract.outer(expected, both.eigenvalues)).min(axis=1).max() < 1e-3


@pytest.mark.parametrize("count", [3, pytest.param(101, marks=pytest.mark.slow)])
def test_r0_of_places_that_grow_at_different_rates(count):
    """Each place is held at its share, so its growth thins its infected. Past 400 rows no matrix is formed."""
    beta, births = np.linspace(50, 80, count), np.linspace(0.02, 0.4, count)
    spent = 0.7 * np.eye(count) + 0.3 * np.roll(np.eye(count), 1, axis=1)
    survival, stay = np.exp(-births * DELAY), 1 / (1 / STAY + births)
    generation = (survival * stay)[:, None] * (spent * beta) @ spent.T
    found = js.threshold_curves(country(count, 0.3, death_rate=0.01))
    assert float(found.r0) == pytest.approx(np.abs(np.linalg.eigvals(generation)).max(), rel=1e-6)
    np.testing.assert_allclose(found.own_r0, beta * survival * stay, rtol=1e-6)


def test_a_delay_is_as_long_in_every_place():
    with pytest.raises(js.InputError, match="latent_period differs between groups or places"):
        country(2, 0.1, latent_period=[0.02, 0.03])
