"""How far wide bands of age put out a harm that depends on age.

People leave a wide band after the right time only on average. Those who leave early have had less time to be infected,
so too many reach the later ages while still susceptible. Under a force of infection f, bands of width w leave an excess
at age a of about f^2 a (w - 1/12) / 2. The estimate leaves out the drift of a pyramid that is not held.
"""

from typing import NamedTuple

import numpy as np

from jaxseir.ages import Bands, PerBand
from jaxseir.scenario import Scenario
from jaxseir.system.pyramid import has_ageing

#: A harm is within this share of that under continuous age, or else there is a warning.
MOST_BLUR = 0.05


class Passage(NamedTuple):
    """The share of the susceptibles who enter each band that leave it uninfected: in `bands`, and at `exact` ages."""

    banded: PerBand
    exact: PerBand

    @classmethod
    def through(cls, bands: Bands, step: float, force: PerBand | float, turnover: float) -> "Passage":
        """Follow people who age in steps of so many years, or steadily if that is 0, under a force of infection.

        Each band is thinned at the rate `turnover`, by deaths or by the growth of those behind it.
        """
        widths, force = bands.widths[:-1], np.broadcast_to(np.maximum(force, 1e-9), len(bands))[:-1]

        def passing(rate: PerBand | float) -> PerBand:
            return 1 / (1 + widths * (np.expm1(np.minimum(rate * step, 50)) / step if step else rate))

        return cls(np.append(passing(force + turnover) / passing(turnover), 0), np.append(np.exp(-force * widths), 0))

    def infections(self) -> PerBand:
        """Return the share of a cohort that is infected in each band, if none is vaccinated or dies."""
        return np.append(1, np.cumprod(self.banded[:-1])) * (1 - self.banded)

    def correction(self, infections: PerBand, susceptible: PerBand | None = None) -> PerBand:
        """Return the factor by which continuous age would change each band's infections, keeping their total.

        Where the share who are `susceptible` is more than ageing brings, as under waning, the rest is not affected.
        """
        entering = np.ones(len(infections))
        for band in range(1, len(infections)):
            carried, by_ageing = entering[band - 1] * self.exact[band - 1] / self.banded[band - 1], 1.0
            if susceptible is not None and susceptible[band] > 0 and self.banded[band]:
                by_ageing = min(susceptible[band - 1] * self.banded[band] / susceptible[band], 1)
            entering[band] = by_ageing * carried + 1 - by_ageing
        factors = entering * (1 - self.exact) / (1 - self.banded)
        return factors * infections.sum() / max(factors @ infections, 1e-300)


def turnover_of(bands: Bands, people: PerBand) -> float:
    """Estimate the birth rate of a pyramid from its youngest band."""
    return float(people[0] / bands.widths[0] / max(people.sum(), 1e-300))


def correction_for(scenario: Scenario, infections: PerBand, susceptible: PerBand, people: PerBand) -> PerBand:
    """Return `Passage.correction` from a run's yearly means. It is 1 unless people age through bands."""
    if not has_ageing(scenario) or (bands := Bands.labelled(scenario.groups)) is None or not infections.any():
        return np.ones(len(infections))
    step, force = bands.widths[0] if scenario.model.cohorts else 0.0, infections / np.maximum(susceptible, 1e-300)
    passage = Passage.through(bands, step, np.where(susceptible > 0, force, 0), turnover_of(bands, people))
    return passage.correction(infections, susceptible / np.maximum(people, 1e-300))


def excess(harm: PerBand, correction: PerBand) -> float:
    """Return the share by which a harm's total is above that under continuous age."""
    return float(harm.sum() / max(harm @ correction, 1e-300) - 1) if harm.any() else 0.0
