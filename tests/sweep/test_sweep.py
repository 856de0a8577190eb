import threading

import jax
import numpy as np
import oracle
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import AMPLITUDE, constant, measles, reference

import jaxseir as js
from jaxseir.analyses.sweep import attractors, workers
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.regimes import CHAOTIC, EXTINCT, PERIODIC, UNRESOLVED
from jaxseir.analyses.sweep.tuning import Tuning

VALUES = [0.02, 0.08, 0.32, 0.42, 0.45, 0.5, 0.5028, 0.51, 0.9]


@pytest.fixture(scope="module")
def main():
    return js.sweep(measles(), {AMPLITUDE: VALUES}, tolerance=1e-6)


def test_reference():
    scenario, expected = reference("sweep_step")
    result = js.sweep(scenario)
    np.testing.assert_allclose(result["S"], expected["S"], rtol=2e-5)
    # Ten years from the start nothing endemic has settled, and a transient is not chaos.
    assert set(result["regime"].values[4:9]) == {"unresolved"}
    assert set(result["regime"].values[9:]) == {"extinct"}


def test_the_main_jobs_regimes(main):
    assert list(main["regime"].values) == ["chaotic", *["periodic"] * 5, *["extinct"] * 3]
    assert list(main["period"].values) == [0, 5, 1, 1, 1, 1, 0, 0, 0]
    np.testing.assert_array_equal(main["lyapunov"] > 0, main["regime"] == "chaotic")
    np.testing.assert_array_equal(main["r0"] < 1, main["regime"] == "extinct")


def test_thresholds_and_the_exponent_where_extinct(main):
    for value in (0.5028, 0.9):
        point, found = main.sel({AMPLITUDE: value}), js.thresholds(measles({AMPLITUDE: value}))
        np.testing.assert_allclose([point["r0"], point["r0_sup"]], [found.r0, found.r0_sup], rtol=1e-6)
        slowest = max(float(found.log_floquet_multiplier), -0.02 - value * 2 / 3)
        assert point["lyapunov"].item() == pytest.approx(slowest, abs=1e-5)


def test_a_cycles_exponent_and_trough_against_scipy(main):
    point = main.sel({AMPLITUDE: 0.45}).isel(sample=-1)
    p = {"birth_rate": 0.02, "latent_period": 9.49 / 365, "infectious_period": 0.01}
    p |= {"beta": lambda _, t: oracle.terms(t), "vaccination_rate": lambda _, t: 0.45 * (t < 2 / 3)}

    def follow(logs, times=(1.0,)):
        y = np.exp(logs)
        return oracle.seir(p, [*y, 1e6 - y.sum()], times, [1 / 3, 2 / 3])

    def period_map(logs):
        S, E, I, _ = follow(logs)[0]
        return np.array([np.log(S), E, I])

    logs = np.log([point[name].item() for name in "SEI"])
    np.testing.assert_allclose(period_map(logs), logs, atol=2e-6)
    jacobian = np.array([period_map(logs + step) - period_map(logs - step) for step in 1e-5 * np.eye(3)]) / 2e-5
    assert point["lyapunov"].item() == pytest.approx(np.log(np.abs(np.linalg.eigvals(jacobian)).max()), abs=1e-4)
    year = follow(logs, np.arange(1, 301) / 300)
    assert point["log10_trough"].item() == pytest.approx(np.log10(np.exp(year[:, 1:3]).sum(1).min()), abs=1e-3)


def test_a_point_is_the_same_alone_even_in_chaos(main):
    for value in (0.02, 0.45):
        xarray.testing.assert_equal(
            js.sweep(measles(), {AMPLITUDE: [value]}, tolerance=1e-6), main.sel({AMPLITUDE: [value]})
        )


def test_stopping_early_changes_nothing_beyond_tolerance(main):
    full = js.sweep(measles(), {AMPLITUDE: VALUES}, tolerance=1e-6, early_stop=False)
    assert main["stopped_early"].sum() >= 5
    assert not full["stopped_early"].any()
    xarray.testing.assert_equal(main[["regime", "period"]], full[["regime", "period"]])
    np.testing.assert_allclose(main["S"], full["S"], rtol=1e-6)
    for name in ("log10_I", "log10_trough", "lyapunov"):
        np.testing.assert_allclose(main[name], full[name], atol=2e-4, rtol=1e-6)


