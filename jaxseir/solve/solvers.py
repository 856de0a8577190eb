"""Which stepper a model needs."""

import numpy as np

from jaxseir.core.integrate import Stepper
from jaxseir.core.steppers import DelayStepper, OrdinaryStepper
from jaxseir.models.model import Model
from jaxseir.scenario import Scenario

#: A ring has room for this many steps a year, if the delay is a power of two, and for half as many at worst.
_STEPS_PER_YEAR = 8192
_LEAST_RING, _LARGEST_RING = 128, 8192


def stepper_for(model: Model) -> Stepper:
    """Return the deterministic stepper that a model needs."""
    return OrdinaryStepper() if model.delay is None else DelayStepper(model.delay.by)


def ring_size(scenario: Scenario) -> int:
    """Return the steps of the past that a sweep keeps, or 0 for a model without a delay."""
    if scenario.model.delay is None:
        return 0
    return int(np.clip(_STEPS_PER_YEAR * scenario.time_scales.delay, _LEAST_RING, _LARGEST_RING))
