"""`guarantee`: whether a threshold below 1 means that infection dies out from any start."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxseir.analyses.thresholds.endemic import EndemicSearch
from jaxseir.analyses.thresholds.equilibria import endemic_equilibria
from jaxseir.core.solvers import Solver
from jaxseir.display import Card
from jaxseir.errors import ComputationError, InputWarning
from jaxseir.periodic.thresholds import for_thresholds, thresholds
from jaxseir.scenario import Scenario
from jaxseir.system.labels import in_fractions
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.units import people

Standing = Literal["holds", "unknown", "refuted"]


@dataclass(frozen=True)
class Guarantee:
    """Whether r0_sup < 1 means elimination from any start, for one model at one scenario's values.

    Attributes:
        status: It is "holds" if the conditions of the proof are met, which for a model of your own rests on a numerical
            test. It is "refuted" if infection was found to last although r0 < 1, and otherwise "unknown".
        reason: Why the status is what it is, in words.
    """

    status: Standing
    reason: str

    def _repr_html_(self) -> str:
        answer = {"holds": "Yes", "unknown": "That is not known", "refuted": "Do not rely on it"}[self.status]
        title = f"Would r0_sup < 1 mean elimination from any start? {answer}."
        return Card(title, sentences=[f"Its status is {self.status!r}. {self.reason}"]).html()


PROVED = Guarantee("holds", "The model is known to meet the conditions of the proof.")


@untraceable("jaxseir.thresholds")
def guarantee(scenario: Scenario, *, solver: "Solver | str | None" = None) -> Guarantee:
    """Test the conditions of the proof on a periodic scenario. If it breaks one, look for an endemic attractor.

    Args:
        scenario: A scenario in which everything is constant or repeats.
        solver: A Diffrax solver or its name, as in `thresholds`.

    Returns:
        Whether r0_sup < 1 means that infection dies out from any start, and why.

    Raises:
        ComputationError: The thresholds could not be computed.
    """
    scenario = for_thresholds(scenario, solver)
    if scenario.model.is_proved:
        return PROVED
    from jaxseir.analyses.thresholds.conditions import broken_condition

    if System.of(scenario).is_large:
        return Guarantee("unknown", "The model is not known to meet the conditions, and has too many places to test.")
    numbers = thresholds(scenario)
    if not numbers.ok:
        raise ComputationError(f"The thresholds could not be computed: {numbers.why_not_ok()}")
    broken = broken_condition(scenario)
    # Equilibria are cheap, and one that is stable would outweigh a test that found no breach.
    infected = _lasting(scenario) if numbers.r0 < 1 and (broken or not scenario.periodic) else 0.0
    if infected > 0:
        number = people(float(np.log10(infected)), fractions=in_fractions(scenario))
        cause = f" The cause is that {broken}." if broken else ""
        return Guarantee(
            "refuted", f"Although r0 < 1, an established infection can last, with {number} infected.{cause}"
        )
    if broken:
        searched = " No endemic attractor was found from many starts." if numbers.r0 < 1 else ""
        return Guarantee("unknown", f"The proof does not apply, because {broken}.{searched}")
    return Guarantee("holds", "For your own model this rests on a numerical check of the conditions of the proof.")


def leaves_no_attractor(scenario: Scenario) -> bool:
    """Return whether infection dies out from every start that is tried, or is proved to."""
    from jaxseir.analyses.thresholds.persistence import fates

    if not thresholds(scenario).r0 < 1:
        return False
    if scenario.model.is_proved:
        return True
    return bool(fates(scenario).extinct[0]) if scenario.periodic else not EndemicSearch.of(scenario)[0].equilibria()


def _lasting(scenario: Scenario) -> float:
    """Return how many are infected on an endemic attractor, or 0 if none is found."""
    from jaxseir.analyses.thresholds.persistence import fates

    if not scenario.periodic:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            points = endemic_equilibria(EndemicSearch.of(scenario)[0])
        names = System.of(scenario).infected_people
        stable = [sum(float(np.sum(point.state[name])) for name in names) for point in points if point.stable]
        if stable or not points:  # Round an unstable one there may be a cycle.
            return max(stable, default=0.0)
    return float(fates(scenario).infected[0])
