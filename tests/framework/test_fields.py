"""Models that are given as a vector field, against the same models in flows and against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.system.system import System


def infection(t, y, args):
    return args["beta"] * (1 + args["swing"] * jnp.cos(2 * jnp.pi * t)) * y[0] * y[1] / y.sum()


def sirs(t, y, args):
    S, I, R = y
    new, dosed, lost = infection(t, y, args), args["vaccination_rate"] * S, args["waning"] * R
    return jnp.array([lost - new - dosed, new - 26 * I, 26 * I + dosed - lost])


DEFAULTS = {"beta": 60, "swing": -0.2, "waning": 1, "vaccination_rate": 0}
ROLES = {"compartments": "SIR", "infected": "I", "parameters": DEFAULTS}
MODEL = js.Model.from_field(sirs, **ROLES, period=1, new_infections=lambda *at: jnp.array([infection(*at)]))
INITIAL = {"S": 4e5, "I": 2e4, "R": 5.8e5}


@pytest.fixture(scope="module")
def field():
    return js.Scenario(MODEL, initial=INITIAL)


def by_scipy(times, **changes):
    slopes = jax.jit(lambda t, y: sirs(t, y, DEFAULTS | changes))
    return solve_ivp(slopes, (0, times[-1]), list(INITIAL.values()), "DOP853", times, rtol=1e-11, atol=1e-8).y


@pytest.mark.quick
def test_simulate_and_thresholds(field):
    run = js.simulate(field, duration=3, every=1)
    np.testing.assert_allclose([run[name] for name in "SIR"], by_scipy([0, 1, 2, 3]), rtol=1e-8)
    assert list(run.flows) == ["infection"]
    found = js.thresholds(field.set({"vaccination_rate": 0.5}))
    np.testing.assert_allclose([found.r0, found.mean_susceptible], [60 / 26 / 1.5, 1e6 / 1.5], rtol=1e-7)
    assert found.r0_sup == pytest.approx(60 / 26 / 1.5 * (1 + 0.2 * 26 / np.hypot(26, 2 * np.pi)), rel=1e-6)


def test_a_sweep_and_orbits_find_the_cycle_that_scipy_settles_on(field):
    settled = by_scipy([60])[0, -1]
    swept = js.sweep(field, {"swing": [-0.2], "vaccination_rate": [0, 2]}, transient=60, samples=4).squeeze("swing")
    assert swept["regime"].values.tolist() == ["periodic", "extinct"]
    assert swept["S"].values[0, -1] == pytest.approx(settled, rel=1e-5)
    followed = js.orbits(field, "swing", start=-0.2, stop=-0.15, max_step=0.2)
    assert np.nanmin(np.abs(followed["S"].values / settled - 1)) < 1e-6


def test_fit_and_design(field):
    times = np.arange(1, 61) / 26
    data = pd.DataFrame({"time": times, "ill": by_scipy(times, swing=-0.1)[1].round()})
    options = {"observe": "I", "likelihood": "poisson", "time_unit": "years", "start": 0, "starts": 2, "draws": 20}
    fitted = js.fit(field, data, free={"swing": [-0.5, 0.5]}, thresholds=False, **options)
    assert fitted.estimates["swing"] == pytest.approx(-0.1, abs=1e-4)
    plan = js.design(field, constraint="r0", free={"vaccination_rate": [0, 5]}, limit=0.9, starts=1)
    assert plan.values["vaccination_rate"] == pytest.approx(60 / 26 / 0.9 - 1, rel=1e-5)


def vectors(t, y, a):
    S, I, R, X, Z, _ = y
    N = S + I + R
    bitten, biting = a["b"] * S * Z / N, a["b"] * X * I / N
    hosts = [0.02 * (N - S) - bitten, bitten - 26.02 * I, 26 * I - 0.02 * R]
    return jnp.array([*hosts, 26 * Z - biting, biting - 26 * Z, bitten])


def water(t, y, a):
    S, I, R, B = y
    new = (a["b"] * B / (1e6 + B) + a["outside"]) * S
    return jnp.array([0.02 * (1e4 - S) - new, new - 70.02 * I, 70 * I - 0.02 * R, a["shed"] * I - 100 * B])


def stages(t, y, a):
    S, V, E, F, I, _ = y
    force, dosed = a["b"][0] * I / (S + V + E + F + I), a["plan"]["rate"] * S
    infected = [force * (S + a["b"][1] * V) - 50 * E, 50 * (E - F), 50 * F - 30 * I]
    return jnp.array([10 - force * S - dosed, dosed - a["b"][1] * force * V - 0.1 * V, *infected, 3 * I])


def closed(t, y, a):
    return jnp.array([-a["b"] * y[0] * y[1], (a["b"] * y[0] - 50) * y[1], 50 * y[1]])


@pytest.mark.parametrize(
    ("function", "names", "infected", "parameters", "populations", "tallies", "reservoirs", "imports"),
    [
        (vectors, "SIRXZC", "IZ", {"b": 40}, ["SIR", "XZ"], "C", "", []),
        (water, "SIRB", "IB", {"b": 300, "outside": 1e-5, "shed": 3650}, ["SIR"], "", "B", ["outside"]),
        (stages, "SVEFID", "EFI", {"b": np.array([99, 0.3]), "plan": {"rate": 0.1}}, ["SVEFI"], "D", "", []),
        (closed, "SIR", "I", {"b": 100}, ["SIR"], "", "", []),
    ],
)
def test_the_structure_of_a_field_is_found(
    function, names, infected, parameters, populations, tallies, reservoirs, imports
):
    model = js.Model.from_field(function, compartments=names, infected=infected, parameters=parameters)
    found = System.of(js.Scenario(model, initial={"S": 1e3, "I": 1})).structure
    assert ["".join(each.compartments) for each in found.populations] == populations
    assert ("".join(found.tallies), "".join(found.reservoirs), model.import_parameters) == (
        tallies,
        reservoirs,
        imports,
    )
    assert [strain.compartments for strain in found.strains] == [tuple(infected)]


def test_r0_of_hosts_and_vectors_in_a_field():
    def new(t, y, a):
        return a["b"] * jnp.array([y[0] * y[4], y[3] * y[1]]) / y[:3].sum()

    model = js.Model.from_field(vectors, compartments="SIRXZC", infected="IZ", parameters={"b": 40}, new_infections=new)
    scenario = js.Scenario(model, initial={"S": 999, "I": 1, "X": 3000})
    assert js.thresholds(scenario).r0 == pytest.approx(40 * np.sqrt(3 / (26 * 26.02)), rel=1e-7)


def test_a_field_that_does_not_repeat_is_cut_at_its_jumps():
    def lockdown(t, y, args):
        return jnp.array([0, jnp.where(t < 2020.2, 10, args["after"]) * y[1]])

    model = js.Model.from_field(lockdown, compartments="SI", infected="I", parameters={"after": -5}, jumps=[2020.2])
    scenario = js.Scenario(model, initial={"S": 1e6, "I": 1}, start=2020)
    assert js.simulate(scenario, times=[0.5])["I"][0] == pytest.approx(np.exp(2 - 1.5), rel=1e-9)
    with pytest.raises(js.InputError, match=r"give Model\.from_field its period"):
        js.sweep(scenario, {"after": [1]})


def test_what_a_field_cannot_do_is_refused_with_the_remedy(field):
    with pytest.raises(js.InputError, match="a stochastic run needs flows"):
        js.risk(field)
    bare = js.Scenario(js.Model.from_field(sirs, **ROLES, period=1), initial=INITIAL)
    with pytest.raises(js.InputError, match=r"Give Model\.from_field new_infections"):
        js.thresholds(bare)
    with pytest.raises(js.InputError, match=r"has period = 0\.7, but at these values its field differs"):
        js.Scenario(js.Model.from_field(sirs, **ROLES, period=0.7), initial=INITIAL)
    for function, words in (
        (lambda t, y, args: y[:2], "one number for each of S, I, R"),
        (lambda t, y, args: y * args["betta"], "'betta' is not declared"),
        (lambda t, y, args: y if t > 1 else -y, r"Use jnp\.where"),
    ):
        with pytest.raises(js.InputError, match=words):
            js.Model.from_field(function, **ROLES)


def test_an_initial_state_may_be_an_array(field):
    assert js.Scenario(MODEL, initial=jnp.array(list(INITIAL.values()))).initial_state() == field.initial_state()
    with pytest.raises(js.InputError, match="an entry for each of S, I, R"):
        js.Scenario(MODEL, initial=[1, 2])


@pytest.mark.parametrize("slip", [lambda t, y, p: infection(0.0, y, p), lambda *at: 2 * infection(*at)])
def test_new_infections_that_are_not_those_of_the_field_draw_a_warning(slip):
    model = js.Model.from_field(sirs, **ROLES, period=1, new_infections=lambda *at: jnp.array([slip(*at)]))
    with pytest.warns(js.InputWarning, match="new_infections does not match the field") as caught:
        js.Scenario(model, initial=INITIAL)
    assert len(caught) == 1


def test_roles_that_were_guessed_from_the_order_draw_a_warning():
    def new(t, y, p):
        return 90 * y[2] * (y[1] + 0.5 * y[4]) / y.sum() * jnp.ones(1)

    def maternal(t, y, p):
        M, S, I, R, W = y
        force = 90 * I / y.sum()
        moves = [0.02 * y.sum() - 4 * M, 4 * M - force * S, new(t, y, p)[0] - 26 * I, 26 * I - R, R - force * W / 2]
        return jnp.array(moves) - 0.02 * y

    def warnings_of(**roles):
        model = js.Model.from_field(maternal, compartments="MSIRW", infected="I", new_infections=new, **roles)
        with warnings.catch_warnings(record=True, action="always") as caught:
            js.Scenario(model, initial=[10, 900, 1, 80, 9], pulse={"fraction": 0.5})
        return " ".join(str(each.message) for each in caught)

    guessed = warnings_of()
    assert "M is taken to hold the susceptibles" in guessed and "W, because it is listed last" in guessed
    assert not warnings_of(susceptible=["S", "W"], immune="R")
