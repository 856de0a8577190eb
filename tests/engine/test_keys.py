"""Whatever decides a model's numbers is in its key, so that no program, checkpoint or worker is another model's."""

import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hiding import HIDING_PLACES
from samples import CONFIGS

import jaxseir as js
from jaxseir.models.fingerprint import fingerprint
from jaxseir.xla import compiled

GROUPS = 16
MODEL = """
from pathlib import Path
import numpy as np
import jaxseir as js
import mixing

CONTACTS = {factor} * np.ones((16, 16)) / 16
FROM_DISK = np.loadtxt(Path(__file__).with_name("data.txt"))


def flows(y, p):
    force = p.beta * CONTACTS @ FROM_DISK @ mixing.MATRIX @ (y.I / (y.S + y.I + y.R))
    return {{"infection": js.Flow("S", "I", force * y.S), "recovery": js.Flow("I", "R", 10 * y.I)}}


model = js.Model(flows, compartments="SIR", infected="I", parameters={{"beta": js.Parameter("rate")}}, grouped=True)
"""


def write(folder, factor=1, data=1, helper=1):
    """Write a scenario whose r0 is 3 times the product of the three."""
    folder.mkdir(exist_ok=True)
    (folder / "sir.py").write_text(MODEL.format(factor=factor))
    (folder / "mixing.py").write_text(f"import numpy as np\nMATRIX = {helper} * np.eye(16)")
    np.savetxt(folder / "data.txt", data * np.eye(GROUPS))
    groups = [f"g{number}" for number in range(GROUPS)]
    (folder / "sir.toml").write_text(
        f'model = "sir.py:model"\ngroups = {groups}\n[parameters]\npopulation = {[1000] * GROUPS}\nbeta = 30\n'
        f"[initial]\nS = {[900] * GROUPS}\nI = {[1] * GROUPS}"
    )
    return folder / "sir.toml"


def mixing_by(product, **others):
    def flows(y, p):
        return {"infection": js.Flow("S", "I", p.beta * y.S * product(y.I)), "recovery": js.Flow("I", "R", y.I)}

    return js.Model(
        flows, compartments="SIR", infected="I", parameters={"beta": js.Parameter("rate")}, grouped=True, **others
    )


def key(model):
    return fingerprint(model, (GROUPS,))


@pytest.mark.quick
def test_r0_follows_an_edit_to_a_large_matrix(tmp_path):
    scenarios = [js.load(write(tmp_path, factor)) for factor in (1, 0.4)]
    assert [js.thresholds(each).r0 for each in scenarios] == pytest.approx([3, 1.2])


def test_a_reload_follows_the_data_and_the_modules_that_a_model_file_reads(tmp_path):
    def infections(scenario):
        return js.vector_field(0, scenario.initial_state(), scenario)["S"][0] / -27

    loaded = [js.load(write(tmp_path, **edit)) for edit in ({}, {"data": 2}, {"helper": 3}, {})]
    loaded.append(js.load(write(tmp_path / "another folder", helper=5)))
    assert list(map(infections, loaded)) == pytest.approx([1, 2, 3, 1, 5])
    keys = [key(each.model) for each in loaded]
    assert (len(set(keys)), keys[0]) == (4, keys[3])


