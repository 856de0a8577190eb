"""Values that no population has are refused by name, and extreme ones that some population has are not."""

import re
from fractions import Fraction

import jax
import numpy as np
import pytest
from samples import CONFIGS, constant, measles

import jaxseir as js
from jaxseir import Flow, Parameter
from jaxseir.scenario.limits import check_motion

pytestmark = pytest.mark.filterwarnings("ignore::jaxseir.InputWarning")


def _flows(y, p):
    N = y.S + y.I + y.R
    return {
        "birth": Flow(None, "S", p.a * N * (1 - p.crowding * N) + p.arrivals),
        "infection": Flow("S", "I", p.b * y.B / (p.half + y.B) * y.S),
        "recovery": Flow("I", "R", y.I / p.c),
        "shedding": Flow(None, "B", p.shed * y.I),
        "decay": Flow("B", None, p.decay * y.B),
        **{f"death_{name}": Flow(name, None, p.d * y[name]) for name in "SIR"},
    }


VALUES = {"a": 0.02, "b": 300, "c": 0.02, "d": 0.02, "crowding": 0, "arrivals": 0, "half": 1e6, "shed": 10, "decay": 9}
WATER = js.Model(
    _flows, compartments="SIBR", infected="IB", not_people="B", parameters=dict.fromkeys(VALUES, Parameter("number"))
)


def water(initial=None, **changes):
    return js.Scenario(WATER, parameters=VALUES | {"population": 1e6} | changes, initial=initial or {"S": 1e5})


def table(times, values):
    return {"kind": "table", "times": times, "values": values}


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"birth_rate": 1e6}, "birth_rate = 1000000 is past the limit of 10000"),
        ({"death_rate": table([0, 1], [0.02, 1e6])}, "death_rate.values = [0.02, 1000000], the peak of death_rate"),
        ({"beta.mean": 1e12}, "beta.mean = 1e+12"),
        ({"imports": 1e14}, "imports = 1e+14, the flow 'infection'"),
        ({"waning_rate": 1e300}, "waning_rate = 1e+300 is past the limit"),
        ({"waning_rate": -(10**60)}, "waning_rate = about -1e+60 is past the limit"),
        ({"waning_rate": Fraction(10**400, 3)}, "waning_rate = about 1e+400 is past the limit"),
        ({"waning_rate": {"kind": "steps", "values": range(10**30)}}, "waning_rate.values holds more than the limit"),
        ({"waning_rate": table([0, 1e30], [0, 1])}, "waning_rate.times = 1e+30 is past the limit"),
        ({"latent_period": 1e-12}, "latent_period = 1e-12 is below the limit of 1e-10 years"),
        ({"population": 1e20}, "population = 1e+20 is past the limit of 1e+15"),
        ({"population": 1e-300}, "population = 1e-300 is below the limit"),
        ({"beta": {"kind": "cosine", "mean": 900, "amplitude": 0.1, "period": 1e-6}}, "beta.period = 1e-06 is below"),
        ({"campaign": [{"coverage": 0.5, "dates": [20260101]}]}, "campaign[0].dates = 20260101 is past the limit"),
        ({"chance.step": 7}, "chance.step = 7 is past the limit"),
        ({"chance.noise.infection": 1e30}, "chance.noise.infection = 1e+30 is past the limit"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_value_that_no_population_has_is_refused_however_it_is_given(changes, said):
    with pytest.raises(js.InputError, match=re.escape(said)):
        measles(changes)
    with pytest.raises(js.InputError, match=re.escape(said)):
        js.load(CONFIGS / "measles_step.toml", changes=changes)


@pytest.mark.parametrize(
    ("file", "changes", "said"),
    [
        ("measles_step", {"start": 20260101}, "start = 20260101 is past the limit"),
        ("measles_step", {"freeze": 1e30}, "freeze = 1e+30 is past the limit"),
        ("delay_pulse", {"latent_period": 1e30}, "latent_period = 1e+30 is past the limit"),
        ("host_vector", {"emergence.mean": 1e30}, "With emergence.mean = 1e+30"),
        ("host_vector", {"initial.Sv": 1e30}, "With initial.Sv = 1e+30"),
        ("programme", {"R0": 1e6}, "R0 = 1000000 is past the limit"),
        ("programme", {"dose2_age": 18}, "dose2_age = 18 years"),
        ("programme", {"population.growth_rate": 2.4}, "population.growth_rate = 2.4 is past the limit"),
    ],
)
def test_the_keys_of_a_file_have_limits(file, changes, said):
    with pytest.raises(js.InputError, match=re.escape(said)):
        js.load(CONFIGS / f"{file}.toml", changes=changes)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: js.simulate(constant(), duration=1e-30), "simulate.duration = 1e-30 is below the limit"),
        (lambda: js.simulate(constant(), times=[1e30]), "The length of the run = 1e+30 is past the limit"),
        (lambda: js.risk(constant(), runs=10**5000), "risk.runs = about 1e+5000. Give a whole number"),
        (lambda: js.sweep(constant(), {"birth_rate": [0, 1e6]}), "birth_rate = 1000000 is past the limit"),
        (lambda: js.sweep(constant(pulse={"fraction": 0.1}), {"pulse.period": [1, 1e6]}), "pulse.period = 1000000 is"),
        (lambda: js.compare(constant(), {"a": {}, "b": {"birth_rate": 1e6}}), '"b": birth_rate = 1000000 is past'),
    ],
)
def test_the_options_of_a_command_have_limits(call, said):
    with pytest.raises(js.InputError, match=re.escape(said)):
        call()


