import contextlib
import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxseir  # noqa: F401  (turns on float64)

# Compilation is most of the suite's time, so workers and subprocesses share one cache for the run.
if "JAXSEIR_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxseir-tests-")
    os.environ["JAXSEIR_CACHE"] = _cache.name
if os.environ["JAXSEIR_CACHE"]:
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXSEIR_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    jax.config.update("jax_compilation_cache_max_size", 500_000_000)  # As the command line does.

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


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled program maps memory, and XLA crashes at Linux's limit of 65,530 maps. So drop them before that."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        from jaxseir.xla.compiling import kept

        kept.cache_clear()
        jax.clear_caches()
        gc.collect()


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
    """A context that lists what is compiled within it."""

    @contextlib.contextmanager
    def watch():
        names = []
        caplog.clear()
        jax.config.update("jax_log_compiles", True)
        try:
            yield names
        finally:
            jax.config.update("jax_log_compiles", False)
        names += [record.getMessage()[:60] for record in caplog.records if record.getMessage().startswith("Compiling")]

    return watch
