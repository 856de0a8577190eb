import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from samples import AMPLITUDE, CONFIGS, REFERENCE

import jaxseir as js

MAIN = CONFIGS / "measles_step.toml"
TEN_YEARS = ("--set", "simulate.duration=10", "--set", "simulate.every=1")


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


def test_help_does_not_import_the_heavy_libraries():
    code = "import sys; from jaxseir.cli import main; main(['--help']); print(sorted(sys.modules))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "thresholds" in output
    assert not any(f"'{name}'" in output for name in ("jax", "numpy", "pandas", "matplotlib", "xarray"))


@pytest.mark.parametrize("imports", ["jaxseir, jax", "jax, jaxseir"])
def test_importing_turns_on_float64(imports):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    code = f"import {imports}; print(jax.numpy.ones(1).dtype)"
    assert (
        subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True).stdout.strip() == b"float64"
    )


def test_every_public_name_loads():
    assert all(getattr(js, name) is not None for name in js.__all__)
    assert all(callable(getattr(js, verb)) for verb in ("simulate", "thresholds", "sweep", "orbits", "fit", "design"))


def test_init_lists_copies_and_keeps_edits(command):
    names = [line.split()[0] for line in command("init")[1].splitlines()]
    assert names == sorted(path.stem for path in CONFIGS.glob("*.toml"))
    for name in names:
        status, output, _ = command("init", name, "--out", name)
        assert (status, "Run: jaxseir" in output) == (0, True)
        assert Path(name, f"{name}.toml").read_bytes() == (CONFIGS / f"{name}.toml").read_bytes()  # The manual runs it.
    Path("measles_step.toml").write_text("mine")
    assert command("init", "measles_step")[0] == 2
    assert Path("measles_step.toml").read_text() == "mine"
    assert "Did you mean 'measles_step'" in command("init", "measles_stp")[2]