def test_a_chaotic_transient_is_not_called_chaos():
    # Here runs wander for centuries, beside a stable cycle that takes them all in the end.
    vary = {AMPLITUDE: np.linspace(0.14, 0.185, 120)}
    early, late = (js.sweep(measles(), vary, transient=transient) for transient in (100, 1200))
    wandering = early["S"].std("sample") > 5000
    assert (wandering & (late["regime"] == "periodic")).sum() > 20
    assert (early["regime"] == "chaotic").sum() <= 0.15 * wandering.sum()


def test_the_landmarks_of_aron_and_schwartz():
    beta = {"kind": "cosine", "amplitude": 0.1}
    scenario = constant(initial={"S": 65_800, "E": 700, "I": 200}, beta=beta, latent_period=1 / 35.84)
    result = js.sweep(scenario, {"beta.amplitude": [0, 0.05, 0.2, 0.26, 0.28]}, samples=1000)
    assert list(result["period"].values) == [1, 1, 2, 4, 0]
    assert result["regime"][-1] == "chaotic"
    assert result["lyapunov"][-1].item() == pytest.approx(0.316, abs=0.04)
    at_rest = js.equilibria(constant(latent_period=1 / 35.84)).endemic.eigenvalues[0].real
    assert result["lyapunov"][0].item() == pytest.approx(at_rest, abs=1e-4)


def test_a_first_epidemic_and_a_trough_below_underflow():
    scenario, expected = reference("simulate_deep_trough")
    result = js.sweep(scenario, {"newborn_coverage": [0.92, 0.943, 0.944]}, transient=0, samples=200)
    np.testing.assert_allclose(result["S"][0], expected["S"], rtol=1e-4)
    np.testing.assert_allclose(result["log10_I"][0], expected["log10_I"], atol=5e-3)
    assert result["log10_trough"][0] < -345
    assert list(result["regime"].values == "extinct") == [False, False, True]


def test_a_rate_that_empties_a_compartment_just_after_a_jump():
    rates = [0.45, 1e4, 1e6, 1e9]
    result = js.sweep(measles(), {AMPLITUDE: rates}, transient=0, samples=2, tolerance=1e-6)
    for i, rate in enumerate(rates):
        p = {"birth_rate": 0.02, "latent_period": 9.49 / 365, "infectious_period": 0.01}
        p |= {"beta": lambda t, m: oracle.terms(m), "vaccination_rate": lambda t, m, v=rate: v * (m % 1 < 2 / 3)}
        S, _, ln_I, _ = oracle.seir(p, [6e4, 1e3, 1e3, 938e3], [1], [1 / 3, 2 / 3], method="LSODA", rtol=1e-10)[0]
        assert result["S"][i, 0] == pytest.approx(S, rel=2e-6)
        assert result["I"][i, 0] == pytest.approx(np.exp(ln_I), rel=2e-6, abs=0)


def test_a_rate_too_fast_for_the_solver_fails_alone():
    vary = {AMPLITUDE: [0.45, 1e9]}
    result = js.sweep(measles(), vary, transient=0, samples=3, solver="Bosh3")
    assert list(result["regime"].values == "failed") == [False, True]
    assert np.isnan(result["S"][1]).all()
    assert np.isfinite(result["S"][0]).all()


@settings(max_examples=8)
@given(
    st.fixed_dictionaries(
        {
            "beta.mean": st.floats(500, 9000), "beta.amplitude": st.floats(0.01, 1), "initial.S": st.floats(0, 998e3),
            "vaccination_rate.start": st.floats(0, 1), "infectious_period": st.floats(0.002, 0.05),
            "birth_rate": st.floats(0.005, 0.1),
        }
    )
)  # fmt: skip
def test_sections_follow_simulate_and_conserve_people(changes):
    scenario = measles(changes)
    result = js.sweep(scenario, {AMPLITUDE: [0.3]}, transient=0, samples=3).isel({AMPLITUDE: 0})
    run = js.simulate(scenario, duration=10, every=1)
    np.testing.assert_allclose(result["S"], run.S[1:4], rtol=1e-4)
    np.testing.assert_allclose(sum(result[name] for name in "SEIR"), 1e6, rtol=1e-10)
    assert min(result[name].min() for name in "SEIR") >= 0


