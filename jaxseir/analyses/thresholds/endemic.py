"""The search for endemic equilibria, stable or not.

Newton's method from a guess falls into the disease-free root too easily. So each strain's equilibria are followed up
from zero prevalence, with the transmission that each prevalence needs as a further unknown. The scenario's own lie
where that is its own transmission. Any that are not on those branches are sought from seeded random states.

The prevalence is itself the parameter, and rises by a factor in each step. `numerics.continuation` takes steps of
arclength in the state, and so could not tell apart the points of a branch that spans fourteen orders of magnitude.
"""

import contextlib
import functools
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxseir.analyses.thresholds.steady import Shares, SteadyEquations
from jaxseir.arrays import ArrayT, RowMask, traced
from jaxseir.errors import ComputationError
from jaxseir.numerics.newton import Correction, NoConvergenceError, newton_on_host
from jaxseir.periodic import monodromy
from jaxseir.periodic.result import Thresholds
from jaxseir.periodic.thresholds import from_roots, solved
from jaxseir.scenario import Scenario
from jaxseir.system.system import System

#: A branch begins at this prevalence. It rises by at most the first factor in a step, or past a millionth the second.
_FIRST_PREVALENCE, _LONG_STRIDE, _SHORT_STRIDE = 1e-14, 30.0, 1.5
#: A branch ends where it needs this many times the scenario's transmission, and more with each step.
_FAR = 1e3
_RANDOM_STARTS = 24

#: A state, followed by the factor by which transmission must be multiplied for it to be at rest.
Point = Float[np.ndarray, " row_and_transmission"]


def next_generation(equations: SteadyEquations, x: Shares, rows: RowMask) -> tuple[float, Float[np.ndarray, " chosen"]]:
    """Return the reproduction number of some infected `rows` at a state, and the make-up of the infection it grows."""
    moves, both = (equations(x, transmission)[1][:, :-1][np.ix_(rows, rows)] for transmission in (0.0, 1.0))
    values, vectors = np.linalg.eig(-np.linalg.lstsq(moves, both - moves, rcond=None)[0])
    shape = np.abs(vectors[:, np.argmax(values.real)])
    return float(values.real.max()), shape / shape.sum()


def with_susceptibles(system: System, x: ArrayT, total: ArrayT | float) -> ArrayT:
    """Move people between the susceptible and the immune, in proportion by group, until this `total` is susceptible."""
    blocks, model, xp = system.unpack(x), system.model, jnp if traced((x, total)) else np
    susceptible, pool = blocks[model.susceptible], blocks[model.susceptible] + blocks[model.remainder]
    shape = xp.where(xp.any(susceptible), susceptible, pool)
    moved = shape * (total / xp.sum(shape))
    return xp.hstack(list((blocks | {model.susceptible: moved, model.remainder: pool - moved}).values()))


