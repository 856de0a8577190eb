"""Describe jaxseir's public interface as plain data, so that a release can be compared with any later version.

To record a new release, run `python tests/released/surface.py > tests/released/VERSION.json` on it.
Two releases had the version 0.1.0. The record of the second, `0.1.0-c3d2247.json`, has its interface and no runs.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import xarray

import jaxseir as js
from jaxseir.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
POINTS = "sweep.vary.vaccination_rate.amplitude"

#: Each run's command, bundled scenario and further arguments.
RUNS = {
    "simulate": ("simulate", "measles_step"),
    "simulate with a delay and pulses": ("simulate", "delay_pulse", "--set", "simulate.duration=2"),
    "thresholds": ("thresholds", "measles_step", "--critical", "vaccination_rate.amplitude"),
    "thresholds of constants": ("thresholds", "waning_study", "--set", "beta=400"),
    "thresholds under pulses": ("thresholds", "sir_pulse"),
    "sweep": ("sweep", "measles_step", "--set", f"{POINTS}=[0.45, 0.6, 0.9]"),
    "sweep from several starts": ("sweep", "measles_step", "--set", f"{POINTS}=[0.28]", "--set", "sweep.starts=4"),
    "orbits": ("orbits", "cascade_orbits", "--set", "orbits.stop=0.1"),
    "fit": ("fit", "measles_fit", "--set", "fit.starts=24"),
    "design": ("design", "measles_design"),
}


def arguments(function):
    """Each argument's kind and default. The position of those that can be given by position is their order."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if not name.startswith("_") and name != "self":
            default = None if parameter.default is parameter.empty else repr(parameter.default)
            found[name] = {"kind": parameter.kind.name, "default": default}
    return found


def library():
    """The arguments of every public function, and of every class that users construct."""
    names = {f"jaxseir.{name}": getattr(js, name) for name in js.__all__}
    names |= {f"jaxseir.schedules.{name}": getattr(js.schedules, name) for name in js.schedules.__all__}
    names |= {f"jaxseir.Scenario.{name}": getattr(js.Scenario, name) for name in ("get", "set", "freeze")}
    made_by_jaxseir = (js.Thresholds, js.Trajectory, js.Values, js.ComputationError, js.InputError, js.InputWarning)
    return {
        name: arguments(item.__init__ if inspect.isclass(item) else item)
        if callable(item) and item not in made_by_jaxseir
        else {}
        for name, item in names.items()
    }


def models():
    """The compartments and parameters of each built-in model."""
    return {
        name: {
            "compartments": " ".join(model.compartments),
            "parameters": {key: f"{value.unit} {value.default}" for key, value in model.parameters.items()},
        }
        for name in js.models.__all__
        for model in [getattr(js.models, name)]
    }


def printed(*command):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = main([str(part) for part in command])
    assert status == 0, command
    return output.getvalue()


def flags():
    commands = ("init", "simulate", "thresholds", "sweep", "orbits", "fit", "design", "cases", "plot")
    commands += ("compare", "risk", "report", "doctor")
    return {name: sorted(set(re.findall(r"--[a-z][a-z-]+", printed(name, "--help")))) for name in commands}


def outputs(run):
    """What one of `RUNS` writes: its summary, the axes of each variable of its result, and its table's columns."""
    command, scenario, *rest = RUNS[run]
    with tempfile.TemporaryDirectory() as folder:
        summary = json.loads(printed(command, CONFIGS / f"{scenario}.toml", "--out", folder, "--json", *rest))
        with xarray.open_dataset(Path(folder) / "result.nc") as result:
            return {
                "files": sorted(path.name for path in Path(folder).iterdir()),
                "summary": summary,
                "variables": {name: " ".join(variable.dims) for name, variable in result.variables.items()},
                "attributes": sorted(result.attrs),
                "columns": (Path(folder) / "result.csv").read_text().partition("\n")[0].split(","),
            }


if __name__ == "__main__":
    record = {"library": library(), "models": models(), "flags": flags(), "runs": {run: outputs(run) for run in RUNS}}
    print(json.dumps(record, indent=1))
