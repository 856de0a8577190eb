"""Parameters of any sign and structure, functions of time, and scenarios in Python that do what a file does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseir as js
from jaxseir.schedules import Cosine, Function, Window

VALUES = {"population": 1e6, "infectious_period": 1 / 26, "waning_rate": 1}


def sirs(**parameters):
    return js.Scenario(js.models.sir, parameters=VALUES | parameters, initial={"S": 4e5, "I": 2e4})


class Season(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t):
        return 60 * jnp.exp(self.network(jnp.array([jnp.cos(2 * jnp.pi * t), jnp.sin(2 * jnp.pi * t)])))


SEASON = Season(eqx.nn.MLP(2, "scalar", 29, 2, jnp.tanh, key=jax.random.key(1)))


def test_a_function_with_jumps_and_traced_values_is_the_schedule_that_it_imitates():
    def last(beta):
        return js.simulate(sirs(beta=beta).set({"initial.I": 1e4}), times=[2.5])["S"][0]

    def by_function(height):
        return last(Function(lambda t: 50 + height * ((t % 1 >= 0.2) & (t % 1 < 0.7)), jumps=[0.2, 0.7]))

    value, slope = jax.value_and_grad(by_function)(20.0)
    below, above = (last(Window(height, 0.2, 0.7, 50)) for height in (19.999, 20.001))
    np.testing.assert_allclose([value, slope], [(below + above) / 2, (above - below) / 0.002], rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_r0_in_a_network_of_a_thousand_weights():
    scenario, times = sirs(beta=Function(SEASON)), (jnp.arange(512) + 0.5) / 512
    assert scenario.get("beta.weights").shape == (987,)
    found = eqx.filter_grad(lambda season: js.measure(scenario.set({"beta": Function(season)}), "r0"))(SEASON)
    exact = eqx.filter_grad(lambda season: jnp.mean(jax.vmap(season)(times)) / 26)(SEASON)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-8), found, exact)


def test_a_function_is_checked():
    with pytest.warns(js.InputWarning, match="does not repeat after its period of 1"):
        assert sirs(beta=Function(lambda t: 50 + t)).get("beta")(2.25) == pytest.approx(50.25)
    trend = sirs(beta=Function(lambda t: 50 + t, period=None))
    assert trend.freeze(2.25).get("beta") == pytest.approx(52.25)
    for call, words in (
        (lambda: js.thresholds(trend), "is a Function without a period"),
        (lambda: sirs(beta=Function(lambda t: jnp.cos(2 * jnp.pi * t))), "At some times beta = .* is negative"),
        (lambda: sirs(beta=Function(lambda t: jnp.ones(2))), "At each time, beta holds 2 values"),
        (lambda: Function(lambda t: np.exp(t)), "must take one time and compute with jax.numpy"),
        (lambda: js.save(trend, "never written.toml"), "which a scenario file cannot hold"),
    ):
        with pytest.raises(js.InputError, match=words):
            call()


MODEL_FILE = """
import jax, jax.numpy as jnp, numpy as np
import jaxseir as js

def flows(y, p):
    beta = p.season * jnp.exp(p.tree["shift"] + p.tree["slopes"] @ p.weather[0] + p.offset)
    return {"infection": js.Flow("S", "I", beta * y.S * y.I / (y.S + y.I)), "recovery": js.Flow("I", "S", 26 * y.I)}

season = jax.tree_util.Partial(lambda level, t: level * (2 + jnp.cos(2 * jnp.pi * t)), np.array(30.0))
model = js.Model(flows, compartments="SI", infected="I", parameters={
    "tree": js.Parameter("real", {"shift": -1, "slopes": np.array([1.0, -2.0])}),
    "weather": js.Parameter("number", np.array([[0.5, -0.1], [7, 8]])),
    "offset": js.Parameter("real", 0),
    "season": js.Parameter("rate", js.schedules.Function(season)),
})
"""


def test_pytrees_arrays_signs_and_weights_go_through_paths_and_files(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "first.toml").write_text('model = "model.py:model"\n[parameters]\npopulation = 1000\noffset = -0.5\n')
    changes = {"tree": {"shift": 0.25, "slopes": np.array([1.0, 1.0])}, "weather[0][1]": -0.3, "season.weights": [40]}
    js.save(js.load(tmp_path / "first.toml").set(changes), tmp_path / "second.toml")
    scenario = js.load(tmp_path / "second.toml")
    assert scenario.get("tree")["shift"] == scenario.get("tree[0]") == 0.25
    assert js.thresholds(scenario).r0 == pytest.approx(80 * np.exp(0.25 + 0.5 - 0.3 - 0.5) / 26, rel=1e-7)
    with pytest.raises(js.InputError, match="or a list of its 3 numbers"):
        scenario.set({"tree": {"shift": 1}})


def test_a_scenario_in_python_works_out_ages_r0_and_the_initial_state_as_a_file_does(tmp_path):
    matrix = [[5, 1, 1], [1, 9, 2], [1, 2, 3]]
    (tmp_path / "ages.toml").write_text(f"""
model = "age_seir"
ages = [0, 5, 20]
initial.from = "endemic"
[parameters]
population = [1e5, 3e5, 8e5]
R0 = 12
birth_rate = 0.02
latent_period = "8 days"
infectious_period = "5 days"
contact_matrix = {matrix}
""")
    parameters = {"population": np.array([1e5, 3e5, 8e5]), "R0": 12, "birth_rate": 0.02, "latent_period": "8 days"}
    parameters |= {"infectious_period": "5 days", "contact_matrix": np.array(matrix)}
    made = js.Scenario(js.models.age_seir, ages=(0, 5, 20), parameters=parameters, initial={"from": "endemic"})
    assert eqx.tree_equal(made, js.load(tmp_path / "ages.toml"))
    assert made.groups == ("0-4y", "5-19y", "20y+")


def test_r0_sets_the_level_of_a_schedule_in_python():
    scenario = js.Scenario(js.models.sir, parameters=VALUES | {"R0": 3, "beta": Cosine(None, 0.2)})
    assert scenario.get("beta.mean") == pytest.approx(78)
    with pytest.raises(js.InputError, match="not under jit"):
        jax.grad(lambda r0: js.Scenario(js.models.sir, parameters=VALUES | {"R0": r0}).get("beta"))(3.0)
