"""Every stepper against `diffeqsolve`, and stiff models in the verbs."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxseir as js
from jaxseir.core.control import EqualSteps, FixedSteps, extrapolate
from jaxseir.core.integrate import integrate
from jaxseir.core.steppers import OrdinaryStepper
from jaxseir.scenario.solvers import read_solver
from jaxseir.solve.equations import ModelEquations
from jaxseir.system.cutting import one_period
from jaxseir.system.system import System
from jaxseir.xla import lanes

VALUES = {"population": 1e6, "beta": js.schedules.Cosine(60, 0.2), "infectious_period": 1 / 26, "waning_rate": 1}
SIRS = js.Scenario(js.models.sir, parameters=VALUES, initial={"S": 4e5, "I": 2e4})
BACK_ENDS = {
    "RK4": (OrdinaryStepper(), functools.partial(EqualSteps, 200.0, chunk=0)),
    "rolled, in chunks": (OrdinaryStepper(rolled=True), functools.partial(EqualSteps, 200.0, chunk=4)),
    "fused": (OrdinaryStepper(), functools.partial(EqualSteps, 200.0, fused=True, chunk=0)),
    "fixed": (OrdinaryStepper(), lambda _: FixedSteps(1600)),
    "fixed and graded": (OrdinaryStepper(read_solver("Kvaerno5", "solver")), lambda _: FixedSteps(400)),
    **{
        name: (OrdinaryStepper(read_solver(name, "solver")), functools.partial(EqualSteps, 300.0, reversible=True))
        for name in ("Tsit5", "Heun", "LeapfrogMidpoint", "Kvaerno5", "ImplicitEuler")
    },
}


@jax.jit
def by_diffeqsolve(changes):
    scenario, control = SIRS.set(changes), diffrax.PIDController(1e-12, 1e-20)
    start, term = scenario.initial_state(), diffrax.ODETerm(js.vector_field)
    found = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, start, scenario, stepsize_controller=control).ys
    return jnp.concatenate([found[name] for name in "SIR"])


@functools.partial(jax.jit, static_argnums=0)
def by_back_end(name, changes):
    (stepper, control), scenario = BACK_ENDS[name], SIRS.set(changes)
    equations, timeline = ModelEquations(System.of(scenario)), lanes.one_lane(one_period(scenario).timeline)
    first = equations.begin(jnp.stack(list(scenario.initial_state().values()))[:, None], None, 0, rescales=False)
    return extrapolate(lambda refinement: integrate(equations, stepper, control(refinement), first, timeline)[0].y)[0][
        :, 0
    ]


@pytest.mark.parametrize("name", BACK_ENDS)
@given(mean=st.floats(10, 90), amplitude=st.floats(0, 0.5), rate=st.floats(0, 2))
def test_each_back_end_agrees_with_diffeqsolve(name, mean, amplitude, rate):
    changes = {"beta.mean": mean, "beta.amplitude": amplitude, "vaccination_rate": rate}
    np.testing.assert_allclose(by_back_end(name, changes), by_diffeqsolve(changes), rtol=1e-6)


def fast_vectors(y, p):
    N = y.S + y.I + y.R
    return {
        "birth": js.Flow(None, "S", 0.02 * N),
        "infection": js.Flow("S", "I", p.beta * y.Iv / (y.Sv + y.Iv) * y.S),
        "recovery": js.Flow("I", "R", 26 * y.I),
        "waning": js.Flow("R", "S", y.R),
        **{f"death_{name}": js.Flow(name, None, 0.02 * y[name]) for name in "SIR"},
        "uptake": js.Flow("Sv", "Iv", p.turnover * y.Sv * y.I / N),
        "replacement": js.Flow("Iv", "Sv", p.turnover * y.Iv),
    }


STIFF = js.Scenario(
    js.Model(
        fast_vectors,
        compartments=["S", "I", "R", "Sv", "Iv"],
        infected=["I", "Iv"],
        immune="R",
        not_people=["Sv", "Iv"],
        parameters=dict.fromkeys(["beta", "turnover"], js.Parameter("rate")),
    ),
    parameters={"population": 1e6, "beta": js.schedules.Cosine(60, 0.2), "turnover": "1e5 / day"},
    initial={"S": 430_000, "I": 20_000, "Sv": 1_960_000, "Iv": 40_000},
)


def test_r0_of_a_stiff_model():
    """The value is from Radau on the Riccati form of the linearised equations."""
    assert js.thresholds(STIFF.set({"turnover": "1e3 / day"})).r0 == pytest.approx(1.5185240324449896, rel=1e-7)


@pytest.mark.slow
def test_the_long_run_of_a_stiff_model():
    """Radau settles on a yearly cycle with this S at New Year."""
    result = js.sweep(STIFF, {"beta.amplitude": [0.2]}, transient=30, samples=4)
    assert result["regime"].item() == "periodic"
    assert result["S"].values[0, -1] == pytest.approx(496090.6, rel=1e-6)


def test_a_delay_model_takes_a_solver():
    values = VALUES | {"latent_period": 0.05}
    scenario = js.Scenario(js.models.delay_seir, parameters=values, initial={"S": 4e5, "I": 2e4})
    own, given = (js.simulate(scenario, times=[1.0], solver=solver, tolerance=1e-9)["I"] for solver in (None, "Tsit5"))
    assert own != given
    np.testing.assert_allclose(given, own, rtol=1e-6)


@pytest.mark.parametrize("verb", ["simulate", "thresholds", "sweep", "orbits", "fit", "design", "compare", "risk"])
def test_every_verb_and_section_checks_its_solver(verb):
    needed = {"options": {"a": {}, "b": {"waning_rate": 2}}} if verb == "compare" else {}
    in_section = js.Scenario(js.models.sir, parameters=VALUES, settings={verb: needed | {"solver": "Tsit6"}})
    for call in (lambda: getattr(js, verb)(SIRS, solver="Tsit6", **needed), lambda: getattr(js, verb)(in_section)):
        with pytest.raises(js.InputError, match=f"{verb}.solver = 'Tsit6' is not a solver"):
            call()
