"""The command line against `dask scheduler` and `dask worker` processes, as the manual starts them."""

import contextlib
import json
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from samples import CONFIGS, ROOT

import jaxseir as js
from jaxseir.xla import source_digest

distributed = pytest.importorskip("distributed")

RATES, OPTIONS = np.linspace(0, 0.5, 24), {"transient": 96, "samples": 8, "block": 2}
OTHER_PYTHON = "from jaxseir.analyses.blocks import cluster as c; c.sys = type('', (), {'version_info': (3, 99)})"


class Processes(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def start(self, *arguments, log=subprocess.DEVNULL):
        command = [sys.executable, "-m", *map(str, arguments)]
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, text=True))
        self.callback(process.kill)
        return process

    def scheduler(self):
        (file := self.folder / "scheduler.json").unlink(missing_ok=True)
        process = self.start("dask", "scheduler", "--host=127.0.0.1", "--port=0", "--no-dashboard",
                             "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}")  # fmt: skip
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), process)
        self.address = json.loads(file.read_text())["address"]
        return process

    def worker(self, *more):
        local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        return self.start("dask", "worker", self.address, "--nthreads=1", "--no-nanny", *local, *more)

    def sweep(self):
        changes = {"vary.vaccination_rate": RATES.tolist(), **OPTIONS}
        flags = ["--out=out", "--scheduler", self.address, *(f"--set=sweep.{k}={v}" for k, v in changes.items())]
        return self.start("jaxseir", "sweep", CONFIGS / "maternal.toml", *flags, log=subprocess.PIPE)

    def blocks(self):
        return len(list(self.folder.glob("out/.blocks/*/*.block")))


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


@pytest.fixture
def cluster(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


@pytest.mark.slow
def test_a_sweep_waits_for_workers_and_outlives_one_of_them_and_a_scheduler(cluster, tmp_path):
    scheduler = cluster.scheduler()
    sweep = cluster.sweep()
    assert any("has no workers. Waiting" in line for line in sweep.stderr)
    cluster.worker()
    wait_for(cluster.blocks, sweep)
    scheduler.kill()
    error = sweep.communicate(timeout=120)[1]
    assert (sweep.returncode, "Traceback" in error) == (1, False)
    assert f"error: The scheduler at {cluster.address} was lost." in error
    saved = cluster.blocks()

    cluster.scheduler()
    sweep, first = cluster.sweep(), cluster.worker()
    wait_for(lambda: cluster.blocks() > saved, sweep)
    first.kill()
    cluster.worker()
    assert "Traceback" not in sweep.communicate(timeout=300)[1]
    with xarray.open_dataset(tmp_path / "out/result.nc") as result:
        assert (result.attrs["resumed"], result.attrs["device"]) == (2 * saved, "Dask workers on cpu")
        expected = js.sweep(js.load(CONFIGS / "maternal.toml"), {"vaccination_rate": RATES}, **OPTIONS)
        xarray.testing.assert_equal(result, expected)


@pytest.mark.parametrize(
    ("preload", "named"),
    [
        ("import jax; jax.__version__ = '0.4.1'", "JAX 0.4.1"),
        ("import jaxseir; jaxseir.__version__ = '0.0.1'", "jaxseir 0.0.1"),
        (OTHER_PYTHON, "Python 3.99"),
        ("import sys; sys.modules['jaxseir'] = None", "no jaxseir"),
    ],
)
def test_a_worker_with_another_installation_is_refused_by_name(cluster, preload, named):
    cluster.scheduler()
    cluster.worker("--preload", preload)
    with distributed.Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(1)
        (worker,) = client.nthreads()
        with pytest.raises(js.InputError, match=f"The worker {worker} has .*{named}"):
            js.sweep(js.load(CONFIGS / "measles_step.toml"), client=client)


@pytest.mark.quick
def test_a_worker_whose_copy_of_a_module_differs_is_refused_by_name(cluster, tmp_path):
    (here := tmp_path / "here").mkdir()
    for folder, crowding in ((tmp_path, 1), (here, 2)):
        (folder / "crowding.py").write_text(f"def scaled(x): return {crowding} * x")
    source = (CONFIGS / "maternal.py").read_text().replace("p.saturation *", "crowding.scaled(p.saturation) *")
    (here / "maternal.py").write_text(f"import crowding\n{source}")
    shutil.copy(CONFIGS / "maternal.toml", here)
    cluster.scheduler()
    cluster.worker("--preload", "import sys; sys.path.append('.'); import crowding")
    with distributed.Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(1)
        (worker,) = client.nthreads()
        with pytest.raises(js.InputError, match=f"On the worker {worker}, model 'msir' computes something else"):
            js.sweep(js.load(here / "maternal.toml"), client=client)


def test_a_wheel_has_the_source_digest_of_its_checkout(tmp_path):
    shutil.copytree(ROOT / "jaxseir", tmp_path / "jaxseir")
    shutil.copytree(CONFIGS, tmp_path / "jaxseir/configs")
    script = "import jaxseir.xla; print(jaxseir.__file__, jaxseir.xla.source_digest())"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).split()
    assert found == [str(tmp_path / "jaxseir/__init__.py"), source_digest()]


IMPATIENT = """
from jaxseir import cli
from jaxseir.cli import process

def silence_and_shorten_the_wait(silence=process.silence_dask):
    import distributed
    silence()
    distributed.Client = lambda address, connect=distributed.Client, **given: connect(address, **given | {"timeout": 1})

process.silence_dask = silence_and_shorten_the_wait
cli.script()
"""


def test_a_scheduler_that_is_gone_gives_a_short_message(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        command = [sys.executable, "-c", IMPATIENT, "sweep", CONFIGS / "maternal.toml", "--scheduler", address]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    lines = [line for line in done.stderr.splitlines() if not line.startswith("sweep: ")]
    assert lines == [f"error: No Dask scheduler answers at {address}. Start it, or check the address."]
    assert done.returncode == 1
