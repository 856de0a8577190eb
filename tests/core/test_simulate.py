import diffrax
import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import AMPLITUDE, constant, measles, reference, references
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import jaxseir as js
from jaxseir.xla import compiled

YEARS = {"duration": 10, "every": 1}
THIRDS = np.arange(30) / 3


@pytest.mark.parametrize("name", references("simulate"))
def test_reference(name):
    scenario, expected = reference(name)
    run = js.simulate(scenario)
    np.testing.assert_allclose(run.time[1:], expected["time"])
    np.testing.assert_allclose(run.S[1:], expected["S"], rtol=1e-7)
    np.testing.assert_allclose(run.log10_I[1:], expected["log10_I"], atol=1e-6)


def test_every_flow_against_scipy():
    extras = {
        "death_rate": 0.012, "disease_death_rate": 3, "treated_fraction": 0.2, "imports": 0.5,
        "beta_latent": 100, "waning_rate": 0.03, "newborn_coverage": 0.3,
    }  # fmt: skip
    run = js.simulate(measles(extras), **YEARS)
    p = extras | {"birth_rate": 0.02, "latent_period": 9.49 / 365, "infectious_period": 0.01}
    p |= {"beta": lambda _, t: oracle.terms(t), "vaccination_rate": lambda _, t: 0.3 * (t % 1 < 2 / 3)}
    expected = oracle.seir(p, [6e4, 1e3, 1e3, 938e3], np.arange(11.0), THIRDS)
    np.testing.assert_allclose(np.stack([run.S, np.log(run.E), np.log(run.I), run.R], 1), expected, rtol=1e-8)


@given(
    st.fixed_dictionaries(
        {
            "beta.mean": st.floats(0, 8000), "beta.amplitude": st.floats(0, 1), AMPLITUDE: st.floats(0, 30),
            "vaccination_rate.start": st.floats(0, 1), "birth_rate": st.floats(0, 0.1), "waning_rate": st.floats(0, 2),
            "newborn_coverage": st.floats(0, 1), "latent_period": st.floats(0.003, 1), "initial.S": st.floats(0, 998e3),
        }
    )
)  # fmt: skip
def test_people_are_conserved_never_negative_and_accounted_for(changes):
    run = js.simulate(measles(changes), **YEARS)
    assert run.ok
    np.testing.assert_allclose(run.S + run.E + run.I + run.R, 1e6, rtol=1e-11)
    assert min(values.min() for values in run.compartments.values()) >= 0
    gained = run.birth + run.waning - run.infection - run.vaccination - run.death_S
    np.testing.assert_allclose(gained[1:], np.diff(run.S), atol=1e-5)


def test_decay_keeps_relative_accuracy_far_below_underflow():
    run = js.simulate(measles({"beta.mean": 0, "latent_period": 1 / 365, "infectious_period": 1 / 365}), **YEARS)
    t, rate = np.arange(11), 365.02
    np.testing.assert_allclose(run.log10_I, 3 + np.log10(1 + 365 * t) - rate * t / np.log(10), atol=1e-6)
    assert run.I[-1] == run.recovery[-1] == 0


def test_imports_return_after_a_deep_trough():
    imports = {"kind": "window", "amplitude": 2, "start": 9, "end": 10, "period": 10}
    scenario = constant(js.models.sir, {"S": 1e6 - 1, "I": 1}, beta=10, imports=imports, birth_rate=0)
    run = js.simulate(scenario, **YEARS)
    assert run.log10_I[9] == pytest.approx(-90 * 9 / np.log(10), abs=1e-3)
    assert run.I[10] == pytest.approx(10 * 2 / 90, rel=1e-4)


def test_final_size_and_a_stop_at_a_pulse():
    pulse = {"fraction": 0.5, "period": 2, "at": 0.3}
    start = {"S": 1e6 - 1e-3, "I": 1e-3}
    scenario = constant(js.models.sir, start, pulse | {"fraction": 0}, beta=300, birth_rate=0)
    escaped = brentq(lambda s: np.log(s) + 3 * (1 - s), 1e-3, 0.9)
    assert js.simulate(scenario, duration=3, every=0.1).S[-1] == pytest.approx(1e6 * escaped, rel=1e-7)
    run = js.simulate(scenario.set({"beta": 0, "pulse.fraction": 0.5}), duration=3, every=0.1)
    np.testing.assert_allclose(run.S[np.array([3, 4, 23, 24])], [1e6, 5e5, 5e5, 2.5e5])
    assert run.pulse_vaccination[4] == pytest.approx(5e5)
    late = js.simulate(scenario.set({"beta": 0, "pulse.fraction": 0.5, "pulse.at": 2.3}), duration=3, every=0.1)
    np.testing.assert_allclose(late.S[np.array([23, 24])], [1e6, 5e5])


