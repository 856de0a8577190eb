"""Whose infections, deaths and doses a total holds, in models with more than one population or one way to die."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseir as js
from jaxseir import Flow

VALUES = {"population": [180_000, 20_000], "partners": [1, 10], "debut": [2700, 300], "exit": 0.03, "dying": 0.1}
START = {"Sw": [89_900, 9900], "Iw": [100, 100], "Vw": [0, 0], "Sm": [89_900, 9900], "Im": [100, 100], "Vm": [0, 0]}
OPTIONS = {"none": {}, "both": {"campaign": [{"dates": [1.5], "coverage": 0.8, "efficacy": 0.9}]}}


def two_sexes(y, p):
    """The men's infection is no generation, so r0 is from woman to woman. `debut` has a value for each group."""
    flows = zoo.dying(y, p.exit, " ".join(y))
    for own, other, chance in (("w", "m", 0.1), ("m", "w", 0.05)):
        met = jnp.sum(p.partners * y[f"I{other}"]) / jnp.sum(p.partners * sum(y[kind + other] for kind in "SIV"))
        flows[f"debut_{own}"] = Flow(None, f"S{own}", p.debut)
        rate = chance * p.partners * met * y[f"S{own}"]
        flows[f"infection_{own}"] = Flow(f"S{own}", f"I{own}", rate, infection=None if own == "w" else False)
        flows[f"disease_death_{own}"] = Flow(f"I{own}", None, p.dying * y[f"I{own}"])
    return flows


def sexes(flows=two_sexes, pulse=None, **roles):
    model = zoo.declare(
        flows, " ".join(START), "Iw Im", "partners debut exit dying", grouped=True, immune="Vw", **roles
    )
    return js.Scenario(model, groups=["low", "high"], parameters=VALUES, initial=START, pulse=pulse)


def by_scipy(coverage):
    """Return the infections, the deaths, the doses and the people immunised in 20 years."""
    partners, debut = np.array([1, 10]), np.array([2700, 300])

    def field(t, flat):
        S, I, V = flat[:12].reshape(2, 3, 2).swapaxes(0, 1)
        met = (I @ partners / ((S + I + V) @ partners))[::-1]
        new = (np.array([0.1, 0.05]) * met)[:, None] * partners * S
        change = np.stack([debut - new - 0.03 * S, new - 0.13 * I, -0.03 * V], axis=1)
        return [*change.ravel(), new.sum(), 0.1 * I.sum()]

    y = solve_ivp(field, (0, 1.5), np.append(list(START.values()), [0, 0]), rtol=1e-11).y[:, -1]
    people = y[:12].reshape(2, 3, 2)
    doses, immunised = coverage * people.sum(), 0.9 * coverage * people[:, 0]
    people[:, 0] -= immunised
    people[:, 2] += immunised
    return *solve_ivp(field, (1.5, 20), np.append(people, y[12:]), rtol=1e-11).y[12:, -1], doses, immunised.sum()


def test_both_sexes_count():
    scenario = sexes(susceptible=["Sw", "Sm"], campaigns={"Sw": "Vw", "Sm": "Vm"})
    with warnings.catch_warnings(action="error", category=js.InputWarning):
        found = js.compare(scenario, OPTIONS, duration=20)
    for option, coverage in (("none", 0), ("both", 0.8)):
        totals = [found[name].sel(option=option).sum() for name in ("infections", "deaths", "doses_given", "immunised")]
        assert totals == pytest.approx(by_scipy(coverage), rel=1e-5)
    mean_rate = (90_000 + 10_000 * 100) / (90_000 + 10_000 * 10)
    assert found["r0"][0] == pytest.approx(0.1 * 0.05 * (mean_rate / 0.13) ** 2, rel=1e-5)


def test_a_population_that_may_be_people_is_not_left_out_in_silence():
    with pytest.warns(js.InputWarning, match=r"leave out Sm, Im, Vm.*susceptible=\['Sw', 'Sm'\]"):
        scenario = sexes(susceptible="Sw", campaigns={"vaccination": {"Sw": "Vw"}, "boys": {"Sm": "Vm"}})
        js.risk(scenario, runs=2, duration=0.1)


def test_a_pulse_that_would_turn_men_into_women_is_doubted():
    with pytest.warns(js.InputWarning, match="from Sw and Sm, which are in different populations, all to Vw"):
        js.simulate(sexes(susceptible=["Sw", "Sm"], pulse={"fraction": 0.5, "period": 1}), duration=1)


def test_one_number_for_all_groups_is_refused_unless_it_is_a_parameter():
    def everyone_born_everywhere(y, p):
        return two_sexes(y, p) | {"debut_w": Flow(None, "Sw", jnp.sum(p.exit * y.Sw))}

    with pytest.raises(js.InputError, match=r"'debut_w' has a rate of shape \(\)"):
        sexes(everyone_born_everywhere)
    alike = sexes().set({"debut": 1500})
    change = js.vector_field(0.0, {name: np.zeros(2) + (name != "Iw" and name != "Im") for name in START}, alike)
    assert change["Sw"] == pytest.approx([1500 - 0.03] * 2)


@pytest.mark.quick
def test_deaths_count_from_any_compartment_and_only_once():
    def flows(y, p):
        return {
            "infection": Flow("S", "I", p.beta * y.I * y.S / p.population),
            "disease_death_at_home": Flow("I", None, 0.002 * p.gamma * y.I),
            "admission": Flow("I", "H", 0.05 * p.gamma * y.I),
            "recovery": Flow("I", "R", 0.948 * p.gamma * y.I),
            "disease_death_in_hospital": Flow("H", "M", 0.2 * 36.5 * y.H),
            "disease_death_burial": Flow("M", None, 100 * y.M),
            "disease_death_tally": Flow(None, "D", 0.2 * 36.5 * y.H),
            "discharge": Flow("H", "R", 0.8 * 36.5 * y.H),
        }

    model = zoo.declare(flows, "S I H M D R", "I", "beta gamma")
    scenario = js.Scenario(
        model, parameters={"population": 1e6, "beta": 146, "gamma": 73}, initial={"S": 999_900, "I": 100}
    )
    found = js.compare(scenario, {"as it is": {}, "slower": {"beta": 100}}, duration=3)
    final_size = brentq(lambda z: 999_900 * -np.expm1(-2 * (z + 100) / 1e6) - z, 1e4, 1e6)
    assert found["deaths"][0].sum() == pytest.approx(0.012 * (final_size + 100), rel=1e-5)
