"""A model with the user's checked values, and the PATHs that name them. Nothing here belongs to a solver."""

from jaxseir.scenario.paths import ScenarioPath, resolve
from jaxseir.scenario.reading import resolve_number
from jaxseir.scenario.scenario import Scenario

__all__ = ["Scenario", "ScenarioPath", "resolve", "resolve_number"]
