"""Limit cycles, tori and Hopf points, in a model of fractions."""

import numpy as np
import pytest
import zoo
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import jaxseir as js
from jaxseir.schedules import Cosine

VALUES = {"population": 1, "beta": 260, "gamma": 17, "waning": 0.2, "mu": 0.0125, "boost": 5}
START = {"S": 0.065, "I": 0.001, "W": 0.2, "R": 0.734}


@pytest.fixture(scope="module")
def scenario():
    return js.Scenario(zoo.boosted, parameters=VALUES, initial=START)


def field(_, y, boost=5):
    s, i, w = y[0], np.exp(y[1]), y[2]
    return np.array([
        0.0125 * (1 - s) - 260 * i * s + 0.2 * w,
        260 * s - 17.0125,
        0.2 * (1 - s - i - w) - (0.2125 + boost * 260 * i) * w,
    ])  # fmt: skip


def test_a_limit_cycle_is_named_with_its_length(scenario):
    def peak(_, y):
        return y[0] - 17.0125 / 260

    peak.direction = -1
    start = [0.065, np.log(0.001), 0.2]
    peaks = solve_ivp(field, (0, 300), start, "DOP853", events=peak, rtol=1e-10, atol=1e-12).t_events[0]
    result = js.sweep(scenario, {"boost": [0.5, 5]})
    assert list(result["regime"].values) == ["periodic", "oscillating"]
    assert np.isnan(result["cycle_length"][0])
    assert result["cycle_length"][1] == pytest.approx(peaks[-1] - peaks[-2], rel=1e-5)


def test_a_weakly_forced_limit_cycle_is_a_torus(scenario):
    result = js.sweep(scenario.set({"beta": Cosine(mean=260, amplitude=0.01)}), {"boost": [5]})
    assert result["regime"].item() == "quasiperiodic"


def test_a_hopf_point_is_called_one(scenario):
    def leading(boost):
        rest = fsolve(lambda y: field(0, y, boost), [0.065, np.log(0.002), 0.1], xtol=1e-13)
        jacobian = np.array([field(0, rest + 1e-30j * e, boost).imag / 1e-30 for e in np.eye(3)]).T
        return np.linalg.eigvals(jacobian).real.max()

    result = js.orbits(scenario, "boost", start=0.5, stop=4)
    assert list(result["bifurcation_name"].values) == ["Hopf"]
    assert result["bifurcation_value"].item() == pytest.approx(brentq(leading, 1, 3), rel=1e-6)
