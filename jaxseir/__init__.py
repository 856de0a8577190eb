"""Seasonal epidemic models with periodic vaccination, in JAX.

The public interface is the names in `__all__`, here and in `jaxseir.models` and `jaxseir.schedules`.
Importing the package turns on float64 in JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from jaxseir.errors import ComputationError, InputError, InputWarning

# Names load on first use, so that `jaxseir --help` does not wait for JAX.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from jaxseir import models, schedules
    from jaxseir.continuation.driver import orbits
    from jaxseir.figures import plot
    from jaxseir.io.cases import cases
    from jaxseir.io.fit_input import fit, log_likelihood
    from jaxseir.io.scenario_file import load, save
    from jaxseir.models.model import Delay, Flow, Model, Parameter, Values
    from jaxseir.planning.driver import design
    from jaxseir.scenario import Scenario
    from jaxseir.solve.simulation import Trajectory, simulate
    from jaxseir.solve.system import jump_times, vector_field
    from jaxseir.stability.critical import critical
    from jaxseir.stability.curves import threshold_curves
    from jaxseir.stability.equilibria import equilibria
    from jaxseir.stability.sensitivity import elasticities
    from jaxseir.stability.threshold import Thresholds, thresholds
    from jaxseir.sweeps.driver import sweep

__version__ = "0.1.0"

__all__ = [
    "ComputationError",
    "Delay",
    "Flow",
    "InputError",
    "InputWarning",
    "Model",
    "Parameter",
    "Scenario",
    "Thresholds",
    "Trajectory",
    "Values",
    "cases",
    "critical",
    "design",
    "elasticities",
    "equilibria",
    "fit",
    "jump_times",
    "load",
    "log_likelihood",
    "models",
    "orbits",
    "plot",
    "save",
    "schedules",
    "simulate",
    "sweep",
    "threshold_curves",
    "thresholds",
    "vector_field",
]

_HOMES = {
    "continuation.driver": ("orbits",),
    "figures": ("plot",),
    "io.fit_input": ("fit", "log_likelihood"),
    "planning.driver": ("design",),
    "io.cases": ("cases",),
    "io.scenario_file": ("load", "save"),
    "models.model": ("Delay", "Flow", "Model", "Parameter", "Values"),
    "scenario": ("Scenario",),
    "solve.simulation": ("Trajectory", "simulate"),
    "solve.system": ("jump_times", "vector_field"),
    "stability.critical": ("critical",),
    "stability.curves": ("threshold_curves",),
    "stability.equilibria": ("equilibria",),
    "stability.sensitivity": ("elasticities",),
    "stability.threshold": ("Thresholds", "thresholds"),
    "sweeps.driver": ("sweep",),
}


def __getattr__(name: str) -> Any:
    if name in ("models", "schedules"):
        return importlib.import_module(f"jaxseir.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxseir.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxseir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