def test_simulate_writes_four_files_and_replaces_them_only_when_told(command):
    status, output, _ = command("simulate", MAIN, "--out", "o", "--json", *TEN_YEARS, "--set", f"{AMPLITUDE}=0.1")
    assert (status, strict(output)) == (0, strict(Path("o/summary.json").read_text()))
    expected = json.loads((REFERENCE / "simulate_step.json").read_text())
    np.testing.assert_allclose(pandas.read_csv("o/result.csv")["S"][1:], expected["S"], rtol=1e-7)
    with xarray.open_dataset("o/result.nc") as result:
        assert (result.attrs["format_version"], result.attrs["device"]) == (1, strict(output)["device"])
        assert "jax" in json.loads(result.attrs["versions"])
        Path("again.toml").write_text(result.attrs["scenario"])
    assert js.load("again.toml").get(AMPLITUDE) == 0.1

    before = Path("o/result.csv").read_text()
    status, _, error = command("simulate", MAIN, "--out", "o", *TEN_YEARS)
    assert (status, "--overwrite" in error, Path("o/result.csv").read_text()) == (2, True, before)
    assert command("simulate", MAIN, "--out", "o", *TEN_YEARS, "--overwrite")[0] == 0
    assert Path("o/result.csv").read_text() != before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "absent.toml"], "absent.toml"),
        (["simulate"], "--help"),
        (["simulat", MAIN], "simulate"),
        (["simulate", MAIN, "--set", "beta"], "PATH=VALUE"),
        (["simulate", MAIN, "--set", "birth_rate=-1"], "birth_rate = -1"),
        (["simulate", MAIN, "--set", "simulate.every=1e-9"], "limit"),
        (["simulate", MAIN, "--out", MAIN], "cannot be used as a folder"),
        (["thresholds", MAIN, "--critical", "beta"], "beta.mean"),
        (["thresholds", MAIN, "--critical", "beta.period"], "common multiple"),
        (["sweep", MAIN, "--set", f"sweep.vary.{AMPLITUDE}.points=5000000", "--set", "sweep.samples=20000"], "of disk"),
        (["sweep", REFERENCE / "simulate_step.toml"], "[sweep.vary]"),
        (["plot", MAIN], "not a whole NetCDF4 file"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(arguments, message, command):
    status, output, error = command(*arguments)
    assert (status, output, os.listdir()) == (2, "", [])
    assert message in error


def test_a_solver_that_gives_up_exits_1(command):
    status, _, error = command(
        "simulate", MAIN, *TEN_YEARS, "--set", "simulate.solver=Euler", "--set", "simulate.tolerance=1e-13"
    )
    assert (status, "gave up" in error, os.listdir()) == (1, True, [])


def test_a_run_that_would_crawl_is_refused_by_name(command):
    fast = ("simulate", MAIN, *TEN_YEARS, "--set", "latent_period=1e-7")
    status, _, error = command(*fast, "--set", "simulate.solver=Tsit5")
    assert (status, os.listdir()) == (2, [])
    assert "latent_period = 1e-07" in error
    assert "leave the choice of a solver" in error


@pytest.mark.parametrize(
    ("amplitude", "verdict"), [(0.3, "Endemic"), (0.52, "outside the guarantee"), (0.7, "guaranteed")]
)
def test_thresholds_gives_a_verdict(amplitude, verdict, command):
    status, output, _ = command("thresholds", MAIN, "--set", f"{AMPLITUDE}={amplitude}")
    assert (status, verdict in output.splitlines()[0], "beta.mean                  +1.0000" in output) == (
        0,
        True,
        True,
    )


def test_thresholds_summary(command):
    summary = strict(command("thresholds", REFERENCE / "thresholds_step.toml", "--critical", AMPLITUDE, "--json")[1])
    expected = json.loads((REFERENCE / "thresholds_step.json").read_text())
    assert {name: summary[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert summary["critical"] == pytest.approx(
        {"r0": 0.5027739746, "r0_sup": 0.6644713937, "elimination": 0.5027739746}
    )


def test_sweep_says_where_and_plot_draws_it_again(command):
    status, output, error = command(
        "sweep", MAIN, "--out", "o", "--set", f"sweep.vary.{AMPLITUDE}=[1, 0.02, 0.4, 0.45, 0.6]"
    )
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert (status, "100%" in error) == (0, True)
    assert lines[1:4] == ["0.02 chaotic", "0.4 to 0.45 periodic (period 1)", "0.6 to 1 extinct"]
    assert "r0 passes 1 between 0.45 and 0.6." in lines
    assert "at 0.02, infection falls below one person" in output
    assert strict(Path("o/summary.json").read_text())["failed"] == 0
    assert list(pandas.read_csv("o/result.csv")["regime"]) == ["extinct", "chaotic", "periodic", "periodic", "extinct"]

    Path("o/figure.png").unlink()
    assert command("plot", "o/result.nc")[0] == command("plot", "o", "--out", "i.pdf", "--variable", "log10_I")[0] == 0
    assert Path("o/figure.png").read_bytes().startswith(b"\x89PNG")
    assert Path("i.pdf").read_bytes().startswith(b"%PDF")
    assert "Did you mean 'log10_I'" in command("plot", "o", "--out", "j.png", "--variable", "log10I")[2]


def test_opening_a_result_never_runs_the_users_code(command):
    command("init", "maternal")
    assert (
        command("simulate", "maternal.toml", "--out", "o", "--set", "simulate.duration=3", "--set", "simulate.every=1")[
            0
        ]
        == 0
    )
    Path("maternal.py").write_text("open('ran', 'w')")
    assert command("plot", "o/result.nc")[0] == 0
    assert not Path("ran").exists()
    with xarray.open_dataset("o/result.nc") as result:
        assert "saturation" in result.attrs["model_source"]


def test_a_groups_label_is_drawn_as_typed():
    dims = ("time", "group")
    result = xarray.Dataset(
        {"S": (dims, np.ones((2, 2))), "infection": (dims, np.ones((2, 2)))},
        {"time": [0.0, 1], "group": [r"$\bad$", "_low"]},
        {"kind": "simulate", "susceptible": "S", "infections": "infection"},
    )
    figure = js.plot(result)
    figure.savefig(os.devnull, format="png")
    assert [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()] == [r"$\bad$", "_low"]
