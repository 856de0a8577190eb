"""A notebook that redefines a model all day holds only the programs that it needs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxseir.xla import compiled, memory

pytestmark = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Only Linux lists its memory maps.")

NOTEBOOK = r'''
from pathlib import Path
import jax, numpy as np, jaxseir as js

MODEL = """
import jaxseir as js
def flows(y, p):
    return {"infection": js.Flow("S", "I", p.beta * y.S * y.I / 100), "recovery": js.Flow("I", "R", RATE * y.I)}
model = js.Model(flows, compartments="SIR", infected="I", parameters={"beta": js.Parameter("rate")})
"""

def from_a_file(source):
    Path("sir.py").write_text(source)
    Path("sir.toml").write_text('model = "sir.py:model"\n[parameters]\npopulation = 100\nbeta = 0\n[initial]\nI = 1')
    return js.load("sir.toml")

def from_a_cell(source):
    exec(source, globals())
    return js.Scenario(model, parameters={"population": 100, "beta": 0}, initial={"I": 1})

def check(scenario, rate):
    np.testing.assert_allclose(js.simulate(scenario, duration=1)["I"][-1], np.exp(-rate), rtol=1e-5)

held, maps = [], []
for rate, define in enumerate([from_a_file, from_a_cell] * 2 + [from_a_file], 1):
    held.append(define(MODEL.replace("RATE", str(rate))))
    check(held[-1], rate)
    maps.append(Path("/proc/self/maps").read_text().count("\n"))
check(held[0], 1)
check(held[1], 2)
print((maps[-1] - maps[0]) / 4)
'''


def test_redefining_a_model_leaks_no_programs_and_older_models_still_work(tmp_path):
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 20


def test_programs_are_dropped_before_the_maps_run_out(monkeypatch):
    traced = []
    double = compiled(lambda x: traced.append(x.shape) or 2 * x)
    monkeypatch.setattr(memory, "_memos", type(memory._memos)())  # noqa: SLF001
    monkeypatch.setattr(memory, "_MOST_MAPS", 0)
    monkeypatch.setattr("jax.clear_caches", lambda: None)  # Other tests' programs are spared.
    assert [double(np.ones(size)).sum() for size in (1, 1, 2, 1)] == [2, 2, 4, 2]
    assert traced == [(1,), (2,), (1,)]
