"""What makes a command slow to start, in counts that do not depend on the machine.

If a change raises one, time it with `benchmarks/startup.py` before you raise its limit.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from samples import CONFIGS

#: Each of these takes a tenth of a second or more to import.
HEAVY = {
    *("diffrax", "optax", "blackjax", "pydantic", "dask", "distributed", "warp", "openpyxl", "matplotlib.pyplot"),
    *(f"scipy.{name}" for name in ("linalg", "sparse", "special", "optimize", "integrate", "interpolate", "stats")),
}
LINEAR = {"scipy.linalg", "scipy.sparse"}
OPTIMISING = LINEAR | {"scipy.special", "scipy.optimize"}


class Limits(NamedTuple):
    """A first run's compilations and traced operations, and any run's modules of jaxseir and heavy libraries."""

    scenario: str
    compilations: int
    operations: int
    modules: int
    libraries: set[str]


LIMITS = {
    "simulate": Limits("measles_step", 6, 1850, 176, set()),
    "thresholds": Limits("measles_step", 9, 5500, 215, LINEAR),
    "orbits": Limits("cascade_orbits", 8, 1950, 200, OPTIMISING),
    "design": Limits("measles_design", 9, 6500, 240, OPTIMISING),
    "sweep": Limits("measles_step", 14, 5500, 220, set()),
    "fit": Limits("measles_fit", 14, 4250, 266, OPTIMISING | {"optax", "pydantic"}),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_command_compiles_traces_and_imports_no_more_than_it_did(name, tmp_path):
    limits, report = LIMITS[name], tmp_path / "costs.json"

    def costs(run, *changes):
        script = [sys.executable, Path(__file__).with_name("start_up_costs.py"), report, run]
        flags = ["--out", tmp_path / run, "--device", "cpu", *(f"--set={change}" for change in changes)]
        subprocess.run([*script, name, CONFIGS / f"{limits.scenario}.toml", *flags], check=True, capture_output=True)
        return json.loads(report.read_text())

    fewer = ["sweep.vary.vaccination_rate.amplitude=[0.02, 0.45, 0.9]"] if name == "sweep" else []
    first, again = costs("first", *fewer), costs("again", "birth_rate=0.0199", *fewer)
    assert 0 < first["compilations"] <= limits.compilations
    assert limits.operations / 2 < first["operations"] <= limits.operations
    assert sum(module.startswith("jaxseir") for module in first["modules"]) <= limits.modules
    assert HEAVY.intersection(first["modules"]) - limits.libraries == {"diffrax"}
    # JAX traces one call to LAPACK before a kept program can use that library.
    assert (again["compilations"], again["operations"] < 20) == (0, True)
    assert HEAVY.intersection(again["modules"]) <= limits.libraries
