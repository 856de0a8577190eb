import jax.numpy as jnp
import numpy as np
import pytest
from samples import AMPLITUDE, CONFIGS, constant, measles
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir import Flow, Parameter
from jaxseir.system.lean import without_zeros

GROUPS = ["young", "old"]
TIMES = {"duration": 3, "every": 1}


def ages(matrix, **parameters):
    parameters = {"population": [3e5, 7e5], "contact_matrix": matrix, "ageing_rate": [0.1, 0]} | parameters
    initial = {"S": [2e4, 4e4], "I": [100, 0]}
    return js.Scenario(js.models.age_seir, disease="measles", parameters=parameters, initial=initial, groups=GROUPS)


def test_uniform_mixing_reproduces_seir():
    grouped, plain = ages(np.ones((2, 2)), vaccination_rate=[0.1, 0.1]), constant(vaccination_rate=0.1)
    # `plain` again, in the structure that other tests compile.
    flat = measles({"beta.amplitude": 0, AMPLITUDE: 0.1, "vaccination_rate.end": 1, "initial.E": 0, "initial.I": 100})
    run, expected = js.simulate(grouped, **TIMES), js.simulate(flat, duration=10, every=1)
    for name in ("S", "I", "infection"):
        np.testing.assert_allclose(run[name].sum(1), expected[name][:4], rtol=1e-8)
    found = js.thresholds(grouped)
    assert found.r0 == pytest.approx(float(js.thresholds(plain).r0), rel=1e-7)
    assert found.r0_mean is None
    np.testing.assert_allclose([found.r0_inf, found.r0_sup], found.r0, rtol=1e-7)
    assert "several compartments" in found.no_bounds


def test_rows_are_infected_by_columns():
    only_young_infect_old = ages([[0, 0], [1, 0]], vaccination_rate=[0, 0])
    assert js.simulate(only_young_infect_old, **TIMES).infection[1, 1] > 10
    only_old_infect_young = ages([[0, 1], [0, 0]], ageing_rate=[0, 0], vaccination_rate=[0, 0])
    assert js.simulate(only_old_infect_young, **TIMES).infection.sum() == 0


def test_r0_of_an_asymmetric_matrix_is_the_next_generation_radius():
    matrix, m, u, v, a = np.array([[2.0, 0.3], [0.9, 0.5]]), 0.02, 0.1, np.array([0.3, 0.05]), 365 / 9.49
    ageing = np.array([[m + u, 0], [-u, m]])
    s = np.linalg.solve(ageing + np.diag(v), [m, 0])
    infectious = np.linalg.inv(ageing + 100 * np.eye(2)) @ np.linalg.inv(ageing + a * np.eye(2)) * a
    expected = np.abs(np.linalg.eigvals(1800 * s[:, None] * matrix @ infectious)).max()
    found = js.thresholds(ages(matrix, vaccination_rate=v))
    assert found.r0 == pytest.approx(expected, rel=1e-7)
    assert found.doses_per_year == pytest.approx(1e6 * v @ s, rel=1e-8)


def test_an_age_sweep_follows_simulate():
    scenario = ages([[2.0, 0.3], [0.9, 0.5]], vaccination_rate=[0.3, 0.05])
    result = js.sweep(scenario, {"vaccination_rate[0]": [0.3, 2]}, transient=0, samples=3, lanes=8)
    np.testing.assert_allclose(result["S"][0], js.simulate(scenario, **TIMES).S[1:], rtol=1e-5)
    assert result["S"].dims == ("vaccination_rate[0]", "sample", "group")
    assert result["regime"][1] == "extinct"
    assert "r0_sup" not in result