def test_a_module_that_the_user_imported_first_is_read_again_once_it_is_edited(tmp_path, monkeypatch):
    js.load(write(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    del sys.modules["mixing"]
    __import__("mixing")
    monkeypatch.setattr("jaxseir.io.model_file._imported", set())
    keys = [key(js.load(write(tmp_path, helper=helper)).model) for helper in (1, 20)]
    assert keys[0] != keys[1]


@pytest.mark.quick
@pytest.mark.parametrize("hidden", HIDING_PLACES)
def test_a_constant_is_in_the_key_wherever_it_lies(hidden):
    matrices = [np.eye(GROUPS) for _ in range(3)]
    matrices[2][7, 8] = 1e-300
    first, same, other = (key(mixing_by(HIDING_PLACES[hidden](matrix))) for matrix in matrices)
    assert first != other
    assert (first == same) == (hidden != "callback")  # Nothing can be known of what Python does when it is called back.


def test_all_the_other_parts_of_a_model_are_in_its_key():
    def keys(size):
        table = np.linspace(0, size, 400)
        only_in_rule = jax.custom_jvp(lambda x: x)
        only_in_rule.defjvp(lambda at, along: (at[0], table[-1] * along[0]))
        plain = mixing_by(lambda x: x)
        models = [
            plain,
            mixing_by(only_in_rule),
            dataclasses.replace(plain, outputs={"rate": lambda y, p: jnp.flip(p.beta) if size == 1 else p.beta}),
            dataclasses.replace(plain, outputs={"load": lambda y, p: (y.I.sum() * table).sum()}),
            dataclasses.replace(plain, likelihoods={"own": lambda count, mean, p: (table * count * mean).sum()}),
            dataclasses.replace(plain, campaigns={"S": "R"} if size == 1 else {"I": "R"}),
            dataclasses.replace(js.models.programme, cohorts=js.models.programme.cohorts if size == 1 else None),
        ]
        return list(map(key, models))

    assert keys(1) == keys(1)
    assert [a == b for a, b in zip(keys(1), keys(2), strict=True)] == [True] + [False] * 6


def test_a_key_does_not_depend_on_the_callers_settings_of_jax():
    model, found = mixing_by(HIDING_PLACES["scan"](np.eye(GROUPS))), []
    with jax.ensure_compile_time_eval(), jax.default_matmul_precision("highest"), jax.disable_jit():
        found.append(key(model))
    jax.jit(lambda: found.append(key(model)))()
    assert found == [key(model)] * 2


def test_a_scenario_whose_model_has_changed_is_refused():
    contacts = np.eye(GROUPS)
    scenario = js.Scenario(
        mixing_by(lambda x: contacts @ x),
        parameters={"population": [100] * GROUPS, "beta": 0.03},
        initial={"S": [99] * GROUPS, "I": [1] * GROUPS},
        groups=range(GROUPS),
    )
    js.simulate(scenario, duration=1)
    contacts *= 0.4
    for duration in (1, 2):
        with pytest.raises(js.InputError, match=r"no longer computes what it did.*Make the scenario again"):
            js.simulate(scenario, duration=duration)


def test_a_static_function_may_close_over_a_traced_value():
    apply = compiled(lambda function, x: function(x), static=(0,))
    assert jax.grad(lambda k: apply(functools.partial(jnp.multiply, k), 3.0))(2.0) == 3


def test_a_users_function_follows_the_variables_that_it_reads():
    apply, weights = compiled(lambda function, x: function(x), static=(0,)), {"dose": np.ones(2)}

    def cost(x):
        return (weights["dose"] * x).sum()

    assert (apply(cost, np.ones(2)), jax.grad(lambda x: apply(cost, x))(1.0)) == (2, 2)
    weights["dose"][0] = 5
    assert (apply(cost, np.ones(2)), jax.grad(lambda x: apply(cost, x))(1.0)) == (6, 6)


def test_a_new_scenario_follows_a_variable_that_its_model_reads():
    recovery = np.ones(1)

    def flows(y, p):
        return {"infection": js.Flow("S", "I", p.beta * y.S * y.I), "recovery": js.Flow("I", "R", recovery[0] * y.I)}

    model = js.Model(flows, compartments="SIR", infected="I", parameters={"beta": js.Parameter("rate")})
    for recovery[0] in (1, 2):
        scenario = js.Scenario(model, parameters={"population": 100, "beta": 0}, initial={"S": 99, "I": 1})
        assert js.simulate(scenario, duration=1)["I"][-1] == pytest.approx(np.exp(-recovery[0]), rel=1e-5)


def test_two_loads_of_one_model_share_its_programs(tmp_path):
    first, same, other = (jax.tree.structure(js.load(write(tmp_path, data=data))) for data in (1, 1, 2))
    assert first == same != other


def test_a_fit_with_another_optimiser_takes_up_no_checkpoints(tmp_path, monkeypatch):
    def key_of(optimiser):
        def stop(folder, command, key):
            raise LookupError(key())

        monkeypatch.setattr("jaxseir.analyses.fit.driver.open_journal", stop)
        with pytest.raises(LookupError) as found:
            js.fit(js.load(CONFIGS / "measles_fit.toml"), optimiser=optimiser, checkpoints=tmp_path)
        return str(found.value)

    assert key_of(optax.adam(0.02)) == key_of(optax.adam(0.02)) != key_of(optax.adam(0.05))