class EndemicSearch:
    """Every state that it finds has the conserved totals of `disease_free`."""

    def __init__(self, equations: SteadyEquations, disease_free: Shares) -> None:
        self.equations, self.disease_free, self.system = equations, disease_free, equations.system
        uninfected, totals = self.system.rows(self.system.uninfected_names), self.system.totals
        slopes = equations(disease_free)[1][:, :-1][np.ix_(uninfected, uninfected)]
        conserved = monodromy.conserved(slopes, totals.within(uninfected), np.ones(len(slopes)), 0.0, 1e-10)
        self.totals = 1.0 * totals.counted[conserved]

    @classmethod
    def of(cls, scenario: Scenario) -> tuple["EndemicSearch", Thresholds]:
        """Set up the search from a scenario's disease-free equilibrium, and return its thresholds too."""
        System.of(scenario).check_is_small("The search for equilibria", "Use simulate or sweep.")
        found, equations = solved(scenario), SteadyEquations(scenario)
        numbers, system = from_roots(*found), equations.system
        if not numbers.ok:
            raise ComputationError(f"The equilibria could not be computed: {numbers.why_not_ok()}")
        disease_free = np.zeros(system.size)
        disease_free[system.rows(system.uninfected_names)] = found.roots.orbit.x
        return cls(equations, disease_free), numbers

    def lowest_point(self) -> Point:
        """Return the endemic equilibrium that needs the least transmission, which is infinite if there is none."""
        points = (point for branch in self._branches for point in branch)
        return min(points, key=lambda point: point[-1], default=np.append(self.disease_free, np.inf))

    def equilibria(self) -> list[Shares]:
        """Return the endemic equilibria, from the lowest prevalence up."""
        found = [
            self._crossing(strain, a, b)
            for strain, branch in zip(self.system.strains, self._branches, strict=True)
            for a, b in pairwise(branch)
            if (a[-1] < 1) != (b[-1] < 1)
        ]
        if not self.system.model.is_proved:  # Such a model has one branch, which never bends back.
            random = np.random.default_rng(0)
            found += [self._from_random_state(random) for _ in range(_RANDOM_STARTS)]
        distinct: list[Shares] = []
        for x in (np.maximum(point[:-1], 0) for point in found if point is not None):
            if not any(
                np.all(np.abs(x - known) <= 1e-6 * self.system.error_scale(known) + 1e-15) for known in distinct
            ):
                distinct.append(x)
        return sorted(distinct, key=lambda x: x[self.system.infected].sum())

    @functools.cached_property
    def _branches(self) -> list[list[Point]]:
        return [self._with_turns(strain, self._follow(strain)) for strain in self.system.strains]

    def _follow(self, strain: RowMask) -> list[Point]:
        x = self.disease_free + _FIRST_PREVALENCE * strain / strain.sum()
        reproduction, shape = next_generation(self.equations, x, strain)
        x[strain] = _FIRST_PREVALENCE * shape
        first = (
            self._at_prevalence(strain, np.append(x, 1 / reproduction), _FIRST_PREVALENCE) if reproduction > 0 else None
        )
        points, stride, power = [] if first is None else [first], np.log(2), 0.0
        while points and stride > 1e-6:
            here, prevalence = points[-1], points[-1][:-1][strain].sum()
            guess = here * np.append(np.where(strain, np.exp(stride), 1), np.exp(power * stride))
            ahead = self._at_prevalence(strain, guess, prevalence * np.exp(stride))
            if ahead is None or abs(np.log(ahead[-1] / guess[-1])) > 0.5:
                stride /= 3
                continue
            points.append(ahead)
            power = np.log(ahead[-1] / here[-1]) / stride
            if power > 1 and ahead[-1] > (3 if self.system.model.is_proved else _FAR):
                break
            stride = min(1.5 * stride, np.log(_LONG_STRIDE if prevalence * np.exp(stride) < 1e-7 else _SHORT_STRIDE))
        return points

    def _with_turns(self, strain: RowMask, points: list[Point]) -> list[Point]:
        """Add each fold of a branch, which may hide two equilibria between neighbouring points."""
        from scipy.optimize import minimize_scalar

        folds = []
        for a, b, c in zip(points, points[1:], points[2:], strict=False):
            side = np.sign(a[-1] - b[-1])
            if min(side * (a[-1] - b[-1]), side * (c[-1] - b[-1])) > 1e-10 * b[-1]:

                def at(share: float, a: Point = a, b: Point = b, c: Point = c) -> Point:
                    found = self._between(strain, b, a if share < 0 else c, abs(share))
                    return b if found is None else found

                best = minimize_scalar(lambda s, side=side: side * at(s)[-1], bounds=(-1, 1), options={"xatol": 1e-9})
                folds.append(at(best.x))
        return sorted(points + folds, key=lambda point: point[:-1][strain].sum())

    def _crossing(self, strain: RowMask, a: Point, b: Point) -> Point | None:
        from scipy.optimize import brentq

        def excess(share: float) -> float:
            found = (a, b)[int(share)] if share in (0, 1) else self._between(strain, a, b, share)
            return np.nan if found is None else found[-1] - 1

        with contextlib.suppress(ValueError):
            return self._between(strain, a, b, brentq(excess, 0, 1, xtol=1e-14))
        return None

    def _between(self, strain: RowMask, a: Point, b: Point, share: float) -> Point | None:
        guess = a + share * (b - a)
        return self._at_prevalence(strain, guess, guess[:-1][strain].sum())

    def _at_prevalence(self, strain: RowMask, guess: Point, prevalence: float) -> Point | None:
        return self._solve(strain[None], guess, np.append(1.0 * strain, 0), prevalence, 25)

    def _from_random_state(self, random: np.random.Generator) -> Point | None:
        system, counted = self.system, 1.0 * self.system.totals.counted
        present = system.strains[random.random(len(system.strains)) < 0.8]
        if not len(present):
            return None
        x = random.exponential(size=system.size) * np.where(
            system.infected, present.any(0) * 10 ** random.uniform(-3, 0.5), 1
        )
        x *= np.where(counted.any(0), (counted @ self.disease_free / (counted @ x)) @ counted, ~system.tallies)
        found = self._solve(present, np.append(x, 1), np.eye(len(x) + 1)[-1], 1.0, 40)
        return found if found is not None and (present @ found[:-1]).min() > _FIRST_PREVALENCE else None

    def _solve(
        self, strains: Bool[np.ndarray, "strain row"], guess: Point, row: Point, target: float, iterations: int
    ) -> Point | None:
        """Find a state at rest with just these strains, at which `row @ point` is `target`."""
        masks, absent = np.pad(1.0 * strains, ((0, 0), (0, 1))), self.system.infected & ~strains.any(0)

        def correction(point: Point) -> Correction[None]:
            residual, jacobian = self.equations(point[:-1], point[-1])
            sizes = masks @ point
            if not (np.isfinite(jacobian).all() and sizes.min() > 1e-30):
                raise NoConvergenceError
            # Dividing each strain's equations by its size takes away the root at which it is absent.
            jacobian = jacobian - (strains * residual).T @ (masks / sizes[:, None])
            scale = np.append(np.where(self.system.infected, sizes @ strains, 1.0), point[-1])
            matrix = np.vstack([jacobian[~absent], row, np.pad(self.totals, ((0, 0), (0, 1)))]) * scale
            drift = self.totals @ (point[:-1] - self.disease_free)
            norms = np.abs(matrix).max(1) + 1e-300
            wanted = np.hstack([residual[~absent], row @ point - target, drift]) / norms
            step = np.linalg.lstsq(matrix / norms[:, None], -wanted, rcond=None)[0]
            length = float(np.abs(step).max())
            final = length < 1e-11 and np.abs(wanted).max() < 1e-9
            # No compartment may lose more than most of what it holds, so none turns negative.
            return Correction(np.maximum(step * scale, -(1 if final else 0.99) * point), length, final, None)

        with contextlib.suppress(NoConvergenceError):
            return newton_on_host(correction, guess, iterations)[0]
        return None
