from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import AMPLITUDE, constant, measles, reference, references

import jaxseir as js
from jaxseir.xla import compiled

A, G, M = 365 / 9.49, 100, 0.02
R0 = 1800 * A / ((M + A) * (M + G))


@pytest.mark.parametrize("name", references("thresholds"))
def test_reference(name):
    scenario, expected = reference(name)
    found = js.thresholds(scenario)
    for key, value in expected.items():
        assert getattr(found, key) == pytest.approx(value, rel=1e-5 if key == "floquet_multiplier" else 1e-7), key


@pytest.mark.parametrize("name", references("critical"))
def test_critical_reference(name):
    scenario, expected = reference(name)
    found = js.critical(scenario, expected["path"])
    assert {"r0": found.r0, "r0_sup": found.r0_sup} == pytest.approx(expected["critical"], rel=1e-7)


def test_critical_says_when_no_value_does_it():
    found = js.critical(measles({"waning_rate": 0.5}), "newborn_coverage")
    assert found.r0 is found.r0_sup is None
    assert found.statements["r0"].startswith("No valid value of newborn_coverage")


def test_critical_ignores_a_jump_across_1():
    # Without births r0 is 18, but any vaccination at all leaves nobody susceptible in the end.
    found = js.critical(measles({"birth_rate": 0}), AMPLITUDE)
    assert found.crossings["r0"] == []
    assert "stays between 0 and 17." in found.statements["r0"]


def test_critical_steps_over_a_gap_in_the_valid_values(monkeypatch):
    def stand_in(scenario, by_group):
        start = scenario.get("beta.holidays[0][0]")
        return SimpleNamespace(r0=1 + (start - 0.1) * (start - 0.55), r0_sup=2.0, no_bounds=None)

    monkeypatch.setattr("jaxseir.analyses.thresholds.critical.without_multiplier", stand_in)
    # From 0.3 to 0.6, the first holiday would wrap round into the second.
    found = js.critical(measles({"beta.holidays": [[0.2, 0.3], [0.5, 0.6]]}), "beta.holidays[0][0]")
    assert found.crossings["r0"] == [pytest.approx(0.1)]


@given(
    st.fixed_dictionaries(
        {
            "beta.mean": st.floats(200, 3000), "beta.amplitude": st.floats(0, 1), AMPLITUDE: st.floats(0, 0.5),
            "vaccination_rate.start": st.floats(0, 1), "newborn_coverage": st.floats(0.7, 0.99),
            "latent_period": st.floats(0.005, 0.2), "beta_latent": st.floats(0, 100),
        }
    )
)  # fmt: skip
def test_the_thresholds_agree_with_each_other_and_with_a_seed(changes):
    scenario = measles(changes)
    found = js.thresholds(scenario)
    slack = 1 + 1e-7
    assert found.r0_inf <= found.r0 * slack
    assert max(found.r0, found.r0_mean) <= found.r0_sup * slack
    assert (found.r0 > 1) == (found.log_floquet_multiplier > 0)
    on_orbit = js.threshold_curves(scenario)["S"].values[0]
    seeded = scenario.set({"initial.S": min(on_orbit, 1e6), "initial.E": 0, "initial.I": 1e-300})
    logs = js.simulate(seeded, duration=10, every=1).log10_I
    assert (logs[2] - logs[1]) * np.log(10) == pytest.approx(float(found.log_floquet_multiplier), abs=1e-4, rel=1e-6)


@pytest.mark.parametrize(
    ("parameters", "r0", "susceptible"),
    [
        ({"birth_rate": 0}, 18, 1e6),
        ({"birth_rate": 0, "vaccination_rate": 0.1}, 0, 0),
        ({"birth_rate": 1e-8, "vaccination_rate": 1e-8}, 9, 5e5),
        ({"newborn_coverage": 1}, 0, 0),
        ({"beta": 0}, 0, 1e6),
        ({"beta": 1800 * 100 / R0}, 100, 1e6),
        ({"vaccination_rate": 500}, R0 * M / (500 + M), 1e6 * M / (500 + M)),
        ({"death_rate": 0.005, "vaccination_rate": 0.02, "imports": 50}, R0 / 2, 5e5),
        ({"death_rate": 0.3, "vaccination_rate": 0.02}, R0 / 2, 5e5),
        ({"treated_fraction": 0.5, "disease_death_rate": 20}, 900 * A / ((M + A) * (M + G + 20)), 1e6),
        ({"latent_period": 50, "infectious_period": 2, "beta": 3}, 3 * 0.5 / 0.52, 1e6),
    ],
)
def test_corners_have_their_closed_forms(parameters, r0, susceptible):
    found = js.thresholds(constant(**parameters))
    assert found.ok
    np.testing.assert_allclose([found.r0, found.r0_mean, found.r0_sup, found.r0_inf], r0, rtol=2e-7)
    assert found.mean_susceptible == pytest.approx(susceptible, rel=1e-7)
    assert np.isfinite(found.log_floquet_multiplier)


def test_a_multiplier_beyond_floating_point_keeps_its_logarithm():
    found = js.thresholds(constant(beta=1e5))
    growth = np.linalg.eigvals([[-A - M, 1e5], [A, -G - M]]).max()
    assert found.log_floquet_multiplier == pytest.approx(growth, rel=1e-7)
    assert found.floquet_multiplier == np.inf


def test_a_latent_period_of_a_moment_has_its_closed_form():
    assert js.thresholds(constant(latent_period=1e-9)).r0 == pytest.approx(1800 / (G + M), rel=1e-7)