@pytest.mark.parametrize(("name", "value"), [("c", 1e-12), ("d", 1e12), ("decay", 1e12)])
def test_a_users_model_is_judged_by_what_its_flows_do(name, value):
    for make in (lambda: water(**{name: value}), lambda: water().set({name: value})):
        with pytest.raises(js.InputError, match=re.escape(f"With {name} = {value:g}, the flow") + ".* limit of 1e"):
            make()


@pytest.mark.parametrize(
    ("changes", "years", "said"),
    [
        ({"decay": 1e6}, 20, "With decay = 1000000, the flow 'decay' .* too fast for explicit steps"),
        ({"a": 30}, 20, "With a = 30, the population in S, I, R grows at 30 a year"),
        ({"a": 0.5}, 1000, "With a = 0.5, the population in S, I, R grows at 0.48 a year"),
        ({"d": 30}, 20, "With d = 30, the population in S, I, R shrinks"),
    ],
)
def test_a_run_that_would_crawl_or_overflow_is_refused(changes, years, said):
    with pytest.raises(js.InputError, match=said):
        check_motion(water(**changes), years, explicit=True)
    check_motion(water(**changes), years / 100, explicit=True)


@pytest.mark.parametrize(
    "changes",
    [
        {"population": 1, "initial": {"S": 0.1, "I": 1e-300}},
        {"population": 1e10},
        {"half": 1e18, "shed": 1e17, "initial": {"S": 1e5, "B": 1e20}},
        {"arrivals": 6e9, "d": 30},  # A total inflow, which holds the population up.
        {"a": 30, "crowding": 1e-9},  # Growth that crowding stops.
        {"a": table([0, 0.1], [30, 0.02])},  # Growth that ends.
        {"decay": 365e5},
        {"c": 1e30},
        {"a": 1e-300},
    ],
)
def test_extreme_values_that_some_population_has_are_taken(changes):
    check_motion(scenario := water(**changes), 100, explicit=False)
    assert np.isfinite(list(scenario.initial_state().values())).all()


def test_a_population_that_starts_empty_is_not_taken_to_grow_without_end():
    check_motion(js.load(CONFIGS / "host_vector.toml", changes={"initial.Sv": 0}), 1000)


def test_the_checks_take_a_run_of_no_length_and_a_trace_around_them():
    check_motion(water(), 0.0)
    with pytest.raises(js.InputError, match="With decay = 1000000"):
        jax.eval_shape(lambda: check_motion(water(decay=1e6), 20, explicit=True))
