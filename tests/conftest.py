import contextlib
import functools
import gc
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

# The workers have a core each, and OpenBLAS's spare threads spin while they wait. It reads this when it is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings

from jaxseir.xla import cache, memory

# Tracing and compiling are most of the suite's time, so workers and subprocesses share the programs that jaxseir keeps.
if "JAXSEIR_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxseir-tests-")
    os.environ["JAXSEIR_CACHE"] = _cache.name

# Tracing makes many short-lived objects, and a full collection walks all that earlier tests have compiled.
gc.set_threshold(50_000, 20, 20)

# Commands and sweeps name their device. Under another default, JAX would trace every kernel a second time.
jax.config.update("jax_default_device", jax.devices()[0])

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A test that compiles each example for most of a minute has one that holds every feature. MORE_MODELS=20 draws others.
_more = int(os.environ.get("MORE_MODELS", 0))
settings.register_profile(
    "compiling", max_examples=max(_more, 1), phases=[Phase.explicit, *[Phase.generate] * bool(_more)]
)


#: The files that are in the quick tier as a whole. Most try the libraries that read and write users' files.
QUICK = ("test_workbooks.py", "test_text.py", "test_times.py", "test_layouts.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in QUICK:
            item.add_marker(pytest.mark.quick)


@functools.lru_cache(1)
def count_maps(second):
    """Counting takes longer than most tests, so one count serves for a second of the processor's time."""
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


@pytest.fixture(autouse=True)
def room_to_compile():
    """XLA crashes at Linux's limit of 65,530 memory maps. jaxseir minds that, but the tests' own `jit` does not."""
    if count_maps(int(time.process_time())) > 45_000:
        count_maps.cache_clear()
        memory.drop_programs()


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder: (status, stdout, stderr)."""
    from jaxseir.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def compilations(caplog):
    """A context that lists what is compiled within it. A program that another process has kept is compiled too."""

    @contextlib.contextmanager
    def watch():
        names = []
        caplog.clear()
        jax.config.update("jax_log_compiles", True)
        try:
            with mock.patch.object(cache, "read", return_value=None):
                yield names
        finally:
            jax.config.update("jax_log_compiles", False)
        names += [record.getMessage()[:60] for record in caplog.records if record.getMessage().startswith("Compiling")]

    return watch
