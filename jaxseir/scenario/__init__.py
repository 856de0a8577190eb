"""A model with its parameters, schedules and initial state."""

from jaxseir.scenario.scenario import Scenario

__all__ = ["Scenario"]
