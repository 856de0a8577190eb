"""The equations of places, against SciPy, against the plain model, and without a matrix."""

import jax
import numpy as np
import pytest
from places.country import BIRTHS, ONSET, RECOVERY, SEIR, gravity, loaded, r0, time_shares
from scipy.integrate import solve_ivp

import jaxseir as js

WEIGHTS, PEOPLE, BETA = [[0, 3, 1], [1, 0, 0], [2, 5, 0]], np.array([9e5, 2e5, 5e4]), np.array([1200.0, 700, 400])
SEASONAL = SEIR | {"beta": {"kind": "cosine", "mean": 900, "amplitude": 0.2}}
TIMES = np.linspace(0, 2, 5)


def three(folder, people=PEOPLE, beta=BETA, infected=(50, 0, 0), away=0.1):
    values = {"population": people, "beta.mean": beta, "initial.S": 0.1 * people, "initial.I": infected}
    return loaded(folder, values, {"values": WEIGHTS, "away": away}, SEASONAL)


def plain(people, beta, infected):
    parameters = SEASONAL | {"population": people, "beta": SEASONAL["beta"] | {"mean": beta}}
    return js.Scenario(js.models.seir, parameters=parameters, initial={"S": 0.1 * people, "I": infected})


def infectious(scenario):
    return np.asarray(js.simulate(scenario, times=TIMES)["I"])


def test_residents_suffer_the_force_of_where_they_spend_their_time(tmp_path):
    shares = time_shares(WEIGHTS, 0.1)

    def field(t, y):
        S, E, I = y.reshape(3, -1)
        force = shares @ (BETA * (1 + 0.2 * np.cos(2 * np.pi * t)) * (I @ shares) / (PEOPLE @ shares))
        return np.r_[
            BIRTHS * (PEOPLE - S) - force * S, force * S - (ONSET + BIRTHS) * E, ONSET * E - (RECOVERY + BIRTHS) * I
        ]

    first = np.r_[0.1 * PEOPLE, 0, 0, 0, 50, 0, 0]
    exact = solve_ivp(field, (0, 2), first, "DOP853", TIMES, rtol=1e-12, atol=1e-14).y[6:].T
    np.testing.assert_allclose(infectious(three(tmp_path)), exact, rtol=1e-7)


def test_identical_places_are_one_large_one(tmp_path):
    each = infectious(three(tmp_path, np.full(3, 2e5), np.full(3, 900), (10, 10, 10)))
    np.testing.assert_allclose(each.sum(axis=1), infectious(plain(6e5, 900, 30)), rtol=1e-7)


def test_places_without_travel_are_separate_runs(tmp_path):
    apart = np.transpose([infectious(plain(*own, 20)) for own in zip(PEOPLE, BETA, strict=True)])
    np.testing.assert_allclose(infectious(three(tmp_path, infected=(20, 20, 20), away=0)), apart, rtol=1e-7)


def test_one_place_is_the_plain_model(tmp_path):
    values = {"population": [2e5], "initial.S": [2e4], "initial.I": [10]}
    alone = infectious(loaded(tmp_path, values, {"kind": "none"}, SEASONAL))
    np.testing.assert_allclose(alone[:, 0], infectious(plain(2e5, 900, 10)), rtol=1e-8)


def test_infection_fades_out_of_a_small_place_and_returns_only_by_travel(tmp_path):
    def runs(away):
        return js.risk(three(tmp_path, np.array([3e6, 3e3, 3e3]), infected=(900, 5, 0), away=away), runs=20, duration=1)

    linked, apart = runs(0.05), runs(1e-300)
    assert (linked["reintroductions"][1:] > 1).all() and (linked["fade_outs"] >= linked["reintroductions"]).all()
    assert (apart["reintroductions"] == 0).all() and apart["fade_outs"].values[1:].tolist() == [1, 0]
    assert float(apart["time_without_infection"][2]) == pytest.approx(1)


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    """So many places that no matrix is formed, each linked only to its nearest."""
    random, count = np.random.default_rng(0), 110
    people, beta, cover = random.uniform([1e4, 500, 0.5], [1e6, 1500, 0.97], (count, 3)).T
    links = np.zeros((count, count))
    links[np.arange(count), np.arange(1, count + 1) % count] = 1
    links[np.arange(count), random.integers(count, size=count)] += 2
    values = {"population": people, "beta.mean": beta, "newborn_coverage": cover}
    scenario = loaded(tmp_path_factory.mktemp("many"), values, {"values": links.tolist(), "away": 0.2}, SEASONAL)
    return scenario, time_shares(links, 0.2), people, beta, 1 - cover


def test_the_r0_of_many_places_is_that_of_their_matrix_and_so_is_its_gradient(many):
    scenario, shares, people, beta, susceptible = many
    steady = scenario.set({"beta.amplitude": 0.0})
    found, slopes = jax.value_and_grad(lambda beta: js.thresholds(steady.set({"beta.mean": beta})).r0)(beta)
    nudge = np.random.default_rng(1).normal(size=len(beta)) * 1e-2
    higher, lower = (r0(shares, people, beta + sign * nudge, susceptible) for sign in (1, -1))
    assert found == pytest.approx(r0(shares, people, beta, susceptible), rel=1e-7)
    assert slopes @ nudge == pytest.approx((higher - lower) / 2, rel=1e-4)


def test_many_identical_places_have_the_seasonal_thresholds_of_one(many):
    changes = {"beta.mean": 900.0, "newborn_coverage": 0.8}
    whole = js.thresholds(many[0].set({path: np.full(110, value) for path, value in changes.items()}))
    one = js.thresholds(plain(1e6, 900, 10).set(changes))
    for name in ("r0", "r0_sup", "r0_inf", "floquet_multiplier"):
        assert float(getattr(whole, name)) == pytest.approx(float(getattr(one, name)), rel=1e-5), name


def test_gravity_goes_by_size_and_great_circle_distance(tmp_path):
    latitude, longitude = np.array([60.0, 10, -35]), np.array([170.0, -175, 20])
    values = {"population": PEOPLE, "latitude": latitude, "longitude": longitude, "beta": BETA}
    links = loaded(tmp_path, values, {"kind": "gravity", "away": 1, "distance_power": 1.5}).model.placed.places.links
    np.testing.assert_allclose(links.share, gravity(PEOPLE, latitude, longitude, 1, 1.5)[links[:2]], rtol=1e-12)


def test_places_that_do_not_mix_each_start_at_their_own_endemic_state(tmp_path):
    parameters = {"infectious_period": 0.05, "birth_rate": 0.3}
    values = {"population": [1e6, 1e6], "beta": [50, 80]}
    scenario = loaded(tmp_path, values, {"kind": "none"}, parameters, "sir", initial={"from": "endemic"})
    np.testing.assert_allclose(scenario.initial_state()["S"], 1e6 * 20.3 / np.array([50, 80]), rtol=1e-6)
    with pytest.warns(js.InputWarning, match="does not pass between all"):
        js.equilibria(scenario)
