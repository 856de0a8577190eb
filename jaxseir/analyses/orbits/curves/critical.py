"""One orbit on a curve of bifurcations."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxseir.analyses.orbits import junctions
from jaxseir.analyses.orbits.curves import normal_forms
from jaxseir.analyses.orbits.curves.conditions import (
    MultiplierCondition,
    Subspace,
    critical_pair,
    pair_subspace,
    real_subspace,
    threshold_condition,
)
from jaxseir.analyses.orbits.period_map import PeriodMap
from jaxseir.analyses.orbits.shooting import Orbit, correct
from jaxseir.numerics.continuation import Point
from jaxseir.periodic.monodromy import eigenvalues, monodromy

#: A share of a forcing period so short that no oscillation about an equilibrium is aliased.
_GLIMPSE = 1e-5
#: How far a critical multiplier may be from its own value.
_NOISE = 0.01
#: How far Newton's method may move on the same second derivatives, and its last step. Their product bounds its error.
_EXACT = np.array([1e-6, 0])
#: The same for a step along a curve, as shares of its length, and at most. A loose tolerance allows a longer last step.
_QUICK_SHARES, _QUICK = np.array([0.02, 3e-4]), np.array([5e-3, 3e-6])


@dataclass(frozen=True, eq=False, kw_only=True)
class CriticalOrbit(Orbit):
    """An orbit at a bifurcation of its `kind`, with the positions of two PATHs.

    Attributes:
        subspace: Its critical directions. A disease-free orbit has no use for them.
        span: The share of a forcing period that its multipliers refer to; see `suited_span`.
        faint: Beside a disease-free orbit, the level of a faint infection.
        tests: The test function of each point of codimension two.
        criticality: A number that is negative if the bifurcation is supercritical, or NaN if it is neither.
        special: The point of codimension two that lies here, if any.
    """

    subspace: Subspace
    span: float = 1.0
    faint: float = -20.0
    tests: dict[str, float] = field(default_factory=dict)
    criticality: float = np.nan
    special: str = ""

    @property
    def is_noisy(self) -> bool:
        """Whether Newton's last step still moved the multipliers, as it may if the orbit lingers by a saddle."""
        critical = self.subspace.multipliers[0]
        return not self.disease_free and bool(np.abs(self.multipliers - critical).min() > _NOISE)

    @property
    def others(self) -> np.ndarray:
        """The multipliers besides the critical ones."""
        return normal_forms.other_multipliers(self.multipliers, self.subspace.multipliers)


def as_guess(plane: PeriodMap, orbit: Orbit, kind: str, *, is_forced: bool) -> CriticalOrbit:
    """Make an orbit that is near a bifurcation of this kind ready to guide `critical_orbit`."""
    jacobians, multipliers, span = orbit.jacobians, orbit.multipliers, 1.0
    if not is_forced and not orbit.disease_free:

        def linearised(span: float) -> tuple[np.ndarray, np.ndarray]:
            found = plane.over(span)(orbit.sections, orbit.positions, orbit.steps_per_year).jacobian[..., :-2]
            return found, eigenvalues(monodromy(found), plane.zero_multipliers)

        span = suited_span(linearised(_GLIMPSE)[1], _GLIMPSE)
        jacobians, multipliers = linearised(span)
    if kind == "torus":
        subspace = pair_subspace(monodromy(jacobians), critical_pair(multipliers)[0] / 2)
    else:
        subspace = real_subspace(monodromy(jacobians), -1 if kind == "period_doubling" else 1)
    known = (orbit.z, orbit.tangent, jacobians, multipliers, orbit.steps_per_year, orbit.growth)
    return CriticalOrbit(*known, kind=kind, subspace=subspace, span=span)


def suited_span(multipliers: np.ndarray, span: float) -> float:
    """Return the share of a period over which no mode of an equilibrium turns by more than a radian, or grows much.

    Without forcing, a map over any time has the same equilibria. Over a whole period, the multipliers of a Hopf point
    would come round to -1 and 1 as its frequency changed, and show resonances that are not there.
    """
    rates = np.log(multipliers[np.abs(multipliers) > 0.05]) / span
    return float(1 / max(np.abs(rates.imag).max(initial=0), rates.real.max(initial=0), 1))


def critical_orbit(
    plane: PeriodMap, guess: Point, normal: Point, near: CriticalOrbit, reach: float, *, is_forced: bool, exact: bool
) -> CriticalOrbit:
    """Find a bifurcation like `near`, as `shooting.correct` finds an orbit.

    Unless it is to be `exact`, its tangent and its tests may be those of the guess, which halves the work.
    """
    loosest = np.maximum(_QUICK, 3 * plane.tolerance)
    stale, converged = _EXACT if exact else np.clip(reach * _QUICK_SHARES, _EXACT, loosest)
    steps, span, expected = near.steps_per_year, near.span, near.subspace
    if near.disease_free:
        orbit = correct(plane, guess, normal, steps, disease_free=True, reach=reach, augment=threshold_condition)
        level, jacobian = junctions.faint(plane, orbit, near.faint)
        slope = normal_forms.threshold_slope(jacobian) / junctions.influence(plane, jacobian[None])
        found = CriticalOrbit(**vars(orbit), subspace=expected, faint=level, tests={normal_forms.DEGENERATE: slope})
        return replace(found, kind=near.kind, criticality=slope)
    if not is_forced and not 0.75 < (suited := suited_span(near.multipliers, span)) / span < 1.5:
        span = min(suited, 2 * span)
        expected = expected._replace(multipliers=expected.multipliers ** (span / near.span))
    condition = MultiplierCondition(plane := plane.over(span), near.kind, expected, stale)
    orbit = replace(
        correct(plane, guess, normal, steps, reach=reach, augment=condition, converged=converged), kind=near.kind
    )
    found = CriticalOrbit(**vars(orbit), subspace=condition.subspace, span=span)
    if found.is_noisy and not exact:
        return critical_orbit(plane, found.z, normal, found, reach, is_forced=is_forced, exact=True)
    tests, criticality = normal_forms.tests(near.kind, orbit.jacobians, found.subspace, condition.jets, found.others)
    return replace(found, tests=tests, criticality=criticality)
