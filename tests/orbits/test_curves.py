"""Curves in two parameters, against closed forms and SciPy."""

import json
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CONFIGS
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxseir as js
from jaxseir.analyses.orbits.branches import Limits
from jaxseir.analyses.orbits.curves import normal_forms, seeds
from jaxseir.analyses.orbits.curves.conditions import pair_subspace
from jaxseir.analyses.orbits.curves.result import map_variables
from jaxseir.analyses.orbits.period_map import Range
from jaxseir.cli.orbits import _portrait_summary
from jaxseir.words.portrait import describe_portrait


def portrait(scenario, first, second, **options):
    """The curves that are joined to the branches of one line. Each PATH comes with its range."""
    second = dict(zip(("vary", "start", "stop"), second, strict=True)) | {"points": 0}
    return js.orbits(scenario, first[0], start=first[1], stop=first[2], second=second, max_step=0.1, **options)


def curves(result, name, period=1):
    """Each curve of this name and period, as its points."""
    every = (result.isel(curve_point=result["on_curve"].values == n, curve=n) for n in result["curve"].values)
    return [curve for curve in every if curve["curve_name"] == name and curve["curve_period"][0] == period]


def xy(curve):
    return curve["curve_first"].values, curve["curve_second"].values


def special(result, name):
    here = result["special_name"].values == name
    return np.column_stack([result["special_first"][here], result["special_second"][here]])


@pytest.fixture(scope="module")
def unforced(crowded):
    return portrait(crowded(10, 100), ("beta", 16, 0.5), ("k", 1, 300))


def prevalence(beta, k):
    """The larger root of beta (1 - 10 i) (1 + k i) = 10."""
    return (k - 10 + np.sqrt(np.maximum((k + 10) ** 2 - 400 * k / beta, 0))) / (20 * k)


def test_the_curves_of_an_equilibrium_have_their_closed_forms(unforced):
    (fold,), (threshold,), hopfs = (curves(unforced, name) for name in ("fold", "r0 = 1", "Hopf"))
    beta, k = xy(fold)
    np.testing.assert_allclose(beta, 400 * k / (k + 10) ** 2, rtol=1e-6)
    np.testing.assert_allclose(threshold["curve_first"], 10, rtol=1e-9)
    assert len(hopfs) == 2 and unforced["curve_complete"].all() and unforced.sizes["curve"] == 4
    for beta, k in map(xy, hopfs):
        i = prevalence(beta, k)
        trace = 10 * k * i / (1 + k * i) - 10 * i / (1 - 10 * i) - 1
        assert np.abs(trace[np.abs(k - 12.5) > 1e-3]).max() < 1e-5


def test_curves_meet_at_their_special_points(unforced):
    np.testing.assert_allclose(special(unforced, "degenerate threshold"), [[10, 10]], rtol=1e-5)
    np.testing.assert_allclose(special(unforced, "Bogdanov-Takens"), [[800 / 81, 12.5]], rtol=1e-6)
    assert unforced.sizes["special"] == 2
    (threshold,) = curves(unforced, "r0 = 1")
    k, direction = threshold["curve_second"].values, threshold["curve_criticality"].values
    assert set(direction[k < 9.9]) == {"forward"} and set(direction[k > 10.1]) == {"backward"}
    # Past the Bogdanov-Takens point the fold is that of a saddle and a source.
    (fold,) = curves(unforced, "fold")
    k = fold["curve_second"].values
    assert fold["curve_stable"][k < 12.4].all() and not fold["curve_stable"][k > 12.6].any()


@pytest.mark.filterwarnings("error")
def test_a_portrait_flags_its_points_and_can_be_zoomed(unforced):
    assert set(unforced["curve_special"].values) == {"", *unforced["special_name"].values}
    figure = js.plot(unforced, width_mm=85)
    assert any("backward" in text.get_text() for text in figure.legends[0].get_texts())
    figure.axes[0].set(xlim=(2, 2.1), ylim=(200, 201))
    figure.draw_without_rendering()
    assert figure.axes[0].get_position().width > 0.7


def test_a_straight_line_between_points_stays_near_the_curve(unforced):
    beta, k = ((values[1:] + values[:-1]) / 2 for values in xy(*curves(unforced, "fold")))
    exact = np.linspace(10, 300, 100_000)
    apart = np.hypot((400 * exact / (exact + 10) ** 2 - beta[:, None]) / 15.5, (exact - k[:, None]) / 299)
    assert apart.min(1).max() < 3e-4


