"""Small models drawn at random, on which the commands must agree with each other."""

import dataclasses

import numpy as np
import pytest
import zoo
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxseir as js
from jaxseir import Flow

FEATURES = ("latent", "vectors", "water", "tally", "relapse", "leaky", "fatal")


@dataclasses.dataclass(frozen=True)
class Flows:
    """SIRS with vaccination, and any of the features."""

    features: frozenset

    def __call__(self, y, p):
        has, people = self.features.__contains__, [name for name in "SEIRV" if name in y]
        hosts = sum(y[name] for name in people)
        met = y.I / hosts + (y.Z / hosts if has("vectors") else 0) + (y.B / (p.unit + y.B) if has("water") else 0)
        entry = "E" if has("latent") else "I"
        flows = zoo.dying(y, p.mu, " ".join(people)) | {
            "birth": Flow(None, "S", p.mu * hosts),
            "infection": Flow("S", entry, p.beta * met * y.S),
            "recovery": Flow("I", "R", p.gamma * y.I),
            "waning": Flow("R", "S", p.waning * y.R),
            "vaccination": Flow("S", "V" if has("leaky") else "R", p.vaccination_rate * y.S, doses=True),
        }
        if has("latent"):
            flows["onset"] = Flow("E", "I", 2 * p.gamma * y.E)
        if has("vectors"):
            flows["uptake"] = Flow("X", "Z", p.gamma * y.X * y.I / hosts)
            flows |= zoo.dying(y, 3 * p.gamma, "X Z") | {"emergence": Flow(None, "X", 3 * p.gamma * (y.X + y.Z))}
        if has("water"):
            flows |= {"shedding": Flow(None, "B", p.unit * 1e-4 * y.I), "decay": Flow("B", None, 20 * y.B)}
        if has("tally"):
            flows["count"] = Flow(None, "C", p.gamma * y.I)
        if has("relapse"):
            flows["relapse"] = Flow("I", entry if has("latent") else "S", 0.3 * p.gamma * y.I)
        if has("leaky"):
            flows["breakthrough"] = Flow("V", entry, 0.2 * p.beta * met * y.V)
            flows["loss"] = Flow("V", "S", p.waning * y.V)
        if has("fatal"):
            flows |= {"killed": Flow("I", None, 0.1 * y.I), "replaced": Flow(None, "S", 0.1 * y.I)}
        return flows


def build(features, values, order=None, unit=1.0):
    needs = {"E": "latent", "V": "leaky", "X": "vectors", "Z": "vectors", "B": "water", "C": "tally"}
    names = [name for name in order or "SEIRVXZBC" if needs.get(name) in {None, *features}]
    model = zoo.declare(
        Flows(frozenset(features)),
        " ".join(names),
        " ".join(name for name in names if name in "EIZB"),
        "beta gamma mu waning vaccination_rate",
        parameters={"unit": js.Parameter("number")},
        susceptible="S",
        immune="R",
    )
    initial = {"S": 90_000, "I": 10_000, "R": 0} | ({"X": 150_000} if "vectors" in features else {})
    given = js.Scenario(model, parameters=values | {"population": 100_000, "mu": 0.05, "unit": unit}, initial=initial)
    return started_at(given, given.initial_state())


def draw_values(random):
    gamma = random.uniform(4, 15)
    rates = {"beta": gamma * random.uniform(3, 6), "waning": random.uniform(0.7, 2)}
    return rates | {"gamma": gamma, "vaccination_rate": random.uniform(0.1, 0.8)}


def started_at(scenario, state):
    """Every compartment is named, so that all starts of a model share their kernels."""
    initial = {name: float(state.get(name, 0)) for name in scenario.model.compartments}
    return js.Scenario(scenario.model, parameters=scenario.parameters, initial=initial)


@settings(settings.get_profile("compiling"))
@example(features=set(FEATURES), seed=0)
@given(features=st.sets(st.sampled_from(FEATURES), min_size=2), seed=st.integers(0, 1000))
def test_the_commands_agree(features, seed):
    random = np.random.default_rng(seed)
    values = draw_values(random)
    scenario = build(features, values)
    points, r0 = js.equilibria(scenario), float(js.thresholds(scenario).r0)

    def end(scenario):
        return js.simulate(scenario, duration=40, every=10)

    free = end(scenario.set({"initial.S": 100_000, "initial.I": 0}))
    assert {name: free[name][-1] for name in points.disease_free.state} == pytest.approx(points.disease_free.state)

    seeded = started_at(scenario, points.disease_free.state | {"I": 1e-250})
    critical = js.critical(scenario, "beta").r0
    for factor in (0.9, 1.1):
        changed = seeded.set({"beta": factor * critical})
        logs = end(changed).log10["I"]
        assert np.sign(logs[-1] - logs[-2]) == np.sign(js.thresholds(changed).r0 - 1) == np.sign(factor - 1)

    assert points.endemic.stable
    rest = end(started_at(scenario, points.endemic.state))
    swept = js.sweep(scenario, {"beta": [values["beta"]]}, samples=2)
    for name, value in points.endemic.state.items():
        assert rest[name] == pytest.approx(value, rel=1e-7)
        assert swept[name].values == pytest.approx(value, rel=1e-4)

    other = build(features, values, "".join(random.permutation(list("SEIRVXZBC"))), unit=1e9)
    moved = js.equilibria(other).endemic
    assert js.thresholds(other).r0 == pytest.approx(r0, rel=1e-6)
    assert moved.state["I"] == pytest.approx(points.endemic.state["I"], rel=1e-7)
    assert moved.leading_real_part == pytest.approx(points.endemic.leading_real_part, rel=1e-6)