def test_rates_too_fast_to_step_are_reported():
    scenario = constant(latent_period=1e-9)
    assert not js.thresholds(scenario, solver="Bosh3").ok
    with pytest.raises(js.ComputationError, match="too fast"):
        js.threshold_curves(scenario, solver="Bosh3")
    with pytest.raises(js.ComputationError, match="no elasticities"):
        js.elasticities(scenario, solver="Bosh3")


def test_the_orbit_under_pulses_has_its_closed_form():
    curves = js.threshold_curves(reference("thresholds_sir_pulse")[0])
    expected = 1 - 0.5 * np.exp(-M * curves["time"]) / (1 - 0.5 * np.exp(-2 * M))
    np.testing.assert_allclose(curves["s_t"], expected, rtol=1e-7)


def test_seasonal_progression_keeps_r0_between_the_bounds():
    treated = {"kind": "window", "amplitude": 0.9, "start": 0.2, "end": 0.6}
    found = js.thresholds(constant(beta=150, treated_fraction=treated))

    def moves(_, t):
        return np.array([[-A - M, 0], [A * (0.1 if 0.2 <= t < 0.6 else 1), -G - M]])

    expected = oracle.r0(lambda *_: np.array([[0, 150], [0, 0]]), moves, [0, 0.2, 0.6, 1], (0.3, 2))
    assert found.r0 == pytest.approx(expected, rel=1e-7)
    assert found.r0_inf < found.r0 < found.r0_sup


def test_gradients_under_jit_match_finite_differences():
    paths = [AMPLITUDE, "vaccination_rate.start", "vaccination_rate.end", "beta.holidays[0][0]", "latent_period"]
    scenario, x = measles(), np.array([0.52, 0.1, 2 / 3, 0.3, 0.026])

    def values(x):
        found = js.thresholds(scenario.set(dict(zip(paths, x, strict=True))), tolerance=1e-9)
        return jnp.stack(
            [found.r0, found.r0_sup, found.r0_inf, found.log_floquet_multiplier, found.doses_per_year / 1e3]
        )

    expected = np.array([(values(x + step) - values(x - step)) / 2e-6 for step in 1e-6 * np.eye(5)]).T
    np.testing.assert_allclose(compiled(jax.jacrev(values), effort="least")(x), expected, rtol=1e-5, atol=1e-7)


def test_vmap_of_grad_in_a_pulses_period():
    scenario, periods = reference("thresholds_sir_pulse")[0], np.array([0.7, 2.0, 5.0])
    slope = jax.grad(lambda period: js.thresholds(scenario.set({"pulse.period": period})).r0)
    slopes = compiled(jax.vmap(slope), effort="least")(periods)

    def r0(T):
        return 1800 / (G + M) * (1 + 0.5 * np.expm1(-M * T) / (M * T * (1 - 0.5 * np.exp(-M * T))))

    np.testing.assert_allclose(slopes, (r0(periods + 1e-4) - r0(periods - 1e-4)) / 2e-4, rtol=1e-6)


def test_elasticities_of_constant_parameters():
    found = js.elasticities(constant(vaccination_rate=0.06))
    expected = {"beta": 1, "vaccination_rate": -0.75, "infectious_period": G / (G + M), "latent_period": -M / (A + M)}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert js.elasticities(constant(newborn_coverage=1)) == {}


def test_bjornstads_equilibrium():
    scenario = constant(beta=1000, latent_period="8 days", infectious_period="5 days")
    found, r0 = js.equilibria(scenario), 13.688877511744
    assert js.thresholds(scenario).r0 == pytest.approx(r0, rel=1e-8)
    np.testing.assert_allclose(found.endemic.eigenvalues, [-0.107 + 2.667j, -0.107 - 2.667j, -118.725], atol=1e-3)
    assert found.inter_epidemic_period == pytest.approx(2.355890729, rel=1e-8)
    assert (found.critical_susceptibles, found.critical_coverage) == pytest.approx((1e6 / r0, 1 - 1 / r0))


@pytest.mark.parametrize("beta", [50, 110, 6000])
def test_the_endemic_point_with_waning(beta):
    m, w, v, p = 0.015, 0.07, 0.001, 0.1
    found = js.equilibria(constant(beta=beta, birth_rate=m, waning_rate=w, vaccination_rate=v, newborn_coverage=p))
    s = (m * (1 - p) + w) / (m + v + w)
    r0 = s * A * beta / ((m + A) * (m + G))
    assert found.disease_free.state["S"] == pytest.approx(1e6 * s)
    if r0 < 1:
        assert found.endemic is found.inter_epidemic_period is None
        assert found.critical_coverage == 0
        return
    E = 1e6 * (m * (1 - p) + w) * (1 - 1 / r0) / (m + A + w * (1 + A / (m + G)))
    assert [found.endemic.state[name] for name in "SEI"] == pytest.approx([1e6 * s / r0, E, A * E / (m + G)], rel=1e-9)


def test_a_population_that_disease_shrinks_has_the_equilibrium_of_its_fractions():
    def change(x):
        s, e, i = x
        return np.array([M - 1800 * s * i, 1800 * s * i - A * e, A * e - (G + 40) * i]) - (M - 40 * i) * x

    found = js.equilibria(constant(disease_death_rate=40)).endemic
    x = np.array([found.state[name] for name in "SEI"]) / 1e6
    jacobian = np.array([change(x + 1e-20j * step).imag * 1e20 for step in np.eye(3)]).T
    np.testing.assert_allclose(change(x), 0, atol=1e-12)
    np.testing.assert_allclose(found.eigenvalues, np.sort_complex(np.linalg.eigvals(jacobian))[::-1], rtol=1e-9)


def test_equilibria_without_births_or_susceptibles():
    assert js.equilibria(constant(birth_rate=0)).endemic is None
    assert js.equilibria(constant(newborn_coverage=1)).critical_susceptibles == pytest.approx(1e6 / R0)