def test_edges_periods_late_pulses_imports_and_growth():
    imports = {"kind": "window", "amplitude": 1, "start": 0.5, "end": 0.6}
    scenario = constant(js.models.sir, pulse={"fraction": 0.9, "at": 2.25}, imports=imports, death_rate=0.01)
    vary = {"pulse.period": [1, 0.5], "imports.end": [0.6, 0.9]}
    result = js.sweep(scenario, vary, transient=0, samples=4)
    for period, end in ((1, 0.9), (0.5, 0.6)):
        run = js.simulate(scenario.set({"pulse.period": period, "imports.end": end}), duration=4, every=1)
        point = result.sel({"pulse.period": period, "imports.end": end})
        np.testing.assert_allclose(point["S"], run.S[1:], rtol=1e-5)
        np.testing.assert_allclose(point["log10_I"], run.log10_I[1:], atol=1e-4)
    # Imports keep infection going below the threshold; without them it dies out of a population that still grows.
    for changes, regime in (({"death_rate": 0.02}, "periodic"), ({"imports.amplitude": 0}, "extinct")):
        early, full = (
            js.sweep(scenario.set(changes), vary, samples=4, tolerance=1e-6, early_stop=stop) for stop in (True, False)
        )
        assert early["stopped_early"].all()
        assert (early["r0"] < 1).all()
        assert {*early["regime"].values.ravel(), *full["regime"].values.ravel()} == {regime}
        np.testing.assert_allclose(early["S"], full["S"], rtol=1e-6)
        np.testing.assert_allclose(early["log10_I"], full["log10_I"], rtol=1e-6, atol=1e-5)


def test_a_stable_disease_free_orbit_does_not_make_every_start_extinct():
    def flows(y, p):
        N = y.S + y.I + y.R
        return {
            "birth": js.Flow(None, "S", 2 * N),
            "infection": js.Flow("S", "I", p.b * (1 + 200 * y.I / N) * y.I / N * y.S),
            "recovery": js.Flow("I", "R", 8 * y.I),
            **{f"death_{name}": js.Flow(name, None, 2 * y[name]) for name in y},
        }

    model = js.Model(flows, compartments="SIR", infected="I", parameters={"b": js.Parameter("rate", 5)})
    scenario = js.Scenario(model, parameters={"population": 1000}, initial={"S": 900})
    result = js.sweep(scenario, {"initial.I": [0.1, 100]})
    np.testing.assert_allclose(result["r0"], 0.5, rtol=1e-6)
    assert list(result["regime"].values) == ["extinct", "periodic"]
    assert sorted(result["attractor_reached"].values) == [0, 1]


def test_a_block_without_any_first_start_has_the_thresholds_of_its_own_points():
    amplitudes = np.linspace(0.6, 1, 8)
    grid = make_grid(measles(), {AMPLITUDE: amplitudes}, 2)
    block = grid.block(grid.blocks(8)[0][0], np.arange(1, 16, 2))
    assert block.start.all()
    job = workers.Job(0, block, SweepOptions.of({"transient": 2, "samples": 1, "starts": 2}), Tuning(8, 120, 32))
    found = workers.solve(job, jax.devices()[0], threading.Event())
    np.testing.assert_allclose(found["r0"], [js.thresholds(measles({AMPLITUDE: a})).r0 for a in amplitudes], rtol=1e-5)


