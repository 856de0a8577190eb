import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxseir as js
from jaxseir import Flow, Parameter
from jaxseir.analyses.orbits.period_map import PeriodMap, Range
from jaxseir.scenario.data import Origin, replaced

COARSE = {"max_step": 0.1}


def beta_at(i, leaving, k):
    return leaving / ((1 - leaving * i) * (1 + k * i))


@pytest.mark.parametrize(("start", "stop"), [(16, 1), (1, 16)])
def test_torus_fold_and_backward_threshold_have_their_closed_forms(crowded, found, start, stop):
    result = js.orbits(crowded(10, 100), "beta", start=start, stop=stop)
    hopf = brentq(lambda i: 1000 * i / (1 + 100 * i) - 10 * i / (1 - 10 * i) - 1, 0.045, 0.099, xtol=1e-15)
    assert result.sizes["bifurcation"] == 3 and result["branch_complete"].all()
    for kind, i in (("torus", hopf), ("fold", 0.045), ("transcritical", 0)):
        np.testing.assert_allclose(found(result, kind), [beta_at(i, 10, 100)], rtol=1e-7)


def test_a_step_may_land_on_the_threshold(crowded, found):
    result = js.orbits(crowded(2, 0.5), "beta", start=0.5, stop=3)
    np.testing.assert_allclose(found(result, "transcritical"), [2], rtol=1e-8)
    assert result["branch_disease_free"].values.tolist() == [True, False] and result["branch_complete"].all()


@settings(max_examples=8)
@given(leaving=st.floats(1.5, 4), k=st.floats(0.1, 20))
def test_every_orbit_is_an_equilibrium_with_its_multipliers(crowded, leaving, k):
    result = js.orbits(crowded(leaving, k), "beta", start=3 * leaving, stop=0.1, **COARSE)
    assert result["branch_complete"].all()
    beta, s, i = result["beta"].values, result["S"].values[:, 0] / 1e6, result["I"].values[:, 0] / 1e6
    np.testing.assert_allclose(beta[i > 0], beta_at(i[i > 0], leaving, k), rtol=1e-6)
    force, slope = beta * i * (1 + k * i), beta * s * (1 + 2 * k * i)
    rates = np.linalg.eigvals(np.moveaxis([[-force - 1, -slope], [force, slope - leaving]], -1, 0))
    np.testing.assert_allclose(result["largest_multiplier"], np.exp(rates.real.max(1, initial=-1)), rtol=1e-5)


def bites(y, p):
    hosts = y.S + y.I
    return {
        "infection": Flow("S", "I", p.biting * y.Z * y.S / hosts),
        "recovery": Flow("I", "S", 2 * y.I),
        "uptake": Flow("V", "Z", p.biting * y.I * y.V / hosts),
        "turnover": Flow("Z", "V", 9 * y.Z),
    }


def test_hosts_and_vectors_each_keep_their_total(found):
    model = js.Model(bites, compartments="SIZV", infected="IZ", parameters={"biting": Parameter("rate")})
    scenario = js.Scenario(model, parameters={"population": 3000, "biting": 1}, initial={"S": 990, "I": 10})
    result = js.orbits(scenario, "biting", start=6, stop=1, **COARSE)
    np.testing.assert_allclose(found(result, "transcritical"), [np.sqrt(2 * 9 / 2)], rtol=1e-8)
    np.testing.assert_allclose(result["S"] + result["I"], 1000, rtol=1e-8)
    assert result.sizes["multiplier"] == 2 and result.sizes["bifurcation"] == 1


def test_the_interval_between_pulses_has_its_closed_form_threshold(pulsed, found):
    def excess(interval):
        kept = np.exp(-0.02 * interval)
        return 1800 / 100.02 * (1 - 0.5 * (1 - kept) / (0.02 * interval * (1 - 0.5 * kept))) - 1

    result = js.orbits(pulsed, "pulse.period", start=1.5, stop=2, **COARSE)
    np.testing.assert_allclose(found(result, "transcritical"), [brentq(excess, 1, 3)], rtol=1e-8)
    free = result.isel(point=result["on_branch"].values == 0)
    kept = np.exp(-0.02 * free["pulse.period"].values)
    np.testing.assert_allclose(free["S"][:, 0], 1e6 * (1 - 0.5 * kept / (1 - 0.5 * kept)), rtol=1e-8)


def test_moving_the_only_pulse_moves_no_multiplier(pulsed):
    result = js.orbits(pulsed.set({"pulse.fraction": 0.25}), "pulse.at", start=0, stop=1, **COARSE)
    assert result["branch_complete"].all() and result["pulse.at"].max() > 1 - 1e-7
    np.testing.assert_allclose(result["largest_multiplier"], result["largest_multiplier"][0], rtol=1e-6)


def test_two_groups_that_mix_uniformly_double_as_one(classic, found):
    parameters = classic.parameters | {"population": [3e5, 7e5], "contact_matrix": np.ones((2, 2)), "ageing_rate": 0.1}
    initial = {"S": [3e4, 2.6e4], "I": [100, 100]}
    scenario = js.Scenario(js.models.age_seir, groups=["young", "old"], parameters=parameters, initial=initial)
    result = js.orbits(scenario, "beta.amplitude", start=0.01, stop=0.06, max_period=1, max_step=0.2)
    np.testing.assert_allclose(found(result, "period_doubling"), [0.05417261778854512], rtol=0, atol=1e-8)
    np.testing.assert_allclose(sum(result[name].sel(group="young") for name in "SEIR"), 1e6 / 6, rtol=1e-8)
    assert js.plot(result, variable="log10_I").axes[0].lines


def test_each_place_may_have_an_R0_of_its_own(tmp_path):
    (tmp_path / "places.csv").write_text("place,population,R0,latitude,longitude\na,1e5,10,0,0\nb,2e5,14,1,1\n")
    (tmp_path / "places.toml").write_text(
        'model = "sir"\n[parameters]\ninfectious_period = 0.04\n[places]\nfile = "places.csv"\n'
        'mixing = { kind = "gravity", away = 0.01, distance_power = 2 }'
    )
    period_map = PeriodMap(js.load(tmp_path / "places.toml"), (Range("infectious_period", 0.04, 0.05),), 1e-7)
    np.testing.assert_array_equal(period_map._family.R0, [[10, 14]] * 2)  # noqa: SLF001 (a run would compile for long)


@pytest.mark.parametrize("R0", [None, 12])
def test_a_parameter_that_follows_the_path_out_of_proportion_is_refused(classic, monkeypatch, R0):
    """A model's file may work its population out from a parameter, by any formula."""

    def at(self, position):
        values = self.values(position)
        changed = classic.set(values | {"population": 1e6 * (1 + values["beta.amplitude"]) ** 2})
        return replaced(changed, origin=Origin(R0))

    monkeypatch.setattr(PeriodMap, "at", at)
    with pytest.raises(js.InputError, match=r"population is worked out from beta\.amplitude, and not in proportion"):
        js.orbits(classic, "beta.amplitude", start=0, stop=0.1)
