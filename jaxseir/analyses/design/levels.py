"""What a design keeps down: r0_sup, r0, or the mean chance of an outbreak."""

from jaxseir.analyses.thresholds.outbreak import mean_outbreak_probability
from jaxseir.periodic.thresholds import DEFAULT_TOLERANCE, without_multiplier
from jaxseir.scenario import Scenario

OUTBREAKS = "outbreak_probability"
#: The optimiser works on the logarithm of a level, so it takes a smaller chance than this to be none.
LEAST_CHANCE = 1e-5


def level_of(scenario: Scenario, constraint: str, tolerance: float = DEFAULT_TOLERANCE) -> float:
    """Compute the quantity that a design constrains, accurately and without the optimiser's grid."""
    if constraint == OUTBREAKS:
        return float(mean_outbreak_probability(scenario))
    return float(getattr(without_multiplier(scenario, tolerance), constraint))