def test_tables_splines_and_several_pulses_on_calendar_time():
    births = {"kind": "table", "times": [1950, 1951.5, 1952.25, 1960], "values": [0.02, 0.03, 0.01, 0.01]}
    spline = js.schedules.Spline(np.array([1500.0, 2100, 1700]))
    pulse = {"fraction": [0.1, 0.05], "at": [1952.125, 0.75], "period": 1}
    scenario = js.Scenario(
        js.models.seir, disease="measles", parameters={"birth_rate": births, "beta": spline}, pulse=pulse,
        initial={"S": 6e4, "E": 100, "I": 100}, start=1950.5,
    )  # fmt: skip
    logs = CubicSpline(np.arange(4) / 3, np.log([1500, 2100, 1700, 1500]), bc_type="periodic")
    p = {"latent_period": 9.49 / 365, "infectious_period": 0.01, "beta": lambda t, _: np.exp(logs(t + 0.5))}
    p["birth_rate"] = lambda _, t: 0.02 if t < 1 else 0.03 if t < 1.75 else 0.01
    pulses = [(0.25, 0.05), (1.25, 0.05), (2.25, 0.05), (1.625, 0.1), (2.625, 0.1)]
    expected = oracle.seir(p, [6e4, 100, 100, 939_800], np.arange(4.0), [1.75, *(THIRDS + 1 / 6)], pulses)
    np.testing.assert_allclose(js.simulate(scenario, duration=3, every=1).S, expected[:, 0], rtol=1e-8)


def test_gradients_match_finite_differences_even_where_jumps_coincide():
    paths = [AMPLITUDE, "vaccination_rate.start", "vaccination_rate.end", "beta.holidays[0][1]", "initial.I"]
    scenario, x = measles({AMPLITUDE: 0.1}), np.array([0.1, 0.1, 2 / 3, 2 / 3, 1000])

    def outcome(x):
        run = js.simulate(scenario.set(dict(zip(paths, x, strict=True))), **YEARS)
        return run.log10_I[3] + 1e-4 * run.infection[4]

    steps = 1e-7 * np.diag(np.maximum(x, 1))
    expected = [(outcome(x + step) - outcome(x - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(compiled(jax.grad(outcome), effort="least")(x), expected, rtol=1e-5)


def test_vmap_gives_each_member_its_own_status_and_labels():
    periods = np.array([0.02, 1e-10])
    runs = compiled(jax.vmap(lambda period: js.simulate(measles({"latent_period": period}), **YEARS)))(periods)
    np.testing.assert_array_equal(runs.ok, [True, False])
    np.testing.assert_allclose(runs.S[0], js.simulate(measles({"latent_period": 0.02}), **YEARS).S, rtol=1e-8)
    assert np.isnan(runs.S[1, 1:]).all()
    assert runs.to_xarray()["log10_I"].dims == ("batch_0", "time")


def test_the_vector_field_serves_plain_diffrax():
    scenario = measles()
    controller = diffrax.PIDController(rtol=1e-10, atol=1e-12, jump_ts=js.jump_times(scenario, 2))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(js.vector_field), diffrax.Tsit5(), 0, 2, None, scenario.initial_state(), scenario,
        stepsize_controller=controller,
    )  # fmt: skip
    assert solution.ys["S"][0] == pytest.approx(float(js.simulate(scenario, **YEARS).S[2]), rel=1e-7)


def test_new_values_do_not_compile_again(compilations):
    js.simulate(measles(), **YEARS)
    with compilations() as names:
        js.simulate(measles({"beta.mean": 900, "waning_rate": 0.2, "vaccination_rate.start": 0.9}), **YEARS)
    assert names == []