def test_many_starts_find_coexisting_attractors():
    result = js.sweep(measles(), {AMPLITUDE: [0.28, 0.9]}, starts=40, samples=24)
    point = result.isel({AMPLITUDE: 0})
    periods = point["attractor_period"].values[: point["attractors"].item()]
    assert 1 in periods
    assert periods.max() > 1
    assert list(periods).count(1) == 1
    assert point["attractor_share"].sum() + (point["regime"] == "unresolved").mean() == pytest.approx(1)
    assert result["attractors"][1] == 1

    start = int(np.argmax(point["period"].values == 1))
    state = {f"initial.{name}": point[name].values[start, -1] for name in "SEI"}
    run = js.simulate(measles({AMPLITUDE: 0.28, **state}), duration=1, every=1 / 3000)
    yearly = point.isel(attractor=list(periods).index(1))
    assert yearly["attractor_mean_incidence"].item() == pytest.approx(float(run.infection.sum()), rel=1e-5)
    assert yearly["attractor_peak_incidence"].item() == pytest.approx(float(3000 * run.infection.max()), rel=5e-3)


def test_attractors_are_numbered_by_share():
    regime = np.array([[CHAOTIC, PERIODIC, UNRESOLVED, PERIODIC, PERIODIC, CHAOTIC, PERIODIC, EXTINCT]])
    ranges = [(0, 1), (2, 3), (2, 3), (2, 3.001), (2, 4), (0.1, 0.95), (2, 3), (5, 5)]
    signature = np.array([[(np.mean(ends), *ends) for ends in ranges]])
    np.testing.assert_array_equal(
        attractors.group(regime, 2 * (regime == PERIODIC), signature), [[1, 0, -1, 0, 2, 1, 0, 3]]
    )


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({}, {}, "names 0 PATHs"),
        ({"beta": [1]}, {}, "beta is a schedule"),
        ({"beta.amplitude": [0.5, 1.5]}, {}, "at beta.amplitude = 1.5"),
        ({"beta.amplitude": [np.nan]}, {}, "not a finite number"),
        ({"beta.amplitude": {"start": 0, "stop": 1, "point": 3}}, {}, "Did you mean 'points'"),
        ({"initial.S": [9e5], "initial.I": [0, 2e5]}, {}, "more than population"),
        ({"beta.period": [1, 2**0.5]}, {}, "no common multiple"),
        ({AMPLITUDE: {"start": 0, "stop": 1, "points": 10**9}}, {}, "points = 1000000000"),
        ({AMPLITUDE: {"start": 0, "stop": 1, "points": 5 * 10**6}}, {"samples": 20_000}, "GB of memory"),
        ({AMPLITUDE: [0]}, {"samples": 0}, "sweep.samples = 0"),
        ({AMPLITUDE: [0]}, {"tolerance": 0}, "sweep.tolerance = 0"),
        ({AMPLITUDE: [0]}, {"device": "tpu"}, "device = 'tpu'"),
    ],
)
def test_bad_input_is_refused_before_any_work(vary, options, message, compilations):
    with compilations() as names, pytest.raises(js.InputError, match=message):
        js.sweep(measles(), vary, **options)
    assert not any("advance" in name or "prepare" in name for name in names)


def test_new_values_do_not_compile_again(compilations):
    js.sweep(measles(), {AMPLITUDE: VALUES}, tolerance=1e-6)
    with compilations() as names:
        js.sweep(measles({"beta.mean": 900}), {AMPLITUDE: [0.4, 0.6, 2]}, transient=70, samples=5, tolerance=1e-5)
    assert names == []


def test_a_closed_population_burns_out_and_without_infection_stays_as_it_is():
    scenario = constant(js.models.sir, {"S": 900_000, "I": 10}, birth_rate=0)
    result = js.sweep(scenario, {"beta": [50, 300], "initial.I": [0, 10]}, transient=40, samples=2)
    assert result["regime"].values.tolist() == [["extinct", "extinct"], ["unresolved", "extinct"]]
    # Nothing grows after the outbreak, though infection would invade a wholly susceptible population at 300 - 100.
    np.testing.assert_allclose(result["lyapunov"], [[0, 0], [200, 0]], atol=1e-4)
    left = result["S"].values[1, 1, -1]
    assert np.log(left / 900_000) == pytest.approx(-3 * (900_010 - left) / 1e6, rel=1e-6)


def test_a_trough_at_the_start_of_the_samples_counts():
    scenario = measles({"initial.S": 300_000, "initial.E": 4e-200, "initial.I": 6e-200})
    assert js.sweep(scenario, {AMPLITUDE: [0]}, transient=0, samples=1)["log10_trough"].item() == pytest.approx(-199)