def test_a_forced_torus_has_its_resonances_where_scipy_does(crowded):
    scenario = crowded(10, 7).set({"beta": {"kind": "cosine", "mean": 12, "amplitude": 0.1}})
    result = portrait(scenario, ("beta.mean", 9.5, 14), ("k", 4, 14), max_period=1, at=10.1)

    def monodromy(mean, k):
        def image(u):
            def field(t, u):
                force = mean * (1 + 0.1 * np.cos(2 * np.pi * t)) * (1 + k * np.exp(u[1]))
                return [1 - u[0] - force * np.exp(u[1]) * u[0], force * u[0] - 10]

            return solve_ivp(field, (0, 1), u, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

        i = max(prevalence(mean, k), 0.012)
        u = fsolve(lambda u: image(u) - u, [1 - 10 * i, np.log(i)], xtol=1e-11)
        return np.column_stack([(image(u + h) - image(u - h)) / 2e-5 for h in 1e-5 * np.eye(2)])

    for name, trace in (("1:3 resonance", -1), ("1:4 resonance", 0)):
        matrix = monodromy(*special(result, name)[0])
        np.testing.assert_allclose([np.linalg.det(matrix), np.trace(matrix)], [1, trace], atol=1e-5)
    (torus,), (fold,) = curves(result, "torus"), curves(result, "fold")
    assert "ends at a 1:1 resonance" in torus["curve_reason"]
    assert np.hypot(*(np.transpose(xy(fold)) - special(result, "1:1 resonance")).T).min() < 1e-5


def normal_form(t, y, p):
    """An endemic infection, a rival strain, and beside them an oscillator and a switch in their normal forms."""
    S, I, J, X, Y, Z = y
    x, y, z = 10 * (X - 1), 10 * (Y - 1), 10 * (Z - 1)
    radial, turning = 1 - p["a"] ** 2 - p["b"] ** 2 + p["a"] * (x**2 + y**2) - (x**2 + y**2) ** 2, 12 + 8 * p["b"]
    first, second = p["beta"] * S * I, p["rival"] * S * J
    others = radial * x - turning * y, radial * y + turning * x, p["u"] + p["v"] * z - z**3
    return jnp.stack([1 - S - first - second, first - 2 * I, second - 3 * J, *(each / 10 for each in others)])


@pytest.fixture(scope="module")
def forms():
    parameters = {"a": -1.5, "b": 0.3, "u": 0.0, "v": -1.0, "beta": 6.0, "rival": 1.0}
    model = js.Model.from_field(
        normal_form,
        compartments="SIJXYZ",
        infected="IJ",
        parameters=parameters,
        new_infections=lambda t, y, p: y[0] * y * jnp.array([0, p["beta"], p["rival"], 0, 0, 0]),
    )
    return js.Scenario(model, initial={"S": 0.4, "I": 0.3, "J": 0.01, "X": 1, "Y": 1, "Z": 1})


def test_a_loop_is_closed_and_a_changing_frequency_shows_no_resonance(forms):
    result = portrait(forms, ("a", -1.5, 1.5), ("b", -1.2, 1.2))
    (loop,) = curves(result, "Hopf")
    a, b = xy(loop)
    np.testing.assert_allclose(np.hypot(a, b), 1, rtol=1e-6)
    assert set(loop["curve_reason"].values) == {"closes on itself"}
    np.testing.assert_allclose(abs(np.ptp(np.unwrap(np.arctan2(b, a)))), 2 * np.pi, rtol=1e-4)
    assert result["special_name"].values.tolist() == ["Bautin"] * 2
    np.testing.assert_allclose(np.abs(special(result, "Bautin")), [[0, 1]] * 2, atol=1e-4)
    kind = loop["curve_criticality"].values
    assert set(kind[a < -1e-3]) == {"supercritical"} and set(kind[a > 1e-3]) == {"subcritical"}


def test_a_fold_passes_its_cusp(forms):
    result = portrait(forms.set({"v": 0.8}), ("u", -1, 1), ("v", -0.5, 1))
    u, v = xy(*curves(result, "fold"))
    np.testing.assert_allclose(27 * u**2, 4 * v**3, atol=1e-6)
    np.testing.assert_allclose(special(result, "cusp"), [[0, 0]], atol=1e-6)
    assert u.min() < -0.38 and u.max() > 0.38


def test_the_invasion_of_a_second_strain_is_followed(forms):
    rival, beta = xy(*curves(portrait(forms, ("rival", 1, 12), ("beta", 4, 7)), "transcritical"))
    np.testing.assert_allclose(rival / 3, beta / 2, rtol=1e-6)
    assert np.ptp(beta) == 3


BOOSTING = """
par eta=0, nu=3
lam=0.712*365*(1+eta*cos(2*pi*t))*i
s'=(1-s)/80-lam*s+0.2*w
i'=lam*s-(365/21.5+1/80)*i
r'=365/21.5*i-(0.2+1/80)*r+nu*lam*w
w'=0.2*r-(0.2+1/80+nu*lam)*w
aux incidence=lam*s
init s=0.065, i=0.002, r=0.8, w=0.133
"""


@pytest.mark.slow
def test_both_sides_of_a_tongue_end_at_its_tip(tmp_path):
    (tmp_path / "own.ode").write_text(BOOSTING)
    (tmp_path / "own.toml").write_text('model = { file = "own.ode", time_unit = "year", infected = ["i"] }')
    result = portrait(js.load(tmp_path / "own.toml"), ("nu", 0.5, 5), ("eta", 0, 0.1), max_period=2)
    np.testing.assert_allclose(special(result, "tongue tip"), [[2.125573, 0]], atol=2e-5)
    assert ["ends at a tongue tip" in fold["curve_reason"] for fold in curves(result, "fold", 2)] == [True, True]
    assert result["curve_complete"].all()
    np.testing.assert_allclose(result["incidence"], 0.712 * 365 * result["s"] * result["i"])


def test_the_threshold_of_pulses_has_its_closed_form(pulsed):
    result = portrait(pulsed, ("pulse.fraction", 0.8, 0.28), ("pulse.period", 1.0, 1.3), max_period=1)
    fraction, period = xy(*curves(result, "r0 = 1"))
    kept = np.exp(-0.02 * period)
    susceptible = 1 - fraction * (1 - kept) / (0.02 * period * (1 - (1 - fraction) * kept))
    np.testing.assert_allclose(1800 / 100.02 * susceptible, 1, rtol=1e-7)
    assert len(fraction) > 5


@pytest.fixture(scope="module")
def measles(classic):
    return portrait(classic, ("beta.amplitude", 0, 0.12), ("beta.mean", 1600, 2300), max_period=2)


def test_each_point_of_a_doubling_curve_has_the_multiplier_that_scipy_finds(measles, classic, by_scipy):
    amplitudes, means = xy(*curves(measles, "period doubling"))
    for amplitude, mean in list(zip(amplitudes, means, strict=True))[1 :: len(means) // 3]:
        scenario = classic.set({"beta.mean": mean})
        line = js.orbits(scenario, "beta.amplitude", start=0, stop=amplitude, max_period=1, max_step=0.2)
        gap, multipliers = by_scipy(line.isel(point=-1), mean=mean)
        assert gap < 1e-6 and np.abs(multipliers + 1).min() < 1e-5


def test_the_doubled_cycle_turns_back_beyond_the_generalised_flip(measles, classic):
    ((amplitude, mean),), (fold,) = special(measles, "generalised flip"), curves(measles, "fold", 2)
    assert np.hypot(*(np.transpose(xy(fold)) - [amplitude, mean]).T).min() < 1e-2
    (doubling,) = curves(measles, "period doubling")
    for change, kinds, word in ((-5, ["period_doubling"], "super"), (5, ["period_doubling", "fold"], "sub")):
        scenario = classic.set({"beta.mean": mean + change})
        line = js.orbits(scenario, "beta.amplitude", start=0.0375, stop=0.039, max_period=2, max_step=0.005)
        assert line["bifurcation_kind"].values.tolist() == kinds
        side = np.sign(change) * (doubling["curve_second"] - mean) > 1
        assert set(doubling["curve_criticality"].values[side]) == {f"{word}critical"}


def test_the_command_finds_an_isolated_tongue_and_writes_its_portrait(command, tmp_path):
    changes = {"start": 0.07, "stop": 0.15, "max_period": 3, "max_step": 0.1}
    changes |= {"second.start": 1500, "second.stop": 1900, "second.points": 3}
    flags = [part for key, value in changes.items() for part in ("--set", f"orbits.{key}={value}")]
    status, out, _ = command("orbits", CONFIGS / "portrait.toml", "--out", tmp_path, *flags)
    assert status == 0 and "fold, period 3" in out
    result, summary = xarray.load_dataset(tmp_path / "result.nc"), json.loads((tmp_path / "summary.json").read_text())
    # These values are from SciPy's shooting.
    for name, expected in (("fold", 0.088227), ("period doubling", 0.136934)):
        amplitude, mean = xy(*curves(result, name, 3))
        assert np.interp(1800, np.sort(mean), amplitude[np.argsort(mean)]) == pytest.approx(expected, abs=5e-5)
    assert result["map_attractors"].max() >= 2 and summary["second"]["coexisting_share"] > 0
    assert [curve["period"] for curve in summary["curves"]] == [1, 3, 3] and not summary["warnings"]
    np.testing.assert_allclose(pandas.read_csv(tmp_path / "result.csv")["beta.mean"], result["curve_second"])
    assert js.plot(result).axes[0].get_ylabel().endswith("(beta.mean)")
    assert len(js.plot(result, variable="S").axes) == 2
    assert command("report", tmp_path, "--out", tmp_path / "report.html")[0] == 0
    assert "The curves" in (tmp_path / "report.html").read_text()

    scenario = js.load(CONFIGS / "portrait.toml", changes={f"orbits.{key}": value for key, value in changes.items()})
    grid = {"beta.amplitude": result["map_first"].values, "beta.mean": result["map_second"].values}
    from_own = js.orbits(scenario, sweep=js.sweep(scenario, grid, starts=8, samples=64, tolerance=1e-4))
    assert from_own["curve_period"].values.max() == 3 and from_own.attrs["second_at"] == pytest.approx(5500 / 3)


def from_one_start(regime):
    dims, shape = ("value", "second", "run"), (2, 2, 1)
    variables = {"regime": (dims, np.full(shape, regime)), "period": (dims, np.zeros(shape, int))}
    return xarray.Dataset(variables, {"value": [0.0, 0.1], "second": [1700.0, 2000], "sample": [1]})


def test_a_map_from_one_start_does_not_deny_that_attractors_coexist(measles):
    result = measles.merge(map_variables(from_one_start("chaotic")), combine_attrs="override")
    assert "map_regime" in result and "map_attractors" not in result
    assert "chaotic" in [text.get_text() for text in js.plot(result).legends[0].get_texts()]


def test_the_summary_names_the_periods_of_the_map_that_have_no_curves(measles):
    runs = from_one_start("periodic")
    result = measles.merge(map_variables(runs.assign(period=runs["period"] + 5)), combine_attrs="override")
    assert "cycles of period 5, which have no curves" in describe_portrait(_portrait_summary(result), "b")


def test_branches_through_the_map_that_are_left_for_lack_of_room_draw_a_warning(monkeypatch):
    monkeypatch.setattr(seeds, "_refined", lambda run, line: [])
    monkeypatch.setattr(seeds, "explore", lambda *_: ([], 1))
    plane = SimpleNamespace(ranges=(Range("a", 0, 0.1), Range("b", 1700, 2000)), along=lambda axis, other: None)
    with pytest.warns(js.InputWarning, match="8 more branches through the map were not followed"):
        list(seeds.Lines(plane, Limits(8, 0.1, 10)).through(from_one_start("extinct"), seeds.Work(lambda *_: None)))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("beta.mean", r"orbits.second = 'beta.mean'. Give a table"),
        ({"vary": "beta.mean", "start": 1000}, r"orbits.second.stop is missing"),
        ({"vary": "beta.mean", "start": 1, "stop": 2, "point": 3}, r"orbits.second.*points"),
        ({"vary": "beta.amplitude", "start": 0, "stop": 1}, r"Give another PATH"),
        ({"vary": "initial.S", "start": 1, "stop": 9}, r"orbits.second.vary = 'initial.S' does not move an orbit"),
        ({"vary": "beta.mean", "start": 900, "stop": 900}, r"leave no range"),
        ({"vary": "newborn_coverage", "start": 0, "stop": 2}, r"orbits.second.stop"),
        ({"vary": "beta.mean", "start": 900, "stop": 999, "points": 151}, r"orbits.second.points"),
        ({"vary": "beta.mean", "start": 900, "stop": 999, "points": 100, "starts": 26}, r"260,000 runs"),
    ],
)
def test_a_bad_second_path_is_refused(classic, second, message):
    with pytest.raises(js.InputError, match=message):
        js.orbits(classic, "beta.amplitude", start=0, stop=0.3, second=second)


@settings(max_examples=25)
@given(seed=st.integers(0, 1000), cosine=st.floats(-1.2, 1.2))
def test_a_pairs_plane_is_found_on_either_side_of_a_resonance(seed, cosine):
    basis = np.eye(5) + 0.2 * np.random.default_rng(seed).uniform(-1, 1, (5, 5))
    blocks = np.diag([0, 2 * cosine, 0.3, 0, -4.0]) + np.diag([-1, 0, 0, 0], 1) + np.diag([1, 0, 0, 0], -1)
    matrix = basis @ blocks @ np.linalg.inv(basis)
    right, left, multipliers = pair_subspace(matrix, cosine + 0.05)
    np.testing.assert_allclose([multipliers.prod(), multipliers.mean()], [1, cosine], atol=1e-9)
    np.testing.assert_allclose(matrix @ right, right @ (left.T @ matrix @ right), atol=1e-6)
    others = normal_forms.other_multipliers(np.linalg.eigvals(matrix), multipliers)
    np.testing.assert_allclose(np.sort(others.real), [-4, 0, 0.3], atol=1e-9)
