"""A GPU's kernels and tuning give the CPU's numbers when they are run on the CPU."""

import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import both_paths
from hypothesis import given
from hypothesis import strategies as st
from lowering import check_lowers
from samples import AMPLITUDE, CONFIGS, measles

import jaxseir as js
from jaxseir.analyses.sweep import kernels, launch
from jaxseir.analyses.sweep.batch import Batch
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.core.control import EqualSteps
from jaxseir.core.steppers import OrdinaryStepper
from jaxseir.periodic.linearised import Linearised
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.runs import Problem, run
from jaxseir.system.cutting import Extent
from jaxseir.system.system import System
from jaxseir.xla import compiled


@pytest.fixture(scope="module")
def on_each_path():
    environment = os.environ | {"JAXSEIR_AS_GPU": "1"}
    done = subprocess.run([sys.executable, Path(both_paths.__file__)], env=environment, stdout=subprocess.PIPE)
    done.check_returncode()
    return both_paths.compute(), pickle.loads(done.stdout)


def test_sweeps_thresholds_and_fits_are_the_same(on_each_path):
    cpu, gpu = on_each_path
    assert set(cpu["regime"]) >= {"chaotic", "periodic", "extinct"}
    # Chaos would magnify a change in the last bit.
    for name in ("regime", "period", "stopped_early", "S", "I", "infections_by_chance"):
        np.testing.assert_array_equal(gpu[name], cpu[name], name)
    for name in ("lyapunov", "log10_trough", "r0", "r0_sup", "batch_r0", "log_likelihood", "gradient"):
        np.testing.assert_allclose(gpu[name], cpu[name], rtol=1e-9, err_msg=name)


def run_in_chunks(scenario, stops, steps_per_year, chunk, stops_needed):
    equations = ModelEquations(System.of(scenario), counted=("infection",))
    problem = jax.vmap(lambda _: Problem.of(scenario, stops, Extent.of(scenario, 3.0)), out_axes=-1)(steps_per_year)
    control, state = EqualSteps(steps_per_year, chunk=chunk), problem.begin(equations, 0)
    return run(
        equations, OrdinaryStepper(), control, state, problem, lambda state, _: state.y, stops_needed=stops_needed
    )[1]


@pytest.mark.parametrize(("name", "stops"), [("sir_pulse", 3), ("measles_ages", 40)])
def test_chunks_take_the_same_steps_and_events_in_every_lane(name, stops):
    scenario, stops = js.load(CONFIGS / f"{name}.toml"), np.linspace(0.4, 3, stops)
    whole, chunked = (
        compiled(lambda steps, needed, chunk=chunk: run_in_chunks(scenario, stops, steps, chunk, needed))
        for chunk in (0, 2)
    )

    @given(st.lists(st.floats(200, 900), min_size=7, max_size=7), st.integers(1, len(stops)))
    def check(steps, needed):
        expected = whole(jnp.array(steps), needed)
        assert np.isfinite(expected[:needed]).all()
        np.testing.assert_allclose(chunked(jnp.array(steps), needed), expected, rtol=1e-9)

    check()


def test_a_wide_gpu_leaves_a_few_runs_to_the_cpu(monkeypatch):
    monkeypatch.setattr(launch, "tuned_for_gpu", lambda platform: True)
    wide, narrow = (launch.Launcher.on(jax.devices()[0], lanes, threading.Event(), 4) for lanes in (4096, 16))
    assert [each.in_chunks for each in (wide.suited_to(9), wide.suited_to(900), narrow.suited_to(9))] == [0, 1, 1]


def test_the_kernels_lower_for_cuda_without_a_callback():
    values = np.linspace(0, 1, 12)
    grid, launcher = (
        make_grid(measles(), {AMPLITUDE: values}, 1),
        launch.Launcher(jax.devices()[0], 120, threading.Event()),
    )
    block = grid.block(*grid.blocks(12)[0])
    batch = Batch(block, np.ones((4, 1)), 1e-6, launcher, 32, True)
    tangent = batch.run._replace(y=np.tile(batch.run.y, (2, 1)))
    for kernel, arguments in (
        (kernels.prepare, (block.scenario, block.values, np.ones((4, 12)), 1e-6)),
        (lambda *a: kernels.advance(batch.with_tangent, True, 16, 32, *a), (tangent, batch.period, batch.all)),
        (lambda *a: kernels.thresholds(Linearised(batch.system, fused=True), *a), (batch.period, batch.infected)),
    ):
        check_lowers(kernel, *arguments)