def test_the_manuals_model_against_scipy():
    scenario = js.load(CONFIGS / "maternal.toml")

    def field(t, y):
        S, M, I, R = y
        new = 500 * (1 + 0.2 * np.cos(2 * np.pi * t)) * S * I / (1e6 + 20 * I)
        moves = [0.02 * (1e6 - R) + 2 * M - new - 0.1 * S, 0.02 * R - 2 * M, new - I * 365 / 13, I * 365 / 13 + 0.1 * S]
        return np.array(moves) - 0.02 * y

    expected = solve_ivp(field, (0, 3), [6e4, 0, 500, 939_500], method="DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    run = js.simulate(scenario, **TIMES)
    np.testing.assert_allclose([run[name][-1] for name in "SMIR"], expected, rtol=1e-8)

    result = js.sweep(scenario, {"vaccination_rate": [0.1, 0.5]}, transient=2, samples=1)
    assert result["S"][0, 0] == pytest.approx(expected[0], rel=1e-5)
    # In an SIR model r0 is the mean of R(t). Of the vaccinated share, 1 / 101 of the newborn are protected.
    s = 0.02 / (0.02 + np.array([0.1, 0.5]) * (1 + 0.02 / 2.02))
    np.testing.assert_allclose(result["r0"], 500 * s / (365 / 13 + 0.02), rtol=1e-6)


def own(flows, compartments="SIR", infected="I", **options):
    model = js.Model(
        flows, compartments=compartments, infected=infected, parameters={"b": Parameter("rate", 300)}, **options
    )
    return js.Scenario(model, parameters={"population": 1000}, initial={"S": 900, infected[0]: 1})


def mass_action(births):
    def flows(y, p):
        return {
            "birth": Flow(None, "S", births(y.S + y.I + y.R)),
            "infection": Flow("S", "I", p.b * 1e-4 * y.S * y.I),
            "recovery": Flow("I", "R", 20 * y.I),
            "disease_death": Flow("I", None, 30 * y.I),
            **{f"death_{name}": Flow(name, None, 0.1 * y[name]) for name in y},
        }

    return own(flows)


def test_constant_births_settle_at_their_own_population():
    scenario = mass_action(lambda total: 200.0)
    found = js.thresholds(scenario)
    assert (found.mean_susceptible, found.r0) == (pytest.approx(2000), pytest.approx(60 / 50.1))

    # Disease deaths tie the total to the epidemic, so none of the eigenvalues is the total's own.
    points, S = js.equilibria(scenario), 50.1 / 0.03
    force = 200 / S - 0.1
    expected = np.sort_complex(np.linalg.eigvals([[-force - 0.1, -50.1, 0], [force, 0, 0], [0, 20, -0.1]]))[::-1]
    assert [points.endemic.state[name] for name in "SI"] == pytest.approx([S, force / 0.03])
    np.testing.assert_allclose(points.endemic.eigenvalues, expected, rtol=1e-9)
    np.testing.assert_allclose(points.disease_free.eigenvalues, [9.9, -0.1, -0.1], rtol=1e-7)


def test_mass_action_in_a_shrinking_population_has_no_endemic_equilibrium():
    with pytest.warns(js.InputWarning, match="no endemic equilibrium"):
        assert js.equilibria(mass_action(lambda total: 0.1 * total).set({"b": 3000})).endemic is None


def unknown_compartment(y, p):
    return {"infection": Flow("S", "J", y.S * y.I)}


def wrong_shape(y, p):
    return {"infection": Flow("S", "I", jnp.ones(3) * y.I)}


def python_if(y, p):
    contact = p.b if y.I > 10 else 0
    force = contact * y.I
    return {"recovery": Flow("I", "R", y.I), "infection": Flow("S", "I", force * y.S)}


def not_a_number(y, p):
    return {"infection": Flow("S", "I", y.I * jnp.sqrt(y.I - y.S))}


def unknown_parameter(y, p):
    return {"infection": Flow("S", "I", p.beta * y.I)}


def from_nowhere(y, p):
    return {"infection": Flow("S", "I", y.S * (y.I + 1))}


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (unknown_compartment, "unknown compartment 'J'"),
        (wrong_shape, r"shape \(3,\)"),
        (python_if, "Python `if`"),
        (not_a_number, "rate nan"),
        (unknown_parameter, "'beta' is not declared"),
        (from_nowhere, "imports=True"),
    ],
)
def test_a_faulty_model_names_the_flow(flows, message):
    with pytest.raises(js.InputError, match=f"flow 'infection' .*{message}"):
        own(flows)


def test_a_flow_cannot_take_the_name_of_the_pulses():
    with pytest.raises(js.InputError, match="flow 'pulse_vaccination' needs a name"):
        own(lambda y, p: {"pulse_vaccination": Flow("S", "R", y.S)})


def test_a_model_may_do_more_than_arithmetic_with_a_zero_parameter():
    def flows(y, p):
        return {"infection": Flow("S", "I", jnp.cos(p.b) * jnp.where(p.b == 0, 2, 5) * y.I)}

    scenario = without_zeros(own(flows).set({"b": 0}))
    assert js.vector_field(0, scenario.initial_state(), scenario)["I"] == 2
