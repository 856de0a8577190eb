"""Seasonal epidemic models with periodic vaccination, in JAX.

The public interface is the names in `__all__`, here and in `jaxseir.core`, `jaxseir.models` and `jaxseir.schedules`.
Importing the package turns on float64 in JAX. Import it before JAX computes anything.
"""

import importlib
from typing import TYPE_CHECKING

from jaxseir import startup
from jaxseir.errors import ComputationError, InputError, InputWarning

startup.configure_jax()

# Names load on first use, so that `jaxseir --help` does not wait for JAX.
if TYPE_CHECKING:
    from jaxseir import core, models, schedules
    from jaxseir.analyses.compare.driver import compare
    from jaxseir.analyses.design.driver import design
    from jaxseir.analyses.fit.driver import fit, log_likelihood
    from jaxseir.analyses.immunity import immunity
    from jaxseir.analyses.measures.attractor import attractor
    from jaxseir.analyses.measures.measure import critical_value, measure
    from jaxseir.analyses.orbits.driver import orbits
    from jaxseir.analyses.risk.driver import risk
    from jaxseir.analyses.simulate.driver import simulate
    from jaxseir.analyses.simulate.projection import project
    from jaxseir.analyses.simulate.result import Trajectory
    from jaxseir.analyses.sweep.driver import sweep
    from jaxseir.analyses.thresholds.critical import critical
    from jaxseir.analyses.thresholds.curves import threshold_curves
    from jaxseir.analyses.thresholds.equilibria import equilibria
    from jaxseir.analyses.thresholds.guarantee import guarantee
    from jaxseir.analyses.thresholds.outbreak import outbreak_probability
    from jaxseir.analyses.thresholds.over_draws import threshold_draws
    from jaxseir.analyses.thresholds.sensitivity import elasticities
    from jaxseir.figures import plot
    from jaxseir.io.saving import save
    from jaxseir.io.scenario_file import load
    from jaxseir.models.delays import Delay
    from jaxseir.models.flows import Flow, Values
    from jaxseir.models.model import Model, proved
    from jaxseir.models.parameters import Parameter
    from jaxseir.periodic.thresholds import Thresholds, thresholds
    from jaxseir.readers.cases import cases
    from jaxseir.scenario import Scenario
    from jaxseir.system.cutting import jump_times
    from jaxseir.system.system import vector_field

__version__ = "0.2.0"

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
    "attractor",
    "cases",
    "compare",
    "core",
    "critical",
    "critical_value",
    "design",
    "elasticities",
    "equilibria",
    "fit",
    "guarantee",
    "immunity",
    "jump_times",
    "load",
    "log_likelihood",
    "measure",
    "models",
    "orbits",
    "outbreak_probability",
    "plot",
    "project",
    "proved",
    "risk",
    "save",
    "schedules",
    "simulate",
    "sweep",
    "threshold_curves",
    "threshold_draws",
    "thresholds",
    "vector_field",
]

_HOMES = {
    "analyses.compare.driver": ("compare",),
    "analyses.design.driver": ("design",),
    "analyses.fit.driver": ("fit", "log_likelihood"),
    "analyses.immunity": ("immunity",),
    "analyses.measures.attractor": ("attractor",),
    "analyses.measures.measure": ("critical_value", "measure"),
    "analyses.orbits.driver": ("orbits",),
    "analyses.risk.driver": ("risk",),
    "analyses.simulate.driver": ("simulate",),
    "analyses.simulate.projection": ("project",),
    "analyses.simulate.result": ("Trajectory",),
    "analyses.sweep.driver": ("sweep",),
    "analyses.thresholds.critical": ("critical",),
    "analyses.thresholds.curves": ("threshold_curves",),
    "analyses.thresholds.equilibria": ("equilibria",),
    "analyses.thresholds.guarantee": ("guarantee",),
    "analyses.thresholds.outbreak": ("outbreak_probability",),
    "analyses.thresholds.over_draws": ("threshold_draws",),
    "analyses.thresholds.sensitivity": ("elasticities",),
    "figures": ("plot",),
    "io.saving": ("save",),
    "io.scenario_file": ("load",),
    "models.flows": ("Flow", "Values"),
    "models.delays": ("Delay",),
    "models.model": ("Model", "proved"),
    "models.parameters": ("Parameter",),
    "periodic.thresholds": ("Thresholds", "thresholds"),
    "readers.cases": ("cases",),
    "scenario": ("Scenario",),
    "system.cutting": ("jump_times",),
    "system.system": ("vector_field",),
}


def __getattr__(name: str) -> object:
    if name in ("core", "models", "schedules"):
        return importlib.import_module(f"jaxseir.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxseir.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxseir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
