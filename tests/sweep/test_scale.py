"""Devices, clusters and interrupted runs all give the numbers of one plain run."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
import xarray
from lowering import check_lowers
from samples import AMPLITUDE, CONFIGS, measles

import jaxseir as js
from jaxseir.analyses.sweep import dataset, kernels, store
from jaxseir.analyses.sweep.batch import Batch
from jaxseir.analyses.sweep.grid import make_grid
from jaxseir.analyses.sweep.launch import Launcher, Tuning
from jaxseir.io.results import write_netcdf
from jaxseir.periodic.linearised import Linearised
from jaxseir.system.system import System

VALUES = np.append(0.02, np.linspace(0.4, 1, 11))
VARY, OPTIONS = {AMPLITUDE: VALUES}, {"transient": 96, "samples": 8, "block": 2, "tolerance": 1e-6}
ARGUMENTS = [
    "sweep", CONFIGS / "measles_step.toml", "--out", "out", "--set", f"sweep.vary.{AMPLITUDE}={VALUES.tolist()}",
    *(part for key, value in OPTIONS.items() for part in ("--set", f"sweep.{key}={value}")),
]  # fmt: skip


@pytest.fixture(scope="module")
def plain():
    return js.sweep(measles(), VARY, **OPTIONS | {"block": 100})


def test_a_full_disk_loses_nothing(plain, command, monkeypatch):
    save, calls = np.savez, []

    def filling(file, **arrays):
        calls.append(file)
        if len(calls) > 2:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        status, _, error = command(*ARGUMENTS)
    assert (status, "No space left" in error, os.path.exists("out/result.nc")) == (1, True, False)
    assert command(*ARGUMENTS)[0] == 0
    with xarray.open_dataset("out/result.nc") as result:
        assert result.attrs["resumed"] == 4
        xarray.testing.assert_equal(result, plain)
    assert sorted(os.listdir("out")) == ["figure.png", "result.csv", "result.nc", "summary.json"]


def test_a_killed_run_on_virtual_devices_goes_on_and_keeps_others_out(plain, command, tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    arguments = [sys.executable, "-m", "jaxseir", *map(str, ARGUMENTS)]
    with subprocess.Popen(arguments, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            while not list(tmp_path.glob("out/.blocks/*/*.npz")):
                assert process.poll() is None
                time.sleep(0.01)
            process.send_signal(signal.SIGSTOP)
            status, _, error = command(*ARGUMENTS)
        finally:
            process.kill()
    assert (status, "Another run" in error) == (2, True)
    subprocess.run(arguments, env=environment, check=True, capture_output=True)
    with xarray.open_dataset("out/result.nc") as result:
        assert (result.attrs["device"], result.attrs["resumed"] > 0) == ("2 x cpu", True)
        xarray.testing.assert_equal(result, plain)


def test_only_whole_blocks_of_the_same_sweep_are_reused(plain, tmp_path):
    def run(scenario, **options):
        return js.sweep(scenario, VARY, **OPTIONS | options, checkpoints=tmp_path)

    assert run(measles()).attrs["resumed"] == 0
    block = next(tmp_path.glob("*/1.npz"))
    block.write_bytes(block.read_bytes().replace(b"\0\0\0", b"\0\0\1", 40))
    again = run(measles())
    assert again.attrs["resumed"] == 10
    xarray.testing.assert_equal(again, plain)
    assert run(measles({"beta.mean": 1800 + 1e-9})).attrs["resumed"] == 0
    assert run(measles(), tolerance=1e-5).attrs["resumed"] == 0


def test_a_changed_model_has_another_key(tmp_path):
    (tmp_path / "maternal.toml").write_text((CONFIGS / "maternal.toml").read_text())
    source, keys = (CONFIGS / "maternal.py").read_text(), []
    for text in (source, source + "# A comment.\n", source.replace("(1 + p.sat", "(1.001 + p.sat")):
        (tmp_path / "maternal.py").write_text(text)
        keys.append(store.model_key(System.of(js.load(tmp_path / "maternal.toml"))))
    assert keys[0] == keys[1] != keys[2]


def test_large_sections_stay_on_disk_and_are_written_whole(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "IN_MEMORY", 0)
    monkeypatch.setattr("jaxseir.io.results.LARGE", 20)
    monkeypatch.setattr("jaxseir.analyses.sweep.reading.SLAB", 40)
    lazy = js.sweep(measles(), VARY, **OPTIONS, checkpoints=tmp_path / "blocks")
    np.testing.assert_array_equal(lazy["S"][[7, 2], 3:5], plain["S"][[7, 2], 3:5])
    write_netcdf(lazy, tmp_path / "result.nc")
    with xarray.open_dataset(tmp_path / "result.nc") as stored:
        xarray.testing.assert_identical(stored, plain)


def test_a_gpus_settings_give_the_same_numbers(plain):
    tuning = Tuning.for_device("gpu", len(VALUES), 1)
    options = OPTIONS | {"block": tuning.block, "lanes": tuning.lanes, "periods_per_launch": tuning.periods_per_launch}
    result = js.sweep(measles(), VARY, **options).isel({AMPLITUDE: slice(1, None)})
    expected = plain.isel({AMPLITUDE: slice(1, None)})
    xarray.testing.assert_equal(result["regime"], expected["regime"])
    np.testing.assert_allclose(result["S"], expected["S"], rtol=1e-6)


def test_the_kernels_lower_for_cuda_without_a_callback():
    grid = make_grid(measles(), VARY, 1)
    block = grid.block(*grid.blocks(12, 1)[0])
    batch = Batch(block, np.ones((4, 1)), 1e-6, Launcher(jax.devices()[0], 120, threading.Event()), 32, True)
    tangent = batch.run._replace(y=np.tile(batch.run.y, (2, 1)))
    for kernel, arguments in (
        (kernels.prepare, (block.scenario, block.values, np.ones((4, 12)), 1e-6)),
        (lambda *a: kernels.advance(batch.plain, True, 512, *a), (batch.run, batch.period, batch.all)),
        (lambda *a: kernels.advance(batch.with_tangent, True, 512, *a), (tangent, batch.period, batch.all)),
        (lambda *a: kernels.thresholds(Linearised(batch.system, fused=True), *a), (batch.period, batch.infected)),
        (jax.vmap(lambda a: js.thresholds(measles({AMPLITUDE: a})).r0), (VALUES,)),
    ):
        check_lowers(kernel, *arguments)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_an_absent_device_is_an_error(command):
    status, _, error = command(*ARGUMENTS, "--device", "gpu")
    assert (status, "no such device" in error) == (2, True)


def test_a_cluster_runs_a_users_model_and_survives_a_killed_worker(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", os.environ["JAXSEIR_CACHE"])
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "500000000")
    scenario, vary = js.load(CONFIGS / "maternal.toml"), {"vaccination_rate": np.linspace(0, 0.5, 24)}
    expected, killed = js.sweep(scenario, vary, **OPTIONS), []
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill_once(done, total):
            if done and not killed:
                os.kill(victim, signal.SIGKILL)
                killed.append(done)

        result = js.sweep(scenario, vary, **OPTIONS, client=client, progress=kill_once)
    assert 0 < killed[0] < 24
    xarray.testing.assert_equal(result, expected)
