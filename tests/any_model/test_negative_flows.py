"""A flow whose rate is negative is named, in whichever command meets it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import zoo

import jaxseir as js
from jaxseir import Flow
from jaxseir.schedules import Cosine


def flows(y, p):
    """Vaccination makes up the shortfall from a target, and so is negative once more than that are immune."""
    shortfall = p.target - y.R / (y.S + y.I + y.R)
    return zoo.sirs(y, p, p.beta * zoo.prevalence(y)) | {"catch_up": Flow("S", "R", shortfall * y.S, doses=True)}


MODEL = zoo.declare(flows, "S I R", "I", f"{zoo.SIRS} beta", parameters={"target": js.Parameter("fraction")})
NAMED = "flow 'catch_up' is negative within .* years{}, so it runs backwards, from R to S"


def aiming_at(target):
    values = {"population": 1e6, "mu": 0.02, "waning": 1, "gamma": 12, "beta": Cosine(mean=24, amplitude=0.5)}
    return js.Scenario(MODEL, parameters=values | {"target": target}, initial={"S": 999_000, "I": 1000})


def test_simulate_sees_it_between_reports_and_where_the_total_is_positive():
    with pytest.warns(js.InputWarning, match=NAMED.format("")):
        run = js.simulate(aiming_at(0.55), duration=20, every=20)
    assert run.flows["catch_up"][-1] > 0


def test_a_flow_that_could_be_negative_but_is_not_draws_no_warning():
    with warnings.catch_warnings(action="error", category=js.InputWarning):
        js.simulate(aiming_at(0.9), duration=20, every=20)


def test_the_other_commands_say_where():
    with pytest.warns(js.InputWarning, match=NAMED.format(" in option 'modest'")) as caught:
        js.compare(aiming_at(0.9), {"ambitious": {}, "modest": {"target": 0.2}}, duration=3)
    assert len(caught) == 1
    with pytest.warns(js.InputWarning, match=NAMED.format(" at target = 0.2")):
        js.sweep(aiming_at(0.9), {"target": [0.2, 0.9]}, samples=1, transient=2)
    with pytest.warns(js.InputWarning, match=NAMED.format("")):
        js.thresholds(aiming_at(0.2))


def test_a_compartment_that_falls_below_0_is_not_blamed_on_a_fast_rate():
    def draining(y, p):
        return zoo.sirs(y, p, p.beta * zoo.prevalence(y)) | {"catch_up": Flow("S", "R", p.waning * (y.I - y.S))}

    model, values = zoo.declare(draining, "S I R", "I", f"{zoo.SIRS} beta"), {"mu": 0, "waning": 0.1, "gamma": 12}
    scenario = js.Scenario(model, parameters=values | {"population": 1e6, "beta": 6}, initial={"S": 1e6 - 1, "I": 1})
    with pytest.warns(js.InputWarning, match="'catch_up'"), pytest.raises(js.ComputationError, match="R falls below 0"):
        js.compare(scenario, {"one": {}, "other": {"beta": 3}}, duration=1)


def test_a_fit_says_so_of_its_estimates():
    truth = aiming_at(0.2)
    with warnings.catch_warnings(action="ignore"):
        run = js.simulate(truth, duration=1, every=0.05)
    data = pd.DataFrame({"time": run.time[1:], "cases": np.round(run.flows["infection"][1:] / 100)})
    with pytest.warns(js.InputWarning, match=NAMED.format(" at the estimates")):
        js.fit(
            aiming_at(0.9),
            data,
            free={"target": [0, 1]},
            observe="infection",
            reporting=0.01,
            likelihood="poisson",
            time_unit="years",
            date_marks="end",
            starts=4,
            thresholds=False,
        )
